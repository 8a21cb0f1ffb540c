"""The one Fisher-scoring loop.

A model supplies `terms(θ, data)`: log|V|, log|X'V⁻¹X| and the quadratic form y'Py, with β
profiled out. Up to a constant −2 log L is their sum, without the second for ML. JAX derives the
rest. The score is −½ the gradient of the sum, and where V is linear in θ the expected information
is −½ the Hessian of the log-determinants alone.

Where it is not, a model is `Curved`, and adds a fourth term: `r'V(θ)r` with r = Py held fixed.
That term's Hessian plus the quadratic form's is the Hessian that the quadratic form would have with
V linearised at θ, `2 y'P V_i P V_j P y`. A quarter of it is the average information, whose
expectation is the expected information, and which needs no trace of a product of dense matrices.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from eblup.kernels.compiling import compiled
from eblup.kernels.regression import Components, invert

Terms = Callable[[Array, Any], Array]

MAX_STEPS = 100
# Steps are measured in standard errors, √(s' I s), so that no rule depends on a scale.
_STOP = 1e-9
_STOP_CURVED = 1e-7  # a correlation near ±1 leaves more rounding error in the score
_CONVERGED = 1e-5
# Near a correlation of ±1 it and its variance lie on a ridge so flat that the score is rounding
# noise. A whole climb that gains nothing there has been at the top all along.
_NO_GAIN = 1e-4
_CLOSE = 3e-3
_NEAR = 1.0


class Solution(NamedTuple):
    """The maximum for one problem.

    `deviance` is the sum of the `terms`. `information` is the expected information of the full
    likelihood, and `bias` that of θ̂ to order 1/m, which is 0 for REML (Datta and Lahiri 2000).
    `path` holds θ and the deviance at the start and after each of the `steps`.
    """

    theta: Array
    terms: Array
    deviance: Array
    converged: Array
    information: Array
    bias: Array
    steps: Array
    path: Array


class Curved(NamedTuple):
    """What a V that is not linear in θ adds.

    θ stays at or below `upper`. `idle(θ)` marks the parameters that have no effect at θ, such as
    the correlation of effects whose variance is 0.
    """

    upper: Array
    idle: Callable[[Array], Array]


class _Point(NamedTuple):
    theta: Array
    terms: Array
    gradient: Array
    hessian: Array


def counted_terms(restricted: Array) -> Array:
    """Which terms make up the deviance. It is data, so ML and REML share one compilation."""
    return jnp.array([1.0, restricted, 1.0])


def maximise(
    terms: Terms,
    data: Any,
    restricted: Array,
    grid: Array,
    deviance: Array,
    lower: Array,
    closed: Array | bool = True,
) -> Solution:
    """Score from each local minimum of the `deviance` along a `grid` of θ, and keep the best.

    The likelihood can have several maxima when the areas differ widely in precision, and scoring
    finds only the nearest. θ stays at or above `lower`. If the bound is not `closed`, a solution
    on it is kept only when there is no other.
    """
    deviance = jnp.where(jnp.isnan(deviance), jnp.inf, deviance)
    beside = jnp.pad(deviance, 1, constant_values=jnp.inf)
    starts = jnp.where((deviance < beside[:-2]) & (deviance <= beside[2:]), deviance, jnp.inf)
    # The vertex of the parabola through a minimum and its neighbours is a step or two nearer.
    shift = (beside[:-2] - beside[2:]) / (2 * (beside[:-2] - 2 * deviance + beside[2:]))
    shift = jnp.where(jnp.abs(shift) <= 0.5, shift, 0.0)[:, None]
    before, after = jnp.roll(grid, 1, axis=0) - grid, jnp.roll(grid, -1, axis=0) - grid
    refined = grid + shift * (after - before + shift * (after + before)) / 2

    def from_next_start(state: tuple[Array, Solution]) -> tuple[Array, Solution]:
        starts, best = state
        at = jnp.argmin(starts)
        found = climb(terms, data, restricted, refined[at], lower)
        barred, was_barred = (
            jnp.logical_not(closed) & (s.theta <= lower).any() for s in (found, best)
        )
        better = jnp.where(barred == was_barred, found.deviance < best.deviance, was_barred)
        return starts.at[at].set(jnp.inf), _choose(better | jnp.isinf(best.deviance), found, best)

    k = grid.shape[1]
    nothing = Solution(
        theta=jnp.full(k, jnp.nan),
        terms=jnp.full(3, jnp.nan),
        deviance=jnp.array(jnp.inf),
        converged=jnp.array(False),
        information=jnp.eye(k),
        bias=jnp.zeros(k),
        steps=jnp.array(0),
        path=jnp.zeros((MAX_STEPS + 1, k + 1)),
    )
    return lax.while_loop(lambda s: jnp.isfinite(s[0]).any(), from_next_start, (starts, nothing))[1]


def climb(
    terms: Terms,
    data: Any,
    restricted: Array,
    start: Array,
    lower: Array,
    curved: Curved | None = None,
) -> Solution:
    """Score from one start, halving any step that does not raise the likelihood.

    For a `curved` model the solution has the average information, and no bias.
    """
    counted, k = counted_terms(restricted), len(start)
    if curved:
        counted = jnp.append(counted, 0.0)

    def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        here, step, length, share, tries, steps, path = state
        theta = jnp.maximum(here.theta + share * step, lower)
        trial = _differentiate(terms, data, jnp.minimum(theta, curved.upper) if curved else theta)
        deviance = counted @ trial.terms
        # Close to the maximum the gain can be below the rounding error of the quadratic form,
        # which grows with the ratio of the variances. The score is still good there.
        rounding = 1e-13 * jnp.abs(trial.terms).sum() + jnp.where(length < _CLOSE, _CLOSE**2, 0)
        accept = jnp.isfinite(deviance) & (deviance <= counted @ here.terms + rounding)
        accept |= tries == 0
        here = _choose(accept, trial, here)
        steps += accept
        path = path.at[steps].set(jnp.append(here.theta, counted @ here.terms))
        step, length = (
            _curved_step(here, counted, lower, curved) if curved else _step(here, counted, lower)
        )
        return here, step, length, jnp.where(accept, 1.0, share / 2), tries + 1, steps, path

    def unfinished(state: tuple[Any, ...]) -> Array:
        _, _, length, share, tries, _, _ = state
        return (share * length > (_STOP_CURVED if curved else _STOP)) & (tries <= MAX_STEPS)

    n = len(counted)
    blank = _Point(start, jnp.zeros(n), jnp.zeros((n, k)), jnp.zeros((n, k, k)))
    path = jnp.zeros((MAX_STEPS + 1, k + 1))
    state: tuple[Any, ...] = (blank, jnp.zeros(k), jnp.inf, 1.0, 0, -1, path)
    end, _, length, _, _, steps, path = lax.while_loop(unfinished, attempt, state)
    deviance, converged = counted @ end.terms, length < _CONVERGED
    if curved:
        information, bias = _average_information(end), jnp.full(k, jnp.nan)
        converged |= (length < _NEAR) & (path[0, -1] - deviance < _NO_GAIN)
    else:
        information = -end.hessian[0] / 2
        bias = (1 - restricted) * _solve(information, end.gradient[1] / 2)
    return Solution(end.theta, end.terms, deviance, converged, information, bias, steps, path)


def as_components(found: Any) -> Components:
    """A batch of solutions as a record of the fits."""
    covariance = invert(found.information)
    return Components(
        found.theta, covariance, found.bias, found.converged, found.steps, found.path, found.terms
    )


def terms_at(terms: Terms, components: Components, data: Callable[[], Any]) -> Any:
    """The terms at the first θ of a batch: as scoring left them, or else from the `data`."""
    if components.terms is not None:
        return components.terms[0]
    return compiled(terms)(components.theta[0], jax.tree.map(lambda array: array[0], data()))


def _differentiate(terms: Terms, data: Any, theta: Array) -> _Point:
    terms = jax.jit(terms)  # compiles nothing here: one flat program is quicker to differentiate

    def gradient(theta: Array) -> tuple[Array, tuple[Array, Array]]:
        slope, value = jax.jacfwd(lambda t: (terms(t, data),) * 2, has_aux=True)(theta)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(theta)
    return _Point(theta, value, slope, hessian)


def _step(point: _Point, counted: Array, lower: Array) -> tuple[Array, Array]:
    """The step from a point, and its length in standard errors.

    A parameter that the score presses against its bound is held there. Scoring converges only
    linearly, and barely at all when the observed information is far from the expected, so within
    a standard error of the maximum the observed information takes over.
    """
    score = -counted @ point.gradient / 2
    free = (point.theta > lower) | (score > 0)
    expected = -jnp.tensordot(counted[:2], point.hessian[:2], 1) / 2
    return _free_step(score, free, expected, jnp.tensordot(counted, point.hessian, 1) / 2)


def _curved_step(
    point: _Point, counted: Array, lower: Array, curved: Curved
) -> tuple[Array, Array]:
    """As `_step`, but it ends at the first bound that it meets.

    A variance and its correlation can lie along a narrow ridge, which a clipped step would leave.
    """
    theta, score = point.theta, -counted @ point.gradient / 2
    observed = jnp.tensordot(counted, point.hessian, 1) / 2

    def room(direction: Array) -> Array:
        return jnp.where(direction > 0, curved.upper - theta, theta - lower)

    free = (room(score) > 0) & ~curved.idle(theta)
    # One pattern in the residuals can leave the average information all but singular, and
    # rounding can then tip it over.
    both = free & free[:, None]
    metric = _absolute(_average_information(point) * both) + _absolute(observed * both) / 16
    step, length = _free_step(score, free, metric, observed)
    step, _ = _free_step(score, free & (room(step) > 0), metric, observed)
    reach = jnp.where(room(step) > 0, room(step) / jnp.abs(step), jnp.inf).min()
    return step * jnp.minimum(1.0, reach * (1 + 1e-9)), length


def _average_information(point: _Point) -> Array:
    """With a small ridge, since the data may not tell two parameters apart."""
    matrix = (point.hessian[2] + point.hessian[3]) / 4
    return matrix + jnp.diag(
        1e-8 * (jnp.abs(jnp.diag(matrix)) + jnp.abs(jnp.diag(point.hessian[3])))
    )


def _absolute(matrix: Array) -> Array:
    """A symmetric matrix with its negative curvature turned round, whatever the units of θ."""
    scale = jnp.sqrt(jnp.abs(jnp.diag(matrix)))
    scale = jnp.where(scale > 0, scale, 1.0)
    values, vectors = jnp.linalg.eigh(matrix / scale / scale[:, None])
    return (vectors * jnp.abs(values)) @ vectors.T * scale * scale[:, None]


def _free_step(score: Array, free: Array, expected: Array, observed: Array) -> tuple[Array, Array]:
    score = jnp.where(free, score, 0.0)
    expected, observed = (
        jnp.where(free & free[:, None], matrix, jnp.eye(len(score)))
        for matrix in (expected, observed)
    )
    scoring, newton = _solve(expected, score), _solve(observed, score)
    step = jnp.where((score @ scoring < _NEAR**2) & jnp.isfinite(newton).all(), newton, scoring)
    return step, jnp.sqrt(step @ expected @ step)


def _solve(matrix: Array, vector: Array) -> Array:
    """Solve a small system by elimination; NaN unless the matrix is positive definite.

    Written out, it fuses into the loop, where a LAPACK call would cost more than the arithmetic.
    """
    rows = jnp.column_stack([matrix, vector])
    for i in range(len(vector)):
        pivot = rows[i] / jnp.where(rows[i, i] > 0, rows[i, i], jnp.nan)
        rows = (rows - jnp.outer(rows[:, i], pivot)).at[i].set(pivot)
    return rows[:, -1]


def _choose(test: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(test, a, b), yes, no)
