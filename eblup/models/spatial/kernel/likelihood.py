"""The likelihood of the spatial and spatio-temporal Fay-Herriot models.

`V = R + σ²_u Z C⁻¹ Z'`, where `C = (I − ρW)'(I − ρW)`, Z gives each row its area, and R has a block
for each area: the covariances of its sampling errors and of its time effects. An area comes down to
its generalised least-squares mean z̄ over time, of precision `w = 1'R⁻¹1`. With `M = C + σ²_u w`,

    log|V| = log|R| + log|M| − log|C|,    z'V⁻¹z = (z − z̄)'R⁻¹(z − z̄) + (w z̄)'M⁻¹(C z̄).

That holds for w = 0, an area with no sample, and loses no digits for a huge w. C and M are
block-tridiagonal, so the cost is the number of areas times the square of the band's width.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from eblup.kernels.compiling import compiled
from eblup.kernels.elimination import gls_terms
from eblup.kernels.scoring import Curved, Solution, climb, counted_terms


class Panel(NamedTuple):
    """One padded problem, with the areas in the order of the band.

    `psi` is Ψ, (areas, periods, periods), `sampled` is (areas, periods), and `z` is `[X y]`,
    (areas, periods, q). A cell that is not sampled has z = 0 and ψ = 1. `blocks` are the
    `Layout`'s, and `lag_digits` the lags' binary digits (digits, periods, periods), or None.
    `restricted` is 1 for REML and 0 for ML.
    """

    psi: Any
    sampled: Any
    z: Any
    padding: Any
    blocks: Any
    lag_digits: Any
    restricted: Any


@compiled
def maximum_from(data: Panel, start: Array, lower: Array, upper: Array) -> Solution:
    """The maximum that scoring reaches from a start."""

    def idle(theta: Array) -> Array:
        return jnp.zeros(len(theta), dtype=bool).at[1::2].set(theta[::2] == 0)

    return climb(terms, data, data.restricted, start, lower, Curved(upper, idle))


@compiled
def deviances(data: Panel, line: Array) -> Array:
    """The deviance along a line of θ that has one ρ, and so one log|C|."""
    found = lax.map(lambda theta: counted_terms(data.restricted) @ _terms_but_c(theta, data), line)
    return jnp.nan_to_num(found - _of_c(line[0, 1], data, data.psi[:, 0, :1])[0], nan=jnp.inf)


def terms(theta: Array, data: Panel) -> Array:
    """log|V|, log|X'V⁻¹X|, y'Py, and r'Vr with r = Py held fixed."""
    here = lax.stop_gradient(theta)
    slope = jax.grad(lambda z: _terms_but_c(here, data._replace(z=z))[2])(data.z)
    r = slope[:, :, -1] * data.sampled / 2
    total = r.sum(axis=1, keepdims=True)
    logdet, form = _taylor(lambda rho: _of_c(rho, data, total), theta[1])
    bend = theta[0] * form
    if data.lag_digits is not None:
        bend += (r.T @ r * _time_covariance(theta, data.lag_digits)).sum()
    return jnp.append(_terms_but_c(theta, data).at[0].add(-logdet), bend)


def _of_c(rho: Array, data: Panel, z: Array) -> Array:
    """log|C| and z'C⁻¹z."""
    if data.blocks is None:
        return jnp.stack([0.0, (z**2).sum()])
    logdet, form = _eliminate(rho, data.blocks, 0 * z, z, z)
    return jnp.append(logdet, form)


def _terms_but_c(theta: Array, data: Panel) -> Array:
    if data.lag_digits is None:
        logdet, within = jnp.log(data.psi).sum(), jnp.zeros(())
        w, means = data.sampled[:, 0] / data.psi[:, 0, 0], data.z[:, 0]
    else:
        logdet, within, w, means = _over_time(_time_covariance(theta, data.lag_digits), data)
    weighted = w[:, None] * means
    if data.blocks is None:
        logdet_m = jnp.log1p(theta[0] * w).sum()
        between = weighted.T @ (means / (1 + theta[0] * w)[:, None])
    else:
        c = theta[1], data.blocks
        logdet_m, between = _eliminate(*c, theta[0] * w, weighted, _times_c(*c, means))
    cross = within + (between + between.T) / 2
    return jnp.stack([logdet + logdet_m, *gls_terms(cross, data.padding)])


def _time_covariance(theta: Array, lag_digits: Array) -> Array:
    """The variance times ρ to the lag, by squaring, which has derivatives at ρ = 0."""
    covariance, power = theta[2], theta[3]
    for digit in lag_digits:
        covariance, power = covariance * jnp.where(digit, power, 1.0), power * power
    return covariance


def _over_time(covariance: Array, data: Panel) -> tuple[Array, Array, Array, Array]:
    """log|R|, the cross-products within areas, w and z̄, by Cholesky's method in every area."""
    seen, periods = data.sampled[:, :, None], len(covariance)
    r = covariance * seen * seen.mT + data.psi

    def sweep(rows: Array, t: Array) -> tuple[Array, tuple[Array, Array]]:
        pivot = jnp.where(data.sampled[:, t] > 0, rows[:, t, t], 1.0)
        row = rows[:, t] / jnp.sqrt(pivot)[:, None]
        return rows - row[:, :periods, None] * row[:, None], (jnp.log(pivot), row[:, periods:])

    rows = jnp.concatenate([r, seen, data.z], axis=2)
    logs, white = lax.scan(sweep, rows, jnp.arange(periods))[1]
    ones, z = white[:, :, :1], white[:, :, 1:]
    w = (ones**2).sum(axis=0)
    means = (ones * z).sum(axis=0) / jnp.where(w > 0, w, 1.0)
    rest = (z - ones * means).reshape(-1, z.shape[2])
    return logs.sum(), rest.T @ rest, w[:, 0], means


def _times_c(rho: Array, blocks: Array, columns: Array) -> Array:
    z = columns.reshape(len(blocks), 1, blocks.shape[-1], -1)
    own, below = blocks[:, :, 0], blocks[:, :, 1]
    # The last block below the diagonal is 0, so nothing rolls round the end.
    parts = own @ z + jnp.roll(below @ z, 1, axis=0) + below.mT @ jnp.roll(z, -1, axis=0)
    return columns + (rho * parts[:, 0] + rho**2 * parts[:, 1]).reshape(columns.shape)


def _eliminate(
    rho: Array, blocks: Array, diagonal: Array, left: Array, right: Array
) -> tuple[Array, Array]:
    """log|M| and `left' M⁻¹ right` for `M = C + diag(diagonal)`, one block at a time.

    Each block of C is made when its turn comes, so that its derivatives stay in the cache.
    """
    count, size, q = len(blocks), blocks.shape[-1], left.shape[1]

    def step(taken: Array, block: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        (linear, square), added, sides = block
        own, below = rho * linear + rho**2 * square
        rest = jnp.vstack([below, sides - taken[size:]])
        logdet, passed = _pass_on(own + added * jnp.eye(size) - taken[:size], rest)
        return passed[:, :size], (logdet, passed[size : size + q, size + q :])

    sides = jnp.hstack([left, right]).reshape(count, size, -1).mT
    each = blocks, 1 + diagonal.reshape(count, size), sides
    logdets, forms = lax.scan(step, jnp.zeros((size + 2 * q, size)), each)[1]
    return logdets.sum(), forms.sum(axis=0)


@jax.custom_jvp
def _pass_on(matrix: Array, rest: Array) -> tuple[Array, Array]:
    """log|A| and `R A⁻¹R'`. By their symmetry, a derivative takes two products in place of six."""
    logdet, inverse = _inverse(matrix)
    return logdet, rest @ inverse @ rest.T


@_pass_on.defjvp
def _pass_on_slope(point: tuple[Array, Array], change: tuple[Array, Array]) -> tuple[Any, Any]:
    (logdet, inverse), rest = _inverse(point[0]), point[1]
    solved = rest @ inverse
    half = (change[1] - solved @ change[0] / 2) @ solved.T
    return (logdet, solved @ rest.T), ((inverse * change[0]).sum(), half + half.T)


@jax.custom_jvp
def _inverse(matrix: Array) -> tuple[Array, Array]:
    """The log-determinant and the inverse. Their derivatives take products, and no more solving."""
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    root = solve_triangular(factor, jnp.eye(len(matrix)), lower=True)
    return 2 * jnp.log(jnp.diag(factor)).sum(), root.T @ root


@_inverse.defjvp
def _inverse_slope(point: tuple[Array], change: tuple[Array]) -> tuple[Any, Any]:
    logdet, inverse = _inverse(*point)
    return (logdet, inverse), ((inverse * change[0]).sum(), -inverse @ change[0] @ inverse)


def _taylor(function: Callable[[Array], Array], x: Array) -> Array:
    """A function of one parameter as its second-order series, so it is differentiated only once."""
    at, one = lax.stop_gradient(x), jnp.ones(())
    (value, slope), (_, bend) = jax.jvp(lambda t: jax.jvp(function, (t,), (one,)), (at,), (one,))
    return value + (x - at) * slope + (x - at) ** 2 * bend / 2
