"""R's .rds and .rda files. They are only parsed: no R code runs."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import rdata
from rdata.parser import DEFAULT_ALTREP_MAP, RObjectType

from design_based.errors import InputError, listing
from design_based.inputs.table import Array
from eblup.files.header import Header, choose_part, tidy
from eblup.files.limits import check_cells
from eblup.files.table_file import Options, StoredColumn, TableFile, reading_as

_CLASSES = ("factor", "ordered", "Date", "POSIXct", "integer64", "haven_labelled")
_VECTORS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.STR)
_REMEDY = "In R, save the data frame alone with saveRDS()."


class _Classed(NamedTuple):
    values: Any
    attributes: Any


class RFile(TableFile):
    """A data frame saved by R. Among several, it is the one named by `sheet` or with `column`."""

    def __init__(self, path: Path, data: bytes, column: str | None, options: Options) -> None:
        super().__init__(path, options)
        several = data.startswith(b"RD")
        with reading_as("R data", path, _REMEDY), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            saved = rdata.parser.parse_data(
                data,
                extension=".rda" if several else ".rds",
                altrep_constructor_dict=_bounded_sequences(path),
            )
            self._saved = saved
            objects = _pairs(saved.object) if several else {"": saved.object}
            if not several and not self._is_frame(saved.object):
                listed = saved.object.value if saved.object.info.type is RObjectType.VEC else []
                objects = dict(zip(self._attribute(saved.object, "names"), listed, strict=False))
            frames = {name: item for name, item in objects.items() if self._is_frame(item)}
            names = {
                name: tuple(map(tidy, self._attribute(frame, "names")))
                for name, frame in frames.items()
            }
        if not frames:
            others = f", only {listing(objects)}" if objects else ""
            raise InputError(f"{path} holds no data frame{others}. {_REMEDY}")
        sheet = None if "" in frames else options.sheet
        chosen = choose_part(
            "data frame", list(frames), lambda name: [names[name]], path, column, sheet, self.notes
        )
        self._columns, self.header = frames[chosen].value, Header(path, names[chosen])

    def _convert(self, item: Any) -> Any:
        # Text that cannot be decoded is only warned about, and would come back as bytes.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", "Exception while decoding")
            return rdata.conversion.convert(
                replace(self._saved, object=item),
                dict.fromkeys(_CLASSES, _Classed),
                default_encoding=self._saved.extra.encoding or self.options.encoding or "utf-8",
            )

    def _attribute(self, item: Any, name: str) -> list[str]:
        found = _pairs(item.attributes).get(name)
        return [] if found is None else [str(text) for text in self._convert(found)]

    def _is_frame(self, item: Any) -> bool:
        return item.info.type is RObjectType.VEC and "data.frame" in self._attribute(item, "class")

    def _cells(self, positions: list[int]) -> tuple[list[StoredColumn | None], Array]:
        with reading_as("R data", self.path, _REMEDY):
            columns = [
                _column(self._convert(item)) if item.info.type in _VECTORS else None
                for item in (self._columns[i] for i in positions)
            ]
        lengths = (len(c.numbers if c.text is None else c.text) for c in columns if c is not None)
        return columns, 1 + np.arange(max(lengths, default=1))


def _bounded_sequences(path: Path) -> dict[bytes, Any]:
    """R saves `1:n` as its two ends, so a small file can stand for a huge column."""

    def bounded(expand: Any) -> Any:
        def checked(state: Any) -> Any:
            check_cells(int(state.value[0]), 1, path)
            return expand(state)

        return checked

    return {
        name: bounded(expand) if name.startswith(b"compact_") else expand
        for name, expand in DEFAULT_ALTREP_MAP.items()
    }


def _pairs(node: Any) -> dict[str, Any]:
    """The items of one of R's linked lists, by name."""
    items = {}
    while node is not None and node.info.type is RObjectType.LIST:
        symbol = node.tag.referenced_object or node.tag
        items[symbol.value.value.decode(errors="replace")], node = node.value
    return items


def _column(column: Any) -> StoredColumn | None:
    values, attributes = column if isinstance(column, _Classed) else (column, {})
    values = values if isinstance(values, np.ndarray) else np.asarray(values)
    if values.ndim > 1 and values.size != len(values):  # scale() gives a matrix of one column
        return None
    missing, values = np.ma.getmaskarray(values).ravel(), np.ma.getdata(values).ravel()
    classes = list(attributes.get("class", ()))
    if "factor" in classes:
        levels = pa.array(attributes["levels"].tolist(), pa.large_string())
        return StoredColumn.of(
            pa.DictionaryArray.from_arrays(pa.array(values - 1, mask=missing), levels)
        )
    if "integer64" in classes:  # the bits of an integer, kept in a double
        values = values.astype(np.float64).view(np.int64)
        missing = values == np.iinfo(np.int64).min
    elif values.dtype.kind == "f":
        missing = missing | np.isnan(values)
    missing = missing | np.isin(values, attributes.get("na_values", []))
    if "na_range" in attributes:
        low, high = attributes["na_range"]
        missing = missing | ((low <= values) & (values <= high))
    if {"Date", "POSIXct"} & set(classes):
        seconds = np.where(missing, 0, values) * (86_400.0 if "Date" in classes else 1.0)
        return StoredColumn.of(pa.array(seconds.astype(np.int64), pa.timestamp("s"), mask=missing))
    return StoredColumn.of(pa.array(values, mask=missing), _labels(attributes.get("labels")))


def _labels(labels: Any) -> dict[float, str]:
    """The value labels that R's haven package keeps, as a named vector."""
    if not hasattr(labels, "coords") or labels.dtype.kind not in "fi":
        return {}
    pairs = zip(labels.values.tolist(), labels[labels.dims[0]].values.tolist(), strict=True)
    return {code: name for code, name in pairs if not np.isnan(code)}
