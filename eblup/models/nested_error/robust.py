"""A robust nested-error fit (Sinha and Rao 2009), corrected for the outliers that are real."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from design_based.errors import InputError
from design_based.inputs.table import Array
from design_based.plan import Evaluation
from design_based.totals import ratio
from eblup.kernels import huber
from eblup.kernels.regression import Components
from eblup.models.core.fitted import Draws, Streams
from eblup.models.core.results import ModelEstimates
from eblup.models.core.robust import FittedRobust
from eblup.models.core.unit_data import UnitData
from eblup.models.nested_error import kernel
from eblup.models.nested_error.fitted import FittedNestedError


class FittedRobustUnits(FittedRobust):
    """The robust fit to a sample, in the outcome's own units.

    `rest_x`, `rest` and `rest_scale` are the unsampled units' sums of x, 1 and k, over N.
    """

    linear: FittedNestedError

    def __init__(self, data: UnitData, constant: float) -> None:
        if data.outcome.is_binary:
            raise InputError(
                "A robust fit would take the rarer value of an outcome of 0 or 1 for an outlier. "
                "Use Multilevel(formula, 'binomial'), or robust=False."
            )
        sample, statistics = data.sample, data.statistics(data.sample.totals)
        # Sorted by value too, so that seeded draws ignore the order of the rows.
        self.order = order = np.lexsort((*data.x.T, data.y, data.area))
        n, sampled = statistics.n[0], np.flatnonzero(statistics.n[0])
        squared = np.ones(len(order)) if data.precision is None else 1 / data.precision[order]
        x, self.scale = data.basis.transform.T @ data.x[order].T, np.sqrt(squared)
        rows = huber.Rows(x, squared, n[sampled].astype(int), constant, known_errors=False)
        super().__init__(rows, data.y[order], sampled, len(n), data.basis)

        fit, spread = self.fit, data.spread
        at_fit = kernel.Fit(
            Components.at(fit.theta / spread**2),
            (fit.beta - data.origin) / spread,
            self.inverse[None] / spread**2,
            self._everywhere(rows.gamma(fit.theta)),
            self._everywhere(fit.effect / spread),
        )
        means = data.sample_means(sample.totals, statistics)
        linear = FittedNestedError(data, sample.totals, statistics, means, "ml", given=at_fit)
        self.linear, self.rest, fraction = linear, linear.unsampled_share(), linear.fraction
        self.rest_x = (data.population_x - fraction.T * means[0, :, :-1]) * ~linear.whole.T
        seen = fraction * self._everywhere(rows.sums(self.scale)[None] / rows.n)
        self.rest_scale = np.maximum(data.mean_scale() - seen, 0) * ~linear.whole

    def evaluation(self) -> Evaluation:
        found, fit = self.linear.evaluation(), self.fit
        weight = huber.weight(fit.effect, self.rows.constant * np.sqrt(fit.theta[:, :1]))
        units = self._everywhere(self.rows.sums(1 * (self._unit_weights < 1))[None]).astype(int)
        columns = {"uncorrected": found.estimate, "area_weight": self._everywhere(weight, np.nan)}
        return replace(
            found,
            estimate=found.estimate + self._correction(fit)[0],
            columns=found.columns | columns | {"units_weighted_down": units},
            flags=found.flags | {"weighted_down": columns["area_weight"] < 1},
        )

    def result(self, scale: Array | float, **fields: Any) -> ModelEstimates:
        data, down = self.linear.data, np.flatnonzero(self._unit_weights < 1)
        down = down[np.argsort(self._unit_weights[down], kind="stable")]
        rows = np.flatnonzero(data.outcome.used)[self.order[down]]
        units = {
            "area": data.sample.areas[data.sample.area[rows]],
            "residual": self._errors(self.fit)[0, down],
            "weight": self._unit_weights[down],
        }
        index = data.sample.table.frame.index[rows]
        return ModelEstimates(**fields, _weighted_down=pd.DataFrame(units, index))

    def unit_residuals(self) -> Array:
        """Each used unit's residual from the corrected fit."""
        errors, scale = self.linear.unit_residuals(), self.scale[np.argsort(self.order)]
        return np.asarray(errors - scale * errors.sum() / scale.sum())

    def own_effects(self) -> tuple[Array, Array]:
        return self.fit.effect[0], self.fit.theta[0, 0] * self.rows.gamma(self.fit.theta)[0]

    def draw(self, count: int, streams: Streams) -> Draws:
        effects, pool = self._drawn_effects(count, streams), self._pool
        y = self.rows.spread(effects[:, self.sampled])
        refits = self._refit(y + self.scale * streams[3].choice(pool, y.shape))
        # The sampled units cancel from the error, and the others' own noise need not be drawn.
        errors = refits.beta @ self.rest_x.T + self._correction(refits)[0]
        errors += self.rest * (self._everywhere(refits.effect) - effects)
        errors -= self.rest_scale * pool.mean()
        return Draws(errors, ~np.isnan(refits.theta[:, 0]), self._undrawn_mse)

    def _errors(self, fit: huber.Fit) -> Array:
        return fit.residual - self.rows.spread(fit.effect)

    def _reach(self, fit: huber.Fit) -> Array:
        return self.rows.constant * np.sqrt(fit.theta[:, 1:]) * self.scale

    def _correction(self, fit: huber.Fit) -> tuple[Array, Array]:
        """What the unsampled units' outliers add to each mean, and the MSE of areas' own parts.

        The sample's mean error stands for that of all units. Of the `excess` that ψ cut off, half
        of the two extremes is left out, which minimises the largest conditional bias (Dongmo
        Jiongo, Haziza and Duchesne 2013). An area without a sample also takes the mean effect.
        """
        errors, total = self._errors(fit), self.scale.sum()
        excess = errors - huber.cut(errors, self._reach(fit))
        shared = errors.sum(axis=1) - (excess.max(axis=1) + excess.min(axis=1)) / 2
        own, unknown = self._own_excess(excess - self.scale * excess.sum(axis=1)[:, None] / total)
        effect = self._everywhere(0 * fit.effect, fit.effect.mean(axis=1, keepdims=True))
        correction = self.rest_scale * (shared[:, None] / total + own) + self.rest * effect
        return correction, self.rest_scale**2 * unknown

    def _own_excess(self, excess: Array) -> tuple[Array, Array]:
        """Each area's own mean excess (Chambers and others 2014), shrunk to 0, and its MSE.

        The variance between areas comes from the products of different units of an area, so that
        no single outlier can raise it. The estimate takes it two standard errors lower, lest chance
        bring the outliers back, and the MSE takes it as it is.
        """
        rows = self.rows
        sums, first, second = map(rows.sums, (excess, self.scale, rows.squared_scale))
        squares, pairs = (excess**2).sum(axis=1, keepdims=True), first**2 - second
        variance = squares / second.sum()
        chance = variance * np.sqrt(2 * (second**2 - rows.sums(rows.squared_scale**2)).sum())
        products, mean = (sums**2).sum(axis=1)[:, None] - squares, sums / first
        between = np.maximum([products - 2 * chance, products], 0) / pairs.sum()
        taken, best = ratio(between, between + variance * second / first**2, 0.0)
        mse = between[1] * (1 - best) + ((best - taken) * mean) ** 2
        return self._everywhere(taken * mean), self._everywhere(mse, between[1])

    @cached_property
    def _unit_weights(self) -> Array:
        return huber.weight(self._errors(self.fit), self._reach(self.fit))[0]

    @cached_property
    def _pool(self) -> Array:
        """The errors over k, with the part that ψ keeps given back what the fit took from it."""
        rows, errors = self.rows, self._errors(self.fit)[0]
        own = rows.gamma(self.fit.theta)[0] / rows.sums(1 / rows.squared_scale)
        left = (1 - rows.spread(own) / rows.squared_scale) * (1 - len(rows.x) / len(errors))
        return np.asarray(errors * (1 + self._unit_weights * (left**-0.5 - 1)) / self.scale)

    @cached_property
    def _undrawn_mse(self) -> Array:
        return self._pool.var() * self.linear.unsampled_noise() + self._correction(self.fit)[1]
