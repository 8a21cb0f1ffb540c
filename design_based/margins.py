"""From a formula and known totals to a calibration step."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from design_based.calibration import Step
from design_based.errors import InputError, check_choice, check_count, listing
from design_based.inputs.basis import triangle
from design_based.inputs.formula import Side, parse_side
from design_based.inputs.labels import Labels, combine, locate, match, read_labels
from design_based.inputs.table import Array, Table
from design_based.inputs.terms import code_covariates
from design_based.population import Population
from design_based.rows.held import Rows


@dataclass(frozen=True, eq=False)
class Constraints:
    """Each unit's `pattern`, the patterns' `x` (patterns, q), and the known `totals` of x.

    `margins` is set when all constraints are counts by category.
    """

    pattern: Array
    x: Array
    names: list[str]
    totals: Array
    size: float | None
    margins: tuple[tuple[Array, Array], ...] = ()

    def step(self, weights: Array, method: str, bounds: Any, passes: int | None) -> Step:
        """The step, in a basis that is orthonormal under the units' weights.

        Margins overlap, as when each adds up to the population, so redundant constraints are
        dropped, once it is sure that they agree with the rest.
        """
        limits = _check_options(method, bounds, passes, bool(self.margins))
        root = triangle(self.x * np.sqrt(np.abs(np.bincount(self.pattern, weights)))[:, None])
        length = np.linalg.norm(root, axis=0)
        length = np.where(length > 0, length, 1.0)
        _, values, vectors = np.linalg.svd(root / length)
        kept, totals = values > 1e-10 * values[0], self.totals / length
        conflict = np.abs(vectors[~kept].T @ (vectors[~kept] @ totals))
        if conflict.max() > 1e-8 * np.linalg.norm(totals):
            involved = [self.names[j] for j in np.flatnonzero(conflict > 1e-3 * conflict.max())]
            raise InputError(
                f"No weights can meet the totals of {listing(involved, 8)}: these terms are "
                "collinear or zero in the sample, but not in the known totals. Merge categories, "
                "or drop a term."
            )
        transform = vectors[kept].T / values[kept]
        x = (self.x / length) @ transform
        return Step(x, totals @ transform, method, limits, passes, self.margins)

    def infeasible(self, weights: Array, step: Step) -> str:
        """Why no weights of the step's kind meet the totals."""
        current = np.bincount(self.pattern, weights) @ self.x
        j = np.argmax(np.abs(self.totals - current) / np.maximum(np.abs(current), 1e-300))
        kind, remedy = "positive weights", "Check the totals"
        if np.isfinite(step.bounds).any():
            kind, remedy = f"weights within the bounds {step.bounds}", "Widen the bounds"
        return (
            f"Calibration is infeasible: no {kind} meet all the totals. Furthest off is "
            f"{self.names[j]!r}, with {current[j]:.6g} from the sample against "
            f"{self.totals[j]:.6g}. {remedy}, or merge small categories."
        )


def _check_options(
    method: str, bounds: Any, passes: int | None, margins: bool
) -> tuple[float, float]:
    check_choice("method", method, ("linear", "raking"))
    if passes is not None:
        check_count("passes", passes, 1)
        if method != "raking" or bounds is not None or not margins:
            raise InputError("passes= is for method='raking' on categories alone, without bounds.")
    try:
        low, high = (-np.inf, np.inf) if bounds is None else map(float, bounds)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < 1 < high:
        raise InputError(
            "bounds limit the factor by which a weight changes, so they must be two numbers on "
            f"either side of 1, such as (0.5, 2), not {bounds!r}."
        )
    return low, high


def read_constraints(formula: str, known: Any, sample: Table, areas: Labels) -> Constraints:
    """The constraints of a formula, with totals from a Population or from published margins."""
    if not isinstance(formula, str) or "~" in formula.strip()[1:]:
        raise InputError(f"A calibration formula has no outcome: '~ sex + age', not {formula!r}.")
    text = formula.strip().removeprefix("~")
    side = parse_side(text, tuple(sample.frame.columns), sample.name)
    if isinstance(known, Population):
        return _from_population(text, side, known._rows, sample, areas)
    if not isinstance(known, Mapping | pd.Series):
        raise InputError(
            "Calibration needs a Population, or published totals such as "
            f"{{'sex': {{'f': 510, 'm': 490}}, 'income': 2.5e7}}, not a {type(known).__name__}."
        )
    return _from_published(text, side, dict(known.items()), sample)


def _from_population(
    text: str, side: Side, population: Rows, sample: Table, areas: Labels
) -> Constraints:
    if not population.sizes_known:
        raise InputError("Calibration needs totals, so it needs a Population with sizes.")
    found = locate(areas.levels, population.levels)
    area = np.where(found < 0, len(population.area_sizes) + np.arange(len(found)), found)
    coding, x = code_covariates(text, sample)
    parts = population.each(side.columns.values(), lambda p: p.size @ coding.matrix(p.table))
    totals = np.sum(list(parts), axis=0)
    if falsified := population.falsified(coding, sample, area[areas.codes]):
        raise InputError(
            f"The total of {listing(falsified)} cannot be had from the population's rows of means. "
            "Give it a column of its own in both tables, or pass cells or a census of units."
        )
    categories = [
        _columns_of(term, side, set(coding.levels)) for term in side.terms if term.factors
    ]
    margins = []
    for columns in filter(None, categories):
        cells = population.cells(columns)
        codes, levels = read_labels(cells.table, columns)
        margins.append((columns, pd.Series(np.bincount(codes, cells.size), levels)))
    counted = _from_margins(margins, {}, sample) if margins else None
    if counted is not None and all(categories):
        return counted
    pattern, example = _patterns(list(x.T))
    return Constraints(
        pattern, x[example], coding.names, totals, float(population.area_sizes.sum())
    )


def _from_published(text: str, side: Side, known: dict[Any, Any], sample: Table) -> Constraints:
    known = {":".join(key) if isinstance(key, tuple) else key: v for key, v in known.items()}
    tables = {key for key, value in known.items() if isinstance(value, Mapping | pd.Series)}
    if not tables:
        coding, x = code_covariates(text, sample, logical_factors=False)  # a logical has one total
        return _from_margins([], _totals(known, dict(zip(coding.names, x.T, strict=True))), sample)

    margins = [(key.split(":"), pd.Series(known[key])) for key in known if key in tables]
    given = [set(columns) for columns, _ in margins]
    asked: list[set[str]] = []
    numeric: dict[str, Array] = {}
    for term in side.terms:
        columns = _columns_of(term, side, set(side.columns))
        if columns and any(set(columns) <= margin for margin in given):
            asked.append(set(columns))
        elif term.factors or "Intercept" in known:
            alone = f"0 + {side.restore(term, quote=True)}"
            coding, x = code_covariates(alone, sample, logical_factors=False)
            numeric |= dict(zip(coding.names, x.T, strict=True))
    unasked = [":".join(columns) for columns, _ in margins if set(columns) not in asked]
    if unasked:
        raise InputError(
            f"The formula has no term for the margins {listing(unasked)}. Add or drop them."
        )
    margins.sort(key=lambda margin: asked.index(set(margin[0])))  # the order of raking's passes
    return _from_margins(
        margins, _totals({k: v for k, v in known.items() if k not in tables}, numeric), sample
    )


def _totals(known: dict[Any, Any], columns: dict[str, Array]) -> dict[str, tuple[Array, float]]:
    if set(known) != set(columns):
        raise InputError(
            f"The formula needs totals for {listing(columns, 8)}, but got [{listing(known, 8)}]. "
            "Give a category its counts as a dictionary, and the population's size as 'Intercept'."
        )
    for name, total in known.items():
        if not isinstance(total, int | float | np.number) or not np.isfinite(total):
            raise InputError(f"The total of {name!r} must be a number, not {total!r}.")
    return {name: (column, float(known[name])) for name, column in columns.items()}


def _from_margins(
    margins: list[tuple[list[str], pd.Series]],
    numeric: dict[str, tuple[Array, float]],
    sample: Table,
) -> Constraints:
    coded = [_code_margin(columns, counts, sample) for columns, counts in margins]
    sizes = {":".join(columns): float(counts.sum()) for columns, counts in margins}
    if "Intercept" in numeric:
        sizes["Intercept"] = numeric["Intercept"][1]
        if sizes["Intercept"] <= 0:
            raise InputError("'Intercept' is the population's size, so it must be positive.")
    if sizes and np.ptp(list(sizes.values())) > 1e-9 * max(sizes.values()):
        raise InputError(
            f"The margins add up to different population sizes: {sizes}. Scale them to one size."
        )
    pattern, example = _patterns(
        [codes for codes, _, _ in coded] + [x for x, _ in numeric.values()]
    )
    blocks = [codes[example, None] == np.arange(len(counts)) for codes, counts, _ in coded]
    return Constraints(
        pattern,
        np.column_stack([*blocks, *(x[example] for x, _ in numeric.values())]).astype(float),
        [name for _, _, names in coded for name in names] + list(numeric),
        np.concatenate([*(counts for _, counts, _ in coded), [t for _, t in numeric.values()]]),
        next(iter(sizes.values()), None),
        () if numeric else tuple((codes[example], counts) for codes, counts, _ in coded),
    )


def _code_margin(
    columns: list[str], counts: pd.Series, sample: Table
) -> tuple[Array, Array, list[str]]:
    name = ":".join(columns)
    values = pd.to_numeric(counts, errors="coerce").to_numpy(float)
    if not (np.isfinite(values) & (values >= 0)).all() or counts.index.has_duplicates:
        raise InputError(f"The margin {name!r} must give each category one count, of 0 or more.")
    levels, values = counts.index.to_flat_index()[values > 0], values[values > 0]
    own, what = read_labels(sample, columns), f"{name!r} value"
    found = match(own.levels, levels, what, sample.name, "the known totals")
    match(levels, own.levels, what, "the known totals", sample.name)
    return found[own.codes], values, [f"{name}[{level}]" for level in levels]


def _columns_of(term: Any, side: Side, categorical: set[str]) -> list[str]:
    """The columns of a term that only crosses categories; otherwise none."""
    aliases = [factor.expr.removeprefix("C(").removesuffix(")") for factor in term.factors]
    return [side.columns[a] for a in aliases] if categorical.issuperset(aliases) else []


def _patterns(columns: list[Array]) -> tuple[Array, Array]:
    return combine(*(pd.factorize(column, sort=True)[0] for column in columns))
