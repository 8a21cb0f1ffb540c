"""What would make an empirical best prediction quietly wrong, and what to say about it."""

import numpy as np
import pandas as pd

from design_based.contradictions.weights import check_ignored_weights
from design_based.errors import InputError, counted, listing
from design_based.inputs.labels import locate
from design_based.inputs.table import Array
from design_based.population import Population
from design_based.sample import sampled_areas
from design_based.survey import Survey
from eblup.kernels.transforms import Identity
from eblup.models.empirical_best.prediction import Prediction
from eblup.models.empirical_best.transform import Incomes
from eblup.models.nested_error.advice import cluster_notes

# A misfit is reported if it is beyond chance, by this many standard errors, and also large.
_CHANCE = 5.0
_SKEWNESS = 1.5
_SHARE_OF_MEAN = 0.1
_HEADCOUNT = 0.05


def check_unsampled(survey: Survey, population: Population | None) -> None:
    """Refuse a sampled area with no unsampled unit. Taken as exact, it would hide a typing slip."""
    if not isinstance(survey, Survey) or not isinstance(population, Population):
        return
    sampled = sampled_areas(survey, population)
    absent = sampled[locate(sampled, population._rows.levels) < 0]
    if len(absent):
        raise InputError(
            "unsampled_only=True needs an unsampled unit in every sampled area, but the population "
            f"has none in {listing(absent, 10)}. If every unit there was sampled, pass the whole "
            "census, sampled units included, with unsampled_only=False: such areas are then exact. "
            "Otherwise spell the labels the same way in both tables."
        )


def check_fit(prediction: Prediction, incomes: Incomes, weighting: str, remedy: str | None) -> None:
    """Add the warnings that a fit calls for. `remedy` is for one that leaves the PSUs out."""
    sample, outcome, own = incomes.sample, incomes.outcome, prediction.sampled
    sample.notes[:0] = stray_notes(prediction, sample.areas)  # it names the units, so it leads
    sample.notes += misfit_notes(prediction)
    if weighting == "none":  # a PSU's effect may be what its weight is related to
        effect = prediction.law.effect[0]
        errors = prediction.residuals + effect[own.level] - effect[own.area]
        check_ignored_weights(sample, outcome, lambda: errors, x=incomes.covariates.units)
    if remedy and sample.checked and sample.survey.psu is not None:
        sample.notes += cluster_notes(
            sample, outcome.used, prediction.residuals / own.scale, remedy
        )


def misfit_notes(prediction: Prediction) -> list[str]:
    """A warning if the model cannot give back the sample's own incomes."""
    question, transform, law = prediction.question, prediction.transform, prediction.law
    if isinstance(transform, Identity) and all(i.choice == "mean" for i in question.indicators):
        return []  # that is the EBLUP, which needs no normal errors
    y, line, shares = question.y, question.line, question.weights / question.weights.sum()
    sampled = prediction.sampled
    m = sampled.location + law.effect[0, sampled.level]
    s = np.sqrt(prediction.shared[sampled.level] + sampled.scale**2)
    checks: list[tuple[str, int | None, Array, float]]
    checks = [("mean", None, y, _SHARE_OF_MEAN * (shares @ np.abs(y)))]
    if np.isfinite(line).all():
        checks.append(("headcount", 0, 1.0 * (y < line), _HEADCOUNT))
    found = []
    with np.errstate(all="ignore"):
        for name, power, values, large in checks:
            expected, variance = transform.moments(m, s, line, power)
            # The model's variance guards against a light tail drawn, the sample's against a heavy.
            se = np.sqrt(max(shares**2 @ variance, shares**2 @ (values - expected) ** 2))
            implied, observed = shares @ expected, shares @ values
            if abs(implied - observed) > max(_CHANCE * se, large):
                found.append(f"it implies a {name} of {implied:,.5g} against {observed:,.5g} seen")
        residuals = prediction.residuals / sampled.scale
        skewness = (((residuals - residuals.mean()) / residuals.std()) ** 3).mean()
    if abs(skewness) > max(_CHANCE * np.sqrt(6 / len(y)), _SKEWNESS):
        found.append(f"its residuals have a skewness of {skewness:.1f}, where 0 is assumed")
    if not found:
        return []
    return [
        f"The model does not fit the sampled incomes: {'; '.join(found)}. The estimates may be far "
        "off, and the MSE does not count that. Look for outliers, such as incomes near 0 under a "
        "small shift, and compare transforms by aic, starting with transform='shifted_log'."
    ]


def stray_notes(prediction: Prediction, areas: pd.Index) -> list[str]:
    """A warning if some of the population's units are unlike any that was sampled."""
    stray = prediction.stray
    if not stray.any():
        return []
    return [
        f"In {counted(stray.sum(), 'area')} ({listing(areas[stray])}) the population has units "
        "whose covariates predict an income far outside the range of the sample's, and one such "
        "unit can ruin an estimate. Look for codes of missing values, such as 99, and for "
        "covariates in other units than the sample's."
    ]
