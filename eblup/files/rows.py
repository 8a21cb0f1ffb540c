"""Splitting the lines under a header into cells of text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from design_based.errors import InputError, counted, listing
from design_based.inputs.table import Array
from eblup.files.header import Header


class Rows(NamedTuple):
    """An Arrow array of trimmed text for each column asked for, and each row's line number."""

    columns: list[Any]
    lines: Array


def read_rows(data: bytes, header: Header, positions: list[int], notes: list[str]) -> Rows:
    """The cells at `positions` of every row that is not empty."""
    start = 0
    for _ in range(header.lines):
        start = data.find(b"\n", start) + 1 or len(data)
    body = data[start:]
    return _read_regular(body, header, positions) or gather_rows(
        _records(body, header, notes), header, positions, notes
    )


def _read_regular(body: bytes, header: Header, positions: list[int]) -> Rows | None:
    """Arrow's fast reading, if every line is one full row."""
    last, separator = body[body.rfind(b"\n") + 1 :], header.separator.encode()
    if b": " in last and separator not in last.rstrip(separator):  # perhaps `Source: ...`
        return None
    names = [str(i) for i in range(len(header.names))]
    wanted = [names[i] for i in positions]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=header.separator, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                include_columns=wanted, column_types=dict.fromkeys(wanted, pa.large_string())
            ),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != body.count(b"\n") + 1:
        return None
    columns = [pc.utf8_trim_whitespace(column.combine_chunks()) for column in table.columns]
    empty_row = reduce(pc.and_, (pc.equal(column, "") for column in columns))
    # Arrow keeps the quotes of a cell that starts with a space.
    quotes_kept = (pc.starts_with(column, '"') for column in columns)
    if any(pc.any(marked).as_py() for marked in (empty_row, *quotes_kept)):
        return None
    return Rows(columns, header.lines + 1 + np.arange(len(table)))


def gather_rows(
    records: Iterable[tuple[int, list[str]]], header: Header, positions: list[int], notes: list[str]
) -> Rows:
    """Row by row, leaving out empty rows and footnotes, and naming the line of any fault."""
    named = max(i for i, name in enumerate(header.names) if name) + 1
    columns: list[list[str]] = [[] for _ in positions]
    lines: list[int] = []
    widths: list[int] = []
    footnotes, after_gap = 0, False
    for line, row in records:
        filled = "".join(row).strip()
        if not filled:
            after_gap = True
            continue
        # A last area with nothing but its name has its separators and follows the row before.
        apart = len(row) < named or after_gap or footnotes > 0 or ": " in filled
        prose = named > 1 and filled == row[0].strip() and " " in filled
        footnotes, after_gap = footnotes + 1 if prose and apart else 0, False
        if len(row) > len(header.names) and "".join(row[len(header.names) :]).strip():
            raise _ragged(header, line, len(row), len(header.names))
        lines.append(line)
        widths.append(len(row))
        for column, position in zip(columns, positions, strict=True):
            column.append(row[position].strip() if position < len(row) else "")
    count = len(lines) - footnotes
    if footnotes:
        notes.append(
            f"Skipped {counted(footnotes, 'line')} of text under the table in {header.path}, "
            f"from line {lines[count]}."
        )
    # All rows may end in a spare separator. If only some do, their cells may have shifted.
    usual = max([named, *(width for width, _ in Counter(widths[:count]).most_common(1))])
    for line, width in zip(lines[:count], widths, strict=False):
        if width != usual:
            raise _ragged(header, line, width, usual)
    arrays = [pa.array(column[:count], pa.large_string()) for column in columns]
    return Rows(arrays, np.array(lines[:count], dtype=int))


def _records(body: bytes, header: Header, notes: list[str]) -> Iterator[tuple[int, list[str]]]:
    """Each row with the line it starts on."""
    source, start = io.BytesIO(body), 0
    reader = csv.reader(
        map(bytes.decode, source), delimiter=header.separator, skipinitialspace=True
    )
    line, doubtful = header.lines + 1, []
    try:
        for row in reader:
            last = header.lines + reader.line_num
            if last > line and any(_holds_a_row(cell, header) for cell in row):
                lines = body[start : source.tell()].decode().removesuffix("\n").split("\n")
                _check_closed(lines, header)
                if all(text.count(header.separator) == len(row) - 1 for text in lines):
                    doubtful.append(line)
            yield line, row
            line, start = last + 1, source.tell()
    except csv.Error:
        raise _unclosed(header, line) from None
    if doubtful:
        notes.append(
            f"In {header.path}, the quotation mark on line {listing(doubtful)} joins lines that "
            "look like rows into one cell. If they are rows, remove the quotation marks."
        )


def _check_closed(lines: list[str], header: Header) -> None:
    """Raise `csv.Error` unless each quoted cell ends where its closing mark is."""
    spaces = rf'(?<=") +(?=[{header.separator}]|$)'
    trimmed = (re.sub(spaces, "", line) for line in lines)
    next(csv.reader(trimmed, delimiter=header.separator, skipinitialspace=True, strict=True))


def _holds_a_row(cell: str, header: Header) -> bool:
    return "\n" in cell and cell.count(header.separator) >= sum(map(bool, header.names)) - 1


def _unclosed(header: Header, line: int) -> InputError:
    return InputError(
        f"A quotation mark on line {line} of {header.path} is not closed, so one cell would "
        "swallow the rows after it. Close or remove it."
    )


def _ragged(header: Header, line: int, width: int, expected: int) -> InputError:
    remedy = (
        f"Put quotes around any value that holds {header.separator!r}, and name every column."
        if width > expected
        else "Complete or remove that line."
    )
    return InputError(
        f"Line {line} of {header.path} has {counted(width, 'cell')} where {expected} are "
        f"expected. {remedy}"
    )
