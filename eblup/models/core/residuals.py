"""The residuals and summaries of a fit that its diagnostics rest on. None is a unit's own.

Arrays about areas are in the order of the result's table, and on the scale of the fit.

- `residual`, `fitted`, `residual_variance`: `r = ȳ − x̄'β` (NaN outside the fit), `x̄'β` and V.
- `loadings` (areas, p): Z, such that `r/√V` has covariance `I − ZZ'`.
- `left_out`: present if r is the gap from what the other, correlated rows predict.
- `cook`: Cook's distance with the variances held fixed, infinite if β needs the area.
- `covariate_*`: the names, means in the sample and the population, and a p-value for each gap.
- `unit_*`: a normality test of the unit errors, their shape, and a thinned Q-Q plot.
- `calibration`: by class of `x'β`, the size, the expected and observed rates, and a standard error.
- `calibration_test`, `dispersion_test`: for a model of counts, a statistic and its p-value.
- `size`, `response`, `sampling_variance`: N, and an area-level model's y and ψ.
"""

import numpy as np

from design_based.inputs.basis import Basis
from design_based.inputs.table import Array
from design_based.totals import ratio
from eblup.models.core.normality import FEWEST_UNITS

# An area whose leverage is within this of 1 is all that some coefficient rests on.
ALONE = 1e-8


def area_level(basis: Basis, x: Array, y: Array, psi: Array) -> dict[str, Array]:
    """The direct estimates, and the sampled areas' covariates against those of all."""
    found = {"response": y, "sampling_variance": psi}
    sampled = ~np.isnan(y)
    if not sampled.all():
        from scipy.special import ndtr

        x = x @ np.linalg.inv(basis.transform)
        means, spread = (x[sampled].mean(axis=0), x.mean(axis=0)), x.std(axis=0, ddof=1)
        se = spread * np.sqrt(1 / sampled.sum() - 1 / len(x))
        pvalue = 2 * ndtr(-np.abs(ratio(means[0] - means[1], se, 0.0)))
        found |= _covariates(basis.names, *means, pvalue, spread > 1e-9 * np.abs(means[1]))
    return found


def cook_of_rows(squares: Array, leverage: Array) -> Array:
    """Cook's distance, from each row's squared standardised residual over p, and its leverage."""
    cook = squares * leverage / np.maximum(1 - leverage, ALONE) ** 2
    return np.where(leverage > 1 - ALONE, np.inf, cook)


def area_residuals(
    residual: Array, fitted: Array, variance: Array, x: Array, covariance: Array
) -> dict[str, Array]:
    """The arrays of an area regression. `variance` is NaN for the areas outside it."""
    outside = np.isnan(variance)
    loadings = x @ matrix_root(covariance[0]) / np.sqrt(variance)[:, None]
    return {
        "residual": np.where(outside, np.nan, residual),
        "fitted": np.where(outside, np.nan, fitted),
        "residual_variance": variance,
        "loadings": np.where(outside[:, None], 0.0, loadings),
    }


def veiled(sample_x: Array, population_x: Array, n: Array) -> Array:
    """The sample's means, but the population's where they would give away a unit's covariates."""
    return np.where((n < FEWEST_UNITS)[:, None], population_x, sample_x)


def matrix_root(covariance: Array) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))


def cook_of_areas(x: Array, errors: Array, area: Array, areas: int) -> Array:
    """`|(I − X_a'X_a)⁻¹ X_a'e_a|²/p` for each area, where X'X = I."""
    order, p = np.argsort(area, kind="stable"), x.shape[1]
    edges = np.searchsorted(area[order], np.arange(areas + 1))
    cook = np.full(areas, np.nan)
    for a in np.flatnonzero(np.diff(edges)):
        rows = order[edges[a] : edges[a + 1]]
        own = x[rows]
        leverage, vectors = np.linalg.eigh(own.T @ own)
        change = errors[rows] @ own @ vectors / np.maximum(1 - leverage, ALONE)
        cook[a] = np.inf if leverage[-1] > 1 - ALONE else change @ change / p
    return cook


def balance(
    names: list[str], sums: Array, count: Array, population: Array, varies: Array
) -> dict[str, Array]:
    """The sample's means against the population's, both with the sample's mix of areas.

    The variance of the gap is the jackknife's over areas, so clusters within them do no harm.
    """
    from scipy.special import stdtr

    sums, count, population = (array[count != 0] for array in (sums, count, population))
    total, m = count.sum(), len(count)
    gaps = sums - count[:, None] * population
    without = ratio(gaps.sum(axis=0) - gaps, (total - count)[:, None])
    se, gap = np.sqrt((m - 1) * without.var(axis=0)), gaps.sum(axis=0) / total
    rounding = 1e-6 * np.abs(population).max(axis=0)
    t = np.where(np.abs(gap) <= rounding, 0.0, ratio(np.abs(gap), se, np.inf))
    means = sums.sum(axis=0) / total, count @ population / total
    return _covariates(names, *means, 2 * stdtr(m - 1, -t), varies)


def _covariates(
    names: list[str], sample: Array, population: Array, pvalue: Array, varies: Array
) -> dict[str, Array]:
    found = {"name": np.array(names), "sample": sample, "population": population, "pvalue": pvalue}
    return {f"covariate_{k}": values[varies] for k, values in found.items() if varies.any()}
