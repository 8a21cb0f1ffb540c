"""The Fay-Herriot model whose covariates are estimates (Ybarra and Lohr 2008).

The true covariates are `x − η`, where η has the known covariance C. An area then varies about `x'β`
by `s = σ²_u + β'Cβ`. With `w = 1/(s + ψ)`, and sums over the m areas in the fit:

    Σ w (xx' − C) β = Σ w x y,    σ²_u = Σ ((y − x'β)² − ψ − β'Cβ)/(m − p).

`x` is ([B,] areas, p), and `y` and `used` are (B, areas). A fit that fails gives NaN.
"""

from typing import NamedTuple

import numpy as np

from eblup.kernels.batching import Array
from eblup.kernels.fixed_point import settle
from eblup.kernels.regression import fitted, weighted_cross


class Known(NamedTuple):
    """ψ, infinite without a sample; and `C = L c L'`, with c (areas, q, q) for the q estimates."""

    psi: Array
    c: Array
    loadings: Array

    def summed(self, weights: Array) -> Array:
        """`Σ w C`."""
        return np.asarray(self.loadings @ np.tensordot(weights, self.c, 1) @ self.loadings.T)

    def noise(self, beta: Array) -> Array:
        """`β'Cβ`."""
        b = beta @ self.loadings
        return np.tensordot(b[:, :, None] * b[:, None], self.c, ((1, 2), (1, 2)))


class Fit(NamedTuple):
    """B fits. `spread` is s, and `estimate` is `γ y + (1 − γ) x'β` with `γ = s/(s + ψ)`."""

    beta: Array
    sigma2_u: Array
    spread: Array
    gamma: Array
    estimate: Array


def fit(x: Array, y: Array, used: Array, known: Known) -> Fit:
    """Solve the equations, from equal weights. Areas that are not `used` are predicted too."""
    m, p = used.sum(axis=1, keepdims=True), x.shape[-1]
    psi = np.where(np.isfinite(known.psi), known.psi, 0.0)

    def solve(weights: Array, members: Array) -> tuple[Array, Array]:
        own = x if x.ndim == 2 else x[members]
        kept, vectors = reliabilities(own, weights, known)
        # The floor keeps a replicate finite if its errors seem to outweigh its covariates.
        inverse = vectors / np.maximum(kept, 1 / m[members])[:, None] @ vectors.mT
        beta = ((weights * y[members])[:, None] @ own @ inverse)[:, 0]
        excess = (y[members] - fitted(own, beta)) ** 2 - psi - known.noise(beta)
        sigma2_u = np.maximum((used[members] * excess).sum(axis=1) / (m[members, 0] - p), 0)
        se = np.sqrt(np.column_stack([np.einsum("bii->bi", inverse), weights.sum(axis=1) ** -2]))
        return np.column_stack([beta, sigma2_u]), se

    def step(at: Array, members: Array) -> tuple[Array, Array]:
        variance = at[:, -1:] + known.noise(at[:, :-1]) + psi
        return solve(used[members] / np.where(used[members], variance, 1.0), members)

    found = settle(step, solve(1.0 * used, np.arange(len(y)))[0], 1, 1e-7)
    beta, sigma2_u = found[:, :-1], found[:, -1:]
    spread, synthetic = sigma2_u + known.noise(beta), fitted(x, beta)
    gamma = np.divide(spread, spread + known.psi, out=np.ones_like(spread), where=known.psi > 0)
    return Fit(beta, sigma2_u, spread, gamma, synthetic + gamma * (y - synthetic))


def reliabilities(x: Array, weights: Array, known: Known) -> tuple[Array, Array]:
    """The shares d of the covariates' spread that are not error, the least first, and R.

    `(Σ w (xx' − C))⁻¹ = R diag(1/d) R'`.
    """
    values, vectors = np.linalg.eigh(weighted_cross(x, weights))
    root = vectors / np.sqrt(np.maximum(values, 1e-13 * values[:, -1:]))[:, None]
    kept, rotation = np.linalg.eigh(np.eye(x.shape[-1]) - root.mT @ known.summed(weights) @ root)
    return kept, root @ rotation


def covariance(x: Array, weights: Array, beta: Array, known: Known) -> Array:
    """That of β̂ for one fit. An area's term of its equation has the variance `w xx' + w² Cββ'C`."""
    cross = weighted_cross(x, weights)[0]
    inverse = np.linalg.inv(cross - known.summed(weights)[0])
    pull = weights.T * (known.c @ (beta[0] @ known.loadings)) @ known.loadings.T
    return np.asarray(inverse @ (cross + pull.T @ pull) @ inverse)
