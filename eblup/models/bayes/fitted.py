"""A model's posterior, for a batch of samples."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from design_based.errors import InputError, check_choice, counted
from design_based.inputs.table import Array
from design_based.plan import Evaluation
from design_based.variance.method import Error
from eblup.kernels import posterior
from eblup.kernels.mixture import Mixture
from eblup.models.core.fitted import Fitted, Parameters, Simulation
from eblup.models.core.posterior import BayesEstimates, refuse_bootstrap, stored_posterior
from eblup.models.fay_herriot.fitted import FittedFayHerriot
from eblup.models.nested_error.fitted import FittedNestedError

# Each prior's log density in λ, and the k for which it falls like λ^(−k/2).
_PRIORS = {
    "flat": (posterior.flat, 0),
    "flat_sd": (posterior.flat_sd, 1),
    "jeffreys": (posterior.jeffreys, 2),
}
_NODES, _DEPTH = 96, 36.0
_VALUES_AT_ONCE = 2**21


@dataclass(frozen=True)
class Prior:
    """A prior on λ: its log density, its `decay`, and the range of √λ that it allows."""

    density: posterior.Prior
    decay: int
    support: tuple[float, float] = (0, np.inf)

    @classmethod
    def of(cls, prior: Any) -> "Prior":
        """The prior of a name, or of a SciPy distribution for √λ."""
        if not (hasattr(prior, "logpdf") and hasattr(prior, "support")):
            if not isinstance(prior, str):
                raise InputError(
                    f"prior must be one of {', '.join(_PRIORS)}, or a SciPy distribution such as "
                    f"scipy.stats.halfcauchy(scale=5), not {prior!r}."
                )
            check_choice("prior", prior, tuple(_PRIORS))
            return cls(*_PRIORS[prior])
        low, high = map(float, prior.support())
        if not high > 0:
            raise InputError("The prior is for a standard deviation, so it needs mass above 0.")
        return cls(
            lambda given: prior.logpdf(np.sqrt(given.ratio)) + posterior.flat_sd(given),
            3 if np.isinf(high) and not np.isfinite(prior.var()) else 5,  # Cauchy's, or lighter
            (max(low, 0), high),
        )

    def check(self, spare: int, unsampled: bool) -> None:
        """Refuse what has no posterior, or no posterior variance, with `spare` degrees of freedom.

        The likelihood falls like λ^(−spare/2), and an unsampled area's variance grows like λ.
        """
        needed = 3 + 2 * unsampled - self.decay
        if spare < needed:
            fault = "is improper" if spare + self.decay < 3 else "variance of unsampled areas is ∞"
            raise InputError(
                f"The posterior {fault}: under this prior the sampled areas must outnumber the "
                f"area-level coefficients by {needed}, and they do by {spare}. Use fewer "
                "covariates, prior='jeffreys', or a proper prior."
            )


@dataclass(eq=False)
class FittedBayes(Fitted):
    """The posterior of the model that `base` fitted by moments, which only centres the data."""

    base: FittedFayHerriot | FittedNestedError
    prior: Prior

    def __post_init__(self) -> None:
        self.model = self.base.hierarchy()
        count, areas = self.model.noise.shape
        step = max(1, _VALUES_AT_ONCE // (_NODES * areas))
        parts = [self._summarise(slice(i, i + step)) for i in range(0, count, step)]
        self._found = {name: np.concatenate([p[name] for p in parts]) for name in parts[0]}

        theta, spare = self._found["theta"], self.base.spare_areas() + self.prior.decay
        theta[spare <= 4, 0] = np.inf
        proper = spare > np.where(self.model.sampled.all(axis=1), 2, 4)
        proper &= np.isfinite(self._found["mean"]).all(axis=1) & ~self.base.degenerate()
        self.estimate = np.where(proper[:, None], self._found["mean"], np.nan)
        self._proper = proper

    @property
    def converged(self) -> Array:
        return self._proper

    def check(self) -> None:
        """Say why the first sample has no posterior with finite variances."""
        model = self.model
        self.prior.check(int(self.base.spare_areas()[0]), not model.sampled[0].all())
        if model.degrees[0] <= 2:
            raise InputError(
                "The posterior variances are infinite unless the units outnumber the coefficients "
                "by 3. Use fewer covariates."
            )
        if self.base.degenerate()[0]:
            exact = counted(int((model.sampled & (model.noise == 0))[0].sum()), "area")
            raise InputError(
                f"The posterior is improper: the covariates fit the {exact} whose sampling "
                "variance is 0 exactly. Smooth the variances (eblup.smooth_variances)."
            )
        raise InputError(
            "The posterior could not be found: the prior has no mass within five orders of "
            "magnitude of what the data allow. Check its scale."
        )

    def evaluation(self) -> Evaluation:
        result = self.base.evaluation()
        columns = {name: self._found[name] for name in ("synthetic", "gamma")}
        return replace(result, estimate=self.estimate, columns=result.columns | columns)

    def error_terms(self) -> dict[str, Array]:
        return {name: self._found[name] for name in ("mean_of_variance", "variance_of_mean")}

    def analytic_error(self) -> Error:
        variance = self._found["mean_of_variance"] + self._found["variance_of_mean"]
        return self.screened(Error(variance, "posterior variance", counts_bias=True))

    def screened(self, error: Error) -> Error:
        return self.base.screened(error)

    def limits(self, level: float) -> Array:
        parts: list[Array] = []
        for member in range(len(self.estimate)):
            model, given, weights = self.nodes(slice(member, member + 1))
            limits = [Mixture.of(b, given, weights).interval(level) for b in model.blocks()]
            parts.append(np.concatenate(limits, axis=2))
        return np.concatenate(parts, axis=1)

    def parameters(self) -> Parameters:
        model, given, weights = self.nodes(slice(1))
        names, origin, transform = self.base.coding()
        beta = weights[0] @ given.beta[0]
        gaps = given.beta[0] - beta
        covariance = np.tensordot((weights * _sigma2_e(model, given))[0], given.inverse[0], 1)
        covariance += (gaps.T * weights[0]) @ gaps
        theta = dict(zip(self.base.component_names, self._found["theta"][0].tolist(), strict=True))
        if np.isinf(theta["sigma2_u"]):
            covariance = covariance + np.inf
        else:
            covariance = transform @ covariance @ transform.T
        return Parameters(theta, names, origin + transform @ beta, covariance)

    def residuals(self) -> dict[str, Array]:
        return replace(self.base, method="reml").residuals()

    def error_covariance(self) -> dict[str, Array]:
        """The posterior covariance: that through β at each λ, and that of the means over λ."""
        model, given, weights = self.nodes(slice(1))
        centre, _, gamma = (array[0] for array in posterior.predict(model, given))
        gap = model.covariates - (model.share * gamma)[:, :, None] * model.means[:, :, :-1]
        scale = weights[0] * given.scale[0] / (1 - 2 / model.degrees[0])
        roots = np.linalg.cholesky(given.inverse[0]) * np.sqrt(scale)[:, None, None]
        spread = (centre - weights @ centre).T * np.sqrt(weights)
        left, values, _ = np.linalg.svd(np.hstack([*(gap @ roots), spread]), full_matrices=False)
        return {"loadings": (left * values)[:, values > 1e-6 * values[0]]}

    def simulation(self, member: int, seed: int) -> Simulation:
        raise refuse_bootstrap()

    def result(self, scale: Array | float, **fields: Any) -> BayesEstimates:
        model, (_, origin, transform) = self.model.members(slice(1)), self.base.coding()
        observed = self.base.observed_means()[0]
        stored = stored_posterior(
            model,
            self._span(slice(1)),
            self.prior.density,
            _NODES,
            scale=scale * np.ones(len(observed)),
            observed=observed,
            level=getattr(self.base, "level", np.ones((1, 1)))[0] * np.ones(len(observed)),
            origin=origin,
            transform=transform,
        )
        return BayesEstimates(**fields, _posterior=stored)

    def nodes(self, members: slice) -> tuple[posterior.Hierarchy, posterior.Given, Array]:
        """Some of the samples, with their fits at the nodes and the nodes' weights."""
        model = self.model.members(members)
        return model, *posterior.integrate(model, self.prior.density, self._span(members), _NODES)

    def _span(self, members: slice) -> posterior.Range:
        return posterior.Range(*(self._found[name][members] for name in posterior.Range._fields))

    def _summarise(self, members: slice) -> dict[str, Array]:
        model, prior = self.model.members(members), self.prior
        whole = posterior.whole_range(model, prior.support)
        span = posterior.narrow(model, prior.density, whole, _DEPTH)
        given, weights = posterior.integrate(model, prior.density, span, _NODES)
        sigma2_e, w = _sigma2_e(model, given), weights[:, :, None]
        blocks = []
        for block in model.blocks():
            centre, variance, gamma = posterior.predict(block, given._replace(scale=sigma2_e))
            mean = np.where(block.share == 0, block.offset, (w * centre).sum(axis=1))
            spread = (centre - mean[:, None]) ** 2
            blocks.append([mean, *((w * v).sum(axis=1) for v in (variance, spread, gamma))])
        names = ("mean", "mean_of_variance", "variance_of_mean", "gamma")
        found = dict(zip(names, np.concatenate(blocks, axis=2), strict=True))
        theta = np.stack([given.ratio * sigma2_e, sigma2_e], axis=2)
        found["theta"] = (w * theta).sum(axis=1)[:, : len(self.base.component_names)]
        found["synthetic"] = self.base.synthetic_at((w * given.beta).sum(axis=1), members)
        return found | span._asdict()


def _sigma2_e(model: posterior.Hierarchy, given: posterior.Given) -> Array:
    """The posterior mean of σ²_e given λ."""
    degrees = np.where(model.degrees > 2, model.degrees, np.nan)[:, None]
    return given.scale / (1 - 2 / degrees)
