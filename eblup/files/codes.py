"""Areas and categories, spelt alike whichever format held them."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from design_based.errors import InputError, listing
from eblup.files.header import tidy
from eblup.files.numbers import TRUTH, Column, number_like

_TOTAL = r"(?i)^(grand )?totals?:?$"
_WHOLE = r"^(0|-?[1-9]\d{0,14})([.,]00?)?$"
_POINT_ZERO = "[.,]00?$"


class Levels(NamedTuple):
    """The levels of a factor as its file lists them, and whether they rise in that order."""

    names: list[str]
    ordered: bool


def spell(numbers: Any) -> Any:
    """Arrow numbers as text, whole ones without a point or an exponent."""
    text = numbers.cast(pa.large_string())
    if pa.types.is_integer(numbers.type):
        return text
    whole = pc.and_(pc.equal(pc.floor(numbers), numbers), pc.less(pc.abs(numbers), 2.0**63))
    integers = pc.if_else(whole, numbers, None).cast(pa.int64(), safe=False)
    return pc.coalesce(integers.cast(pa.large_string()), text)


def check_digits(column: Column, numbers: Any) -> None:
    """Refuse codes too long for their floating-point type, where two may have become one."""
    if pa.types.is_floating(numbers.type):
        exact = 2.0 ** (24 if numbers.type == pa.float32() else 53)
        long = np.abs(numbers.to_numpy(zero_copy_only=False)) > exact
        if long.any():
            raise InputError(
                f"{column} holds the code {column.first(long)}, which has more digits than its "
                "numeric type keeps. Make the column again from its source, as text."
            )


def areas(column: Column, notes: list[str]) -> Any:
    """Text as it stands, except that a column of whole numbers loses any `.0`."""
    blank, total = column.matches(r"^\.?$"), column.matches(_TOTAL)
    if blank.any():
        raise InputError(
            f"{column} has no area on {column.unit} {column.lines[blank][0]}. Give every row its "
            "area, or remove the row."
        )
    if total.any():
        raise InputError(
            f"{column} holds {column.first(total)}, which would be taken for an area. "
            "Remove that row, or rename it if it is one."
        )
    doubtful = column.matches("^(NA|N/A|#N/A|NaN|nan|NULL)$")
    if doubtful.any() and column.matches(r"^\d+$")[~doubtful].all():
        notes.append(
            f"{column} holds {column.first(doubtful)} among numeric codes. It was taken as "
            "the name of an area: remove those rows if it means that the area is unknown."
        )
    broken = column.matches(r"^#([A-Z/0]+[!?]|FORMULA .*)$")
    if broken.any():
        raise InputError(f"{column} holds the error {column.first(broken)}. Correct that cell.")
    rounded = column.matches(r"^\d[.,]\d+E\+\d\d$")
    if rounded.any():
        raise InputError(
            f"{column} holds {column.first(rounded)}, a code that a spreadsheet has rounded. "
            "Make the column again from its source, as text."
        )
    if column.matches(_POINT_ZERO).any() and column.matches(_WHOLE).all():
        column = column.holding(pc.replace_substring_regex(column.cells, _POINT_ZERO, ""))
    return text(column)


def categories(column: Column, order: Levels | None, notes: list[str]) -> Any:
    """Whole numbers stay numbers, so that a formula can name a level: `Treatment(2)`."""
    if column.matches(_WHOLE).all():
        whole = pc.replace_substring_regex(column.coded.dictionary, _POINT_ZERO, "")
        return whole.cast(pa.int64()).take(column.coded.indices).to_numpy()
    if column.matches(TRUTH).all():
        return column.matches("(?i)true").astype(np.int64)
    values = text(column, order)
    counts = pd.Series(values).value_counts(sort=False)
    levels, lone = counts.index.astype(object), counts.index[counts == 1]
    twins = levels[levels.map(_outline).duplicated(False)]
    if len(twins):
        notes.append(
            f"{column} holds {listing(twins, 6)}, which were taken as different categories. "
            "If they are the same, spell them alike."
        )
    elif len(lone) and counts.sum() >= 3 * len(counts):
        notes.append(f"{column} has only one row of {listing(lone)}. Correct it if it is misspelt.")
    return values


def _outline(label: str) -> str:
    """A label without its case, accents, leading zeros and final stop."""
    letters = unicodedata.normalize("NFKD", label).casefold().lstrip("0").rstrip(".")
    return re.sub("[\u0300-\u036f]", "", letters)


def text(column: Column, order: Levels | None = None) -> Any:
    """The cells as tidy strings, or as a categorical if their levels have an `order`."""
    labels = [*map(tidy, column.coded.dictionary.to_pylist()), None]
    values = np.array(labels, dtype=object)[pc.fill_null(column.coded.indices, -1).to_numpy()]
    if order is None:
        return values
    # A level that no row has is kept if there is an order, since a comparison may name it.
    used, names = set(labels), filter(None, dict.fromkeys(map(tidy, order.names)))
    return pd.Categorical(values, [n for n in names if order.ordered or n in used], order.ordered)


def are_codes(column: Column) -> bool:
    """Whether reading the cells as floats would lose a leading zero or a last digit."""
    return bool(column.matches(r"^(0\d+|-?\d{16,})$").any())


def are_truths(cells: Any) -> bool:
    """Whether every cell that is not null spells true or false."""
    return bool(pc.all(pc.match_substring_regex(cells, TRUTH)).as_py())


def are_numbers(shown: Column, written: Column, notes: list[str]) -> bool:
    """Whether a column of unknown use is numeric. `written` has the cells stored as text."""
    if are_codes(shown):
        return False
    present, words = shown.matches(""), written.matches("") & ~number_like(written)
    if words.any() and 2 * words.sum() <= present.sum():
        notes.append(
            f"{shown} was read as text, since it holds {written.first(words)} among its numbers."
        )
    return not words.any() or bool(written.matches(TRUTH)[present].all())


def labelled(
    column: Column, labels: Mapping[str, str], use: str, wanted: str | None, notes: list[str]
) -> Any:
    """The text of a column's value labels if it should replace the codes, and otherwise None.

    Codes that merely count the labels, as Stata's `encode` and R's factors make them,
    differ between two files that hold different areas. Matching on them would mix areas up.
    """
    present = [code for code in column.coded.dictionary.to_pylist() if code]
    named = {code: labels[code] for code in present if code in labels}
    if wanted == "codes" or all(code == label for code, label in named.items()):
        return None
    example = ", ".join(f"{code} = {label!r}" for code, label in list(named.items())[:3])
    as_code, complete = use in ("AREA", "CATEGORY"), len(named) == len(present)
    numeric = all(re.fullmatch(r"-?\d+([.,]\d+)?", label) for label in named.values())
    if wanted == "text":
        replace = as_code or (complete and (numeric or use != "NUMBER"))
    else:
        replace = complete and (numeric or (use != "NUMBER" and _merely_counted(labels, use)))
    if not replace:
        if use == "AREA":
            notes.append(
                f"{column} was read as its codes ({example}). For the labels, pass "
                "--value-labels text."
            )
        elif not as_code and (len(present) > 2 or (wanted and not complete)):
            notes.append(
                f"{column} was read as numbers, though it has value labels ({example}). If they "
                "are categories, use C() in the formula. If they mean no answer, make them missing."
            )
        return None
    spelt = [named.get(code, code) for code in column.coded.dictionary.to_pylist()]
    if len(set(spelt)) < len(spelt):
        twins = pd.Index(spelt)[pd.Index(spelt).duplicated()].unique()
        raise InputError(
            f"{column} gives several codes the label {listing(twins)}. Pass --value-labels codes."
        )
    if wanted is None:
        notes.append(
            f"{column} was read as its value labels ({example}). For the codes, pass "
            "--value-labels codes."
        )
    return pa.array(spelt, pa.large_string()).take(column.coded.indices)


def _merely_counted(labels: Mapping[str, str], use: str) -> bool:
    """Whether the codes count off distinct labels. Other than areas, they must be alphabetical."""
    for first in (0, 1):
        names = [labels.get(str(first + i), "") for i in range(len(labels))]
        if all(names) and len(set(names)) == len(names):
            alphabetical = names in (sorted(names), sorted(names, key=_outline))
            return use == "AREA" or (len(names) > 2 and alphabetical)
    return False
