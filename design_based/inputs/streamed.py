"""A Parquet file, or a folder of them, read in batches of bounded size."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from design_based.errors import InputError, listing, warn
from design_based.inputs.table import Table

if TYPE_CHECKING:
    from design_based.inputs.parquet import ParquetColumns

BATCH_ROWS = 2**17
_BUFFER_BYTES = 2**20


class ParquetRows:
    """The rows of the files in the order of their paths, numbered from 1 through all of them.

    A folder called `name=value` gives its files' rows that column. `header` has no rows.
    """

    def __init__(self, path: str | os.PathLike[str], name: str) -> None:
        import pyarrow as pa

        from design_based.inputs.folders import partition_values, table_files

        self.path, self.name = Path(path).absolute(), name
        self._stamps = self._look()
        self._partitions = partition_values(table_files(self.path))
        self.count, schemas = 0, {}
        categorical, ordered = [], []
        for file in self._stamps:
            with _opened(file) as columns:
                if columns.rows:
                    self.count += columns.rows
                    schemas[file] = _plain(self._labelled(columns.empty(), file))
                    categorical.append(columns.categorical)
                    ordered.append(columns.ordered)
        if not self.count:
            raise InputError(f"There are no rows in {name}. Check how {path} was written.")
        self.files, self._schema = list(schemas), next(iter(schemas.values()))
        for file, schema in schemas.items():
            differing = set(schema.names) ^ set(self._schema.names)
            try:
                if not differing and not schema.equals(self._schema):
                    both = [self._schema, schema]
                    self._schema = pa.unify_schemas(both, promote_options="permissive")
            except pa.ArrowException as error:
                raise self._unlike(file, f"in the type of a column ({error})") from None
            if differing:
                raise self._unlike(file, f"in having the columns {listing(sorted(differing))}")
        self.header = Table(pd.DataFrame(columns=self._schema.names), name)
        # Text in no order is categories anyway, and needs no pass to find its levels.
        self._ordered = set.intersection(*ordered)
        self._factors = self._ordered | {
            field.name
            for field in self._schema
            if pa.types.is_integer(field.type) or pa.types.is_floating(field.type)
            if all(field.name in names for names in categorical)
        }
        self._dtypes: dict[str, pd.CategoricalDtype] = {}

    def batches(self, columns: Iterable[str], rows: int | None = None) -> Iterator[Table]:
        """Some of the columns, `rows` at a time however the files are divided."""
        import pyarrow as pa

        names, rows = list(dict.fromkeys(columns)), rows or BATCH_ROWS
        for column in names:
            self.header.column(column)
        waiting, held, done = [], 0, 0
        for piece in self._pieces(names):
            waiting.append(piece)
            held += len(piece)
            while held >= rows or (held and done + held == self.count):
                joined, taken = pa.concat_tables(waiting), min(held, rows)
                yield self._table(joined.slice(0, taken), done)
                waiting, held, done = [joined.slice(taken)], held - taken, done + taken

    def _pieces(self, names: list[str]) -> Iterator[Any]:
        import pyarrow as pa

        self._check_unchanged()
        schema = pa.schema([self._schema.field(name) for name in names])
        for file in self.files:
            with _opened(file) as columns:
                for piece in self._as_stored(columns, file, names):
                    yield piece if piece.schema.equals(schema) else piece.cast(schema)
        self._check_unchanged()

    def _as_stored(self, columns: "ParquetColumns", file: Path, names: list[str]) -> Iterator[Any]:
        for batch in columns.batches([name for name in names if name in columns.names], BATCH_ROWS):
            yield self._labelled(batch, file).select(names)

    def _dtype(self, name: str) -> pd.CategoricalDtype:
        """The levels of a column in all the files, so that every batch has the same."""
        from design_based.inputs.parquet import common_levels, order_notes

        def arrays() -> Iterator[Any]:
            for file in self.files:
                with _opened(file) as columns:
                    for piece in self._as_stored(columns, file, [name]):
                        yield from piece[name].chunks

        if name not in self._dtypes:
            levels, agreed = common_levels(arrays())
            ordered = agreed and name in self._ordered
            warn(order_notes(name, self.name, levels) if ordered else [])
            self._dtypes[name] = pd.CategoricalDtype(levels if ordered else sorted(levels), ordered)
        return self._dtypes[name]

    def _labelled(self, table: Any, file: Path) -> Any:
        import pyarrow as pa

        for column, value in self._partitions[file].items():
            if column not in table.schema.names:
                table = table.append_column(column, pa.repeat(value, len(table)))
        return table

    def _table(self, rows: Any, before: int) -> Table:
        frame = rows.to_pandas(ignore_metadata=True, split_blocks=True, use_threads=False)
        for name in self._factors.intersection(frame.columns):
            frame[name] = frame[name].astype(self._dtype(name))
        frame.index = pd.RangeIndex(before + 1, before + 1 + len(frame), name="row")
        return Table(frame, self.name)

    def _look(self) -> dict[Path, tuple[int, int]]:
        """The size and the time of each file."""
        from design_based.inputs.folders import table_files

        with _reading(self.path):
            facts = {file: file.stat() for file in table_files(self.path)}
        if not facts:
            raise InputError(f"The folder {self.path} holds no files. Name one of Parquet files.")
        return {file: (fact.st_size, fact.st_mtime_ns) for file, fact in facts.items()}

    def _check_unchanged(self) -> None:
        if self._look() != self._stamps:
            raise InputError(
                f"{self.path} has changed since the Population was made, and each fit reads it "
                "again. Make the Population anew."
            )

    def _unlike(self, file: Path, how: str) -> InputError:
        return InputError(
            f"{file} differs from {self.files[0]} {how}. All files of a folder must hold the "
            "same columns: write them alike, or move the odd ones out."
        )


def condensed(
    frames: Iterable[pd.DataFrame], shrink: Callable[[pd.DataFrame], pd.DataFrame]
) -> pd.DataFrame:
    """`shrink` of all the frames together, for a `shrink` that can be applied to its own results.

    It holds about twice the result at most, and takes time in proportion to the rows.
    """
    kept: list[pd.DataFrame] = []
    for frame in frames:
        kept.append(shrink(frame))
        if sum(map(len, kept[1:])) >= len(kept[0]):
            kept = [shrink(pd.concat(kept))]
    return kept[0] if len(kept) == 1 else shrink(pd.concat(kept))


def _plain(table: Any) -> Any:
    """The schema without pandas' unnamed index, and with categories as their values.

    Then no result depends on the order in which a file or a batch lists its categories.
    """
    import pyarrow as pa

    return pa.schema(
        (field.name, field.type.value_type if pa.types.is_dictionary(field.type) else field.type)
        for field in table.schema
        if not field.name.startswith("__index_level_")
    )


@contextmanager
def _opened(file: Path) -> Iterator["ParquetColumns"]:
    import pyarrow as pa

    from design_based.inputs.parquet import ParquetColumns

    with _reading(file), pa.OSFile(str(file)) as source:
        yield ParquetColumns(source, buffer_size=_BUFFER_BYTES, pre_buffer=False)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    import pyarrow as pa

    try:
        yield
    except (FileNotFoundError, PermissionError) as error:
        reason = "it does not exist" if isinstance(error, FileNotFoundError) else "it is locked"
        raise InputError(f"Cannot read {error.filename or path}: {reason}.") from None
    except MemoryError:
        raise InputError(
            f"There is not enough memory to read a batch of {path}. Free some, or write the file "
            "with smaller row groups and short codes in place of long text."
        ) from None
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(
            f"Cannot read {path} as Parquet ({str(error).strip()}). A Population streams whole "
            "Parquet files only, and a folder may hold nothing else. Read a table of another "
            "kind into a frame first, as with eblup.read_table."
        ) from None
