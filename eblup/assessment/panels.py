"""The area and the period of each row of a result."""

from typing import NamedTuple

import pandas as pd

from design_based.errors import InputError, listing
from design_based.estimates import Estimates
from design_based.inputs.labels import read_labels
from design_based.inputs.regions import WHOLE
from design_based.inputs.table import Array, Table
from eblup.models.core.periods import places_in_time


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
            return places_in_time(table, "time", read_labels(table, ["time"]))[0]
        except InputError:
            raise InputError(
                f"Cannot tell the order of the periods {listing(self.levels)}, or their distances. "
                "Fit with the periods numbered 1, 2, 3, or as dates or text such as '2024Q1'."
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
    return pd.Index(areas, tupleize_cols=False), Periods(codes, levels, time)


def rows_of(area: Array, period: Array, wanted_area: Array, wanted_period: Array) -> Array:
    """The row of each wanted area and period, or −1. All four are whole numbers."""
    rows = pd.MultiIndex.from_arrays([area, period])
    return rows.get_indexer(pd.MultiIndex.from_arrays([wanted_area, wanted_period]))
