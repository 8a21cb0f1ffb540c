"""A job's tables once they are read: their labels matched, and their derived columns added."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from design_based.errors import InputError, listing
from design_based.inputs.averaging import is_area_level
from design_based.inputs.conditions import are_codes, new_column
from design_based.inputs.labels import read_labels
from design_based.inputs.table import Table
from eblup.files.header import same_name
from eblup.files.table_file import Kind, TableFile
from eblup.jobs.labelled import Labelled
from eblup.jobs.section import Section


@dataclass(eq=False)
class JobTable:
    """An opened file, whose columns go by the job's names. `own` has the file's for those renamed.

    Its rows are `of_means` if they stand for several units that may differ.
    """

    file: TableFile
    area: tuple[str, ...]
    own: dict[str, str]
    of_means: bool = False
    frame: pd.DataFrame = field(default_factory=pd.DataFrame)
    labelled: dict[str, Labelled] = field(default_factory=dict)

    @property
    def names(self) -> tuple[str, ...]:
        """The names that the job can use."""
        taken = [*self.own, *self.own.values()]
        kept = (n for n in self.file.names if not any(same_name(n, other) for other in taken))
        return (*self.own, *kept)

    def has(self, name: str) -> bool:
        """Whether the file has a column."""
        return any(same_name(name, known) for known in self.names)

    def read(self, kinds: Mapping[str, Kind]) -> None:
        """Fill the frame with those of the columns that the file has."""
        own = {name: self.own.get(name, name) for name in kinds if self.has(name)}
        frame = self.file.read({theirs: kinds[name] for name, theirs in own.items()})
        self.frame = frame.set_axis(list(own), axis=1)
        self.labelled = {
            name: Labelled(self.frame, name, self.file, theirs, self.file.labels[theirs])
            for name, theirs in own.items()
            if theirs in self.file.labels and kinds[name] is not Kind.NUMBER
        }


def match_labels(
    tables: list[JobTable], streamed: Callable[[str], list[Any]], quoted: list[tuple[str, str]]
) -> None:
    """Read each labelled column as codes or as labels, whichever the rest of the job uses."""
    for table in tables:
        for name, column in table.labelled.items():
            if table.file.options.value_labels is not None:
                continue
            others = [other for other in tables if other is not table and name in other.frame]
            values = [value for other in others for value in other.frame[name].dropna().unique()]
            rivals = [other.labelled[name].names for other in others if name in other.labelled]
            words = [word for own, word in quoted if own == name]
            column.match([*values, *streamed(name)], rivals[0] if rivals else {}, words)
            for other in others:
                if name not in other.labelled:
                    column.label(other.frame)


def derive(tables: list[JobTable], derived: Section, needs: Mapping[str, list[str]]) -> list[str]:
    """Add each derived column to the tables that have what it `needs`. Gives the warnings."""
    notes = []
    for name, text in derived.values.items():
        able = [table for table in tables if all(column in table.frame for column in needs[name])]
        if all(table.has(name) for table in able):
            cause = "is a column already. Give it another name"
            cause = cause if able else f"needs {listing(needs[name])} in one table"
            raise derived.error(f"{name!r} {cause}.")
        for table in (table for table in able if not table.has(name)):
            if means := [
                c for c in needs[name] if table.of_means and _is_mean(c, table, tables[0])
            ]:
                notes.append(
                    f"{name!r} was not derived in {table.file.path}, whose rows hold means of "
                    f"{listing(means)}. Add the column there, or set identical=True if all the "
                    "units of a row share its values."
                )
                continue
            try:
                values = new_column(text, Table(table.frame, str(table.file.path)))
            except InputError as error:
                raise derived.error(f"{name}: {error}") from None
            whole = isinstance(values, np.ndarray) and (values % 1 == 0).all()
            table.frame[name] = values.astype(np.int64) if whole else values
    return notes


def _is_mean(column: str, table: JobTable, sample: JobTable) -> bool:
    """Whether a column of numbers differs between the units that a row stands for."""
    if column not in sample.frame or are_codes(table.frame[column], sample.frame[column]):
        return False
    units = Table(sample.frame, str(sample.file.path))
    area = read_labels(units, [name for name in sample.area if name in units]).codes
    return not is_area_level(np.nan_to_num(units.numbers(column, missing=True)), area)
