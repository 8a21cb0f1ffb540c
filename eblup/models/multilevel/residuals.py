"""What the diagnostics and the warnings read of a multilevel fit. None of it is a unit's own.

The units' residuals are taken about one draw from the posterior. Under the model they are then
distributed as they would be about the true values (Yuan and Johnson 2012).
"""

from typing import Any

import numpy as np
from scipy.special import ndtri

from design_based.errors import listing
from design_based.inputs.table import Array
from design_based.totals import indicator, ratio
from eblup.models.core.normality import FEWEST_UNITS, normality, thinned_quantiles
from eblup.models.core.residuals import area_residuals, balance, cook_of_rows, veiled
from eblup.models.multilevel.data import Data
from eblup.models.multilevel.kernel.families import Binomial
from eblup.models.multilevel.kernel.posterior import Conditional
from eblup.models.multilevel.remainder import Remainder

_REPLICATES = 400
_CLASSES = 10


def summaries(data: Data, remainder: Remainder, fit: Conditional, seed: int) -> dict[str, Array]:
    """The arrays that `core.residuals` names."""
    random = np.random.default_rng([seed, 1])
    beta, effects = _drawn(data, fit, random)
    law = data.distribution(data.eta(beta, effects), fit.theta[-1])
    # Randomised quantile residuals (Dunn and Smyth 1996).
    above = law.cdf(data.y)
    below = law.cdf(data.y - 1) if data.family.counts else above
    errors = ndtri(np.clip(random.uniform(below, above), 1e-15, 1 - 1e-15))
    found = _areas(data, remainder, fit, random) | {
        "unit_normality": np.array(normality(errors)),
        "unit_quantiles": thinned_quantiles(errors),
        "unit_binary": np.array(
            [data.family.link.linear and remainder.outcome.is_binary], dtype=int
        ),
    }
    if not data.family.link.linear:
        found |= {"unit_randomised": np.ones(1)} | _predictive(data, beta, law, random)
    covariates, areas = remainder.census.covariates, len(remainder.size)
    weights = remainder.sample.totals.weights[remainder.outcome.used]
    weights = weights * (data.size if remainder.column is None else 1)
    sums = indicator(remainder.area, areas).T @ (covariates.units * weights[:, None])
    count, varies = (
        np.bincount(remainder.area, weights, areas),
        np.ptp(covariates.units, axis=0) > 0,
    )
    found |= balance(data.names, sums, count, covariates.means, varies)
    return found | ({"size": remainder.size} if remainder.population.sizes_known else {})


def area_observations(data: Data, remainder: Remainder, fit: Conditional) -> dict[str, Array]:
    """Each sampled area as one observation on the link's scale, `N(x'β, σ²_u + noise)`."""
    x, working, noise = _working(data, fit)
    rows = _rows(data, remainder)
    n, sampled = np.bincount(data.effects[0].code), np.zeros(len(remainder.size), dtype=bool)
    sampled[rows] = True
    shown = veiled(x, remainder.census.covariates.means[rows] @ data.to_x, n)
    shown[:, len(data.names) :] = 0
    observed = shown @ (data.origin + data.spread * fit.mean[: fit.p]) + data.spread * working
    found = {"sampled": sampled, "x": shown @ np.linalg.pinv(data.to_x), "observed": observed}
    return found | {"noise": data.spread**2 * noise}


def unit_residuals(data: Data, fit: Conditional) -> Array:
    """Each row's rate less its fitted one, which has every effect but the PSU's."""
    inner = fit.surface.point(fit.theta, fit.mean, fit.mode.point.integrals.mode).integrals.mean
    outer, effects = fit.sigma * fit.mean[fit.p :], []
    for k, effect in enumerate(data.effects):
        own = fit.theta[k] * inner if k == data.inner else outer[fit.nesting.outer == k]
        effects.append(own * (not effect.is_psu))
    pooled = sum(sd**2 for sd, e in zip(fit.theta, data.effects, strict=False) if e.is_psu)
    eta = data.eta(fit.mean[: fit.p], effects)[:, None]
    return data.y / data.size - data.family.link.moments(eta, np.full((1, 1), pooled))[0][:, 0]


def separation_notes(data: Data, fit: Conditional) -> list[str]:
    """A warning if the data set no bound to some combination of the coefficients."""
    if data.family.link.linear:
        return []
    # In such a direction the prior gives more than a twentieth of the information.
    own = slice(len(data.names))
    root = np.linalg.cholesky(fit.covariance[own, own])
    shares, directions = np.linalg.eigh(root.T @ fit.problem.precision[own, own] @ root)
    if shares[-1] < 0.05:
        return []
    moves = np.abs(data.to_x[:, own] @ root @ directions[:, shares >= 0.05]).max(axis=1)
    moves = moves * np.abs(data.x @ np.linalg.pinv(data.to_x)).max(axis=0)
    names = [name for name, move in zip(data.names, moves, strict=True) if move > moves.max() / 3]
    held = "its prior" if data.method == "bayes" else "a slight penalty"
    return [
        f"The outcome is separated, or nearly so, by {listing(names)}: some units that these "
        f"terms mark never have it, or always do. So {held} alone keeps such a coefficient finite, "
        "and estimates that lean on it are doubtful. Merge rare categories, or drop the term."
    ]


def _drawn(data: Data, fit: Conditional, random: np.random.Generator) -> tuple[Array, list[Array]]:
    nesting = fit.nesting
    beta, outer, inner = fit.draw(random, 1, np.arange(nesting.levels[data.inner]))
    effects = range(len(data.effects))
    return beta[:, 0], [
        (inner if k == data.inner else outer[nesting.outer == k])[:, 0] for k in effects
    ]


def _rows(data: Data, remainder: Remainder) -> Array:
    """The table's row of each sampled area."""
    rows = np.zeros(data.effects[0].levels, dtype=np.intp)
    rows[data.effects[0].code] = remainder.area
    return rows


def _working(data: Data, fit: Conditional) -> tuple[Array, Array, Array]:
    """The sampled areas' means of x, their residuals on the link's scale, and the noise."""
    problem, found, area = fit.problem, fit.mode.point.integrals, fit.nesting.codes[:, 0]
    members = indicator(np.repeat(area, problem.counts), data.effects[0].levels).T
    weight = np.maximum(found.weight, 1e-12) * fit.surface.row_weight
    x = (members @ (problem.x * weight[:, None])) / (members @ weight)[:, None]
    # The area's effect is `γ r`, with `γ = σ²/(σ² + noise)`, which also holds as σ nears 0.
    theta = np.where(np.arange(len(fit.theta)) == 0, max(fit.theta[0], 1e-3), fit.theta)
    near = Conditional(fit.surface, fit.surface.at(theta, 1e-6) or fit.mode, beta_known=True)
    gamma = np.maximum(1 - near.variances(0), 1e-12)
    z = near.mode.point.integrals.mean
    if data.inner != 0:
        z = near.mean[fit.p :][fit.nesting.outer == 0]
    elif data.family.link.linear:  # its one exact step was never evaluated
        z = fit.surface.point(theta, near.mode.latent, z).integrals.mean
    return x, theta[0] * z / gamma, theta[0] ** 2 * (1 / gamma - 1)


def _areas(
    data: Data, remainder: Remainder, fit: Conditional, random: np.random.Generator
) -> dict[str, Array]:
    """A count's area residual is the normal score of its total among totals from new effects."""
    (x, residual, noise), beta = _working(data, fit), fit.mean[: fit.p]
    variance, code = fit.theta[0] ** 2 + noise, data.effects[0].code
    if not data.family.link.linear:
        observed, below, ties = np.bincount(code, data.y), 0, 0
        for _ in range(_REPLICATES):
            new = [
                sd * random.standard_normal(e.levels)
                for sd, e in zip(fit.theta, data.effects, strict=False)
            ]
            law = data.distribution(data.eta(beta, new), fit.theta[-1])
            totals = np.bincount(code, law.rvs(random_state=random))
            below, ties = below + (totals < observed), ties + (totals == observed)
        score = ndtri(random.uniform(below, below + ties + 1) / (_REPLICATES + 1))
        # Beyond all the replicates a rank says too little, so the link's scale takes over.
        beyond = (below + ties == 0) | (below == _REPLICATES)
        far = beyond & (np.abs(residual) > np.abs(score) * np.sqrt(variance))
        residual = np.where(far, residual, score * np.sqrt(variance))
    rows = _rows(data, remainder)

    def spread(values: Array) -> Array:
        full = np.full((len(remainder.size), *values.shape[1:]), np.nan)
        full[rows] = values
        return full

    shown = veiled(x, remainder.census.covariates.means[rows] @ data.to_x, np.bincount(code))
    found = area_residuals(
        spread(data.spread * residual),
        spread(shown @ (data.origin + data.spread * beta)),
        spread(data.spread**2 * variance),
        spread(shown),
        data.spread**2 * fit.covariance[None],
    )
    squares = found["residual"] ** 2 / found["residual_variance"] / fit.p
    return found | {"cook": cook_of_rows(squares, (found["loadings"] ** 2).sum(axis=1))}


def _predictive(data: Data, beta: Array, law: Any, random: np.random.Generator) -> dict[str, Array]:
    """Calibration by classes of `x'β`, and Pearson's statistic, against outcomes drawn anew."""
    mean, variance = law.mean(), np.maximum(law.var(), 1e-12)
    eta, count = data.x @ beta, min(_CLASSES, len(mean) // (10 * FEWEST_UNITS))
    edges = np.unique(np.quantile(eta, np.arange(1, count) / max(count, 1)))
    place = np.unique(np.searchsorted(edges, eta), return_inverse=True)[1]
    size, expected, spread = (np.bincount(place, v) for v in (data.size, mean, variance))

    def statistics(y: Array) -> list[float]:
        gaps = np.bincount(place, y) - expected
        return [np.sum(gaps**2 / spread), np.mean((y - mean) ** 2 / variance)]

    own = np.array(statistics(data.y))
    drawn = np.array([statistics(law.rvs(random_state=random)) for _ in range(_REPLICATES)])
    tests = np.column_stack([own, ((drawn >= own).sum(axis=0) + 1) / (_REPLICATES + 1)])
    found = {}
    if len(size) > 2 and np.bincount(place).min() >= FEWEST_UNITS:
        rates = [ratio(v, size) for v in (expected, np.bincount(place, data.y), np.sqrt(spread))]
        found = {"calibration": np.column_stack([size, *rates]), "calibration_test": tests[0]}
    if not (isinstance(data.family, Binomial) and data.size.max() <= 1):
        found["dispersion_test"] = tests[1]
    return found
