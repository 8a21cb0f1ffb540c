"""Numbers as people write them, with either decimal mark and with thousands separators."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from design_based.errors import InputError
from design_based.inputs.table import Array

# A dash is not here: statistical tables use it both for "missing" and for "zero".
_MISSING = ("", ".", "..", ":", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null")
_SPACERS = " '’\u00a0\u2009\u202f"
_OTHER = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}
TRUTH = "(?i)^(true|false)$"
_EITHER_WAY = r"^[-+−]?[1-9]\d{0,2}[.,]\d{3}$"
_QUANTITY = rf"^[-+−(]?[$€£¥]? ?[-−]?[.,]?\d[\d.,{_SPACERS}]*([eE][-+]?\d+)?([%$€£¥*)]| \pL+)?$"


@dataclass(frozen=True, eq=False)
class Column:
    """A column's `cells` as Arrow text, null where missing, and where they are for messages."""

    name: str
    path: Path
    cells: Any
    lines: Array
    unit: str = "line"

    def holding(self, cells: Any) -> "Column":
        """The same column with other cells."""
        return replace(self, cells=cells)

    @cached_property
    def coded(self) -> Any:
        """The distinct cells as `dictionary`, and each row's place in it as `indices`."""
        return pc.dictionary_encode(self.cells)

    def matches(self, pattern: str) -> Array:
        """Which cells match a regular expression. Missing ones do not."""
        found = pc.match_substring_regex(self.coded.dictionary, pattern).take(self.coded.indices)
        return pc.fill_null(found, False).to_numpy(zero_copy_only=False)

    def first(self, marked: Array) -> str:
        """The first marked cell and its line."""
        row = int(marked.argmax())
        return f"{self.cells[row].as_py()[:60]!r} on {self.unit} {self.lines[row]}"

    def __str__(self) -> str:
        return f"Column {self.name!r} of {self.path}"


def without_missing(cells: Any) -> Any:
    """The cells, with null for each sign of a missing value."""
    missing = pc.is_in(pc.ascii_lower(cells), pa.array(_MISSING, cells.type))
    return pc.if_else(missing, pa.scalar(None, cells.type), cells)


def holds_quantities(column: Column) -> bool:
    """Whether any cell is a number, even one with a unit, or true or false."""
    pattern = f"{_QUANTITY}|{TRUTH}"
    early = pc.any(pc.match_substring_regex(column.cells[:1000], pattern)).as_py()
    return bool(early or column.matches(pattern).any())


def number_like(column: Column) -> Array:
    """Which cells are plain numbers, under either decimal mark."""
    return column.matches(f"{_pattern('.')}|{_pattern(',')}")


def read_numbers(
    columns: list[Column], separator: str, decimal: str | None, notes: list[str]
) -> dict[str, Array]:
    """The numeric columns of one file as floats.

    Most columns can be read with only one decimal mark. One that holds nothing but the likes of
    `1.234` takes the mark from `decimal`, from the other columns, or from a comma as separator.
    """
    readings = {column: _readings(column) for column in columns}
    shown = {mark for found in readings.values() if len(found) == 1 for mark in found if mark}
    numbers = {}
    for column, found in readings.items():
        if len(found) == 1:
            (mark,) = found
            _check_not_mixed(column, mark, decimal)
        else:
            mark = _settle(column, shown, separator, decimal, notes)
        numbers[column.name] = found[mark]
    return numbers


def _readings(column: Column) -> dict[str, Array]:
    """The values under each decimal mark that fits, or under "" if the mark makes no difference."""
    truth = _truth_values(column.cells)
    if truth is not None:
        return {"": truth}
    marked = any(pc.any(pc.match_substring(column.cells, mark)).as_py() for mark in ".,")
    tried = {mark: _parse(column.cells, mark or ".") for mark in (".," if marked else [""])}
    found = {mark: values for mark, values in tried.items() if values is not None}
    if not found:
        raise _not_numbers(column)
    return found


def _pattern(mark: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}([{_OTHER[mark]}{_SPACERS}]\d{{3}})+"
    lakhs = r"|[1-9]\d?(,\d\d)+,\d{3}" if mark == "." else ""
    return rf"^[-+−]?((\d+|{grouped}{lakhs})([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?$"


def _all_match(cells: Any, pattern: str) -> bool:
    # The first cells nearly always show a mismatch, which spares a pass over a long column.
    return all(
        pc.all(pc.match_substring_regex(part, pattern), min_count=0).as_py()
        for part in (cells[:1000], cells)
    )


def _parse(cells: Any, mark: str) -> Array | None:
    if not _all_match(cells, r"^-?\d+(\.\d+)?(e[-+]?\d+)?$" if mark == "." else r"^-?\d+$"):
        if not _all_match(cells, _pattern(mark)):
            return None
        cells = pc.replace_substring_regex(cells, f"[+{_OTHER[mark]}{_SPACERS}]", "")
        cells = pc.replace_substring(pc.replace_substring(cells, "−", "-"), ",", ".")
    return pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False)


def _truth_values(cells: Any) -> Array | None:
    if not _all_match(cells, TRUTH):
        return None
    ones = pc.equal(pc.ascii_lower(cells), "true")
    return pc.cast(ones, pa.float64()).to_numpy(zero_copy_only=False)


def _check_not_mixed(column: Column, mark: str, decimal: str | None) -> None:
    """Refuse to multiply a column of `1.234` by 1,000 because one cell was typed as `1,5`."""
    if not mark or mark == decimal:
        return
    other = _OTHER[mark]
    if not pc.any(pc.match_substring(column.cells, other)).as_py():
        return
    grouped = column.matches(f"[{other}]")
    if column.matches(_EITHER_WAY)[grouped].all():
        raise InputError(
            f"{column} holds both {column.first(grouped)} and "
            f"{column.first(column.matches(f'[{mark}]'))}. Use one decimal mark, or pass "
            f"--decimal '{mark}' if the {_MARK_NAMES[other]} separates thousands."
        )


def _settle(
    column: Column, shown: set[str], separator: str, decimal: str | None, notes: list[str]
) -> str:
    """The decimal mark of a column that can be read either way."""
    example = column.first(column.matches("[.,]"))
    if separator == "," and not shown and decimal is None and not column.matches(",").any():
        return "."
    if decimal is not None and shown == {_OTHER[decimal]}:
        raise InputError(
            f"{column} holds {example}, and --decimal '{decimal}' disagrees with the file's other "
            f"columns, which have a decimal {_MARK_NAMES[_OTHER[decimal]]}. Save all numbers "
            "with one decimal mark and no thousands separators."
        )
    if decimal is None and len(shown) != 1:
        raise InputError(
            f"{column} holds {example}, where the mark may be a decimal mark or separate "
            "thousands. Name the decimal mark with --decimal '.' or --decimal ','."
        )
    mark = decimal or next(iter(shown))
    grouped = column.matches(f"[{_OTHER[mark]}]")
    if grouped.any():
        notes.append(
            f"{column} was read with a decimal {_MARK_NAMES[mark]}, so the "
            f"{_MARK_NAMES[_OTHER[mark]]} in {column.first(grouped)} separates thousands."
        )
    return mark


def _not_numbers(column: Column) -> InputError:
    present = column.matches("")
    point, comma = column.matches(_pattern(".")), column.matches(_pattern(","))
    words = present & ~point & ~comma
    if words.any():
        return InputError(
            f"{column} must hold plain numbers, but holds {column.first(words)}. Correct it, or "
            "leave the cell empty if the value is missing. If the column is a covariate made of "
            "categories, put its name inside C() in the formula. If it is the outcome, compare it "
            "with a label, as in v == 'yes'."
        )
    return InputError(
        f"{column} has a decimal point in {column.first(point & ~comma)} but a decimal comma in "
        f"{column.first(comma & ~point)}. Use one decimal mark."
    )
