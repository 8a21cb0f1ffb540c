"""Labels and numbers as the page prints them."""

import math
import re
from collections.abc import Callable
from datetime import datetime

import numpy as np
import pandas as pd

NOTHING = "–"
# Neither XML nor UTF-8 can hold these.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def printable(text: str) -> str:
    """The text, with a replacement mark for each character that a page cannot hold."""
    return _UNPRINTABLE.sub("\ufffd", text)


def label(area: object) -> str:
    """An area's label. The parts of a tuple are joined by commas."""
    if isinstance(area, tuple):
        return ", ".join(map(label, area))
    if isinstance(area, datetime):
        return str(area).removesuffix(" 00:00:00")
    whole = isinstance(area, float) and area.is_integer()
    return printable(str(area).removesuffix(".0") if whole else str(area))


def percent(share: float) -> str:
    """A fraction as a percentage with one decimal."""
    return f"{share:,.1%}" if math.isfinite(share) else NOTHING


def count(n: float) -> str:
    """A whole number, which may be unknown."""
    return NOTHING if pd.isna(n) else f"{n:,.0f}"


def pvalue(p: float) -> str:
    """A p-value with three decimals."""
    return NOTHING if math.isnan(p) else "< 0.001" if p < 0.001 else f"{p:.3f}"


def cell(value: object) -> str:
    """Any value of a table of diagnostics. A float gets four significant digits."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if value is None or value is pd.NA or (isinstance(value, float) and math.isnan(value)):
        return NOTHING
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:.4g}"
    return label(value)


def rounding(table: pd.DataFrame) -> Callable[[float], str]:
    """One format for a result's figures, which gives its smaller standard errors two digits."""
    se, size = (values[np.isfinite(values) & (values > 0)] for values in _sizes(table))
    scales = [np.quantile(se, 0.1)] if len(se) else []
    scales += [np.quantile(size, 0.1) / 10] if len(size) else []
    decimals = max(0, 1 - math.floor(math.log10(min(scales, default=1))))
    plain = decimals <= 9 and size.max(initial=0) < 1e15
    pattern = f"z,.{decimals}f" if plain else ".4g"
    return lambda value: format(value, pattern) if math.isfinite(value) else NOTHING


def _sizes(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    return table["se"].to_numpy(float), np.abs(table["estimate"].to_numpy(float))
