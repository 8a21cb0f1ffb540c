"""Stata, SPSS and SAS files."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyreadstat

from design_based.inputs.table import Array
from eblup.files import limits
from eblup.files.header import Header, tidy
from eblup.files.table_file import Options, StoredColumn, TableFile, reading_as

_READERS: dict[str, Any] = {
    "Stata": pyreadstat.read_dta,
    "SPSS": pyreadstat.read_sav,
    "SAS": pyreadstat.read_sas7bdat,
    "SAS transport": pyreadstat.read_xport,
}


class StatisticalFile(TableFile):
    """A file of one of the `_READERS`. Whatever it declares missing, such as `.a`, is missing."""

    def __init__(self, path: Path, data: bytes, program: str, options: Options) -> None:
        super().__init__(path, options)
        self._data, self._program = data, program
        self._facts = self._load(metadataonly=True)[1]
        self.header = Header(path, tuple(map(tidy, self._facts.column_names)))

    def _load(self, **options: Any) -> tuple[dict[str, Any], Any]:
        # SPSS, SAS and Stata from version 14 name their own encoding.
        if self._program == "SAS transport" or re.match(
            rb"[\x68-\x73]|<stata_dta><header><release>117", self._data
        ):
            options["encoding"] = self.options.encoding
        remedy = "Copy or save it again, in Unicode if its text is at fault."
        with reading_as(f"a {self._program} file", self.path, remedy):
            return _READERS[self._program](io.BytesIO(self._data), output_format="dict", **options)

    def _cells(self, positions: list[int]) -> tuple[list[StoredColumn | None], Array]:
        names = [self._facts.column_names[i] for i in positions]
        limits.check_cells(self._facts.number_rows or 0, len(names), self.path)
        # Some files do not state their length, so one row too many is read to find it out.
        unstated = 0 if self._facts.number_rows else limits.MOST_CELLS // len(names) + 1
        table, facts = self._load(usecols=names, row_limit=unstated)
        rows = len(table[names[0]])
        limits.check_cells(rows, len(names), self.path)
        if self._program == "SAS transport" and len(self._data) % 80:
            with reading_as("a SAS transport file", self.path):
                raise ValueError("it ends within a record")
        with reading_as(f"a {self._program} file", self.path):
            return [_column(name, table[name], facts) for name in names], 1 + np.arange(rows)


def _column(name: str, values: Any, facts: Any) -> StoredColumn | None:
    array = pa.array(values, from_pandas=True)
    if pa.types.is_floating(array.type) and facts.readstat_variable_types[name] == "float":
        array = array.cast(pa.float32())
    labels = facts.variable_value_labels.get(name, {})
    # A label whose code is text belongs to a tagged missing value.
    cells = StoredColumn.of(array, {k: v for k, v in labels.items() if not isinstance(k, str)})
    # SPSS's N and SAS's Z format show a number with leading zeros, as does Stata's %05.0f.
    shown_as = facts.original_variable_types.get(name) or ""
    padded = re.fullmatch(r"(?:N|Z|%0)(\d+)(?:\.0?[fg]?)?", shown_as)
    if padded is None or cells is None or cells.numbers is None:
        return cells
    shown = cells.shown()
    digits = pc.match_substring_regex(shown, r"^\d+$")
    text = pc.if_else(digits, pc.utf8_lpad(shown, min(int(padded[1]), 40), "0"), shown)
    return StoredColumn(text, cells.numbers)
