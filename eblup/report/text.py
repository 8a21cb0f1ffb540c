"""Labels and numbers as the page prints them."""

import math
import re
from collections.abc import Iterable
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

NOTHING = "–"
_SIGNS = {
    ">=": "is at least", "<=": "is at most", "==": "is", "!=": "is not", ">": "is above",
    "<": "is below", "&": "and", "|": "or", "%in%": "is one of",
}  # fmt: skip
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


def words(column: str) -> str:
    """A column's name as words."""
    return label(column).replace("_", " ")


def capital(phrase: str) -> str:
    """With its first letter a capital, and the others as they are."""
    return phrase[:1].upper() + phrase[1:]


def series(items: Iterable[str]) -> str:
    """`a, b and c`."""
    *others, last = items
    return " and ".join(filter(None, [", ".join(others), last]))


def condition(expression: str) -> str:
    """A condition on columns, with words for its commonest signs."""
    pattern = r"""(['"]).*?\1|""" + "|".join(map(re.escape, _SIGNS))
    said = re.sub(pattern, lambda m: f" {_SIGNS[m[0]]} " if m[0] in _SIGNS else m[0], expression)
    return " ".join(words(said).replace("`", "").split())


class Figures(NamedTuple):
    """How an estimate's figures are published: times a `scale`, to some `decimals`, with a `sign`.

    Figures too large or too small for decimals have None, and get four significant digits.
    """

    scale: float
    decimals: int | None
    sign: str

    @classmethod
    def of(
        cls, table: pd.DataFrame, percent: bool = False, decimals: int | None = None
    ) -> "Figures":
        """By default the smaller standard errors get two digits, or for a percentage one."""
        scale = 100.0 if percent else 1.0
        se, size = (np.abs(scale * table[name].to_numpy(float)) for name in ("se", "estimate"))
        se, size = (values[np.isfinite(values) & (values > 0)] for values in (se, size))
        if decimals is None:
            scales = [np.quantile(se, 0.1)] if len(se) else []
            scales += [np.quantile(size, 0.1) / 10] if len(size) else []
            digit = math.floor(math.log10(min(scales, default=1)))
            decimals = max(1, -digit) if percent else max(0, 1 - digit)
            decimals = decimals if decimals <= 9 and size.max(initial=0) < 1e15 else None
        return cls(scale, decimals, "%" * percent)

    def rounded(self, values: Any) -> Any:
        """Estimates as they are published."""
        if self.decimals is None:
            return np.vectorize(lambda value: float(f"{value:.4g}"))(values * self.scale)[()]
        return np.round(values * self.scale, self.decimals) + 0.0

    def plain(self, rounded: float) -> str:
        """A rounded figure for a CSV file."""
        return self._text(rounded, "") if math.isfinite(rounded) else ""

    def show(self, rounded: float) -> str:
        """A rounded figure for a reader."""
        return self._text(rounded, ",") + self.sign if math.isfinite(rounded) else NOTHING

    def gap(self, rounded: float, words: bool = True) -> str:
        """A rounded difference. That of two percentages is in points."""
        shown = self.show(rounded).removesuffix("%")
        return f"{shown} points" if words and self.sign else shown

    def _text(self, value: float, comma: str) -> str:
        return format(
            value, ".4g" if self.decimals is None else f"z{comma}.{max(self.decimals, 0)}f"
        )
