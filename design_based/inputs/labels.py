"""Labels of areas, strata and groups: coded as integers, and matched between tables by value."""

import re
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from design_based.errors import InputError, counted, listing
from design_based.frames import integer_index
from design_based.inputs.table import Array, Table

WHOLE = "all"


class Labels(NamedTuple):
    """Row i carries the label `levels[codes[i]]`. Labels made of several columns are tuples."""

    codes: Array
    levels: pd.Index


def read_labels(table: Table, columns: Sequence[str]) -> Labels:
    """Code one or more columns, with the levels in sorted order."""
    if not columns:
        raise InputError(f"Name at least one column of {table.name} that holds the labels.")
    parts = [_read_column(table, column) for column in columns]
    if len(parts) == 1:
        return parts[0]
    codes, first = combine(*(part.codes for part in parts))
    levels = pd.MultiIndex.from_arrays([part.levels[part.codes[first]] for part in parts])
    return Labels(codes, levels.to_flat_index())


def read_areas(table: Table, columns: Sequence[str] | None) -> Labels:
    """Like `read_labels`, but without columns all rows lie in one area: the whole."""
    if columns is not None:
        return read_labels(table, columns)
    return Labels(np.zeros(len(table), dtype=np.intp), pd.Index([WHOLE]))


def combine(*codes: Array) -> tuple[Array, Array]:
    """Code the combinations that occur, in sorted order. Also give one row of each."""
    combined = _ranks(np.asarray(codes[0], dtype=np.intp))
    for part in codes[1:]:
        combined = _ranks(combined * (part.max(initial=0) + 1) + part)
    example = np.empty(combined.max(initial=-1) + 1, dtype=np.intp)
    example[combined] = np.arange(len(combined))
    return combined, example


def numbered(keys: Array) -> tuple[Array, Array]:
    """`pd.factorize` of whole numbers. Hashing is slow, so it is spared runs and sorted keys."""
    starts = np.ones(len(keys), dtype=bool)
    starts[1:] = keys[1:] != keys[:-1]
    run, heads = starts.cumsum() - 1, keys[starts]
    if (heads[1:] > heads[:-1]).all():
        return run, heads
    codes, distinct = pd.factorize(heads)
    return codes[run], distinct


def value_by_code(values: Array, codes: Array, size: int) -> tuple[Array, Array]:
    """The value that the rows of each code share, and the codes whose rows disagree."""
    shared = np.zeros(size, dtype=values.dtype)
    shared[codes] = values
    return shared, np.flatnonzero(np.bincount(codes, shared[codes] != values))


def locate(labels: pd.Index, among: pd.Index) -> Array:
    """The position of each label in `among`, or −1. The labels 1, 1.0 and "1" are the same."""
    found = among.get_indexer(labels)
    if (found < 0).any():
        position = {_text(label): i for i, label in enumerate(among)}
        found[found < 0] = [position.get(_text(label), -1) for label in labels[found < 0]]
    return found


def match(labels: pd.Index, among: pd.Index, what: str, here: str, there: str) -> Array:
    """Like `locate`, but every label must be found. The words describe them in the error."""
    found = locate(labels, among)
    absent = labels[found < 0]
    if len(absent) == 0:
        return found
    by_outline = {_outline(label): label for label in among}
    near = [
        f"{listing([label])} and {listing([by_outline[_outline(label)]])}"
        for label in absent
        if _outline(label) in by_outline
    ]
    remedy = (
        f"Near matches: {'; '.join(near[:5])}. Spell the labels the same way in both."
        if near
        else f"Add what is missing to {there}, or recode or remove those rows of {here}."
    )
    raise InputError(
        f"Found {counted(len(absent), what)} in {here} but not in {there}: "
        f"{listing(absent, 10)}. {remedy}"
    )


def lookalike_notes(levels: pd.Index, table: Table) -> list[str]:
    """A warning if two areas of one table differ only in case, spaces or leading zeros."""
    if levels.dtype.kind in "fiub":
        return []
    twins = levels[pd.Index([str(_outline(label)) for label in levels]).duplicated(keep=False)]
    if len(twins) == 0:
        return []
    return [
        f"Labels in {table.name} that differ only in case, spaces or leading zeros were taken as "
        f"different areas: {listing(twins, 6)}. If they are the same, spell them alike."
    ]


def _ranks(codes: Array) -> Array:
    """Each code's position among the distinct ones. Counting beats hashing if they are dense."""
    if codes.min(initial=0) < 0 or codes.max(initial=0) > 4 * len(codes):
        return pd.factorize(codes, sort=True)[0]
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def _read_column(table: Table, column: str) -> Labels:
    array = table.plain(column)
    if array is not None and array.dtype.kind == "i":  # nothing to check
        if (array[1:] > array[:-1]).all():
            return Labels(np.arange(len(array)), integer_index(array.copy()))
        if int(array.max()) - (least := int(array.min())) <= 4 * len(array):
            offsets = np.subtract(array, least, dtype=np.intp)  # counting beats hashing
            found = np.bincount(offsets) > 0
            distinct = (np.flatnonzero(found) + least).astype(array.dtype)
            codes = offsets if found.all() else (found.cumsum() - 1).take(offsets)
            return Labels(codes, integer_index(distinct))
    codes, levels = pd.factorize(table.column(column), sort=True)
    remedy = "Give those rows a label, or remove them."
    table.refuse(codes < 0, column, "is missing", remedy)
    categorical = isinstance(levels, pd.CategoricalIndex)
    levels = pd.Index(np.asarray(levels), tupleize_cols=False)
    if levels.dtype.kind == "f":
        table.refuse(~np.isfinite(levels.to_numpy())[codes], column, "is not finite", remedy)
    if levels.inferred_type == "string":
        texts = levels.tolist()  # pandas' string methods are slow to start
        blank = np.array([not text.strip() for text in texts], dtype=bool)
        table.refuse(blank[codes], column, "is blank", remedy)
        ordered_by_user = categorical and not levels.is_monotonic_increasing
        if not ordered_by_user and all(text.isascii() and text.isdigit() for text in texts):
            order = np.argsort(levels.to_numpy().astype(float), kind="stable")
            return Labels(np.argsort(order)[codes], levels[order])
    elif levels.inferred_type.startswith("mixed"):
        # A column pieced together from two sources may hold both 1 and "1".
        merged, first = combine(pd.factorize(pd.Series([_text(label) for label in levels]))[0])
        return Labels(merged[codes], levels[first])
    return Labels(codes, levels)


def _text(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_text, label))
    if isinstance(label, datetime):  # as files give it
        return str(label.replace(tzinfo=None)).removesuffix(" 00:00:00")
    whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return str(int(label) if whole or isinstance(label, bool | np.bool_) else label)


def _outline(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_outline, label))
    return re.sub(r"^0+(?=.)|(?<=\d)\.0+$", "", "".join(_text(label).casefold().split()))
