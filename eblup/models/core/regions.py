"""The MSE of sums over areas whose errors are correlated."""

from collections.abc import Mapping

import numpy as np

from design_based.inputs.regions import Regions
from design_based.inputs.table import Array


def mse_of_sums(shared: Mapping[str, Array], by: Regions, weights: Array, mse: Array) -> Array:
    """That of `Σ w θ` in each region. `shared` is what `Fitted.error_covariance` gives."""
    known = np.nan_to_num(mse)
    if "covariance" in shared:
        covariance = shared["covariance"]
        variance = covariance.diagonal()
    else:
        parts = [
            (1, shared["loadings"]),
            (-1, shared.get("negative_loadings", np.empty((len(mse), 0)))),
        ]
        variance = np.sum([sign * (part**2).sum(axis=1) for sign, part in parts], axis=0)
    # A simulated MSE may by chance fall below the part that is shared. That part then shrinks with
    # it, so that no correlation exceeds 1.
    over = variance > known
    scaled = weights * np.sqrt(np.where(over, known, 1.0) / np.where(over, variance, 1.0))
    if "covariance" in shared:
        together = np.where(by.codes[:, None] == by.codes, covariance, 0.0)
        common = by.sum(scaled * (together @ scaled))
    else:
        common = sum(sign * (by.sum(part.T * scaled) ** 2).sum(axis=0) for sign, part in parts)
    total = common + by.sum(weights**2 * np.maximum(mse - variance, 0))
    return np.where(total < 0, np.nan, total)
