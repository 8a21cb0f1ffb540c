"""Direct estimates and their variances for an area-level model, made from a survey."""

import numpy as np

from design_based.contradictions.stages import fraction_notes
from design_based.errors import InputError, listing
from design_based.inputs.labels import value_by_code
from design_based.inputs.table import Array
from design_based.plan import Plan
from design_based.sample import Sample
from design_based.totals import Totals, Values, ratio
from design_based.variance.linearised import Tangents
from design_based.variance.smoothing import Smoothed, Smoother
from design_based.variance.support import Support
from design_based.variance.taylor import taylor_variance
from eblup.kernels.transforms import TRANSFORMS
from eblup.models.core.area_table import transform_remedy


class DirectEstimates:
    """The weighted area means of a survey, and their sampling variances."""

    def __init__(
        self, sample: Sample, y: str, smoothed: bool, by_level: bool, transform: str | None
    ) -> None:
        self.sample, self.transform = sample, transform
        self.outcome = outcome = sample.outcome(y)
        self._smoother = Smoother(sample, outcome, by_level) if smoothed else None
        self._total, self._size = sample.sum(outcome.values), sample.sum(outcome.used)
        self._sum, self._n = (sample.sum(v, weighted=False) for v in (outcome.values, outcome.used))

    def means(self, totals: Totals) -> Values:
        """`Σ w y / Σ w`, NaN where there is no sample."""
        return ratio(totals[self._total], totals[self._size])

    def with_variances(
        self, totals: Totals, x: Array
    ) -> tuple[Array, Array, dict[str, Array], Smoothed | None]:
        """y, ψ, flags, and what else smoothing found with the areas' covariates x.

        An area with every unit sampled has its exact mean, and ψ = 0.
        """
        sample, stack = self.sample, totals.merged(self._size)
        if sample.checked and stack is sample.totals:
            sample.notes += fraction_notes(sample.survey)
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
                "Use fit_areas with variances from elsewhere"
                + (", or the unit-level NestedError." if self._varies_within_areas() else ".")
            )
        stretch, smoothed = None, None
        if self.transform is not None:
            y, stretch = self._transformed(self.transform, y, stack is sample.totals)
            has_variance &= stretch > 0
        if self._smoother is None:
            psi = np.where(has_variance, raw if stretch is None else ratio(raw, stretch), 0.0)
        else:
            smoothed = self._smoother(stack, raw, has_variance * support.df, x, stretch)
            psi = smoothed.psi
        flags["one_psu"] = (support.psus == 1) & ~whole
        flags["borrowed_variance"] = flags["one_psu"] & (smoothed is not None)
        psi = np.where(np.isnan(y), np.nan, np.where(whole, 0.0, psi))
        return y, psi, flags, smoothed

    def _varies_within_areas(self) -> bool:
        used = self.outcome.used
        return bool(
            len(
                value_by_code(
                    self.outcome.values[used], self.sample.area[used], len(self.sample.areas)
                )[1]
            )
        )

    def _transformed(self, name: str, y: Array, refuse: bool) -> tuple[Array, Array]:
        """y on the new scale, and `(dy/dt)²`. A replicate outside its domain is not fitted."""
        transform = TRANSFORMS[name]
        outside = ~np.isnan(y) & ~transform.admits(y)
        if refuse and outside.any():
            raise InputError(
                f"The direct estimates of areas {listing(self.sample.areas[outside[0]])} are not "
                f"{transform.domain}. {transform_remedy(name)}"
            )
        y = np.where(outside.any(axis=1, keepdims=True), np.nan, y)
        return transform.forward(y), transform.stretch(y)
