"""Which areas border on which: any usual form of it, to one sparse matrix."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from design_based.errors import InputError, counted, listing
from design_based.inputs.labels import locate, match, read_labels
from design_based.inputs.table import Array, Table

_NAME = "the neighbours"
_FORMS = (
    "a table with the columns 'area', 'neighbour' and perhaps 'weight', a square pandas DataFrame "
    "with the areas as its index and columns, or a libpysal W or Graph"
)
Links = tuple[Array, Array, Array]


def read_neighbours(
    neighbours: Any, areas: pd.Index, notes: list[str] | None = None
) -> sparse.csr_array:
    """The weights between `areas`, in their order, with rows that add up to 1.

    An island has a row of zeros. A table leaves it out, or gives it a missing neighbour or a weight
    of 0; a matrix or a libpysal object must hold every area. A table with no weights that lists
    each pair once is read as borders, which run both ways. Any other is taken as it is.

    If `areas` repeats its labels, as a panel does, each row is linked to all those of a neighbour.
    `notes` gains a warning if the links look incomplete.
    """
    if areas.has_duplicates:
        codes, distinct = areas.factorize()
        return row_standardised(read_neighbours(neighbours, distinct, notes)[codes][:, codes])
    if hasattr(neighbours, "sparse") and not isinstance(neighbours, pd.DataFrame | pd.Series):
        rows, columns, weights = _from_libpysal(neighbours, areas)
    elif isinstance(neighbours, np.ndarray | list | dict | str) or sparse.issparse(neighbours):
        raise InputError(f"neighbours must be {_FORMS}, not a {type(neighbours).__name__}.")
    else:
        table = Table.of(neighbours, _NAME)
        wide = len(table.frame.columns) == len(areas) + 1 > 3
        pairs = "neighbour" in table or ("area" in table and not wide)
        read = _from_pairs if pairs else _from_square
        rows, columns, weights = read(table, areas)

    _refuse(areas, rows, ~np.isfinite(weights) | (weights < 0), "a negative or missing weight")
    # A libpysal Graph marks an island as its own neighbour with weight 0.
    rows, columns, weights = (array[weights > 0] for array in (rows, columns, weights))
    _refuse(areas, rows, rows == columns, "a link to itself")
    _refuse(areas, rows, pd.Index(rows * len(areas) + columns).duplicated(), "a neighbour twice")
    if len(rows) == 0:
        raise InputError(f"No area has a neighbour in {_NAME}. Check how they were made.")
    if notes is not None:
        notes += _doubts(areas, rows, columns)
    return row_standardised(sparse.csr_array((weights, (rows, columns)), shape=(len(areas),) * 2))


def row_standardised(weights: sparse.csr_array) -> sparse.csr_array:
    """The weights with each row divided by its sum, unless that is 0."""
    total = weights.sum(axis=1)
    return sparse.csr_array(weights.multiply(1 / np.where(total > 0, total, 1.0)[:, None]))


def _doubts(areas: pd.Index, rows: Array, columns: Array) -> list[str]:
    notes, alone = [], np.bincount(np.append(rows, columns), minlength=len(areas)) == 0
    if alone.sum() > max(2, len(areas) / 10):
        notes.append(
            f"{counted(alone.sum(), 'area')} of {len(areas):,} have no link "
            f"({listing(areas[alone])}), and were taken for islands. Check that the neighbours "
            "cover the whole map."
        )
    # Even nearest-neighbour links are returned about half the time.
    if np.isin(rows * len(areas) + columns, columns * len(areas) + rows).mean() < 0.2:
        notes.append(
            "Nearly all the links between neighbours run one way only, and were taken as they are. "
            "If they are borders, list each in both directions."
        )
    return notes


def _from_pairs(table: Table, areas: pd.Index) -> Links:
    def positions(table: Table, column: str) -> Array:
        codes, levels = read_labels(table, [column])
        return match(levels, areas, "area", _NAME, "the data")[codes]

    linked = table.column("neighbour").notna().to_numpy()
    rows, pairs = positions(table, "area")[linked], table.rows(linked)
    columns = positions(pairs, "neighbour") if linked.any() else rows
    if "weight" in table:
        return rows, columns, pairs.numbers("weight")
    for name in table.frame.columns:
        if str(name).strip().casefold() in ("weight", "weights", "w"):
            raise InputError(f"Call the column {name!r} of {_NAME} 'weight', or drop it.")
    if not np.isin(rows * len(areas) + columns, columns * len(areas) + rows).any():
        rows, columns = np.concatenate([rows, columns]), np.concatenate([columns, rows])
    return rows, columns, np.ones(len(rows))


def _from_square(table: Table, areas: pd.Index) -> Links:
    frame = table.frame.set_index("area") if "area" in table else table.frame
    if frame.shape[0] != frame.shape[1] or any(t.kind not in "fiub" for t in frame.dtypes):
        raise InputError(
            f"neighbours must be {_FORMS}. Found the columns {listing(frame.columns)}."
        )
    values = frame.to_numpy(float, na_value=np.nan)
    rows, columns = np.nonzero(values)
    across = _every_area(frame.columns, areas, f"the columns of {_NAME}")
    unlabelled = "area" not in table and frame.index.equals(pd.RangeIndex(len(frame)))
    if unlabelled and not np.array_equal(locate(frame.index, areas), across):
        raise InputError(
            f"The rows of {_NAME} are merely numbered, and not as the columns are. Label them, by "
            "the index or by a column 'area', and put the columns in the same order."
        )
    down = _every_area(frame.index, areas, f"the index of {_NAME}")
    return down[rows], across[columns], values[rows, columns]


def _from_libpysal(graph: Any, areas: pd.Index) -> Links:
    labels = graph.unique_ids if hasattr(graph, "unique_ids") else graph.id_order
    position = _every_area(pd.Index(list(labels), tupleize_cols=False), areas, _NAME)
    links = sparse.coo_array(graph.sparse)
    return position[links.row], position[links.col], links.data.astype(float)


def _every_area(labels: pd.Index, areas: pd.Index, name: str) -> Array:
    labels = labels.to_flat_index()
    position = match(labels, areas, "area", name, "the data")
    _refuse(areas, position, pd.Index(position).duplicated(), f"more than one place in {name}")
    match(areas, labels, "area", "the data", name)
    return position


def _refuse(areas: pd.Index, rows: Array, faulty: Array, fault: str) -> None:
    if faulty.any():
        which = areas[np.unique(rows[faulty])]
        raise InputError(
            f"Found {counted(len(which), 'area')} with {fault}: {listing(which)}. Correct {_NAME}."
        )
