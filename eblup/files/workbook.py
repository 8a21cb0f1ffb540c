"""Excel workbooks."""

import io
from bisect import bisect_left, bisect_right
from contextlib import suppress
from functools import cache
from itertools import dropwhile, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from design_based.errors import listing
from design_based.inputs.table import Array
from eblup.files import limits
from eblup.files.header import LINES_SEARCHED, Header, choose_header, choose_part, tidy
from eblup.files.rows import gather_rows
from eblup.files.sheet_markup import UNCALCULATED, Place, SheetMarkup, masked
from eblup.files.table_file import Options, StoredColumn, TableFile, reading_as
from eblup.files.workbook_parts import WorkbookParts

_CALCULATE = "Open the workbook in Excel, or recalculate it in LibreOffice, and save it."
_SHARING_CELL = b"\xfd\x00\x0a\x00"  # how the record LabelSst starts
_LONGEST_TEXT = 2**16


class _Sheet(NamedTuple):
    """The cells by row, the corners of merged ranges, and what `SheetMarkup` adds."""

    rows: list[list[Any]]
    merged: list[tuple[Place, Place]]
    masks: dict[Place, str]
    errors: dict[Place, str]
    doubtful: set[Place]


class WorkbookFile(TableFile):
    """A sheet of a workbook: the one named by `sheet`, or the only visible one with `column`."""

    def __init__(self, path: Path, data: bytes, column: str | None, options: Options) -> None:
        super().__init__(path, options)
        with reading_as("an Excel workbook", path, "Save it again as .xlsx, with no password."):
            parts = WorkbookParts(data, path) if data.startswith(b"PK") else None
            if parts is None:
                _check_shared_text(data, path)
            book = _book(data, parts)
            load = cache(lambda name: _load(book, parts, name, path))
            sheets = [
                sheet.name
                for sheet in book.sheets_metadata
                if sheet.typ == SheetTypeEnum.WorkSheet
                and (sheet.visible == SheetVisibleEnum.Visible or sheet.name == options.sheet)
            ]

            def top(name: str) -> dict[int, tuple[str, ...]]:
                """The first rows that are searched for a header, by their number."""
                rows = enumerate(load(name).rows, start=1)
                filled = dropwhile(lambda row: row[1].count("") == len(row[1]), rows)
                return {
                    line: tuple(tidy(_shown(cell)) for cell in row)
                    for line, row in islice(filled, LINES_SEARCHED)
                }

            chosen = choose_part(
                "sheet",
                sheets,
                lambda name: [*top(name).values()],
                path,
                column,
                options.sheet,
                self.notes,
            )
            self._sheet = load(chosen)
        rows = [Header(path, names, line) for line, names in top(chosen).items()]
        self.header = choose_header(rows, path, column, self.notes)
        if parts is None:
            self.notes.append(
                f"{path} is in the old .xls format, where cells with errors are read as missing "
                "and codes lose the zeros that a number format shows. Save it as .xlsx."
            )

    def _cells(self, positions: list[int]) -> tuple[list[StoredColumn | None], Array]:
        start = self.header.lines
        margin = next(i for i, name in enumerate(self.header.names) if name)
        records = (
            (line, [str(cell) for cell in row[margin:]])
            for line, row in enumerate(self._sheet.rows[start:], start=start + 1)
        )
        header = Header(self.path, self.header.names[margin:], start)
        lines = gather_rows(records, header, [], self.notes).lines
        return [self._column(j, (lines - 1).tolist()) for j in positions], lines

    def _column(self, j: int, rows: list[int]) -> StoredColumn:
        sheet, places = self._sheet, self._places(j, rows)
        cells = [sheet.rows[i][k] for i, k in places]
        numbers = [float(cell) if isinstance(cell, int | float) else None for cell in cells]
        text = [
            _shown(cell) if number is None else mask and masked(number, mask)
            for cell, number, mask in zip(cells, numbers, map(sheet.masks.get, places), strict=True)
        ]
        if doubtful := [place[0] + 1 for place in places if place in sheet.doubtful]:
            self.notes.append(
                f"Column {self.header.names[j]!r} of {self.path} has formulas saved as 0 or empty, "
                f"on row {listing(doubtful)}, that may never have been calculated. {_CALCULATE}"
            )
        faults = (
            (n, _CALCULATE if error == UNCALCULATED else "Correct that cell.")
            for n, error in enumerate(map(sheet.errors.get, places))
            if error not in (None, "#N/A")
        )
        return StoredColumn(
            pa.array(text, pa.large_string()) if any(text) else None,
            pa.array(numbers, pa.float64()),
            fault=next(faults, None),
            logical={type(cell) for cell in cells if cell != ""} == {bool},
        )

    def _places(self, j: int, rows: list[int]) -> list[Place]:
        """Where each row's value is kept. A merged range shows that of its first cell."""
        places = [(i, j) for i in rows]
        for first, last in self._sheet.merged:
            if first[1] <= j <= last[1] and first[0] >= self.header.lines:
                covered = slice(bisect_left(rows, first[0]), bisect_right(rows, last[0]))
                places[covered] = [first] * len(rows[covered])
        moved = (i for i, place in zip(rows, places, strict=True) if place != (i, j))
        if (row := next(moved, None)) is not None:
            self.notes.append(
                f"Column {self.header.names[j]!r} of {self.path} has merged cells, as on row "
                f"{row + 1}. Each was given the value that they show. If that is their total, "
                "unmerge them and share it out."
            )
        return places


def _check_shared_text(data: bytes, path: Path) -> None:
    """calamine loads all of an .xls file at once, and copies a shared string to each of its cells.

    xlrd does not copy, but is slow, so it is asked only if such cells could pass the limit.
    """
    # Twice those found allows for the records that the container has split.
    if 2 * data.count(_SHARING_CELL) * _LONGEST_TEXT <= limits.MOST_BYTES:
        return
    import xlrd

    size, options = 0, {"on_demand": True, "ragged_rows": True, "logfile": io.StringIO()}
    # Whether the file can be read at all is for calamine to say.
    with suppress(Exception), xlrd.open_workbook(file_contents=data, **options) as book:
        for number, sheet in enumerate(book):
            for row in map(sheet.row_values, range(sheet.nrows)):
                size += sum(len(cell) for cell in row if isinstance(cell, str))
            book.unload_sheet(number)
    limits.check_bytes(size, path, " unpacked")


def _book(data: bytes, parts: WorkbookParts | None) -> CalamineWorkbook:
    try:
        return CalamineWorkbook.from_filelike(io.BytesIO(data))
    except CalamineError:
        if parts is None:
            raise
        # calamine refuses slips in a zip archive's bookkeeping that Excel passes over.
        return CalamineWorkbook.from_filelike(parts.repacked())


def _load(book: CalamineWorkbook, parts: WorkbookParts | None, name: str, path: Path) -> _Sheet:
    # The markup comes first, since calamine fills the whole rectangle that the cells span.
    markup = None if parts is None else SheetMarkup(parts, name, path)
    if markup is not None:
        # Rust ends the process if it cannot have its memory, so NumPy asks for as much first.
        np.empty(markup.memory, np.uint8)
    sheet = book.get_sheet_by_name(name)
    rows: list[list[Any]] = sheet.to_python(skip_empty_area=False)
    merged = sheet.merged_cell_ranges or []
    if markup is None:
        return _Sheet(rows, merged, {}, {}, set())
    if markup.errors:
        height, width = (max(place) + 1 for place in zip(*markup.errors, strict=True))
        width = max(width, len(rows[0]) if rows else 0)
        rows += [[] for _ in range(height - len(rows))]
        rows = [row + [""] * (width - len(row)) for row in rows]
    for (i, j), error in markup.errors.items():
        rows[i][j] = error
    return _Sheet(rows, merged, markup.masks, markup.errors, markup.doubtful)


def _shown(cell: Any) -> str:
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()
