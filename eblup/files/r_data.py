"""R's .rds and .rda files. They are only parsed: no R code runs."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import rdata
from rdata.parser import RObjectType

from design_based.errors import InputError, filtered, listing
from design_based.inputs.table import Array
from eblup.files import r_objects
from eblup.files.date_formats import Calendar, as_dates, calendar_of
from eblup.files.decoding import decode_all
from eblup.files.header import Header, choose_part, tidy
from eblup.files.limits import check_cells
from eblup.files.table_file import Options, StoredColumn, TableFile, reading_as

_REMEDY = "In R, save the data frame alone with saveRDS()."


class RFile(TableFile):
    """A data frame saved by R. Among several, it is the one named by `sheet` or with `column`."""

    def __init__(self, path: Path, data: bytes, column: str | None, options: Options) -> None:
        super().__init__(path, options)
        several = data.startswith(b"RD")
        with reading_as("R data", path, _REMEDY), filtered("ignore", UserWarning):
            # R saves 1:n as its two ends. Only the columns asked for are expanded, once counted.
            saved = rdata.parser.parse_data(
                data, extension=".rda" if several else ".rds", expand_altrep=False
            )
            self._encodings = [saved.extra.encoding or "utf-8", options.encoding]
            objects = r_objects.pairs(saved.object) if several else {"": saved.object}
            if not several and not self._is_frame(saved.object):
                listed = r_objects.items(saved.object)
                objects = dict(zip(self._words(saved.object, "names"), listed, strict=False))
            frames = {name: item for name, item in objects.items() if self._is_frame(item)}
            names = {
                name: tuple(map(tidy, self._words(frame, "names")))
                for name, frame in frames.items()
            }
        if not frames:
            others = f", only {listing(objects)}" if objects else ""
            raise InputError(f"{path} holds no data frame{others}. {_REMEDY}")
        sheet = None if "" in frames else options.sheet
        chosen = choose_part(
            "data frame", list(frames), lambda name: [names[name]], path, column, sheet, self.notes
        )
        self._columns, self.header = r_objects.items(frames[chosen]), Header(path, names[chosen])

    def _values(self, item: Any) -> Any:
        check_cells(r_objects.length(item), 1, self.path)
        return r_objects.values(
            item, lambda texts: decode_all(texts, self._encodings, self.path, self.notes)
        )

    def _attribute(self, item: Any, name: str) -> list[Any]:
        found = r_objects.attributes(item).get(name)
        values = None if found is None else self._values(found)
        return [] if values is None else values.to_pylist()

    def _words(self, item: Any, name: str) -> list[str]:
        return [word or "" for word in self._attribute(item, name)]

    def _is_frame(self, item: Any) -> bool:
        return r_objects.kind(item) is RObjectType.VEC and "data.frame" in self._words(
            item, "class"
        )

    def _cells(self, positions: list[int]) -> tuple[list[StoredColumn | None], Array]:
        items = [self._columns[i] for i in positions]
        with reading_as("R data", self.path, _REMEDY):
            check_cells(max(map(r_objects.length, items)), len(items), self.path)
            columns = [self._column(self._columns[i], self.header.names[i]) for i in positions]
        lengths = (len(c.numbers if c.text is None else c.text) for c in columns if c is not None)
        return columns, 1 + np.arange(max(lengths, default=1))

    def _column(self, item: Any, name: str) -> StoredColumn | None:
        # scale() gives a matrix of one column.
        values = self._values(item) if np.prod(self._attribute(item, "dim")[1:]) == 1 else None
        if values is None:
            return None
        classes = self._words(item, "class")
        if "factor" in classes:
            levels = pa.array(["", *self._words(item, "levels")], pa.large_string())
            coded = pa.DictionaryArray.from_arrays(values, levels, ordered="ordered" in classes)
            return StoredColumn.of(coded)
        if "integer64" in classes:  # the bits of an integer, kept in a double
            bits = values.to_numpy().view(np.int64)
            values = pa.array(bits, mask=bits == np.iinfo(np.int64).min)
        cells = StoredColumn.of(self._without_declared_missing(item, values))
        assert cells is not None
        for calendar in filter(None, (calendar_of("R", own) for own in classes)):
            if cells.numbers is not None:
                return self._dates(item, name, cells.numbers, calendar)
        return replace(cells, labels=self._labels(item, textual=cells.numbers is None))

    def _without_declared_missing(self, item: Any, values: Any) -> Any:
        """haven keeps SPSS's user-defined missing values, and lists them."""
        codes, limits = self._attribute(item, "na_values"), self._attribute(item, "na_range")
        if not codes and not limits:
            return values
        column = values.to_pandas()
        missing = column.isin(codes) | (column.between(*limits) if limits else False)
        return values.take(pa.array(np.arange(len(values)), mask=missing.to_numpy()))

    def _labels(self, item: Any, *, textual: bool) -> dict[Any, str]:
        """The value labels that haven keeps, as a named vector."""
        codes = self._attribute(item, "labels")
        names = self._words(r_objects.attributes(item)["labels"], "names") if codes else []
        return {
            code: name
            for code, name in zip(codes, names, strict=False)
            if code is not None and code == code and isinstance(code, str) == textual
        }

    def _dates(self, item: Any, name: str, numbers: Any, calendar: Calendar) -> StoredColumn:
        if calendar.period != "moment":
            return as_dates(numbers, calendar)
        zone = next(iter(self._words(item, "tzone")), "")
        if zone:
            try:
                return as_dates(numbers, calendar, None if zone in ("UTC", "GMT") else zone)
            except pa.ArrowInvalid:
                pass
        self.notes.append(
            f"The times in column {name!r} of {self.path} name no known time zone, and were read "
            'in UTC, which may move them to another day. In R, set their attribute "tzone".'
        )
        return as_dates(numbers, calendar)
