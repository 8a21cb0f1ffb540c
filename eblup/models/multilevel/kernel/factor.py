"""The precision matrix of the outer effects, factored: diagonal if it can be, and else sparse."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from eblup.kernels.batching import Array

# Up to this size the inverse is computed whole. Beyond it, its entries come from so many draws.
_MOST_INVERTED = 400
_DRAWS = 256
_ENTRIES_AT_ONCE = 2**14


class Diagonal:
    """A diagonal H."""

    def __init__(self, diagonal: Array) -> None:
        self._diagonal = diagonal[:, None]
        self.logdet = float(np.log(diagonal).sum())

    def solve(self, columns: Array) -> Array:
        """`H⁻¹` times columns."""
        return columns / self._diagonal

    def draw(self, noise: Array) -> Array:
        """Columns of covariance H⁻¹, from standard normal ones."""
        return noise / np.sqrt(self._diagonal)

    def forms(self, rows: sparse.csr_array) -> Array:
        """`r'H⁻¹r` for each row r."""
        return rows.power(2) @ (1 / self._diagonal[:, 0])

    def inverse(self) -> sparse.csr_array:
        """The entries of H⁻¹ where H has entries."""
        return sparse.diags_array(1 / self._diagonal[:, 0], format="csr")


class Sparse:
    """A symmetric H, as SuperLU's `P H P' = L D L'`. `logdet` is NaN unless it is positive.

    Under `constraints @ z = 0`, H⁻¹ stands for z's covariance given them (Rue and Held 2005).
    """

    def __init__(self, matrix: sparse.sparray, constraints: sparse.csr_array | None = None) -> None:
        self._matrix = sparse.csc_array(matrix)
        # A map's factor is too thin for supernodes: without them it takes 30% less time.
        plain = {"relax": 1, "panel_size": 1, "options": {"SymmetricMode": True}}
        self._lu = splu(self._matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, **plain)
        self._pivots = self._lu.U.diagonal()
        self.logdet = float(np.log(self._pivots).sum()) if (self._pivots > 0).all() else np.nan
        self._constraints = constraints
        if constraints is not None:
            moves = self._lu.solve(constraints.T.toarray())
            self._kriging = np.linalg.solve(constraints @ moves, moves.T).T
            self.logdet += np.linalg.slogdet(constraints @ moves)[1]

    def solve(self, columns: Array) -> Array:
        """`H⁻¹` times columns."""
        free = self._lu.solve(columns)
        if self._constraints is None:
            return free
        return free - self._kriging @ (self._constraints @ free)

    def draw(self, noise: Array) -> Array:
        """Columns of covariance H⁻¹, from standard normal ones."""
        return self.solve(self._root @ noise)

    def forms(self, rows: sparse.csr_array) -> Array:
        """`r'H⁻¹r` for each row r, at the price of a solve for each."""
        blocks = (rows[i : i + _DRAWS].toarray().T for i in range(0, rows.shape[0], _DRAWS))
        return np.concatenate([np.einsum("ij,ij->j", b, self.solve(b)) for b in blocks])

    def inverse(self, exact_up_to: int = _MOST_INVERTED) -> sparse.csr_array:
        """The entries of H⁻¹ where H has entries. Those of a large H are good to about a tenth."""
        size, pattern = len(self._pivots), self._matrix.tocoo()
        if size <= exact_up_to:
            values = self.solve(np.eye(size))[pattern.row, pattern.col]
        else:
            drawn = self.draw(np.random.default_rng(0).standard_normal((size, _DRAWS)))
            drawn, step = np.ascontiguousarray(drawn), _ENTRIES_AT_ONCE
            pairs = (
                (pattern.row[i : i + step], pattern.col[i : i + step])
                for i in range(0, pattern.nnz, step)
            )
            values = (
                np.concatenate([np.einsum("ij,ij->i", drawn[a], drawn[b]) for a, b in pairs])
                / _DRAWS
            )
        return sparse.csr_array((values, (pattern.row, pattern.col)), shape=pattern.shape)

    @cached_property
    def _root(self) -> sparse.csr_array:
        """R, for which `H = R R'`."""
        return sparse.csr_array(self._lu.L * np.sqrt(self._pivots))[self._lu.perm_r]
