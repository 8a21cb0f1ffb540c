"""What the survey's weights add to the statistics of the nested-error model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from design_based.errors import InputError, counted, listing
from design_based.inputs.table import Array
from design_based.totals import Stack, Totals, ratio
from eblup.kernels.unit_statistics import Statistics
from eblup.models.core.unit_data import UnitData
from eblup.models.nested_error.weighted_kernel import Moments, moments


class WeightedData:
    """Units under a `weighting`. With `"precision"` the means are weighted by w/k², else by w."""

    def __init__(self, units: UnitData, weighting: str) -> None:
        self.units, self.weighting = units, weighting
        used = units.outcome.used
        self.k2 = np.ones(len(used))
        if units.precision is not None:
            self.k2[used] = 1 / units.precision
        self._sums = units.sums(1 / self.k2[used] if weighting == "precision" else None, True)
        self._check_weights()

    def statistics(self, totals: Totals) -> Statistics:
        """The weighted area statistics of a batch of samples."""
        return self._sums.statistics(totals)

    def _check_weights(self) -> None:
        sample, used = self.units.sample, self.units.outcome.used
        weights = sample.totals.weights[used]
        if self.weighting == "precision" and (weights < 0).any():
            raise InputError(
                f"weighting='precision' takes 1/weight for a variance, but found "
                f"{counted(int((weights < 0).sum()), 'negative weight')}. "
                "Calibrate with bounds, or use weighting='pseudo'."
            )
        total = np.bincount(self.units.area, weights, len(sample.areas))
        empty = (total <= 0) & (sample.count(used) > 0)
        if empty.any():
            raise InputError(
                f"The weights add up to 0 or less in areas {listing(sample.areas[empty])}, so "
                "they have no weighted mean. Calibrate with bounds, or use weighting='none'."
            )


@dataclass(eq=False)
class WeightedDesign:
    """What is not linear in the weights of a batch, and so has to come from its stack.

    A row drawn f times with weight W stands for f units of weight W/f.
    """

    data: WeightedData
    totals: Totals

    @cached_property
    def squared_weights(self) -> Array:
        """`Σ w² k²` in each area."""
        stack, data = self._stack, self.data
        return self._by_area(stack.weights * self._unit_weights * data.k2[stack.unit])

    @cached_property
    def moments(self) -> Moments:
        """The covariances of the sums of errors."""
        stack, units = self._stack, self.data.units
        unit = np.arange(len(self.data.k2))[stack.unit]
        rows = np.flatnonzero(units.outcome.used[unit] & (self._unit_weights != 0))
        rows = rows[np.argsort(stack.member[rows], kind="stable")]
        found = []
        for part in np.split(rows, np.searchsorted(stack.member[rows], np.arange(1, stack.count))):
            which = unit[part]
            s, a = self.data.k2[which], self._unit_weights[part]
            if self.data.weighting == "precision":
                s, a = s / a, a / s
            area, areas = units.sample.area[which], len(units.sample.areas)
            found.append(moments(units.z[:-1, which].T, area, areas, stack.frequencies[part], s, a))
        return Moments(*map(np.stack, zip(*found, strict=True)))

    @cached_property
    def unsampled_scale(self) -> Array:
        """The error variances of each area's unsampled units, added up, over σ²_e."""
        scale = self.data.units.unsampled_scale(self.totals)
        if self.data.weighting != "precision":
            return scale
        # An unsampled unit has no weight, so it takes its area's mean weight, or the sample's.
        n, size = self._by_area(self._stack.frequencies), self._by_area(self._stack.weights)
        return scale * ratio(n, size, ratio(n.sum(axis=1), size.sum(axis=1))[:, None])

    @cached_property
    def _stack(self) -> Stack:
        return self.totals.stack()

    @cached_property
    def _unit_weights(self) -> Array:
        return ratio(self._stack.weights, self._stack.frequencies, 0.0)

    def _by_area(self, values: Array) -> Array:
        stack, units = self._stack, self.data.units
        areas = len(units.sample.areas)
        cells, used = stack.cells(units.sample.area, areas), units.outcome.used[stack.unit]
        return np.bincount(cells, values * used, stack.count * areas).reshape(-1, areas)
