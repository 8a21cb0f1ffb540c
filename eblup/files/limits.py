"""How much input is read. Tables are held in memory, so more is refused before it is loaded."""

from collections.abc import Iterator
from contextlib import contextmanager

from design_based.errors import InputError

MOST_BYTES = 2 * 2**30
MOST_CELLS = 250_000_000
MOST_SHEET_CELLS = 20_000_000


def check_bytes(size: int, source: object, state: str = "") -> None:
    """Refuse a file that is too large, as it stands or in the `state` named."""
    if size > MOST_BYTES:
        raise InputError(
            f"{source} is over the limit of {MOST_BYTES / 2**30:g} GiB{state}. Save only the "
            "columns in use, as Parquet, or reduce a census to cells with their sizes."
        )


def check_cells(rows: int, columns: int, source: object) -> None:
    """Refuse to load too many cells."""
    if rows * columns > MOST_CELLS:
        raise InputError(
            f"{source} has {rows:,} rows by {columns:,} columns to read, over the limit of "
            f"{MOST_CELLS:,} cells. Use fewer columns, or reduce a census to cells with sizes."
        )


def check_sheet(rows: int, columns: int, source: object) -> None:
    """Refuse a sheet whose cells span too large a rectangle."""
    if rows * columns > MOST_SHEET_CELLS:
        raise InputError(
            f"{source} spans {rows:,} rows by {columns:,} columns, over the limit of "
            f"{MOST_SHEET_CELLS:,} cells. Delete stray cells far from the table, or save it as CSV."
        )


@contextmanager
def within_memory(source: object) -> Iterator[None]:
    """Say so if a file that is within the limits does not fit in the memory at hand."""
    try:
        yield
    except MemoryError:
        raise InputError(
            f"There is not enough memory to read {source}. Free some, save only the columns in "
            "use, or stream a census from Parquet by giving Population its path."
        ) from None
