"""The tables that a job names, each read for just the columns that the job uses."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

import design_based as db
from design_based.contradictions.replicates import left_out
from design_based.errors import InputError, suggestion
from design_based.inputs.streamed import ParquetRows
from design_based.inputs.table import column_names
from eblup.files.columns import covariate_kinds, outcome_kinds
from eblup.files.delimited import Kind
from eblup.files.header import same_name
from eblup.files.opening import READING_OPTIONS, TableFile, open_table
from eblup.jobs.atlas import Atlas
from eblup.jobs.section import Section
from eblup.models.core.model import Use

FILE_KEYS = ("file", *READING_OPTIONS)
POPULATION_KEYS = (*FILE_KEYS, "size", "totals", "identical", "means_only", "stream")

# What the options that name columns want them for, outside the models, which declare their own.
_NUMBERS = (
    "auxiliary", "columns", "current", "fpc", "outliers", "se", "size", "totals", "variance",
    "weights", "n", "effective_n", "exposure", "household_size", "threshold",
)  # fmt: skip
_CODES = ("area", "psu", "ssu", "strata", "unit", "regions")
_CATEGORIES = ("by", "groups", "match_on", "period", "pool", "status", "time")
_USES = {
    "formula": Use("formula"),
    **dict.fromkeys(("y", "covariates"), Use("outcome")),
    **dict.fromkeys(_NUMBERS, Use("number")),
    **dict.fromkeys(_CODES, Use("code")),
    **dict.fromkeys(_CATEGORIES, Use("category")),
}
_KINDS = {"number": Kind.NUMBER, "code": Kind.AREA, "category": Kind.CATEGORY}
_NOT_COLUMNS = {"pool": ("all", "strata"), "variance": ("analytic",), "variance_model": ("power",)}


@dataclass(eq=False)
class Inputs:
    """Gathers the columns that a job's options name, and then reads them from its files.

    `paths` and `notes` list every file that was opened, and what was assumed in reading it.
    `defaults` are options, such as the seed, for every object that takes them. `atlas` is the map.
    """

    paths: list[Path] = field(default_factory=list)
    defaults: dict[str, Any] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    atlas: Atlas | None = None
    _files: list[TableFile] = field(default_factory=list)
    _streamed: list[ParquetRows] = field(default_factory=list)
    _kinds: dict[str, Kind] = field(default_factory=dict)
    _optional: dict[str, Kind] = field(default_factory=dict)
    _expressions: list[tuple[Callable[..., dict[str, Kind]], str]] = field(default_factory=list)
    _patterns: list[str] = field(default_factory=list)

    @property
    def notes(self) -> list[str]:
        return [*(note for file in self._files for note in file.notes), *self.remarks]

    def use(self, options: dict[str, Any], uses: Mapping[str, Use] | None = None) -> None:
        """Note the columns that some options name, by a model's `uses` or else by their keys."""
        for key, value in options.items():
            by_name = isinstance(value, dict) and (uses or {}).get(key) == Use("number")
            given = value.values() if by_name else column_names(value)
            names = [name for name in given if isinstance(name, str)]
            names = [name for name in names if name not in _NOT_COLUMNS.get(key, ())]
            kind, suffix = (_USES if uses is None else uses).get(key, (None, ""))
            if kind == "formula" and names:
                outcome, _, terms = names[0].rpartition("~")
                self._expressions.append((covariate_kinds, terms))
                self.use({"y": outcome.strip() or None})
            elif kind == "outcome":
                self._expressions += [(outcome_kinds, name) for name in names]
            elif key == "columns" and isinstance(value, str):
                self._patterns.append(value)
            elif kind in _KINDS:
                self._kinds = dict.fromkeys(names, _KINDS[kind]) | self._kinds
            if suffix:
                self._optional |= {name + suffix: Kind.NUMBER for name in names}

    def open(self, section: Section, column: str) -> TableFile:
        """Open the file that a section names."""
        options = {key: section.get(key, (str, int)) for key in section.pick(READING_OPTIONS)}
        self.paths.append(section.file("file"))
        self._files.append(open_table(self.paths[-1], column, **options))
        return self._files[-1]

    def read(self, file: TableFile) -> pd.DataFrame:
        """The columns in use that this file has. Open all the files before reading any."""
        everywhere = [name for opened in self._files for name in opened.names]
        everywhere += [name for rows in self._streamed for name in rows.header.frame.columns]
        paths = [opened.path for opened in self._files] + [rows.path for rows in self._streamed]
        source = " or ".join(dict.fromkeys(map(str, paths)))
        for name in self._kinds:
            if not any(same_name(name, known) for known in everywhere):
                raise InputError(
                    f"There is no column {name!r} in {source}.{suggestion(name, everywhere)}"
                )
        kinds = dict(self._optional)
        for find, text in self._expressions:
            kinds |= find(text, everywhere, source)
        for pattern in self._patterns:
            kinds |= dict.fromkeys(_matching(pattern, file.names), Kind.NUMBER)
        for name, kind in self._kinds.items():
            # A column that is also a covariate stays a number: C() and groups take those too.
            if kind is Kind.NUMBER or kinds.get(name, Kind.CATEGORY) is Kind.CATEGORY:
                kinds[name] = kind
        table = file.read(
            {k: v for k, v in kinds.items() if any(same_name(k, n) for n in file.names)}
        )
        for name in table.select_dtypes("number"):
            if (self._kinds.get(name), kinds[name]) == (Kind.AREA, Kind.COVARIATE):
                raise InputError(
                    f"{name!r} labels areas, regions or parts of the design, but a formula has it "
                    f"as a number, which would fit a slope to its codes. Write C({name}) there."
                )
        return table

    def population(self, section: Section, area: Any) -> Callable[[], db.Population]:
        """Open a `[population]`, and return the function that reads it."""
        options = section.allow(*POPULATION_KEYS).pick(("size", "totals", "identical"))
        self.use(options)
        if section.get("stream", bool, False):
            if others := section.pick((*READING_OPTIONS, "means_only")):
                raise section.error(f"stream cannot go with {', '.join(others)}.")
            self._streamed.append(rows := ParquetRows(section.file("file"), "the population"))
            self.paths += [
                section.file("file") / file.relative_to(rows.path) for file in rows.files
            ]
            return lambda: db.Population(rows.path, area=area, **options)
        file = self.open(section, column_names(area)[0])
        if section.get("means_only", bool, False):
            if options:
                raise section.error(f"means_only cannot go with {', '.join(options)}.")
            return lambda: db.Population.from_means(self.read(file), area=area)
        return lambda: db.Population(self.read(file), area=area, **options)


def _matching(pattern: str, names: tuple[str, ...]) -> list[str]:
    """With the rest of their series, so that the fit can tell if the pattern misses some."""
    try:
        found = [name for name in names if re.fullmatch(pattern, name)]
        return found + left_out(found, names)
    except re.error as error:
        raise InputError(f"columns = {pattern!r} is no regular expression: {error}.") from None
