"""Where a symmetric matrix has its entries, which stays the same throughout a fit."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from eblup.kernels.batching import Array

# A band serves if it is as narrow as a map's, and factoring it takes at most so many products.
_MOST_PRODUCTS = 3e9
_LEAST_WIDTH = 24
_STRIP = 32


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
        band = Band(self, sparse.csgraph.reverse_cuthill_mckee(self._like, symmetric_mode=True))
        narrow = band.width <= 3 * np.sqrt(self.size) + _LEAST_WIDTH
        return band if narrow and self.size * band.width**2 <= _MOST_PRODUCTS else None


class Strip(NamedTuple):
    """Some `rows` of a band, whose factor has entries in so many columns from the first of them on.

    The pattern has `entries` in those rows, at these `places`.
    """

    rows: slice
    columns: int
    entries: Array
    places: Array


class Band:
    """A pattern in an `order`, in which each row's entries end within `width` of the diagonal."""

    def __init__(self, pattern: Pattern, order: Array) -> None:
        self.order, self.rank = order, np.argsort(order)
        ranks = self.rank[pattern.rows], self.rank[pattern.columns]
        self._first, self._last = np.minimum(*ranks), np.maximum(*ranks)
        self.width = int((self._last - self._first).max()) + 1
        self._in_band = self._first * self.width + self._last - self._first

    def filled(self, values: Array) -> Array:
        """The matrix of these values, in LAPACK's layout."""
        band = np.zeros(len(self.order) * self.width)
        band[self._in_band] = values
        return band.reshape(-1, self.width).T

    @cached_property
    def strips(self) -> list[Strip]:
        """From the last to the first. A factor fills in no column that an earlier row lacks."""
        strips, end, which = [], 0, self._first // _STRIP
        groups = np.split(np.argsort(which, kind="stable"), np.bincount(which).cumsum()[:-1])
        for start, entries in zip(range(0, len(self.order), _STRIP), groups, strict=True):
            end = max(end, int(self._last[entries].max()) + 1)
            places = (self._first[entries] - start) * (end - start) + self._last[entries] - start
            rows = slice(start, min(start + _STRIP, len(self.order)))
            strips.append(Strip(rows, end - start, entries, places))
        return strips[::-1]


def _places(matrix: sparse.csr_array) -> tuple[Array, Array]:
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return rows, matrix.indices.astype(np.intp)
