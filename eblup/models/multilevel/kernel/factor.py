"""The precision matrix H of the outer effects, factored as a diagonal, a band or sparsely."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from eblup.kernels.batching import Array
from eblup.models.multilevel.kernel.pattern import Band, Pattern, Strip

# Up to this size a sparse matrix is inverted whole. Beyond it, entries come from so many draws.
_MOST_INVERTED = 400
_DRAWS = 256
_ENTRIES_AT_ONCE = 2**14


def factored(pattern: Pattern, values: Array) -> "Factor":
    """The matrix with these entries. One that is not positive has no Cholesky factor."""
    if pattern.is_diagonal:
        return Diagonal(pattern, values)
    if (band := pattern.band) is not None:
        cholesky, failed = lapack.dpbtrf(band.filled(values), lower=1, overwrite_ab=1)
        if not failed:
            return Banded(pattern, band, cholesky)
    return Sparse(pattern, values)


class Factor(ABC):
    """Under the pattern's constraints, H⁻¹ stands for z's covariance given them.

    `logdet` is NaN unless H is positive. The `inverse` may or may not be `exact`. The constraints
    enter by kriging (Rue and Held 2005).
    """

    exact = True

    def __init__(self, pattern: Pattern, pivots: Array) -> None:
        self.pattern = pattern
        self.logdet = float(np.log(pivots).sum()) if (pivots > 0).all() else np.nan
        if pattern.constraints is not None:
            self._moves = self._solve(pattern.constraints.T)
            between = pattern.constraints @ self._moves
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

    @property
    @abstractmethod
    def inverse(self) -> Array:
        """The entries of H⁻¹ in the pattern."""

    @abstractmethod
    def _solve(self, columns: Array) -> Array: ...

    @abstractmethod
    def _draw(self, noise: Array) -> Array: ...

    def _constrained(self, free: Array) -> Array:
        if self.pattern.constraints is None:
            return free
        return free - self._kriging @ (self.pattern.constraints @ free)

    def _products(self, left: Array, right: Array) -> Array:
        """The entries of `left @ right.T` in the pattern."""
        rows, columns, step = self.pattern.rows, self.pattern.columns, _ENTRIES_AT_ONCE
        spans = (slice(i, i + step) for i in range(0, len(rows), step))
        pairs = ((left.take(rows[s], axis=0), right.take(columns[s], axis=0)) for s in spans)
        return np.concatenate([np.einsum("ij,ij->i", *pair) for pair in pairs])


class Diagonal(Factor):
    """A diagonal H."""

    def __init__(self, pattern: Pattern, diagonal: Array) -> None:
        self._diagonal = diagonal[:, None]
        super().__init__(pattern, diagonal)

    @property
    def inverse(self) -> Array:
        return 1 / self._diagonal[:, 0]

    def _solve(self, columns: Array) -> Array:
        return columns / self._diagonal

    def _draw(self, noise: Array) -> Array:
        return noise / np.sqrt(self._diagonal)


class Banded(Factor):
    """`H = U'U` in the order of a band.

    A strip of U's rows has a square block D on the diagonal and E beside it. With `G = D⁻¹E`, a
    draw of its levels is `D⁻¹e − Gz`, where z are the levels after them. So the covariance follows
    from the last strip to the first (Takahashi, Fagan and Chen 1973).
    """

    def __init__(self, pattern: Pattern, band: Band, cholesky: Array) -> None:
        self._band, self._cholesky = band, cholesky
        super().__init__(pattern, cholesky[0] ** 2)

    @cached_property
    def inverse(self) -> Array:
        found, covariance = np.empty(len(self.pattern.rows)), np.empty((0, 0))
        for strip, root, carry in self._strips():
            own, later = carry.shape
            after, covariance = covariance[:later, :later], np.empty((own + later, own + later))
            beside = -carry @ after
            covariance[:own, :own], covariance[:own, own:] = (
                root @ root.T - beside @ carry.T,
                beside,
            )
            covariance[own:, :own], covariance[own:, own:] = beside.T, after
            found[strip.entries] = covariance.take(strip.places)
        if self.pattern.constraints is None:
            return found
        return found - self._products(self._kriging, self._moves)

    def _solve(self, columns: Array) -> Array:
        found = lapack.dpbtrs(self._cholesky, columns.take(self._band.order, axis=0), lower=1)[0]
        return np.asarray(found.take(self._band.rank, axis=0))

    def _draw(self, noise: Array) -> Array:
        z = np.empty_like(noise)
        for (rows, columns, *_), root, carry in self._strips():
            z[rows] = root @ noise[rows] - carry @ z[rows.stop : rows.start + columns]
        return np.asarray(z.take(self._band.rank, axis=0))

    def _strips(self) -> Iterator[tuple[Strip, Array, Array]]:
        """Each with its D⁻¹ and G."""
        width, first = self._band.width, self._band.strips[-1].rows
        rows = np.zeros((first.stop, width + first.stop))
        # Read with rows that are one shorter, each row begins one place further to the right.
        u = rows.ravel()[: -len(rows)].reshape(len(rows), -1)
        for strip in self._band.strips:
            own = strip.rows.stop - strip.rows.start
            rows[:own, :width] = self._cholesky.T[strip.rows]
            root = lapack.dtrtri(u[:own, :own].T, lower=1)[0].T
            yield strip, root, root @ u[:own, own : strip.columns]


class Sparse(Factor):
    """SuperLU's `P H P' = L D L'`. The inverse of a large H is good to about a tenth."""

    def __init__(self, pattern: Pattern, values: Array) -> None:
        # A map's factor is too thin for supernodes: without them it takes 30% less time.
        plain = {"relax": 1, "panel_size": 1, "options": {"SymmetricMode": True}}
        self._lu = sparse.linalg.splu(
            pattern.matrix(values).T, "MMD_AT_PLUS_A", diag_pivot_thresh=0, **plain
        )
        self._pivots, self.exact = self._lu.U.diagonal(), pattern.size <= _MOST_INVERTED
        super().__init__(pattern, self._pivots)

    @cached_property
    def inverse(self) -> Array:
        pattern = self.pattern
        if self.exact:
            return self.solve(np.eye(pattern.size))[pattern.rows, pattern.columns]
        noise = np.random.default_rng(0).standard_normal((pattern.size, _DRAWS))
        drawn = np.ascontiguousarray(self.draw(noise))
        return self._products(drawn, drawn) / _DRAWS

    def _solve(self, columns: Array) -> Array:
        return np.asarray(self._lu.solve(columns))

    def _draw(self, noise: Array) -> Array:
        return self._solve(self._root @ noise)

    @cached_property
    def _root(self) -> sparse.csr_array:
        """R, for which `H = R R'`."""
        return sparse.csr_array(self._lu.L * np.sqrt(self._pivots))[self._lu.perm_r]
