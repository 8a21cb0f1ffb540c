"""A Parquet file, or a folder of them, read in batches of bounded size."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from itertools import chain, pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd

from design_based.errors import InputError, listing, warn
from design_based.inputs.table import Table
from design_based.running import run_batches

if TYPE_CHECKING:
    from design_based.inputs.parquet import ParquetColumns

Result = TypeVar("Result")

BATCH_ROWS = 2**17
_BUFFER_BYTES = 2**20


class ParquetRows:
    """The rows of the files in the order of their paths, numbered from 1 through all of them.

    A folder called `name=value` gives its files' rows that column. `header` has no rows. The
    workers of an `executor` read the files themselves.
    """

    def __init__(
        self, path: str | os.PathLike[str], name: str, executor: Executor | None = None
    ) -> None:
        import pyarrow as pa

        from design_based.inputs.folders import partition_values, table_files

        self.path, self.name, self._executor = Path(path).absolute(), name, executor
        self._stamps = self._look()
        self._partitions = partition_values(table_files(self.path))
        self.count, schemas = 0, {}
        categorical, ordered = [], []
        self._rows: dict[Path, range] = {}
        self._starts: list[int] = []
        for file in self._stamps:
            with _opened(file) as columns:
                if columns.rows:
                    self._rows[file] = range(self.count, self.count + columns.rows)
                    self._starts += [self.count + start for start in columns.starts]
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

    def __getstate__(self) -> dict[str, Any]:
        """A copy on a worker reads for itself."""
        return vars(self) | {"_executor": None}

    def batches(self, columns: Iterable[str], rows: int | None = None) -> Iterator[Table]:
        """Some of the columns, `rows` at a time however the files are divided."""
        names = self._known(columns)
        self._check_unchanged()
        yield from self._batches(names, rows or BATCH_ROWS, range(self.count))
        self._check_unchanged()

    def each(self, columns: Iterable[str], function: Callable[[Table], Result]) -> Iterator[Result]:
        """A function of each of the `batches`, in order, and on the executor if there is one."""
        if self._executor is None:
            yield from map(function, self.batches(columns))
            return
        names, rows = self._known(columns), BATCH_ROWS
        self._check_unchanged()
        for name in self._factors.intersection(names):
            self._dtype(name)
        # A worker's share begins with the first batch that begins in some row group.
        cuts = sorted(
            {min(-(-start // rows) * rows, self.count) for start in [*self._starts, self.count]}
        )
        shares = [range(*ends) for ends in pairwise(cuts)]

        def work(span: range) -> list[Result]:
            return list(map(function, self._batches(names, rows, shares[span.start])))

        yield from chain.from_iterable(run_batches(work, len(shares), 1, "Reading", self._executor))
        self._check_unchanged()

    def _known(self, columns: Iterable[str]) -> list[str]:
        names = list(dict.fromkeys(columns))
        for column in names:
            self.header.column(column)
        return names

    def _batches(self, names: list[str], rows: int, span: range) -> Iterator[Table]:
        import pyarrow as pa

        waiting, held, done = [], 0, span.start
        for piece in self._pieces(names, span):
            waiting.append(piece)
            held += len(piece)
            while held >= rows or (held and done + held == span.stop):
                joined, taken = pa.concat_tables(waiting), min(held, rows)
                yield self._table(joined.slice(0, taken), done)
                waiting, held, done = [joined.slice(taken)], held - taken, done + taken

    def _pieces(self, names: list[str], span: range) -> Iterator[Any]:
        import pyarrow as pa

        schema = pa.schema([self._schema.field(name) for name in names])
        for file, rows in self._rows.items():
            own = range(max(span.start - rows.start, 0), min(span.stop, rows.stop) - rows.start)
            if not own:
                continue
            with _opened(file) as columns:
                if _stamp(file) != self._stamps[file]:  # a worker may see another file there
                    raise self._changed()
                for piece in self._as_stored(columns, file, names, own):
                    yield piece if piece.schema.equals(schema) else piece.cast(schema)

    def _as_stored(
        self, columns: "ParquetColumns", file: Path, names: list[str], span: range | None = None
    ) -> Iterator[Any]:
        stored = [name for name in names if name in columns.names]
        for batch in columns.batches(stored, BATCH_ROWS, span):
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
            facts = {file: _stamp(file) for file in table_files(self.path)}
        if not facts:
            raise InputError(f"The folder {self.path} holds no files. Name one of Parquet files.")
        return facts

    def _check_unchanged(self) -> None:
        if self._look() != self._stamps:
            raise self._changed()

    def _changed(self) -> InputError:
        return InputError(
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

    It holds about twice the result and one frame, and takes time in proportion to the rows.
    """
    kept: list[pd.DataFrame] = []
    for frame in frames:
        kept.append(frame)
        if sum(map(len, kept[1:])) >= len(kept[0]):
            kept = [shrink(pd.concat(kept))]
    return shrink(pd.concat(kept))


def _stamp(file: Path) -> tuple[int, int]:
    facts = file.stat()
    return facts.st_size, facts.st_mtime_ns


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
