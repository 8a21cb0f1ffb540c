"""What estimators may ask of a population, and the case of rows in memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Self, TypeVar

import numpy as np
import pandas as pd

from design_based.inputs.averaging import is_area_level, terms_falsified_by_averaging
from design_based.inputs.conditions import Condition
from design_based.inputs.labels import read_areas
from design_based.inputs.table import Array, Table
from design_based.inputs.terms import Coding, code_covariates

Result = TypeVar("Result")
Check = Callable[[Table, str], Array]


@dataclass(frozen=True)
class Roles:
    """The columns that label the `area`, give a row's `size`, and hold `totals`."""

    area: tuple[str, ...]
    size: str | None = None
    totals: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Rows(ABC):
    """A population's rows. Only `whole` needs memory for all of them.

    `levels` are the areas' labels. If `identical`, all units of a row share its values. Without
    `sizes_known`, each row is the means of an area.
    """

    levels: pd.Index
    _: KW_ONLY
    identical: bool = False
    sizes_known: bool = True

    @property
    @abstractmethod
    def header(self) -> Table:
        """For the table's name and the names of its columns."""

    @property
    @abstractmethod
    def area_sizes(self) -> Array:
        """The number of units in each area."""

    @property
    @abstractmethod
    def has_sizes(self) -> bool:
        """Whether some row stands for another number of units than 1."""

    @abstractmethod
    def batches(self, columns: Iterable[str]) -> Iterator["HeldRows"]:
        """Parts in memory that have these columns, with the areas of the whole."""

    @abstractmethod
    def whole(self) -> "HeldRows":
        """Every row and column, in memory."""

    @abstractmethod
    def cells(
        self, labels: Iterable[str], mean: str | None = None, check: Check = Table.numbers
    ) -> "HeldRows":
        """Rows in memory with these labels, and the column `mean`, which `check` reads."""

    @abstractmethod
    def extremes(self, columns: Iterable[str]) -> "HeldRows":
        """Rows in memory that show whether these columns vary within areas. They do not add up."""

    @abstractmethod
    def coded(self, text: str) -> tuple[Coding, Array]:
        """The right side of a formula, coded on the population itself, and its area means."""

    @abstractmethod
    def regrouped(self, codes: Array, levels: pd.Index) -> Self:
        """The same rows, with area i merged into `levels[codes[i]]`."""

    @abstractmethod
    def meeting(self, condition: Condition) -> Self:
        """The rows that meet a condition. Some areas may be left with no units."""

    def each(
        self, columns: Iterable[str], function: Callable[["HeldRows"], Result]
    ) -> Iterator[Result]:
        """A function of each of the `batches`, in order. It may run in another process."""
        return map(function, self.batches(columns))

    @property
    def are_means(self) -> bool:
        """Whether a row holds means over units that may differ."""
        return not self.identical and (self.has_sizes or not self.sizes_known)

    def means(self, columns: Iterable[str], values: Callable[[Table], Array]) -> Array:
        """Area means, (areas, p), of a function of some columns that gives (rows, p)."""
        sums = sum(self.each(columns, lambda part: part.sums(values(part.table))))
        return np.asarray(sums / self.area_sizes[:, None])

    def mean(self, column: str) -> Array:
        """The area means of one column."""
        return self.means([column], lambda table: table.numbers(column)[:, None])[:, 0]

    def counts(self, column: str) -> Array:
        """The area sums of a column that holds a count or a total for each row."""

        def sums(part: HeldRows) -> Array:
            values = part.table.numbers(column)
            values = values * part.size if column in part.totals else values
            return np.bincount(part.area, values, len(part.levels))

        return sum(self.each([column], sums), np.zeros(len(self.levels)))

    def falsified(self, coding: Coding, sample: Table, sample_area: Array) -> list[str]:
        """The terms about units whose means cannot be had from these rows."""
        if not self.are_means or coding.spec is None:
            return []
        rows = self.extremes(coding.side.columns.values())
        return terms_falsified_by_averaging(coding, sample, sample_area, rows.table, rows.area)

    def hides_variation(self, column: str, sampled: Array, sample_area: Array) -> bool:
        """Whether rows hold means of a column that differs between an area's units."""
        if not self.are_means:
            return False
        rows = self.extremes([column])
        values = np.concatenate([sampled, rows.table.numbers(column)])
        return not is_area_level(values, np.concatenate([sample_area, rows.area]))


@dataclass(frozen=True, eq=False)
class HeldRows(Rows):
    """Row i of the `table` stands for `size[i]` units of the area `levels[area[i]]`.

    The columns that were given as `totals` now hold means.
    """

    table: Table
    area: Array
    size: Array
    totals: tuple[str, ...] = ()

    @classmethod
    def read(cls, table: Table, roles: Roles, identical: bool) -> "HeldRows":
        """Check the rows, and keep those that have units."""
        labels = read_areas(table, roles.area or None)
        codes, size = labels.codes, np.ones(len(table))
        if roles.size is not None:
            size = table.numbers(roles.size)
            table.refuse(size < 0, roles.size, "is negative")
        keep, means = size > 0, {}
        for column in roles.totals:
            total = table.numbers(column)
            table.refuse(~keep & (total != 0), column, "has a total but no units")
            means[column] = total / np.where(keep, size, 1)
        if means:
            table = Table(table.frame.assign(**means), table.name)
        if not keep.all():
            table, codes, size = table.rows(keep), codes[keep], size[keep]
        return cls(labels.levels, table, codes, size, roles.totals, identical=identical)

    @property
    def header(self) -> Table:
        return self.table

    @cached_property
    def area_sizes(self) -> Array:
        return np.bincount(self.area, self.size, len(self.levels)).astype(float)

    @cached_property
    def has_sizes(self) -> bool:
        return bool((self.size != 1).any())

    def sums(self, values: Array) -> Array:
        """The sums over each area's units, (areas, p), of values for each row, (rows, p)."""
        columns = (self.size * column if self.has_sizes else column for column in values.T)
        return np.column_stack([np.bincount(self.area, c, len(self.levels)) for c in columns])

    def batches(self, columns: Iterable[str]) -> Iterator["HeldRows"]:
        yield self

    def whole(self) -> "HeldRows":
        return self

    def cells(
        self, labels: Iterable[str], mean: str | None = None, check: Check = Table.numbers
    ) -> "HeldRows":
        return self

    def extremes(self, columns: Iterable[str]) -> "HeldRows":
        return self

    def coded(self, text: str) -> tuple[Coding, Array]:
        coding, values = code_covariates(text, self.table)
        return coding, self.sums(values) / self.area_sizes[:, None]

    def regrouped(self, codes: Array, levels: pd.Index) -> Self:
        return replace(self, levels=levels, area=codes[self.area])

    def meeting(self, condition: Condition) -> Self:
        keep = condition.holds(self.table)
        return replace(
            self, table=self.table.rows(keep), area=self.area[keep], size=self.size[keep]
        )
