"""Whether a term about units can be computed from rows that hold means over units."""

import numpy as np
import pandas as pd

from design_based.inputs.expansion import Factor
from design_based.inputs.functions import has_steps
from design_based.inputs.labels import value_by_code
from design_based.inputs.table import Array, Table
from design_based.inputs.terms import Coding, evaluate_factor


def terms_falsified_by_averaging(
    coding: Coding, sample: Table, sample_area: Array, rows: Table, row_area: Array
) -> list[str]:
    """The terms whose value on a row of means is not their mean over the row's units.

    The mean of f(x) is f(mean of x) when f is affine in whatever varies within a row. Categories
    label a row, and area-level covariates are the same for all its units, so neither varies. But
    where each row is a whole area, it cannot have a category that varies within areas.
    """
    if coding.spec is None:
        return []
    units, means = coding.variables(sample), coding.variables(rows)
    area = np.concatenate([sample_area, row_area])
    both = {
        alias: pd.concat([pd.Series(units[alias]), pd.Series(means[alias])], ignore_index=True)
        for alias in units
    }
    rows_are_areas = np.bincount(row_area).max() == 1
    varying = {
        alias
        for alias, values in both.items()
        if (
            not is_area_level(values.to_numpy(), area)
            if values.dtype.kind == "f"
            else rows_are_areas and not is_area_level(pd.factorize(units[alias])[0], sample_area)
        )
    }
    falsified = []
    for term in coding.side.terms:
        factors = [factor for factor in term.factors if varying & set(factor.aliases)]
        if len(factors) > 1 or (factors and not _is_affine(factors[0], both)):
            falsified.append(coding.side.restore(term))
    return falsified


def is_area_level(values: Array, area: Array) -> bool:
    """Whether the values are constant within each area, but for rounding."""
    shared = value_by_code(values, area, area.max() + 1)[0]
    return np.allclose(values, shared[area], rtol=1e-9, atol=0, equal_nan=True)


def _is_affine(factor: Factor, variables: dict[str, pd.Series]) -> bool:
    if factor.expr in variables:
        return variables[factor.expr].dtype.kind == "f"
    own = {alias: variables[alias] for alias in factor.aliases}
    # A threshold can look affine on the values at hand, when no row of means crosses it.
    if has_steps(factor.node) or any(v.dtype.kind != "f" for v in own.values()):
        return False
    x, y = np.column_stack(list(own.values())), evaluate_factor(factor, own)
    x, y = x - x.mean(axis=0), y - y.mean(axis=0)
    x = x / np.maximum(np.abs(x).max(axis=0), np.finfo(float).tiny)
    residual = y - x @ np.linalg.lstsq(x, y)[0]
    return bool((np.abs(residual).max(axis=0) <= 1e-9 * np.abs(y).max(axis=0)).all())
