"""Parquet files."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from design_based.inputs.table import Array
from eblup.files.header import Header, tidy
from eblup.files.limits import check_bytes, check_cells
from eblup.files.table_file import Options, StoredColumn, TableFile, reading_as


class ParquetFile(TableFile):
    """A Parquet file. Only the columns asked for are unpacked."""

    def __init__(self, path: Path, data: bytes, options: Options) -> None:
        super().__init__(path, options)
        with reading_as("Parquet", path):
            self._file = pq.ParquetFile(pa.BufferReader(data))
            self._stored = self._file.schema_arrow.names
        # pandas saves an index that has no name as `__index_level_0__`.
        names = ("" if name.startswith("__index_level_") else tidy(name) for name in self._stored)
        self.header = Header(path, tuple(names))

    def _cells(self, positions: list[int]) -> tuple[list[StoredColumn | None], Array]:
        names, facts = [self._stored[i] for i in positions], self._file.metadata
        check_cells(facts.num_rows, len(names), self.path)
        with reading_as("Parquet", self.path):
            chunks = (
                facts.row_group(i).column(j)
                for j in range(facts.num_columns)
                if facts.schema.column(j).path in names
                for i in range(facts.num_row_groups)
            )
            check_bytes(sum(c.total_uncompressed_size for c in chunks), self.path, " unpacked")
            table = self._file.read(names).unify_dictionaries()
            columns = [StoredColumn.of(table[name].combine_chunks()) for name in names]
        return columns, 1 + np.arange(facts.num_rows)
