"""Replicates in which one row stands for all the units that no replicate parts."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from design_based.calibration import Calibration
from design_based.inputs.labels import combine
from design_based.inputs.table import Array
from design_based.totals import Stack, Sum, ratio


class Pieces:
    """The units of `one` sample, each in a `piece` that has a `unit` as its example.

    Calibration treats a piece's units differently, so its sums are kept split by their patterns.
    """

    def __init__(self, one: Stack, piece: Array, unit: Array) -> None:
        self.one, self.unit, self.units = one, unit, np.bincount(piece)
        pattern = 0 * piece if one.calibration is None else one.calibration.pattern
        self._places, self._tables = (piece, pattern), dict[Sum, sparse.csr_array]()
        self.weights, self.squares = (self._table(one.design_weights**k) for k in (1, 2))

    @classmethod
    def of(cls, one: Stack, block: Array, alike: Sum) -> "Pieces | None":
        """Join the units of a PSU and block that are `alike`, if there are any."""
        psus, weights = one.psus, one.design_weights
        if not isinstance(one.unit, slice) or psus.within is not None:
            return None
        # A weight of 1 marks a unit that was sure to be drawn, and with a sampling fraction each
        # weight tells of its own later stages.
        telling = psus.fraction.any() or psus.lonely_psu == "certainty"
        values = weights if telling else np.sign(weights) + np.sign(weights - 1)
        keys = (values, one.frequencies, *alike.factors)
        codes = [pd.factorize(key, use_na_sentinel=False)[0] for key in keys]
        piece, unit = combine(alike.cell, psus.of_unit, block, *codes)
        return cls(one, piece, unit) if len(unit) < len(piece) else None

    def table(self, statistic: Sum) -> sparse.csr_array:
        """What they add to a sum before calibration, (pieces, patterns)."""
        if statistic not in self._tables:
            each = self.one.design_weights if statistic.weighted else self.one.frequencies
            self._tables[statistic] = self._table(statistic.terms(each))
        return self._tables[statistic]

    def _table(self, values: Array) -> sparse.csr_array:
        patterns = 1 if self.one.calibration is None else self.one.calibration.patterns
        return sparse.csr_array((values, self._places), shape=(len(self.unit), patterns))


@dataclass(eq=False, kw_only=True)
class Merged(Stack):
    """Row i is the piece `piece[i]`, whose weights and frequencies are taken so many `times`.

    Its `stages` are no weights of rows, but their factors for each sample and pattern. The `last`
    is that after calibration.
    """

    pieces: Pieces
    piece: Array
    times: tuple[Array, Array]
    last: Array | None = None

    @property
    def design_weights(self) -> Array:
        return self._weighed(self.pieces.weights, None)

    @cached_property
    def units(self) -> Array:
        return self.pieces.units[self.piece]

    @property
    def unevenness(self) -> Array:
        squares = self._weighed(self.pieces.squares, self.last, 2)
        return np.asarray(ratio(self.units * squares, self.weights**2, 1.0))

    @property
    def all_stages(self) -> tuple[Array, ...]:
        return self.stages if self.last is None else (*self.stages, self.last)

    def terms(self, statistic: Sum) -> tuple[Array, Array]:
        table, cells = self.pieces.table(statistic), self.cells(statistic.cell, statistic.size)
        if not statistic.weighted:
            return self.times[1] * table.sum(axis=1)[self.piece], cells
        return self._weighed(table, self.last), cells

    def calibrated(self, calibration: Calibration) -> tuple[Stack, Array]:
        factors, met = calibration.factors(self._by_pattern)
        *stages, last = np.cumprod([np.ones_like(factors[0]), *factors], axis=0)
        calibrated = replace(self, weights=self._weighed(self.pieces.weights, last), last=last)
        return replace(calibrated, calibration=calibration, stages=(*stages,)), met

    def by_pattern(self, stage: Array) -> Array:
        return self._by_pattern * stage

    def x_totals(self, stage: Array, x: Array, statistic: Sum | None = None) -> Array:
        table = self.pieces.weights if statistic is None else self.pieces.table(statistic)
        each = table @ (stage.T[:, :, None] * x[:, None]).reshape(len(x), -1)
        codes, size = self._grouping(statistic)
        adding = sparse.coo_array(
            (self.times[0], (codes, self._place)), shape=(size, len(each) * self.count)
        )
        return np.reshape(adding @ each.reshape(-1, x.shape[1]), (size, -1))

    @cached_property
    def _place(self) -> Array:
        """Of each row, in an array of (pieces, samples)."""
        return self.piece * self.count + self.member

    @cached_property
    def _by_pattern(self) -> Array:
        times = np.zeros((len(self.pieces.unit), self.count))
        times.ravel()[self._place] = self.times[0]
        return np.asarray(self.pieces.weights.T @ times).T

    def _weighed(self, table: sparse.csr_array, stage: Array | None, power: int = 1) -> Array:
        """Each row's part of a table that holds this power of the weights, at a stage."""
        if stage is None:
            return self.times[0] ** power * table.sum(axis=1)[self.piece]
        return self.times[0] ** power * (table @ stage.T**power).take(self._place)
