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
        logdet, swept = _sweep(matrix)
        return logdet, swept[-1, -1] - padding[-1]
    pivots = jnp.diag(lax.linalg.cholesky(matrix, symmetrize_input=False))
    return 2 * jnp.log(pivots[:-1]).sum(), pivots[-1] ** 2 - padding[-1]


def sweep(matrix: Any, count: int) -> tuple[Any, Any]:
    """`[A C; C' D]` to log|A| and `[−A⁻¹ B; B' D − C'B]`, with `B = A⁻¹C` (Goodnight 1979).

    A has `count` rows, and neither result is finite unless it is positive definite. So unlike in
    LAPACK, one of a batch of NumPy's matrices can fail alone.
    """
    xp = np if isinstance(matrix, np.ndarray) else jnp
    place = xp.arange(matrix.shape[-1])

    def step(k: Any, state: tuple[Any, Any]) -> tuple[Any, Any]:
        logdet, rest = state
        row, here = rest[..., k, :], place == k
        pivot = row[..., k]
        row = xp.where(here, -1.0, row) / xp.sqrt(pivot)[..., None]
        outer = row[..., None] * row[..., None, :]
        return logdet + xp.log(pivot), rest * ~(here | here[:, None]) - outer

    state = xp.zeros(()), matrix
    if xp is jnp:
        return lax.fori_loop(0, count, step, state)
    with np.errstate(divide="ignore", invalid="ignore"):
        for k in range(count):
            state = step(k, state)
    return state


@jax.custom_jvp
def _sweep(matrix: Array) -> tuple[Array, Array]:
    return sweep(matrix, len(matrix) - 1)


@_sweep.defjvp
def _sweep_slope(point: tuple[Array], change: tuple[Array]) -> tuple[Any, Any]:
    """With `U = [−A⁻¹ b; 0 −1]` the swept matrix changes by `U' dM U`, which needs no solving."""
    logdet, swept = _sweep(*point)
    u = jnp.vstack([swept[:-1], -jnp.eye(len(swept))[-1]])
    moved = change[0] @ u
    return (logdet, swept), (-jnp.trace(moved[:-1, :-1]), u.T @ moved)
