"""A table of direct estimates and their variances, for an area-level model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from design_based.errors import InputError, counted, listing
from design_based.inputs.basis import Basis
from design_based.inputs.formula import split_formula
from design_based.inputs.labels import lookalike_notes, read_labels
from design_based.inputs.table import Array, Columns, Table, column_names
from design_based.inputs.terms import Coding, code_covariates, read_outcome
from eblup.kernels.transforms import TRANSFORMS
from eblup.models.core.periods import Panel

# Other programs report a variance of 0 as rounding noise, such as 1e-28.
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True, eq=False)
class AreaTable:
    """A checked table of areas. `y` is NaN where there is no sample, and `n` where unknown.

    The `table` is the user's own and may change after the fit, so the arrays are copies.
    """

    table: Table
    areas: pd.Index
    y: Array
    psi: Array
    n: Array
    x: Array
    coding: Coding
    notes: list[str]
    panel: Panel | None

    @classmethod
    def read(
        cls,
        data: Any,
        formula: str,
        *,
        area: Columns,
        spreads: dict[str, str | None],
        n: str | None,
        transform: str | None = None,
        time: str | None = None,
    ) -> "AreaTable":
        """Read the named columns. `spreads` has the options that can say how precise y is.

        With a column of `time`, a row's label is its area's with the period added. An `exposure`,
        and an `effective_n` without a transform, stand in ψ's place as they are.
        """
        named = [(kind, column) for kind, column in spreads.items() if column is not None]
        if len(named) != 1:
            raise InputError(
                "Name one column: sampling variances as variance=, or their roots as se=."
            )
        kind, column = named[0]
        if kind == "effective_n" and transform != "arcsin" and "exposure" not in spreads:
            raise InputError(
                "effective_n= goes with transform='arcsin', or with AreaMultilevel. Name variance= "
                "or se=."
            )
        table = Table.of(data, "the table of areas", kept=False)
        codes, levels = read_labels(table, column_names(area) + column_names(time))
        if len(levels) < len(codes):
            each = "area" if time is None else "area and period"
            raise InputError(
                f"Areas {listing(levels[np.bincount(codes) > 1])} are listed more than once in "
                f"{table.name}. Keep one row for each {each}, or name more columns in area=."
            )
        left, right = split_formula(formula)
        y, spread = read_outcome(left, table).copy(), table.numbers(column, missing=True)
        sampled = ~np.isnan(y)
        table.refuse(spread < 0, column, "is negative")
        remedy = "Smooth the variances (eblup.smooth_variances), or blank those direct estimates."
        table.refuse(sampled & np.isnan(spread), column, "is missing beside an estimate", remedy)
        if not spread[sampled].any():
            raise InputError(
                f"Column {column!r} is 0 for every area, so there is nothing to model."
            )
        size = _sample_sizes(table, n, sampled)
        coding, x = code_covariates(right, table)
        check_categories(coding, table, sampled)
        psi = np.where(sampled, spread**2 if kind == "se" else spread, np.nan)
        if kind == "effective_n":
            table.refuse(psi == 0, column, "is 0 beside an estimate")
        elif transform == "log":  # an area's precision is then relative to its own size
            psi[psi < _NEGLIGIBLE * y**2] = 0
        elif kind != "exposure" and (tiny := psi < _NEGLIGIBLE * psi[sampled].max()).any():
            psi[tiny & (psi < _NEGLIGIBLE * y[sampled].var())] = 0
        if transform is not None:
            y, psi = _transformed(table, left, y, psi, transform, kind == "effective_n")
        return cls(
            table,
            levels if (codes[1:] > codes[:-1]).all() else levels[codes],
            y,
            psi,
            size,
            x,
            coding,
            lookalike_notes(levels, table),
            None if time is None else Panel(table, column_names(area), time),
        )

    def sizes(self, column: str | None) -> Array:
        """The areas' population sizes."""
        if column is None:
            raise InputError(
                "target='total' needs the areas' population sizes: name them as size=."
            )
        size = self.table.numbers(column)
        self.table.refuse(size <= 0, column, "is not positive")
        return size.copy()


def _sample_sizes(table: Table, column: str | None, sampled: Array) -> Array:
    if column is None:
        return np.where(sampled, np.nan, 0)
    size = np.where(sampled, table.numbers(column, missing=True), 0)
    table.refuse(sampled & (size <= 0), column, "is not positive beside an estimate")
    return size.astype(np.int64) if (size == size.round()).all() else size


def transform_remedy(name: str) -> str:
    """What to do about a direct estimate that a transform cannot take."""
    if name == "arcsin":
        return "The arcsin transform is for proportions; divide percentages by 100."
    return f"Use no transform in place of {name!r}. For proportions, 'arcsin' admits 0 and 1."


def _transformed(
    table: Table, outcome: str, y: Array, spread: Array, name: str, effective: bool
) -> tuple[Array, Array]:
    transform = TRANSFORMS[name]
    outside = ~np.isnan(y) & ~transform.admits(y)
    table.refuse(outside, outcome, f"is not {transform.domain}", transform_remedy(name))
    if effective:
        return transform.forward(y), 1 / (4 * spread)
    remedy = "A variance does not show its precision there. Name effective_n= in its place."
    table.refuse(transform.stretch(y) == 0, outcome, "is 0 or 1", remedy)
    return transform.forward(y), spread / transform.stretch(y)


def check_categories(coding: Coding, table: Table, sampled: Array) -> None:
    """Refuse a category that none of the `sampled` rows has."""
    if sampled.all():
        return
    for alias, levels in coding.levels.items():
        column = coding.side.columns[alias]
        codes = read_labels(table, [column]).codes
        unseen = levels[np.bincount(codes, sampled) == 0]
        if len(unseen):
            raise InputError(
                f"Column {column!r} of {table.name} is {listing(unseen)} only in areas with no "
                "sample, so the model cannot predict them. Merge such a category with another."
            )


def area_basis(x: Array, names: list[str], y: Array) -> Basis:
    """The basis of the covariates over the sampled areas, if a model can be fitted to them."""
    sampled = ~np.isnan(y)
    y = y[sampled]
    if len(y) <= len(names):
        raise InputError(
            f"{counted(len(y), 'sampled area')} cannot give "
            f"{counted(len(names), 'coefficient')} and sigma2_u: that takes at least "
            f"{len(names) + 1} areas. Use fewer covariates."
        )
    if (y == y[0]).all():
        raise InputError(
            f"The direct estimate is constant ({y[0]:g} in every area), so sigma2_u "
            "cannot be estimated. Check the outcome."
        )
    return Basis.of(x if len(y) == len(x) else x[sampled], names, "sampled areas")
