"""A table's columns as values of a formula, each of the type that it had in the first table."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from design_based.errors import InputError
from design_based.inputs.labels import match, read_labels
from design_based.inputs.table import Array, Table
from design_based.inputs.values import Value

_DATES = ("date", "datetime", "datetime64", "timedelta", "timedelta64")


@dataclass(frozen=True, eq=False)
class Column:
    """The column `name` as the table `source` stores it.

    `order` has the levels of an ordered factor. `labelled` says that a formula takes it as
    categories, which are matched by label however they are stored.
    """

    name: str
    source: str
    kind: str
    labelled: bool
    order: pd.Index | None = None

    @classmethod
    def of(cls, name: str, table: Table, category: bool, bare: bool) -> "Column":
        """`category` says that it stands in `C()`, and `bare` that it is a factor of a term."""
        values = table.column(name) if (plain := table.plain(name)) is None else plain
        if isinstance(values.dtype, pd.CategoricalDtype):
            order = pd.Index(np.asarray(values.dtype.categories)) if values.dtype.ordered else None
            return cls(name, table.name, "factor", category or bare, order)
        if plain is not None or table.is_numeric(name):
            if category:
                return cls(name, table.name, "factor", True)
            logical = values.dtype.kind == "b" or (
                values.dtype.kind == "O" and pd.api.types.infer_dtype(values) == "boolean"
            )
            return cls(name, table.name, "logical" if logical else "number", False)
        kind = "date" if pd.api.types.infer_dtype(values) in _DATES else "text"
        return cls(name, table.name, kind, category or bare)

    @property
    def is_numeric(self) -> bool:
        """Whether it is read as floats."""
        return self.kind in ("number", "logical")

    def numbers(self, table: Table, missing: bool = False) -> Array:
        """A numeric column's floats. In a row of means, a logical is the share that is true."""
        values = table.numbers(self.name, missing=missing)
        if self.kind == "logical" and table.column(self.name).dtype.kind != "b":
            fault = f"is true or false in {self.source}, but is not between 0 and 1"
            remedy = "Store it the same way in both, or give the share that is true."
            table.refuse(np.abs(values - 0.5) > 0.5 + 1e-9, self.name, fault, remedy)
        return values

    def check_slope(self, table: Table) -> None:
        """Refuse to fit a slope to what another table holds as categories."""
        if self.kind == "number" and isinstance(table.column(self.name).dtype, pd.CategoricalDtype):
            raise InputError(
                f"Column {self.name!r} holds numbers in {self.source} but categories in "
                f"{table.name}. Write C({quoted(self.name)}) for categories, or store it as "
                "numbers in both for a slope."
            )

    def read(self, table: Table) -> Value:
        """The column of any table."""
        if self.is_numeric:
            return Value(self.kind, self.numbers(table, missing=True))
        values = table.column(self.name)
        present = values.notna().to_numpy()
        codes, levels = np.full(len(values), -1), pd.Index([], dtype=object)
        if present.any():
            rows = table if present.all() else Table(values[present].to_frame(), table.name)
            codes[present], levels = read_labels(rows, [self.name])
            if self.kind != "factor" and not self.labelled and table.is_numeric(self.name):
                raise InputError(
                    f"Column {self.name!r} holds text in {self.source} but numbers in "
                    f"{table.name}. Store it the same way in both."
                )
        # Where only this table knows an order, the alphabet must not stand in for it.
        kind = "factor" if getattr(values.dtype, "ordered", False) else self.kind
        value = Value(kind, codes, levels)
        if self.order is None:
            return value
        found = match(levels, self.order, f"{self.name!r} value", table.name, self.source)
        return replace(value.recoded(found, self.order), ordered=True, numbered=True)


def quoted(name: str) -> str:
    """A column's name as a formula must hold it."""
    return name if name.replace(".", "_").isidentifier() and name[0] != "." else f"`{name}`"
