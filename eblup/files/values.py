"""Python, NumPy and pandas values as JSON and plain arrays, and back.

What JSON has is written as it is. Anything else is `{tag: [parts]}`, and `_BUILDERS` is the whole
list of what a file can ask for. Saved files depend on the tags: add to them, and change none.
"""

import datetime as dt
import math
from collections.abc import Callable, Mapping
from dataclasses import fields
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from design_based.errors import InputError
from design_based.inputs.table import Array


class UnknownPart(Exception):
    """A tag, class or field that this release does not have."""


def encode(value: Any, arrays: list[Array], classes: Mapping[str, type]) -> Any:
    """A value as JSON. Its arrays are appended to `arrays`, and referred to by position."""
    kind = type(value)
    if value is None or kind in (bool, int, str) or (kind is float and math.isfinite(value)):
        return value
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        arrays.append(value)
        return {"array": [len(arrays) - 1]}
    if classes.get(kind.__name__) is kind:
        saved = (f.name for f in fields(value) if f.metadata.get("saved", True))
        tag, parts = "result", [kind.__name__, {name: getattr(value, name) for name in saved}]
    else:
        tag, *parts = _parts(value)
    return {tag: [encode(part, arrays, classes) for part in parts]}


def decode(node: Any, array: Callable[[int], Array], classes: Mapping[str, type]) -> Any:
    """The value that `encode` was given."""
    if not isinstance(node, dict):
        return node
    ((tag, parts),) = node.items()
    builders: dict[str, Callable[..., Any]] = {
        "array": array,
        "result": lambda name, values: _result(classes, name, values),
    }
    build = builders.get(tag) or _BUILDERS.get(tag)
    if build is None:
        raise UnknownPart(f"a value of the kind {tag!r}")
    return build(*(decode(part, array, classes) for part in parts))


def _result(classes: Mapping[str, type], name: str, values: dict[str, Any]) -> Any:
    if name not in classes:
        raise UnknownPart(f"a result of the kind {name!r}")
    unknown = values.keys() - {field.name for field in fields(classes[name])}
    if unknown:
        raise UnknownPart(f"the field {min(unknown)!r}")
    return classes[name](**values)


def _parts(value: Any) -> tuple[Any, ...]:
    """The tag of a value, then the arguments of its builder."""
    match value:
        case pd.DataFrame():
            return "frame", value.index, value.columns, *(_column(c) for _, c in value.items())
        case pd.Series():
            return "series", _column(value), value.index, value.name
        case pd.RangeIndex():
            return "range", value.start, value.stop, value.step, value.name
        case pd.MultiIndex():
            return "levels", list(value.levels), list(value.codes), list(value.names)
        case pd.Index():
            return "index", _column(value), value.name
        case pd.Categorical():
            return "categories", value.codes, value.categories, bool(value.ordered)
        case pd.api.extensions.ExtensionArray():
            return "typed", _dtype_name(value.dtype), *value
        case np.ndarray() if value.dtype == object:
            return "objects", value.shape, *value.ravel()
        case np.generic():
            return "scalar", np.asarray(value)
        case Mapping():
            return "mapping", *(part for item in value.items() for part in item)
        case tuple():
            return "tuple", *value
        case list():
            return "list", *value
        case _:
            return _label_parts(value)


def _label_parts(value: Any) -> tuple[Any, ...]:
    if value is pd.NA or value is pd.NaT:
        return ("NA" if value is pd.NA else "NaT",)
    match value:
        case float():
            return "float", repr(value)
        case Decimal():
            return "decimal", str(value)
        case bytes():
            return "bytes", value.hex()
        case pd.Timestamp():
            return "timestamp", value.asm8, None if value.tz is None else str(value.tz)
        case pd.Timedelta():
            return "duration", value.asm8
        case pd.Period():
            return "period", value.ordinal, value.freqstr
        case pd.Interval():
            return "interval", value.left, value.right, value.closed
        case dt.datetime():
            return "datetime", value.isoformat()
        case dt.date():
            return "date", value.isoformat()
        case dt.time():
            return "time", value.isoformat()
        case _:
            raise InputError(
                f"Cannot save a value of type {type(value).__name__}. Use numbers, text, dates or "
                "tuples of them as labels, and in any column that you add to the table."
            )


def _column(values: pd.Series | pd.Index) -> Any:
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def _dtype_name(dtype: Any) -> str:
    name = f"string[{dtype.storage}]" if str(dtype) == "string" else str(dtype)
    try:
        if name == "str" or pd.api.types.pandas_dtype(name) == dtype:
            return name
    except (TypeError, NotImplementedError):
        pass
    raise InputError(f"Cannot save a column of type {dtype}. Convert it with .astype(object).")


def _objects(shape: tuple[int, ...], *items: Any) -> Array:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _series(values: Any, index: pd.Index | None = None, name: Any = None) -> pd.Series:
    return pd.Series(values, index, dtype=values.dtype, name=name)


def _frame(index: pd.Index, names: pd.Index, *columns: Any) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(_series, columns))), pd.RangeIndex(len(index)))
    return frame.set_axis(index).set_axis(names, axis=1)


def _timestamp(utc: np.datetime64, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(utc) if zone is None else pd.Timestamp(utc, tz="UTC").tz_convert(zone)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "frame": _frame,
    "series": _series,
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "levels": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": lambda values, name: pd.Index(values, values.dtype, name=name, tupleize_cols=False),
    "categories": pd.Categorical.from_codes,
    "typed": lambda dtype, *items: _column(pd.Series(items, dtype=dtype)),
    "objects": _objects,
    "scalar": lambda array: array[()],
    "mapping": lambda *parts: dict(zip(parts[::2], parts[1::2], strict=True)),
    "tuple": lambda *items: items,
    "list": lambda *items: list(items),
    "NA": lambda: pd.NA,
    "NaT": lambda: pd.NaT,
    "float": float,
    "decimal": Decimal,
    "bytes": bytes.fromhex,
    "timestamp": _timestamp,
    "duration": pd.Timedelta,
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "interval": pd.Interval,
    "datetime": dt.datetime.fromisoformat,
    "date": dt.date.fromisoformat,
    "time": dt.time.fromisoformat,
}
