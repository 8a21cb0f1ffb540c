"""Weights that contradict the population's sizes, or a model that ignores them."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from design_based.contradictions.chance import margin
from design_based.errors import counted, listing
from design_based.inputs.labels import combine
from design_based.inputs.table import Array
from design_based.plan import Plan
from design_based.sample import Outcome, Sample

_RISK = 1e-3
# The factors by which weights may miss the population's size, overall and in one area.
_OVERALL = 1.2
_IN_AN_AREA = 3.0
# Weights often lack an adjustment for nonresponse, so it takes more to doubt the sizes.
_DOUBTS_SIZES = 1.8
_AREA_ERRORS = 5.0
_LARGE_FRACTION = 0.25
# A bias that matters, in standard deviations of the residuals.
_BIAS = 0.05

USE_PSEUDO = "Use weighting='pseudo'"


def check_weight_sums(sample: Sample, plan: Plan | None, sizes: Array | None) -> None:
    """Note weights that do not add up to the areas' `sizes`, if the result rests on either.

    A design-based `plan` is tried with weights that do add up. A model gives None: no scale of the
    weights changes it, but it takes the sampled share of each area as observed.
    """
    weights = sample.survey._weights
    if weights is None or not sample.checked:
        return
    drawn = weights[weights != 0]
    mean, least = drawn.mean(), drawn.min()
    weights = weights if sample.cell_sizes is None else weights * sample.cell_sizes
    weights = weights if sample.inside is None else weights * sample.inside
    if (total := weights.sum()) == 0:
        return
    if sizes is None:
        if mean < 1.01 and least < 0.99 and _moves(sample, plan, 2.0):
            sample.notes.append(
                f"The weights average {mean:.3g}, so they are relative, but this estimator takes "
                "each for a number of units. Multiply them so that they add up to the population."
            )
        return

    sums = np.bincount(sample.area, weights, len(sizes))
    # Weights may stand for the whole population, or for the sampled areas alone.
    factor = np.clip(total, sizes[sums != 0].sum(), sizes.sum()) / total
    if factor > 0 and _is_beyond_chance(sample, weights, factor):
        # DHS files hold weights that average 1, times a million.
        relative = (mean < 5 and factor > 1) or (0.5e6 < mean < 2e6 and factor < 1)
        found = f"The weights add up to {total:,.0f}, but the population to {sizes.sum():,.0f}"
        doubted = not relative and max(factor, 1 / factor) > _DOUBTS_SIZES
        if _moves(sample, plan, factor):
            cause = "They seem to be" if relative else "They may be"
            sample.notes.append(
                f"{found}, and this estimator depends on their scale. {cause} relative weights, "
                "as DHS and MICS publish: scale them with survey.calibrate('~ 1', population). "
                "Otherwise check that both tables count the same units, and none in thousands."
            )
        elif doubted and _rests_on_sizes(sample, plan, factor):
            sample.notes.append(
                f"{found}, and this result rests on the population's sizes. If those are in "
                "thousands, or count other units or only a sample of the census, correct them "
                "with size=. If they are right, use survey.calibrate('~ 1', population)."
            )
    elif (off := _areas_off(sample, weights, sums, sizes)).any():
        factors = np.where(off, sizes / np.where(off, sums, 1), 1)[sample.area]
        if sample.target == "total" or _moves(sample, plan, factors):
            sample.notes.append(
                f"The weights are far from the population's size in {counted(off.sum(), 'area')} "
                f"({listing(sample.areas[off])}; the first has {sums[off][0]:,.0f} against "
                f"{sizes[off][0]:,.0f}). Check that each size is beside its own label, and that "
                "the weights were not scaled area by area. Correct whichever is wrong."
            )


def check_ignored_weights(
    sample: Sample,
    outcome: Outcome,
    residuals: Callable[[], Array],
    remedy: str = USE_PSEUDO,
    *,
    x: Array | None = None,
) -> None:
    """Note weights that are related to the residuals of a model that did not use them.

    `residuals` gives each used unit's outcome less its fitted value, area effect included. It is
    called only if the weights differ. Their weighted mean is the bias of the model's overall mean.
    The model's covariates `x` make the test more powerful.
    """
    weights = sample.survey._weights
    if weights is None or not sample.checked:
        return
    weights = weights[outcome.used]
    if np.ptp(weights) <= 1e-9 * weights.max() or weights.sum() <= 0:
        return
    shares, errors = weights / weights.sum(), residuals()
    terms = shares * errors
    bias, spread = terms.sum(), np.sqrt(np.abs(terms * errors).sum())
    if not abs(bias) > _BIAS * spread:
        return
    psu = sample.survey._nesting[0][outcome.used]
    tested = (np.sign(bias) * errors * contrast for contrast in _contrasts(shares, x))
    if any(terms.sum() > margin(terms, psu, _RISK) for terms in tested):
        side = "low" if bias > 0 else "high"
        sample.notes.append(
            f"This model ignores the weights, but they are informative: units whose "
            f"{outcome.name!r} is {side} for their covariates were sampled more often. The fit "
            f"runs {side} by about {abs(bias) / spread:.2f} standard deviations of the residuals, "
            f"and the MSE does not count that. {remedy}, or add the variables that set the "
            "weights as covariates."
        )


def _contrasts(shares: Array, x: Array | None) -> Iterator[Array]:
    """What the residuals are tested against: the weights, and their logs less what x explains.

    A few large weights drown the first in noise, and so does a part that follows the covariates.
    """
    yield shares - shares.mean()
    logs = np.log(np.abs(shares))
    logs -= logs.mean()
    if x is not None:
        x = x - x.mean(axis=0)
        x /= np.maximum(np.linalg.norm(x, axis=0), 1e-300)
        logs -= x @ np.linalg.lstsq(x, logs)[0]
    if np.ptp(logs) > 1e-9:
        yield logs


def _is_beyond_chance(sample: Sample, weights: Array, factor: float) -> bool:
    gap = abs(np.log(factor))
    if gap <= np.log(_OVERALL):
        return False
    # No design is so erratic that it misses by a factor of 5, however few its PSUs.
    return gap > np.log(5) or gap > margin(
        weights / weights.sum(), sample.survey._nesting[0], _RISK
    )


def _areas_off(sample: Sample, weights: Array, sums: Array, sizes: Array) -> Array:
    """Marks the areas whose weights miss their size, even if each PSU fell there by chance."""
    gap = np.abs(np.log(np.where(sums > 0, sums / sizes, 1)))
    off = gap > np.log(_IN_AN_AREA)
    # Where only some areas are drawn, each one's weights stand for others too.
    off &= (sums < sizes) | (sums != 0).all()
    if off.any():
        rows = np.flatnonzero(off[sample.area])
        part, example = combine(sample.area[rows], sample.survey._nesting[0][rows])
        squares = np.bincount(part, weights[rows]) ** 2
        error = np.sqrt(np.bincount(sample.area[rows[example]], squares, len(sizes)))
        off &= gap * sums > _AREA_ERRORS * error
    return off


def _moves(sample: Sample, plan: Plan | None, factor: Array | float) -> bool:
    """Whether the estimates change when the weights are multiplied."""
    if plan is None:
        return False
    own = sample.totals
    stages = tuple(weights * factor for weights in own.stages)
    scaled = replace(own, weights=own.weights * factor, stages=stages)
    before, after = plan(own).estimate, plan(scaled).estimate
    scaled.release()
    both = np.isfinite(before) & np.isfinite(after)
    return bool((np.abs(after - before)[both] > 1e-4 * np.abs(before[both]).max(initial=0)).any())


def _rests_on_sizes(sample: Sample, plan: Plan | None, factor: float) -> bool:
    """Totals do. So does a model's mean, if sizes that are too small make much seem observed."""
    assert sample.population is not None
    much_observed = sample.count(sample.cell_sizes).sum() > _LARGE_FRACTION * sample.sizes().sum()
    typed = sample.population.size is not None
    return sample.target == "total" or (plan is None and factor < 1 and much_observed and typed)
