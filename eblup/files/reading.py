"""Reading a whole table."""

from pathlib import Path

import numpy as np
import pandas as pd

from design_based.errors import InputError, listing, warn
from design_based.inputs.table import Columns, column_names
from eblup.files.limits import within_memory
from eblup.files.opening import open_table
from eblup.files.table_file import Kind


def read_table(
    path: str | Path,
    *,
    area: Columns | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    value_labels: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata, SPSS, SAS or R file, as the commands do.

    A column is numeric if all its cells are numbers and none has a leading zero, and boolean if
    all are true or false. The columns that `area` names are always text, and the first of them
    tells the header from a title.

    The other options settle what a file leaves open: the `sheet` of a workbook or the table of
    an .rda or .xpt file, by name or counted from 1; the `encoding` of text that is not Unicode;
    the `decimal` mark; and whether `value_labels` are read as `"codes"` or as `"text"`. Whatever
    was skipped or assumed gives an `EstimationWarning`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "areas.csv")
    ...     _ = path.write_text("district;rate\\n007;0,25\\n012;NA\\n")
    ...     read_table(path)
      district  rate
    0      007  0.25
    1      012   NaN
    """
    areas = column_names(area)
    if not isinstance(path, str) and not hasattr(path, "__fspath__"):
        raise InputError(f"read_table takes the path of a file, not a {type(path).__name__}.")
    if not all(isinstance(name, str) for name in areas):
        raise InputError(f"area must name a column or a list of columns, not {area!r}.")
    file = open_table(
        Path(path).expanduser(),
        areas[0] if areas else None,
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        value_labels=value_labels,
    )
    names = file.header.names
    asked = {file.header.position(name): name for name in areas}
    kinds = {
        asked.get(i, name): Kind.AREA if i in asked else Kind.ANY
        for i, name in enumerate(names)
        if name
    }
    if not kinds:
        raise InputError(f"{path} has no named columns.")
    with within_memory(path):
        table = file.read(kinds).reset_index(drop=True)
        table = table.astype({name: kind for name in table if (kind := _plainer(table[name]))})
    if unnamed := [i + 1 for i, name in enumerate(names) if not name and any(names[i:])]:
        file.notes.append(f"Left out what has no name in {path}: column {listing(unnamed)}.")
    warn(file.notes)
    return table


def _plainer(values: pd.Series) -> type | None:
    """The type that a column can take because it has no fractions or no gaps."""
    if values.dtype.kind == "b":
        return None if values.hasnans else bool
    whole = values.dtype.kind == "f" and ((values % 1 == 0) & (values.abs() < 2**53)).all()
    return np.int64 if whole else None
