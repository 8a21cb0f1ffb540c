"""The posterior of a Fay-Herriot fit whose ψ is smoothed from a survey, and not known."""

import numpy as np
from scipy.special import ndtri

from design_based.inputs.table import Array
from design_based.totals import ratio
from design_based.variance.smoothing import Smoothed
from eblup.kernels import intervals
from eblup.kernels.posterior import Hierarchy


def of_finite_areas(model: Hierarchy, smoothed: Smoothed) -> Hierarchy:
    """The hierarchy in which each area is a finite population, whose mean varies by chance."""
    return with_own_part(model, smoothed.census / smoothed.level)


def with_own_part(model: Hierarchy, variance: Array) -> Hierarchy:
    """The hierarchy in which an area's effect is `u + ε`, and ε has this known variance.

    The sample has seen the share `f = variance/(variance + ψ)` of ε, as in the nested-error model.
    """
    noise = model.noise + variance
    unseen = np.where(model.sampled, ratio(model.noise, noise, 0.0), 1.0)
    return model._replace(
        noise=noise,
        offset=model.offset + model.share * (1 - unseen) * model.means[:, :, -1],
        covariates=model.covariates * unseen[:, :, None],
        share=model.share * unseen,
        rest=model.rest + model.share**2 * unseen * variance,
    )


def limits(model: Hierarchy, smoothed: Smoothed, gamma: Array, level: float) -> Array:
    """The posterior interval when the scale of ψ is unknown."""
    within = model.within.copy()
    within[:, -1, -1] = degrees = smoothed.degrees[:, 0]
    degrees = degrees + model.sampled.sum(axis=1) - model.covariates.shape[2]
    model = model._replace(within=within, degrees=degrees)
    found = intervals.under_jeffreys(model, level)
    # The share γ of the error is the sample's, whose own variance may not be the smoothed one.
    middle, z = found.mean(axis=0), ndtri((1 + level) / 2)
    sd = (found[1] - middle) / z * np.sqrt(1 + gamma * (smoothed.own - 1))
    return np.asarray(middle + intervals.skewed(sd, smoothed.slope, level))
