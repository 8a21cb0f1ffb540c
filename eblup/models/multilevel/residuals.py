"""What the diagnostics and the warnings read of a multilevel fit. None of it is a unit's own.

The units' residuals are taken about one draw from the posterior. Under the model they are then
distributed as they would be about the true values (Yuan and Johnson 2012).
"""

import numpy as np
from scipy.special import ndtri

from design_based.errors import listing
from design_based.inputs.table import Array
from design_based.sample import Sample
from design_based.totals import ratio
from eblup.models.core.explained import Explained, shares
from eblup.models.core.normality import FEWEST_UNITS, normality, thinned_quantiles
from eblup.models.multilevel.data import Data
from eblup.models.multilevel.kernel.families import Binomial
from eblup.models.multilevel.kernel.laws import Law
from eblup.models.multilevel.kernel.posterior import Conditional
from eblup.models.multilevel.observed import REPLICATES

_CLASSES = 10


def of_units(data: Data, fit: Conditional, random: np.random.Generator) -> dict[str, Array]:
    """The arrays about units that `core.residuals` names."""
    beta, effects = _drawn(data, fit, random)
    law = data.distribution(data.eta(beta, effects), fit.theta[-1])
    # Randomised quantile residuals (Dunn and Smyth 1996).
    above = law.cdf(data.y)
    below = law.cdf(data.y - 1) if data.family.counts else above
    errors = ndtri(np.clip(random.uniform(below, above), 1e-15, 1 - 1e-15))
    found = {
        "unit_normality": np.array(normality(errors)),
        "unit_quantiles": thinned_quantiles(errors),
    }
    if not data.family.link.linear:
        found |= {"unit_randomised": np.ones(1)} | _predictive(data, beta, law, random)
    return found


def unit_residuals(data: Data, fit: Conditional) -> Array:
    """Each row's outcome less its fitted one, which has every effect but the PSU's."""
    loading = 1 if data.loading is None else data.loading
    return (data.y - data.units * _fitted_rates(data, fit)[0]) * loading


def tail_factor(data: Data, fit: Conditional) -> float:
    """How much more a gamma outcome varies than its fitted dispersion says, by Pearson's moment.

    The likelihood fits the bulk of the values, while the noise of a total comes from their tail.
    """
    if data.family.counts or data.family.link.linear:
        return 1.0
    fitted, pooled = _fitted_rates(data, fit)
    relative = data.y / fitted
    found = np.mean(relative**2) / np.mean(relative) ** 2 / np.exp(pooled) - 1
    return max(float(found / fit.theta[-1] ** 2), 1.0)


def _fitted_rates(data: Data, fit: Conditional) -> tuple[Array, float]:
    """With the PSU's effect integrated out, whose variance is given too."""
    effects = [fit.theta[k] * fit.levels(k) * (not e.is_psu) for k, e in enumerate(data.effects)]
    pooled = sum(sd**2 for sd, e in zip(fit.theta, data.effects, strict=False) if e.is_psu)
    eta = data.eta(fit.mode.latent[: fit.p], effects)[:, None]
    return data.family.link.moments(eta, np.full((1, 1), pooled))[0][:, 0], pooled


def explained(data: Data, fit: Conditional, sample: Sample, used: Array) -> Explained:
    """At the mode. The errors' variance goes to the link's scale by the delta method."""
    link, sds, beta = data.family.link, fit.theta[: len(data.effects)], fit.mode.latent[: fit.p]
    levels = [sd * fit.levels(k) for k, sd in enumerate(sds)]
    eta, origin = data.eta(beta, levels), data.x @ data.origin
    mean = link.inverse(eta)
    sd = np.sqrt(data.family.rate_variance(mean, data.size, fit.theta[-1]))
    loading = np.ones(1) if data.loading is None else data.loading
    rows = data.spread * np.array([data.y / data.units, mean, sd])
    rows[:2] += origin
    rows *= loading
    slope = np.mean(link.inverse(eta + 1e-4) - mean) / 1e-4
    variances = data.spread**2 * (sds @ sds) * np.mean(loading**2), np.mean(rows[2] ** 2) / slope**2
    effects = np.zeros(len(sample.areas))
    effects[sample.area[used]] = levels[0][data.effects[0].code]
    effects += sum(own for own, e in zip(levels, data.effects, strict=True) if e.structure)
    r_squared = shares(loading * (origin + data.x @ (data.spread * beta)), *variances)
    return Explained(r_squared, data.spread * effects, rows, sample, used)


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


def _predictive(data: Data, beta: Array, law: Law, random: np.random.Generator) -> dict[str, Array]:
    """Calibration by classes of `x'β`, and Pearson's statistic, against outcomes drawn anew."""
    mean, variance = law.moments()
    variance = np.maximum(variance, 1e-12)
    eta, count = data.x @ beta, min(_CLASSES, len(mean) // (10 * FEWEST_UNITS))
    edges = np.unique(np.quantile(eta, np.arange(1, count) / max(count, 1)))
    place = np.unique(np.searchsorted(edges, eta), return_inverse=True)[1]
    size, expected, spread = (np.bincount(place, v) for v in (data.size, mean, variance))

    def statistics(y: Array) -> list[float]:
        gaps = np.bincount(place, y) - expected
        return [np.sum(gaps**2 / spread), np.mean((y - mean) ** 2 / variance)]

    own = np.array(statistics(data.y))
    drawn = np.array([statistics(law.draw(random)) for _ in range(REPLICATES)])
    tests = np.column_stack([own, ((drawn >= own).sum(axis=0) + 1) / (REPLICATES + 1)])
    found = {}
    if len(size) > 2 and np.bincount(place).min() >= FEWEST_UNITS:
        rates = [ratio(v, size) for v in (expected, np.bincount(place, data.y), np.sqrt(spread))]
        found = {"calibration": np.column_stack([size, *rates]), "calibration_test": tests[0]}
    if not (isinstance(data.family, Binomial) and data.size.max() <= 1):
        found["dispersion_test"] = tests[1]
    return found
