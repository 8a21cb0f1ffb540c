"""Excel workbooks."""

import io
from functools import cache
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import pyarrow as pa
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from design_based.errors import InputError
from design_based.inputs.table import Array
from eblup.files.header import LINES_SEARCHED, Header, choose_header, choose_part, tidy
from eblup.files.limits import check_bytes
from eblup.files.rows import gather_rows
from eblup.files.sheet_markup import Place, SheetMarkup, masked
from eblup.files.table_file import Options, StoredColumn, TableFile, reading_as


class WorkbookFile(TableFile):
    """A sheet of a workbook: the one named by `sheet`, or the only visible one with `column`."""

    def __init__(self, path: Path, data: bytes, column: str | None, options: Options) -> None:
        super().__init__(path, options)
        with reading_as("an Excel workbook", path, "Save it again as .xlsx, with no password."):
            archive = _archive(data, path) if data.startswith(b"PK") else None
            book = CalamineWorkbook.from_filelike(io.BytesIO(data))
            load = cache(lambda name: _load(book, archive, name, path))
            sheets = [
                sheet.name
                for sheet in book.sheets_metadata
                if sheet.typ == SheetTypeEnum.WorkSheet
                and (sheet.visible == SheetVisibleEnum.Visible or sheet.name == options.sheet)
            ]

            def top(name: str) -> list[tuple[str, ...]]:
                rows = load(name)[0][:LINES_SEARCHED]
                return [tuple(tidy(_shown(cell)) for cell in row) for row in rows]

            chosen = choose_part("sheet", sheets, top, path, column, options.sheet, self.notes)
            self._rows, self._masks = load(chosen)
        rows = [Header(path, names, line) for line, names in enumerate(top(chosen), start=1)]
        self.header = choose_header(rows, path, column, self.notes)
        if archive is None:
            self.notes.append(
                f"{path} is in the old .xls format, where cells with errors are read as missing "
                "and codes lose the zeros that a number format shows. Save it as .xlsx."
            )

    def _cells(self, positions: list[int]) -> tuple[list[StoredColumn | None], Array]:
        start = self.header.lines
        margin = next(i for i, name in enumerate(self.header.names) if name)
        records = (
            (line, [str(cell) for cell in row[margin:]])
            for line, row in enumerate(self._rows[start:], start=start + 1)
        )
        header = Header(self.path, self.header.names[margin:], start)
        lines = gather_rows(records, header, [], self.notes).lines
        return [self._column(j, (lines - 1).tolist()) for j in positions], lines

    def _column(self, j: int, rows: list[int]) -> StoredColumn:
        cells = [self._rows[i][j] for i in rows]
        numbers = [float(cell) if isinstance(cell, int | float) else None for cell in cells]
        text = [
            _shown(cell) if number is None else mask and masked(number, mask)
            for cell, number, mask in zip(
                cells, numbers, (self._masks.get((i, j)) for i in rows), strict=True
            )
        ]
        return StoredColumn(
            pa.array(text, pa.large_string()) if any(text) else None,
            pa.array(numbers, pa.float64()),
        )


def _archive(data: bytes, path: Path) -> ZipFile:
    archive = ZipFile(io.BytesIO(data))
    if "xl/workbook.xml" not in archive.namelist():
        raise InputError(
            f"{path} is a zip archive but not an .xlsx workbook. Unpack it or, if it is another "
            "kind of spreadsheet, save it as .xlsx."
        )
    check_bytes(sum(part.file_size for part in archive.infolist()), path, " unpacked")
    return archive


def _load(
    book: CalamineWorkbook, archive: ZipFile | None, name: str, path: Path
) -> tuple[list[list[Any]], dict[Place, str]]:
    # The markup comes first, since calamine fills the whole rectangle that the cells span.
    markup = None if archive is None else SheetMarkup(archive, name, path)
    rows: list[list[Any]] = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    if markup is None:
        return rows, {}
    if markup.errors:
        height, width = (max(place) + 1 for place in zip(*markup.errors, strict=True))
        width = max(width, len(rows[0]) if rows else 0)
        rows += [[] for _ in range(height - len(rows))]
        rows = [row + [""] * (width - len(row)) for row in rows]
    for (i, j), error in markup.errors.items():
        rows[i][j] = error
    return rows, markup.masks


def _shown(cell: Any) -> str:
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()
