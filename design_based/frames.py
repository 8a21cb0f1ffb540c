"""Arrays out of a data frame and into one. pandas' usual ways take longer than a small fit."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

try:
    from pandas.api.internals import create_dataframe_from_blocks  # type: ignore[import-not-found]
except ImportError:  # before pandas 3
    create_dataframe_from_blocks = None


def stored_numbers(frame: pd.DataFrame, position: int) -> NDArray[Any] | None:
    """A read-only view of a column that NumPy holds as numbers or booleans, and else None."""
    # A Series costs ten times as much, and serves any pandas that lacks the short way.
    short = getattr(frame, "_get_column_array", None)
    values = short(position) if short else frame.iloc[:, position].values
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "fiub":
        return None
    values = values.view()
    values.flags.writeable = False
    return values


def integer_index(values: NDArray[Any]) -> pd.Index:
    """`pd.Index(values)`, for an array of integers that nothing else holds."""
    return getattr(pd.Index, "_simple_new", pd.Index)(values)  # type: ignore[no-any-return]


def names_of(frame: pd.DataFrame) -> tuple[Any, ...]:
    """Those of its columns."""
    names: Any = frame.columns
    if getattr(names.dtype, "storage", None) == "pyarrow":
        return tuple(names.array.__arrow_array__().to_pylist())
    return tuple(names.tolist())


def text_index(*names: str) -> pd.Index:
    """`pd.Index(names)`."""
    return _text_index(names).view()


@lru_cache(maxsize=4)
def blanks(rows: int) -> pd.Index:
    """So many empty texts, to be shared."""
    return text_index("").repeat(rows)


def frame_of(columns: Mapping[str, NDArray[Any] | pd.Index]) -> pd.DataFrame:
    """`pd.DataFrame(columns)`, which holds copies."""
    if create_dataframe_from_blocks is None:
        return pd.DataFrame(columns)
    floats, blocks = {}, []
    for position, values in enumerate(columns.values()):
        if values.dtype == np.float64:
            floats[position] = values
        else:
            blocks.append((_block(values), np.array([position])))
    blocks.append((np.array([*floats.values()]), np.array([*floats])))
    rows = pd.RangeIndex.from_range(range(len(values)))
    return create_dataframe_from_blocks(blocks, rows, text_index(*columns))


def _block(values: NDArray[Any] | pd.Index) -> Any:
    if isinstance(values, np.ndarray) and values.dtype.kind not in "fiub":
        values = pd.Index(values, tupleize_cols=False)  # which finds the type of text and dates
    if isinstance(values, np.ndarray) or isinstance(values.dtype, np.dtype):
        return np.array(values, ndmin=2)
    return values.array.copy()


@lru_cache(maxsize=256)
def _text_index(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names)
