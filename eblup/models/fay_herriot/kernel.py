"""The Fay-Herriot likelihood, EBLUP and MSE (Prasad and Rao 1990; Datta, Rao and Smith 2005).

The model is `y ~ N(Xβ, diag(σ²_u + ψ))`. X is ([B,] areas, p), and best orthonormal. y and ψ are
(B, areas), with y NaN without a sample. A fit that fails gives NaN, and is not `converged`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from eblup.kernels import scoring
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
from eblup.kernels.regression import (
    Components,
    fitted,
    invert,
    quadratic_forms,
    turned,
    weighted_cross,
)
from eblup.kernels.scoring import MAX_STEPS, Solution, counted_terms, maximise

_GRID, _TAIL = 32, 3.0
# How far below its top a log-likelihood is negligible, and how many points must show its shape.
_DEPTH, _FEWEST_KEPT = 12.0, 6
_WIDE = 1e6  # a ratio of variances beyond which cross-products lose too many digits


class Areas(NamedTuple):
    """One padded problem, whose areas that are not `sampled` have z = 0 and ψ = `unit`.

    `z` is `[X y]'`, (q, areas). σ²_u is sought from `lower` to `upper`, beyond which the
    likelihood only falls. `lower` is 0 unless some ψ is 0, when V would be singular there.
    The `unit` lies midway through the variances that V can hold, which keeps their products finite.
    """

    z: Any
    psi: Any
    sampled: Any
    padding: Any
    lower: Any
    upper: Any
    unit: Any


def terms(theta: jax.Array, data: Areas) -> jax.Array:
    """log|V|, log|X'V⁻¹X| and y'Py."""
    unit = data.unit
    logdet, cross = one_way(theta[0] / unit, data.sampled, data.psi / unit, data.z, 0.0)
    logdet += data.sampled.sum() * jnp.log(unit)
    return jnp.stack([logdet, *gls_terms(cross / unit, data.padding)])


@batched
def maximum_likelihood(data: Areas, restricted: jax.Array) -> tuple[Solution, jax.Array]:
    """σ²_u by ML or REML, and the extent of its restricted likelihood."""
    # The grid is even in log(σ²_u + min ψ), so no area's V changes by more than one grid ratio.
    # Only its last points spread out, into the tail that a posterior has beyond `upper`.
    least = jnp.where(data.sampled > 0, data.psi, jnp.inf).min() + data.lower
    span, shares = jnp.log1p(data.upper / least), np.linspace(0, 1, _GRID)
    grid = data.lower + least * jnp.expm1(span * shares + _TAIL * shares**12)[:, None]
    data = data._replace(z=with_products(data.z))
    found = along(lambda theta: terms(theta, data), grid, data.z)
    deviance = found @ counted_terms(restricted)
    best = maximise(terms, data, restricted, grid, deviance, data.lower[None], data.lower == 0)
    return best, _extent(grid[:, 0], found.sum(axis=1))


def _extent(grid: jax.Array, deviance: jax.Array) -> jax.Array:
    """Where the likelihood becomes negligible. The upper end is infinite if the grid cannot say."""
    kept = ~(deviance > deviance.min() + 2 * _DEPTH)
    low = jnp.where(kept, jnp.append(0.0, grid[:-1]), jnp.inf).min()
    high = jnp.where(kept, jnp.append(grid[1:], jnp.inf), 0.0).max()
    return jnp.array([low, jnp.where(kept.sum() < _FEWEST_KEPT, jnp.inf, high)])


@batched
def maximum_adjusted(data: Areas, restricted: jax.Array, by_arctan: jax.Array) -> Solution:
    """σ²_u that maximises the likelihood times σ²_u, or times `arctan(Σγ)^(1/m)`.

    The factors are Li and Lahiri's (2010), and Yoshimori and Lahiri's (2014). Both are 0 at 0.
    """
    m = data.sampled.sum()

    def adjusted(theta: jax.Array, data: Areas) -> jax.Array:
        shrinkage = data.sampled @ (theta[0] / (theta[0] + data.psi))
        factor = jnp.where(by_arctan, jnp.log(jnp.arctan(shrinkage)) / m, jnp.log(theta[0]))
        return terms(theta, data).at[2].add(-2 * factor)

    # The factor's slope outweighs the likelihood's below min ψ/m², so the grid starts there.
    least = jnp.where(data.sampled * data.psi > 0, data.psi, jnp.inf).min() / (4 * m**2)
    most = 8 * (data.upper + (data.sampled * data.psi).max())
    grid = jnp.geomspace(jnp.maximum(least, data.lower), most, 2 * _GRID)[:, None]
    deviance = lax.map(lambda theta: counted_terms(restricted) @ adjusted(theta, data), grid)
    return maximise(adjusted, data, restricted, grid, deviance, data.lower[None], False)


@batched
def matching_moments(data: Areas, degrees: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Fay and Herriot's σ²_u, at which y'Py = m − p, and whether it converged.

    1/y'Py is concave and increasing, so Newton's method on it rises to the root without overshoot.
    """
    wanted = data.sampled.sum() - degrees

    def improve(
        state: tuple[jax.Array, jax.Array, jax.Array],
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        sigma2, _, steps = state
        value, slope = jax.jvp(lambda s: terms(s[None], data)[2], (sigma2,), (jnp.ones(()),))
        excess = jnp.maximum(value / wanted - 1, 0)
        return sigma2 - jnp.where(excess > 0, excess * value / slope, 0), excess, steps + 1

    start = (data.lower, jnp.array(jnp.inf), jnp.array(0))
    sigma2, excess, _ = lax.while_loop(
        lambda s: (s[1] > 1e-12) & (s[2] < MAX_STEPS), improve, start
    )
    return sigma2, excess < 1e-8


class Fit(NamedTuple):
    """B fits. `in_fit` marks the areas that gave σ²_u and β, whose covariance is Q."""

    components: Components
    in_fit: Array
    beta: Array
    beta_covariance: Array
    synthetic: Array
    gamma: Array
    estimate: Array


def fit(x: Array, y: Array, psi: Array, method: str) -> Fit:
    """Estimate σ²_u and β, and predict `γ y + (1 − γ) x'β`."""
    sampled = ~np.isnan(y)
    y, psi = np.where(sampled, y, 0.0), np.where(sampled, psi, 1.0)
    in_fit = sampled
    components = _variance(x, y, psi, in_fit, method)
    # At σ²_u = 0 an area with ψ = 0 would pin the regression, and every MSE would collapse to 0.
    exact = psi == 0
    if (singular := exact & (components.theta == 0)).any():
        in_fit = sampled & ~singular
        components = _variance(x, y, psi, in_fit, method)

    sigma2 = components.theta
    precision = in_fit / np.where(in_fit, sigma2 + psi, 1.0)
    beta, covariance = _least_squares(x, y, precision)
    gamma = np.where(exact, 1.0, sigma2 * precision)
    synthetic = fitted(x, beta)
    estimate = gamma * y + (1 - gamma) * synthetic
    components = components._replace(converged=components.converged & ~np.isnan(beta[:, 0]))
    estimate = np.where(components.converged[:, None], estimate, np.nan)
    return Fit(components, in_fit, beta, covariance, synthetic, gamma, estimate)


def mse_terms(x: Array, psi: Array, fit: Fit) -> dict[str, Array]:
    """The parts of `mse = g1 + g2 + 2 g3 + g4 + correction`.

    `g1 = γψ`, `g2 = (1 − γ)² x'Qx`, `g3 = ψ² V⁻³ var(σ̂²_u)`, and the correction `−b (1 − γ)²` for
    the bias b of σ̂²_u. An area with no sample has γ = 0 and g3 = 0. g4 is 0 at the area level.
    """
    sigma2, covariance, bias = fit.components[:3]
    precision = fit.in_fit / np.where(fit.in_fit, sigma2 + psi, 1.0)
    borrowed = np.where(fit.in_fit, psi * precision, 1 - fit.gamma)  # 1 − γ, also for a tiny ψ
    shrunk = borrowed**2
    return {
        "g1": sigma2 * borrowed,
        "g2": shrunk * quadratic_forms(x, fit.beta_covariance),
        "g3": shrunk * precision * covariance[:, 0],
        "g4": np.zeros(shrunk.shape),
        "correction": 0.0 - bias * shrunk,
    }


def log_likelihood(x: Array, y: Array, psi: Array, fit: Fit) -> float:
    """The full log-likelihood at the estimates of the first fit."""
    y, psi = np.where(fit.in_fit, y, 0.0), np.where(fit.in_fit, psi, 1.0)
    found = scoring.terms_at(terms, fit.components, lambda: _padded(x, y, psi, fit.in_fit))
    return -float(found[0] + found[2] + fit.in_fit[0].sum() * np.log(2 * np.pi)) / 2


def _variance(x: Array, y: Array, psi: Array, used: Array, method: str) -> Components:
    p, m = x.shape[-1], used.sum(axis=1, keepdims=True)
    m = np.where(m > p, m, np.nan)
    if method == "moments":
        beta, inverse = _least_squares(x, y, used)
        excess = (y - fitted(x, beta)) ** 2 - psi * (1 - quadratic_forms(x, inverse))
        sigma2 = np.maximum((used * excess).sum(axis=1, keepdims=True) / (m - p), 0)
        variance = 2 * (used * (sigma2 + psi) ** 2).sum(axis=1, keepdims=True) / m**2
        return Components(sigma2, variance[:, :, None], 0 * sigma2, ~np.isnan(sigma2[:, 0]))

    data = _padded(x, y, psi, used)
    if method == "fh":
        root, converged = matching_moments(data, float(p))
        precision = used / np.where(used, root[:, None] + psi, 1.0)
        first, second = (np.sum(precision**k, axis=1, keepdims=True) + 0 * m for k in (1, 2))
        variance, bias = 2 * m / first**2, 2 * (m * second - first**2) / first**3
        found = Components(root[:, None], variance[:, :, None], bias, converged)
    else:
        restricted = float(method.startswith(("reml", "amrl")))
        if method in ("reml", "ml"):
            best, extent = maximum_likelihood(data, restricted)
            found = scoring.as_components(best)._replace(extent=extent)
        else:
            adjusted = maximum_adjusted(data, restricted, method.endswith("_yl"))
            found = scoring.as_components(adjusted)._replace(terms=None)
        if method in ("amrl", "ampl"):
            # The factor σ²_u adds 1/σ²_u to the score, and outgrows a likelihood of too few areas.
            bias = found.covariance[:, 0] / np.where(found.theta > 0, found.theta, np.nan)
            found = found._replace(bias=found.bias + bias)
            m = np.where(m > 2 + restricted * p, m, np.nan)
    # Just above the floor that an exact area sets, the likelihood is flat but for rounding.
    floor = data.lower * np.where(found.converged, 1, 1e3)
    return found._replace(
        theta=np.where(found.theta <= floor[:, None], 0.0, found.theta),
        converged=found.converged & ~np.isnan(m[:, 0]),
    )


def _padded(x: Array, y: Array, psi: Array, used: Array) -> Areas:
    """The problems with y replaced by a residual, so y'Py is no difference of large numbers."""
    positive = used & (psi > 0)
    logs = np.log(np.where(positive, psi, 1.0)).sum(axis=1, keepdims=True)
    typical = np.exp(logs / np.maximum(positive.sum(axis=1, keepdims=True), 1))
    residual = used * (y - fitted(x, _least_squares(x, y, used / (psi + typical))[0]))
    squares, m = (residual**2).sum(axis=1), np.maximum(used.sum(axis=1), 1)

    # The score is at most RSS/σ⁴ − (m − p)/(σ² + max ψ), which is negative beyond `upper`.
    spread = squares / np.maximum(m - x.shape[-1], 1)
    largest = (used * psi).max(axis=1)
    upper = spread + np.sqrt(spread) * np.sqrt(largest)
    smallest = np.where(positive, psi, np.inf).min(axis=1)
    smallest = np.minimum(smallest, np.where(spread > 0, spread, 1.0))
    lower = 1e-6 * smallest * (used & ~positive).any(axis=1)
    unit = np.sqrt(smallest) * np.sqrt(smallest + upper + largest)
    if (lower > 0).any() or (largest > _WIDE * smallest).any():
        x, residual = turned(x, residual, 1 / np.where(used, psi + lower[:, None], np.inf))

    _, padding = column_slots(x.shape[-1] + 1)
    padding[-1] = 1
    z = aligned_zeros((len(y), len(padding), area_bucket(y.shape[1])))
    np.multiply(x.mT, used[:, None, :], out=z[:, : x.shape[-1], : y.shape[1]])
    np.multiply(residual, used, out=z[:, -1, : y.shape[1]])
    sampled, psi = pad_areas(used), pad_areas(psi)
    np.copyto(psi, unit[:, None], where=sampled == 0)
    return Areas(z, psi, sampled, padding[None].repeat(len(y), axis=0), lower, upper, unit)


def _least_squares(x: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    inverse = invert(weighted_cross(x, weights))

    def solve(y: Array) -> Array:
        return np.asarray(((weights * y)[:, None] @ x @ inverse)[:, 0])

    # One round of refinement wins back what the normal equations lose when weights differ widely.
    beta = solve(y)
    return beta + solve(y - fitted(x, beta)), inverse
