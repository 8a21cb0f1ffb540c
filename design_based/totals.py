"""Totals: all that an estimator may know about a sample.

An estimator names the sums it needs, and is then a function of their totals. The totals come in
batches, one row for each sample, so the same code serves a single fit, the replicates of a
jackknife and the draws of a Monte Carlo study.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from design_based.calibration import Calibration
from design_based.inputs.table import Array
from design_based.psus import Psus

# An array of shape (samples, cells), or a Linearised that stands in for one.
Values = Any
Units = Array | slice
Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Sum:
    """For each of `size` cells, the sum over its units of weight times the product of `factors`.

    `cell` and the factors have an entry for each unit. A sum that is not `weighted` counts each
    unit as often as it was drawn. A sum `of_outcome` has an outcome among its factors, and
    `of_ones` is what it would be if the outcome were 1 wherever it was observed.
    """

    factors: tuple[Array, ...]
    cell: Array
    size: int
    weighted: bool = True
    of_outcome: bool = False
    of_ones: "Sum | None" = None

    def terms(self, multiplier: Array, units: Units = slice(None)) -> Array:
        """What the given units add to their cells, with `multiplier` as their weights."""
        for factor in self.factors:
            multiplier = multiplier * factor[units]
        return multiplier


class Totals(ABC):
    """A batch of `count` samples. `totals[a_sum]` is an array of shape (count, cells)."""

    count: int

    def __getitem__(self, statistic: Sum) -> Values:
        return self.once(statistic, lambda _: self._compute(statistic))

    def once(self, key: object, function: Callable[[Any], Any]) -> Any:
        """`function(self)`, computed the first time that this key asks for it."""
        if key not in self._computed:
            self._computed[key] = function(self)
        return self._computed[key]

    def release(self) -> None:
        """Drop what was computed. It refers back to the batch, and would keep it in memory."""
        self._computed.clear()

    @cached_property
    def _computed(self) -> dict[object, Any]:
        return {}

    @property
    def source(self) -> "Totals":
        """The samples behind a view of them, such as one that carries derivatives."""
        return self

    def divisor(self, statistic: Sum) -> Values:
        """The totals of an area size by which residuals are divided; some formulas fix it."""
        return self[statistic]

    @abstractmethod
    def _compute(self, statistic: Sum) -> Values: ...

    @abstractmethod
    def stack(self) -> "Stack":
        """The same samples unit by unit, for an estimator that needs a design variance."""

    def merged(self, alike: Sum) -> "Stack":
        """As `stack`, but a row may stand for the units of a PSU that are `alike`.

        They agree in that sum's cell and factors. Any sum asked of the rows must have its cells.
        """
        return self.stack()


@dataclass(eq=False)
class Stack(Totals):
    """Samples laid end to end. Row i is unit `unit[i]` of sample `member[i]`.

    `design` gives the rows' PSUs when asked. No PSU or stratum is shared between samples. If
    there is a `calibration`, `stages` holds the weights before each of its steps.
    """

    count: int
    unit: Units
    member: Array
    weights: Array
    frequencies: Array
    design: Callable[[], Psus] = field(repr=False)
    calibration: Calibration | None = None
    stages: tuple[Array, ...] = ()

    @property
    def design_weights(self) -> Array:
        """The weights before calibration."""
        return self.stages[0] if self.stages else self.weights

    @property
    def all_stages(self) -> tuple[Array, ...]:
        """The `stages`, and then what calibration made of them."""
        return *self.stages, self.weights

    @property
    def units(self) -> Array | None:
        """How many units each row stands for, if rows were `merged`."""
        return None

    @property
    def unevenness(self) -> Array:
        """The mean square of the weights of each row's units, over their squared mean."""
        return np.ones(len(self.weights))

    @cached_property
    def psus(self) -> Psus:
        """The PSUs of all the samples."""
        return self.design()

    @property
    def members_of_psus(self) -> Array:
        """The sample that each PSU belongs to."""
        member = np.zeros(len(self.psus.stratum), dtype=np.intp)
        member[self.psus.of_unit] = self.member
        return member

    def stack(self) -> "Stack":
        return self

    def calibrated(self, calibration: Calibration) -> tuple["Stack", Array]:
        """The samples with their design weights calibrated, and which of them met the targets."""
        pattern = self.cells(calibration.pattern, calibration.patterns)
        stages = [self.design_weights]
        by_pattern = np.bincount(pattern, stages[0], self.count * calibration.patterns)
        factors, met = calibration.factors(by_pattern.reshape(self.count, -1))
        for g in factors:
            stages.append(stages[-1] * g.ravel()[pattern])
        return replace(
            self, weights=stages[-1], calibration=calibration, stages=(*stages[:-1],)
        ), met

    def by_pattern(self, stage: Array) -> Array:
        """The weights of a stage, added up by the calibration's patterns, (count, patterns)."""
        assert self.calibration is not None
        pattern, size = self.calibration.pattern, self.calibration.patterns
        return np.bincount(self.cells(pattern, size), stage, self.count * size).reshape(-1, size)

    def x_totals(self, stage: Array, x: Array, statistic: Sum | None = None) -> Array:
        """`Σ w x` in each PSU, or with a sum's factors in its cells. x is (patterns, q)."""
        assert self.calibration is not None
        terms = stage if statistic is None else statistic.terms(stage, self.unit)
        codes, size = self._grouping(statistic)
        places = codes, self.calibration.pattern[self.unit]
        return np.reshape(sparse.coo_array((terms, places), shape=(size, len(x))) @ x, (size, -1))

    def _grouping(self, statistic: Sum | None) -> tuple[Array, int]:
        if statistic is None:
            return self.psus.of_unit, len(self.psus.stratum)
        return self.cells(statistic.cell, statistic.size), self.count * statistic.size

    def single(self, member: int) -> "Stack":
        """One of the samples."""
        rows = np.flatnonzero(self.member == member)
        return Stack(
            1,
            rows if isinstance(self.unit, slice) else self.unit[rows],
            np.zeros_like(rows),
            self.weights[rows],
            self.frequencies[rows],
            lambda: self.psus.of_rows(rows),
            self.calibration,
            tuple(weights[rows] for weights in self.stages),
        )

    def shared(self, key: tuple[Any, ...], compute: Callable[[], Result]) -> Result:
        """`compute()`, which a study does once for equal keys. Their arrays run over the units."""
        return compute()

    def cells(self, cell: Array, size: int) -> Array:
        """Each row's cell, numbered through all the samples."""
        return cell[self.unit] if self.count == 1 else self.member * size + cell[self.unit]

    def by_psu(self, statistic: Sum) -> sparse.csr_array:
        """The totals of each PSU, (count × cells, PSUs)."""
        return self._split(statistic, self.psus.of_unit, len(self.psus.stratum))

    def by_row(self, statistic: Sum) -> sparse.csr_array:
        """What each row adds to the totals, (count × cells, rows)."""
        return self._split(statistic, np.arange(len(self.weights)), len(self.weights))

    def _split(self, statistic: Sum, part: Array, parts: int) -> sparse.csr_array:
        terms, cells = self.terms(statistic)
        return sparse.csr_array((terms, (cells, part)), shape=(self.count * statistic.size, parts))

    def _compute(self, statistic: Sum) -> Array:
        terms, cells = self.terms(statistic)
        return np.bincount(cells, terms, self.count * statistic.size).reshape(self.count, -1)

    def terms(self, statistic: Sum) -> tuple[Array, Array]:
        """What each row adds to the totals, and its cell."""
        multiplier = self.weights if statistic.weighted else self.frequencies
        return statistic.terms(multiplier, self.unit), self.cells(statistic.cell, statistic.size)


class View(Totals):
    """The same samples seen differently. A subclass says how in `_compute`."""

    def __init__(self, totals: Totals) -> None:
        self.count, self.totals = totals.count, totals

    @property
    def source(self) -> Totals:
        return self.totals.source

    def stack(self) -> Stack:
        return self.totals.stack()


class OfOnes(View):
    """The totals as they would be if every outcome were 1 wherever it was observed."""

    def divisor(self, statistic: Sum) -> Values:
        return self.totals.divisor(statistic.of_ones or statistic)

    def _compute(self, statistic: Sum) -> Values:
        return self.totals[statistic.of_ones or statistic]


def ratio(numerator: Values, denominator: Values, otherwise: Values = np.nan) -> Values:
    """A quotient, with `otherwise` where the denominator is 0."""
    defined = denominator != 0
    return np.where(defined, numerator / np.where(defined, denominator, 1.0), otherwise)


def indicator(codes: Array, size: int) -> sparse.csr_array:
    """The matrix M for which `values @ M` adds up values by their codes."""
    rows = len(codes)
    return sparse.csr_array((np.ones(rows), codes, np.arange(rows + 1)), shape=(rows, size))


def stored_rows(matrix: sparse.csr_array) -> Array:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
