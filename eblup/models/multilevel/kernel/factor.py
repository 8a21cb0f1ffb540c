"""The precision matrix H of the outer effects, factored as a diagonal, a band or sparsely."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from eblup.kernels.batching import Array
from eblup.models.multilevel.kernel.pattern import Band, Pattern

# Up to this size a sparse matrix is inverted whole. Beyond it, entries come from so many draws.
_MOST_INVERTED = 400
_DRAWS = 256
_ENTRIES_AT_ONCE = 2**14
_BAND_AT_ONCE = 2**16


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

    U has square blocks `D_k` on its diagonal and `E_k` beside them. With `G = D⁻¹E`, a draw is
    `z_k = D_k⁻¹ e_k − G_k z_{k+1}`, and its covariance follows from the last block to the first
    (Takahashi, Fagan and Chen 1973).
    """

    def __init__(self, pattern: Pattern, band: Band, cholesky: Array) -> None:
        self._band, self._cholesky = band, cholesky
        super().__init__(pattern, cholesky[0] ** 2)

    @cached_property
    def inverse(self) -> Array:
        side, found = self._band.side, np.empty(len(self.pattern.rows))
        own, beside = both = np.zeros((2, side, side))
        for k, root, carry in self._blocks():
            np.matmul(-carry, own, out=beside)
            np.subtract(root @ root.T, beside @ carry.T, out=own)
            entries, places = self._band.in_blocks[k]
            found[entries] = both.take(places)
        if self.pattern.constraints is None:
            return found
        return found - self._products(self._kriging, self._moves)

    def _solve(self, columns: Array) -> Array:
        found = lapack.dpbtrs(self._cholesky, columns.take(self._band.order, axis=0), lower=1)[0]
        return np.asarray(found.take(self._band.rank, axis=0))

    def _draw(self, noise: Array) -> Array:
        side, count = self._band.side, len(self._band.in_blocks)
        padded = np.pad(noise, ((0, (count + 1) * side - len(noise)), (0, 0)))
        z = padded.reshape(count + 1, side, noise.shape[1])
        for k, root, carry in self._blocks():
            z[k] = root @ z[k] - carry @ z[k + 1]
        return np.asarray(padded.take(self._band.rank, axis=0))

    def _blocks(self) -> Iterator[tuple[int, Array, Array]]:
        """k, `D_k⁻¹` and `G_k` from the last block on, made a few at a time."""
        side, blocks = self._band.side, range(len(self._band.in_blocks))
        step = max(_BAND_AT_ONCE // side**2, 1)
        for span in (blocks[i : i + step] for i in reversed(blocks[::step])):
            own = self._cholesky.T[span.start * side : span.stop * side]
            rows = np.zeros((len(span) * side, 2 * side + 1))
            rows[: len(own), : own.shape[1]], rows[len(own) :, 0] = own, 1
            # Read with rows that are one shorter, each row begins one place further to the right.
            u = rows.reshape(len(span), -1)[:, : 2 * side**2].reshape(-1, side, 2 * side)
            for k, block in zip(reversed(span), u[::-1], strict=True):
                root = lapack.dtrtri(block[:, :side].T, lower=1)[0].T
                yield k, root, root @ block[:, side:]


class Sparse(Factor):
    """SuperLU's `P H P' = L D L'`. The inverse of a large H is good to about a tenth."""

    def __init__(self, pattern: Pattern, values: Array) -> None:
        # A map's factor is too thin for supernodes: without them it takes 30% less time.
        plain = {"relax": 1, "panel_size": 1, "options": {"SymmetricMode": True}}
        self._lu = splu(pattern.matrix(values).T, "MMD_AT_PLUS_A", diag_pivot_thresh=0, **plain)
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
