"""The area and the period of each row of a result."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from design_based.errors import InputError, listing
from design_based.estimates import Estimates
from design_based.inputs.labels import Labels, read_labels
from design_based.inputs.regions import WHOLE
from design_based.inputs.table import Array, Table
from eblup.assessment.contrasts import as_fitted
from eblup.models.core.periods import places_in_time
from eblup.models.core.regions import signed


class Periods(NamedTuple):
    """Row i is in the period `levels[codes[i]]`. The levels are sorted as labels are."""

    codes: Array
    levels: pd.Index
    column: pd.Series

    def places(self) -> Array:
        """Each level's place in time, as a whole number of steps."""
        table = Table(self.column.to_frame("time"), "the result")
        if len(self.levels) == 1:
            return self.codes[:1]
        try:
            return places_in_time(table, "time", Labels(self.codes, self.levels))[0]
        except InputError:
            raise InputError(
                f"Cannot tell the order of the periods {listing(self.levels)}, or their distances. "
                "Fit with the periods numbered 1, 2, 3, or as dates, text such as '2024Q1' or an "
                "ordered categorical."
            ) from None


def areas_and_periods(result: Estimates) -> tuple[pd.Index, Periods | None]:
    """Each row's area, and the periods if the result is a panel."""
    areas = result.table["area"].tolist()
    if "time" in result.table:
        time = result.table["time"]
    elif result._rows != "periods":
        return pd.Index(areas, tupleize_cols=False), None
    else:  # regions of a panel are labelled by region and period, and the whole by period alone
        pairs = [label if isinstance(label, tuple) else (WHOLE, label) for label in areas]
        areas, time = [pair[0] for pair in pairs], pd.Series([pair[1] for pair in pairs])
    codes, levels = read_labels(Table(time.to_frame("time"), "the result"), ["time"])
    if result._periods is not None:
        time = time.astype(pd.CategoricalDtype(result._periods, ordered=True))
    return pd.Index(areas, tupleize_cols=False), Periods(codes, levels, time)


def rows_of(area: Array, period: Array, wanted_area: Array, wanted_period: Array) -> Array:
    """The row of each wanted area and period, or −1. All four are whole numbers."""
    rows = pd.MultiIndex.from_arrays([area, period])
    return rows.get_indexer(pd.MultiIndex.from_arrays([wanted_area, wanted_period]))


def same_area(result: Estimates) -> Array:
    """For each row of a panel, its area's row in each period, or −1: (rows, periods)."""
    areas, periods = areas_and_periods(result)
    assert periods is not None
    area = areas.factorize()[0]
    rows = np.full((area.max() + 1, len(periods.levels)), -1)
    rows[area, periods.codes] = np.arange(len(area))
    return rows[area]


def through_loadings(shared: Mapping[str, Array], others: Array) -> Array:
    """What the loadings give as the covariance of each row's error with those of its `others`."""
    each = [sum(s * (part * part[rows]).sum(1) for s, part in signed(shared)) for rows in others.T]
    return np.where(others >= 0, np.column_stack(each), np.nan)


def within_area(result: Estimates) -> Array | None:
    """The covariance of each row's error with that of its area in each period, if it is known."""
    shared = {} if result._by_design else result._shared_error
    if "within_area" in shared or "loadings" not in shared:
        return shared.get("within_area")
    # Replicates hold the whole of each error, and so what periods share too.
    held, mse = (shared["loadings"] ** 2).sum(axis=1), as_fitted(result, "mse")
    whole = not (held < (1 - 1e-6) * mse).any()
    return through_loadings(shared, same_area(result)) if whole else None
