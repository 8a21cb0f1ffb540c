"""What the design alone says about the variance of each area's weighted mean."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from design_based.inputs.labels import numbered
from design_based.inputs.table import Array
from design_based.sample import Sample
from design_based.totals import Stack, ratio


@dataclass(frozen=True, eq=False)
class Exposure:
    """Variances when each unit, or each PSU, adds an independent error of variance 1.

    Every array is (2, samples, areas): first for the units' errors, then for the PSUs'. `true`
    is the variance of the weighted mean, and `shown` is what the Taylor formula gives on average.
    `spread` is the expected weighted mean square of the units about that mean.
    """

    true: Array
    shown: Array
    spread: Array

    @property
    def take(self) -> Array:
        """The effective number of units in each of an area's PSUs, (samples, areas)."""
        return np.asarray(ratio(1 - self.spread[1], 1 - self.spread[0], 1.0))

    @classmethod
    def of(cls, sample: Sample, used: Array | None, stack: Stack) -> "Exposure":
        """From the weights, PSUs, strata and sampling fractions of the used units."""
        design, areas = stack.psus, len(sample.areas)
        keep = (stack.weights != 0) & (True if used is None else used[stack.unit])
        area, weights = stack.cells(sample.area, areas)[keep], stack.weights[keep]
        times = np.maximum(stack.frequencies[keep], 1)  # a row may stand for several draws
        unevenness: Array | float = 1.0
        if stack.units is not None:
            times, unevenness = times * stack.units[keep], stack.unevenness[keep]

        def sums(codes: Array, values: Iterable[Array], size: int = 0) -> Array:
            return np.stack([np.bincount(codes, row, size) for row in values])

        def by_area(codes: Array, values: Array) -> Array:
            return sums(codes, values, stack.count * areas).reshape(-1, stack.count, areas)

        # Even a PSU that was sure to be drawn leaves an error, if not all its units were taken.
        later, sure = np.zeros_like(weights), design.lonely & (design.lonely_psu == "certainty")
        fractions = np.where(sure, 1.0, design.fraction)
        clustered = len(design.stratum) < len(design.of_unit) or stack.units is not None
        if clustered and fractions.any():
            fraction = fractions[design.stratum[design.of_unit[keep]]]
            later = np.maximum(fraction - ratio(times, np.abs(stack.design_weights[keep]), 1.0), 0)

        # A piece is the part of a PSU that lies in one area, and a block that of a stratum.
        share = ratio(weights, np.bincount(area, weights)[area], 0.0)
        piece, pieces = numbered(area * len(design.stratum) + design.of_unit[keep])
        area, psu = np.divmod(pieces, len(design.stratum))
        squares = share**2 / times * unevenness
        share, squares, beyond = sums(piece, [share, squares, squares * later])
        variance = np.stack([squares, share**2])
        whole = by_area(area, variance)

        def about_mean(area: Array, share: Array, variance: Array) -> Array:
            """The variance of a part's errors, less its share of the whole area's."""
            return variance * (1 - 2 * share) + share**2 * whole.reshape(2, -1)[:, area]

        block, blocks = numbered(area * len(design.count) + design.stratum[psu])
        block_area, stratum = np.divmod(blocks, len(design.count))
        m, unsampled = design.count[stratum], 1 - fractions[stratum]
        in_block = sums(block, variance)
        squares = sums(block, about_mean(area, share, variance))
        centring = about_mean(block_area, np.bincount(block, share), in_block) / m
        shown = np.where(m > 1, (squares - centring) * m / np.maximum(m - 1, 1), squares)
        if design.lonely_psu == "average":
            others = ~design.lonely[stratum]
            reached, usable = (np.bincount(block_area, v)[block_area] for v in (None, others))
            shown *= others * ratio(reached, usable, 0.0)
        true, shown = (by_area(block_area, unsampled * v) for v in (in_block, shown))
        true[0] += (second_stage := by_area(area, beyond[None])[0])
        shown[0] += second_stage * (design.within is not None)
        return cls(true, np.maximum(shown, 0), 1 - whole)
