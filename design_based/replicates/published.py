"""Replicate weights that come with a survey's file."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real

import numpy as np

from design_based.contradictions.replicates import pattern_notes, pattern_remedy, scale_notes
from design_based.errors import InputError, check_choice, check_count, check_r_name, listing
from design_based.inputs.table import Array
from design_based.replicates.method import ReplicateMethod
from design_based.replicates.scheme import Explicit, Multipliers, Scheme
from design_based.sample import Sample
from design_based.totals import Stack, ratio

_KINDS = ("JK1", "JKn", "BRR", "Fay", "SDR", "bootstrap", "custom")
_IN_R = {
    "ACS": "method='SDR'",
    "successive-difference": "method='SDR'",
    "JK2": "method='custom', scale=1",
    "other": "method='custom', with scale= and replicate_scales= for R's scale and rscales",
    "subbootstrap": "method='bootstrap'",
    "mrbbootstrap": "method='bootstrap'",
}


@dataclass(frozen=True)
class ReplicateWeights(ReplicateMethod):
    """A publisher's replicate weights: the variance is `scale · Σ_r replicate_scales_r (θ_r − θ)²`.

    Parameters
    ----------
    columns
        The columns of the sample, or a regular expression that matches their whole names.
    method
        Sets `scale` for R replicates: `"JK1"`, (R − 1)/R; `"JKn"`, 1, with `replicate_scales`
        (m_h − 1)/m_h; `"BRR"`, 1/R; `"Fay"`, 1/(R (1 − rho)²); `"SDR"` (successive differences),
        4/R; `"bootstrap"`, 1/(R − 1); `"custom"`, as given.
    rho
        Fay's factor.
    scale, replicate_scales
        The publisher's own factors, overall and for each replicate. `scale` replaces the method's,
        and `replicate_scales` multiply it.
    combined
        Whether the columns are whole weights. If not, they multiply the survey's weights.
    centre
        Whether θ is the full-sample `"estimate"`, or the `"mean"` of the replicates.
    df
        The publisher's degrees of freedom; by default R − 1. An area never gets more than its own.
    batch_size, executor
        As for `Jackknife`.

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> sample = pd.DataFrame({"area": "a", "y": [1.0, 3], "w": 5, "r1": [10, 0], "r2": [0, 10]})
    >>> survey = db.Survey(sample, area="area", weights="w")
    >>> db.Direct("y").fit(survey, mse=ReplicateWeights(r"r\\d+", "BRR")).table["se"].tolist()
    [1.0]
    """

    columns: str | Sequence[str]
    method: str = "custom"
    _: KW_ONLY
    rho: float | None = None
    scale: float | None = None
    replicate_scales: Sequence[float] | None = None
    combined: bool = True
    centre: str = "estimate"
    df: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_r_name("method", self.method, _IN_R)
        check_choice("method", self.method, _KINDS)
        check_choice("centre", self.centre, ("estimate", "mean"))
        check_choice("combined", self.combined, (True, False))
        if self.df is not None:
            check_count("df", self.df, 1)
        if not isinstance(self.columns, Iterable):
            raise InputError(f"columns must be names or a pattern, not {self.columns!r}.")
        for option, value in (("rho", self.rho), ("scale", self.scale)):
            if not isinstance(value, Real | None):
                raise InputError(f"{option} must be one number, not {value!r}.")
        if not isinstance(self.columns, str):
            vars(self).update(columns=tuple(self.columns))
        if self.replicate_scales is not None:
            vars(self).update(replicate_scales=tuple(np.ravel(self.replicate_scales).tolist()))
        if (self.method == "Fay") != (self.rho is not None) or not 0 <= (self.rho or 0) < 1:
            raise InputError("method='Fay' needs rho, from 0 to below 1, and no other takes it.")
        if self.method == "JKn" and self.replicate_scales is None:
            raise InputError(
                "method='JKn' needs replicate_scales: (m − 1)/m of each one's stratum."
            )
        if self.method == "custom" and self.scale is None and self.replicate_scales is None:
            raise InputError(
                f"Give scale= or replicate_scales=, or a method: {listing(_KINDS[:-1], 6)}."
            )

    def _design(self, stack: Stack) -> Stack:
        # The publisher has already dealt with any lonely PSU.
        return replace(stack, design=lambda: replace(stack.psus, lonely_psu="certainty"))

    def _scheme(self, sample: Sample, stack: Stack) -> Scheme:
        names = self._names(sample)
        if sample.survey.weights is None and self.combined:
            raise InputError("Replicate weights need the full-sample ones: Survey(..., weights=).")
        weights, multipliers = stack.design_weights, np.empty((len(names), len(stack.weights)))
        for r, name in enumerate(names):
            values = sample.table.numbers(name)[stack.unit]
            if self.combined:
                sample.table.refuse(
                    (weights == 0) & (values != 0), name, "weighs a unit of weight 0"
                )
            multipliers[r] = ratio(values, weights, 0.0) if self.combined else values
        typical = float((multipliers @ weights).mean() / weights.sum())
        if not 0.67 < typical < 1.5:
            raise InputError(
                f"The replicates weigh {typical:.3g} times the full sample, not about 1. "
                f"Check the columns, and whether combined={not self.combined} describes them."
            )
        scheme = _Columns(multipliers, drops=self.method in ("JK1", "JKn", "BRR"))
        scheme.coefficients = self._coefficients(len(names))
        scheme.about_mean, scheme.df = self.centre == "mean", self.df or len(names) - 1
        scheme.description = f"replicate weights ({self.method}), {len(names):,} replicates"
        if sample.checked:
            own = self.replicate_scales is not None or sample.survey.fpc is not None
            sample.notes += self._pattern_notes(sample, names) or scale_notes(
                multipliers, weights, scheme.coefficients, may_be_corrected=own
            )
        return scheme

    def _pattern_notes(self, sample: Sample, names: list[str]) -> list[str]:
        if not isinstance(self.columns, str):
            return []
        return pattern_notes(self.columns, names, _candidates(sample))

    def _names(self, sample: Sample) -> list[str]:
        names, hint = list(self.columns), ""
        if isinstance(self.columns, str):
            try:
                pattern = re.compile(self.columns)
            except re.error as error:
                raise InputError(
                    f"columns={self.columns!r} is no regular expression: {error}."
                ) from None
            names = [name for name in sample.table.frame.columns if pattern.fullmatch(str(name))]
            hint = pattern_remedy([name for name in _candidates(sample) if pattern.search(name)])
        if len(set(names)) < max(len(names), 2) or sample.survey.weights in names:
            raise InputError(
                "Replicate weights are two or more different columns, without the full-sample "
                f"weight, but columns= gives [{listing(names)}].{hint}"
            )
        return names

    def _coefficients(self, count: int) -> Array:
        usual = {
            "JK1": (count - 1) / count,
            "BRR": 1 / count,
            "Fay": 1 / (count * (1 - (self.rho or 0)) ** 2),
            "SDR": 4 / count,
            "bootstrap": 1 / (count - 1),
        }
        scale = usual.get(self.method, 1.0) if self.scale is None else self.scale
        each = np.ones(count) if self.replicate_scales is None else np.array(self.replicate_scales)
        if (
            len(each) not in (1, count)
            or each.dtype.kind not in "fi"
            or not (
                np.isfinite(scale * each).all() and scale > 0 and each.min() >= 0 and each.any()
            )
        ):
            raise InputError(
                f"scale must be positive, and replicate_scales {count} numbers of 0 or more."
            )
        return np.broadcast_to(scale * each, count)


def _candidates(sample: Sample) -> list[str]:
    return [str(name) for name in sample.table.frame.columns if name != sample.survey.weights]


class _Columns(Scheme):
    """Each unit is a block. An unweighted fit sees which units a replicate `drops`, or else the
    multipliers themselves, since some methods drop none."""

    follows_fpc = False

    def __init__(self, multipliers: Array, drops: bool) -> None:
        self._multipliers, self._drops = multipliers, drops
        self.blocks = multipliers.shape[1]
        self.block = np.arange(self.blocks)

    def multipliers(self, span: range) -> Multipliers:
        part = self._multipliers[span.start : span.stop]
        return Explicit(part, (part > 0).astype(float) if self._drops else np.maximum(part, 0))
