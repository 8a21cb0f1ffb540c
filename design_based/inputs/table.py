"""A user's data frame, read one checked column at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from design_based.errors import InputError, counted, listing, suggestion
from design_based.frames import names_of, stored_numbers

Array = NDArray[Any]
Columns = str | Sequence[str]

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_NUMBERS = {"integer", "floating", "mixed-integer-float", "boolean", "decimal", "empty"}


def column_names(columns: Columns | None) -> tuple[str, ...]:
    """One name, several or none, as a tuple."""
    if columns is None:
        return ()
    return tuple(columns) if isinstance(columns, list | tuple) else (columns,)  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class Table:
    """A private copy of a frame, and what messages call it ("the sample")."""

    frame: pd.DataFrame
    name: str
    # pandas takes longer to hand out a column than a small model takes to use it.
    _columns: dict[str, pd.Series] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, data: Any, name: str, *, kept: bool = True) -> "Table":
        """Take a pandas, Polars or Arrow frame. Later changes to it do not reach the table.

        A table that is not `kept` beyond the user's call goes without that protection.
        """
        if isinstance(data, pd.DataFrame):
            frame = data.copy(deep=not _COPY_ON_WRITE) if kept else data
        else:
            frame = _to_pandas(data, name)
        if 0 in frame.shape:
            raise InputError(f"There are no rows in {name}. Check how it was read or filtered.")
        return cls(frame, name)

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, column: object) -> bool:
        return column in self._places or column in self.frame.columns

    @cached_property
    def names(self) -> tuple[Any, ...]:
        """The names of the columns."""
        return names_of(self.frame)

    @cached_property
    def _places(self) -> dict[Any, int | None]:
        """The position of each name, or None if several columns have it."""
        places: dict[Any, int | None] = {}
        for position, name in enumerate(self.names):
            places[name] = None if name in places else position
        return places

    def rows(self, keep: Array) -> "Table":
        """The rows where `keep` is true. Messages still use the original row labels."""
        return self if keep.all() else Table(self.frame[keep], self.name)

    def column(self, column: str) -> pd.Series:
        """A column as it is."""
        if not isinstance(column, str | int):
            raise InputError(
                f"Expected the name of a column of {self.name}, not a {type(column).__name__}. "
                "Add the values to the table and give their name."
            )
        if column in self._columns:
            return self._columns[column]
        if column not in self:
            hint = suggestion(column, self.frame.columns)
            if column in self.frame.index.names:
                hint = " It is the index: call .reset_index() first."
            raise InputError(
                f"There is no column {column!r} in {self.name}.{hint} "
                f"Its columns are {listing(self.frame.columns, 12)}."
            )
        values = self.frame[column]
        if isinstance(values, pd.DataFrame):
            raise InputError(f"Several columns of {self.name} are called {column!r}. Keep one.")
        self._columns[column] = values
        return values

    def plain(self, column: str) -> Array | None:
        """The column as it is, if it is there once, and NumPy holds it as numbers or booleans."""
        position = self._places.get(column) if isinstance(column, str) else None
        return None if position is None else stored_numbers(self.frame, position)

    def is_numeric(self, column: str) -> bool:
        """Whether a column holds numbers or booleans, however they are stored."""
        values = self.column(column)
        return values.dtype.kind in "fiub" or pd.api.types.infer_dtype(values) in _NUMBERS

    def numbers(self, column: str, *, missing: bool = False) -> Array:
        """A column as finite floats, with NaN for missing values if `missing` allows them."""
        plain = self.plain(column)
        array = self._converted(column) if plain is None else plain.astype(float, copy=False)
        if not np.isfinite(array).all():
            self.refuse(np.isinf(array), column, "is infinite")
            if not missing:
                self.refuse(np.isnan(array), column, "is missing")
        return array

    def _converted(self, column: str) -> Array:
        values = self.column(column)
        if not self.is_numeric(column):
            values = values.astype(object)
            if pd.api.types.infer_dtype(values) not in _NUMBERS:
                words = values[pd.to_numeric(values, errors="coerce").isna() & values.notna()]
                raise InputError(
                    f"Column {column!r} of {self.name} must hold numbers, but holds "
                    f"{listing((words if len(words) else values).dropna().unique(), 3)}. "
                    "Convert it to numbers, or to 0 and 1 for a proportion."
                )
        return values.to_numpy(float, na_value=np.nan)

    def refuse(
        self, rows: Array, column: str, fault: str, remedy: str = "Correct or remove those rows."
    ) -> None:
        """Raise an error that names the rows marked in `rows`, if there are any."""
        if rows.any():
            raise InputError(
                f"Column {column!r} of {self.name} {fault} in {counted(rows.sum(), 'row')} "
                f"({self.frame.index.name or 'index'} {listing(self.frame.index[rows])}). {remedy}"
            )


def _to_pandas(data: Any, name: str) -> pd.DataFrame:
    import narwhals

    try:
        frame = narwhals.from_native(data)
    except TypeError:
        raise InputError(
            f"Expected a pandas, Polars or Arrow data frame for {name}, not a "
            f"{type(data).__name__}. Read or convert it to one first."
        ) from None
    frame = (frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame).to_pandas()
    # Unordered categories arrive in order of first appearance, on which no result should depend.
    for column, dtype in frame.dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered:
            frame[column] = frame[column].cat.reorder_categories(dtype.categories.sort_values())
    return frame
