"""Matrices over the cells of a panel, held as nothing larger than areas × areas."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from eblup.kernels.batching import Array


@dataclass(frozen=True, eq=False)
class Matrix:
    """A sum of `blocks` (areas, periods, periods), `links` between areas, and terms of `low_rank`.

    A link (l, K, r) has the entries `l_as K_ab r_bt`, and a term (U, V) is UV'. Columns of cells
    such as U and V are (areas, periods, q), and l and r are one such column each.
    """

    blocks: Array
    links: tuple[tuple[Array, Array, Array], ...] = ()
    low_rank: tuple[tuple[Array, Array], ...] = ()

    @property
    def T(self) -> "Matrix":
        links = tuple((right, core.T, left) for left, core, right in self.links)
        return Matrix(self.blocks.mT, links, tuple((v, u) for u, v in self.low_rank))

    def less(self, u: Array, v: Array) -> "Matrix":
        """This matrix minus UV'."""
        return Matrix(self.blocks, self.links, (*self.low_rank, (-u, v)))

    def apply(self, z: Array) -> Array:
        """The product with columns of cells."""
        product = self.blocks @ z + sum(u @ cross(v, z) for u, v in self.low_rank)
        for left, core, right in self.links:
            # BLAS is twice as fast with the few columns on the left.
            product += left * ((right * z).sum(axis=1).T @ core.T).T[:, None]
        return np.asarray(product)

    def times(self, other: "Matrix", only_diagonal: bool = False) -> "Matrix":
        """The product. If only each area's own block is wanted, it costs areas², not areas³."""
        links = [(self.blocks @ left, core, right) for left, core, right in other.links]
        links += [(left, core, other.blocks.mT @ right) for left, core, right in self.links]
        for left, first, inner in self.links:
            for outer, second, right in other.links:
                between = (inner * outer).sum(axis=(1, 2))
                if only_diagonal:
                    core = sparse.diags_array(np.einsum("ab,b,ba->a", first, between, second))
                else:
                    core = first * between @ second
                links.append((left, core, right))
        low_rank = [(self.apply(u), v) for u, v in other.low_rank]
        low_rank += [(u, Matrix(other.blocks, other.links).T.apply(v)) for u, v in self.low_rank]
        links = [link for link in links if link[0].any() and link[2].any()]
        return Matrix(self.blocks @ other.blocks, tuple(links), tuple(low_rank))

    __matmul__ = times

    def diagonal(self) -> Array:
        """(areas, periods)."""
        parts = [left * core.diagonal()[:, None, None] * right for left, core, right in self.links]
        parts += [u * v for u, v in self.low_rank]
        return np.asarray(
            np.einsum("att->at", self.blocks) + sum(part.sum(axis=2) for part in parts)
        )

    def within_areas(self) -> Array:
        """The blocks on the diagonal, (areas, periods, periods)."""
        parts = [a * core.diagonal()[:, None, None] * b.mT for a, core, b in self.links]
        return np.asarray(self.blocks + sum(parts) + sum(u @ v.mT for u, v in self.low_rank))


def cross(u: Array, v: Array) -> Array:
    """U'V for columns of cells."""
    return np.tensordot(u, v, ([0, 1], [0, 1]))
