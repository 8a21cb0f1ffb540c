"""Direct estimates and their variances for an area-level model, made from a survey."""

import numpy as np

from design_based.errors import InputError, listing
from design_based.inputs.table import Array
from design_based.plan import Plan
from design_based.sample import Sample
from design_based.totals import Totals, Values, ratio
from design_based.variance.linearised import Tangents
from design_based.variance.support import Support
from design_based.variance.taylor import taylor_variance
from design_based.variance.variance_function import smooth
from eblup.kernels.transforms import TRANSFORMS
from eblup.models.core.area_table import transform_remedy


class DirectEstimates:
    """The weighted area means of a survey, and their sampling variances."""

    def __init__(self, sample: Sample, y: str, smoothed: bool, transform: str | None) -> None:
        self.sample, self.smoothed, self.transform = sample, smoothed, transform
        self.outcome = outcome = sample.outcome(y)
        self._total, self._size = sample.sum(outcome.values), sample.sum(outcome.used)
        self._sum, self._n = (sample.sum(v, weighted=False) for v in (outcome.values, outcome.used))

    def means(self, totals: Totals) -> Values:
        """`Σ w y / Σ w`, NaN where there is no sample."""
        return ratio(totals[self._total], totals[self._size])

    def with_variances(self, totals: Totals) -> tuple[Array, Array, dict[str, Array]]:
        """y, ψ and flags. An area with every unit sampled has its exact mean, and ψ = 0."""
        sample, stack = self.sample, totals.stack()
        n = stack[self._n]
        support = Support.of(sample, self.outcome.used, stack)
        raw = taylor_variance(Plan(self.means), Tangents(stack), support)
        size = sample.known_sizes
        whole = support.taken_whole if size is None else sample.whole(n)
        flags = {"fully_enumerated": whole}
        y = np.where(whole, ratio(stack[self._sum], n), np.asarray(self.means(stack)))
        has_variance = (support.psus > 1) & ~whole & ~np.isnan(y)
        if stack is sample.totals and not (has_variance & (raw > 0)).any():
            raise InputError(
                "No area has a sampling variance: each has one PSU, or one value of the outcome. "
                "Use the unit-level NestedError, or fit_areas with variances from elsewhere."
            )
        if self.transform is not None:
            y, raw = self._transformed(self.transform, y, raw, stack is sample.totals)
            has_variance &= ~np.isnan(raw)
        if self.smoothed:
            unbiased = ratio(np.nan_to_num(raw), support.shortfall, 0.0)
            psi = smooth(unbiased, n, np.where(has_variance, support.df, 0.0))
        else:
            psi = np.where(has_variance, raw, 0.0)
        flags["one_psu"] = (support.psus == 1) & ~whole
        flags["borrowed_variance"] = flags["one_psu"] & self.smoothed
        return y, np.where(np.isnan(y), np.nan, np.where(whole, 0.0, psi)), flags

    def _transformed(self, name: str, y: Array, raw: Array, refuse: bool) -> tuple[Array, Array]:
        """y and its variance on the new scale. A replicate outside its domain is not fitted."""
        transform = TRANSFORMS[name]
        outside = ~np.isnan(y) & ~transform.admits(y)
        if refuse and outside.any():
            raise InputError(
                f"The direct estimates of areas {listing(self.sample.areas[outside[0]])} are not "
                f"{transform.domain}. {transform_remedy(name)}"
            )
        y = np.where(outside.any(axis=1, keepdims=True), np.nan, y)
        return transform.forward(y), ratio(raw, transform.stretch(y))
