"""The Taylor variance of any estimator that is a smooth function of totals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from design_based.contradictions.stages import fraction_notes
from design_based.errors import InputError
from design_based.inputs.labels import numbered
from design_based.inputs.table import Array
from design_based.plan import Plan
from design_based.sample import Sample
from design_based.totals import Stack, indicator, stored_rows
from design_based.variance.calibrated import Regression
from design_based.variance.linearised import Linearised, Tangents
from design_based.variance.method import Error, ErrorMethod, Mse
from design_based.variance.support import Support, screened

# Beyond this many products, totals that many areas share are kept apart from the areas' own.
_MOST_PRODUCTS = 4_000_000


@dataclass(frozen=True)
class Taylor(ErrorMethod):
    """What `mse="analytic"` means for a design-based estimator."""

    def error(self, sample: Sample, plan: Plan, stack: Stack) -> Error:
        if sample.checked and stack is sample.totals:
            sample.notes += fraction_notes(sample.survey)
        support = Support.of(sample, plan.used, stack)
        variance = taylor_variance(plan, Tangents(stack), support)
        return screened(variance, "Taylor linearisation", plan, stack, support)


def design_method(choice: Mse, wrapper: str) -> ErrorMethod:
    """The method that a wrapper's `variance=` names."""
    if choice is None or (isinstance(choice, ErrorMethod) and not choice.by_design):
        raise InputError(
            f"{wrapper} builds on a design variance: 'analytic' or a replicate method, "
            f"not {choice!r}."
        )
    return Taylor() if isinstance(choice, str) else choice


def taylor_variance(
    plan: Plan, tangents: Tangents, support: Support, calibrated: bool = True
) -> Array:
    """`Σ_h (1 − f_h) m_h/(m_h − 1) Σ_i (t_hi − t̄_h)²` for each sample and area.

    t_hi is PSU i's total of the linearised estimator. All PSUs of the design count, also those
    with no unit in the area. Unless `calibrated` is false, the weights' calibration counts too.
    A second stage adds the same formula within each PSU, times f_h.
    """
    stack = tangents.stack()
    stack.psus.check()
    stack.psus.check_within()
    estimate = linearise(plan, tangents)
    variance = _of_stage(estimate, stack, calibrated)
    if stack.psus.lonely_psu == "average":
        variance = variance * support.inflation(plan(stack).own)
    if (within := stack.psus.within) is not None:
        variance += _of_stage(estimate, replace(stack, design=lambda: within), calibrated)
    return np.where(np.isfinite(estimate.value), variance, np.nan)


def _of_stage(estimate: Linearised, stack: Stack, calibrated: bool) -> Array:
    slopes = stacked_slopes(estimate)
    by_psu = sparse.vstack([stack.by_psu(s) for s in estimate.slopes], format="csr")
    # An infinite slope leaves NaN, which is flagged later.
    with np.errstate(invalid="ignore"):
        regression = None
        if calibrated and stack.calibration is not None:
            regression = Regression.of(slopes, list(estimate.slopes), stack)
        return between_psus(slopes, by_psu, stack, regression).reshape(estimate.shape)


def linearise(plan: Plan, tangents: Tangents) -> Linearised:
    """The estimates with their derivatives."""
    estimate = plan(tangents).estimate if plan.linearisable else None
    if not isinstance(estimate, Linearised):
        raise InputError(
            "This estimator has no analytic design variance. Use mse=Jackknife() or "
            "mse=Bootstrap(), which can also go inside another method, as in Borrowed(Jackknife()) "
            "or DesignMse(Jackknife()); or use mse=None for estimates alone."
        )
    return estimate


def stacked_slopes(estimate: Linearised) -> sparse.csr_array:
    """The derivatives as one matrix, (samples × areas, samples × cells of each sum in turn)."""
    count, areas = estimate.shape
    blocks = []
    for statistic, slope in estimate.slopes.items():
        row = stored_rows(slope)
        data = np.where(np.isfinite(estimate.value.ravel())[row], slope.data, 0.0)
        columns = slope.indices + row // areas * statistic.size
        shape = (count * areas, count * statistic.size)
        blocks.append(sparse.csr_array((data, columns, slope.indptr), shape=shape))
    return sparse.hstack(blocks, format="csr")


def between_psus(
    slopes: Any, by_psu: Any, stack: Stack, regression: Regression | None = None
) -> Array:
    """The variance of each row of `slopes @ by_psu`, whose columns are the PSUs.

    With a calibration's `regression` it is that of the residuals.
    """

    def along(weights: Array) -> Array:
        own = slopes @ (by_psu @ weights)
        return np.asarray(own if regression is None else own + regression.along(weights))

    psus = stack.psus
    centred = psus.lonely & (psus.lonely_psu == "centre")
    m = np.maximum(psus.count, 1)
    factor = (1 - psus.fraction) * np.where(m > 1, m / np.maximum(m - 1, 1), centred)
    if regression is not None and regression.products <= _MOST_PRODUCTS:
        (slopes, by_psu), regression = regression.joined(slopes, by_psu), None
    variance, noise = sum_of_squares(slopes, by_psu, psus.stratum, factor, m)
    if regression is not None:
        added, rounding = regression.added(slopes, by_psu, psus.stratum, factor, m)
        variance, noise = variance + added, noise + rounding
    if centred.any():
        variance += _lonely_from_grand_mean(along, stack, (factor * centred)[psus.stratum])
    return np.where(np.isfinite(noise), np.where(variance <= noise, 0.0, variance), np.nan)


def sum_of_squares(
    slopes: Any, by_psu: Any, stratum: Array, factor: Array, m: Array
) -> tuple[Array, Array]:
    """`Σ_h factor_h Σ_i (t_hi − t̄_h)²` for the rows t of `slopes @ by_psu`, and its rounding error.

    A stratum with m = 1 is not centred. The product is dense when all areas share a total (a
    pooled rate), so in large problems the shared part goes through its covariance matrix.
    """
    users = np.bincount(slopes.indices, minlength=slopes.shape[1])
    shared = (users > 1) & (users @ np.diff(by_psu.indptr).astype(float) > _MOST_PRODUCTS)
    own_slopes = slopes[:, ~shared] if shared.any() else slopes
    own = own_slopes @ (by_psu[~shared] if shared.any() else by_psu)
    centring = (m > 1) / m

    rows, row, h = own.shape[0], stored_rows(own), stratum[own.indices]
    block, blocks = numbered(row * len(m) + h)
    block_row, block_h = np.divmod(blocks, len(m))
    mean = np.bincount(block, own.data) * centring[block_h]
    present = np.bincount(block, (own.data - mean[block]) ** 2)
    squares = present + (m[block_h] - np.bincount(block)) * mean**2
    variance = np.bincount(block_row, factor[block_h] * squares, rows).astype(float)
    noise = (1e-14 * (abs(slopes) @ abs(by_psu).sum(axis=1))) ** 2
    if not shared.any():
        return variance, noise

    slopes, common = slopes[:, shared], by_psu[shared]
    strata = indicator(stratum, len(m))
    by_unit, in_strata = common.T.tocsr(), common @ strata
    by_unit.data *= np.repeat(factor[stratum], np.diff(by_unit.indptr))
    by_stratum = (in_strata @ sparse.diags_array(factor * centring)).T.tocsr()
    raw = common @ by_unit
    covariance = raw - in_strata @ by_stratum
    cross = own @ by_unit - (own @ strata) @ by_stratum
    variance += (2 * cross + slopes @ covariance).multiply(slopes).sum(axis=1)
    return variance, noise + 1e-14 * (slopes.power(2) @ raw.diagonal())


def _lonely_from_grand_mean(along: Callable[[Array], Array], stack: Stack, factor: Array) -> Array:
    """What turns `Σ c t²` over the lonely PSUs into `Σ c (t − t̄)²`, with t̄ over all PSUs.

    `along` gives weighted sums of t over the PSUs.
    """
    member = stack.members_of_psus
    mean = along(1 / np.bincount(member)[member])
    lonely = np.repeat(np.bincount(member, factor), len(mean) // stack.count)
    return np.asarray(mean * (mean * lonely - 2 * along(factor)))
