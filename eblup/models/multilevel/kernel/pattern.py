"""Where a symmetric matrix has its entries, which stays the same throughout a fit."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from eblup.kernels.batching import Array

# A band serves if it is as narrow as a map's, and factoring it takes at most so many products.
_MOST_PRODUCTS = 3e9
_LEAST_SIDE = 24


class Pattern:
    """The `rows` and `columns` of a matrix's entries. A matrix is then a list of their values.

    The vectors that it acts on may have to meet `constraints @ z = 0`.
    """

    def __init__(self, like: sparse.csr_array, constraints: sparse.csr_array | None = None) -> None:
        self.size, self._like = like.shape[0], like.sorted_indices()
        self.rows, self.columns = _places(self._like)
        self.constraints = None if constraints is None else constraints.toarray()
        self.is_diagonal, self._keys = like.nnz == self.size, self.rows * self.size + self.columns
        self.diagonal = np.flatnonzero(self.rows == self.columns)

    def find(self, rows: Array, columns: Array) -> Array:
        """Where some entries come in the list, or −1."""
        keys = rows * self.size + columns
        found = np.searchsorted(self._keys, keys)
        return np.where(self._keys[found] == keys, found, -1)

    def values(self, matrix: sparse.csr_array) -> Array:
        """The list, for a matrix with no other entries."""
        return np.bincount(self.find(*_places(matrix)), matrix.data, len(self._keys))

    def matrix(self, values: Array) -> sparse.csr_array:
        """The matrix of a list."""
        return sparse.csr_array((values, self._like.indices, self._like.indptr), self._like.shape)

    @cached_property
    def band(self) -> "Band | None":
        """An order that puts the entries near the diagonal, if it does so well enough."""
        band = Band(self, reverse_cuthill_mckee(self._like, symmetric_mode=True))
        narrow = band.width <= 3 * np.sqrt(self.size) + _LEAST_SIDE
        return band if narrow and self.size * band.width**2 <= _MOST_PRODUCTS else None


class Band:
    """A pattern in an `order`. Square blocks of the `side` meet none but their neighbours."""

    def __init__(self, pattern: Pattern, order: Array) -> None:
        self.order, self.rank = order, np.argsort(order)
        ranks = self.rank[pattern.rows], self.rank[pattern.columns]
        self._first, self._last = np.minimum(*ranks), np.maximum(*ranks)
        self.width = int((self._last - self._first).max()) + 1
        self.side = max(self.width, _LEAST_SIDE)
        self._in_band = self._first * self.width + self._last - self._first

    def filled(self, values: Array) -> Array:
        """The matrix of these values, in LAPACK's layout."""
        band = np.zeros(len(self.order) * self.width)
        band[self._in_band] = values
        return band.reshape(-1, self.width).T

    @cached_property
    def in_blocks(self) -> list[tuple[Array, Array]]:
        """For each block on the diagonal: the entries in it or right of it, and their places."""
        (block, row), (other, column) = (np.divmod(v, self.side) for v in (self._first, self._last))
        order, ends = np.argsort(block, kind="stable"), np.bincount(block).cumsum()[:-1]
        places = ((other - block) * self.side + row) * self.side + column
        return list(zip(np.split(order, ends), np.split(places[order], ends), strict=True))


def _places(matrix: sparse.csr_array) -> tuple[Array, Array]:
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return rows, matrix.indices.astype(np.intp)
