"""How large a formula may grow."""

from typing import Any

from design_based.errors import InputError
from design_based.inputs.values import Fault

MOST_CHARACTERS = 20_000
MOST_TERMS = 500
MOST_FACTORS = 8
MOST_DEGREE = 100
MOST_COLUMNS = 5_000
MOST_ENTRIES = 500_000_000
MOST_CONSTANTS = 100_000


def check_degree(degree: Any, least: int = 1) -> int:
    """A degree or df as a whole number."""
    if degree not in range(least, MOST_DEGREE + 1):
        raise Fault(
            f"needs a whole number of at least {least} and at most {MOST_DEGREE} as its degree "
            "or df."
        )
    return int(degree)


def check_length(length: float) -> int:
    """Refuse too long a list of constants, before it is made."""
    if not 0 < length <= MOST_CONSTANTS:
        raise Fault(f"needs a list of 1 to {MOST_CONSTANTS:,} values. For a range, use < and >.")
    return int(length)


def check_matrix(rows: int, columns: int, table: str) -> None:
    """Refuse a matrix of covariates that is too large, before it is made."""
    if columns > MOST_COLUMNS or rows * columns > MOST_ENTRIES:
        raise InputError(
            f"On the {rows:,} rows of {table} the formula gives about {columns:,} columns, over "
            f"the limit of {MOST_COLUMNS:,} columns or {MOST_ENTRIES:,} numbers. Check that no "
            "measurement or identifier is taken as a category, merge categories, or reduce a "
            "census to cells with their sizes."
        )
