"""Replicate weights that contradict the pattern or the method that is given for them."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from design_based.errors import listing
from design_based.inputs.table import Array

_FACTOR = 1.8
_UNITS = 1000


def series(names: Sequence[str]) -> str | None:
    """The pattern of names that differ in one number only, such as `rep\\d+`."""
    for number in re.finditer(r"\d+", names[0]) if len(names) > 1 else ():
        start, end = names[0][: number.start()], names[0][number.end() :]
        pattern = rf"{re.escape(start)}\d+{re.escape(end)}"
        if all(re.fullmatch(pattern, name) for name in names):
            return pattern
    return None


def left_out(names: Sequence[str], columns: Iterable[str]) -> list[str]:
    """The other columns of the series to which the `names` belong."""
    pattern, taken = series(names), set(names)
    return [c for c in columns if pattern and c not in taken and re.fullmatch(pattern, c)]


def pattern_remedy(names: Sequence[str]) -> str:
    """A sentence that offers the pattern of these names, if they have one."""
    if (pattern := series(names)) is None:
        return ""
    return (
        f" A pattern must match the whole name, where R searches within it: '{pattern}' takes all "
        f"{len(names):,}."
    )


def pattern_notes(pattern: str, names: Sequence[str], columns: Iterable[str]) -> list[str]:
    """A warning if a pattern takes only some columns of a numbered series."""
    names = list(map(str, names))
    if not (others := left_out(names, columns)):
        return []
    return [
        f"columns='{pattern}' takes {len(names):,} replicate weights, but leaves out "
        f"{listing(others, 3)}.{pattern_remedy([*names, *others])} If those few are meant, give "
        "their names as a list."
    ]


def scale_notes(
    multipliers: Array, weights: Array, coefficients: Array, may_be_corrected: bool
) -> list[str]:
    """A warning if the replicates are plainly of another method than their factors are.

    Under every method `Σ c_r (m_r − 1)²` is about 1 for a unit's multipliers m, since that is the
    variance of a total that this unit alone makes up. A finite-population correction lowers it.
    """
    units = np.flatnonzero(weights)
    squares = (multipliers[:, units[:: len(units) // _UNITS + 1]] - 1) ** 2
    squares = squares[:, squares.max(axis=0) > 1e-4]  # a unit that was sure to be drawn stays at 1
    if not squares.size:
        return []
    usual, high = np.quantile(coefficients @ squares, [0.5, 0.9])
    if usual < _FACTOR and (high > 1 / _FACTOR or may_be_corrected):
        return []
    if (kind := _kind(squares)) is None:
        return []
    return [
        "The replicate weights do not vary as the given method says, which would make variances "
        f"{usual:.3g} times their size. They look like those of {kind}. Check the publisher's "
        "guide, and that all the columns are given."
    ]


def _kind(squares: Array) -> str | None:
    """The method that gives such values of (m − 1)², (replicates, units), if any does."""
    mean, largest = squares.mean(axis=0), squares.max(axis=0)
    size, unevenness = np.median(mean), np.median((squares**2).mean(axis=0) / mean**2)
    if np.median(largest / squares.sum(axis=0)) > 0.7 and abs(np.median(largest) - 1) < 0.2:
        return "a jackknife: method='JK1', or with strata 'JKn', or 'custom' with scale=1 for JK2"
    if unevenness < 1.25 and size < 1.3:
        return "method='BRR'" if size > 0.9 else f"method='Fay', rho={1 - np.sqrt(size):.1f}"
    if 0.2 < size < 0.32:
        return "method='SDR'"
    return "method='bootstrap'" if 0.7 < size < 1.4 else None
