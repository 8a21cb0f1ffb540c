"""Stata, SPSS and SAS files."""

import io
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyreadstat

from design_based.inputs.table import Array
from eblup.files import limits
from eblup.files.date_formats import as_dates, calendar_of
from eblup.files.decoding import decode_all
from eblup.files.header import Header, tidy
from eblup.files.long_strings import set_aside
from eblup.files.table_file import Options, StoredColumn, TableFile, reading_as

_READERS: dict[str, Any] = {
    "Stata": pyreadstat.read_dta,
    "SPSS": pyreadstat.read_sav,
    "SAS": pyreadstat.read_sas7bdat,
    "SAS transport": pyreadstat.read_xport,
}
# SAS transport files, and Stata's up to version 13, name no encoding.
_NO_ENCODING = rb"HEADER RECORD|[\x68-\x73]|<stata_dta><header><release>117"


class StatisticalFile(TableFile):
    """A file of one of the `_READERS`. Whatever it declares missing, such as `.a`, is missing.

    Text in no known encoding is loaded as Latin-1, which keeps every byte, and decoded here.
    """

    def __init__(self, path: Path, data: bytes, program: str, options: Options) -> None:
        super().__init__(path, options)
        self._data, self._program = data, program
        self._as_bytes = bool(re.match(_NO_ENCODING, data))
        self._encodings = [options.encoding] if self._as_bytes else ["utf-8", options.encoding]
        with reading_as(f"a {program} file", path):
            try:
                self._facts = self._load(metadataonly=True)[1]
            except UnicodeDecodeError:  # the file claims UTF-8, but holds older text
                self._take_as_bytes()
            self._long: list[bytes] = []
            if any(map(self._is_long, self._facts.column_names)):
                self._data, self._long = set_aside(data)
        self.header = Header(path, tuple(map(tidy, self._decoded(self._facts.column_names))))

    def _take_as_bytes(self) -> None:
        self._as_bytes = True
        self._facts = self._load(metadataonly=True)[1]

    def _load(self, **options: Any) -> tuple[dict[str, Any], Any]:
        return _READERS[self._program](
            io.BytesIO(self._data),
            output_format="dict",
            disable_datetime_conversion=True,
            encoding="ISO-8859-1" if self._as_bytes else None,
            **options,
        )

    def _decoded(self, texts: list[str]) -> list[str]:
        if not self._as_bytes:
            return texts
        stored = [text.encode("latin-1") for text in texts]
        return decode_all(stored, self._encodings, self.path, self.notes)

    def _cells(self, positions: list[int]) -> tuple[list[StoredColumn | None], Array]:
        limits.check_cells(self._facts.number_rows or 0, len(positions), self.path)
        with reading_as(f"a {self._program} file", self.path):
            try:
                table = self._table(positions)
            except UnicodeDecodeError:
                self._take_as_bytes()
                table = self._table(positions)
            names = [self._facts.column_names[i] for i in positions]
            rows = len(table[names[0]])
            limits.check_cells(rows, len(names), self.path)
            size = sum(sum(self._lengths(name, table[name])) for name in self._texts(names))
            limits.check_bytes(size, self.path, " unpacked")
            return [self._column(name, table.pop(name)) for name in names], 1 + np.arange(rows)

    def _texts(self, names: list[str]) -> list[str]:
        return [name for name in names if self._facts.readstat_variable_types[name] == "string"]

    def _is_long(self, name: str) -> bool:
        return self._program == "Stata" and not self._facts.variable_storage_width[name]

    def _lengths(self, name: str, values: list[str | None]) -> Iterator[int]:
        if self._is_long(name):
            return (len(self._long[int(place)]) for place in values if place)
        return (len(text or "") for text in values)

    def _table(self, positions: list[int]) -> dict[str, Any]:
        names = [self._facts.column_names[i] for i in positions]
        rows, texts = self._facts.number_rows or 0, self._texts(names)
        if rows * sum(self._facts.variable_storage_width[n] for n in texts) > limits.MOST_BYTES:
            # A width may be mostly padding, so the first rows show how much of it is text.
            first = self._load(usecols=texts, row_limit=100)[0].values()
            typical = sum(median(len(text or "") for text in column) for column in first)
            limits.check_bytes(int(rows * typical), self.path, " unpacked")
        # Some files do not state their length, so one row too many is read to find it out.
        unstated = 0 if rows else limits.MOST_CELLS // len(names) + 1
        return self._load(usecols=names, row_limit=unstated)[0]

    def _column(self, name: str, values: Any) -> StoredColumn | None:
        kind = self._facts.readstat_variable_types[name]
        labels = self._facts.variable_value_labels.get(name, {})
        labels = dict(zip(labels, self._decoded(list(labels.values())), strict=True))
        if kind == "string":
            coded = pa.array(values, pa.large_string()).dictionary_encode()
            texts = coded.dictionary.to_pylist()
            if self._is_long(name):
                stored = [self._long[int(place)] if place else b"" for place in texts]
                texts = decode_all(stored, self._encodings, self.path, self.notes)
            else:
                texts = self._decoded(texts)
            array = pa.array(texts, pa.large_string()).take(coded.indices)
            codes = self._decoded(list(labels))
            return StoredColumn.of(array, dict(zip(codes, labels.values(), strict=True)))
        array = pa.array(values, pa.float32() if kind == "float" else None, from_pandas=True)
        # A label whose code is text belongs to a tagged missing value.
        cells = StoredColumn.of(array, {k: v for k, v in labels.items() if not isinstance(k, str)})
        assert cells is not None
        shown_as = self._facts.original_variable_types.get(name) or ""
        if calendar := calendar_of(self._program, shown_as):
            return as_dates(cells.numbers, calendar)
        # SPSS's N and SAS's Z format show a number with leading zeros, as does Stata's %05.0f.
        padded = re.fullmatch(r"(?:N|Z|%0)(\d+)(?:\.0?[fg]?)?", shown_as)
        if padded is None:
            return cells
        shown = cells.shown()
        digits = pc.match_substring_regex(shown, r"^\d+$")
        text = pc.if_else(digits, pc.utf8_lpad(shown, min(int(padded[1]), 40), "0"), shown)
        return replace(cells, text=text)
