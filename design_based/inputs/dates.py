"""Dates, times and periods as text, spelt alike whichever format held them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from design_based.inputs.table import Array

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def spell_moments(moments: Array, period: str = "moment") -> list[str]:
    """Each `datetime64` as the `period` that holds it: `2024`, `2024H1`, `2024Q1`, `2024-01`,
    `2024W05` or `2024-01-31`. A moment is `2024-01-31 12:30:00`, or only its day at midnight.
    """
    if period == "moment":
        return [_short(text) for text in np.datetime_as_string(moments)]
    if period in ("year", "month", "day"):
        return np.datetime_as_string(moments.astype(f"M8[{period[0].upper()}]")).tolist()
    years = moments.astype("M8[Y]")
    if period == "week":  # counted from 1 January, as in Stata and SPSS
        weeks = (moments.astype("M8[D]") - years).astype(int) // 7 + 1
        return [f"{year}W{week:02}" for year, week in zip(years, weeks, strict=True)]
    letter, months = {"half": ("H", 6), "quarter": ("Q", 3)}[period]
    parts = (moments.astype("M8[M]") - years).astype(int) // months + 1
    return [f"{year}{letter}{part}" for year, part in zip(years, parts, strict=True)]


def spell_clock(seconds: Array) -> list[str]:
    """Seconds as `07:30:00`. The hours go on past 24."""

    def spell(value: float) -> str:
        minutes, rest = divmod(round(abs(value) * 1e6), 60_000_000)
        shown = f"{minutes // 60:02}:{minutes % 60:02}:{rest / 1e6:09.6f}"
        return "-" * (value < 0) + _short(shown)

    return [spell(value) for value in seconds.tolist()]


def spell_distinct(array: Any, spell: Callable[[Array], Any]) -> Any:
    """An Arrow array as text, from a function of its distinct values. Nulls stay null."""
    coded = pc.dictionary_encode(array)
    distinct = coded.dictionary.to_numpy(zero_copy_only=False)
    return pa.array(spell(distinct), pa.large_string()).take(coded.indices)


def plain_times(array: Any, frequency: str | None = None) -> Any:
    """An Arrow array with dates and times as text, and spans of time as seconds.

    A timestamp is given by the clock of its own time zone. With a `frequency`, the array counts
    off pandas' periods.
    """
    kind = array.type
    if frequency is not None:
        return spell_distinct(
            array,
            lambda counts: list(map(str, pd.PeriodIndex.from_ordinals(counts, freq=frequency))),
        )
    if pa.types.is_timestamp(kind) and kind.tz not in (None, "UTC"):
        try:
            array = pc.local_timestamp(array)
        except pa.ArrowInvalid:  # a zone that is not known here has no clock to give
            return array
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return spell_distinct(array, spell_moments)
    if pa.types.is_time(kind):
        counts = array.view(pa.int32() if kind.bit_width == 32 else pa.int64())
        return spell_distinct(counts, lambda each: spell_clock(each / _PER_SECOND[kind.unit]))
    if pa.types.is_duration(kind):
        return pc.divide(
            array.view(pa.int64()).cast(pa.float64(), safe=False), _PER_SECOND[kind.unit]
        )
    return array


def _short(text: str) -> str:
    text = text.rstrip("0").rstrip(".") if "." in text else text
    return text.removesuffix("T00:00:00").replace("T", " ")
