"""Signs that a sample needs more than the nested-error model."""

import numpy as np
from scipy.special import fdtrc

from design_based.inputs.labels import combine
from design_based.inputs.table import Array
from design_based.sample import Sample
from eblup.models.nested_error.fitted import FittedNestedError

# PSUs plainly matter if chance is ruled out, and they raise an area's variance by this factor.
_CHANCE, _DESIGN_EFFECT = 1e-3, 1.5


def advice(fitted: FittedNestedError) -> list[str]:
    """Warnings that name `Multilevel`, for one fit."""
    sample, outcome, notes = fitted.data.sample, fitted.data.outcome, []
    if outcome.is_binary and (np.abs(fitted.evaluation().estimate - 0.5) > 0.5 + 1e-12).any():
        notes.append(
            "The outcome is 0 or 1, and this linear model puts some proportions outside 0 to 1. "
            "eblup.Multilevel(formula, 'binomial') keeps them and their limits inside."
        )
    if sample.survey.psu is not None:
        errors = fitted.unit_residuals()
        errors = errors if fitted.data.precision is None else errors * fitted.data.precision**0.5
        notes += cluster_notes(sample, outcome.used, errors, "eblup.Multilevel allows for them.")
    return notes


def cluster_notes(sample: Sample, used: Array, residuals: Array, remedy: str) -> list[str]:
    """A warning if an analysis of variance within areas finds that the PSUs plainly matter."""
    area = combine(sample.area[used])[0]
    psu, example = combine(area, sample.survey._nesting[0][used])
    n, size = np.bincount(area), np.bincount(psu)
    between_df, within_df = len(size) - len(n), len(psu) - len(size)
    if min(between_df, within_df) < 1:
        return []
    of_areas, of_psus = (
        (np.bincount(c, residuals) ** 2 / k).sum() for c, k in ((area, n), (psu, size))
    )
    between = (of_psus - of_areas) / between_df
    within = max(residuals @ residuals - of_psus, 1e-300) / within_df
    typical = (len(psu) - (size**2 / n[area[example]]).sum()) / between_df
    share = (between - within) / (between + (typical - 1) * within)
    effect = 1 + ((size**2).sum() / len(psu) - 1) * share
    if effect < _DESIGN_EFFECT or fdtrc(between_df, within_df, between / within) > _CHANCE:
        return []
    return [
        f"The PSUs matter: they hold {share:.0%} of the variance within areas, a design effect of "
        f"{effect:.1f}. This model ignores them, so its intervals may be too short. {remedy}"
    ]
