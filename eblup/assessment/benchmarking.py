"""Estimates moved so that they agree with the figures published for their regions."""

from dataclasses import replace
from numbers import Real
from typing import TypeVar

import numpy as np

from design_based.errors import InputError, check_choice, listing
from design_based.estimates import Estimates, tabulate
from design_based.inputs.regions import WHOLE, ByLabel, numbers_by_label
from design_based.inputs.table import Array
from design_based.plan import Evaluation
from design_based.variance.method import NOT_COMPUTED, Error
from eblup.assessment.grouping import Grouping

Result = TypeVar("Result", bound=Estimates)

METHODS = ("ratio", "difference", "mse")
_RECOMPUTED_FLAGS = ("negative", "out_of_range")
# A gap of more than _STANDARD_ERRORS is warned about if it is also above this share of the
# estimates' size, and refused if the two differ by this factor.
_STANDARD_ERRORS, _LARGE_SHARE, _WRONG_FACTOR = 3, 0.1, 5


def benchmark(
    result: Result,
    totals: float | ByLabel,
    *,
    regions: ByLabel | None = None,
    sizes: ByLabel | None = None,
    method: str = "ratio",
) -> Result:
    """Move the estimates so that each region's add up, or average, to its published figure.

    The new MSE is the old one plus the square of the area's adjustment. That is right for figures
    from the same survey, and errs on the safe side for exact ones. Exact areas do not move. The
    table keeps the old values as `unbenchmarked` and `unbenchmarked_mse`.

    Parameters
    ----------
    totals
        One number for all the areas, or a mapping or Series by region, **in the terms of the
        result's target**: the region's total for a result of totals, its mean for one of means.
    regions
        A mapping or Series from each area to its region.
    sizes
        The areas' population sizes by label, if they are needed and the fit did not have them.
    method
        `"ratio"` multiplies a region's estimates by one factor. `"difference"` adds one amount to
        their means. `"mse"` shares the gap between the areas' totals in proportion to their MSEs.

    Examples
    --------
    >>> import pandas as pd, eblup
    >>> areas = pd.DataFrame({"area": list("abcd"), "y": [1.0, 3, 5, 7], "v": 2.0, "N": 100})
    >>> model = eblup.FayHerriot("y ~ 1")
    >>> fit = model.fit_areas(areas, area="area", variance="v", size="N", target="total")
    >>> benchmark(fit, 1680).table["estimate"].round(1).tolist()
    [199.5, 346.5, 493.5, 640.5]
    """
    check_choice("method", method, METHODS)
    grouping = Grouping.of(result, regions, sizes)
    if "unbenchmarked" in result.table:
        raise InputError(
            "This result is already benchmarked, and moving it again would undo that. Start from "
            "the fit, with figures for the smallest regions that add up to the wider ones."
        )
    by, weights, before = grouping.regions, grouping.weights(), grouping.column("estimate")
    if np.isnan(before).any():
        raise InputError(
            f"Areas {listing(grouping.areas[np.isnan(before)])} have no estimate, so the others "
            "would take their share of the figure. Use an estimator that reaches every area."
        )
    figures = _figures(totals, grouping, regions is not None or "time" in result.table)
    notes = _check_figures(figures, grouping, weights)
    gap = figures - by.sum(weights * before)

    exact = grouping.flagged("fully_enumerated") | (grouping.column("mse") == 0)
    pull = np.where(exact, 0.0, _pull(method, grouping, weights, exact))
    room = by.sum(weights * pull)
    stuck = (room == 0) & (np.abs(gap) > 1e-9 * np.abs(figures))
    if stuck.any():
        raise InputError(
            f"No area can move in regions {listing(by.labels[stuck])}: each is exact, or is 0 "
            "under method='ratio'. Check their figures, or use method='difference'."
        )
    step = gap / np.where(room == 0, np.inf, room)
    if method == "ratio" and (step < -1 - 1e-9).any():
        raise InputError(
            f"The figures of regions {listing(by.labels[step < -1 - 1e-9])} would turn the sign "
            "of their estimates. Check them against the exact areas, or use method='difference'."
        )
    return _moved(result, grouping, pull * step[by.codes], method, notes)


def moved_to(result: Result, estimates: Array, method: str) -> Result:
    """A result for regions, moved to what the benchmarked areas add up to."""
    grouping = Grouping.of(result, None, None)
    return _moved(result, grouping, estimates - grouping.column("estimate"), method, [])


def _figures(totals: float | ByLabel, grouping: Grouping, by_region: bool) -> Array:
    one = isinstance(totals, Real) and not isinstance(totals, bool)
    if one and len(grouping.regions.labels) > 1:
        raise InputError(
            "With regions=, or for a panel, totals must give a figure for each region and period, "
            "by its label."
        )
    if not one and not by_region:
        raise InputError(
            f"Without regions=, totals must be one number, not a {type(totals).__name__}. For "
            "figures by region, pass regions= too."
        )
    labels = grouping.regions.labels
    return numbers_by_label({labels[0]: totals} if one else totals, labels, "region", "totals")


def _check_figures(figures: Array, grouping: Grouping, weights: Array) -> list[str]:
    """Refuse figures that cannot be about the same thing, and warn about those far away."""
    by, target, estimates = grouping.regions, grouping.result.target, grouping.column("estimate")
    current, size = by.sum(weights * estimates), by.sum(weights * np.abs(estimates))
    # This standard error leaves out covariances. It only sets the scale, and is never reported.
    se = np.sqrt(by.sum(weights**2 * np.nan_to_num(grouping.column("mse"))))
    gap, given = np.abs(figures - current), np.abs(figures)
    far = gap > _STANDARD_ERRORS * se
    wrong = far & ((given > _WRONG_FACTOR * size) | (given * _WRONG_FACTOR < np.abs(current)))
    if grouping.known_sizes is not None:
        units = by.sum(grouping.known_sizes)
        converted = figures * units if target == "total" else figures / units
        wrong |= (units > _WRONG_FACTOR) & (np.abs(converted - current) < np.abs(current) / 2)
    if (ceiling := grouping.ceiling()) is not None:
        wrong |= (figures < 0) | (figures > ceiling)

    def compared(marked: Array) -> str:
        i = np.flatnonzero(marked)[0]
        where = "" if by.labels.tolist() == [WHOLE] else f" for {listing(by.labels[marked])}"
        return f"The figure{where} is {figures[i]:,.6g}, but the estimates give {current[i]:,.6g}"

    if wrong.any():
        other = "total" if target == "mean" else "mean"
        raise InputError(
            f"{compared(wrong)}. This result holds area {target}s, so totals must give each "
            f"region's {target} in the same units: not a {other}, a percentage or thousands. "
            f"Convert the figures, or fit with target={other!r}."
        )
    large = far & (gap > _LARGE_SHARE * size)
    advice = "Benchmarking closed that gap, but check that both cover the same units and period."
    return [f"{compared(large)}. {advice}"] if large.any() else []


def _pull(method: str, grouping: Grouping, weights: Array, exact: Array) -> Array:
    """What the adjustments within a region are proportional to."""
    if method == "difference":
        if grouping.result.target == "mean":
            return np.ones(len(weights))
        return grouping.sizes("method='difference', which adds one amount to every area's mean,")
    if method == "mse":
        mse = grouping.column("mse")
        if (unknown := np.isnan(mse) & ~exact).any():
            raise InputError(
                f"method='mse' needs every area's MSE, and {listing(grouping.areas[unknown])} have "
                "none. Fit with an error method that gives one, or use another method."
            )
        return weights * mse
    by, estimate = grouping.regions, grouping.column("estimate")
    mixed = by.any((estimate < 0) & ~exact) & by.any((estimate > 0) & ~exact)
    if mixed.any():
        raise InputError(
            f"Regions {listing(by.labels[mixed])} hold both positive and negative estimates, which "
            "one factor would move in opposite directions. Use method='difference' or 'mse'."
        )
    return estimate


def _moved(
    result: Result, grouping: Grouping, shift: Array, method: str, notes: list[str]
) -> Result:
    """The result with its estimates shifted, and all that follows from them."""
    before, old_mse = grouping.column("estimate"), grouping.column("mse")
    estimate, mse = before + shift, old_mse + shift**2
    negative = (estimate < 0) & (grouping.flagged("negative").any() or (before >= 0).all())
    suffix = "; plus the squared benchmarking adjustment"
    computed = result.mse_method != NOT_COMPUTED.method
    fresh = tabulate(
        grouping.areas,
        result.table["n"].to_numpy(),
        Evaluation(estimate, flags={"negative": negative}),
        Error(mse, result.mse_method + suffix * computed),
        level=result.level,
        ceiling=result._ceiling,
        notes=notes,
    )
    new = fresh["table"]
    columns = {name: new[name].to_numpy() for name in ("estimate", "mse", "se", "cv")}
    # Each side of the old interval grows with the standard error, which keeps its degrees of
    # freedom and its skew. A side that was cut off, or had no width, is drawn afresh.
    growth = np.sqrt(mse / np.where(old_mse > 0, old_mse, np.nan))
    low, high = (-np.inf, np.inf) if result._ceiling is None else (0, result._ceiling)
    for name in ("lower", "upper"):
        old, plain = grouping.column(name), new[name].to_numpy()
        limit = np.clip(estimate + (old - before) * growth, low, high)
        afresh = np.isnan(limit) | np.isnan(plain) | (old <= low) | (old >= high)
        columns[name] = np.where(shift == 0, old, np.where(afresh, plain, limit))
    flags = [_renewed(*pair) for pair in zip(result.table["flag"], new["flag"], strict=True)]
    return replace(
        result,
        table=result.table.assign(
            **columns, flag=flags, unbenchmarked=before, unbenchmarked_mse=old_mse
        ),
        estimator=f"benchmark({result.estimator}, method={method!r})",
        mse_method=fresh["mse_method"],
        warnings=tuple(dict.fromkeys([*result.warnings, *fresh["warnings"]])),
        _sizes=grouping.known_sizes,
    )


def _renewed(old: str, new: str) -> str:
    kept = [name for name in old.split(",") if name and name not in _RECOMPUTED_FLAGS]
    return ",".join(kept + [name for name in new.split(",") if name in _RECOMPUTED_FLAGS])
