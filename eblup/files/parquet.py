"""Parquet files."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from design_based.inputs.parquet import ParquetColumns, common_levels, order_notes
from design_based.inputs.table import Array
from eblup.files.header import Header, tidy
from eblup.files.limits import check_bytes, check_cells
from eblup.files.table_file import Options, StoredColumn, TableFile, reading_as


class ParquetFile(TableFile):
    """A Parquet file. Only the columns asked for are unpacked."""

    def __init__(self, path: Path, data: bytes, options: Options) -> None:
        super().__init__(path, options)
        self._data = data
        with reading_as("Parquet", path):
            self._file = ParquetColumns(pa.BufferReader(data))
        # pandas saves an index that has no name as `__index_level_0__`.
        names = ("" if n.startswith("__index_level_") else tidy(n) for n in self._file.names)
        self.header = Header(path, tuple(names))

    def _cells(self, positions: list[int]) -> tuple[list[StoredColumn | None], Array]:
        names = [self._file.names[i] for i in positions]
        check_cells(self._file.rows, len(names), self.path)
        with reading_as("Parquet", self.path):
            # Only plain columns have chunks under their own name. Lists and the like stay packed.
            chunks = {name: self._file.chunks(name) for name in names}
            plain = [name for name in names if chunks[name] or name not in self._file.stored.names]
            stated = sum(c.total_uncompressed_size for own in chunks.values() for c in own)
            check_bytes(stated, self.path, " unpacked")
            size = 0
            for name in plain:
                for piece in self._decoded_sizes(name, chunks[name]):
                    size += piece
                    check_bytes(size, self.path, " unpacked")
            table = self._file.read(plain)
            columns = [self._column(name, table[name]) if name in plain else None for name in names]
        return columns, 1 + np.arange(self._file.rows)

    def _decoded_sizes(self, name: str, chunks: list[Any]) -> Iterator[int]:
        """The bytes of a column's text, piece by piece. A repeated value may be stored once."""
        if not chunks or "BYTE_ARRAY" not in chunks[0].physical_type:
            return
        as_prefixes = any(code.startswith("DELTA") for c in chunks for code in c.encodings)
        if as_prefixes or chunks[0].physical_type != "BYTE_ARRAY":
            for batch in self._file.file.iter_batches(1024, columns=[name], use_threads=False):
                yield batch.nbytes
            return
        coded = ParquetColumns(pa.BufferReader(self._data), read_dictionary=[name]).file
        for group in range(len(chunks)):
            for part in coded.read_row_group(group, [name])[name].chunks:
                if pa.types.is_dictionary(part.type):
                    yield pc.sum(pc.binary_length(part.dictionary).take(part.indices)).as_py() or 0
                else:
                    yield part.nbytes

    def _column(self, name: str, values: Any) -> StoredColumn | None:
        if name in self._file.categorical and not pa.types.is_boolean(values.type):
            levels, agreed = common_levels(values.chunks)
            known = pa.array(levels, getattr(values.type, "value_type", values.type))
            places = pc.index_in(values.cast(known.type), known).combine_chunks()
            ordered = agreed and name in self._file.ordered
            self.notes += order_notes(name, self.path, levels) if ordered else []
            return StoredColumn.of(pa.DictionaryArray.from_arrays(places, known, ordered=ordered))
        cells = StoredColumn.of(values.combine_chunks())
        return cells and replace(cells, timed=self._file.holds_times(name))
