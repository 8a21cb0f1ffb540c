"""How many PSUs stand behind each area, and so which design variances can be believed."""

from dataclasses import dataclass

import numpy as np

from design_based.inputs.labels import numbered
from design_based.inputs.table import Array
from design_based.plan import Plan
from design_based.sample import Sample
from design_based.totals import Stack, ratio
from design_based.variance.method import Error

BIAS_LEFT_OUT = " (design variance only: it leaves out this estimator's bias)"


@dataclass(frozen=True, eq=False)
class Support:
    """Counts for each sample and area, all (samples, areas).

    `df` is the rank of the variance formula for an area's mean: its PSUs, less one for each
    stratum whose PSUs all reach the area, or less one if there is no such stratum. `shortfall` is
    the share of the true variance that the formula gives on average, when the area's PSUs are
    alike: residuals about the area's own mean are too small by up to (k − 1)/k.
    `taken_whole` marks areas whose every unit was sampled with weight 1.
    """

    psus: Array
    df: Array
    shortfall: Array
    strata: Array
    lonely_strata: Array
    taken_whole: Array
    design_df: Array
    design_inflation: Array

    @classmethod
    def of(cls, sample: Sample, used: Array | None, stack: Stack) -> "Support":
        """Count the PSUs that hold a used unit of each area."""
        used, sizes = sample.within(used), sample.known_sizes
        key = cls, sample.area, used, len(sample.areas), None if sizes is None else sizes.tobytes()
        return stack.shared(key, lambda: cls._counted(sample, used, stack))

    @classmethod
    def _counted(cls, sample: Sample, used: Array | None, stack: Stack) -> "Support":
        design, areas = stack.psus, len(sample.areas)
        keep = (
            stack.frequencies != 0 if used is None else used[stack.unit] & (stack.frequencies != 0)
        )
        area, psu = stack.cells(sample.area, areas)[keep], design.of_unit[keep]

        def by_area(codes: Array, values: Array | None = None) -> Array:
            return np.bincount(codes, values, stack.count * areas).reshape(stack.count, areas)

        each = None if stack.units is None else stack.units[keep]
        units = by_area(area, each)
        weighed = by_area(area, stack.weights[keep] != (1 if each is None else each)) > 0
        if len(design.stratum) < len(design.of_unit):
            area, psu = np.divmod(
                numbered(area * len(design.stratum) + psu)[1], len(design.stratum)
            )
        block, blocks = numbered(area * len(design.count) + design.stratum[psu])
        block_area, stratum = np.divmod(blocks, len(design.count))
        psus, k_h, m = by_area(area), np.bincount(block), design.count[stratum]
        k = psus.ravel()[block_area]
        expected = (m * k_h * (1 - 1 / k) - k_h * (1 - k_h / k)) / np.maximum(m - 1, 1)

        if sample.known_sizes is None:
            whole = by_area(block_area, design.fraction[stratum] < 1) == 0
        else:
            whole = sample.whole(units)
        member = np.zeros(len(design.count), dtype=np.intp)
        member[design.stratum[design.of_unit]] = stack.member
        strata, lonely, df = (
            np.bincount(member, values, stack.count)[:, None]
            for values in (design.count > 0, design.lonely, np.maximum(design.count - 1, 0))
        )
        return cls(
            psus=psus,
            df=np.maximum(psus - np.maximum(by_area(block_area, k_h == m), 1), 1),
            shortfall=ratio(by_area(block_area, np.where(m > 1, expected, 1 - 1 / k)), psus, 0.0),
            strata=by_area(block_area),
            lonely_strata=by_area(block_area, design.lonely[stratum]),
            taken_whole=whole & ~weighed & (units > 0),
            design_df=np.maximum(df, 1),
            design_inflation=ratio(strata, strata - lonely),
        )

    def inflation(self, own: Array | bool) -> Array:
        """The factor by which lonely strata add the average variance of the others.

        An area's own sample is averaged over the strata that it reaches, as R `survey` does.
        """
        reached = ratio(self.strata, self.strata - self.lonely_strata, 0.0)
        return np.where(own & (self.strata > 0), reached, self.design_inflation)


def screened(variance: Array, method: str, plan: Plan, stack: Stack, support: Support) -> Error:
    """Replace by a flagged NaN each design variance that the sample cannot show.

    One PSU says nothing about variation between PSUs, and a variance of 0 (a proportion of 0 or
    1, say) would claim a certainty that only a complete count has.
    """
    evaluation = plan(stack)
    estimated = np.isfinite(evaluation.estimate) & np.logical_not(evaluation.withheld)
    own = evaluation.own & (support.psus > 0)
    if plan.enumerated is None:
        exact = support.taken_whole & (variance == 0)
    else:
        largest = np.abs(np.where(estimated, evaluation.estimate, 0)).max(axis=-1, keepdims=True)
        exact = np.isclose(evaluation.estimate, plan.enumerated(stack), 1e-12, 1e-14 * largest)
    flags = {
        "fully_enumerated": exact,
        "one_psu": estimated & own & (support.psus == 1) & ~exact,
    }
    remaining = estimated & ~exact & ~flags["one_psu"]
    flags["zero_variance"] = remaining & ((variance == 0) | evaluation.unvarying)
    flags["undefined_variance"] = remaining & ~np.isfinite(variance)
    unknown = ~estimated | flags["one_psu"] | flags["zero_variance"] | flags["undefined_variance"]
    flags["thin_cell"] = evaluation.thin & ~unknown & ~exact
    if plan.biased:
        method += BIAS_LEFT_OUT
    return Error(
        np.where(unknown, np.nan, np.where(exact, 0.0, variance)),
        method,
        df=np.where(own, support.df, support.design_df),
        binomial=own,
        flags=flags,
    )
