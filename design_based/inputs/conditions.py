"""Expressions that make a new column, or pick out some of a table's rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from design_based.errors import InputError
from design_based.inputs.formula import parse_outcome
from design_based.inputs.table import Array, Table
from design_based.inputs.terms import read_expression


@dataclass(frozen=True)
class Condition:
    """An expression that is true for the units of a subpopulation, and the `columns` it reads."""

    text: str
    columns: tuple[str, ...]

    @classmethod
    def of(cls, text: str, table: Table) -> "Condition":
        """Parse it against a table's columns."""
        if not isinstance(text, str):
            raise InputError(
                f"The condition must be text, such as 'age >= 16', not a {type(text).__name__}."
            )
        if text in table:
            return cls(f"`{text}`", (text,))
        return cls(text, columns_of(text, table.frame.columns, table.name))

    def holds(self, table: Table) -> Array:
        """Which rows meet it. A row for which that is unknown is refused, not left out."""
        value = read_expression(self.text, table)
        remedy = f"Say whether they belong, as in ({self.text}) & !is.na({self.columns[0]})."
        table.refuse(value.missing, self.text, "is neither true nor false", remedy)
        if value.is_labels or value.data.ndim > 1 or not np.isin(value.data, (0, 1)).all():
            raise InputError(
                f"The condition {self.text!r} must be true or false in each row of {table.name}. "
                "Compare the column with a value, as in age >= 16 or status == 'employed'."
            )
        return np.asarray(value.data == 1)


def columns_of(text: str, names: Iterable[Any], source: str) -> tuple[str, ...]:
    """The columns among `names` that an expression reads."""
    columns = tuple(dict.fromkeys(parse_outcome(text, tuple(names), source).columns.values()))
    if not columns:
        raise InputError(f"The expression {text!r} uses no column of {source}. Name one.")
    return columns


def new_column(text: str, table: Table) -> Any:
    """The values of an expression: numbers, with 1 and 0 for true and false, or else labels."""
    value = read_expression(text, table)
    if value.is_labels:
        return pd.Categorical.from_codes(value.data, value.levels, ordered=value.ordered)
    if value.data.size != len(table):
        raise InputError(f"The expression {text!r} gives several columns. It must give one.")
    return value.data.reshape(-1)


def are_codes(of_rows: pd.Series, of_units: pd.Series) -> bool:
    """Whether a column of rows that stand for several units holds their own values, not means."""
    if of_rows.dtype.kind not in "fiu":
        return True
    return set(of_rows.unique()) == set(of_units.dropna().unique())
