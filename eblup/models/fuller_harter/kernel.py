"""Moment estimates and damping for `y/√x = β√x + v_a + e` (Hidiroglou 1985, appendix B).

The statistics are those of the nested-error model for the two columns [√x, y/√x].
"""

from typing import NamedTuple

import numpy as np

from eblup.kernels.batching import Array
from eblup.kernels.regression import Components, regress, weighted_cross
from eblup.kernels.unit_statistics import Statistics, residual_means


class Fit(NamedTuple):
    """B fits: (σ²_v, σ²_e); β and its variance (B, 1); each area's d and mean residual Ū."""

    components: Components
    beta: Array
    beta_variance: Array
    damping: Array
    residual: Array
    within_squares: Array


def fit(statistics: Statistics) -> Fit:
    """`β = Σy/Σx`, an analysis of variance of its residuals, and the damping factors."""
    n, _, means, within = statistics
    beta, inverse, _ = regress(within + weighted_cross(means, n))
    residual, contrast = residual_means(means, beta), np.column_stack([-beta, np.ones(len(n))])
    squares = np.einsum("bi,bij,bj->b", contrast, within, contrast)[:, None]
    units, areas = _over_areas(n), _over_areas(n > 0)
    estimable = (areas > 1) & (units > areas + 1) & (squares > 0)
    units, areas = np.where(estimable, units, np.nan), np.where(estimable, areas, np.nan)

    df_e = units - areas - 1
    sigma2_e = squares / df_e
    typical = (units - _over_areas(n**2) / units) / (areas - 1)
    between = _over_areas(n * (residual - _over_areas(n * residual) / units) ** 2) / (areas - 1)
    sigma2_v = np.maximum(between - sigma2_e, 0) / typical
    # M and its variance are taken at σ²_v ≥ 0 here. Otherwise d_v tends to 0 as the areas grow
    # alike, which would turn the damping off just when it should be complete.
    alpha = (n > 0) * (n * sigma2_v + sigma2_e)
    variance = 2 * _over_areas(alpha**2) / (typical**2 * areas * (areas - 1))
    df_v = 2 * (sigma2_v + sigma2_e / typical) ** 2 / variance

    share = np.maximum(n, 1) / typical
    shrunk = np.maximum(1 - 2 / df_v, 0) * sigma2_e
    theta = shrunk / np.maximum(np.maximum(between, shrunk), np.finfo(float).tiny) / share
    spread = 1 + (1 - share) * theta
    h = theta / spread + 2 * (1 - share) * theta**2 / spread**3 * (1 / df_e + 1 / df_v)
    damping = (n > 0) * (1 - np.clip(df_e / (df_e + 2) * h, 0, 1))

    ee = 2 * sigma2_e**2 / df_e
    covariance = np.hstack([variance + ee / typical**2, -ee / typical, -ee / typical, ee])
    estimates = np.hstack([sigma2_v, sigma2_e])
    components = Components(estimates, covariance.reshape(-1, 2, 2), 0 * estimates, estimable[:, 0])
    inverse = inverse[:, 0]
    beta_variance = inverse * (
        sigma2_e + sigma2_v * inverse * _over_areas((n * means[..., 0]) ** 2)
    )
    return Fit(components, beta, beta_variance, damping, residual, squares)


def _over_areas(values: Array) -> Array:
    return np.asarray(values.sum(axis=1, keepdims=True))
