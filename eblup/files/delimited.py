"""CSV and TSV files."""

from pathlib import Path

from design_based.inputs.table import Array
from eblup.files.decoding import to_text
from eblup.files.header import find_header
from eblup.files.rows import read_rows
from eblup.files.table_file import Kind as Kind
from eblup.files.table_file import Options, StoredColumn, TableFile


class DelimitedFile(TableFile):
    """A text table. Its header is the line that names `column`, if one is given."""

    _unit = "line"

    def __init__(self, path: Path, data: bytes, column: str | None, options: Options) -> None:
        super().__init__(path, options)
        self._data = to_text(data, path, options.encoding, self.notes)
        self.header = find_header(self._data, path, column, self.notes)

    def _cells(self, positions: list[int]) -> tuple[list[StoredColumn | None], Array]:
        columns, lines = read_rows(self._data, self.header, positions, self.notes)
        return [StoredColumn(text) for text in columns], lines
