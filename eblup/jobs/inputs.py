"""The tables that a job names, each read for just the columns that the job uses."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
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
from eblup.files.opening import READING_OPTIONS, open_table
from eblup.jobs import keys
from eblup.jobs.atlas import Atlas
from eblup.jobs.labelled import quoted_labels
from eblup.jobs.section import Section
from eblup.jobs.tables import JobTable, derive, match_labels
from eblup.models.core.model import Use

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
    _files: list[JobTable] = field(default_factory=list)
    _derived: Section | None = None
    _conditions: list[str] = field(default_factory=list)
    _quoted: list[tuple[str, str]] = field(default_factory=list)
    _streamed: list[ParquetRows] = field(default_factory=list)
    _kinds: dict[str, Kind] = field(default_factory=dict)
    _optional: dict[str, Kind] = field(default_factory=dict)
    _expressions: list[tuple[Callable[..., dict[str, Kind]], str]] = field(default_factory=list)
    _patterns: list[str] = field(default_factory=list)

    @property
    def notes(self) -> list[str]:
        return [*(note for table in self._files for note in table.file.notes), *self.remarks]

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

    def use_condition(self, text: str) -> None:
        """Note the columns of an expression that takes them as they come, as numbers or labels."""
        self._conditions.append(text)

    def use_labels(self, column: str, labels: Iterable[str]) -> None:
        """Note labels by which the job file names a column's values."""
        self._quoted += [(column, label) for label in labels]

    def use_derived(self, section: Section) -> None:
        """Note a `[derived]`."""
        self._derived = section
        self._conditions += [section.get(name, str) for name in section.values]

    def open(self, section: Section, area: Any, of_means: bool = False) -> JobTable:
        """Open the file that a section names."""
        options = {key: section.get(key, (str, int)) for key in section.pick(READING_OPTIONS)}
        rename, area = section.section("rename", {}), column_names(area)
        own = {rename.get(theirs, str): theirs for theirs in rename.values}
        if len(own) < len(rename.values):
            raise rename.error("two columns are given the same name. Give each its own.")
        derived = self._derived.values if self._derived else ()
        known = next((own.get(name, name) for name in area if name not in derived), None)
        self.paths.append(section.file("file"))
        sides = "Under rename, the file's name for a column goes on the left."
        try:
            file = open_table(self.paths[-1], known, **options)
        except InputError as error:
            raise InputError(f"{error} {sides}" if known in rename.values else error) from None
        for theirs in own.values():
            if not any(same_name(theirs, name) for name in file.names):
                raise rename.error(
                    f"{file.path} has no column {theirs!r}.{suggestion(theirs, file.names)} {sides}"
                )
        self._files.append(JobTable(file, area, own, of_means))
        return self._files[-1]

    def read(self, table: JobTable) -> pd.DataFrame:
        """The columns in use that this table has. Open all the files before reading any."""
        return self._frames[table]

    def value_labels(self) -> dict[str, dict[str, str]]:
        """For each labelled column that was read, the label of each code."""
        return {name: c.names for table in self._files for name, c in table.labelled.items()}

    @cached_property
    def _frames(self) -> dict[JobTable, pd.DataFrame]:
        derived = self._derived.values if self._derived else {}
        everywhere = [name for table in self._files for name in table.names]
        everywhere += [name for rows in self._streamed for name in rows.header.frame.columns]
        everywhere += derived
        paths = [table.file.path for table in self._files] + [rows.path for rows in self._streamed]
        source = " or ".join(dict.fromkeys(map(str, paths)))
        for name in self._kinds:
            if not any(same_name(name, known) for known in everywhere):
                raise InputError(
                    f"There is no column {name!r} in {source}.{suggestion(name, everywhere)}"
                )
        needs = {text: list(outcome_kinds(text, everywhere, source)) for text in self._conditions}
        kinds = dict(self._optional)
        for find, text in self._expressions:
            kinds |= find(text, everywhere, source)
        for table in self._files:
            self._read(table, kinds, [name for names in needs.values() for name in names])
        spelt = list(dict.fromkeys([*everywhere, *kinds, *chain(*needs.values())]))
        texts = [*self._conditions, *(text for _, text in self._expressions)]
        quoted = [pair for t in texts if t not in spelt for pair in quoted_labels(t, spelt)]
        match_labels(self._files, self._streamed_values, self._quoted + quoted)
        if self._derived:
            ingredients = {name: needs[text] for name, text in derived.items()}
            self.remarks += derive(self._files, self._derived, ingredients)
        for table in self._files:
            for name in table.frame.select_dtypes("number"):
                if (self._kinds.get(name), kinds.get(name)) == (Kind.AREA, Kind.COVARIATE):
                    raise InputError(
                        f"{name!r} labels areas, regions or parts of the design, but a formula has "
                        f"it as a number, which would fit a slope to its codes. Write C({name}) "
                        "there."
                    )
        return {table: table.frame for table in self._files}

    def _read(self, table: JobTable, of_formulas: dict[str, Kind], loose: list[str]) -> None:
        kinds = dict(of_formulas)
        for pattern in self._patterns:
            kinds |= dict.fromkeys(_matching(pattern, table.names), Kind.NUMBER)
        for name, kind in self._kinds.items():
            # A column that is also a covariate stays a number: C() and groups take those too.
            if kind is Kind.NUMBER or kinds.get(name, Kind.CATEGORY) is Kind.CATEGORY:
                kinds[name] = kind
        table.read(kinds | {name: Kind.COVARIATE for name in loose if name not in kinds})

    def _streamed_values(self, column: str) -> list[Any]:
        having = (rows for rows in self._streamed if column in rows.header)
        parts = (part for rows in having for part in rows.batches([column]))
        return list({value for part in parts for value in part.column(column).dropna().unique()})

    def population(self, section: Section, area: Any) -> Callable[[], db.Population]:
        """Open a `[population]`, and return the function that reads it."""
        section = section.declared(keys.POPULATION)
        options = section.pick(("size", "totals", "identical"))
        self.use(options)
        if section["stream"]:
            if others := section.pick((*READING_OPTIONS, "means_only", "rename")):
                raise section.error(f"stream cannot go with {', '.join(others)}.")
            self._streamed.append(rows := ParquetRows(section.file("file"), "the population"))
            self.paths += [
                section.file("file") / file.relative_to(rows.path) for file in rows.files
            ]
            executor = self.defaults.get("executor")
            return lambda: db.Population(rows.path, area=area, executor=executor, **options)
        of_means = section["means_only"] or ("size" in section and not section["identical"])
        table = self.open(section, area, of_means)
        if section["means_only"]:
            if options:
                raise section.error(f"means_only cannot go with {', '.join(options)}.")
            return lambda: db.Population.from_means(self.read(table), area=area)
        return lambda: db.Population(self.read(table), area=area, **options)


def _matching(pattern: str, names: tuple[str, ...]) -> list[str]:
    """With the rest of their series, so that the fit can tell if the pattern misses some."""
    try:
        found = [name for name in names if re.fullmatch(pattern, name)]
        return found + left_out(found, names)
    except re.error as error:
        raise InputError(f"columns = {pattern!r} is no regular expression: {error}.") from None
