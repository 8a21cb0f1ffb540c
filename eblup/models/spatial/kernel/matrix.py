"""Matrices over the cells of a panel, held as nothing larger than areas × areas."""

from dataclasses import dataclass

import numpy as np

from eblup.kernels.batching import Array

# l (areas, periods), K (areas, areas) and r (areas, periods), for the entries `l_as K_ab r_bt`.
Link = tuple[Array, Array, Array]


@dataclass(frozen=True, eq=False)
class PanelMatrix:
    """The sum of a block for each area, (areas, periods, periods), and of links between areas."""

    blocks: Array
    links: tuple[Link, ...] = ()

    @classmethod
    def of(cls, blocks: Array, left: Array, core: Array, right: Array) -> "PanelMatrix":
        """Blocks and one link, whose `core` may be the vector of a diagonal matrix."""
        if core.ndim == 1:
            return cls(blocks + core[:, None, None] * left[:, :, None] * right[:, None])
        if left.shape[1] == 1 and blocks.any():  # with one period, one plain matrix holds it all
            core, ones = left * core * right.T, np.ones_like(left)
            core[np.diag_indices_from(core)] += blocks[:, 0, 0]
            return cls(0 * blocks, ((ones, core, ones),))
        return cls(blocks, ((left, core, right),))

    @property
    def T(self) -> "PanelMatrix":
        """The transpose."""
        return PanelMatrix(self.blocks.mT, tuple((r, core.T, l) for l, core, r in self.links))  # noqa: E741

    def __matmul__(self, other: "PanelMatrix") -> "PanelMatrix":
        links = [(_each(self.blocks, left), core, right) for left, core, right in other.links]
        links += [(left, core, _each(other.blocks.mT, right)) for left, core, right in self.links]
        links += [
            (left, (first * (inner * outer).sum(axis=1)) @ second, right)
            for left, first, inner in self.links
            for outer, second, right in other.links
        ]
        kept = tuple(link for link in links if link[0].any() and link[2].any())
        return PanelMatrix(self.blocks @ other.blocks, kept)

    def apply(self, columns: Array) -> Array:
        """The product with columns of cells, (areas, periods, q)."""
        product = self.blocks @ columns
        for left, core, right in self.links:
            product += left[:, :, None] * (core @ np.einsum("at,atq->aq", right, columns))[:, None]
        return np.asarray(product)

    def diagonal(self) -> Array:
        """(areas, periods)."""
        own = np.einsum("att->at", self.blocks)
        return np.asarray(own + sum(a * k.diagonal()[:, None] * b for a, k, b in self.links))

    def product_diagonal(self, other: "PanelMatrix") -> Array:
        """The diagonal of `self @ other`, without the product."""
        found = (PanelMatrix(self.blocks) @ other).diagonal()
        found += (PanelMatrix(0 * self.blocks, self.links) @ PanelMatrix(other.blocks)).diagonal()
        for left, first, inner in self.links:
            for outer, second, right in other.links:
                through = np.einsum("ab,b,ba->a", first, (inner * outer).sum(axis=1), second)
                found += left * through[:, None] * right
        return found


def _each(blocks: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("ast,at->as", blocks, vectors))
