"""Least squares on batches of cross-products, and the record of a fit."""

from contextlib import suppress
from functools import reduce
from typing import NamedTuple

import numpy as np

from eblup.kernels.batching import Array

_AREAS_AT_ONCE = 8192
_SAFE_INFLATION = 1e6  # of a coefficient's variance, by the other columns


class Components(NamedTuple):
    """Estimated variance components θ for B problems.

    `theta` and `bias` are (B, k), and `covariance` (B, k, k). `path` is (B, steps + 1, k + 1): θ
    and the deviance at each step, as far as `steps` says. `terms` (B, 3) are those of the
    likelihood at θ. A moment estimator has neither. Some fits also know the `extent` (B, 2) of the
    values of σ²_u at which the restricted likelihood matters.
    """

    theta: Array
    covariance: Array
    bias: Array
    converged: Array
    steps: Array | None = None
    path: Array | None = None
    terms: Array | None = None
    extent: Array | None = None

    @classmethod
    def at(cls, theta: Array) -> "Components":
        """One set of variances that were found elsewhere, without their covariance or bias."""
        return cls(theta, np.full((1, 1, 1), np.nan), np.nan * theta, np.ones(1, dtype=bool))


def invert(matrices: Array) -> Array:
    """Inverses of symmetric matrices (B, p, p), with NaN for any that is not positive definite.

    One replicate that has lost a category must not take its batch down with it.
    """
    if matrices.shape[1] == 1:
        return 1 / np.where((matrices > 0) & (matrices < np.inf), matrices, np.nan)
    diagonal = matrices.diagonal(0, 1, 2)
    # The eigenvalues are slower, and are needed only near a singular matrix.
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        root = np.linalg.inv(np.linalg.cholesky(matrices))
        inverse = root.mT @ root
        if (inverse.diagonal(0, 1, 2) * diagonal).max() < _SAFE_INFLATION:
            return np.asarray(inverse)
    usable = np.asarray(np.isfinite(matrices).all(axis=(1, 2)) & (diagonal > 0).all(axis=1))
    scale = np.sqrt(np.where(usable[:, None], diagonal, 1.0))
    scale = scale[:, :, None] * scale[:, None, :]
    values, vectors = np.linalg.eigh(np.where(usable[:, None, None], matrices / scale, 0.0))
    values = np.where(values[:, :1] > 1e-13 * values[:, -1:], values, np.nan)
    return (vectors / values[:, None, :]) @ vectors.mT / scale


def weighted_cross(rows: Array, weights: Array) -> Array:
    """`Σ_a w_a z_a z_a'`, (B, q, q), from rows ([B,] areas, q) and weights (B, areas)."""
    parts = ((rows[..., part, :], weights[:, part, None]) for part in _blocks(rows))
    return reduce(np.add, ((z * w).mT @ z for z, w in parts))


def regress(cross: Array) -> tuple[Array, Array, Array]:
    """β, `(X'WX)⁻¹` and the residual sum of squares, from `[X y]'W[X y]`."""
    inverse = invert(cross[:, :-1, :-1])
    beta = np.einsum("bij,bj->bi", inverse, cross[:, :-1, -1])
    return beta, inverse, cross[:, -1, -1] - (beta * cross[:, :-1, -1]).sum(axis=1)


def turned(x: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """X rotated and y (B, areas) less a regression, neither of which changes a likelihood.

    Areas of a huge weight would swamp every column's cross-products, and leave rounding noise of
    the rest. After this they weigh only in the columns whose coefficients they settle.
    """
    x = x @ np.linalg.eigh(np.nan_to_num(weighted_cross(x, weights))).eigenvectors
    products, squares = (weights * y)[:, None] @ x, weights[:, None] @ x**2
    return x, y - fitted(x, (products / np.where(squares > 0, squares, np.inf))[:, 0])


def fitted(rows: Array, beta: Array) -> Array:
    """`x_a'β`, (B, areas)."""
    return (rows @ beta[:, :, None])[:, :, 0]


def quadratic_forms(rows: Array, matrix: Array) -> Array:
    """`x_a' M x_a`, (B, areas)."""
    parts = (rows[..., part, :] for part in _blocks(rows))
    return np.concatenate([np.vecdot(x @ matrix, x) for x in parts], axis=-1)


def _blocks(rows: Array) -> list[slice]:
    """A copy of all the rows would be new memory, which is slow to come by."""
    return [slice(i, i + _AREAS_AT_ONCE) for i in range(0, rows.shape[-2] or 1, _AREAS_AT_ONCE)]
