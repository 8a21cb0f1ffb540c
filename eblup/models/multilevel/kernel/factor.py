"""The precision matrix H of the outer effects, factored as a diagonal, a band or sparsely."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from eblup.kernels.batching import Array

# A band serves if it is as narrow as a map's, and factoring it takes at most so many products.
_MOST_PRODUCTS = 3e9
_LEAST_BLOCK = 24
# Up to this size a sparse matrix is inverted whole. Beyond it, entries come from so many draws.
_MOST_INVERTED = 400
_DRAWS = 256
_ENTRIES_AT_ONCE = 2**14


class Pattern:
    """The places of a symmetric matrix's entries, which stay as they are throughout a fit."""

    def __init__(self, like: sparse.csr_array, constraints: sparse.csr_array | None = None) -> None:
        self.size, self._like = like.shape[0], like.sorted_indices()
        self.rows, self.columns = _places(self._like)
        self.constraints = None if constraints is None else constraints.toarray()
        self.is_diagonal, self._keys = like.nnz == self.size, self.rows * self.size + self.columns

    def find(self, rows: Array, columns: Array) -> Array:
        """Where some entries come in a list of all."""
        return np.searchsorted(self._keys, rows * self.size + columns)

    def values(self, matrix: sparse.csr_array) -> Array:
        """That list, for a matrix with no other entries."""
        return np.bincount(self.find(*_places(matrix)), matrix.data, len(self._keys))

    def matrix(self, values: Array) -> sparse.csr_array:
        """The matrix of such a list."""
        return sparse.csr_array((values, self._like.indices, self._like.indptr), self._like.shape)

    def factor(self, values: Array) -> "Factor":
        """That matrix, factored. One that is not positive has no Cholesky factor."""
        if self.is_diagonal:
            return Diagonal(values)
        if self.band is not None:
            band, failed = lapack.dpbtrf(self.band.filled(values), lower=1, overwrite_ab=1)
            if not failed:
                return Banded(band, self.band, self.constraints)
        return Sparse(self.matrix(values), self.constraints)

    @cached_property
    def band(self) -> "_Band | None":
        """An order that puts the entries near the diagonal, if it does so well enough."""
        band = _Band(reverse_cuthill_mckee(self._like, symmetric_mode=True), self)
        narrow = band.width <= 3 * np.sqrt(self.size) + _LEAST_BLOCK
        return band if narrow and self.size * band.width**2 <= _MOST_PRODUCTS else None


class _Band:
    def __init__(self, order: Array, pattern: Pattern) -> None:
        self.order, self.rank = order, np.argsort(order)
        rows, columns = self.rank[pattern.rows], self.rank[pattern.columns]
        self.width, self._lower = int((rows - columns).max()) + 1, np.flatnonzero(rows >= columns)
        self._places = (columns * self.width + rows - columns)[self._lower]

    def filled(self, values: Array) -> Array:
        """In LAPACK's layout."""
        band = np.zeros(len(self.order) * self.width)
        band[self._places] = values[self._lower]
        return band.reshape(-1, self.width).T


class Factor(ABC):
    """Under `constraints @ z = 0`, H⁻¹ stands for z's covariance given them (Rue and Held 2005).

    `logdet` is NaN unless H is positive. Its inverse's `entries` may or may not be `exact`.
    """

    exact = True

    def __init__(self, pivots: Array, constraints: Array | None = None) -> None:
        self.size, self._constraints = len(pivots), constraints
        self.logdet = float(np.log(pivots).sum()) if (pivots > 0).all() else np.nan
        if constraints is not None:
            self._moves = self._solve(constraints.T)
            between = constraints @ self._moves
            self._kriging = self._moves @ np.linalg.inv(between)
            self.logdet += np.linalg.slogdet(between)[1]

    def solve(self, columns: Array) -> Array:
        """`H⁻¹` times columns."""
        return self._constrained(self._solve(columns))

    def draw(self, noise: Array) -> Array:
        """Columns of covariance H⁻¹, from standard normal ones."""
        return self._constrained(self._draw(noise))

    def forms(self, rows: sparse.csr_array) -> Array:
        """`r'H⁻¹r` for each row r, at the price of a solve for each."""
        blocks = (rows[i : i + _DRAWS].toarray().T for i in range(0, rows.shape[0], _DRAWS))
        return np.concatenate([np.einsum("ij,ij->j", b, self.solve(b)) for b in blocks])

    @abstractmethod
    def entries(self, rows: Array, columns: Array) -> Array:
        """Of H⁻¹. They may be NaN where H has none."""

    @abstractmethod
    def _solve(self, columns: Array) -> Array: ...

    @abstractmethod
    def _draw(self, noise: Array) -> Array: ...

    def _constrained(self, free: Array) -> Array:
        if self._constraints is None:
            return free
        return free - self._kriging @ (self._constraints @ free)


class Diagonal(Factor):
    """A diagonal H."""

    def __init__(self, diagonal: Array) -> None:
        self._diagonal = diagonal[:, None]
        super().__init__(diagonal)

    def forms(self, rows: sparse.csr_array) -> Array:
        return rows.power(2) @ (1 / self._diagonal[:, 0])

    def entries(self, rows: Array, columns: Array) -> Array:
        return (rows == columns) / self._diagonal[rows, 0]

    def _solve(self, columns: Array) -> Array:
        return columns / self._diagonal

    def _draw(self, noise: Array) -> Array:
        return noise / np.sqrt(self._diagonal)


class Banded(Factor):
    """`H = U'U` in the order of a band.

    U has square blocks `D_k` on its diagonal and `E_k` beside them. With `G = D⁻¹E`, a draw is
    `z_k = D_k⁻¹ e_k − G_k z_{k+1}`, and its covariance follows from the last block to the first
    (Takahashi, Fagan and Chen 1973).
    """

    def __init__(self, cholesky: Array, band: _Band, constraints: Array | None) -> None:
        self._cholesky, self._band, self._side = cholesky, band, max(band.width, _LEAST_BLOCK)
        super().__init__(cholesky[0] ** 2, constraints)

    def entries(self, rows: Array, columns: Array) -> Array:
        ranks, side = np.sort([self._band.rank[rows], self._band.rank[columns]], axis=0), self._side
        block, row = np.divmod(ranks[0], side)
        column = ranks[1] - block * side
        found = self._inverse[block, row, np.minimum(column, 2 * side - 1)]
        if self._constraints is not None:
            found -= np.einsum("...c,...c->...", self._kriging[rows], self._moves[columns])
        return np.where(column < 2 * side, found, np.nan)

    def _solve(self, columns: Array) -> Array:
        found = lapack.dpbtrs(self._cholesky, columns.take(self._band.order, axis=0), lower=1)[0]
        return np.asarray(found.take(self._band.rank, axis=0))

    def _draw(self, noise: Array) -> Array:
        roots, carries = self._blocks()
        padded = np.pad(noise, ((0, -self.size % self._side), (0, 0)))
        z = roots @ padded.reshape(len(roots), self._side, -1)
        for k in reversed(range(len(z) - 1)):
            z[k] -= carries[k] @ z[k + 1]
        return np.asarray(z.reshape(padded.shape).take(self._band.rank, axis=0))

    @cached_property
    def _inverse(self) -> Array:
        """Its blocks on the diagonal, each with the next one to its right."""
        (roots, carries), side = self._blocks(), self._side
        found = np.concatenate([roots @ roots.mT, np.zeros_like(roots)], axis=2)
        for k in reversed(range(len(found) - 1)):
            found[k, :, side:] = beside = -carries[k] @ found[k + 1, :, :side]
            found[k, :, :side] -= beside @ carries[k].T
        return found

    def _blocks(self) -> tuple[Array, Array]:
        """D⁻¹ and G."""
        side, count = self._side, -(-self.size // self._side)
        rows = np.zeros((count * side, 2 * side + 1))
        rows[: self.size, : self._band.width], rows[self.size :, 0] = self._cholesky.T, 1
        # Read with rows that are one shorter, each row begins one place further to the right.
        u = rows.reshape(count, -1)[:, : 2 * side**2].reshape(count, side, 2 * side)
        roots = np.array([lapack.dtrtri(block[:, :side].T, lower=1)[0].T for block in u])
        return roots, roots @ u[:, :, side:]


class Sparse(Factor):
    """SuperLU's `P H P' = L D L'`. The inverse of a large H is good to about a tenth."""

    def __init__(self, matrix: sparse.csr_array, constraints: Array | None) -> None:
        # A map's factor is too thin for supernodes: without them it takes 30% less time.
        plain = {"relax": 1, "panel_size": 1, "options": {"SymmetricMode": True}}
        self._lu = splu(matrix.T, "MMD_AT_PLUS_A", diag_pivot_thresh=0, **plain)
        self._pivots = self._lu.U.diagonal()
        self.exact = len(self._pivots) <= _MOST_INVERTED
        super().__init__(self._pivots, constraints)

    def entries(self, rows: Array, columns: Array) -> Array:
        if self.exact:
            return self._inverse[rows, columns]
        drawn, pieces = self._inverse, rows.size // _ENTRIES_AT_ONCE + 1
        pairs = zip(*(np.array_split(v.ravel(), pieces) for v in (rows, columns)), strict=True)
        found = [np.einsum("ij,ij->i", drawn[a], drawn[b]) for a, b in pairs]
        return np.concatenate(found).reshape(rows.shape) / _DRAWS

    def _solve(self, columns: Array) -> Array:
        return np.asarray(self._lu.solve(columns))

    def _draw(self, noise: Array) -> Array:
        return self._solve(self._root @ noise)

    @cached_property
    def _inverse(self) -> Array:
        """The whole of it, or draws that have it as their covariance."""
        if self.exact:
            return self.solve(np.eye(self.size))
        noise = np.random.default_rng(0).standard_normal((self.size, _DRAWS))
        return np.ascontiguousarray(self.draw(noise))

    @cached_property
    def _root(self) -> sparse.csr_array:
        """R, for which `H = R R'`."""
        return sparse.csr_array(self._lu.L * np.sqrt(self._pivots))[self._lu.perm_r]


def factored(matrix: sparse.csr_array, constraints: sparse.csr_array | None = None) -> Factor:
    """A matrix that is needed once."""
    pattern = Pattern(matrix, constraints)
    return pattern.factor(pattern.values(matrix))


def _places(matrix: sparse.csr_array) -> tuple[Array, Array]:
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return rows, matrix.indices.astype(np.intp)
