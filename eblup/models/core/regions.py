"""The errors of sums over areas whose errors are correlated."""

from collections.abc import Mapping

import numpy as np

from design_based.inputs.regions import Regions
from design_based.inputs.table import Array

Parts = list[tuple[int, Array]]

_SIGNS = {"loadings": 1, "negative_loadings": -1}


def signed(shared: Mapping[str, Array]) -> Parts:
    """The L, each with its sign, for which the errors share `Σ sign LL'`."""
    return [(sign, shared[name]) for name, sign in _SIGNS.items() if name in shared]


def mse_of_sums(shared: Mapping[str, Array], by: Regions, weights: Array, mse: Array) -> Array:
    """That of `Σ w θ` in each region. `shared` is what `Fitted.error_covariance` gives."""
    scaled, own = _split(shared, weights, mse)
    if "covariance" in shared:
        together = np.where(by.codes[:, None] == by.codes, shared["covariance"], 0.0)
        common = by.sum(scaled * (together @ scaled))
    else:
        common = _variance(loadings_of_sums(shared, by, weights, mse))
    total = common + by.sum(weights**2 * own)
    return np.where(total < 0, np.nan, total)


def loadings_of_sums(
    shared: Mapping[str, Array], by: Regions, weights: Array, mse: Array
) -> dict[str, Array]:
    """What the errors of those sums share in turn."""
    scaled = _split(shared, weights, mse)[0]
    return {name: by.sum(shared[name].T * scaled).T for name in _SIGNS if name in shared}


def _split(shared: Mapping[str, Array], weights: Array, mse: Array) -> tuple[Array, Array]:
    """The weights of what is shared, and the part of each MSE that is not."""
    known, variance = np.nan_to_num(mse), _variance(shared)
    # A simulated MSE may by chance fall below the part that is shared. That part then shrinks with
    # it, so that no correlation exceeds 1.
    over = variance > known
    scaled = weights * np.sqrt(np.where(over, known, 1.0) / np.where(over, variance, 1.0))
    return scaled, np.maximum(mse - variance, 0)


def _variance(shared: Mapping[str, Array]) -> Array:
    if "covariance" in shared:
        return shared["covariance"].diagonal()
    return np.sum([sign * (part**2).sum(axis=1) for sign, part in signed(shared)], axis=0)
