"""Areas added up to regions, with the covariance that a model puts between them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from design_based.errors import InputError, listing
from design_based.estimates import Estimates, tabulate
from design_based.inputs.regions import ByLabel
from design_based.inputs.table import Array
from design_based.plan import Evaluation
from design_based.variance.method import NOT_COMPUTED, Error
from eblup.assessment.contrasts import as_fitted, holds, joint_draws
from eblup.assessment.grouping import Grouping
from eblup.assessment.panels import areas_and_periods, same_area, through_loadings, within_area
from eblup.models.core.regions import loadings_of_sums, mse_of_sums
from eblup.models.core.results import Deferred, ModelEstimates


def aggregate(
    result: Estimates, regions: ByLabel | None, *, sizes: ByLabel | None = None
) -> Estimates:
    """Add up a model's area totals by region, or average its means by the areas' sizes.

    The MSE is `Σ w² mse + Σ_{a≠b} w_a w_b C_ab`, where C is the covariance of two areas' errors
    under the model. A result with a design variance does not hold C and is refused: use
    `design_based.Aggregated`. A benchmarked result adds the square of the region's adjustment.

    Parameters
    ----------
    regions
        A mapping or Series from each area to its region, or None for one region, `"all"`. The new
        table has a row for each region, labelled in its column `area`.
    sizes
        The areas' population sizes by label, for means whose fit did not have them.

    Examples
    --------
    >>> import pandas as pd, eblup
    >>> areas = pd.DataFrame({"area": list("abcd"), "y": [1.0, 3, 5, 7], "v": 2.0})
    >>> fit = eblup.FayHerriot("y ~ 1").fit_areas(areas, area="area", variance="v")
    >>> regions, sizes = dict(a="north", b="north", c="south", d="south"), dict(a=1, b=3, c=2, d=2)
    >>> aggregate(fit, regions, sizes=sizes).table["estimate"].round(2).tolist()
    [2.95, 5.4]
    """
    grouping = Grouping.of(result, regions, sizes)
    by, weights = grouping.regions, grouping.weights()
    estimates, own = grouping.column("estimate"), grouping.column("mse")
    estimate, columns = by.sum(weights * estimates), {}
    if "unbenchmarked" in result.table:
        before = by.sum(weights * grouping.column("unbenchmarked"))
        mse = _mse_of_sums(grouping, weights, grouping.column("unbenchmarked_mse"))
        columns = {"unbenchmarked": before, "unbenchmarked_mse": mse}
        mse = mse + (estimate - before) ** 2
    else:
        mse = _mse_of_sums(grouping, weights, own)

    lacking = np.isnan(estimates) | (np.isnan(own) & (result.mse_method != NOT_COMPUTED.method))
    flags = {
        "fully_enumerated": by.all(grouping.flagged("fully_enumerated")),
        "zero_variance": by.any(grouping.flagged("zero_variance")) & (mse == 0),
        "negative": by.any(grouping.flagged("negative")) & (estimate < 0),
        "incomplete": by.any(lacking),
    }
    note = (
        f"Areas {listing(grouping.areas[lacking])} have no estimate or no MSE, so their regions "
        "have none either (flag incomplete)."
    )
    n = result.table["n"].to_numpy()
    fields = tabulate(
        by.labels,
        by.sum(n).astype(n.dtype),
        Evaluation(estimate, columns, flags),
        Error(mse, result.mse_method, result.counts_bias),
        level=result.level,
        ceiling=grouping.ceiling(),
        notes=[note] if lacking.any() else [],
        sizes=None if grouping.known_sizes is None else by.sum(grouping.known_sizes),
    )
    fields["warnings"] = tuple(dict.fromkeys([*result.warnings, *fields["warnings"]]))
    fields["_rows"] = "periods" if result._rows == "periods" else "regions"
    fields |= {"_periods": result._periods, "_about": result._about}
    summed = Estimates(**fields, estimator=f"aggregate({result.estimator})", target=result.target)
    if result.mse_method == NOT_COMPUTED.method:
        return summed
    return replace(summed, _shared_error=Deferred(partial(_shared_by_sums, grouping, summed)))


def _shared_by_sums(grouping: Grouping, summed: Estimates) -> dict[str, Array]:
    """What the regions' errors share, so that they can be compared."""
    result, by, weights = grouping.result, grouping.regions, grouping.weights()
    if holds(result, "draws"):
        return {"draws": by.sum(joint_draws(result).T * weights).T}
    found = loadings_of_sums(result._shared_error, by, weights, as_fitted(result, "mse"))
    periods = areas_and_periods(result)[1]
    if periods is None or not found or (within := within_area(result)) is None:
        return found
    # Beyond the loadings, a region's periods share what each of its areas' periods do.
    others = same_area(result)
    own = np.nan_to_num(within - through_loadings(result._shared_error, others))
    own = by.sum((own * weights[:, None] * weights[others]).T).T
    if (doubt := result._shared_error.get("doubt_of_changes")) is not None:
        # The same few variances move the MSEs of all the areas, so the doubt does not average out.
        found["doubt_of_changes"] = (by.sum(doubt.T * weights) / by.sum(weights)).T
    return found | {"within_area": through_loadings(found, same_area(summed)) + own}


def _mse_of_sums(grouping: Grouping, weights: Array, mse: Array) -> Array:
    result, by = grouping.result, grouping.regions
    if result.mse_method == NOT_COMPUTED.method:
        return np.full(len(by.labels), np.nan)
    return mse_of_sums(_shared_error(result), by, weights, mse)


def _shared_error(result: Estimates) -> Mapping[str, Array]:
    if result._by_design:
        raise InputError(
            "This result has design variances, and does not hold the covariances between areas "
            "that a region's variance needs. Fit design_based.Aggregated(estimator, regions) "
            "instead, and benchmark that if you need to; or use mse=None for estimates alone."
        )
    summed = result._rows != "areas" and not isinstance(result, ModelEstimates)
    if summed or not result._shared_error:
        raise InputError(
            "This result does not hold the covariances between its rows that a region's MSE needs. "
            "Aggregate the model's own areas straight to these regions, or fit "
            "design_based.Aggregated(estimator, regions): for a Ratio of models as it is, and "
            "otherwise with a replicate method."
        )
    return result._shared_error
