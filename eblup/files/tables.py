"""A result's table as CSV, Parquet or Excel. The same table always gives the same bytes."""

import io
import re
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from design_based.errors import InputError, listing
from design_based.estimates import Estimates
from eblup.assessment.panels import areas_and_periods
from eblup.assessment.quality import Quality
from eblup.files.writing import check_destination, csv_bytes, write_atomically

FORMATS = ("csv", "parquet", "xlsx")
_PARQUET = (".parquet", ".pq", ".parq")
# Endings that promise another format. Any that promises none, such as .txt, gets CSV.
_MISNAMED = (
    ".7z", ".arrow", ".avro", ".bz2", ".db", ".dbf", ".docx", ".dta", ".feather", ".fst",
    ".geojson", ".gpkg", ".gz", ".h5", ".htm", ".html", ".json", ".jsonl", ".ods", ".orc", ".pdf",
    ".pickle", ".pkl", ".por", ".rda", ".rdata", ".rds", ".sas7bdat", ".sav", ".shp", ".sqlite",
    ".tab", ".tar", ".tsv", ".xls", ".xlsb", ".xlsm", ".xml", ".xpt", ".xz", ".zip", ".zsav",
    ".zst",
)  # fmt: skip
_EXCEL_CHARACTERS = 2**15 - 1
_EXCEL_ROWS = 2**20 - 1
_FILLS = {"caution": "#FFF2CC", "suppress": "#F4CCCC"}


def write_table(result: Estimates, path: str | Path, *, quality: Quality | None = None) -> None:
    """Write a result's table, with a `quality` class, as `.csv`, `.parquet` or `.xlsx`.

    The file is replaced whole or not at all. Suppressed rows are marked, and keep their numbers.
    """
    if not isinstance(result, Estimates):
        raise InputError(f"write_table takes the result of a fit, not a {type(result).__name__}.")
    write_frame(classified(result, quality or Quality()), Path(path))


def write_frame(table: pd.DataFrame, path: Path, inputs: Iterable[Path] = ()) -> None:
    """Write a table in the format of the path's ending, unless the path is one of `inputs`."""
    suffix = path.suffix.lower()
    if suffix in _MISNAMED:
        raise InputError(f"Results cannot be written as {path}. Use .csv, .parquet or .xlsx.")
    check_destination(path, inputs)
    if suffix == ".xlsx":
        write_atomically(workbook_bytes({"estimates": table}), path)
    else:
        write_atomically((parquet_bytes if suffix in _PARQUET else csv_bytes)(table), path)


def classified(result: Estimates, quality: Quality, parts: Iterable[str] = ()) -> pd.DataFrame:
    """The table with its quality classes. An area of several `parts` gets a column for each.

    The regions of a panel get the columns `area` and `time`, as its areas have.
    """
    table = result.table.copy()
    table.insert(
        table.columns.get_loc("flag") + 1, "quality", quality.classify(table, result.level)
    )
    if "time" not in table and _is_panel(result):
        table["area"], periods = areas_and_periods(replace(result, _rows="periods"))
        assert periods is not None
        table.insert(1, "time", periods.levels[periods.codes])
    if not isinstance(table["area"].iloc[0], tuple):
        return table
    labels = pd.DataFrame(table.pop("area").tolist(), table.index)
    names = [heading(name, table) for name in parts]
    labels.columns = names if len(names) == labels.shape[1] else [f"area_{i + 1}" for i in labels]
    return pd.concat([labels, table], axis=1)


def _is_panel(result: Estimates) -> bool:
    """In pairs of a panel's regions a row is `(region, period)`, and its reference a region."""
    if result._rows != "pairs":
        return result._rows == "periods"
    area, reference = result.table[["area", "reference"]].iloc[0]
    return _depth(area) > _depth(reference)


def _depth(label: Any) -> int:
    return 1 + _depth(label[0]) if isinstance(label, tuple) else 0


def heading(part: str, taken: Container[str]) -> str:
    """That of a column of labels, whose own name may be one of the results'."""
    return f"{part}_label" if part in taken else part


def spreadsheet_notes(table: pd.DataFrame) -> list[str]:
    """A warning about labels that a spreadsheet would evaluate, since CSV cannot mark text."""
    parts = table["area"].explode()
    risky = [p for p in parts.unique() if isinstance(p, str) and re.match(r"[=@]|[+-].*[^\d.]", p)]
    if not risky:
        return []
    return [
        f"A spreadsheet would take the labels {listing(risky)} in a CSV file for formulas. They "
        "are written as they are; the .xlsx file keeps them as text."
    ]


def parquet_bytes(table: pd.DataFrame) -> bytes:
    """A table as Parquet. Labels of mixed types become text."""
    mixed = [name for name in table if pd.api.types.infer_dtype(table[name]).startswith("mixed")]
    return table.astype(dict.fromkeys(mixed, str)).to_parquet(index=False)


def workbook_bytes(tables: Mapping[str, pd.DataFrame]) -> bytes:
    """Tables as the sheets of a workbook. Text stays text: `=1+1` and `007` are not evaluated."""
    import xlsxwriter

    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        book.set_properties({"created": datetime(2000, 1, 1)})
        bold = book.add_format({"bold": True, "bottom": 1})
        in_full = book.add_format({"num_format": "0"})  # General would show 1.23457E+11
        fills = {name: book.add_format({"bg_color": colour}) for name, colour in _FILLS.items()}
        for name, table in zip(_sheet_names(tables), tables.values(), strict=True):
            _check_rows(len(table))
            sheet = book.add_worksheet(name)
            sheet.freeze_panes(1, 1)
            for j, (column, values) in enumerate(table.items()):
                sheet.write_string(0, j, str(column), bold)
                sheet.set_column(j, j, 14)
                for i, value in enumerate(values.tolist(), start=1):
                    if isinstance(value, bool):
                        sheet.write_boolean(i, j, value)
                    elif isinstance(value, int) and abs(value) < 10**15:  # Excel keeps 15 digits
                        sheet.write_number(i, j, value, in_full if abs(value) >= 10**11 else None)
                    elif isinstance(value, float) and np.isfinite(value):
                        sheet.write_number(i, j, value)
                    elif not pd.isna(value) and value != "":
                        fill = fills.get(value) if column == "quality" else None
                        sheet.write_string(i, j, _cell_text(value), fill)
    return content.getvalue()


class Sheet(NamedTuple):
    """A table for readers, under a `title` and a line `about` it. Its figures have `decimals`."""

    title: str
    about: str
    table: pd.DataFrame
    decimals: int | None


def formatted_workbook(
    title: str, notes: Sequence[tuple[str, str]], sheets: Mapping[str, Sheet]
) -> bytes:
    """A workbook to publish, which opens on the `notes`. A note with no words is a heading."""
    import xlsxwriter

    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        book.set_properties({"created": datetime(2000, 1, 1), "title": title})
        first, *names = _sheet_names(["Notes", *sheets])
        large, page = book.add_format({"bold": True, "font_size": 14}), book.add_worksheet(first)
        page.hide_gridlines(2)
        page.set_column(0, 0, 24, book.add_format({"valign": "top"}))
        page.set_column(1, 1, 100, book.add_format({"text_wrap": True, "valign": "top"}))
        page.write_string(0, 0, _cell_text(title), large)
        row, bold = 1, book.add_format({"bold": True})
        for heading, words in notes:
            row += 1 if words else 2
            page.write_string(row, 0, _cell_text(heading), None if words else bold)
            if words:
                page.write_string(row, 1, _cell_text(words))
        for name, sheet in zip(names, sheets.values(), strict=True):
            page = book.add_worksheet(name)
            page.write_string(0, 0, _cell_text(sheet.title), large)
            page.write_string(
                1, 0, _cell_text(f"{sheet.about}. See the sheet {first}.".lstrip(". "))
            )
            _formatted_table(book, page, sheet, 3)
    return content.getvalue()


def _formatted_table(book: Any, page: Any, sheet: Sheet, top: int) -> None:
    table, places = sheet.table, max(sheet.decimals or 0, 0)
    _check_rows(len(table) + top)
    pattern = "General" if sheet.decimals is None else "#,##0" + f".{'0' * places}" * bool(places)
    figure = book.add_format({"num_format": pattern})
    fills = {name: book.add_format({"bg_color": colour}) for name, colour in _FILLS.items()}
    for j, (column, values) in enumerate(table.items()):
        numeric = values.dtype.kind == "f"
        style = {"bold": True, "bottom": 1, "align": "right" if numeric else "left"}
        page.write_string(top, j, _cell_text(column), book.add_format(style))
        page.set_column(j, j, min(max(map(len, [str(column), *map(str, values)])) + 4, 42))
        for i, value in enumerate(values.tolist(), start=top + 1):
            if numeric and np.isfinite(value):
                page.write_number(i, j, value, figure)
            elif isinstance(value, str) and value:
                fill = fills.get(value) if str(column).lower().endswith("quality") else None
                page.write_string(i, j, _cell_text(value), fill)
    page.freeze_panes(top + 1, 0)
    page.autofilter(top, 0, top + len(table), table.shape[1] - 1)


def _check_rows(count: int) -> None:
    if count > _EXCEL_ROWS:
        raise InputError(f"Excel cannot hold {count:,} rows. Use CSV or Parquet.")


def _cell_text(value: object) -> str:
    """XlsxWriter would cut long text short, and misses the second of two overlapping escapes."""
    text = str(value)
    if len(text) > _EXCEL_CHARACTERS or re.search("(_x[0-9A-Fa-f]{4}){2}_", text):
        raise InputError(
            f"A workbook cannot hold the label that starts {text[:40]!r} as it is. "
            "Use CSV or Parquet."
        )
    return text


def _sheet_names(names: Iterable[str]) -> list[str]:
    """Excel's sheet names are distinct, at most 31 characters, and free of some punctuation."""
    taken: list[str] = []
    for position, name in enumerate(names, start=1):
        name = re.sub(r"[\[\]:*?/\\']", "_", name)[:31]
        clash = name.casefold() in (*map(str.casefold, taken), "history")
        taken.append(f"{name[:25]}~{position}" if clash else name)
    return taken
