"""A multilevel model's posterior: each area's own by quadrature, and all together by draws."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from design_based.inputs.table import Array
from design_based.totals import ratio
from design_based.variance.method import Error
from eblup.kernels.blas import one_blas_thread
from eblup.kernels.threads import in_threads
from eblup.models.core.fitted import Parameters, Simulation
from eblup.models.core.posterior import BayesEstimates, refuse_bootstrap
from eblup.models.core.results import Deferred
from eblup.models.multilevel.fitted import FittedMultilevel
from eblup.models.multilevel.kernel import search
from eblup.models.multilevel.kernel.laplace import Mode
from eblup.models.multilevel.kernel.marginals import Marginals
from eblup.models.multilevel.kernel.posterior import Conditional

_EFFECTS_AT_ONCE = 2**21


class _Integrated(NamedTuple):
    """The posteriors of the predicted totals, and β's mean and covariance."""

    totals: Marginals
    beta: Array
    covariance: Array


class _Drawn(NamedTuple):
    """The posterior means of the areas; and draws, by columns, of their values, of β and of θ."""

    mean: Array
    values: Array
    beta: Array
    theta: Array


@dataclass(eq=False)
class FittedPosterior(FittedMultilevel):
    """A few of θ's nodes stand for all. Draws are made only when something needs them."""

    draws: int | None

    def __post_init__(self) -> None:
        solution = self.solution
        self._weights = search.thinned(solution.thetas, solution.weights)
        likeliest = solution.weights == solution.weights.max()
        solution.surface.forget_all_but(solution.thetas[likeliest | (self._weights > 0)])
        # A search starts from the last one's end, and the draws must not depend on what ran first.
        self._for_draws = solution._replace(surface=solution.surface.changed())

    @property
    def estimate(self) -> Array:  # type: ignore[override]
        return self._moments[0]

    def parameters(self) -> Parameters:
        if (found := self._integrated) is not None:
            return self._parameters(found.beta, found.covariance)
        beta = self._drawn.beta
        return self._parameters(beta.mean(axis=1), np.atleast_2d(np.cov(beta)))

    def analytic_error(self) -> Error:
        return self.screened(Error(self._moments[1][None], "posterior variance", counts_bias=True))

    def limits(self, level: float) -> Array:
        shares = [(1 - level) / 2, (1 + level) / 2]
        limits = np.full((2, len(self.estimate)), np.nan)
        if (found := self._integrated) is not None:
            limits = self._means(np.column_stack([found.totals.quantile(s) for s in shares])).T
        left = np.flatnonzero(np.isnan(limits).any(axis=0))
        for rows in (left[i : i + 32] for i in range(0, len(left), 32)):
            values = self._drawn.values[rows]
            limits[:, rows] = np.quantile(values, shares, axis=1, method="inverted_cdf")
        # A limit is often a value that the truth can take, which rounding must not shut out.
        margin = 1e-13 * (np.abs(limits) + np.abs(self.estimate))
        return np.where(self._unmeasured, np.nan, limits + [[-1], [1]] * margin)[:, None]

    def error_covariance(self) -> dict[str, Array]:
        gaps = self._drawn.values - self.estimate[:, None]
        if len(gaps) > 1000:
            gaps = gaps[:, np.random.default_rng(self.seed).permutation(gaps.shape[1])[:1000]]
        else:
            gaps = np.transpose(np.linalg.qr(gaps.T, mode="r"))
        scale = ratio(self._moments[1], np.einsum("ak,ak->a", gaps, gaps), 0.0)
        return {"loadings": gaps * np.sqrt(scale)[:, None]}

    def simulation(self, member: int, seed: int) -> Simulation:
        raise refuse_bootstrap()

    def result(self, scale: Array | float, **fields: Any) -> BayesEstimates:
        def stored() -> dict[str, Array]:
            data, drawn = self.data, self._drawn
            beta = data.to_x @ (data.origin[:, None] + data.spread * drawn.beta)
            found = {"values": drawn.values.T * scale, "beta": beta.T}
            found["variances"] = np.column_stack(list(data.variances(drawn.theta).values()))
            observed = self.predicted.observed(data, self.centre)
            return found | observed.for_arviz(data, self.centre, len(drawn.mean))

        return BayesEstimates(**fields, _posterior=Deferred(stored))

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        """The posterior mean and variance of each area's mean."""
        mean, variance = np.full((2, len(self.predicted.size)), np.nan)
        if (found := self._integrated) is not None:
            totals = np.where(found.totals.sound, found.totals.mean, np.nan)
            mean = self._means(totals[:, None])[:, 0]
            variance = found.totals.variance * (self.data.spread / self.predicted.size) ** 2
        for row in np.flatnonzero(np.isnan(mean)):
            mean[row] = self._drawn.mean[row]
            variance[row] = np.mean((self._drawn.values[row] - mean[row]) ** 2)
        return mean, variance * (self.predicted.predicted > 0)

    @cached_property
    def _integrated(self) -> _Integrated | None:
        solution, target, likeliest = self.solution, self.target, self.solution.weights.argmax()
        if not target.projects(self.centre):
            return None
        nodes = np.array([likeliest]) if solution.is_sharp else np.flatnonzero(self._weights)
        projected, betas, covariances = [], [], []
        for node in nodes.tolist():
            fit = self.centre
            if node != likeliest:
                fit = Conditional(solution.surface, solution.mode(node), beta_known=False)
            projected.append(target.projection.at(fit))
            betas.append(fit.mean[: fit.p])
            covariances.append(fit.covariance)
        weights = self._weights[nodes] / self._weights[nodes].sum()
        size = target.predictor.size[:, 0]
        gaps = betas - weights @ betas
        # However many the areas are, θ's error stays a like share of β's.
        spread = solution.beta_spread(fit.mode) if solution.is_sharp else (gaps.T * weights) @ gaps
        return _Integrated(
            Marginals(self.data.family, size, target.counted, projected, weights),
            weights @ betas,
            np.tensordot(weights, covariances, 1) + spread,
        )

    @cached_property
    @one_blas_thread()
    def _drawn(self) -> _Drawn:
        solution, target = self._for_draws, self.target
        areas, bins = len(self.predicted.size), len(target.predictor.bins.area)
        least = min(4000, max(1000, 40_000_000 // areas))
        count = self.draws or int(np.clip(2e7 / (bins + 10 * areas), least, 10_000))
        count += count % 2
        counts = _shares(self._weights, count)
        ends, values = counts.cumsum(), np.empty((areas, count))
        nodes = np.flatnonzero(counts).tolist()

        def draw(item: tuple[int, Mode]) -> tuple[Array, Array]:
            """Fill in one node's values. Give the sum of its expected totals, and its β."""
            node, mode = item
            random = np.random.default_rng([self.seed, 2, node])
            conditional = Conditional(solution.surface, mode, beta_known=False)
            total, start, betas = np.zeros(areas), ends[node] - counts[node], []
            pieces = -(-counts[node] // max(_EFFECTS_AT_ONCE // areas, 2))
            for piece in _shares(np.ones(pieces), counts[node]):
                beta, effects = target.draw(conditional, random, piece)
                betas.append(beta)
                for expected in target.expected(conditional.theta, beta, effects):
                    end = start + expected.first.shape[1]
                    values[:, start:end] = self._means(target.drawn(random, expected))
                    total, start = total + expected.first.sum(axis=1), end
            return total, np.hstack(betas)

        totals, betas = zip(*in_threads(draw, ((n, solution.mode(n)) for n in nodes)), strict=True)
        mean = self._means(np.sum(totals, axis=0)[:, None] / count)[:, 0]
        # θ's own draws come from all the nodes. Both sets are in the order of σ_u.
        random = np.random.default_rng([self.seed, 3])
        theta = solution.drawn(_shares(solution.weights, count), random)
        return _Drawn(mean, values, np.hstack(betas), theta)


def _shares(weights: Array, count: int) -> Array:
    """Even numbers in proportion to the weights, which add up to an even count."""
    return 2 * np.diff(np.rint(weights.cumsum() * count / 2 / weights.sum()).astype(int), prepend=0)
