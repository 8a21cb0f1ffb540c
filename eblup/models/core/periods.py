"""The periods of a panel, how far apart they are, and how their sampling errors correlate."""

import re
from typing import Any

import numpy as np
import pandas as pd

from design_based.errors import InputError, listing
from design_based.inputs.labels import Labels, read_labels
from design_based.inputs.table import Array, Table

_LONGEST = 2**16
# Areas times the square of the periods.
LARGEST_PANEL = 2_000_000
# Correlations whose matrix has a smaller eigenvalue count as singular.
_LEAST_EIGENVALUE = 1e-6


class Panel:
    """The area and the period of each row of a table."""

    def __init__(self, table: Table, area: tuple[str, ...], time: str) -> None:
        self.table, self.time = table, time
        self.areas, self.periods = read_labels(table, area), read_labels(table, [time])
        self.labels = self.areas.levels[self.areas.codes], self.periods.levels[self.periods.codes]
        self.steps = _ordered_steps(table, time)


def check_panel_size(areas: int, periods: int) -> None:
    """Refuse a panel that would not fit in memory."""
    if areas * periods**2 > LARGEST_PANEL:
        raise InputError(
            f"{areas:,} areas and {periods:,} periods are too many: the areas times the square of "
            f"the periods may be up to {LARGEST_PANEL:,}. Keep the latest periods only."
        )


def places_in_time(table: Table, column: str, periods: Labels) -> tuple[Array, list[str]]:
    """Each period's place as a whole number of steps, and a warning if some steps have no rows.

    A step is the longest that fits all the distances, so 2010, 2015 and 2020 follow each other.
    """
    ordered, levels = _ordered_steps(table, column), periods.levels
    if ordered is not None and not _numbers(levels):
        values = ordered.get_indexer(levels).astype(float)
    else:
        values = _values(levels)
    order = np.argsort(values)
    gaps = np.diff(values[order])
    if not (gaps > 0).all():
        raise InputError(
            f"Cannot put the periods {listing(levels)} of column {column!r} in order. Use numbers, "
            "dates, text such as '2024-03' or '2024Q1', or an ordered categorical, and spell each "
            "period one way."
        )
    whole = (gaps == gaps.round()).all()
    steps = gaps / (np.gcd.reduce(gaps.astype(np.int64)) if whole else gaps.min())
    if np.abs(steps - steps.round()).max() > 0.05 or steps.sum() >= _LONGEST:
        raise InputError(
            f"The periods {listing(levels)} of column {column!r} are not whole steps apart. "
            "Number them 1, 2, 3 and so on, skipping any that has no data."
        )
    steps, places, notes = steps.round().astype(int), np.zeros(len(levels), dtype=int), []
    places[order[1:]] = steps.cumsum()
    if steps.max() > 1:
        widest = levels[order[steps.argmax() :][:2]]
        notes.append(
            f"The periods are not evenly spaced: {listing(widest)} were taken as {steps.max():,} "
            f"steps apart. If they follow each other, number the periods in {column!r} 1, 2, 3."
        )
    return places, notes


def error_correlations(given: Any, places: Array) -> Array:
    """The correlations of an area's sampling errors between periods at whole-number `places`.

    `given` has those at lags 1, 2 and so on, and the rest are 0. None means independent errors.
    """
    by_lag = np.concatenate([[1.0], _by_lag([] if given is None else given), [0.0]])
    lags = np.abs(np.subtract.outer(places, places)).astype(int)
    matrix = by_lag[np.minimum(lags, len(by_lag) - 1)]
    least = 1.0 if given is None else np.linalg.eigvalsh(matrix)[0]
    if least < _LEAST_EIGENVALUE:
        raise InputError(
            f"error_correlation={by_lag[1:-1].round(4).tolist()}, with 0 at longer lags, is "
            f"impossible over these {len(places):,} periods: some sum of an area's errors would "
            "have no positive variance. Give the longer lags too if they are not 0, or multiply "
            f"all by {0.94 / (1 - least):.2g} or less."
        )
    return np.asarray(matrix)


def _by_lag(given: Any) -> Array:
    try:
        values = np.asarray(given)
    except ValueError:  # lists of unequal lengths
        values = np.array(None)
    if values.ndim != 1 or values.dtype.kind not in "fiu" or not (np.abs(values) < 1).all():
        raise InputError(
            "error_correlation must list the correlations at lags 1, 2 and so on, each above -1 "
            f"and below 1, such as [0.55, 0.3, 0.1]. Leave out lag 0. It was {given!r}."
        )
    return values.astype(float)


def _ordered_steps(table: Table, column: str) -> pd.Index | None:
    dtype = table.column(column).dtype
    return dtype.categories if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered else None


def _numbers(levels: pd.Index) -> bool:
    return all(re.fullmatch(r"-?\d+(\.\d*)?", str(label)) for label in levels)


def _values(levels: pd.Index) -> Array:
    """The periods on a line, or NaN if their order is not plain."""
    text = levels.astype(str)
    if _numbers(levels):
        return np.array(text, dtype=float)
    if isinstance(levels, pd.PeriodIndex):
        return np.asarray(levels.asi8, dtype=float)
    if text.str.fullmatch(r"\d{4}[- ]?[Qq][1-4]").all():
        return np.array([4 * int(label[:4]) + int(label[-1]) for label in text], dtype=float)
    dates = pd.to_datetime(text.str[:10], format="ISO8601", errors="coerce")
    if dates.hasnans:
        return np.full(len(levels), np.nan)
    months = np.asarray(12 * dates.year + dates.month, dtype=float)
    # Months differ in length, so they are the unit unless one holds two periods or all are weekly.
    days = np.asarray((dates - dates.min()).days, dtype=float)
    by_month = dates.day.nunique() == 1 or dates.is_month_end.all()
    return months if by_month or (len(set(months)) == len(days) and (days % 7).any()) else days
