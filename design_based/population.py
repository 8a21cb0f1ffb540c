"""What is known about the areas: their sizes and the means of their covariates."""

import os
from concurrent.futures import Executor
from copy import copy
from dataclasses import KW_ONLY, InitVar, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from design_based.errors import InputError, check_choice, listing
from design_based.inputs.conditions import Condition, are_codes
from design_based.inputs.labels import WHOLE
from design_based.inputs.streamed import ParquetRows
from design_based.inputs.table import Columns, Table, column_names
from design_based.rows.held import HeldRows, Roles, Rows
from design_based.rows.stored import StoredRows
from design_based.running import check_executor


@dataclass(frozen=True, eq=False, repr=False)
class Population:
    """A census of units, a table of cells, or one row of means for each area.

    Parameters
    ----------
    data
        A pandas, Polars or Arrow frame whose columns carry the sample's names. It is copied. Or
        the path of a Parquet file or of a folder of them, which each fit reads in batches.
    area
        The column, or columns, that label the area. A national estimate needs none.
    size
        The column that says how many units a row stands for. Without it each row is one unit.
    totals
        The numeric columns that hold sums over a row's units. All others hold means.
    identical
        Whether all units of a row share its values, as in covariate patterns with counts. Only
        then can a term such as `log(x)` or `x:z` be taken from a row of several units.
    executor
        Any of `concurrent.futures`, whose workers then read the Parquet files and predict from
        them. They must see the same path. It does not change the result.

    Examples
    --------
    >>> import pandas as pd
    >>> cells = pd.DataFrame({"county": ["a", "a", "b"], "sex": list("fmf"), "N": [60, 40, 90]})
    >>> Population(cells, area="county", size="N")
    Population(190 units in 2 areas)
    """

    data: InitVar[Any]
    _: KW_ONLY
    area: Columns | None = None
    size: str | None = None
    totals: Columns = ()
    identical: bool = False
    executor: InitVar[Executor | None] = None

    _rows: Rows = field(init=False)
    # A subpopulation's condition, the size of the whole, and why its units are unknown if they are.
    _subset: Condition | None = field(init=False, default=None)
    _whole_size: float | None = field(init=False, default=None)
    _unknown: str = field(init=False, default="")

    def __post_init__(self, data: Any, executor: Executor | None) -> None:
        check_executor(executor)
        check_choice("identical", self.identical, (False, True))
        roles = Roles(column_names(self.area), self.size, column_names(self.totals))
        if isinstance(data, str | os.PathLike):
            file = ParquetRows(data, "the population", executor)
            rows: Rows = StoredRows.scan(file, roles, self.identical)
        else:
            rows = HeldRows.read(Table.of(data, "the population"), roles, self.identical)
        vars(self).update(_rows=rows)
        if (empty := rows.area_sizes == 0).any():
            raise InputError(
                f"The population size is 0 in areas {listing(rows.levels[empty])}, so they "
                f"have no mean. Remove them, or correct column {self.size!r}."
            )

    @classmethod
    def from_means(cls, data: Any, *, area: Columns) -> "Population":
        """One row of covariate means for each area, when the areas' sizes are unknown.

        It gives means only, with no finite-population correction.
        """
        population = cls(data, area=area)
        rows = population._rows
        repeated = rows.levels[rows.area_sizes > 1]
        if len(repeated):
            raise InputError(
                f"Areas {listing(repeated)} have more than one row of means. Keep one row for "
                "each area, or use Population(..., size=...) so that rows can be averaged."
            )
        return population._with(replace(rows, sizes_known=False))

    def __repr__(self) -> str:
        sizes = self._rows.area_sizes
        units = f"{sizes.sum():,.0f} units in" if self._rows.sizes_known else "means of"
        return f"Population({units} {len(sizes):,} areas)"

    def _with(self, rows: Rows, **fields: Any) -> "Population":
        population = copy(self)
        vars(population).update(_rows=rows, **fields)
        return population

    def _as_one_area(self) -> "Population":
        rows = self._rows
        if len(rows.levels) > 1 and not rows.sizes_known:
            raise InputError(
                "A national estimate needs the areas' sizes, to average their means. Give "
                "Population(..., size=), or one row of national means."
            )
        codes = np.zeros(len(rows.levels), dtype=np.intp)
        return self._with(rows.regrouped(codes, pd.Index([WHOLE])), area=None)

    def _narrowed(self, condition: Condition, sample: Table) -> "Population":
        """The units that meet a condition, in the areas that have any."""
        if self._subset == condition:
            return self
        rows = self._rows
        fields = {"_subset": condition, "_whole_size": self._size}
        unknown = [name for name in condition.columns if name not in rows.header]
        if not unknown and rows.are_means:
            cells = rows.cells(condition.columns).table
            unknown = [
                name
                for name in condition.columns
                if not are_codes(cells.column(name), sample.column(name))
            ]
        if unknown:
            why = (
                f"the population's units where {condition.text}, but its rows do not give their "
                f"own {listing(unknown)}. Add that to a census or to cells with identical=True, or "
                "use Direct for means and Expansion for totals."
            )
            return self._with(replace(rows, sizes_known=False), **fields, _unknown=why)
        rows = rows.meeting(condition)
        if not (kept := rows.area_sizes > 0).any():
            raise InputError(
                f"No unit of the population meets the condition {condition.text!r}. Code "
                f"{listing(condition.columns)} alike in both tables."
            )
        return self._with(rows.regrouped((kept.cumsum() - 1).clip(0), rows.levels[kept]), **fields)

    @property
    def _size(self) -> float | None:
        """The number of units that the whole sample stands for, if it is known."""
        if self._subset is not None:
            return self._whole_size
        return self._rows.area_sizes.sum() if self._rows.sizes_known else None
