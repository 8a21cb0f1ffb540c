"""The two terms of a likelihood that come from eliminating β."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# A process takes as long to find LAPACK as to load a kernel, so only wide matrices go there.
_MOST_SWEPT = 16


def gls_terms(cross: Array, padding: Array) -> tuple[Array, Array]:
    """log|X'V⁻¹X| and y'Py from `[X y]'V⁻¹[X y]`.

    `padding` is 1 for the columns that are empty, and for y, so that an exact fit still factors.
    """
    matrix = cross + jnp.diag(padding)
    if len(matrix) <= _MOST_SWEPT:
        logdet, swept = _sweep(matrix)
        return logdet, swept[-1, -1] - padding[-1]
    pivots = jnp.diag(lax.linalg.cholesky(matrix, symmetrize_input=False))
    return 2 * jnp.log(pivots[:-1]).sum(), pivots[-1] ** 2 - padding[-1]


@jax.custom_jvp
def _sweep(matrix: Array) -> tuple[Array, Array]:
    """`[A c; c' d]` to log|A| and `[−A⁻¹ b; b' d − c'b]`, with `b = A⁻¹c` (Goodnight 1979).

    Both are NaN unless A is positive definite.
    """
    place = jnp.arange(len(matrix))

    def step(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        logdet, rest = state
        row, here = lax.dynamic_index_in_dim(rest, k, keepdims=False), place == k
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
