"""The measures of a study, each with its Monte Carlo standard error.

Every measure is a smooth function of means over the samples, so one jackknife over groups of
samples gives all the standard errors, also of ratios and of averages over correlated areas.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from design_based.inputs.table import Array
from design_based.totals import ratio

_GROUPS = 100
_ROUNDING = 1e-12

Measures = dict[str, Array]


def errors(values: Array, truth: Array) -> Array:
    """Values less the truth. An area taken whole is exact, though its sum may round differently."""
    gap = values - truth
    return np.where(np.abs(gap) <= _ROUNDING * np.abs(truth), 0.0, gap)


def means(values: Array) -> Array:
    """Means over the samples, skipping NaN: of all in row 0, then without each group in turn."""
    known = ~np.isnan(values)
    starts = np.linspace(0, len(values), min(_GROUPS, len(values)), endpoint=False).astype(int)
    sums, counts = (np.add.reduceat(v, starts) for v in (np.where(known, values, 0), 1.0 * known))
    sums, counts = (v.sum(axis=0) - np.vstack([0 * v[:1], v]) for v in (sums, counts))
    return ratio(sums, counts)


def with_error(measure: Array) -> tuple[Array, Array]:
    """The value and its standard error, from rows laid out as `means` gives them."""
    return measure[0], np.sqrt((len(measure) - 2) * measure[1:].var(axis=0))


def accuracy(estimate: Array, truth: Array, synthetic_weight: Array, baseline: Array) -> Measures:
    """For each area: bias, MSE and what follows from them (Choudhry and Bélanger 1985, 5.1 to 5.5).

    `baseline` is the baseline's errors. Efficiency is its MSE over this one's.
    """
    error = errors(estimate, truth)
    bias, mse = means(error), means(error**2)
    efficiency = ratio(means(baseline**2), mse)
    return {
        "bias": bias,
        "relative_bias": ratio(bias, np.abs(truth)),
        "absolute_relative_bias": np.abs(ratio(bias, truth)),
        "mse": mse,
        "rmse": np.sqrt(mse),
        "percent_rmse": 100 * ratio(np.sqrt(mse), np.abs(truth)),
        "efficiency": efficiency,
        "root_efficiency": np.sqrt(efficiency),
        "synthetic_weight": means(synthetic_weight),
        "missing": means(1.0 * np.isnan(estimate)),
    }


def overall_accuracy(by_area: Measures, baseline: Array) -> Measures:
    """Averages over areas. RMSE and efficiency come from the average MSE, as in the papers."""
    overall = averaged(by_area)
    ours, theirs = by_area["mse"], means(baseline**2)
    common = np.isfinite(ours[0] + theirs[0])
    efficiency = ratio(theirs[:, common].sum(axis=1), ours[:, common].sum(axis=1))[:, None]
    rmse = np.sqrt(overall["mse"])
    return overall | {
        "rmse": rmse,
        "efficiency": efficiency,
        "root_efficiency": np.sqrt(efficiency),
    }


def honesty(
    estimate: Array, truth: Array, mse: Array, lower: Array, upper: Array, *, level: float = 0.95
) -> Measures:
    """For each area: how an error method compares with the Monte Carlo spread and error.

    All but `missing` are over the samples in which the method gave a value (5.6 to 5.9 there).
    """
    error = np.where(np.isnan(mse), np.nan, errors(estimate, truth))
    bias, true_mse, estimated = means(error), means(error**2), means(mse)
    spread, size = np.sqrt(np.maximum(true_mse - bias**2, 0)), np.abs(truth + bias)
    miss = np.maximum(np.maximum(lower - truth, truth - upper), 0)
    score = np.where(np.isnan(lower), 2 * np.abs(error), (1 - level) * (upper - lower) + 2 * miss)
    return {
        "estimated_sd": np.sqrt(estimated),
        "monte_carlo_sd": spread,
        "percent_estimated_sd": 100 * ratio(np.sqrt(estimated), size),
        "percent_monte_carlo_sd": 100 * ratio(spread, size),
        "sd_ratio": ratio(np.sqrt(estimated), spread),
        "mse_ratio": ratio(estimated, true_mse),
        "coverage": means(covered(mse, truth, lower, upper)),
        "length": means(upper - lower),
        "interval_score": means(score / (1 - level)),
        "missing": means(1.0 * np.isnan(mse)),
    }


def covered(mse: Array, truth: Array, lower: Array, upper: Array) -> Array:
    """1 where an interval holds the truth and 0 where not, or NaN where there is no `mse`."""
    # An interval that is NaN beside an MSE lay wholly outside the possible range, and so missed.
    inside = (errors(lower, truth) <= 0) & (errors(upper, truth) >= 0)
    return np.where(np.isnan(mse), np.nan, inside)


def by_sample_size(n: Array, values: Array, root: bool) -> pd.DataFrame:
    """`area, n, samples, value, mc_se`: the mean, or its `root`, of the values that are known."""
    area = np.tile(np.arange(n.shape[1]), len(n))
    draws = pd.DataFrame({"area": area, "n": n.ravel(), "value": values.ravel()}).dropna()
    found = draws.groupby(["area", "n"])["value"].agg(samples="size", value="mean", mc_se="sem")
    if root:
        found["value"] **= 0.5
        found["mc_se"] /= 2 * found["value"]
    return found.reset_index()


def optimal_weight(direct: Array, synthetic: Array, pool: Callable[[Array], Array]) -> Array:
    """`(M_s − C)/(M_s + M_d − 2C)` from two errors (Drew, Singh, Choudhry 1982, 2.10)."""
    gap = synthetic - direct
    return ratio(pool(means(synthetic * gap)), pool(means(gap**2)))


def averaged(by_area: Measures) -> Measures:
    """The means over the areas in which each measure is defined."""
    return {name: over_areas(values) for name, values in by_area.items()}


def over_areas(values: Array) -> Array:
    """The mean over the areas that have a value; one that a group alone supports keeps it."""
    values = np.where(np.isnan(values), values[:1], values)
    known = np.isfinite(values[0])
    return ratio(values[:, known].sum(axis=1, keepdims=True), np.array(known.sum()))
