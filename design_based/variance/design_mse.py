"""A design MSE that counts the bias of a synthetic estimator or a mixture."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from design_based.errors import InputError
from design_based.inputs.table import Array
from design_based.plan import Evaluation, Plan
from design_based.sample import Sample
from design_based.totals import Stack, Totals, Values, ratio
from design_based.variance.method import Error, ErrorMethod, Mse, check_mse
from design_based.variance.support import BIAS_LEFT_OUT, Support
from design_based.variance.taylor import design_method


@dataclass(frozen=True)
class DesignMse(ErrorMethod):
    """The design variance plus an estimate of the squared bias, averaged over areas.

    `(synthetic − direct)² − v(synthetic − direct)` is nearly unbiased for the squared bias of an
    area's synthetic mean, but wild. B² is its average over the areas that have two or more PSUs
    (after Gonzalez and Waksberg, and Marker). Only the synthetic part of a mixture is biased, so
    with s its weight `mse = v + s² B²`. That describes a typical area; an unusual area's own error
    can be far larger.

    Parameters
    ----------
    variance
        How the design variances are estimated: `"analytic"` or a design-based error method.

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> sample = pd.DataFrame({"area": list("aaabbb"), "y": [1, 2, 3, 7, 8, 9]})
    >>> population = db.Population(pd.DataFrame({"area": ["a", "b"] * 30}), area="area")
    >>> survey = db.Survey(sample, area="area")
    >>> db.Synthetic("y").fit(survey, population, mse=DesignMse()).counts_bias
    True
    """

    variance: Mse = "analytic"

    def __post_init__(self) -> None:
        check_mse(self.variance)

    def error(self, sample: Sample, plan: Plan, stack: Stack) -> Error:
        method, evaluation = design_method(self.variance, "DesignMse"), plan(stack)
        columns = evaluation.columns
        if len({outcome.name for outcome in sample.outcomes}) != 1 or "denominator" in columns:
            raise InputError(
                "DesignMse compares an estimator with the direct estimator of its outcome, so it "
                "needs an estimator of one outcome, not a ratio. Use mse='analytic': it counts "
                "the bias if the ratio's parts are models, and is otherwise a design variance."
            )
        scale = sample.scale(sample.target)
        if sample.target == "total":
            scale = columns.get("population", scale)
        share = columns.get(
            "synthetic_weight", 1 - columns.get("gamma", _unbiased(plan, evaluation))
        )
        # A weight that moves with the sample adds as much to the variance of the gap as the bias
        # adds to its square, and so hides the bias. The synthetic part alone shows it in any area.
        apart = plan.linearisable and "synthetic" in columns

        def mean(totals: Totals) -> Values:
            each = plan(totals)
            return (each.columns["synthetic"] if apart else each.estimate) / scale

        pooled = _squared_bias(method, sample, plan, stack, mean, 1.0 if apart else share)
        own = method.error(sample, plan, stack)
        share = np.where(own.flags.get("fully_enumerated", False), 0.0, share)
        bias = np.where(share == 0, 0.0, share**2 * np.maximum(pooled, 0)) * scale**2
        flags = {"bias_unknown": np.isnan(bias), "bias_not_detected": (pooled <= 0) & (share != 0)}
        return replace(
            own,
            mse=own.mse + bias,
            method=f"{own.method.removesuffix(BIAS_LEFT_OUT)}, plus average squared bias",
            counts_bias=True,
            binomial=own.binomial & (bias == 0),
            flags=own.flags | flags,
        )


def _squared_bias(
    method: ErrorMethod,
    sample: Sample,
    plan: Plan,
    stack: Stack,
    mean: Callable[[Totals], Values],
    share: Array | float,
) -> Array:
    """B², (samples, 1), from estimates of area means that put `share` on a synthetic part."""
    outcome = sample.outcomes[0]
    total, size = sample.sum(outcome.values), sample.sum(outcome.used)
    gap = Plan(
        lambda totals: mean(totals) - ratio(totals[total], totals[size]),
        used=plan.used,
        linearisable=plan.linearisable,
    )
    support = Support.of(sample, plan.used, stack)
    if stack is sample.totals and not (support.psus > 1).any():
        raise InputError(
            "DesignMse needs areas with two or more PSUs, and there are none. Use a model."
        )
    # A proportion of 0 is as much evidence as any other, though its own variance is 0.
    noise = np.nan_to_num(method.error(sample, gap, stack).mse)
    excess = gap(stack).estimate ** 2 - ratio(noise, support.shortfall if method.runs_low else 1.0)
    known = (support.psus > 1) & ~np.isnan(excess) & (share != 0)
    return ratio(*(np.where(known, v, 0).sum(axis=1, keepdims=True) for v in (excess, share**2)))


def _unbiased(plan: Plan, evaluation: Evaluation) -> Array:
    """1 where an estimator that reports no weights has no bias to speak of."""
    return np.logical_and(evaluation.own, not plan.biased).astype(float)
