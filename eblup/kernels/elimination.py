"""The two terms of a likelihood that come from eliminating β."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A process takes as long to find LAPACK as to load a kernel, so only wide matrices go there.
_MOST_SWEPT = 16


def gls_terms(cross: Array, padding: Array) -> tuple[Array, Array]:
    """log|X'V⁻¹X| and y'Py from `[X y]'V⁻¹[X y]`.

    `padding` is 1 for the columns that are empty, and for y, so that an exact fit still factors.
    """
    matrix = cross + jnp.diag(padding)
    if len(matrix) <= _MOST_SWEPT:
        logdet, rest = _eliminate(matrix)
        return logdet, rest - padding[-1]
    pivots = jnp.diag(lax.linalg.cholesky(matrix, symmetrize_input=False))
    return 2 * jnp.log(pivots[:-1]).sum(), pivots[-1] ** 2 - padding[-1]


def sweep(matrix: Any, count: int) -> tuple[Any, Any]:
    """`[A C; C' D]` to log|A| and `[−A⁻¹ B; B' D − C'B]`, with `B = A⁻¹C` (Goodnight 1979).

    A has `count` rows, and neither result is finite unless it is positive definite. So unlike in
    LAPACK, one of a batch of matrices can fail alone.
    """
    rest = matrix.T.copy()  # with the batch last, NumPy's inner loops are long
    pivots = np.empty((count, *rest.shape[2:]))
    with np.errstate(divide="ignore", invalid="ignore"):
        for k in range(count):
            pivots[k], rest[k, k] = rest[k, k], -1
            row = rest[k] / np.sqrt(pivots[k])
            rest[k] = rest[:, k] = 0
            rest -= row[:, None] * row
        return np.log(pivots).sum(axis=0).T, rest.T


@jax.custom_jvp
def _eliminate(matrix: Array) -> tuple[Array, Array]:
    """log|A| and the last entry of `_sweep`, which alone are cheaper, for values along a grid."""
    pivots = []
    while len(matrix) > 1:
        pivots.append(matrix[0, 0])
        row = matrix[0, 1:] / jnp.sqrt(pivots[-1])
        matrix = matrix[1:, 1:] - row[:, None] * row
    return jnp.log(jnp.stack(pivots)).sum(), matrix[0, 0]


@_eliminate.defjvp
def _eliminate_slope(point: tuple[Array], change: tuple[Array]) -> tuple[Any, Any]:
    (logdet, swept), (slope, moved) = jax.jvp(_sweep, point, change)
    return (logdet, swept[-1, -1]), (slope, moved[-1, -1])


@jax.custom_jvp
def _sweep(matrix: Array) -> tuple[Array, Array]:
    """`sweep` of all rows but the last, for JAX, which cannot work in place."""
    place = np.arange(len(matrix))

    def step(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        logdet, rest = state
        row, here = lax.dynamic_index_in_dim(rest, k, keepdims=False), k == place
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False)
        row = jnp.where(here, -1.0, row) / jnp.sqrt(pivot)
        return logdet + jnp.log(pivot), rest * ~(here | here[:, None]) - row[:, None] * row

    return lax.fori_loop(0, len(matrix) - 1, step, (jnp.zeros(()), matrix))


@_sweep.defjvp
def _sweep_slope(point: tuple[Array], change: tuple[Array]) -> tuple[Any, Any]:
    """With `U = [−A⁻¹ b; 0 −1]` the swept matrix changes by `U' dM U`, which needs no solving."""
    logdet, swept = _sweep(*point)
    u = jnp.vstack([swept[:-1], -jnp.eye(len(swept))[-1]])
    moved = change[0] @ u
    return (logdet, swept), (-jnp.trace(moved[:-1, :-1]), u.T @ moved)
