"""The MSE of a ratio of models, whose errors are correlated.

Each part keeps its own fit and MSE. Its error is `γ e − (1 − γ) u`, of which the sampling error e
has the share γ and the area's effect u the rest. So two parts' errors have the correlation
`ρ_e √(γ₁ γ₂) + ρ_u √((1 − γ₁)(1 − γ₂))`. Arrays are (parts, samples, areas).
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from design_based.errors import InputError
from design_based.estimators.aggregated import SummedPlan
from design_based.estimators.ratio import Part, RatioPlan
from design_based.flags import merge_flags
from design_based.inputs.table import Array
from design_based.intervals import interval
from design_based.plan import Evaluation
from design_based.totals import Stack, ratio
from design_based.variance.method import Error, ErrorMethod
from design_based.variance.taylor import Taylor
from eblup.kernels.intervals import skewed
from eblup.models.core.correlations import (
    Regression,
    as_correlation,
    of_effects,
    of_sampling,
    residuals,
    scores,
)
from eblup.models.core.regions import mse_of_sums


def ratio_error(method: ErrorMethod, plan: RatioPlan, stack: Stack) -> Error:
    """The delta method's MSE and Fieller's interval, with the `method` for each part's MSE."""
    parts = [_of_areas(part) for part in plan.parts]
    errors = [(method if p.is_model else Taylor()).error(plan.sample, p.plan, stack) for p in parts]
    found = [part.plan(stack) for part in parts]
    correlation = of_parts(plan, found, [error.mse for error in errors], stack)
    if isinstance(summed := plan.parts[0].plan, SummedPlan):
        correlation = _summed_correlation(correlation, errors, summed)
        errors = [_of_regions(p.plan, e, stack) for p, e in zip(plan.parts, errors, strict=True)]

    values = np.stack([part.plan(stack).estimate for part in plan.parts])
    top, bottom = np.eye(len(values))[0, :, None, None], plan.counts[:, None, None]
    whole = (bottom * values).sum(axis=0)
    slopes = ratio(top - ratio(values[0], whole) * bottom, whole)
    terms = slopes * np.sqrt([error.mse for error in errors])
    mse = np.maximum(_form(correlation, terms, terms), 0)

    def pivot(level: float) -> Array:
        each = zip(plan.parts, values, errors, strict=True)
        reach = np.stack([_reach(*one, level) for one in each], axis=1)
        below, above = reach[0], reach[1]
        gap = partial(_fieller, correlation, slopes, ratio(bottom, whole))
        lower = -gap(np.where(slopes > 0, below, above), -1)
        return np.asarray(
            ratio(np.stack([lower, gap(np.where(slopes > 0, above, below), 1)]), mse**0.5)
        )

    names = "; ".join(dict.fromkeys(error.method for error in errors))
    notes = [note for error in errors for note in error.notes]
    if stack is plan.sample.totals:
        notes += [note for part in parts if part.is_model for note in _notes(part, stack)]
    return Error(
        mse,
        f"joint model of the correlated parts ({names})",
        counts_bias=True,
        flags=merge_flags(*(error.flags for error in errors)),
        notes=tuple(notes),
        pivot=pivot,
    )


def _of_areas(part: Part) -> Part:
    """The part before any sum over regions, if its error can be joined to a model's."""
    plan = part.plan.inner if isinstance(part.plan, SummedPlan) else part.plan
    unbiased = plan is part.plan and plan.linearisable and not plan.biased
    if part.is_model and getattr(plan, "regression", True) is None:
        raise InputError(
            "An EmpiricalBest has no joint MSE with another part of a Ratio. For two indicators of "
            "one income, give one EmpiricalBest their ratio as its indicator, as a function of "
            "values and weights. Else use mse=Jackknife(), which leaves out the bias."
        )
    if not (hasattr(plan, "regression") or (unbiased and part.outcome is not None)):
        raise InputError(
            "A Ratio has an MSE under a model if each part is a model, or for areas an unbiased "
            "estimator of one outcome, such as Direct. Give it such parts, or use "
            "mse=Jackknife(), which is a design variance and leaves out the bias."
        )
    return part._replace(plan=plan)


def of_parts(
    plan: RatioPlan, estimates: Sequence[Evaluation], mses: Sequence[Array], stack: Stack
) -> Array:
    """The correlation of the errors of the parts' `estimates`, (parts, parts, samples, areas)."""
    sample, parts = plan.sample, [_of_areas(part) for part in plan.parts]
    units, gammas, effects = [], [], []
    for part, found, mse in zip(parts, estimates, mses, strict=True):
        if part.is_model:
            units.append(residuals(sample, _regression(part), stack))
        else:
            units.append(scores(sample, part.plan, plan.target, stack))
        # A model that reports no γ is taken to owe its error to both sources alike.
        gamma = found.columns.get("gamma", 0.5) if part.is_model else 1.0
        gammas.append(gamma := np.clip(np.broadcast_to(gamma, mse.shape), 0, 1))
        # A predicted effect has the variance γ σ²_u, and the MSE is nearly (1 − γ) σ²_u.
        effect = found.estimate - found.columns.get("synthetic", np.nan)
        effects.append(ratio(effect, np.sqrt(ratio(mse * gamma, 1 - gamma))))
    gamma, sampling = np.stack(gammas), of_sampling(sample, np.stack(units), stack)
    between = of_effects(np.stack(effects), gamma, sampling)
    own, borrowed = np.sqrt(gamma), np.sqrt(1 - gamma)
    return np.asarray(sampling * own * own[:, None] + between * borrowed * borrowed[:, None])


def _summed_correlation(correlation: Array, errors: list[Error], summed: SummedPlan) -> Array:
    """That in regions, taking what areas share to be correlated as the rest of their errors is."""
    se = np.sqrt([error.mse for error in errors]) * summed.share
    products = (correlation * se * se[:, None]).reshape(-1, se.shape[-1])
    return as_correlation(summed.regions.sum(products).reshape(len(se), len(se), 1, -1))


def _of_regions(summed: Any, error: Error, stack: Stack) -> Error:
    """A model's error in the regions' sums, which counts what its areas share."""
    model, drawn = summed.inner, error.loadings
    shared = model.fit(stack).error_covariance() if drawn is None else {"loadings": drawn}
    if not shared:
        raise InputError(
            "A part of this Ratio has no formula for the covariances between its areas, which "
            "regions need. Use mse=ParametricBootstrap()."
        )
    scale = np.reshape(model.domains.scale, (-1, 1))
    shared = {name: values * scale for name, values in shared.items()}
    mse = mse_of_sums(
        shared, summed.regions, summed.share * np.ones(len(error.mse[0])), error.mse[0]
    )
    return replace(error, mse=mse[None], flags={}, columns={}, pivot=None)


def _reach(part: Part, estimate: Array, error: Error, level: float) -> Array:
    """How far a part's interval goes down and up. A normal model misses a proportion's skew."""
    reach = np.abs(np.stack(interval(estimate, error, level, None)) - estimate)
    ceiling = part.plan.ceiling
    if ceiling is None or not np.isfinite(ceiling).all():
        return np.asarray(reach)
    p = np.clip(estimate / ceiling, 1e-9, 1 - 1e-9)
    slope = (1 - 2 * p) / (p * (1 - p) * ceiling)
    long_side = np.stack([slope < 0, slope > 0])
    return np.maximum(reach, long_side * np.abs(skewed(np.sqrt(error.mse), slope, level)))


def _fieller(correlation: Array, slopes: Array, shares: Array, reach: Array, side: int) -> Array:
    """How far the ratio can move to one side, when each part can move by its `reach`.

    At a distance d the error of `numerator − ratio · denominator` has the slopes `slopes − side ·
    d · shares`, and just reaches d. Where the denominator may be 0 they are held at d = 0.
    """
    own, moved = slopes * reach, side * shares * reach
    a, b, c = (_form(correlation, *pair) for pair in ((moved, moved), (own, moved), (own, own)))
    c, room = np.maximum(c, 0), np.maximum(1 - a, 0)
    return np.where(room > 0, ratio(np.sqrt(b**2 + room * c) - b, room), np.sqrt(c))


def _form(correlation: Array, left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("ijba,iba,jba->ba", correlation, left, right))


def _regression(part: Any) -> Regression:
    return cast(Regression, part.plan.regression)


def _fitted(part: Any, stack: Stack) -> Any:
    return part.plan.fit(stack)


def _notes(part: Part, stack: Stack) -> list[str]:
    """What the part's own fit would have warned of."""
    fitted, name = _fitted(part, stack), _regression(part).outcome.name
    notes = fitted.parameters().notes if fitted.converged[0] else []
    return [f"In the model of {name!r}: {note}" for note in notes]
