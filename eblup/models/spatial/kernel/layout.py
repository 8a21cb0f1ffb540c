"""Where the rows of a spatial or spatio-temporal model lie: on a map, and in time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from eblup.kernels.batching import Array

# At ±1 the effects have no finite variance.
MOST_CORRELATION = 0.999


def floored(psi: Array) -> Array:
    """ψ with 0 replaced by a value that is too small to matter."""
    return np.where(psi == 0, 1e-16 * psi[psi > 0].min(initial=np.inf), psi)


@dataclass(frozen=True, eq=False)
class Layout:
    """Row i is about `area[i]` in `period[i]`.

    `weights` is W, or None for independent areas. `times` has each period's place in time, as a
    whole number, and is None for a model without time effects. θ is σ²_u and ρ, followed in a
    model with time effects by their variance and their correlation at lag 1. `error_correlation`
    is that of an area's sampling errors, (periods, periods), or None if they are independent.
    """

    area: Array
    period: Array
    weights: sparse.csr_array | None
    times: Array | None = None
    autoregressive: bool = False
    error_correlation: Array | None = None

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The numbers of areas and periods."""
        return int(self.area.max()) + 1, int(self.period.max()) + 1

    @cached_property
    def estimated(self) -> Array:
        """The parts of θ that the model has. The others stay at 0."""
        in_time = [] if self.times is None else [True, self.autoregressive]
        return np.array([True, self.weights is not None, *in_time])

    @cached_property
    def lags(self) -> Array:
        """The distances between periods, (periods, periods)."""
        times = np.zeros(1, dtype=int) if self.times is None else self.times
        return np.abs(times[:, None] - times)

    def error_covariances(self, psi: Array, seen: Array) -> Array:
        """Ψ, (areas, periods, periods), from its diagonal. A cell not `seen` is independent."""
        identity = np.eye(psi.shape[1])
        covariances = psi[:, :, None] * identity
        if self.error_correlation is not None:
            root = (np.sqrt(psi) * seen)[:, :, None]
            covariances += root * root.mT * (self.error_correlation - identity)
        return np.asarray(covariances)

    def cells(self, rows: Array, fill: float = 0.0) -> Array:
        """(rows, ...) as (areas, periods, ...)."""
        cells = np.full((*self.shape, *rows.shape[1:]), fill)
        cells[self.area, self.period] = rows
        return cells

    def rows(self, cells: Array) -> Array:
        """(areas, periods, ...) as (rows, ...)."""
        return np.asarray(cells[self.area, self.period])

    def filter(self, rho: float) -> sparse.csc_array:
        """`A = I − ρW`, which makes the area effects independent."""
        identity = sparse.eye_array(self.shape[0], format="csc")
        return identity if self.weights is None else sparse.csc_array(identity - rho * self.weights)

    @cached_property
    def polynomial(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The coefficients of ρ and ρ² in `C = A'A`."""
        w = sparse.csr_array((self.shape[0],) * 2) if self.weights is None else self.weights
        return sparse.csr_array(-(w + w.T)), sparse.csr_array(w.T @ w)

    @cached_property
    def band(self) -> tuple[Array, int]:
        """A place for each area that keeps A'A near its diagonal, and the width of that band."""
        if self.weights is None:
            return np.arange(self.shape[0]), 0
        first, second = self.polynomial
        links = sparse.coo_array(second - first)
        orders = (reverse_cuthill_mckee(m, symmetric_mode=True) for m in (first, second - first))
        places = [np.arange(self.shape[0]), *map(np.argsort, orders)]
        widths = [int(np.abs(place[links.row] - place[links.col]).max()) for place in places]
        return places[np.argmin(widths)], min(widths)

    @cached_property
    def blocks(self) -> Array | None:
        """The `polynomial` as block-tridiagonal matrices, (blocks, 2, 2, size, size).

        The axes after the first are the power of ρ, and the block on the diagonal or below it.
        """
        if self.weights is None:
            return None
        place, width = self.band
        size = -(-width // 8) * 8
        count = -(-max(len(place), 16) // size)  # the smallest maps share a compilation
        blocks = np.zeros((count, 2, 2, size, size))
        for power, matrix in enumerate(map(sparse.coo_array, self.polynomial)):
            (i, row), (j, column) = divmod(place[matrix.row], size), divmod(place[matrix.col], size)
            low = i >= j
            blocks[j[low], power, (i - j)[low], row[low], column[low]] = matrix.data[low]
        return blocks
