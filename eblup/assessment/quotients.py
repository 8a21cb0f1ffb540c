"""One finished result over the sum of others, so that a rate agrees with its published parts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from design_based.errors import InputError
from design_based.estimates import Estimates, row_labels
from design_based.estimators.ratio import Ratio
from design_based.inputs.table import Array
from design_based.totals import ratio
from eblup.assessment.comparisons import Side
from eblup.assessment.contrasts import as_fitted


def quotient(parts: Sequence[Estimates], counts: Array, correlation: Array) -> Estimates:
    """The first of the `parts` over the sum of all, each as often as `counts` says.

    The MSE is the delta method's, with the `correlation` (parts, parts, rows) of the parts' errors
    before any benchmarking, plus the square of what benchmarking moved the quotient by. The limits
    join the distances that the quotient moves when each part goes to a limit of its own interval,
    and so keep the parts' skew and degrees of freedom (Zou and Donner 2008).
    """
    first, labels = parts[0], row_labels(parts[0].table).tolist()
    if any(row_labels(part.table).tolist() != labels for part in parts):
        raise InputError("the parts have different areas. Give them the same where=.")
    sides = [Side.of(part, np.arange(len(labels))) for part in parts]
    values, counts = np.array([side.estimate for side in sides]), counts[:, None]
    own = np.eye(len(parts))

    def divided(values: Array) -> Array:
        return np.asarray(ratio(values[0], (counts * values).sum(axis=0)))

    def joined(terms: Array) -> Array:
        return np.maximum(np.einsum("ijr,ir,jr->r", correlation, terms, terms), 0)

    estimate, whole = divided(values), (counts * values).sum(axis=0)
    slopes = ratio(own[0, :, None] - estimate * counts, whole)
    before, fitted_mse = (np.array([as_fitted(p, c) for p in parts]) for c in ("estimate", "mse"))
    as_published = joined(slopes * np.sqrt([side.mse for side in sides]))
    mse = joined(slopes * np.sqrt(fitted_mse)) + (estimate - divided(before)) ** 2
    mse = np.where(np.isnan(as_published), np.nan, mse)

    def limit(direction: int) -> Array:
        moves = []
        for i, side in enumerate(sides):
            step = np.where(direction * slopes[i] > 0, side.widths[1], -side.widths[0])
            # A denominator that may be 0 has no finite quotient, so there the slope stands in.
            bounded = (whole + counts[i] * step) * whole > 0
            moved = divided(values + own[i, :, None] * step) - estimate
            moves.append(np.sign(slopes[i]) * np.abs(np.where(bounded, moved, slopes[i] * step)))
        reach = np.sqrt(joined(np.array(moves)) * ratio(mse, as_published, 1.0))
        return np.asarray(estimate + direction * reach)

    is_share = counts[0, 0] > 0 and not (values < 0).any()
    low, high = (0, 1) if is_share else (-np.inf, np.inf)
    se = np.sqrt(mse)
    flags = (",".join(row).split(",") for row in zip(*(s.flag for s in sides), strict=True))
    table = first.table.filter(["area", "time"]).assign(
        n=np.min([part.table["n"] for part in parts], axis=0),
        estimate=estimate,
        mse=mse,
        se=se,
        cv=np.where(se == 0, 0.0, ratio(se, np.abs(estimate))),
        lower=limit(-1).clip(low, high),
        upper=limit(1).clip(low, high),
        flag=[",".join(filter(None, dict.fromkeys(row))) for row in flags],
        numerator=values[0],
        denominator=whole,
    )
    methods = "; ".join(dict.fromkeys(part.mse_method for part in parts))
    below = [part.estimator for part, count in zip(parts, counts, strict=True) if count[0]]
    return Estimates(
        table=table,
        estimator=f"Ratio({first.estimator}, [{', '.join(below)}])",
        target="mean",
        level=first.level,
        mse_method=f"delta method on the correlated parts ({methods})",
        counts_bias=all(part.counts_bias for part in parts),
        warnings=(),
        _areas=first._areas,
        _by_design=any(part._by_design for part in parts),
        _rows=first._rows,
        _periods=first._periods,
        _about={"how": Ratio._how},
    )


def implied_correlation(top: Estimates, bottom: Estimates, both: Estimates) -> Array:
    """The correlation of two results' errors that gives the MSE of `both`, their fitted `Ratio`."""
    a, b, c = (
        ratio(np.sqrt(as_fitted(result, "mse")), as_fitted(result, "estimate"))
        for result in (top, bottom, both)
    )
    return np.clip(np.nan_to_num(ratio(a**2 + b**2 - c**2, 2 * a * b)), -1, 1)


def in_totals(means: Estimates, sizes: Array) -> Estimates:
    """A result's means times known sizes."""
    table = means.table.copy()
    for column, power in {"estimate": 1, "mse": 2, "se": 1, "lower": 1, "upper": 1}.items():
        table[column] *= sizes**power
    return replace(means, table=table, target="total")
