"""The result of a Bayesian model: what can be asked of its posterior."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from design_based.errors import InputError, check_count
from design_based.inputs.table import Array
from eblup.kernels import posterior
from eblup.kernels.mixture import Mixture
from eblup.kernels.posterior_draws import Sampled, draw
from eblup.models.core.results import Deferred, ModelEstimates

_CHAINS = 4
_CELLS = 2048
_MOST_VALUES = 2 * 10**8


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BayesEstimates(ModelEstimates):
    """Posterior means and variances, with the posterior behind them.

    `params`, `cov_params` and `variance_components` are posterior moments, infinite where too few
    areas leave none. There is no maximum of a likelihood, so `llf`, `aic` and `bic` are NaN.
    Draws are independent, and a seed repeats them.
    """

    _posterior: Mapping[str, Array]

    def exceedance(self, threshold: float) -> pd.Series:
        """The probability that each area's value is above a threshold, without simulation."""
        if not isinstance(threshold, int | float | np.number) or np.isnan(threshold):
            raise InputError(f"threshold must be a number, not {threshold!r}.")
        model, stored = self._model(), self._posterior
        given = posterior.condition(model, stored["nodes"])
        shifted = model._replace(offset=model.offset - threshold / stored["scale"])
        mixtures = (Mixture.of(block, given, stored["weights"]) for block in shifted.blocks())
        probability = np.concatenate([mixture.above_zero()[0] for mixture in mixtures])
        return pd.Series(probability, self._labels(), name="exceedance")

    def draws(self, count: int = 4000, *, seed: int = 0) -> pd.DataFrame:
        """Joint draws of the areas' values: a row for each draw, a column for each area."""
        values = self._draw(count, seed)[0].value * self._posterior["scale"]
        return pd.DataFrame(values, columns=self._labels())

    def ranks(self, *, draws: int = 4000, seed: int = 0) -> pd.DataFrame:
        """Each area's median `rank`, 1 being the smallest, with its `lower` and `upper` limits."""
        ranks = self.draws(draws, seed=seed).rank(axis=1, method="min").to_numpy(np.int64)
        shares = {"rank": 0.5, "lower": (1 - self.level) / 2, "upper": (1 + self.level) / 2}
        found = {k: np.quantile(ranks, q, axis=0, method="inverted_cdf") for k, q in shares.items()}
        return pd.DataFrame({"area": self._labels(), **found})

    def to_arviz(self, *, draws: int = 4000, seed: int = 0) -> Any:
        """The posterior for ArviZ, as four chains: `theta` by area, `beta` and the variances.

        The observation `y` is each sampled area's direct estimate, or its sample mean. Its
        log-likelihood and replicates have the area's effect integrated out, so `az.loo` judges
        how well an area's value is predicted from the other areas'.
        """
        from eblup.models.core.to_arviz import inference_data

        check_count("draws", draws, _CHAINS)
        sampled, random = self._draw(-(-draws // _CHAINS) * _CHAINS, seed)
        model, stored = self._model(), self._posterior
        seen = model.sampled[0]
        residual = model.means[0, seen, -1] - sampled.regression
        noise = np.sqrt(sampled.variance) * random.standard_normal(residual.shape)
        observed, scale = stored["observed"][seen], stored["scale"][seen]
        variables = {
            "theta": sampled.value * stored["scale"],
            "beta": stored["origin"] + sampled.beta @ stored["transform"].T,
        } | {name: getattr(sampled, name) for name in self.variance_components}
        deviance = np.log(2 * np.pi * sampled.variance * scale**2) + residual**2 / sampled.variance
        return inference_data(
            variables,
            log_likelihood=-deviance / 2,
            replicates=(observed - residual + noise) * scale,
            observed=observed * scale,
            areas=self._labels(),
            sampled=seen,
            terms=self.params.index,
            chains=_CHAINS,
        )

    def _labels(self) -> pd.Index:
        assert self._areas is not None
        return self._areas.rename("area")

    def _model(self) -> posterior.Hierarchy:
        if "unbenchmarked" in self.table:
            raise InputError(
                "The posterior knows nothing of the benchmarking. Ask the result from before it."
            )
        return posterior.Hierarchy(*(self._posterior[k] for k in posterior.Hierarchy._fields))

    def _draw(self, count: int, seed: int) -> tuple[Sampled, np.random.Generator]:
        check_count("The number of draws", count, 1)
        check_count("seed", seed, 0)
        if count * len(self.table) > _MOST_VALUES:
            raise InputError(
                f"{count:,} draws of {len(self.table):,} areas are over the limit of "
                f"{_MOST_VALUES:,} values. Take fewer at a time, with different seeds."
            )
        random, stored = np.random.default_rng(seed), self._posterior
        ratio = np.interp(random.uniform(size=count), stored["cdf"], stored["roots"]) ** 2
        return draw(self._model(), ratio, random), random


def stored_posterior(
    model: posterior.Hierarchy,
    span: posterior.Range,
    prior: posterior.Prior,
    nodes: int,
    **about: Array,
) -> Deferred:
    """The arrays that stand for one posterior, so that it needs the prior no longer.

    `about` is each area's `scale` and `observed` ȳ, and the `origin` and `transform` of β.
    """

    def compute() -> dict[str, Array]:
        given, weights = posterior.integrate(model, prior, span, nodes)
        edges = np.linspace(0, 1, _CELLS + 1)
        density = span.at(model, prior, (edges[1:] + edges[:-1]) / 2)[1][0]
        cdf = np.append(0, np.exp(density - density.max()).cumsum())
        marginal = {"nodes": given.ratio, "weights": weights, "cdf": cdf / cdf[-1]}
        return model._asdict() | marginal | {"roots": np.sqrt(span.ratio(edges)[0])} | about

    return Deferred(compute)
