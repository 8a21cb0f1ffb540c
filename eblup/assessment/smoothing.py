"""Smoothing the sampling variances of direct estimates."""

from typing import Any

import numpy as np
import pandas as pd

from design_based.errors import InputError
from design_based.inputs.table import Table
from design_based.totals import ratio
from design_based.variance.variance_function import Term, smooth


def smooth_variances(
    table: Any,
    *,
    variance: str,
    n: str,
    df: str | None = None,
    size: str | None = None,
    psus: str | None = None,
    expected: str | None = None,
) -> pd.Series:
    """Replace noisy sampling variances by a generalised variance function, `a n^b`.

    The curve is fitted by gamma regression with a log link. A variance that is missing or 0 is
    left out of the fit, and gets the curve's value like the others. Each of the last three options
    multiplies the curve by a further factor.

    Parameters
    ----------
    table
        A frame with a row for each area.
    variance, n
        The columns of estimated variances of area means, and of sample sizes.
    df
        The column of each variance's degrees of freedom, which weight the fit. The default is
        the number of `psus`, or else n, less 1.
    size
        The column of population sizes N, if the variances have the factor `1 − n/N`.
    psus
        The column of each area's number of sampled PSUs k. The factor is a power of `n/k`.
    expected
        A column of each area's expected value, such as its synthetic estimate μ, or `μ (1 − μ)`
        for a proportion. The factor is a power of it. Do not give the direct estimate: a low
        one would get a high weight in a model, and bias it.

    Returns
    -------
    The smoothed variances in the order of the rows, NaN where n is 0.

    Examples
    --------
    >>> import pandas as pd
    >>> areas = pd.DataFrame({"n": [1, 5, 5], "v": [0.0, 1.0, 3.0]})
    >>> smooth_variances(areas, variance="v", n="n").round(6).tolist()
    [10.0, 2.0, 2.0]
    """
    areas = Table.of(table, "the table of areas")
    raw, count = areas.numbers(variance, missing=True), areas.numbers(n)
    areas.refuse(raw < 0, variance, "is negative")
    areas.refuse(count < 0, n, "is negative")
    sampled, unsampled_share, clusters, terms = count > 0, np.ones_like(raw), count, []
    if size is not None:
        known = areas.numbers(size)
        areas.refuse(known < count, size, f"is below {n!r}")
        unsampled_share = 1 - ratio(count, known, 0.0)
    if psus is not None:
        clusters = areas.numbers(psus, missing=True)
        wrong = sampled & ~((clusters > 0) & (clusters <= count))
        areas.refuse(wrong, psus, f"is not from 1 to {n!r}")
        terms.append(Term(ratio(count, clusters)[None], 0.0, 1.0))
    if expected is not None:
        level = areas.numbers(expected, missing=True)
        remedy = "Raise such values to a floor, such as a quarter of the column's mean."
        areas.refuse(sampled & ~(level > 0), expected, "is not positive", remedy)
        terms.append(Term(level[None], 0.0, 2.0))
    weight = clusters - 1 if df is None else areas.numbers(df, missing=True)
    weight = np.where((raw > 0) & sampled & (unsampled_share > 0) & (weight > 0), weight, 0.0)
    if not weight.any():
        raise InputError(
            f"No area has a positive {variance!r} with at least one degree of freedom, so there "
            "is nothing to smooth. Check the columns."
        )
    curve = smooth(ratio(raw, unsampled_share)[None], count[None], weight[None], terms)[0]
    smoothed = np.where(sampled, curve * unsampled_share, np.nan)
    return pd.Series(smoothed, index=areas.frame.index, name=variance)
