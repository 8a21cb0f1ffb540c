"""A fitted nested-error model whose predictor uses the survey's weights."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from design_based.inputs.table import Array
from design_based.plan import Evaluation
from design_based.totals import Totals, ratio
from eblup.kernels import intervals
from eblup.kernels.regression import fitted
from eblup.kernels.unit_statistics import Statistics, residual_means
from eblup.models.core.explained import Explained
from eblup.models.core.fitted import Draws, Parameters, Streams
from eblup.models.core.linear import loadings_of
from eblup.models.nested_error import kernel
from eblup.models.nested_error.fitted import FittedNestedError
from eblup.models.nested_error.weighted_kernel import (
    Moments,
    draw_weighted,
    pseudo_covariance,
    pseudo_fit,
)
from eblup.models.nested_error.weights import WeightedData, WeightedDesign


@dataclass(eq=False, kw_only=True)
class FittedWeighted(FittedNestedError):
    """`X̄'β + γ (ȳ_w − x̄_w'β)`. The variances are fitted to `statistics`, as without weights."""

    weighted: Statistics
    design: WeightedDesign

    @classmethod
    def of(cls, data: WeightedData, totals: Totals, method: str, interval: str) -> "FittedWeighted":
        """Fit a batch of samples."""
        plain, weighted = data.units.statistics(totals), data.statistics(totals)
        means, design = data.units.sample_means(totals, plain), WeightedDesign(data, totals)
        statistics = weighted if data.weighting == "precision" else plain
        given = data.units, totals, statistics, means, method
        return cls(*given, interval=interval, weighted=weighted, design=design)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.weighting = self.design.data.weighting
        # `effective` is the sample size in γ.
        if self.weighting == "pseudo":
            squares = self.design.squared_weights[self.member]
            self.effective = ratio(self.weighted.weight**2, squares, 0.0)
            self.predictor = pseudo_fit(self.fit, self.weighted, self.effective)
            self.components = self.predictor.components
        else:
            self.effective = self.statistics.weight
            residual = residual_means(self.weighted.means, self.fit.beta)
            self.predictor = self.fit._replace(effect=self.fit.gamma * residual)

    def unsampled_share(self) -> Array:
        # The predictor does not set the sampled units apart. g4 accounts for them.
        return np.where(self.whole, 0.0, 1.0)

    def evaluation(self) -> Evaluation:
        data, result = self.data, super().evaluation()
        means, synthetic = self.weighted.means, fitted(data.population_x, self.predictor.beta)
        direct = means[:, :, :-1] @ data.origin + data.spread * means[:, :, -1]
        columns = {
            "direct": np.where(self.statistics.n > 0, direct, np.nan),
            "synthetic": data.population_x @ data.origin + data.spread * synthetic,
            "gamma": self.predictor.gamma,
        }
        return replace(result, columns=columns)

    def mse_terms(self) -> dict[str, Array]:
        fit, x, weight = self.predictor, self.data.population_x, self.weighted.weight
        fit = fit._replace(beta_covariance=self._beta_covariance)
        g = kernel.mse_terms(self.weighted._replace(weight=self.effective), fit, x)
        sigma2_e, area = self.components.theta[:, 1:], self._moments.area
        shortfall = g["g3"] + g["correction"]
        if self.weighting == "means":
            # γ is not the best one for a weighted mean, which costs variance, and leaves the
            # error of û correlated with that of β.
            excess = ratio(area[:, :, 1, 1], weight**2, 0.0) - ratio(1.0, self.effective, 0.0)
            g["g1"] = g["g1"] + fit.gamma**2 * sigma2_e * excess
            shrunk = fit.gamma[:, :, None] * self.weighted.means[:, :, :-1]
            shift = shrunk - fit.gamma[:, :, None] * self.statistics.means[:, :, :-1]
            g["correction"] += 2 * (((x - shrunk) @ fit.beta_covariance) * shift).sum(axis=-1)
        # The variance of the area's mean error, less twice its covariance with γ ē_w.
        shared = ratio(area[:, :, 1, 2], weight, 0.0) * self._per_unit
        sampled = area[:, :, 2, 2] * self._per_unit**2
        g["g4"] = self._unit_noise + sigma2_e * (sampled - 2 * fit.gamma * shared)
        # γ σ²_e is A times the plain g1, and so has A times its bias.
        g["correction"] = g["correction"] - 2 * shared * self.effective * shortfall
        return self._reported(g)

    def parameters(self) -> Parameters:
        data, result = self.data, super().parameters()
        transform = data.basis.transform
        return replace(
            result,
            beta=transform @ (data.origin + data.spread * self.predictor.beta[0]),
            covariance=data.spread**2 * transform @ self._beta_covariance[0] @ transform.T,
        )

    def explained(self) -> Explained:
        return self._explained(self.predictor)

    def limits(self, level: float) -> Array:
        """This predictor's distribution, mixed over the posterior of the unweighted fit."""
        found = np.full((2, *self.whole.shape), np.nan)
        usable = self.components.converged & intervals.uncertain(self.components)
        if self.interval != "posterior" or not usable.any():
            return found
        data, model, x = self.data, self.hierarchy(), self.data.population_x
        # The posterior's β is moved to the predictor's, by taking their difference out of y.
        shift, means = self.predictor.beta - self.fit.beta, self.weighted.means.copy()
        means[:, :, -1] = data.spread * residual_means(self.weighted.means, shift)
        # The posterior has the MSE of a best predictor. Weights add to it, and a large sampled
        # share takes from it.
        best = self.predictor._replace(beta_covariance=self.fit.beta_covariance)
        g = kernel.mse_terms(self.weighted._replace(weight=self.effective), best, x)
        implied, real = g["g1"] + g["g2"], self.leading_mse() / data.spread**2
        predictor = model._replace(
            means=means,
            noise=ratio(1.0, self.effective, 0.0),
            sampled=self.effective > 0,
            offset=x @ data.origin + data.spread * fitted(x, shift),
            covariates=np.broadcast_to(x, model.covariates.shape),
            share=np.ones_like(real),
            rest=ratio(np.maximum(real - implied, 0), self.components.theta[:, 1:]),
        )
        found[:, usable] = intervals.under_jeffreys(
            model.members(usable), level, predictor.members(usable)
        )
        estimate = self.evaluation().estimate
        return estimate + (found - estimate) * np.sqrt(ratio(real, implied, 1.0).clip(0, 1))

    def error_covariance(self) -> dict[str, Array]:
        sigma2_u, sigma2_e = self.components.theta[0]
        gamma, area, cross = self.predictor.gamma[0], *(m[0] for m in self._moments[:2])
        weight, means = self.weighted.weight[0], self.weighted.means[0, :, :-1]
        p = means.shape[1]
        # r is (γ − 1) u, plus these multiples of the three sums of errors that `Moments` describes.
        r = np.column_stack([0 * gamma, ratio(gamma, weight, 0.0), 0 * gamma - self._per_unit])
        with_sums, with_pooled = (sigma2_e * np.einsum("ai,aij->aj", r, m) for m in (area, cross))
        with_effect = (gamma - 1) * sigma2_u
        # The covariance of r with the equations that give β̂, from within areas and between them.
        if self.weighting == "pseudo":
            within, between = (
                with_pooled[:, p:],
                (1 - gamma) * (weight * with_effect + with_sums[:, 1]),
            )
            score = within + between[:, None] * means
        else:
            plain = self.statistics.weight[0]
            between = (plain * with_effect + with_sums[:, 0]) / (sigma2_e + plain * sigma2_u)
            score = (
                with_pooled[:, :p] / sigma2_e + between[:, None] * self.statistics.means[0, :, :-1]
            )
        scale = self.data.spread * ~self.whole[0, :, None]
        return loadings_of(
            scale * (self.data.population_x - gamma[:, None] * means),
            self._beta_covariance[0],
            scale * score @ self.predictor.beta_covariance[0],
        )

    def simulate(self, member: int, count: int, streams: Streams) -> Draws:
        one = slice(member, member + 1)
        effects, sums, statistics, weighted = draw_weighted(
            Statistics(*(array[one] for array in self.statistics)),
            Statistics(*(array[one] for array in self.weighted)),
            Moments(*(array[one] for array in self._moments)),
            self.components.theta[member],
            count,
            streams,
        )
        refits = replace(self, statistics=statistics, weighted=weighted, member=one)
        errors, spread = refits._prediction - effects - sums * self._per_unit, self.data.spread
        return refits.as_draws(
            spread * errors * ~self.whole[one], spread**2 * self._unit_noise[one]
        )

    @cached_property
    def _prediction(self) -> Array:
        return fitted(self.data.population_x, self.predictor.beta) + self.predictor.effect

    @cached_property
    def _beta_covariance(self) -> Array:
        if self.weighting != "pseudo":
            return self.fit.beta_covariance
        return pseudo_covariance(self.predictor, self.weighted, self._moments)

    @property
    def _moments(self) -> Moments:
        return Moments(*(array[self.member] for array in self.design.moments))

    @property
    def _per_unit(self) -> Array | float:
        size = self.data.sample.known_sizes
        return 0.0 if size is None else 1 / size

    def _precision(self) -> Array:
        weights = self.data.sample.totals.weights[self.data.outcome.used]
        return super()._precision() * (weights if self.weighting == "precision" else 1)

    def _unsampled_scale(self) -> Array:
        return self.design.unsampled_scale
