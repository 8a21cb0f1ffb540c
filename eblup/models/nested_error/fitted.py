"""A fitted nested-error model."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from design_based.inputs.table import Array
from design_based.plan import Evaluation
from design_based.totals import Totals, ratio
from eblup.kernels import intervals
from eblup.kernels.posterior import Hierarchy
from eblup.kernels.regression import fitted
from eblup.kernels.unit_statistics import (
    Statistics,
    draw_statistics,
    residual_means,
    within_regression,
)
from eblup.models.core.explained import Explained, shares
from eblup.models.core.fitted import Draws, Parameters, Streams
from eblup.models.core.linear import LinearFitted, loadings_of
from eblup.models.core.normality import normality, thinned_quantiles
from eblup.models.core.residuals import (
    area_residuals,
    balance,
    cook_of_areas,
    matrix_root,
    veiled,
)
from eblup.models.core.unit_data import UnitData
from eblup.models.nested_error import kernel


@dataclass(eq=False)
class FittedNestedError(LinearFitted):
    """Fits to a batch of `statistics`. `means` are the areas' plain sample means of [x y].

    Refits to simulated data share the units of one `member` of the `totals`. Parameters that were
    estimated in another way may be `given`.
    """

    data: UnitData
    totals: Totals
    statistics: Statistics
    means: Array
    method: str
    member: slice = field(default_factory=lambda: slice(None))
    interval: str = "normal"
    given: kernel.Fit | None = None

    component_names = ("sigma2_u", "sigma2_e")
    boundary_advice = (
        "BayesNestedError averages over its plausible values, and the adjusted likelihoods of "
        "FayHerriot (amrl, amrl_yl) keep it positive."
    )

    @classmethod
    def unweighted(
        cls, data: UnitData, totals: Totals, method: str, interval: str = "normal"
    ) -> "FittedNestedError":
        """Fit a batch of samples."""
        statistics = data.statistics(totals)
        means = data.sample_means(totals, statistics)
        return cls(data, totals, statistics, means, method, interval=interval)

    def __post_init__(self) -> None:
        self.fit = self.given or kernel.fit(self.statistics, self.method)
        self.components = self.fit.components
        size, n = self.data.sample.known_sizes, self.statistics.n
        self.fraction = 0 * n if size is None else n / size
        self.whole = self.data.sample.whole(n)

    def unsampled_share(self) -> Array:
        return np.where(self.whole, 0.0, 1 - self.fraction)

    def evaluation(self) -> Evaluation:
        data, sampled = self.data, self.statistics.n > 0
        origin = data.population_x @ data.origin
        direct = self._direct
        estimate = np.where(self.whole, direct, origin + data.spread * self._prediction)
        columns = {
            "direct": np.where(sampled, direct, np.nan),
            "synthetic": origin + data.spread * fitted(data.population_x, self.fit.beta),
            "gamma": self.fit.gamma,
        }
        return Evaluation(estimate, columns, {"fully_enumerated": self.whole}, own=sampled)

    def mse_terms(self) -> dict[str, Array]:
        rest = self.data.population_x - self.fraction[:, :, None] * self.means[:, :, :-1]
        rest = ratio(rest, self.unsampled_share()[:, :, None], 0.0)
        g = kernel.mse_terms(self.statistics, self.fit, rest)
        g["g4"] = self._unit_noise
        return self._reported(g)

    def _reported(self, g: dict[str, Array]) -> dict[str, Array]:
        order = ("g1", "g2", "g3", "g4", "correction")
        return {name: np.where(self.whole, 0.0, g[name]) * self.data.spread**2 for name in order}

    def parameters(self) -> Parameters:
        data, fit, transform = self.data, self.fit, self.data.basis.transform
        n, p = int(self.statistics.n[0].sum()), len(transform)
        logdet_v, logdet, quadratic = kernel.deviance_terms(self.statistics, fit).tolist()
        unit = float(np.log(2 * np.pi * data.spread**2))
        full = -(logdet_v + quadratic + n * unit - float(np.log(self._precision()).sum())) / 2
        restricted = full - (logdet + data.basis.logdet - p * unit) / 2
        beta = transform @ (data.origin + data.spread * fit.beta[0])
        covariance = data.spread**2 * transform @ fit.beta_covariance[0] @ transform.T
        given = data.basis.names, beta, covariance, restricted if self.method == "reml" else full
        return self._parameters(*given, full, n, notes=[], units=data.spread**2)

    def residuals(self) -> dict[str, Array]:
        data, fit, statistics = self.data, self.fit, self.statistics
        sample, used, area = data.sample, data.outcome.used, data.area
        sigma2_u, sigma2_e = fit.components.theta[0]
        means, beta, spread = statistics.means[0], fit.beta[0], data.spread
        found = area_residuals(
            spread * residual_means(statistics.means, fit.beta)[0],
            means[:, :-1] @ (data.origin + spread * beta),
            spread**2 * (sigma2_u + ratio(sigma2_e, statistics.weight[0])),
            veiled(means[:, :-1], data.population_x, statistics.n[0]),
            spread**2 * fit.beta_covariance,
        )

        weights = sample.totals.weights[used]
        # Fuller and Battese's (1973) transformation leaves independent errors of variance 1.
        z = np.column_stack([data.x, data.y]) @ data.transform
        z -= ((1 - np.sqrt(1 - fit.gamma[0]))[:, None] * means)[area]
        z *= np.sqrt(self._precision() / sigma2_e)[:, None]
        errors = z[:, -1] - z[:, :-1] @ beta
        whitened = z[:, :-1] @ matrix_root(fit.beta_covariance[0])
        found["cook"] = cook_of_areas(whitened, errors, area, len(means))
        found["unit_normality"] = np.array(normality(errors))
        found["unit_quantiles"] = thinned_quantiles(errors)
        found["unit_binary"] = np.array([int(data.outcome.is_binary)])

        sums = np.column_stack([np.bincount(area, weights * x, len(means)) for x in data.x.T])
        population = data.population_x @ np.linalg.inv(data.basis.transform)
        count, varies = np.bincount(area, weights, len(means)), np.ptp(data.x, axis=0) > 0
        found |= balance(data.basis.names, sums, count, population, varies)
        return found | ({} if sample.known_sizes is None else {"size": sample.known_sizes})

    def explained(self) -> Explained:
        return self._explained(self.fit)

    def _explained(self, fit: kernel.Fit) -> Explained:
        data, (sigma2_u, sigma2_e) = self.data, self.data.spread**2 * self.components.theta[0]
        effects, variances = data.spread * fit.effect[0], sigma2_e / self._precision()
        own = data.y - data.residuals(fit.beta, fit.effect)
        r_squared = shares(own - effects[data.area], sigma2_u, variances.mean())
        rows = np.array(np.broadcast_arrays(data.y, own, np.sqrt(variances)))
        return Explained(r_squared, effects, rows, data.sample, data.outcome.used)

    def unit_residuals(self) -> Array:
        """`y − x'β − û` for each used unit."""
        return self.data.residuals(self.fit.beta, self.fit.effect)

    def error_covariance(self) -> dict[str, Array]:
        data, fit = self.data, self.fit
        rest = data.population_x - self.fraction[0, :, None] * self.means[0, :, :-1]
        own = (self.unsampled_share() * fit.gamma)[0, :, None] * self.statistics.means[0, :, :-1]
        return loadings_of(
            (rest - own) * data.spread * ~self.whole[0, :, None], fit.beta_covariance[0]
        )

    def simulate(self, member: int, count: int, streams: Streams) -> Draws:
        one = slice(member, member + 1)
        design = Statistics(*(array[one] for array in self.statistics))
        effects, drawn = draw_statistics(design, self.components.theta[member], count, streams)
        means = np.broadcast_to(self.means[one], drawn.means.shape)
        refits = FittedNestedError(self.data, self.totals, drawn, means, self.method, one)
        # The sampled units cancel from the error, and the unsampled units' own noise is g4.
        rest = self.data.population_x - self.fraction[member, :, None] * means[0, :, :-1]
        errors = fitted(rest, refits.fit.beta) + refits.unsampled_share() * (
            refits.fit.effect - effects
        )
        spread = self.data.spread
        return refits.as_draws(
            spread * errors * ~self.whole[one], spread**2 * self._unit_noise[one]
        )

    def limits(self, level: float) -> Array:
        found = np.full((2, *self.whole.shape), np.nan)
        usable = self.components.converged & intervals.uncertain(self.components)
        if self.interval == "posterior" and usable.any():
            found[:, usable] = intervals.under_jeffreys(self.hierarchy().members(usable), level)
        return found

    def hierarchy(self) -> Hierarchy:
        """The data as the posterior needs them, in the outcome's units."""
        data, (n, weight, means, within) = self.data, self.statistics
        units, size = np.append(np.ones(means.shape[2] - 1), data.spread), data.sample.known_sizes
        seen, share = self.fraction[:, :, None] * self.means, self.unsampled_share()
        # An area taken whole has its sample's means, whatever the population says.
        x = np.where(self.whole[:, :, None], seen[:, :, :-1], data.population_x)
        return Hierarchy(
            means=means * units,
            noise=ratio(1.0, weight, 0.0),
            sampled=n > 0,
            offset=np.where(
                self.whole, self._direct, x @ data.origin + data.spread * seen[:, :, -1]
            ),
            covariates=x - seen[:, :, :-1],
            share=share,
            rest=0 * share if size is None else ~self.whole * self._unsampled_scale() / size**2,
            within=within * units * units[:, None],
            degrees=n.sum(axis=1) - (len(units) - 1.0),
        )

    def coding(self) -> tuple[list[str], Array, Array]:
        """The names, a and T for which the user's coefficients are `a + T β` of the hierarchy."""
        basis = self.data.basis
        return basis.names, basis.transform @ self.data.origin, basis.transform

    def synthetic_at(self, beta: Array, members: slice) -> Array:
        """The regression at coefficients of the hierarchy."""
        return (self.data.origin + beta) @ self.data.population_x.T

    def observed_means(self) -> Array:
        """ȳ in the user's units."""
        return self.statistics.means @ np.append(self.data.origin, self.data.spread)

    def spare_areas(self) -> Array:
        """The sampled areas less the coefficients that only differences between areas can give."""
        area_level = self.means.shape[2] - 1 - within_regression(self.statistics).rank
        return (self.statistics.n > 0).sum(axis=1) - area_level

    def degenerate(self) -> Array:
        """Whether the variances cannot be told apart."""
        return ~self.components.converged

    @cached_property
    def _direct(self) -> Array:
        """The areas' sample means. One of 0 comes back from the basis as rounding noise."""
        mean = self.means @ np.append(self.data.origin, self.data.spread)
        return np.where(np.abs(mean) < 1e-13 * self.data.spread, 0.0, mean)

    @cached_property
    def _prediction(self) -> Array:
        return kernel.predict(self.fit, self.data.population_x, self.means, self.fraction)

    @cached_property
    def _unit_noise(self) -> Array:
        """`g4 = σ²_e Σ_r k²/N²`."""
        return np.where(self.whole, 0.0, self.components.theta[:, 1:] * self.unsampled_noise())

    def unsampled_noise(self) -> Array:
        """`Σ_r k²/N²`."""
        size = self.data.sample.known_sizes
        if size is None:
            return 0 * self.fraction
        return np.where(self.whole, 0.0, self._unsampled_scale()[self.member] / size**2)

    def _precision(self) -> Array:
        """σ²_e over the error variance of each sampled unit, or of all."""
        return np.ones(1) if self.data.precision is None else self.data.precision

    def _unsampled_scale(self) -> Array:
        return self.data.unsampled_scale(self.totals)
