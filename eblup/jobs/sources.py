"""What a job estimates from: a sample with its population, or a table of direct estimates."""

import inspect
import warnings
from functools import cached_property
from typing import Any

import pandas as pd

import design_based as db
from design_based.errors import InputError, listing
from design_based.inputs.labels import read_labels
from design_based.inputs.regions import Regions
from design_based.inputs.table import Table, column_names
from eblup.files.reading import read_table
from eblup.jobs.inputs import FILE_KEYS, Inputs
from eblup.jobs.section import Section
from eblup.jobs.study import CALIBRATION_KEYS

_DESIGN = ("weights", "strata", "psu", "ssu", "fpc", "lonely_psu")
_SPREADS = ("variance", "se", "effective_n", "exposure")
AREA_COLUMNS = (*_SPREADS, "n", "size", "time")


class SampleSource:
    """`[sample]`, with any `[population]` and `[[calibration]]`. Files are read on first use."""

    def __init__(self, job: Section, inputs: Inputs) -> None:
        section = job.section("sample").allow(*FILE_KEYS, "area", *_DESIGN)
        self.area, self._design, self._inputs = (
            section.columns("area"),
            section.pick(_DESIGN),
            inputs,
        )
        inputs.use(section.values)
        self._file = inputs.open(section, column_names(self.area)[0])
        self._population = None
        if "population" in job:
            self._population = inputs.population(job.section("population"), self.area)
        self._steps = [
            step.allow(*CALIBRATION_KEYS, "totals") for step in job.sections("calibration")
        ]
        for step in self._steps:
            inputs.use({"formula": step.get("formula", str)})
            if "totals" not in step and self._population is None:
                raise step.error("give the known totals, or a [population] to take them from.")

    @cached_property
    def population(self) -> db.Population | None:
        return None if self._population is None else self._population()

    @cached_property
    def survey(self) -> db.Survey:
        survey = db.Survey(self._inputs.read(self._file), area=self.area, **self._design)
        for step in self._steps:
            totals = step.get("totals", dict, None)
            known: Any = (
                self.population if totals is None else {k: _flat(v) for k, v in totals.items()}
            )
            try:
                survey = survey.calibrate(population=known, **step.pick(CALIBRATION_KEYS))
            except InputError as error:
                raise step.error(error) from None
        return survey

    def load(self) -> object:
        """Read and calibrate, so that a fault in the files is not blamed on an estimate."""
        return self.survey, self.population

    def areas(self) -> pd.Index:
        """The labels of the areas to estimate."""
        return (self.survey._areas if self.population is None else self.population._rows).levels

    def fit(self, estimator: db.Estimator, columns: dict[str, Any], **options: Any) -> Any:
        """The estimator's result."""
        return estimator.fit(self.survey, self.population, **options)

    def regions(self, column: str) -> pd.Series:
        """Each area's region."""
        if self.population is None:
            return _by_area(self.survey._table, self.area, column)
        cells = self.population._rows.cells([*column_names(self.area), column])
        return _by_area(cells.table, self.area, column)


class AreaSource:
    """`[areas]`: direct estimates and their variances, for the area-level models."""

    def __init__(self, job: Section, inputs: Inputs) -> None:
        for key in ("population", "calibration"):
            if key in job:
                raise job.error(f"[{key}] goes with a [sample], not with a table of [areas].")
        keys = (*AREA_COLUMNS, "error_correlation")
        section = job.section("areas").allow(*FILE_KEYS, "area", *keys)
        self.area, self.columns, self._inputs = (
            section.columns("area"),
            section.pick(keys),
            inputs,
        )
        inputs.use(section.values)
        self._file = inputs.open(section, column_names(self.area)[0])

    @cached_property
    def table(self) -> pd.DataFrame:
        return self._inputs.read(self._file)

    def load(self) -> object:
        """Read the table."""
        return self.table

    def areas(self) -> pd.Index:
        """The labels of the areas to estimate."""
        return read_labels(Table(self.table, str(self._file.path)), column_names(self.area)).levels

    def fit(self, estimator: Any, columns: dict[str, Any], **options: Any) -> Any:
        """The model's result. Its own `columns` override those of `[areas]`."""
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
        replaced = _SPREADS if set(_SPREADS) & set(columns) else ()
        shared = {k: name for k, name in self.columns.items() if k in taken and k not in replaced}
        return estimator.fit_areas(self.table, area=self.area, **shared | columns, **options)

    def regions(self, column: str) -> pd.Series:
        """Each area's region."""
        return _by_area(Table(self.table, str(self._file.path)), self.area, column)


def side_table(section: Section, inputs: Inputs) -> pd.DataFrame:
    """An estimator's option that is a whole table, such as earlier samples."""
    section.allow(*FILE_KEYS, "area")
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


def _by_area(table: Table, area: Any, column: str) -> pd.Series:
    codes, areas = read_labels(table, column_names(area))
    regions = Regions.in_column(table, column, codes, areas)
    return pd.Series(regions.labels[regions.codes], areas)
