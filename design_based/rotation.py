"""How the sampling errors of surveys that share PSUs are correlated over time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from design_based.errors import InputError, check_count, warn
from design_based.inputs.labels import read_labels
from design_based.inputs.table import Table, column_names
from design_based.sample import Sample
from design_based.survey import Survey


def error_correlation(surveys: Sequence[Survey], y: str, *, lags: int | None = None) -> list[float]:
    """The correlations of the errors of an area's direct means of `y`, 1, 2, ... periods apart.

    Each is the correlation of the shared PSUs' means, about the mean of their area and stratum,
    times the areas' average overlap `Σ a b / √(Σ a² Σ b²)`, where a and b are a PSU's weights in
    the two periods. All areas and all pairs of periods at a lag are pooled. Calibration and
    sampling fractions count only through the weights.

    Parameters
    ----------
    surveys
        One for each period, in order and one step apart. A PSU must keep its labels from one to
        the next, and a new PSU must have new ones.
    y
        The outcome.
    lags
        The longest lag. The default is all that the surveys span.

    Examples
    --------
    >>> import pandas as pd
    >>> first = pd.DataFrame({"area": "a", "home": [1, 2, 3, 4], "y": [5, 1, 2, 3]})
    >>> second = pd.DataFrame({"area": "a", "home": [2, 3, 4, 5], "y": [2, 4, 3, 1]})
    >>> surveys = [Survey(sample, area="area", psu="home") for sample in (first, second)]
    >>> error_correlation(surveys, "y")
    [0.375]
    """
    _check(surveys)
    lags = len(surveys) - 1 if lags is None else lags
    check_count("lags", lags, 1)
    if lags >= len(surveys):
        raise InputError(f"{len(surveys)} surveys allow lags={len(surveys) - 1} at most.")
    samples = [Sample(survey, None) for survey in surveys]
    psus = _psu_means(samples, y)
    found = [_at_lag(psus, lag) for lag in range(1, lags + 1)]
    if all(value is None for value in found):
        raise InputError(
            "No two of these surveys share a PSU. If they should, spell the labels of areas, "
            "strata and PSUs the same way in each. If not, their errors are independent."
        )
    warn(list(dict.fromkeys(note for sample in samples for note in sample.notes)))
    return [value or 0.0 for value in found]


def _check(surveys: Sequence[Survey]) -> None:
    listed = isinstance(surveys, Sequence) and len(surveys) > 1
    if not listed or not all(isinstance(survey, Survey) for survey in surveys):
        raise InputError("Give a list of two or more Surveys, one for each period, in order.")
    if any(survey.psu is None for survey in surveys):
        raise InputError(
            "Each Survey needs psu=, by which the periods are matched. If units were drawn "
            "directly, name the column that identifies them."
        )
    if len({tuple(map(len, _label_columns(survey))) for survey in surveys}) > 1:
        raise InputError("Give every Survey the same number of columns in area=, strata= and psu=.")


def _label_columns(survey: Survey) -> list[tuple[str, ...]]:
    return [column_names(columns) for columns in (survey.area, survey.strata, survey.psu)]


def _psu_means(samples: list[Sample], y: str) -> pd.DataFrame:
    """A row for each period, area and PSU. A `cell` is an area's part of a stratum."""
    units, labels = [], []
    for period, sample in enumerate(samples):
        outcome, weights = sample.read(y), sample.survey._weights
        weight = outcome.used * (1.0 if weights is None else weights)
        units.append(pd.DataFrame({"period": period, "w": weight, "wy": weight * outcome.values}))
        names = [name for columns in _label_columns(sample.survey) for name in columns]
        labels.append(pd.DataFrame({str(i): sample.table.column(n) for i, n in enumerate(names)}))
    # The labels are coded together, so that they match by value between the periods.
    table = Table.of(pd.concat(labels, ignore_index=True), "the surveys")
    ends = np.cumsum([len(columns) for columns in _label_columns(samples[0].survey)])
    keys = {
        key: read_labels(table, list(table.frame.columns[:end])).codes
        for key, end in zip(("area", "cell", "psu"), ends, strict=True)
    }
    psus = pd.concat(units).assign(**keys).groupby(["period", *keys], as_index=False).sum()
    psus = psus[psus["w"] > 0]
    length = (psus["w"] ** 2).groupby([psus["period"], psus["area"]]).transform("sum") ** 0.5
    return psus.assign(mean=psus["wy"] / psus["w"], w=psus["w"] / length)


def _at_lag(psus: pd.DataFrame, lag: int) -> float | None:
    """The correlation at one lag, or None if no PSU is shared."""
    earlier = psus.assign(period=psus["period"] + lag)
    shared = psus.merge(earlier, on=["period", "area", "cell", "psu"])
    if shared.empty:
        return None
    areas = [frame[["period", "area"]].drop_duplicates() for frame in (psus, earlier)]
    product = shared["w_x"] * shared["w_y"]
    overlap = product.sum() / len(areas[0].merge(areas[1]))

    # Centring on the shared PSUs alone shrinks the covariance and the variances alike.
    cell, means = [shared["period"], shared["cell"]], shared[["mean_x", "mean_y"]]
    weight = product / product.groupby([shared["period"], shared["area"]]).transform("mean")
    share = weight / weight.groupby(cell).transform("sum")
    centred = (means - means.mul(share, axis=0).groupby(cell).transform("sum")).to_numpy()
    cross = centred.T * weight.to_numpy() @ centred
    if (cross.diagonal() <= 1e-24 * (weight @ means**2)).any():
        shorter = f", or use lags={lag - 1}" if lag > 1 else ""
        raise InputError(
            f"At lag {lag} no area has two shared PSUs of one stratum whose means differ, so the "
            f"correlation cannot be estimated. Give larger areas or no strata={shorter}."
        )
    return float(np.round(overlap * cross[0, 1] / np.sqrt(cross[0, 0] * cross[1, 1]), 12))
