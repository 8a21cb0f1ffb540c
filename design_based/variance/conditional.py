"""The variance of a post-stratified estimator, given how many units fell in each cell."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from design_based.errors import InputError
from design_based.inputs.table import Array
from design_based.plan import Plan
from design_based.psus import Psus
from design_based.sample import Sample
from design_based.totals import Stack, ratio
from design_based.variance.linearised import Tangents
from design_based.variance.method import Error, ErrorMethod
from design_based.variance.support import Support, screened
from design_based.variance.taylor import linearise, stacked_slopes, sum_of_squares


@dataclass(frozen=True)
class Conditional(ErrorMethod):
    """`Σ_c N² (1/n − 1/N) s²`, at the sizes n that the cells' samples have (Hidiroglou 1985, 4.2).

    It is for `PostStratified` and `Direct`, in a sample of units without clusters. The Taylor
    variance takes the expected n for the sampling fraction and divides s² by n, not n − 1, so it is
    too small where an area got few units. In the ratio form s² is that of the residuals, and
    `Z/z̄` takes the place of N. Unequal weights count, but strata and calibration do not.

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> survey = db.Survey(pd.DataFrame({"area": list("aabbb"), "y": [1, 5, 2, 3, 4]}), area="area")
    >>> population = db.Population(pd.DataFrame({"area": ["a", "b"] * 8}), area="area")
    >>> fit = db.PostStratified("y").fit(survey, population, mse=Conditional())
    >>> fit.table["mse"].round(2).tolist()
    [3.0, 0.21]
    """

    runs_low = False

    def error(self, sample: Sample, plan: Plan, stack: Stack) -> Error:
        sample.sizes("Conditional")
        if plan.cells is None or plan.used is None:
            raise InputError(
                "Conditional needs an estimator that is unbiased whatever the sample sizes: "
                "PostStratified or Direct. For this one use mse='analytic' or mse=Jackknife()."
            )
        if len(stack.psus.stratum) < len(stack.psus.of_unit):
            raise InputError(
                "Conditional needs units that were drawn one by one, but this sample has "
                "clusters, whose variance it would miss. Use mse='analytic' or mse=Jackknife()."
            )
        codes, sizes = plan.cells
        # The units that are left out make up one more cell, which adds nothing.
        cell = stack.cells(np.where(plan.used, codes, len(sizes)), len(sizes) + 1)
        sizes = np.tile(np.append(sizes, 0), stack.count)
        factor = _factors(cell, stack.weights, sizes)
        cells = Psus(np.arange(len(cell)), cell, 0 * sizes, pd.RangeIndex(len(sizes)), "certainty")

        estimate = linearise(plan, Tangents(stack))
        by_unit = sparse.vstack([stack.by_row(s) for s in estimate.slopes], format="csr")
        variance, noise = sum_of_squares(
            stacked_slopes(estimate), by_unit, cell, factor, np.maximum(cells.count, 1)
        )
        variance = np.where(variance <= noise, 0.0, variance).reshape(estimate.shape)
        support = Support.of(sample, plan.used, replace(stack, design=lambda: cells))
        return screened(variance, "conditional on the sample sizes", plan, stack, support)


def _factors(cell: Array, weights: Array, sizes: Array) -> Array:
    """What multiplies each cell's sum of squares: `(1 − n/N) n/(n − 1)` if its weights are equal.

    Otherwise the fraction is that of Kish's effective n, and the divisor is the share of the
    variance that residuals about a weighted mean show.
    """
    first, second, third = (np.bincount(cell, weights**k, len(sizes)) for k in (1, 2, 3))
    effective = ratio(first**2, second, 0.0)
    shown = 1 - 2 * ratio(third, first * second, 0.0) + ratio(1.0, effective, 0.0)
    unsampled = np.maximum(1 - ratio(effective, sizes, 1.0), 0)
    return ratio(unsampled, np.where(shown > 1e-12, shown, 0), 0.0)
