"""The survey's weights in the pseudo-likelihood."""

import numpy as np

from design_based.errors import InputError
from design_based.inputs.table import Array
from design_based.totals import ratio
from eblup.models.multilevel.data import Data


def weigh(data: Data, weights: Array) -> None:
    """Give the rows and the groups their weights in the pseudo-likelihood.

    Within a group the weights add up to its effective sample size, and so do the groups' within an
    area. Both are Kish's, corrected by how the weights go with the residuals, so that the model's
    information is the design's.
    """
    if (weights < 0).any():
        raise InputError(
            "weighting='pseudo' cannot take negative weights. Calibrate with bounds, or by "
            "method='raking'."
        )
    group, area = data.effects[data.inner].code, data.effects[0].code
    root = np.sqrt(weights * data.size)
    rate = data.y if data.family.link.linear else data.y / data.size
    residuals = data.size * (
        rate - data.x @ np.linalg.lstsq(data.x * root[:, None], rate * root)[0]
    )
    data.weight = _effective(weights, group, residuals)
    if data.inner != 0:
        own = np.bincount(group, weights) / np.bincount(group, data.weight)
        home = np.zeros(len(own), dtype=np.intp)
        home[group] = area
        means = np.bincount(group, weights * residuals) / np.bincount(group, weights * data.size)
        data.group_weight = _effective(own, home, means)


def _effective(weights: Array, code: Array, residuals: Array) -> Array:
    scaled = weights * (np.bincount(code, weights) / np.bincount(code, weights**2))[code]
    return scaled * ratio(scaled @ residuals**2, scaled**2 @ residuals**2, 1.0)
