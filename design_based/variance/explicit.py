"""Explicit variance formulas that hold a part of the estimator fixed."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from design_based.errors import InputError
from design_based.plan import Plan
from design_based.sample import Sample
from design_based.totals import OfOnes, Stack, Sum, Totals, Values, ratio
from design_based.variance.linearised import Tangents, plain
from design_based.variance.method import Error, ErrorMethod
from design_based.variance.support import Support, screened
from design_based.variance.taylor import linearise, stacked_slopes, sum_of_squares, taylor_variance


@dataclass(frozen=True)
class Poisson(ErrorMethod):
    """`Σ w (w − 1) u²` for the linearised value u, as if each unit were drawn independently.

    For `Expansion` u = y, as in R's `sae::direct`; for `Direct` `u = (N_a/N̂_a)(y − ȳ_a)`; for
    `Greg` u is the g-weight times the residual. It ignores strata, clusters and calibration, so
    under a real design it is only indicative.

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> sample = pd.DataFrame({"area": "a", "w": 5, "y": [1, 2]})
    >>> survey = db.Survey(sample, area="area", weights="w")
    >>> db.Expansion("y").fit(survey, target="total", mse=Poisson()).table["se"].tolist()
    [10.0]
    """

    def error(self, sample: Sample, plan: Plan, stack: Stack) -> Error:
        sample.need_weights("Poisson")
        weights = stack.weights
        if stack.calibration is None and ((weights > 0) & (weights < 1 - 1e-9)).any():
            raise InputError(
                "Poisson needs weights that are inverse probabilities, but some are below 1. "
                "Scale them to the population, or use mse='analytic'."
            )
        estimate = linearise(plan, _FixedDivisors(stack))
        by_unit = sparse.vstack([stack.by_row(s) for s in estimate.slopes], format="csr")
        factor = np.maximum(1 - ratio(1.0, weights, 1.0), 0)
        alone = np.arange(len(weights))
        with np.errstate(invalid="ignore"):
            variance, noise = sum_of_squares(
                stacked_slopes(estimate), by_unit, alone, factor, np.ones_like(alone)
            )
        variance = np.where(variance <= noise, 0.0, variance).reshape(estimate.shape)
        support = Support.of(sample, plan.used, stack)
        return screened(variance, "Poisson approximation", plan, stack, support)


@dataclass(frozen=True)
class Keyfitz(ErrorMethod):
    """The PSU formula on `Y_hi − (Y/P) P_hi` (Choudhry and Bélanger 1985, 3.2 to 3.4).

    Y_hi and P_hi are the PSU's contributions to the estimate and to the same estimator of y = 1,
    with the cells' ratios held fixed. It is the variance of the population-adjusted estimate, given
    those ratios, and runs low in areas that hold only parts of strata.

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> survey = db.Survey(pd.DataFrame({"area": "a", "y": [1.0, 2, 3, 6]}), area="area")
    >>> db.Direct("y").fit(survey, mse=Keyfitz()).table["se"].round(3).tolist()
    [1.08]
    """

    def error(self, sample: Sample, plan: Plan, stack: Stack) -> Error:
        if not plan.linear:
            raise InputError(
                "Keyfitz needs an estimator that is a weighted sum of the outcome, such as "
                "PostStratified. For this one use mse=Jackknife()."
            )

        def adjusted(totals: Totals) -> Values:
            own, count = plan(totals), plan(OfOnes(totals)).estimate
            return replace(own, estimate=ratio(own.estimate, count, 0.0) * plain(count))

        support = Support.of(sample, plan.used, stack)
        tangents = _OutcomesOnly(stack)
        variance = taylor_variance(
            replace(plan, function=adjusted), tangents, support, calibrated=False
        )
        error = screened(variance, "Keyfitz", plan, stack, support)
        count = plan(OfOnes(stack))
        size = 1.0 if sample.target == "mean" else sample.known_sizes
        agrees = size is not None and np.isclose(count.estimate, size)[~np.isnan(error.mse)].all()
        if agrees or "adjustment" in count.columns:
            return error
        note = (
            "This estimator does not reproduce the areas' sizes, so Keyfitz gives the variance of "
            "its population-adjusted form, not its own. Wrap it in PopulationAdjusted."
        )
        return replace(error, notes=(note,))


class _FixedDivisors(Tangents):
    def divisor(self, statistic: Sum) -> Values:
        return self.totals[statistic]


class _OutcomesOnly(Tangents):
    def _compute(self, statistic: Sum) -> Values:
        return super()._compute(statistic) if statistic.of_outcome else self.totals[statistic]
