"""What a page tells of one estimate, and the part of it that may be published."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from design_based.errors import InputError, listing
from design_based.estimates import Estimates, row_labels
from design_based.flags import flag_warnings
from design_based.inputs.labels import _outline, _text, locate
from eblup.assessment.panels import areas_and_periods
from eblup.assessment.quality import Quality
from eblup.report import text

FIGURES = ["estimate", "lower", "upper"]
CHANGES = ["change", "change_lower", "change_upper"]
# What says which row it is, and gives away nothing of its figures.
_LABELS = ["name", "label", "code", "period", "step", "size", "lacking", "quality"]
_QUOTED = r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
# One item of a message's `listing`. A number that goes on, as in 12% or 1,200, is none.
_ITEM = rf"""\([^()]*\)|{_QUOTED}|-?\d++(?:\.\d++)?+(?![\w%]|,\d)"""
# A listing is in brackets only after a count. Any other bracket opens a label of several parts.
_LISTING = rf"((?:\d|\bone) areas? \(|\b[Aa]reas? )((?:(?:{_ITEM})(?:, )?)+)"


class Style(NamedTuple):
    """What an estimate is called, and how its figures are shown."""

    title: str
    unit: str = ""
    percent: bool = False
    decimals: int | None = None


@dataclass(frozen=True, eq=False)
class View:
    """A result at one level, whose rows are labelled by the columns of a `place` and of `groups`.

    The nation has no place. `name` is that of its files. A view is `wider` if its rows are not
    the areas that were fitted.
    """

    result: Estimates
    place: tuple[str, ...] = ("area",)
    groups: tuple[str, ...] = ()
    change: Estimates | None = None
    name: str = ""
    wider: bool = False

    @property
    def columns(self) -> tuple[str, ...]:
        """What labels a row."""
        return (*self.place, *self.groups)

    @property
    def title(self) -> str:
        """Its level in words, such as "county by sex"."""
        place = " and ".join(map(text.words, self.place)) or "nation"
        return " by ".join(filter(None, [place, " and ".join(map(text.words, self.groups))]))

    def parts(self, area: Any) -> list[tuple[str, Any]]:
        """Each of its columns, with the code that an area has there."""
        columns = self.columns
        return list(zip(columns, area if len(columns) > 1 else [area] * len(columns), strict=True))

    def owns(self, warning: str) -> bool:
        """Whether any areas that a warning lists are this view's rows.

        A wider view passes on warnings about the fitted areas, whose codes its own may repeat.
        """
        if not self.wider:
            return True
        flags = self.result.table["flag"].str.get_dummies(",")
        marked = {str(name): column.to_numpy(bool) for name, column in flags.items()}
        return warning in flag_warnings(marked, row_labels(self.result.table))

    def changes(self, quality: Quality) -> pd.DataFrame:
        """The change in each of the result's rows. Without one there are no columns."""
        index = self.result.table.index
        if self.change is None:
            return pd.DataFrame(index=index)
        table = self.change.table
        found = table[FIGURES].set_axis(CHANGES, axis=1)
        found["change_reading"] = table["reading"]
        found["change_quality"] = quality.classify(table, self.change.level)
        rows = locate(row_labels(table), row_labels(self.result.table))
        return found.set_axis(index[rows]).reindex(index)


@dataclass(frozen=True, eq=False)
class Topic:
    """An estimate at one or more levels, of which the first is the areas'.

    The methodologist is shown the view that is `checked`, against any `direct` estimates.
    `national` heads a topic that has no such view of its own. `names` has those of each column's
    codes, and `facts` has sentences on how the figures were made.
    """

    name: str
    style: Style
    views: list[View]
    checked: View
    direct: Estimates | None = None
    national: View | None = None
    names: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    nation: str = "All areas"
    since: str = ""
    facts: Mapping[str, str] = field(default_factory=dict)
    _tables: dict[tuple[View, Quality], pd.DataFrame] = field(default_factory=dict, init=False)

    @cached_property
    def figures(self) -> text.Figures:
        """One way of rounding for all its levels."""
        result, decimals = self.views[0].result, self.style.decimals
        if decimals is None and _counts_units(result):
            decimals = 0
        return text.Figures.of(result.table, self.style.percent, decimals)

    def name_of(self, column: str, code: Any) -> str:
        """What a code is called, which may be the code itself."""
        if column not in self.names:
            return text.label(code)
        name = self.names[column].get(_text(code)) or self._loose[column].get(_outline(code))
        return name or text.label(code)

    def with_names(self, view: View, message: str) -> str:
        """A message about a view, in which each area that is listed by its code has its name.

        A saved warning is text alone. Its areas are what follows the word "area" or "areas", unless
        that word is in quotes, where it is part of a user's label or term.
        """
        if not self.names.keys() & set(view.columns):
            return message

        def named(found: re.Match[str]) -> str:
            if found[1] is None:
                return found[0]
            areas, rows = areas_and_periods(view.result)[0], row_labels(view.result.table)
            by_code = {listing([area]): area for area in areas.unique()}
            if view.result._rows == "periods":
                by_code |= {listing([row]): area for row, area in zip(rows, areas, strict=True)}

            def one(code: re.Match[str]) -> str:
                name = self._label(view, by_code[code[0]]) if code[0] in by_code else code[0]
                return code[0] if name in code[0] else f"{code[0]} {name}"

            return found[1] + re.sub(_ITEM, one, found[2])

        return re.sub(f"{_QUOTED}|{_LISTING}", named, message)

    def working(self, view: View, quality: Quality) -> pd.DataFrame:
        """A view's whole table, with its classes, its changes, and its labels in words.

        `name` is the area's own label, `label` what readers see, and `code` what that stands for.
        """
        if (view, quality) not in self._tables:
            self._tables[view, quality] = self._working(view, quality)
        return self._tables[view, quality]

    def _working(self, view: View, quality: Quality) -> pd.DataFrame:
        result = view.result
        areas, periods = areas_and_periods(result)
        table = pd.concat([result.table, view.changes(quality)], axis=1).assign(
            name=areas,
            label=[self._label(view, area) for area in areas],
            quality=quality.classify(result.table, result.level),
            lacking=result.table["estimate"].isna(),
        )
        if result._rows == "pairs":
            table["label"] += " less " + table["reference"].map(text.label)
        has_names = any(column in self.names for column in view.place) and not view.groups
        table["code"] = list(map(text.label, areas)) if has_names else ""
        table["code"] = table["code"].where(table["code"] != table["label"], "")
        if result._sizes is not None and len(result._sizes) == len(table):
            table["size"] = result._sizes
        if periods is None or result._rows == "pairs":
            return table
        try:
            places = periods.places()
        except InputError:
            places = np.arange(len(periods.levels))
        shown = np.array([text.label(period) for period in periods.levels])
        return table.assign(period=shown[periods.codes], step=places[periods.codes])

    def published(self, view: View, quality: Quality) -> pd.DataFrame:
        """All of a view that may leave the office: rounded, and without what is suppressed.

        Everything that is published is made from this table alone.
        """
        working = self.working(view, quality)
        table, shown = working.filter(_LABELS), working["quality"] != "suppress"
        table = table.assign(**{c: self.figures.rounded(working[c].where(shown)) for c in FIGURES})
        if view.change is None:
            return table
        shown = working["change_quality"].isin(["release", "caution"])
        return table.assign(
            **{c: self.figures.rounded(working[c].where(shown)) for c in CHANGES},
            change_reading=working["change_reading"].where(shown, ""),
            change_quality=working["change_quality"].fillna(""),
        )

    @cached_property
    def _loose(self) -> dict[str, dict[str, str]]:
        """Names by a code's outline, so that 1 names '01', unless two codes share that outline."""
        codes = {
            (column, _text(part))
            for view in self.views
            for area in areas_and_periods(view.result)[0].unique()
            for column, part in view.parts(area)
        }
        count = Counter((column, _outline(code)) for column, code in codes)
        return {
            column: {_outline(c): name for c, name in own.items() if count[column, _outline(c)] < 2}
            for column, own in self.names.items()
        }

    def _label(self, view: View, area: Any) -> str:
        columns = view.columns
        names = [self.name_of(column, part) for column, part in view.parts(area)]
        # A bare code, such as 2 for women, says nothing without its column.
        for i in range(len(view.place), len(names)):
            names[i] = f"{text.words(columns[i])} {names[i]}" if names[i].isdigit() else names[i]
        return ", ".join(names) or self.nation


def _counts_units(result: Estimates) -> bool:
    """Whether it totals an outcome of 0 or 1. A model's amount has an infinite ceiling too."""
    ceiling = result._ceiling if result.target == "total" else None
    return ceiling is not None and (result._by_design or bool(np.isfinite(ceiling).all()))
