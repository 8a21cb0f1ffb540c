"""CSV and TSV files."""

import csv
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from design_based.inputs.table import Array
from eblup.files.decoding import to_text
from eblup.files.header import find_header
from eblup.files.rows import read_rows
from eblup.files.table_file import Kind as Kind
from eblup.files.table_file import Options, StoredColumn, TableFile

_field_limit = threading.RLock()


class DelimitedFile(TableFile):
    """A text table. Its header is the line that names `column`, if one is given."""

    _unit = "line"

    def __init__(self, path: Path, data: bytes, column: str | None, options: Options) -> None:
        super().__init__(path, options)
        self._data = to_text(data, path, options.encoding, self.notes)
        with _cells_of_any_length():
            self.header = find_header(self._data, path, column, self.notes)

    def _cells(self, positions: list[int]) -> tuple[list[StoredColumn | None], Array]:
        with _cells_of_any_length():
            columns, lines = read_rows(self._data, self.header, positions, self.notes)
        return [StoredColumn(text) for text in columns], lines


@contextmanager
def _cells_of_any_length() -> Iterator[None]:
    """Lift the csv module's limit of 131,072 characters, which is one setting for all threads."""
    with _field_limit:
        before = csv.field_size_limit(2**31 - 1)
        try:
            yield
        finally:
            csv.field_size_limit(before)
