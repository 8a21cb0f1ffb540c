"""Predictors `X̄'β + γ (ȳ_w − x̄_w'β)` from weighted area means (You and Rao 2002).

A unit's error e has variance `σ²_e s`, and a is its weight in the area's mean. Three sums of e in
each area matter: with `1/s` (for the fit), with a (for the predictor) and with 1 (for the true
mean). So do two sums over all areas: with `(x − x̄)/s` and with `a (x − x̄_w)`.
"""

from typing import NamedTuple

import numpy as np

from eblup.kernels.batching import Array
from eblup.kernels.regression import regress, weighted_cross
from eblup.kernels.unit_statistics import Statistics, residual_means
from eblup.models.nested_error.kernel import Fit

# A direction with less than this share of the variance is rounding noise.
_NOISE = 1e-11


class Moments(NamedTuple):
    """The covariances of those sums over σ²_e, for B samples.

    `area` is (B, areas, 3, 3), `cross` (B, areas, 3, 2p) and `pooled` (B, 2p, 2p). `unit` (B, 2p)
    is the size that the pooled sums would have without centring.
    """

    area: Array
    cross: Array
    pooled: Array
    unit: Array


def moments(x: Array, area: Array, areas: int, frequency: Array, s: Array, a: Array) -> Moments:
    """The moments of one sample, without the batch axis, from rows that count `frequency` times."""

    def total(values: Array) -> Array:
        return np.stack([np.bincount(area, row, areas) for row in values], axis=-1)

    def centred(weight: Array) -> Array:
        size = np.bincount(area, frequency * weight, areas)[:, None]
        means = total(x.T * (frequency * weight)) / np.where(size != 0, size, 1.0)
        return (x - means[area]).T

    own = np.stack([1 / s, a, np.ones_like(s)])
    pooled, variance = np.vstack([centred(1 / s) / s, centred(a) * a]), frequency * s
    unit = np.sqrt(own[:2] ** 2 @ (variance * (x**2).mean(axis=1)))
    return Moments(
        np.stack([total(own * (row * variance)) for row in own], axis=1),
        np.stack([total(pooled * (row * variance)) for row in own], axis=1),
        (pooled * variance) @ pooled.T,
        np.repeat(unit, x.shape[1]),
    )


def pseudo_fit(fit: Fit, weighted: Statistics, effective: Array) -> Fit:
    """You and Rao's γ and β, given the variances of an unweighted fit.

    `γ = σ²_u/(σ²_u + σ²_e δ)` with `effective = 1/δ`, and β solves
    `Σ w (x − γ x̄_w)(y − x'β) = 0`. The covariance is left as the inverse of that system's matrix.
    """
    sigma2_u, sigma2_e = fit.components.theta.T[:, :, None]
    gamma = effective * sigma2_u / (sigma2_e + effective * sigma2_u)
    between = weighted_cross(weighted.means, weighted.weight * (1 - gamma))
    beta, inverse, _ = regress(weighted.within + between)
    converged = fit.components.converged & ~np.isnan(beta[:, 0])
    beta = np.where(converged[:, None], beta, np.nan)
    effect = gamma * residual_means(weighted.means, beta)
    return Fit(fit.components._replace(converged=converged), beta, inverse, gamma, effect)


def pseudo_covariance(fit: Fit, weighted: Statistics, design: Moments) -> Array:
    """`M⁻¹ [σ²_e Σ s z z' + σ²_u Σ_a (Σ z)(Σ z)'] M⁻¹`, with `z = w (x − γ x̄_w)`."""
    sigma2_u, sigma2_e = fit.components.theta.T[:, :, None, None]
    left, p = (1 - fit.gamma)[:, :, None] * weighted.means[:, :, :-1], fit.beta.shape[1]
    mixed = left.mT @ design.cross[:, :, 1, p:]
    units = design.pooled[:, p:, p:] + mixed + mixed.mT
    units = units + weighted_cross(left, design.area[:, :, 1, 1])
    middle = sigma2_e * units + sigma2_u * weighted_cross(left, weighted.weight**2)
    return fit.beta_covariance @ middle @ fit.beta_covariance


def draw_weighted(
    plain: Statistics,
    weighted: Statistics,
    design: Moments,
    theta: Array,
    count: int,
    streams: list[np.random.Generator],
) -> tuple[Array, Array, Statistics, Statistics]:
    """Area effects, each area's `Σ e`, and both sets of statistics, for one sample at β = 0.

    The sums are jointly normal: those of the areas are drawn first, then the pooled ones given
    them. What they leave of `Σ e²/s` is an independent χ², so the draws are exact. The weighted
    sum of squares of y is not drawn, since no predictor reads it.
    """
    (sd_u, sd_e), (area, cross, pooled, unit) = np.sqrt(theta), (array[0] for array in design)
    size = np.sqrt(np.einsum("aii->ai", area))
    size = np.where(size > 0, size, 1.0)
    root, inverse_root, span = _roots(area / size[:, :, None] / size[:, None, :])
    loadings = (inverse_root @ (cross / size[:, :, None] / unit)).reshape(-1, len(unit))
    rest_root, _, rest_span = _roots(pooled / np.outer(unit, unit) - loadings.T @ loadings)

    effects = sd_u * streams[0].standard_normal((count, len(area)))
    own = sd_e * np.einsum("aij,baj->bai", span, streams[1].standard_normal((count, *size.shape)))
    shared = sd_e * streams[2].standard_normal((count, len(unit))) @ rest_span
    df = max(plain.n.sum() - round(np.einsum("aii->", span) + np.trace(rest_span)), 0)
    squares = (own**2).sum(axis=(1, 2)) + (shared**2).sum(axis=1)
    squares += sd_e**2 * streams[3].gamma(df / 2, 2, count)
    sums = size * np.einsum("aij,baj->bai", root, own)
    products = np.split(unit * (own.reshape(count, -1) @ loadings + shared @ rest_root), 2, axis=1)

    drawn = []
    for i, statistics in enumerate((plain, weighted)):
        n, weight, means, within = (np.repeat(array, count, axis=0) for array in statistics)
        noise = sums[:, :, i] / np.where(weight != 0, weight, 1.0)
        means[:, :, -1] = (n > 0) * (effects + noise)
        within[:, -1, :-1] = within[:, :-1, -1] = products[i]
        if i == 0:
            within[:, -1, -1] = squares - (weight * noise**2).sum(axis=1)
        drawn.append(Statistics(n, weight, means, within))
    return effects, sums[:, :, 2], drawn[0], drawn[1]


def _roots(matrices: Array) -> tuple[Array, ...]:
    """The symmetric root of covariances of size about 1, its pseudo-inverse, and their product."""
    values, vectors = np.linalg.eigh(matrices)
    kept = values > _NOISE
    return tuple(
        (vectors * (kept * np.where(kept, values, 1.0) ** power)[..., None, :]) @ vectors.mT
        for power in (0.5, -0.5, 0.0)
    )
