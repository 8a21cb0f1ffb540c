"""From a command's files and options to the tables that a model takes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd
import typer

import design_based as db
from design_based.inputs.formula import split_formula
from eblup.files.columns import covariate_kinds, outcome_kinds
from eblup.files.header import same_name
from eblup.files.opening import open_table
from eblup.files.table_file import Kind


@dataclass(frozen=True)
class Reader:
    """Reads the columns that a formula and the options name. `notes` gathers the warnings."""

    formula: str
    area: str
    encoding: str | None
    decimal: str | None
    sheet: str | None
    value_labels: str | None
    psu: str | None = None
    exposure: str | None = None
    notes: list[str] = field(default_factory=list)

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Print the notes if the input is refused, since what was assumed may be the cause."""
        try:
            yield
        except db.InputError:
            for note in dict.fromkeys(self.notes):
                typer.echo(f"Warning: {note}", err=True)
            raise

    def areas(self, path: Path, variance: str | None, se: str | None) -> pd.DataFrame:
        """A table of direct estimates."""
        if (variance is None) == (se is None):
            raise db.InputError(
                "Give exactly one of --variance (the column of sampling variances) and --se "
                "(the column of standard errors)."
            )
        return self._read(path, se if variance is None else variance, with_outcome=True)

    def survey(self, path: Path, weights: str | None) -> db.Survey:
        """A sample of units."""
        sample = self._read(path, weights, with_outcome=True)
        return db.Survey(sample, area=self.area, weights=weights, psu=self.psu)

    def population(
        self, path: Path, size: str | None, sheet: str | None, sample: Path, identical: bool = False
    ) -> db.Population:
        """A census of units or, with `size`, rows of means."""
        shared = path.exists() and path.samefile(sample)
        if shared and self.sheet is not None and sheet is None:
            raise db.InputError(
                f"{path} holds the sample too. Name the population's sheet with --population-sheet."
            )
        table = replace(self, sheet=sheet or self.sheet)._read(path, size, with_outcome=False)
        if size is None and table[self.area].is_unique:
            raise db.InputError(
                f"{path} has one row for each area, but without --size each row counts as one "
                "unit of a census. If its rows hold area means, name the column of population "
                "sizes with --size."
            )
        return db.Population(table, area=self.area, size=size, identical=identical)

    def _read(self, path: Path, number: str | None, *, with_outcome: bool) -> pd.DataFrame:
        file = open_table(
            path,
            self.area,
            encoding=self.encoding,
            decimal=self.decimal,
            sheet=self.sheet,
            value_labels=self.value_labels,
        )
        outcome, covariates = split_formula(self.formula)
        kinds = covariate_kinds(covariates, file.names, str(path))
        if with_outcome:
            kinds |= outcome_kinds(outcome, file.names, str(path))
        for name, kind in ((self.psu, Kind.AREA), (self.exposure, Kind.NUMBER)):
            # The population may do without them.
            if name and (with_outcome or any(same_name(name, own) for own in file.names)):
                kinds[name] = kind
        if number is not None:
            kinds[number] = Kind.NUMBER
        table = file.read(kinds | {self.area: Kind.AREA})
        self.notes.extend(file.notes)
        return table
