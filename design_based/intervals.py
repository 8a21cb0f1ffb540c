"""Confidence limits from an estimate and its error."""

from statistics import NormalDist

import numpy as np

from design_based.errors import InputError
from design_based.inputs.table import Array
from design_based.variance.method import Error


def check_level(level: float) -> None:
    """Refuse a confidence level that is not a fraction."""
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def interval(
    estimate: Array, error: Error, level: float, ceiling: Array | float | None
) -> tuple[Array, Array]:
    """`estimate ± t √mse` or the error's own limits, within 0 and any `ceiling`.

    A proportion from an area's own sample gets Wilson's interval at the effective sample size
    `p (1 − p)/mse`, which covers better near 0 and 1. An interval that lies wholly outside the
    possible range is NaN.
    """
    half = _quantile((1 + level) / 2, error.df) * np.sqrt(error.mse)
    lower, upper = estimate - half, estimate + half
    if error.pivot is not None:
        own = estimate + error.pivot(level) * np.sqrt(error.mse)
        lower, upper = np.where(np.isnan(own), [lower, upper], own)
    if ceiling is None:
        return lower, upper
    with np.errstate(divide="ignore", invalid="ignore"):
        p = estimate / ceiling
        a = (half / ceiling) ** 2 / (p * (1 - p))  # t² over the effective sample size
        centre, spread = (p + a / 2) / (1 + a), np.sqrt(a * p * (1 - p) + a**2 / 4) / (1 + a)
        wilson = error.binomial & (p > 0) & (p < 1)
        lower = np.where(wilson, (centre - spread) * ceiling, lower)
        upper = np.where(wilson, (centre + spread) * ceiling, upper)
    outside = (half > 0) & ((upper <= 0) | (lower >= ceiling))
    return (
        np.where(outside, np.nan, np.clip(lower, 0, ceiling)),
        np.where(outside, np.nan, np.clip(upper, 0, ceiling)),
    )


def _quantile(probability: float, df: Array | float) -> Array | float:
    if np.isinf(df).all():
        return NormalDist().inv_cdf(probability)
    from scipy.special import stdtrit

    distinct, position = np.unique(df, return_inverse=True)
    return stdtrit(distinct, probability)[position].reshape(np.shape(df))
