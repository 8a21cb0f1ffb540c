"""Whether an area's figure changed: within a panel, or between two results."""

import numpy as np
import pandas as pd

from design_based.errors import InputError, check_count, counted, listing
from design_based.estimates import Estimates, row_labels
from design_based.inputs.labels import locate, match
from design_based.inputs.regions import ByLabel
from design_based.inputs.table import Array
from design_based.variance.method import NOT_COMPUTED
from eblup.assessment.comparisons import (
    Side,
    assumed,
    check_alike,
    check_result,
    compared,
    refuse_correlation,
)
from eblup.assessment.contrasts import (
    Contrasts,
    Spread,
    as_fitted,
    degrees_of,
    from_draws,
    holds,
    with_adjustment,
)
from eblup.assessment.panels import Periods, areas_and_periods, rows_of, within_area
from eblup.models.core.results import ModelEstimates


def change(
    result: Estimates,
    previous: Estimates | None = None,
    *,
    lag: int = 1,
    correlation: float | ByLabel | None = None,
    multiple: str | None = None,
) -> Estimates:
    """Each area's estimate less its earlier one, with an error that counts what the two share.

    The table has the usual columns, and a `reading`: `"higher"`, `"lower"`, `"no clear
    difference"` or `"unknown"`. `pvalue`, `reference`, `area_estimate`, `reference_estimate` and
    `larger_cv` follow. `mse_method` says what was assumed.

    Parameters
    ----------
    previous
        An earlier result for the same areas. Without it, `result` must be a panel.
    lag
        How many steps back the earlier period of a panel lies, such as 4 for a year of quarters.
    correlation
        That between the errors of the two estimates: a number, or a mapping or Series by area.
        Two separate results need it. A panel model knows its own.
    multiple
        Allow for the number of comparisons. With `"bonferroni"` the intervals hold all at once.
        With `"fdr"` about `1 − level` of the readings "higher" and "lower" are false, at most.

    Examples
    --------
    >>> import pandas as pd, eblup
    >>> areas = pd.DataFrame({"area": list("abcd"), "old": [1, 4, 7, 9], "new": [1, 4, 7, 14]})
    >>> old, new = (
    ...     eblup.FayHerriot(f"{y} ~ 1").fit_areas(areas.assign(v=0.5), area="area", variance="v")
    ...     for y in ("old", "new")
    ... )
    >>> change(new, old, correlation=0.3).table["reading"].tolist()[2:]
    ['no clear difference', 'higher']
    """
    check_result(result, "result", multiple)
    check_count("lag", lag, 1)
    if previous is None:
        return _within(result, lag, correlation, multiple)
    check_alike(result, previous, "previous")
    if lag != 1:
        raise InputError("lag counts the periods of one panel. Leave out either lag or previous.")
    if correlation is None:
        raise InputError(
            "Two separate results do not hold the correlation between their errors. Give it as "
            "correlation=. It is 0 for direct estimates from independent samples. It is above 0 "
            "if the samples overlap, and for two fits of a model, so 0 then gives intervals that "
            "are too wide. A model of the whole panel works it out."
        )
    return between(result, previous, correlation, multiple, "change")


def between(
    result: Estimates,
    other: Estimates,
    correlation: float | ByLabel,
    multiple: str | None,
    target: str,
) -> Estimates:
    """Each row of a result less the row of another that has its label."""
    option = "previous" if target == "change" else "reference"
    if (result._rows == "periods") != (other._rows == "periods"):
        raise InputError(
            f"Only one of result and {option} is a panel. Compare two results with the same rows, "
            "or the periods of the panel with change(panel)."
        )
    ours, theirs = row_labels(result.table), row_labels(other.table)
    found = locate(ours, theirs)
    rows = np.flatnonzero(found >= 0)
    if not len(rows):
        match(ours, theirs, "area", "result", option)
    alone = [*ours[found < 0], *theirs[~np.isin(np.arange(len(theirs)), found)]]
    note = f"Left out {counted(len(alone), 'area')} that one result lacks: {listing(alone)}."
    sides = Side.of(result, rows), Side.of(other, found[rows])
    return compared(
        [result, other],
        labels_of(result, rows, option),
        sides,
        assumed(*sides, correlation, areas_and_periods(result)[0][rows]),
        multiple=multiple,
        notes=[note] if alone else [],
        estimator=f"{'change' if target == 'change' else 'differences'}"
        f"({result.estimator}, {other.estimator})",
        target=target,
        _rows=result._rows,
    )


def labels_of(result: Estimates, rows: Array, reference: object) -> pd.DataFrame:
    """The columns that say what some rows of a result are compared with."""
    table = result.table.filter(["area", "time", "n"]).iloc[rows]
    return table.reset_index(drop=True).assign(reference=reference)


def _within(
    result: Estimates, lag: int, correlation: float | ByLabel | None, multiple: str | None
) -> Estimates:
    areas, periods = areas_and_periods(result)
    if periods is None:
        raise InputError(
            "This result has one period. Pass the earlier result too, as change(result, previous, "
            "correlation=), or fit a panel with time=."
        )
    area, place = areas.factorize()[0], periods.places()[periods.codes]
    earlier = rows_of(area, place, area, place - lag)
    rows, lacking = np.flatnonzero(earlier >= 0), (earlier < 0) & (place >= lag)
    if not len(rows):
        raise InputError(
            f"No area has two periods that are lag={lag} steps apart. The periods "
            f"{listing(periods.levels)} are at steps {listing(periods.places())}. Choose a lag "
            "that is the distance between two of them."
        )
    note = (
        f"Left out {counted(lacking.sum(), 'row')} whose area has no row {counted(lag, 'step')} "
        f"earlier: {listing(row_labels(result.table)[lacking])}."
    )
    contrasts = Contrasts.of_pairs(rows, earlier[rows], len(area))
    sides = Side.of(result, rows), Side.of(result, earlier[rows])
    if correlation is not None:
        if isinstance(result, ModelEstimates) and holds(result, "within_area"):
            refuse_correlation(correlation)
        spread = assumed(*sides, correlation, areas[rows])
    elif (found := _under_model(result, contrasts, periods)) is not None:
        spread = with_adjustment(found, result, contrasts)
    elif result.mse_method == NOT_COMPUTED.method:
        spread = Spread(sides[0].mse, result.mse_method)
    else:
        raise InputError(
            "This result does not hold the covariances between periods, as with a panel that an "
            "earlier release saved. Fit the model again, or give the correlation between the two "
            "periods' errors as correlation=."
        )
    return compared(
        [result],
        labels_of(result, rows, periods.levels[periods.codes[earlier[rows]]]),
        sides,
        spread,
        multiple=multiple,
        notes=[note] if lacking.any() else [],
        estimator=f"change({result.estimator}, lag={lag})",
        target="change",
        _rows="periods",
    )


def _under_model(result: Estimates, contrasts: Contrasts, periods: Periods) -> Spread | None:
    if holds(result, "draws"):
        return from_draws(result, contrasts)
    if (within := within_area(result)) is None:
        return None
    now, then, mse = contrasts.rows, contrasts.references, as_fitted(result, "mse")
    variance = mse[now] + mse[then] - 2 * within[now, periods.codes[then]]
    method = f"{result.mse_method}; with the model's covariance between periods"
    spread = Spread(np.maximum(variance, 0), method)
    if not holds(result, "doubt_of_changes"):
        return spread
    # A change's MSE rests on the time effects alone, and is far less sure than those of its sides.
    # A normal error whose variance has the relative variance d has the kurtosis 3 (1 + d).
    doubt = result._shared_error["doubt_of_changes"][now, periods.codes[then]]
    return spread._replace(df=np.tile(degrees_of(3 * (1 + doubt)), (2, 1)))
