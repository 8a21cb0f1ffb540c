"""Many rows of a population reduced to a few that answer one kind of question.

The rows carry their area's code and their size. Each function can be applied to its own results.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from design_based.inputs.labels import combine, read_labels
from design_based.inputs.table import Array, Table

AREA, SIZE = "(area code)", "(row size)"


def cells(rows: Table, labels: Sequence[str], mean: str | None) -> pd.DataFrame:
    """One row for each area and combination of labels, with their size and their `mean`."""
    frame = rows.frame
    keys = [read_labels(rows, [column]).codes for column in labels]
    cell, example = combine(frame[AREA].to_numpy(), *keys)
    merged: dict[str, Array] = {SIZE: np.bincount(cell, frame[SIZE])}
    if mean is not None:
        merged[mean] = np.bincount(cell, frame[SIZE] * frame[mean]) / merged[SIZE]
    return frame.iloc[example].assign(**merged)


def extremes(rows: Table) -> pd.DataFrame:
    """Each area's first and last row, and those with the least and most of each numeric column."""
    frame = rows.frame
    numeric = [column for column in frame.columns if rows.is_numeric(column)]
    values = [frame.index, *(rows.numbers(column, missing=True) for column in numeric)]
    by_area = pd.DataFrame(np.nan_to_num(np.column_stack(values))).groupby(frame[AREA].to_numpy())
    return frame.iloc[np.unique([by_area.idxmin(), by_area.idxmax()])]
