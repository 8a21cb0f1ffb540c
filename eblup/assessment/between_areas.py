"""Whether an area differs from another, from the whole, or from a given figure."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from design_based.errors import InputError, listing
from design_based.estimates import Estimates
from design_based.inputs.labels import locate, match
from design_based.inputs.regions import ByLabel, Regions
from design_based.inputs.table import Array
from design_based.variance.method import NOT_COMPUTED
from eblup.assessment.comparisons import (
    Side,
    assumed,
    check_alike,
    check_result,
    compared,
    refuse_correlation,
)
from eblup.assessment.contrasts import (
    Contrasts,
    Spread,
    from_draws,
    from_loadings,
    holds,
    with_adjustment,
)
from eblup.assessment.grouping import Grouping
from eblup.assessment.over_time import between, labels_of
from eblup.assessment.panels import areas_and_periods, rows_of
from eblup.models.core.results import ModelEstimates

_MOST_PAIRS = 200_000
# The rows that are compared, what each is compared with, that side, and the error.
Found = tuple[Array, Any, Side, Spread]


def differences(
    result: Estimates,
    reference: Any = None,
    *,
    pairs: Iterable[tuple[Any, Any]] | str | None = None,
    regions: ByLabel | None = None,
    sizes: ByLabel | None = None,
    correlation: float | None = None,
    multiple: str | None = None,
) -> Estimates:
    """Each area's estimate less a reference, with an error that counts what the two share.

    The table is like that of `change`, which also explains `multiple`. A panel is compared within
    each period.

    Parameters
    ----------
    reference
        None for the mean of all the areas, weighted by their sizes. Otherwise an area's label, an
        exact figure as a float, or a separate result with one row or with the same areas.
    pairs
        In place of a reference, a list of `(area, other)`, or `"all"`.
    regions, sizes
        As for `aggregate`. With `regions`, each area is compared with the mean of its own.
    correlation
        That between two areas' errors, for a result that does not hold it, such as one with
        design variances. For a separate result, that between its error and an area's.

    Examples
    --------
    >>> import pandas as pd, eblup
    >>> areas = pd.DataFrame({"area": list("abcd"), "y": [1.0, 6, 7, 12], "v": 1.0, "N": 100})
    >>> fit = eblup.FayHerriot("y ~ 1").fit_areas(areas, area="area", variance="v", size="N")
    >>> differences(fit).table["reading"].tolist()
    ['lower', 'no clear difference', 'no clear difference', 'higher']
    >>> differences(fit, pairs=[("d", "a")]).table["estimate"].round(1).tolist()
    [10.5]
    """
    check_result(result, "result", multiple)
    if (reference is not None) + (pairs is not None) + (regions is not None) > 1:
        raise InputError("Give just one of reference, pairs and regions.")
    if sizes is not None and (reference is not None or pairs is not None):
        raise InputError("sizes weights the mean of the areas. Leave it out here.")
    sources, rows_are = [result], result._rows
    if isinstance(reference, Estimates) and _is_whole(result, reference):
        reference = None
    if isinstance(reference, Estimates):
        _check_separate(result, reference, correlation)
        assert correlation is not None
        if areas_and_periods(reference)[0].nunique() > 1:
            return between(result, reference, correlation, multiple, "difference")
        found, words = _from_result(result, reference, correlation), reference.estimator
        sources.append(reference)
    elif pairs is not None:
        found, words = _of_pairs(result, *_listed(result, pairs), correlation), "pairs"
        rows_are = "pairs"
    elif reference is None:
        found = _from_means(result, regions, sizes, correlation)
        words = "the mean of all areas" if regions is None else "the means of regions"
    elif _is_figure(result, reference):
        refuse_correlation(correlation)
        found, words = _from_figure(result, float(reference)), f"the figure {reference:g}"
    else:
        distinct = areas_and_periods(result)[0].unique()
        (position,) = _positions([reference], distinct, "reference")
        others = np.delete(np.arange(len(distinct)), position)
        found = _of_pairs(result, others, np.full(len(others), position), correlation)
        words = f"area {listing([reference])}"
    rows, against, side, spread = found
    return compared(
        sources,
        labels_of(result, rows, against),
        (Side.of(result, rows), side),
        spread,
        multiple=multiple,
        notes=[],
        estimator=f"differences({result.estimator}, {words})",
        target="difference",
        _rows=rows_are,
    )


def _is_figure(result: Estimates, reference: Any) -> bool:
    """A float is a figure. So is a whole number, unless the areas are labelled by numbers."""
    if isinstance(reference, bool) or not isinstance(reference, int | float | np.number):
        return False
    if not np.isfinite(reference):
        raise InputError(f"reference must be a finite figure, not {reference!r}.")
    numbered = any(str(area).replace(".", "").isdigit() for area in areas_and_periods(result)[0])
    return isinstance(reference, float | np.floating) or not numbered


def _is_whole(result: Estimates, reference: Estimates) -> bool:
    """Whether a reference is `aggregate(result, None)`, whose error the areas share."""
    if reference.estimator != f"aggregate({result.estimator})" or result._sizes is None:
        return False
    whole = Grouping.of(result, None, None)
    means = whole.regions.sum(whole.weights() * whole.column("estimate"))
    given = reference.table["estimate"].to_numpy(float)
    return means.shape == given.shape and np.allclose(means, given, rtol=1e-12, atol=0)


def _check_separate(result: Estimates, reference: Estimates, correlation: float | None) -> None:
    check_alike(result, reference, "reference")
    if correlation is None:
        raise InputError(
            "Two separate results do not hold the correlation between their errors. Give it as "
            "correlation=, which is 0 for independent sources. To compare the areas with their "
            "own whole or regions, leave reference out, and pass any regions= and sizes=."
        )


def _from_figure(result: Estimates, figure: float) -> Found:
    rows = np.arange(len(result.table))
    exact = Side.normal(np.full(len(rows), figure), np.zeros(len(rows)), result.level)
    method = f"{result.mse_method}; the reference is taken as exact"
    return rows, figure, exact, Spread(Side.of(result, rows).mse, method)


def _from_result(result: Estimates, reference: Estimates, correlation: float) -> Found:
    (areas, periods), (names, theirs) = areas_and_periods(result), areas_and_periods(reference)
    rows, others = np.arange(len(areas)), np.zeros(len(areas), dtype=int)
    if theirs is not None:
        if periods is None:
            raise InputError("reference has several periods and result has one. Pass one row.")
        found = match(periods.levels, theirs.levels[theirs.codes], "period", "result", "reference")
        others = found[periods.codes]
    side = Side.of(reference, others)
    return rows, names[others], side, assumed(Side.of(result, rows), side, correlation, areas)


def _listed(result: Estimates, pairs: Any) -> tuple[Array, Array]:
    """Each pair's positions among the distinct areas."""
    distinct = areas_and_periods(result)[0].unique()
    if isinstance(pairs, str) and pairs == "all":
        if (len(distinct) - 1) * len(result.table) > 2 * _MOST_PAIRS:
            raise InputError(
                f"{len(distinct):,} areas give over {_MOST_PAIRS:,} comparisons. List the pairs "
                "that matter, or name a reference."
            )
        first, second = np.triu_indices(len(distinct), 1)
        return first, second
    if isinstance(pairs, pd.DataFrame):
        pairs = pairs.itertuples(index=False)
    listed = list(pairs) if isinstance(pairs, Iterable) else []
    if not listed or not all(
        pd.api.types.is_list_like(pair, allow_sets=False) and len(pair) == 2 for pair in listed
    ):
        raise InputError("pairs must be 'all', or a list of pairs of areas such as [('a', 'b')].")
    first, second = (_positions(side, distinct, "pairs") for side in zip(*listed, strict=True))
    if (same := first == second).any():
        raise InputError(f"pairs compares {listing(distinct[first[same]])} with itself. Drop it.")
    return first, second


def _positions(labels: Iterable[Any], areas: pd.Index, option: str) -> Array:
    if not all(map(pd.api.types.is_hashable, labels)):
        raise InputError(f"{option} takes single labels of areas, such as {listing(areas[:1])}.")
    index = pd.Index(list(labels), tupleize_cols=False)
    if ((found := locate(index, areas)) < 0).any():
        hint = " Write a figure as a float, and leave reference out for the mean of all areas."
        raise InputError(
            f"{option} names {listing(index[found < 0])}, but the areas are {listing(areas)}. "
            f"Name one of them.{hint * (option == 'reference')}"
        )
    return found


def _of_pairs(result: Estimates, first: Array, second: Array, correlation: float | None) -> Found:
    areas, periods = areas_and_periods(result)
    area = areas.factorize()[0]
    period = 0 * area if periods is None else periods.codes
    count = period.max() + 1
    each = np.tile(np.arange(count), len(first))
    rows, others = (rows_of(area, period, side.repeat(count), each) for side in (first, second))
    both = (rows >= 0) & (others >= 0)
    if not both.any():
        raise InputError("No two of these areas have a period in common. Compare others.")
    rows, others = rows[both], others[both]
    side = Side.of(result, others)
    spread = _held(result, Contrasts.of_pairs(rows, others, len(area)), correlation)
    if spread is None:
        assert correlation is not None
        spread = assumed(Side.of(result, rows), side, correlation, areas[rows])
    return rows, areas[others], side, spread


def _from_means(
    result: Estimates, regions: ByLabel | None, sizes: ByLabel | None, correlation: float | None
) -> Found:
    if result.target == "total" or not result._additive:
        raise InputError(
            "The whole is a fair reference only for means that add up, and these are totals, "
            "comparisons or an indicator such as Gini's. Fit with target='mean', or give a "
            "reference or pairs."
        )
    areas, periods = areas_and_periods(result)
    fit = result
    if periods is not None and "time" not in result.table:  # the regions of a panel
        fit = replace(result, table=result.table.assign(area=areas, time=periods.column))
    grouping, rows = Grouping.of(fit, regions, sizes), np.arange(len(areas))
    codes = grouping.regions.codes
    contrasts = Contrasts(rows, codes, sparse.csr_array((grouping.weights(), (codes, rows))))
    own = Side.of(result, rows)
    spread = _held(result, contrasts, correlation)
    if spread is None:
        least = -1 / max(np.bincount(codes).max() - 1, 1)
        if not isinstance(correlation, int | float | np.number) or not least <= correlation <= 1:
            raise InputError(
                f"A correlation that all these areas share is one number from {least:.3g} to 1, "
                f"not {correlation!r}."
            )
        common = np.sqrt(abs(correlation) * own.mse)[:, None]
        mse = contrasts.variance([(int(np.sign(correlation)), common)], own.mse)
        spread = Spread(mse, f"assuming a correlation of {correlation:g} between any two areas")
    # This MSE of the mean only weighs its share in the shape of the interval.
    rough = (contrasts.weights.power(2) @ own.mse)[codes]
    area, distinct = areas.factorize()
    by = Regions.of(regions, distinct)
    side = Side.normal(contrasts.reference(own.estimate), rough, result.level)
    return rows, by.labels[by.codes[area]], side, spread


def _held(result: Estimates, contrasts: Contrasts, correlation: float | None) -> Spread | None:
    """The error from what the result stores, or None if the user's correlation must stand in."""
    overruled = correlation is not None and not isinstance(result, ModelEstimates)
    if not overruled and (holds(result, "loadings") or holds(result, "covariance")):
        refuse_correlation(correlation)
        if holds(result, "draws"):
            return with_adjustment(from_draws(result, contrasts), result, contrasts)
        return with_adjustment(from_loadings(result, contrasts), result, contrasts)
    if result.mse_method == NOT_COMPUTED.method:
        return Spread(np.full(len(contrasts.rows), np.nan), result.mse_method)
    if correlation is None:
        raise InputError(
            "This result does not hold the covariances between its rows. Give the correlation "
            "between two areas' errors as correlation=. It is 0 for direct estimates of areas "
            "that share no PSU. Estimates that borrow from one model or pool are correlated."
        )
    return None
