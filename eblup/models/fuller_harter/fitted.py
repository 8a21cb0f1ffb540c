"""A fitted Fuller-Harter model."""

from dataclasses import dataclass, replace

import numpy as np

from design_based.inputs.table import Array
from design_based.plan import Evaluation
from design_based.sample import Sample
from design_based.totals import ratio
from eblup.kernels.regression import quadratic_forms, regress, weighted_cross
from eblup.kernels.unit_statistics import Statistics, draw_statistics, residual_means
from eblup.models.core.fitted import Draws, Parameters, Streams
from eblup.models.core.linear import LinearFitted, loadings_of
from eblup.models.core.residuals import (
    area_residuals,
    balance,
    veiled,
)
from eblup.models.fuller_harter import kernel


@dataclass(frozen=True, eq=False)
class RatioData:
    """The areas' means of x and √x. The kernel sees `y − origin · x`.

    `log_x` is the sample's `Σ log x`, which the likelihood of y needs.
    """

    auxiliary: str
    origin: float
    mean_x: Array
    mean_root: Array
    sample: Sample
    log_x: float


@dataclass(eq=False)
class FittedFullerHarter(LinearFitted):
    """Fits to a batch of `statistics`, with the areas' sample sums of x and y."""

    data: RatioData
    statistics: Statistics
    sum_x: Array
    sum_y: Array

    component_names = ("sigma2_u", "sigma2_e")
    boundary_advice = "Its damping factor can still give that sample some weight: see gamma."

    def __post_init__(self) -> None:
        data, n = self.data, self.statistics.n
        self.fit = kernel.fit(self.statistics)
        self.components = self.fit.components
        self.per_unit = 0.0 if data.sample.known_sizes is None else 1 / data.sample.known_sizes
        self.whole = data.sample.whole(n)
        # The unsampled units' sums of x and √x over N, and the printed stand-in for the latter.
        self.rest_x = data.mean_x - self.sum_x * self.per_unit
        self.rest_root = data.mean_root - n * self.statistics.means[:, :, 0] * self.per_unit
        self.reach = (1 - n * self.per_unit) * data.mean_root

    def evaluation(self) -> Evaluation:
        beta, n = self.data.origin + self.fit.beta, self.statistics.n
        direct = ratio(self.sum_y, n)
        estimate = self.sum_y * self.per_unit + beta * self.rest_x + self._effect()
        columns = {
            "direct": direct,
            "synthetic": beta * self.data.mean_x,
            "gamma": self.fit.damping,
        }
        estimate = np.where(self.whole, direct, estimate)
        return Evaluation(estimate, columns, {"fully_enumerated": self.whole}, own=n > 0)

    def mse_terms(self) -> dict[str, Array]:
        sigma2_v, sigma2_e = self.components.theta.T[:, :, None]
        n, root = self.statistics.n, self.statistics.means[:, :, 0]
        own = self.reach * self.fit.damping
        missed, gap = own - self.rest_root, self.rest_x - own * root
        contrast = np.stack([sigma2_e, -sigma2_v], axis=-1)
        wobble = quadratic_forms(contrast, self.components.covariance)
        # β is not the generalised least-squares one, so its error is correlated with the rest.
        shared = root * (missed * n * sigma2_v + own * sigma2_e)
        g = {
            "g1": missed**2 * sigma2_v + ratio(own**2 * sigma2_e, n, 0.0),
            "g2": gap**2 * self.fit.beta_variance,
            "g3": self.reach**2 * n / (sigma2_e + n * sigma2_v) ** 3 * wobble,
            "g4": self._unit_noise(),
            "correction": 2 * gap * ratio(shared, self.sum_x.sum(axis=1, keepdims=True)),
        }
        return {name: np.where(self.whole, 0.0, term) for name, term in g.items()}

    def parameters(self) -> Parameters:
        (sigma2_v, sigma2_e), n, fit = self.components.theta[0], self.statistics.n[0], self.fit
        areas = np.log1p(n * sigma2_v / sigma2_e)
        areas += n * fit.residual[0] ** 2 / (sigma2_e + n * sigma2_v)
        units = n.sum() * np.log(2 * np.pi * sigma2_e) + fit.within_squares[0, 0] / sigma2_e
        llf = -float(units + areas.sum() + self.data.log_x) / 2
        given = [self.data.auxiliary], self.data.origin + fit.beta[0], fit.beta_variance[:1]
        return self._parameters(*given, llf, llf, int(n.sum()), notes=[])

    def residuals(self) -> dict[str, Array]:
        data, (sigma2_u, sigma2_e) = self.data, self.components.theta[0]
        n, _, means, within = Statistics(*(array[:1] for array in self.statistics))
        variance = sigma2_u + ratio(sigma2_e, n)
        # The residuals' covariance is known for the generalised least-squares β, not for Σy/Σx.
        between = weighted_cross(means, n / (sigma2_e + n * sigma2_u))
        beta, covariance, _ = regress(within / sigma2_e + between)
        found = area_residuals(
            residual_means(means, beta)[0],
            means[0, :, 0] * (data.origin + beta[0, 0]),
            variance[0],
            veiled(means[0, :, :1], data.mean_root[:, None], n[0]),
            covariance,
        )
        x, y = self.sum_x[0], self.sum_y[0]
        change = (y.sum() - y) / (x.sum() - x) - y.sum() / x.sum()
        found["cook"] = np.where(n[0] > 0, change**2 / self.fit.beta_variance[0, 0], np.nan)
        found |= balance([data.auxiliary], x[:, None], n[0], data.mean_x[:, None], np.array([True]))
        return found | ({} if data.sample.known_sizes is None else {"size": data.sample.sizes()})

    def error_covariance(self) -> dict[str, Array]:
        sigma2_v, sigma2_e = self.components.theta[0]
        n, root = self.statistics.n, self.statistics.means[:, :, 0]
        own, predicted = self.reach * self.fit.damping, ~self.whole
        score = root * ((own - self.rest_root) * n * sigma2_v + own * sigma2_e)
        return loadings_of(
            (predicted * (self.rest_x - own * root))[:1].T,
            self.fit.beta_variance[:1],
            (predicted * score)[:1].T / self.sum_x[0].sum(),
        )

    def simulate(self, member: int, count: int, streams: Streams) -> Draws:
        one = slice(member, member + 1)
        design = Statistics(*(array[one] for array in self.statistics))
        effects, drawn = draw_statistics(design, self.components.theta[member], count, streams)
        # The sampled units' y cancel from the error, so the refits need no sums of their own.
        refits = replace(self, statistics=drawn, sum_x=self.sum_x[one], sum_y=self.sum_y[one])
        errors = refits.fit.beta * refits.rest_x + refits._effect() - refits.rest_root * effects
        return refits.as_draws(errors * ~self.whole[one], self._unit_noise()[one])

    def _effect(self) -> Array:
        return self.reach * self.fit.damping * self.fit.residual

    def _unit_noise(self) -> Array:
        """`g4 = σ²_e Σ_r x/N²`."""
        noise = self.components.theta[:, 1:] * np.maximum(self.rest_x, 0) * self.per_unit
        return np.where(self.whole, 0.0, noise)
