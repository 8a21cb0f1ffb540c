"""What a job estimates from: a sample with its population, or a table of direct estimates."""

import inspect
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import pandas as pd

import design_based as db
from design_based.errors import InputError, listing
from design_based.inputs.labels import match, read_labels
from design_based.inputs.regions import Regions
from design_based.inputs.table import Table, column_names
from eblup.files.reading import read_table
from eblup.jobs import keys
from eblup.jobs.inputs import Inputs
from eblup.jobs.section import Section


class SampleSource:
    """`[sample]`, with any `[population]` and `[[calibration]]`. Files are read on first use.

    Its `area` is the columns of the place and of the groups that it is split `by`.
    """

    def __init__(self, job: Section, inputs: Inputs, by: tuple[str, ...]) -> None:
        section = job.section("sample").declared(keys.SAMPLE)
        self.area, self._design, self._inputs = (
            _area(section, by),
            section.pick(keys.DESIGN),
            inputs,
        )
        inputs.use(self._design | {"area": section["area"]})
        self._table = inputs.open(section, self.area)
        self._population = None
        if "population" in job:
            self._population = inputs.population(job.section("population"), self.area)
        self._steps = [step.declared(keys.CALIBRATION) for step in job.sections("calibration")]
        for step in self._steps:
            inputs.use({"formula": step["formula"]})
            if "totals" not in step and self._population is None:
                raise step.error("give the known totals, or a [population] to take them from.")
            for term, margin in (step["totals"] or {}).items():
                inputs.use_labels(term, margin if isinstance(margin, dict) else ())

    @cached_property
    def population(self) -> db.Population | None:
        return None if self._population is None else self._population()

    @cached_property
    def survey(self) -> db.Survey:
        survey = db.Survey(self._inputs.read(self._table), area=self.area, **self._design)
        for step in self._steps:
            totals = step["totals"]
            known: Any = (
                self.population if totals is None else {k: _flat(v) for k, v in totals.items()}
            )
            try:
                survey = survey.calibrate(population=known, **step.pick(keys.CALIBRATING))
            except InputError as error:
                raise step.error(error) from None
        return survey

    def load(self) -> object:
        """Read and calibrate, so that a fault in the files is not blamed on an estimate."""
        return self.survey, self.population

    def areas(self) -> pd.Index:
        """The labels of the areas to estimate."""
        return (self.survey._areas if self.population is None else self.population._rows).levels

    def inputs(
        self, where: str | None, regions: pd.Series | None = None
    ) -> tuple[db.Survey, db.Population | None]:
        """What an estimator is fitted to: the units `where`, with any `regions` for areas."""
        survey, population = self.survey, self.population
        if regions is not None:
            by, own = Regions.of(regions, self.areas()), survey._areas
            found = match(own.levels, self.areas(), "area", "the sample", "the population")
            labels = by.labels[by.codes[found[own.codes]]]
            table = Table(survey.frame.assign(_region=labels), survey._table.name)
            survey = survey._with(
                area="_region", _table=table, _areas=read_labels(table, ["_region"])
            )
            if population is not None:
                rows = population._rows.regrouped(by.codes, by.labels)
                population = population._with(rows, area="_region")
        return survey if where is None else survey.subset(where), population

    def cells(self, columns: Sequence[str]) -> Table:
        """Rows with these columns: of the population if it has them, and else of the sample."""
        rows = None if self.population is None else self.population._rows
        if rows is not None and all(column in rows.header for column in columns):
            return rows.cells(dict.fromkeys(columns)).table
        return self.survey._table


class AreaSource:
    """`[areas]`: direct estimates and their variances, for the area-level models."""

    def __init__(self, job: Section, inputs: Inputs, by: tuple[str, ...]) -> None:
        for key in ("population", "calibration"):
            if key in job:
                raise job.error(f"[{key}] goes with a [sample], not with a table of [areas].")
        section = job.section("areas").declared(keys.AREAS)
        self.area, self._inputs = _area(section, by), inputs
        self.columns = section.pick([*keys.AREA_COLUMNS, "error_correlation"])
        inputs.use(self.columns | {"area": section["area"]})
        self._table = inputs.open(section, self.area)

    @cached_property
    def table(self) -> pd.DataFrame:
        return self._inputs.read(self._table)

    def load(self) -> object:
        """Read the table."""
        return self.table

    def areas(self) -> pd.Index:
        """The labels of the areas to estimate."""
        return read_labels(self.cells(()), column_names(self.area)).levels

    def options(self, estimator: Any, columns: dict[str, Any]) -> dict[str, Any]:
        """The table's columns for a model's `fit_areas`. Its own override those of `[areas]`."""
        if not hasattr(estimator, "fit_areas"):
            raise InputError(f"{type(estimator).__name__} needs a [sample] of units.")
        taken = inspect.signature(estimator.fit_areas).parameters
        if unknown := [key for key in columns if key not in taken]:
            raise InputError(f"{type(estimator).__name__} takes no {listing(unknown)}.")
        if "time" in self.columns | columns:
            if "time" not in taken:
                raise InputError(
                    "A table with time= needs SpatioTemporalFayHerriot or AreaMultilevel."
                )
        elif "time" in taken and taken["time"].default is not None:
            raise InputError(f"{type(estimator).__name__} needs a table with time=.")
        replaced = keys.SPREADS if set(keys.SPREADS) & set(columns) else ()
        shared = {k: name for k, name in self.columns.items() if k in taken and k not in replaced}
        return {"area": self.area} | shared | columns

    def cells(self, columns: Sequence[str]) -> Table:
        """Rows with these columns."""
        return Table(self.table, str(self._table.file.path))


Source = SampleSource | AreaSource


def region_of_areas(source: Source, column: str) -> pd.Series:
    """Each area's value of a column that groups whole areas."""
    area, areas = column_names(source.area), source.areas()
    table = source.cells([*area, column])
    codes, labels = read_labels(table, area)
    found = match(labels, areas, "area", table.name, "the population")
    regions = Regions.in_column(table, column, found[codes], areas)
    return pd.Series(regions.labels[regions.codes], areas)


def side_table(section: Section, inputs: Inputs) -> pd.DataFrame:
    """An estimator's option that is a whole table, such as earlier samples."""
    section.allow(*keys.READING, "area")
    inputs.paths.append(section.file("file"))
    options = {k: v for k, v in section.values.items() if k != "file"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", db.EstimationWarning)
        table = read_table(inputs.paths[-1], **options)
    inputs.remarks += [str(w.message) for w in caught if w.category is db.EstimationWarning]
    return table


def _flat(margin: Any) -> Any:
    """A crossed margin's nested tables, with a tuple for each cell. TOML has no such keys."""
    if not isinstance(margin, dict) or not all(isinstance(v, dict) for v in margin.values()):
        return margin
    return {
        (key, *(cell if isinstance(cell, tuple) else [cell])): count
        for key, inner in margin.items()
        for cell, count in _flat(inner).items()
    }


def _area(section: Section, by: tuple[str, ...]) -> Any:
    place = [name for name in section.names("area") if name not in by]
    if not place:
        raise section.error("area must name a column besides those that [levels] splits by.")
    return [*place, *by] if by else section["area"]
