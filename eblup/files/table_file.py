"""What all formats share: columns found by name, and read for the use that each will have."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from design_based.errors import InputError, check_choice
from design_based.inputs.table import Array
from eblup.files import codes
from eblup.files.decoding import check_encoding
from eblup.files.header import Header, tidy
from eblup.files.limits import within_memory
from eblup.files.numbers import Column, holds_quantities, read_numbers, without_missing


class Kind(Enum):
    """What a column is wanted for."""

    AREA = auto()  # text as it stands: `007` and `NA` are names
    CATEGORY = auto()  # whole numbers if all are, and otherwise text
    NUMBER = auto()
    COVARIATE = auto()  # numbers if any cell is one, and otherwise text
    ANY = auto()  # numbers if all cells are, and none is a code such as `007`


@dataclass(frozen=True)
class Options:
    """What settles the questions that a file leaves open. Each format takes those that apply."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None
    value_labels: str | None = None

    def __post_init__(self) -> None:
        if self.encoding is not None:
            check_encoding(self.encoding)
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        if self.value_labels is not None:
            check_choice("--value-labels", self.value_labels, ("codes", "text"))


@dataclass(frozen=True)
class StoredColumn:
    """A column as its file holds it: Arrow `text`, Arrow `numbers`, or some rows of each.

    A row that has both is a number, and the text is how it is shown. `levels` are those of a
    factor, which may be `ordered`, and `labels` name codes. `timed` text spells dates or times.
    `fault` is the position of a cell that holds an error in place of a value, and the remedy.
    """

    text: Any = None
    numbers: Any = None
    logical: bool = field(default=False, kw_only=True)
    levels: list[str] | None = None
    labels: Mapping[Any, str] = field(default_factory=dict)
    ordered: bool = False
    timed: bool = False
    fault: tuple[int, str] | None = None

    @classmethod
    def of(cls, array: Any, labels: Mapping[Any, str] | None = None) -> "StoredColumn | None":
        """From an Arrow array, unless its cells are lists or the like."""
        kind = array.type
        if pa.types.is_dictionary(kind):
            levels = cls.of(array.dictionary)
            if levels is None:
                return None
            names = levels.shown()
            return cls(names.take(array.indices), levels=names.to_pylist(), ordered=kind.ordered)
        if pa.types.is_boolean(kind) or pa.types.is_null(kind):
            return cls(numbers=array.cast(pa.int8()), logical=pa.types.is_boolean(kind))
        if pa.types.is_decimal(kind):  # through text, which rounds correctly
            text = array.cast(pa.large_string())
            return cls(text if kind.scale == 0 else None, text.cast(pa.float64()))
        if pa.types.is_floating(kind):
            array = array.cast(pa.float32()) if kind == pa.float16() else array
            array = pc.if_else(pc.is_nan(array), pa.scalar(None, array.type), array)
        if pa.types.is_floating(kind) or pa.types.is_integer(kind):
            return cls(numbers=array, labels=labels or {})
        try:
            text = pc.utf8_trim_whitespace(array.cast(pa.large_string()))
        except pa.ArrowException:
            return None
        if pa.types.is_fixed_size_binary(kind) and pc.any(pc.match_substring(text, "\0")).as_py():
            return None
        return cls(text, labels=labels or {})

    def shown(self) -> Any:
        """Every cell as text: `7` for 7.0, and empty where missing."""
        parts = [self.text, None if self.numbers is None else codes.spell(self.numbers)]
        return pc.fill_null(pc.coalesce(*(part for part in parts if part is not None)), "")

    def is_logical(self) -> bool:
        """Whether every value is stored or spelt as true or false."""
        if self.text is None or self.levels is not None:
            return self.logical
        return codes.are_truths(without_missing(self.shown()))


class ValueLabels(NamedTuple):
    """The `names` of a column's codes, and whether they were `applied` in place of the codes.

    `advice` has the file's notes on that choice, or on reading the codes `as_numbers`.
    """

    names: dict[str, str]
    applied: bool
    as_numbers: bool
    advice: list[str]


class TableFile(ABC):
    """An opened table. `notes` gathers whatever was skipped or assumed in reading it."""

    header: Header
    _unit = "row"

    def __init__(self, path: Path, options: Options) -> None:
        self.path, self.options = path, options
        self.notes: list[str] = []
        self.labels: dict[str, ValueLabels] = {}

    @property
    def names(self) -> tuple[str, ...]:
        """The names of its columns."""
        return tuple(filter(None, self.header.names))

    @abstractmethod
    def _cells(self, positions: list[int]) -> tuple[list[StoredColumn | None], Array]:
        """The columns at `positions`, None for one of no plain values, and each row's number."""

    def read(self, kinds: Mapping[str, Kind]) -> pd.DataFrame:
        """The columns asked for, under the names asked for, indexed by line or row number."""
        with within_memory(self.path):
            return self._read(kinds)

    def _read(self, kinds: Mapping[str, Kind]) -> pd.DataFrame:
        found, lines = self._cells(self._positions(kinds))
        if len(lines) == 0:
            raise InputError(f"There are no rows under the header of {self.path}.")
        values: dict[str, Any] = {}
        written, logicals = [], []
        for (name, kind), cells in zip(kinds.items(), found, strict=True):
            if cells is None:
                self._leave_out(name, kind)
                continue
            column = self._interpret(name, kind, cells, lines)
            if isinstance(column, tuple):
                column, stored = column
                written.append(column)
                values[name] = stored
            else:
                values[name] = column
            if kind in (Kind.COVARIATE, Kind.ANY) and cells.is_logical():
                logicals.append(name)
        parsed = read_numbers(written, self.header.separator, self.options.decimal, self.notes)
        for name, numbers in parsed.items():
            stored = values[name]
            values[name] = (
                numbers if stored is None else np.where(np.isnan(numbers), stored, numbers)
            )
        for name in logicals:  # which a formula codes as a factor, and not as 0 and 1
            values[name] = pd.array(values[name], dtype="boolean")
        return pd.DataFrame(values, pd.Index(lines, name=self._unit))

    def _interpret(self, name: str, kind: Kind, cells: StoredColumn, lines: Array) -> Any:
        """The values, or else a column of numbers still to be parsed and those already stored."""

        def column(text: Any) -> Column:
            return Column(name, self.path, text, lines, self._unit)

        if cells.fault is not None:
            shown, (position, remedy) = column(cells.shown()), cells.fault
            fault = f"{shown} holds the error {shown.first(np.arange(len(lines)) == position)}"
            if kind is not Kind.ANY:
                raise InputError(f"{fault}. {remedy}")
            self.notes.append(f"{fault}, so it was read as text. {remedy}")
            return codes.text(column(without_missing(shown.cells)))
        if cells.timed and (kind is not Kind.NUMBER or cells.numbers is None):
            cells = StoredColumn(cells.text)
            if kind is Kind.COVARIATE:
                self.notes.append(
                    f"{column(None)} holds dates or times, which were taken as categories. For a "
                    "trend, add a column of plain numbers."
                )
        if cells.labels:
            cells = self._labelled(column(cells.shown()), kind, cells)
        order = None if cells.levels is None else codes.Levels(cells.levels, cells.ordered)
        if kind in (Kind.AREA, Kind.CATEGORY):
            shown = column(cells.shown())
            if cells.numbers is not None and cells.text is None:
                codes.check_digits(shown, cells.numbers)
            if kind is Kind.AREA:
                return codes.areas(shown, self.notes)
            return codes.categories(column(without_missing(shown.cells)), order, self.notes)
        if cells.text is None:
            if kind is Kind.ANY and cells.numbers.type in (pa.int64(), pa.uint64()):
                shown = column(without_missing(cells.shown()))
                if codes.are_codes(shown):
                    return codes.text(shown)
            return _floats(cells.numbers)
        stored = None if cells.numbers is None else _floats(cells.numbers)
        shown = written = column(without_missing(cells.shown()))
        if stored is not None:
            written = column(pc.if_else(cells.numbers.is_valid(), None, shown.cells))
        if cells.levels is not None and kind is not Kind.NUMBER:
            if kind is Kind.COVARIATE and holds_quantities(shown):
                self.notes.append(f"{shown} is a factor, so its numbers were taken as categories.")
            return codes.text(shown, order)
        if kind is Kind.ANY and not codes.are_numbers(shown, written, self.notes):
            return codes.text(shown)
        if kind is Kind.COVARIATE and not holds_quantities(shown):
            return codes.categories(shown, None, self.notes)
        return written, stored

    def _labelled(self, column: Column, kind: Kind, cells: StoredColumn) -> StoredColumn:
        use = kind
        if cells.numbers is None:
            spelt = [code.strip() for code in cells.labels]
            use = kind if kind is Kind.NUMBER else Kind.CATEGORY
        else:
            single = cells.numbers.type == pa.float32()
            keys = pa.array(list(cells.labels), pa.float32() if single else pa.float64())
            spelt = codes.spell(keys).to_pylist()
            column = column.holding(StoredColumn(numbers=cells.numbers).shown())
        # Codes that are text, or are shown with their zeros, do not merely count off the labels.
        wanted = self.options.value_labels or (None if cells.text is None else "codes")
        labels = dict(zip(spelt, map(tidy, cells.labels.values()), strict=True))
        advice: list[str] = []
        text = codes.labelled(column, labels, use.name, wanted, advice)
        as_numbers = text is None and use is not Kind.AREA
        self.labels[column.name] = ValueLabels(labels, text is not None, as_numbers, advice)
        self.notes += advice
        return cells if text is None else StoredColumn(text)

    def _leave_out(self, name: str, kind: Kind) -> None:
        fault = f"Column {name!r} of {self.path} holds neither plain numbers nor text"
        if kind is not Kind.ANY:
            raise InputError(f"{fault}. Save it with one value in each row.")
        self.notes.append(f"{fault}, and was left out.")

    def _positions(self, kinds: Mapping[str, Kind]) -> list[int]:
        taken: dict[int, str] = {}
        for name in kinds:
            position = self.header.position(name)
            own = self.header.names[position]
            if position in taken:
                raise InputError(
                    f"{taken[position]!r} and {name!r} would both be column {own!r} of "
                    f"{self.path}. Add the missing column, or spell the name one way."
                )
            if own != tidy(name):
                self.notes.append(f"Took column {own!r} of {self.path} for {name!r}.")
            taken[position] = name
        return list(taken)


@contextmanager
def reading_as(what: str, path: Path, remedy: str = "Copy or save it again.") -> Iterator[None]:
    """Turn whatever a format's library raises on a damaged file into an `InputError`."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if re.search("(?i)out of memory|allocate memory|bad_alloc", str(error)):  # from C and C++
            raise MemoryError from None
        reason = (str(error).strip().splitlines() or ["it is damaged"])[0][:200].rstrip(".")
        raise InputError(f"Cannot read {path} as {what}: {reason}. {remedy}") from None


def _floats(numbers: Any) -> Array:
    return numbers.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
