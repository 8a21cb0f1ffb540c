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
    logdet, form = _eliminate(_precision(rho, data.blocks), 0 * z, z, z)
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
        c = _precision(theta[1], data.blocks)
        logdet_m, between = _eliminate(c, theta[0] * w, weighted, _times(c, means))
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


def _precision(rho: Array, blocks: Array) -> tuple[Array, Array]:
    """C's blocks on the diagonal, and those below them."""
    c = rho * blocks[:, 0] + rho**2 * blocks[:, 1]
    return c[:, 0] + jnp.eye(c.shape[-1]), c[:, 1]


def _times(c: tuple[Array, Array], columns: Array) -> Array:
    own, below = c
    z = columns.reshape(*own.shape[:2], -1)
    # The last block below the diagonal is 0, so nothing rolls round the end.
    product = own @ z + jnp.roll(below @ z, 1, axis=0) + below.mT @ jnp.roll(z, -1, axis=0)
    return product.reshape(columns.shape)


def _eliminate(
    c: tuple[Array, Array], diagonal: Array, left: Array, right: Array
) -> tuple[Array, Array]:
    """log|M| and `left' M⁻¹ right` for `M = C + diag(diagonal)`, one block at a time."""
    count, size, q = *c[0].shape[:2], left.shape[1]

    def step(taken: Array, block: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        own, below, sides = block
        logdet, inverse = _inverse(own - taken[:size])
        rest = jnp.vstack([below, sides - taken[size:]])
        passed = rest @ inverse @ rest.T
        return passed[:, :size], (logdet, passed[size : size + q, size + q :])

    own = c[0] + diagonal.reshape(count, size, 1) * jnp.eye(size)
    sides = jnp.hstack([left, right]).reshape(count, size, -1).mT
    logdets, forms = lax.scan(step, jnp.zeros((size + 2 * q, size)), (own, c[1], sides))[1]
    return logdets.sum(), forms.sum(axis=0)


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
