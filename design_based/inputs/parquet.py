"""A Parquet file's columns as its writer meant them, for streaming and for reading whole."""

import base64
import json
import re
import struct
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from design_based.errors import listing
from design_based.inputs.dates import plain_times


class ParquetColumns:
    """The columns of an open binary file, with what pandas keeps only in the metadata.

    Dates, times and periods come as text. `categorical` names the columns that are categories,
    whatever type their values have, and `ordered` those whose levels have a known order.
    """

    def __init__(self, source: Any, **options: Any) -> None:
        # In nanoseconds, Spark's timestamps overflow outside the years 1678 to 2261.
        options |= {"coerce_int96_timestamp_unit": "us"}
        try:
            self.file = pq.ParquetFile(source, **options)
        except pa.ArrowNotImplementedError:
            self.file = pq.ParquetFile(source, metadata=_without_int128(source), **options)
        self.rows: int = self.file.metadata.num_rows
        self.stored = self.file.schema_arrow
        pandas: dict[str, Any] = {}
        with suppress(ValueError):  # the columns can be read without it
            pandas = self.stored.pandas_metadata or {}
        self._facts = {own.get("field_name", own["name"]): own for own in pandas.get("columns", ())}
        # An index of evenly spaced integers, such as area codes, is saved as its two ends.
        self._ranges = {
            str(index["name"]): steps
            for index in pandas.get("index_columns", ())
            if isinstance(index, dict) and index["name"] not in (None, *self.stored.names)
            if len(steps := range(index["start"], index["stop"], index["step"])) == self.rows
        }
        self.names: list[str] = [*self._ranges, *self.stored.names]
        self.categorical = {
            *(field.name for field in self.stored if pa.types.is_dictionary(field.type)),
            *(name for name, own in self._facts.items() if own["pandas_type"] == "categorical"),
        }
        self.ordered = {name for name in self.categorical if self._keeps_order(name)}

    def chunks(self, name: str) -> list[Any]:
        """The metadata of a column in each row group."""
        facts = self.file.metadata
        return [
            facts.row_group(i).column(j)
            for j in range(facts.num_columns)
            if facts.schema.column(j).path == name
            for i in range(facts.num_row_groups)
        ]

    def holds_times(self, name: str) -> bool:
        """Whether a column's text stands for dates, times or periods."""
        if name in self._ranges:
            return False
        field = self.stored.field(name)
        timed = pa.types.is_temporal(field.type) and not pa.types.is_duration(field.type)
        return timed or self._frequency(field) is not None

    def empty(self) -> Any:
        """A table of all the columns and no rows."""
        return self._restored(self.stored.empty_table(), self.names, 0)

    def read(self, names: list[str]) -> Any:
        """A table that has at least these columns."""
        return self._restored(self.file.read(self._to_read(names)), names, 0)

    @property
    def starts(self) -> list[int]:
        """The first row of each row group. Reading can begin only there."""
        sizes = [self.file.metadata.row_group(i).num_rows for i in range(self.file.num_row_groups)]
        return [*accumulate(sizes, initial=0)][:-1]

    def batches(self, names: list[str], rows: int, span: range | None = None) -> Iterator[Any]:
        """Tables that have at least these columns, of at most `rows` each, from a span of rows."""
        span, starts = range(self.rows) if span is None else span, self.starts
        first = max(bisect_right(starts, span.start) - 1, 0)
        groups, done = range(first, bisect_left(starts, span.stop)), starts[first]
        for batch in self.file.iter_batches(rows, groups, self._to_read(names), use_threads=False):
            start, stop = max(span.start - done, 0), min(span.stop - done, len(batch))
            if start < stop:
                yield self._restored(
                    pa.Table.from_batches([batch[start:stop]]), names, done + start
                )
            if (done := done + len(batch)) >= span.stop:
                return

    def _to_read(self, names: list[str]) -> list[str]:
        # One stored column at least, for the number of rows.
        return [name for name in names if name not in self._ranges] or self.stored.names[:1]

    def _restored(self, table: Any, names: list[str], before: int) -> Any:
        for i, field in enumerate(table.schema):
            frequency = self._frequency(field)
            if frequency or pa.types.is_temporal(field.type):
                column = table.column(i).combine_chunks()
                column = plain_times(getattr(column, "storage", column), frequency)
                table = table.set_column(i, field.name, column)
        for name in self._ranges.keys() & names:
            steps = self._ranges[name][before : before + len(table)]
            index = np.arange(steps.start, steps.stop, steps.step, dtype=np.int64)
            table = table.add_column(0, name, pa.array(index))
        return table.replace_schema_metadata()

    def _frequency(self, field: Any) -> str | None:
        """Of a column of periods. Arrow knows their type only once pandas has registered it."""
        notes = field.metadata or {}
        if getattr(field.type, "extension_name", None) == "pandas.period":
            return field.type.freq
        if notes.get(b"ARROW:extension:name") == b"pandas.period":
            return json.loads(notes[b"ARROW:extension:metadata"])["freq"]
        named = re.fullmatch(
            r"period\[(.+)]", self._facts.get(field.name, {}).get("numpy_type", "")
        )
        return named[1] if named and field.type == pa.int64() else None

    def _keeps_order(self, name: str) -> bool:
        """Only a dictionary page lists the levels. Those that are numbers are taken to ascend."""
        if self.stored.names.count(name) != 1:
            return False
        kind = self.stored.field(name).type
        if pa.types.is_dictionary(kind):
            return kind.ordered and all(
                c.has_dictionary_page for c in self.chunks(name) if c.num_values
            )
        numeric = pa.types.is_integer(kind) or pa.types.is_floating(kind)
        return numeric and bool((self._facts[name].get("metadata") or {}).get("ordered"))


def order_notes(name: str, source: object, levels: list[Any]) -> list[str]:
    """A warning about an ordered category of numbers, whose order the file has lost."""
    if len(levels) < 2 or not isinstance(levels[0], int | float):
        return []
    return [
        f"Column {name!r} of {source} is an ordered category of numbers, whose order Parquet does "
        f"not store. It was taken to ascend: {listing(levels)}. Save the levels as text to keep "
        "their order."
    ]


def common_levels(arrays: Iterable[Any]) -> tuple[list[Any], bool]:
    """The levels of the pieces of a categorical column, and whether they agree on their order.

    They do if one piece lists all the levels and none lists them otherwise. Where no dictionary
    lists them, the levels are the values, ascending.
    """
    lists: dict[tuple[Any, ...], None] = {}
    values: set[Any] = set()
    for array in arrays:
        if pa.types.is_dictionary(array.type):
            lists[tuple(array.dictionary.to_pylist())] = None
        else:
            values.update(v for v in array.unique().to_pylist() if not pd.isna(v))
    longest = max(lists, key=len, default=())
    place = {level: i for i, level in enumerate(longest)}
    others = sorted(values.union(*lists) - place.keys())
    places = ([place.get(level, 0) for level in own] for own in lists)
    agreed = not (lists and others) and all(own == sorted(own) for own in places)
    return [*longest, *others], agreed


def _without_int128(source: Any) -> Any:
    """A file's metadata, in which Polars' 128-bit integers are left as the bytes that store them.

    Arrow has no such type, and would refuse the whole file for one of them.
    """
    source.seek(-8, 2)
    length = int.from_bytes(source.read(4), "little") + 8
    source.seek(-length, 2)

    def narrowed(found: re.Match[bytes]) -> bytes:
        return found[1] + base64.b64encode(_narrowed(bytearray(base64.b64decode(found[2]))))

    footer = re.sub(
        rb"(ARROW:schema\x18[\x80-\xff]*[\x00-\x7f])([\w+/]+=*)", narrowed, source.read(length)
    )
    return pq.read_metadata(pa.BufferReader(b"PAR1" + footer))


def _narrowed(message: bytearray) -> bytearray:
    """Arrow's schema, a FlatBuffer laid out by Schema.fbs, with no integer over 64 bits."""

    def number(at: int, form: str = "<i") -> int:
        return struct.unpack_from(form, message, at)[0]

    def slot(table: int, index: int) -> int | None:
        layout, entry = table - number(table), 4 + 2 * index
        offset = number(layout + entry, "<H") if entry < number(layout, "<H") else 0
        return table + offset if offset else None

    def follow(at: Any) -> int:
        return at + number(at)

    def visit(fields: int | None) -> None:
        for i in range(number(follow(fields)) if fields else 0):
            field = follow(follow(fields) + 4 + 4 * i)
            if (kind := slot(field, 2)) and message[kind] == 2:  # Int, whose first slot is bitWidth
                width = slot(follow(slot(field, 3)), 0)
                if width and number(width) > 64:
                    struct.pack_into("<i", message, width, 64)
            visit(slot(field, 5))

    visit(slot(follow(slot(follow(8), 2)), 1))
    return message
