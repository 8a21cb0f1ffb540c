"""What an expression gives: a column with one of R's types, in which values may be missing."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from design_based.errors import listing
from design_based.inputs.syntax import Node
from design_based.inputs.table import Array

_NO_LEVELS = pd.Index([], dtype=object)


class Fault(Exception):
    """What is wrong with a piece of a formula, in words that may hold aliases."""


@dataclass(frozen=True, eq=False)
class Value:
    """A value for each row, or if `constant` one value or a list of them.

    A number or a logical has floats in `data`, with NaN where it is missing. Text, a factor and a
    date have positions in `levels`, or −1. A basis has a column for each of its `levels`.
    """

    kind: str
    data: Array
    levels: pd.Index = field(default_factory=lambda: _NO_LEVELS)
    constant: bool = False
    node: Node | None = None
    # The rows that lack a value because the data does. In any other gap it is undefined.
    absent: Array | None = None
    # Whole numbers by construction, whose categories are named 2 and not 2.0.
    whole: bool = False
    ordered: bool = False
    # Whether the positions of a factor's levels are sure to be those that R would have.
    numbered: bool = False
    contrast: Any = None
    # Whether the columns of a basis add up to 1.
    spans_intercept: bool = False

    @classmethod
    def of_labels(cls, labels: Any, constant: bool = False) -> "Value":
        """Text, from an array in which None is missing."""
        codes, levels = pd.factorize(np.asarray(labels, dtype=object), sort=True)
        return cls("text", codes, pd.Index(levels), constant)

    @classmethod
    def of_columns(cls, data: Array, first: int = 0, spans_intercept: bool = False) -> "Value":
        """A basis, whose columns are named by numbers from `first`."""
        names = pd.RangeIndex(first, first + data.shape[1])
        return cls("basis", data, names, spans_intercept=spans_intercept)

    def __str__(self) -> str:
        return str(self.node)

    @property
    def is_labels(self) -> bool:
        """Whether `data` holds positions in `levels`."""
        return self.kind in ("text", "factor", "date")

    @property
    def missing(self) -> Array:
        """Which rows have no value."""
        if self.is_labels:
            return self.data < 0
        gaps = np.isnan(self.data)
        return np.asarray(gaps.any(axis=1)) if self.kind == "basis" else gaps

    @property
    def is_na(self) -> bool:
        """Whether it is the constant NA, which goes with any type."""
        return self.constant and bool(self.missing.all())

    def by_level(self, values: Any, missing: Any = np.nan) -> Array:
        """Spread a value for each level over the rows."""
        return np.append(values, [missing])[self.data]

    def spelt(self) -> "Value":
        """As text, in R's spelling."""
        if self.is_labels:
            codes, levels = self.data, self.levels
        else:
            codes, levels = pd.factorize(self.numbers())
            levels = levels.astype(bool) if self.kind == "logical" else levels
        text = Value.of_labels([spell(level) for level in levels])
        return Value("text", np.append(text.data, -1)[codes], text.levels, self.constant, self.node)

    def numbers(self) -> Array:
        """The floats of a number or a logical. Anything else is refused."""
        if self.kind in ("number", "logical"):
            return self.data
        if self.kind == "basis":
            raise Fault(f"computes with {self}, which is several columns. Make it a term alone.")
        if self.constant:
            raise Fault(f"does arithmetic on text, {self}. Write a number without quotes.")
        if self.kind == "date":
            raise Fault(f"does arithmetic on the dates {self}. Compute the column beforehand.")
        raise Fault(
            f"does arithmetic on a column of labels: {self} holds {listing(self.levels, 3)}. "
            f"Compare it, as in {self.example()}, or if the labels are numbers write "
            f"as.numeric(as.character({self}))."
        )

    def example(self, name: str | None = None) -> str:
        """A condition on these labels, for a message."""
        labels = [spell(level) for level in self.levels] or ["yes"]
        agreeing = [label for label in labels if label.casefold() in ("yes", "y", "true", "1")]
        return f"{name or self} == {(agreeing or labels)[-1]!r}"

    def observed(self) -> "Value":
        """Without the levels that no row has."""
        used = np.bincount(self.data + 1, minlength=len(self.levels) + 1)[1:] > 0
        return self if used.all() else self.recoded(np.cumsum(used) - 1, self.levels[used])

    def recoded(self, positions: Array, levels: pd.Index) -> "Value":
        """With level i moved to `levels[positions[i]]`."""
        return replace(self, data=self.by_level(positions, -1).astype(np.intp), levels=levels)


def spell(label: Any) -> str:
    """A label as R's `as.character` writes it, but with no exponent on a whole number."""
    if isinstance(label, bool | np.bool_):
        return "TRUE" if label else "FALSE"
    if isinstance(label, float | np.floating):
        return f"{label + 0.0:.15g}".replace("inf", "Inf")
    return str(label).removesuffix(" 00:00:00") if isinstance(label, pd.Timestamp) else str(label)


def alike_in_length(*values: Value) -> None:
    """Refuse to pair a list with the rows, along which R would repeat it."""
    for value in values:
        if value.constant and len(value.data) != 1 and not all(v.constant for v in values):
            raise Fault(
                f"pairs the rows with the list {value}. To ask for any of its values, write "
                f"x %in% {value}."
            )
