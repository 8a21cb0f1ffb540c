"""The nested-error likelihood, EBLUP and MSE (Battese, Harter, Fuller 1988; Prasad and Rao 1990).

The model is `y = x'β + u_a + k e`. Its V/σ²_e is that of `kernels.one_way`, with λ = σ²_u/σ²_e and
an area's weight `A = Σ 1/k²`. The means z̄ and the cross-products W within areas are weighted by
1/k², and `α = σ²_e + A σ²_u`.

X is best orthonormal and y a residual. A fit that fails gives NaN, and is not `converged`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eblup.kernels.batching import (
    Array,
    aligned_zeros,
    area_bucket,
    batched,
    column_slots,
    pad_areas,
)
from eblup.kernels.elimination import gls_terms
from eblup.kernels.one_way import along, one_way, with_products
from eblup.kernels.regression import Components, fitted, quadratic_forms, regress, weighted_cross
from eblup.kernels.scoring import Solution, as_components, maximise, terms_at
from eblup.kernels.unit_statistics import Statistics, Within, residual_means, within_regression

_GRID = 24


class Areas(NamedTuple):
    """One padded problem: z̄ as (q, areas), A, W, n, and a ratio σ²_u/σ²_e that is surely too large.

    An area with no sample has A = 0.
    """

    means: Any
    weight: Any
    within: Any
    padding: Any
    units: Any
    upper: Any


def terms(theta: jax.Array, data: Areas) -> jax.Array:
    """log|V|, log|X'V⁻¹X| and y'Py at θ = (σ²_u, σ²_e)."""
    sigma2_u, sigma2_e = theta
    logdet, cross = one_way(sigma2_u / sigma2_e, data.weight, 1.0, data.means, data.within)
    logdet += data.units * jnp.log(sigma2_e)
    return jnp.stack([logdet, *gls_terms(cross / sigma2_e, data.padding)])


@batched
def maximum_likelihood(data: Areas, restricted: jax.Array) -> Solution:
    """(σ²_u, σ²_e) by ML or REML."""
    # Given the ratio σ²_u/σ²_e the best σ²_e is known, so a grid over the ratio covers everything.
    largest = data.weight.max()
    ratios = jnp.expm1(jnp.log1p(largest * data.upper) * jnp.linspace(0, 1, _GRID)) / largest
    data = data._replace(means=with_products(data.means))
    at_unit = along(lambda ratio: terms(jnp.array([ratio, 1.0]), data), ratios, data.means)
    degrees = data.units - restricted * ((1 - data.padding).sum() - 1)
    sigma2_e = at_unit[:, 2] / degrees
    deviance = at_unit[:, 0] + restricted * at_unit[:, 1] + degrees * (jnp.log(sigma2_e) + 1)
    grid = jnp.column_stack([ratios * sigma2_e, sigma2_e])
    return maximise(terms, data, restricted, grid, deviance, jnp.array([0.0, -jnp.inf]))


class Fit(NamedTuple):
    """B fits: (σ²_u, σ²_e), β with its covariance Q, and each area's γ and û."""

    components: Components
    beta: Array
    beta_covariance: Array
    gamma: Array
    effect: Array


def fit(statistics: Statistics, method: str) -> Fit:
    """Estimate the variance components and β, and predict `û = γ (ȳ − x̄'β)`."""
    n, weight, means, _ = statistics
    within = within_regression(statistics)
    between_df = (n > 0).sum(axis=1) - (means.shape[2] - 1 - within.rank)
    estimable = (within.df > 0) & (between_df > 0) & (within.squares > 0)
    within = within._replace(df=np.where(estimable, within.df, np.nan))
    if method == "moments":
        components = _henderson(statistics, within)
    else:
        data = _padded(statistics, within)
        components = as_components(maximum_likelihood(data, float(method == "reml")))

    sigma2_u, sigma2_e = _split(components)
    beta, covariance, _ = regress(_precision_cross(statistics, components))
    converged = components.converged & estimable & ~np.isnan(beta[:, 0])
    beta = np.where(converged[:, None], beta, np.nan)
    gamma = weight * sigma2_u / (sigma2_e + weight * sigma2_u)
    effect = gamma * residual_means(means, beta)
    return Fit(components._replace(converged=converged), beta, covariance, gamma, effect)


def predict(fit: Fit, population_x: Array, sample_means: Array, fraction: Array) -> Array:
    """`f ȳ + (1 − f)(X̄_r'β + û)`, written so that it holds at f = 1 too.

    `sample_means` are unweighted, and `(1 − f) X̄_r = X̄ − f x̄`.
    """
    observed = fraction * residual_means(sample_means, fit.beta)
    return fitted(population_x, fit.beta) + observed + (1 - fraction) * fit.effect


def mse_terms(statistics: Statistics, fit: Fit, unsampled_x: Array) -> dict[str, Array]:
    """g1, g2, g3 and the correction for the bias of θ̂, for the mean of the unsampled units.

    `g1 = γ σ²_e/A`, `g2 = d'Qd` with `d = X̄_r − γ x̄`, and
    `g3 = A α⁻³ (σ⁴_e C_uu + σ⁴_u C_ee − 2 σ²_e σ²_u C_ue)` with C the covariance of θ̂.
    """
    (sigma2_u, sigma2_e), weight, gamma = _split(fit.components), statistics.weight, fit.gamma
    alpha = sigma2_e + weight * sigma2_u
    contrast = np.stack([sigma2_e, -sigma2_u], axis=-1)
    gap = unsampled_x - gamma[:, :, None] * statistics.means[:, :, :-1]
    bias_u, bias_e = fit.components.bias.T[:, :, None]
    return {
        "g1": sigma2_u * (1 - gamma),
        "g2": quadratic_forms(gap, fit.beta_covariance),
        "g3": weight / alpha**3 * quadratic_forms(contrast, fit.components.covariance),
        "correction": 0.0 - bias_u * (1 - gamma) ** 2 - bias_e * gamma * sigma2_u / alpha,
    }


def deviance_terms(statistics: Statistics, fit: Fit) -> Array:
    """The three `terms` at the estimates of the first fit."""
    return terms_at(
        terms, fit.components, lambda: _padded(statistics, within_regression(statistics))
    )


def _henderson(statistics: Statistics, within: Within) -> Components:
    """Henderson's method 3, with the exact covariance of its two quadratic forms."""
    n, weight, means, cross = statistics
    _, inverse, squares = regress(cross + weighted_cross(means, weight))
    second, third = (inverse @ weighted_cross(means[:, :, :-1], weight**k) for k in (2, 3))
    eta = weight.sum(axis=1) - np.einsum("bii->b", second)
    eta = np.where(eta > 0, eta, np.nan)
    eta2 = (weight**2).sum(axis=1) + np.einsum("bii->b", second @ second - 2 * third)
    df = n.sum(axis=1) - inverse.shape[1]

    sigma2_e = within.squares / within.df
    sigma2_u = np.maximum((squares - df * sigma2_e) / eta, 0)
    ee = 2 * sigma2_e**2 / within.df
    ue = -(df - within.df) * ee / eta
    uu = (
        (df - within.df) * df * ee + 2 * eta2 * sigma2_u**2 + 4 * eta * sigma2_e * sigma2_u
    ) / eta**2
    theta = np.column_stack([sigma2_u, sigma2_e])
    covariance = np.column_stack([uu, ue, ue, ee]).reshape(-1, 2, 2)
    return Components(theta, covariance, 0 * theta, ~np.isnan(sigma2_u))


def _padded(statistics: Statistics, within: Within) -> Areas:
    n, weight, means, cross = statistics
    count, areas, q = means.shape
    slots, padding = column_slots(q)
    padded_means = aligned_zeros((count, len(padding), area_bucket(areas)))
    padded_means[:, slots, :areas] = means.mT
    padded_within = np.zeros((count, len(padding), len(padding)))
    padded_within[:, slots[:, None], slots] = cross

    # As the ratio grows β tends to the within-area slopes, and σ²_u to at most the mean square
    # of the area residuals from them. The grid runs well past that.
    smallest = np.where(n > 0, weight, np.inf).min(axis=1)
    faint = np.where(n > 0, 1e-6 * smallest[:, None], 0.0)
    beta = np.nan_to_num(regress(cross + weighted_cross(means, faint))[0])
    squares = ((n > 0) * residual_means(means, beta) ** 2).sum(axis=1)
    between = squares / np.maximum((n > 0).sum(axis=1) - (q - 1), 1)
    upper = 4 * between / (within.squares / within.df) + 1 / smallest
    padding = np.tile(padding, (count, 1))
    return Areas(
        padded_means, pad_areas(weight), padded_within, padding, n.sum(axis=1, dtype=float), upper
    )


def _precision_cross(statistics: Statistics, components: Components) -> Array:
    """`Z'V⁻¹Z`."""
    (sigma2_u, sigma2_e), weight = _split(components), statistics.weight
    between = weighted_cross(statistics.means, weight / (sigma2_e + weight * sigma2_u))
    return statistics.within / sigma2_e[:, :, None] + between


def _split(components: Components) -> tuple[Array, Array]:
    return components.theta[:, :1], components.theta[:, 1:]
