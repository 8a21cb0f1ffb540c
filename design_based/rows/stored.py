"""A population in Parquet, which each question reads again in batches."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from design_based.inputs.conditions import Condition
from design_based.inputs.formula import parse_side
from design_based.inputs.labels import read_labels
from design_based.inputs.streamed import ParquetRows, condensed
from design_based.inputs.table import Array, Table, column_names
from design_based.inputs.terms import Coding, code_covariates
from design_based.rows.held import Check, HeldRows, Result, Roles, Rows
from design_based.rows.summaries import AREA, SIZE, cells, extremes


@dataclass(frozen=True, eq=False)
class StoredRows(Rows):
    """The file's own area `stored[i]` has `stored_sizes[i]` units, in `levels[position[i]]`."""

    file: ParquetRows
    roles: Roles
    stored: pd.Index
    stored_sizes: Array
    position: Array
    sized: bool
    condition: Condition | None = None

    @classmethod
    def scan(cls, file: ParquetRows, roles: Roles, identical: bool) -> "StoredRows":
        """Find the areas of a file, and their sizes."""
        area = list(roles.area)

        def summary(table: Table) -> tuple[pd.DataFrame, bool]:
            part = _rows_of(table, roles, identical)
            labels = part.levels.tolist() if len(area) > 1 else {area[0]: part.levels}
            frame = pd.DataFrame(labels, columns=area).assign(**{AREA: 0, SIZE: part.area_sizes})
            return frame, part.has_sizes

        def frames() -> Iterator[pd.DataFrame]:
            for frame, has_sizes in file.each(_names(roles, roles.totals), summary):
                sized.append(has_sizes)
                yield frame

        sized: list[bool] = []
        found = condensed(frames(), lambda frame: cells(Table(frame, file.name), area, None))
        codes, levels = read_labels(Table(found, file.name), area)
        sizes, position = np.bincount(codes, found[SIZE]), np.arange(len(levels))
        return cls(levels, file, roles, levels, sizes, position, any(sized), identical=identical)

    @property
    def header(self) -> Table:
        return self.file.header

    @cached_property
    def area_sizes(self) -> Array:
        return np.bincount(self.position, self.stored_sizes, len(self.levels))

    @property
    def has_sizes(self) -> bool:
        return self.sized

    def batches(self, columns: Iterable[str], rows: int | None = None) -> Iterator[HeldRows]:
        for table in self.file.batches(self._with_own(columns), rows):
            yield from self._parts(table)

    def each(
        self, columns: Iterable[str], function: Callable[[HeldRows], Result]
    ) -> Iterator[Result]:
        for found in self.file.each(
            self._with_own(columns), lambda table: list(map(function, self._parts(table)))
        ):
            yield from found

    def whole(self) -> HeldRows:
        return self._whole

    def cells(
        self, labels: Iterable[str], mean: str | None = None, check: Check = Table.numbers
    ) -> HeldRows:
        labels, name = list(labels), self.file.name
        mean = None if mean in labels else mean

        def shrink(frame: pd.DataFrame) -> pd.DataFrame:
            return cells(Table(frame, name), labels, mean)

        def of_part(part: HeldRows) -> pd.DataFrame:
            checked = {} if mean is None else {mean: check(part.table, mean)}
            return shrink(_frame(part).assign(**checked))

        return self._held(condensed(self.each([*labels, *column_names(mean)], of_part), shrink))

    def extremes(self, columns: Iterable[str]) -> HeldRows:
        frames = map(_frame, self.batches(columns))
        return self._held(condensed(frames, lambda frame: extremes(Table(frame, self.file.name))))

    def coded(self, text: str) -> tuple[Coding, Array]:
        name = self.file.name
        side = parse_side(text, tuple(self.header.frame.columns), name)
        columns = list(side.columns.values())
        if side.learns:
            return next(self.batches(columns, self.file.count)).coded(text)
        first = next(self.batches(columns)).table
        labels = [c for a, c in side.columns.items() if a[1] == "c" or not first.is_numeric(c)]
        frames = (_frame(part).assign(**{AREA: 0}) for part in self.batches(columns))
        examples = condensed(frames, lambda frame: cells(Table(frame, name), labels, None))
        coding = code_covariates(text, Table(examples, name))[0]
        return coding, self.means(columns, coding.matrix)

    def regrouped(self, codes: Array, levels: pd.Index) -> Self:
        return replace(self, levels=levels, position=codes[self.position])

    def meeting(self, condition: Condition) -> Self:
        sizes = np.zeros(len(self.stored))
        for table in self.file.batches(_names(self.roles, condition.columns)):
            part = _rows_of(table, self.roles, self.identical)
            sizes[self.stored.get_indexer(part.levels)] += part.meeting(condition).area_sizes
        return replace(self, stored_sizes=sizes, condition=condition)

    @cached_property
    def _whole(self) -> HeldRows:
        return next(self.batches(self.header.frame.columns, self.file.count))

    def _with_own(self, columns: Iterable[str]) -> list[str]:
        return _names(self.roles, [*columns, *(self.condition.columns if self.condition else ())])

    def _parts(self, table: Table) -> Iterator[HeldRows]:
        """A batch with the areas of the whole, unless none of its rows meets the condition."""
        part = _rows_of(table, self.roles, self.identical)
        part = part.meeting(self.condition) if self.condition else part
        if len(part.area):
            codes = self.position[self.stored.get_indexer(part.levels)]
            yield replace(part.regrouped(codes, self.levels), sizes_known=self.sizes_known)

    def _held(self, frame: pd.DataFrame) -> HeldRows:
        """The rows of a frame that `_frame` laid out."""
        return HeldRows(
            self.levels,
            Table(frame, self.file.name),
            frame[AREA].to_numpy(),
            frame[SIZE].to_numpy(),
            identical=self.identical,
            sizes_known=self.sizes_known,
        )


def _names(roles: Roles, columns: Iterable[str]) -> list[str]:
    return [*roles.area, *column_names(roles.size), *columns]


def _rows_of(table: Table, roles: Roles, identical: bool) -> HeldRows:
    """A batch, with only its own areas."""
    totals = tuple(name for name in roles.totals if name in table)
    return HeldRows.read(table, replace(roles, totals=totals), identical)


def _frame(part: HeldRows) -> pd.DataFrame:
    return part.table.frame.assign(**{AREA: part.area, SIZE: part.size})
