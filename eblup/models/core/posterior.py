"""The result of a Bayesian model: what can be asked of its posterior."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from design_based.errors import InputError, check_count, warn
from design_based.inputs.table import Array
from eblup.kernels import posterior
from eblup.kernels.mixture import Mixture
from eblup.kernels.posterior_draws import draw
from eblup.models.core.results import Deferred, ModelEstimates

_CHAINS = 4
_CELLS = 2048
_MOST_VALUES = 2 * 10**8


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BayesEstimates(ModelEstimates):
    """Posterior means and variances, with the posterior behind them.

    `params`, `cov_params` and `variance_components` are posterior moments, infinite where too few
    areas leave none. There is no maximum of a likelihood, so `llf`, `aic` and `bic` are NaN.
    Draws come from no Markov chain, and a seed repeats them. `Multilevel` keeps the draws that it
    was fitted with, and answers from those.
    """

    _posterior: Mapping[str, Array]

    def exceedance(self, threshold: float) -> pd.Series:
        """The probability that each area's value is above a threshold."""
        if not isinstance(threshold, int | float | np.number) or np.isnan(threshold):
            raise InputError(f"threshold must be a number, not {threshold!r}.")
        return pd.Series(self._form().exceedance(threshold), self._labels(), name="exceedance")

    def draws(self, count: int = 4000, *, seed: int = 0) -> pd.DataFrame:
        """Joint draws of the areas' values: a row for each draw, a column for each area."""
        return pd.DataFrame(self._draw(count, seed)[0].values, columns=self._labels())

    def ranks(self, *, draws: int = 4000, seed: int = 0) -> pd.DataFrame:
        """Each area's median `rank`, 1 being the smallest, with its `lower` and `upper` limits."""
        ranks = self.draws(draws, seed=seed).rank(axis=1, method="min").to_numpy(np.int64)
        shares = {"rank": 0.5, "lower": (1 - self.level) / 2, "upper": (1 + self.level) / 2}
        found = {k: np.quantile(ranks, q, axis=0, method="inverted_cdf") for k, q in shares.items()}
        return pd.DataFrame({"area": self._labels(), **found})

    def to_arviz(self, *, draws: int = 4000, seed: int = 0) -> Any:
        """The posterior for ArviZ, as four chains: `theta` by area, `beta` and the variances.

        The observation `y` is each sampled area's direct estimate, or its sample mean on the link's
        scale. Its log-likelihood and replicates have the area's effect integrated out, so
        `az.loo` judges how well an area's value is predicted from the other areas'.
        """
        from eblup.models.core.to_arviz import inference_data

        check_count("draws", draws, _CHAINS)
        drawn, random = self._draw(-(-draws // _CHAINS) * _CHAINS, seed)
        noise = np.sqrt(drawn.variance) * random.standard_normal(drawn.residual.shape)
        variances = dict(zip(self.variance_components, drawn.variances.T, strict=False))
        deviance = np.log(2 * np.pi * drawn.variance) + drawn.residual**2 / drawn.variance
        return inference_data(
            {"theta": drawn.values, "beta": drawn.beta} | variances,
            log_likelihood=-deviance / 2,
            replicates=drawn.observed - drawn.residual + noise,
            observed=drawn.observed,
            areas=self._labels(),
            sampled=self._posterior["sampled"].ravel(),
            terms=self.params.index,
            chains=_CHAINS,
        )

    def _labels(self) -> pd.Index:
        assert self._areas is not None
        return self._areas.rename("area")

    def _form(self) -> "_Exact | _Stored":
        if "unbenchmarked" in self.table:
            raise InputError(
                "The posterior knows nothing of the benchmarking. Ask the result from before it."
            )
        return (_Stored if "values" in self._posterior else _Exact)(self._posterior)

    def _draw(self, count: int, seed: int) -> "tuple[_Drawn, np.random.Generator]":
        check_count("The number of draws", count, 1)
        check_count("seed", seed, 0)
        if count * len(self.table) > _MOST_VALUES:
            raise InputError(
                f"{count:,} draws of {len(self.table):,} areas are over the limit of "
                f"{_MOST_VALUES:,} values. Take fewer at a time, with different seeds."
            )
        random = np.random.default_rng(seed)
        return self._form().draw(count, random), random


class _Drawn(NamedTuple):
    """Draws by rows. A sampled area's `observed` value has a `residual` of a known `variance`."""

    values: Array
    beta: Array
    variances: Array
    observed: Array
    residual: Array
    variance: Array


class _Exact:
    """A posterior that is stored as its `Hierarchy`, whose fields saved files depend on."""

    def __init__(self, stored: Mapping[str, Array]) -> None:
        self.stored = stored
        self.model = posterior.Hierarchy(*(stored[name] for name in posterior.Hierarchy._fields))

    def exceedance(self, threshold: float) -> Array:
        model, stored = self.model, self.stored
        given = posterior.condition(model, stored["nodes"])
        shifted = model._replace(offset=model.offset - threshold / stored["scale"])
        mixtures = (Mixture.of(block, given, stored["weights"]) for block in shifted.blocks())
        return np.concatenate([mixture.above_zero()[0] for mixture in mixtures])

    def draw(self, count: int, random: np.random.Generator) -> _Drawn:
        model, stored, seen = self.model, self.stored, self.model.sampled[0]
        ratio = np.interp(random.uniform(size=count), stored["cdf"], stored["roots"]) ** 2
        sampled, scale = draw(model, ratio, random), stored["scale"][seen]
        unit = (stored["scale"] * np.sqrt(stored.get("level", 1.0)))[seen]
        return _Drawn(
            sampled.value * stored["scale"],
            stored["origin"] + sampled.beta @ stored["transform"].T,
            np.column_stack([sampled.sigma2_u, sampled.sigma2_e]),
            stored["observed"][seen] * scale,
            (model.means[0, seen, -1] - sampled.regression) * unit,
            sampled.variance * unit**2,
        )


class _Stored(NamedTuple):
    """A posterior that is stored as draws of the `values`, `beta` and the `variances`.

    The `sampled` areas' `observed` values are taken as `N(x'β, share σ²_u + noise)`.
    """

    stored: Mapping[str, Array]

    def exceedance(self, threshold: float) -> Array:
        return (self.stored["values"] > threshold).mean(axis=0)

    def draw(self, count: int, random: np.random.Generator) -> _Drawn:
        stored, held = self.stored, len(self.stored["values"])
        if count > held:
            warn([f"The fit kept {held:,} draws, so some are repeated. Fit with draws={count}."])
        rows = np.resize(random.permutation(held), count)
        values, beta, variances = (stored[name][rows] for name in ("values", "beta", "variances"))
        residual, variance = (
            stored["observed"] - beta @ stored["x"].T,
            variances[:, :1] * stored["share"] + stored["noise"],
        )
        return _Drawn(values, beta, variances, stored["observed"], residual, variance)


def refuse_bootstrap() -> InputError:
    """Why a posterior is not bootstrapped."""
    return InputError(
        "A Bayesian model's posterior variance already counts every error that a parametric "
        "bootstrap would. Use mse='analytic'."
    )


def stored_posterior(
    model: posterior.Hierarchy,
    span: posterior.Range,
    prior: posterior.Prior,
    nodes: int,
    **about: Array,
) -> Deferred:
    """The arrays that stand for one posterior, so that it needs the prior no longer.

    `about` is each area's `scale` and `observed` ȳ, and the `origin` and `transform` of β. Its
    `level` is that by whose root the model's rows were divided.
    """

    def compute() -> dict[str, Array]:
        given, weights = posterior.integrate(model, prior, span, nodes)
        edges = np.linspace(0, 1, _CELLS + 1)
        density = span.at(model, prior, (edges[1:] + edges[:-1]) / 2)[1][0]
        cdf = np.append(0, np.exp(density - density.max()).cumsum())
        marginal = {"nodes": given.ratio, "weights": weights, "cdf": cdf / cdf[-1]}
        return model._asdict() | marginal | {"roots": np.sqrt(span.ratio(edges)[0])} | about

    return Deferred(compute)
