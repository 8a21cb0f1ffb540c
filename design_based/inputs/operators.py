"""R's operators on values. A result is missing only where the known values leave it open."""

import operator
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from design_based.errors import listing
from design_based.inputs.table import Array
from design_based.inputs.values import Fault, Value, alike_in_length, spell
from design_based.inputs.vetting import check_length

_ARITHMETIC: dict[str, Callable[..., Array]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power,
    "%": np.mod, "%%": np.mod, "//": np.floor_divide, "%/%": np.floor_divide,
}  # fmt: skip
_COMPARISONS = {
    "==": operator.eq, "!=": operator.ne,
    "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge,
}  # fmt: skip


def unary(symbol: str, x: Value) -> Value:
    """`!x`, `-x` or `+x`."""
    if symbol == "!":
        return Value("logical", 1 - truth(x))
    return Value("number", -x.numbers() if symbol == "-" else x.numbers(), whole=x.whole)


def binary(symbol: str, left: Value, right: Value) -> Value:
    """`left symbol right`."""
    if symbol == "%in%":
        return _among(left, right)
    if symbol == ":":
        return _range(left, right)
    alike_in_length(left, right)
    if symbol in _COMPARISONS:
        return _compare(symbol, left, right)
    if symbol in _ARITHMETIC and "basis" in (left.kind, right.kind):
        a, b = (x.data if x.kind == "basis" else x.numbers()[:, None] for x in (left, right))
        return Value.of_columns(_ARITHMETIC[symbol](a, b))
    if symbol in _ARITHMETIC:
        result = _ARITHMETIC[symbol](left.numbers(), right.numbers())
        if symbol == "**" and left.constant and right.constant and np.isinf(result).any():
            raise Fault("holds too large a power. Write the number out, as in 1e6.")
        return Value("number", result, whole=symbol != "/" and are_whole(left, right))
    a, b, deciding = truth(left), truth(right), float(symbol == "|")
    either = (a == deciding) | (b == deciding)
    return Value("logical", np.where(either, deciding, np.minimum(a, b)))


def are_whole(*values: Value) -> bool:
    """Whether all are whole numbers by construction."""
    return all(value.whole or value.kind == "logical" for value in values)


def truth(x: Value) -> Array:
    """1, 0 or NaN. Any number but 0 is true."""
    if x.is_labels:
        raise Fault(f"takes the labels of {x} as true or false. Write {x.example()}.")
    return np.abs(np.sign(x.numbers()))


def sorts_alike_everywhere(labels: Iterable[str]) -> bool:
    """Whether labels are in order both by character code and as a language's dictionary has it."""
    labels = list(labels)
    folded = [unicodedata.normalize("NFKD", label).casefold() for label in labels]
    letters = ["".join(filter(str.isalnum, label)) for label in folded]
    return all(keys == sorted(keys) for keys in (labels, folded, letters))


def _range(first: Value, last: Value) -> Value:
    if not (first.constant and last.constant and len(first.data) == len(last.data) == 1):
        raise Fault("has ':' inside a function, where it needs two numbers, as in 1:3.")
    start, span = first.numbers()[0], last.numbers()[0] - first.numbers()[0]
    steps = np.arange(check_length(abs(span) + 1 + 1e-10))
    return Value("number", start + np.sign(span) * steps, whole=first.whole)


def _among(x: Value, listed: Value) -> Value:
    if not listed.constant:
        raise Fault("needs a list of constants after %in%, as in c(1, 2). For a column, use ==.")
    a, b = _comparable(x, listed, by_order=False)
    found = np.isin(a, b) | (np.isnan(a) & np.isnan(b).any())
    return Value("logical", found.astype(float))


def _compare(symbol: str, left: Value, right: Value) -> Value:
    a, b = _comparable(left, right, by_order=symbol not in ("==", "!="))
    return Value("logical", np.where(np.isnan(a) | np.isnan(b), np.nan, _COMPARISONS[symbol](a, b)))


def _comparable(left: Value, right: Value, by_order: bool) -> tuple[Array, Array]:
    """Floats that compare as the two values do."""
    if not (left.is_labels or right.is_labels):
        return left.numbers(), right.numbers()
    if left.is_na or right.is_na:
        return np.where(left.missing, np.nan, 0), np.where(right.missing, np.nan, 0)
    if "date" in (left.kind, right.kind):
        return _ranks(left, right, _moments(left, right), _moments(right, left))
    if by_order and (left.ordered or right.ordered):
        order = left if left.ordered else right
        return _positions(left, order), _positions(right, order)
    if not (left.is_labels and right.is_labels):
        return _as_numbers(left, right, by_order), _as_numbers(right, left, by_order)
    texts = left.spelt(), right.spelt()
    if by_order:
        alphabet = sorts_alike_everywhere(sorted({*texts[0].levels, *texts[1].levels}))
        if not alphabet or "factor" in (left.kind, right.kind):
            raise Fault(_unordered(right if left.constant else left))
    return _ranks(*texts, list(texts[0].levels), list(texts[1].levels))


def _ranks(left: Value, right: Value, first: list[Any], second: list[Any]) -> tuple[Array, Array]:
    ranks = pd.factorize(np.array(first + second, dtype=object), sort=True)[0]
    return left.by_level(ranks[: len(first)]), right.by_level(ranks[len(first) :])


def _moments(x: Value, other: Value) -> list[Any]:
    """Text is a time by the clock of the dates that it is compared with."""
    if x.kind == "date":
        return list(pd.to_datetime(x.levels))
    if not x.is_labels or not x.spelt().levels.str.match(r"\d{4}-\d\d-\d\d").all():
        raise Fault(f"compares the dates {other} with {x}. Write a date as '2024-03-31'.")
    return list(pd.to_datetime(x.levels, format="ISO8601").tz_localize(_zone(other)))


def _zone(dates: Value) -> Any:
    return getattr(dates.levels, "tz", None)


def _positions(x: Value, order: Value) -> Array:
    levels = pd.Index([spell(level) for level in order.levels])
    if x.kind == "factor" and not (x.ordered and list(map(spell, x.levels)) == list(levels)):
        raise Fault(
            f"compares {order} with {x}, whose levels are not in the same order. Give both the "
            "same, as in ordered(x, levels=c('low', 'high'))."
        )
    text = x.spelt().observed()
    found = levels.get_indexer(text.levels)
    if (found < 0).any():
        raise Fault(
            f"compares {order} with {listing(text.levels[found < 0], 3)}, which is not among its "
            f"levels. Use one of {listing(levels, 12)}."
        )
    return text.by_level(found)


def _as_numbers(x: Value, other: Value, by_order: bool) -> Array:
    """Labels that are compared with numbers, if R's comparison of the two as text would agree."""
    if not x.is_labels:
        return x.numbers()
    if x.levels.dtype.kind in "fiub":
        return x.by_level(x.levels.to_numpy(float))
    labels = [spell(level) for level in x.levels]
    numbers = pd.to_numeric(np.array(labels, dtype=object), errors="coerce").astype(float)
    if other.kind == "logical":
        numbers = np.array([{"TRUE": 1, "FALSE": 0}.get(label, np.nan) for label in labels])
    elif [spell(number) for number in numbers] != labels:
        numbers = numbers * np.nan
    if by_order or np.isnan(numbers).any():
        kind = "true or false" if other.kind == "logical" else "numbers"
        remedy = (
            f"Write {'TRUE or FALSE' if other.kind == 'logical' else 'a number'} without quotes."
            if x.constant
            else f"Put a label in quotes, as in {x.example()}, or if the labels are numbers write "
            f"as.numeric(as.character({x}))."
        )
        raise Fault(f"compares text ({listing(labels, 3)}) with {kind}. {remedy}")
    return x.by_level(numbers)


def _unordered(x: Value) -> str:
    return (
        f"compares {x} by order, but its labels {listing(x.levels, 4)} have no sure order. List "
        f"those that count, as in {x} %in% c({listing(x.levels[-2:])}), or give the order, as in "
        f"ordered({x}, levels=c('low', 'high'))."
    )
