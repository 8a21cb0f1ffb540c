"""A finite-population correction that contradicts the rest of the design."""

import numpy as np

from design_based.errors import listing
from design_based.inputs.table import column_names
from design_based.survey import Survey

# A correction that takes off this share of the variance matters.
_LARGE_FRACTION = 0.5
_FACTOR = 3.0


def stage_notes(survey: Survey) -> list[str]:
    """A warning if `fpc` leaves out a stage that the weights need."""
    if survey.fpc is None or survey.ssu is None or survey._within or survey.weights is not None:
        return []
    first = column_names(survey.fpc)[0]  # type: ignore[arg-type]
    return [
        "fpc= describes the first stage only, so the weights take every SSU of a sampled PSU to be "
        f"in the sample. Give fpc=[{first!r}, <the PSU's number of SSUs>], or weights=. If all "
        f"were taken, say so with fpc=[{first!r}, 1]."
    ]


def fraction_notes(survey: Survey) -> list[str]:
    """A warning if `fpc` takes much off a variance, while the weights say little was observed."""
    if survey.fpc is None or survey.weights is None or survey._within is not None:
        return []
    (codes, strata), fraction = survey._strata, survey._fraction
    weights = survey._stages[0] if survey._stages else survey._weights
    assert weights is not None
    observed = np.bincount(codes, weights != 0) / np.maximum(np.bincount(codes, weights), 1e-300)
    wrong = (fraction > _LARGE_FRACTION) & (fraction > _FACTOR * observed)
    if not wrong.any():
        return []
    cause = (
        "fpc= is the number of units in the population or the fraction f that was sampled, not "
        "1 − f. Correct it, or leave it out."
        if survey.psu is None
        else "Give fpc= a second entry, the PSU's number of SSUs or units, or leave it out."
    )
    return [
        f"fpc= takes {fraction[wrong][0]:.0%} off the variance, but by the weights only "
        f"{observed[wrong][0]:.1%} of the units were sampled (strata {listing(strata[wrong])}), "
        f"so the variance may be much too small. {cause}"
    ]
