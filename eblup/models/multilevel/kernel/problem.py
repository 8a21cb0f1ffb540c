"""A sample as the engine sees it: rows within cells within groups, and the effects that they have.

A group is a level of the innermost effect. A cell is the rows of a group that share all effects.
θ holds the standard deviation of each effect, then any correlation ρ, and then any d of the family.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from eblup.kernels.batching import Array
from eblup.models.multilevel.kernel.families import Family
from eblup.models.multilevel.kernel.pattern import Pattern
from eblup.models.multilevel.kernel.quadrature import Rows
from eblup.models.multilevel.kernel.structures import ANY_RHO, Structure


@dataclass(frozen=True, eq=False)
class Nesting:
    """Each cell's `codes` (cells, effects) among so many `levels`, sorted by the `inner` effect.

    A group's likelihood counts `group_weight` times. The other effects are the outer ones, whose
    levels lie end to end in one vector. They may have `structures`, and enter a cell with
    `loadings` other than 1.
    """

    codes: Array
    levels: Array
    inner: int
    group_weight: Array
    structures: tuple[Structure | None, ...]
    loadings: Array
    _last_prior: dict[float, tuple[sparse.csr_array, float]] = field(default_factory=dict)

    @cached_property
    def group(self) -> Array:
        """Each cell's group."""
        return np.ascontiguousarray(self.codes[:, self.inner])

    @cached_property
    def outer(self) -> Array:
        """The effect that each outer level belongs to."""
        effects = np.arange(len(self.levels))
        return np.repeat(effects, self.levels * (effects != self.inner))

    @cached_property
    def free_levels(self) -> Array:
        """Each effect's levels less its constraints. A group counts by its weight."""
        sums = (own.constraints if own else None for own in self.structures)
        free = self.levels - np.array([0.0 if own is None else own.shape[0] for own in sums])
        free[self.inner] = self.group_weight.sum()
        return free

    @cached_property
    def starts(self) -> Array:
        """Where each outer effect begins."""
        return np.searchsorted(self.outer, np.arange(len(self.levels)))

    @cached_property
    def columns(self) -> Array:
        """Each cell's outer levels, (cells, outer effects)."""
        return np.delete(self.codes + self.starts, self.inner, axis=1)

    @cached_property
    def z(self) -> sparse.csr_array:
        """The matrix that gives each cell the sum of its outer effects."""
        cells, effects = self.columns.shape
        loadings = np.delete(self.loadings, self.inner, axis=1).ravel()
        places = self.columns.ravel(), np.arange(cells + 1) * effects
        return sparse.csr_array((loadings, *places), shape=(cells, len(self.outer)))

    @cached_property
    def z_transposed(self) -> sparse.csr_array:
        """Z'."""
        return sparse.csr_array(self.z.T)

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """Each cell's pairs of outer levels: where in the pattern, and their loadings' product."""
        columns, loadings = self.columns, self.z.data.reshape(self.columns.shape)
        places = self.pattern.find(columns[:, :, None], columns[:, None])
        return places, loadings[:, :, None] * loadings[:, None]

    @cached_property
    def pattern(self) -> Pattern:
        """Of the information about the outer levels: two meet in a group or in their prior."""
        size, group = len(self.outer), np.repeat(self.group, self.columns.shape[1])
        meet = sparse.csr_array(
            (np.ones(len(group)), (group, self.columns.ravel())), (self.levels[self.inner], size)
        )
        return Pattern(
            sparse.csr_array(meet.T @ meet + abs(self._precision(ANY_RHO))), self._sums()
        )

    @property
    def is_nested(self) -> bool:
        """Whether each group is one cell."""
        return bool(len(self.codes) == self.levels[self.inner])

    @property
    def has_rho(self) -> bool:
        """Whether θ holds a correlation."""
        return any(own.has_rho for own in self.structures if own)

    def rho(self, theta: Array) -> float:
        """That correlation."""
        return float(theta[len(self.levels)]) if self.has_rho else 0.0

    def prior(self, theta: Array) -> tuple[sparse.csr_array, float]:
        """The outer levels' precision, with the entries of the pattern, and its log determinant."""
        rho, known = self.rho(theta), self._last_prior
        if rho not in known:
            logdet = sum(own.factor(rho).logdet for own in self.structures if own)
            known.clear()
            known[rho] = self.pattern.matrix(self.pattern.values(self._precision(rho))), logdet
        return known[rho]

    def _precision(self, rho: float) -> sparse.csr_array:
        blocks = [
            own.precision(rho) if own else sparse.eye_array(count, format="csr")
            for k, (own, count) in enumerate(zip(self.structures, self.levels, strict=True))
            if k != self.inner
        ]
        if len(blocks) > 1:
            return sparse.csr_array(sparse.block_diag(blocks))
        return blocks[0] if blocks else sparse.csr_array((0, 0))

    def _sums(self) -> sparse.csr_array | None:
        """The sums of outer levels that are 0. Only a map has any."""
        for own, start in zip(self.structures, self.starts, strict=True):
            if own and (sums := own.constraints) is not None:
                shape = sums.shape[0], len(self.outer)
                return sparse.csr_array((sums.data, sums.indices + start, sums.indptr), shape)
        return None


@dataclass(frozen=True, eq=False)
class Problem:
    """`rows` with covariates x, so many to each cell as `counts` says.

    A normal outcome has one row of means for each cell, and `within` is the cross-products of [x y]
    about them, on `spare` degrees of freedom. β's prior is `N(centre, precision⁻¹)`.
    """

    family: Family
    nesting: Nesting
    rows: Rows
    x: Array
    counts: Array
    centre: Array
    precision: Array
    within: Array | None = None
    spare: float = 0.0

    @cached_property
    def group_counts(self) -> Array:
        """The number of rows in each group."""
        return np.bincount(self.nesting.group, self.counts).astype(np.intp)

    @cached_property
    def cell_starts(self) -> Array:
        """Each cell's first row."""
        return self.counts.cumsum() - self.counts

    def by_cell(self, values: Array) -> Array:
        """Sums over each cell's rows, along the last axis."""
        if len(self.counts) == len(self.x):
            return values
        return np.add.reduceat(values, self.cell_starts, axis=-1)

    def by_group(self, values: Array) -> Array:
        """Sums over each group's cells, along the last axis."""
        if len(self.counts) == len(self.group_counts):
            return values
        return np.add.reduceat(values, self.group_starts, axis=-1)

    def of_group(self, values: Array) -> Array:
        """For each row, the sum over its group."""
        return self.by_group(self.by_cell(values)).repeat(self.group_counts)

    @cached_property
    def group_starts(self) -> Array:
        """Each group's first cell."""
        return np.flatnonzero(np.diff(self.nesting.group, prepend=-1))
