"""The robust equations of Sinha and Rao (2009) for `y = x'β + u_a + k e`.

Huber's ψ cuts a value off at c. With `U = diag V`, `t = U^½ ψ(U^-½ (y − Xβ))` and `K = E ψ²(z)`:

    X'V⁻¹t = 0,    t'V⁻¹ V_l V⁻¹t = K tr(V⁻¹V_l)    for V_l, the derivative of V by each variance.

The Fay-Herriot model is the case of one row an area, with σ²_e known to be 1. Outcomes are
(B, rows), and `theta` is (B, 2): σ²_u and σ²_e. A fit that fails gives NaN.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from eblup.kernels.batching import Array
from eblup.kernels.fixed_point import settle

_MOST_STEPS = 100
_GRID = 64


class Rows(NamedTuple):
    """The covariates (p, rows) and k² of rows that are sorted by area, with each area's count."""

    x: Array
    squared_scale: Array
    n: Array
    constant: float
    known_errors: bool

    def sums(self, values: Array) -> Array:
        """By area, along the last axis."""
        return np.add.reduceat(values, np.cumsum(self.n) - self.n, axis=-1)

    def spread(self, values: Array) -> Array:
        """Each area's value for each of its rows."""
        return np.repeat(values, self.n, axis=-1)

    def area_means(self, values: Array) -> Array:
        """Weighted by 1/k²."""
        return self.sums(values / self.squared_scale) / self.sums(1 / self.squared_scale)

    def noise(self, theta: Array) -> Array:
        """The variance of an area's mean error."""
        return theta[:, 1:] / self.sums(1 / self.squared_scale)

    def gamma(self, theta: Array) -> Array:
        return theta[:, :1] / (theta[:, :1] + self.noise(theta))

    def reach(self, theta: Array) -> Array:
        """Where each row's `y − x'β` is cut off."""
        return self.constant * np.sqrt(theta[:, :1] + theta[:, 1:] * self.squared_scale)

    def inverse_times(self, theta: Array, values: Array) -> Array:
        """`V⁻¹ values` for ([B,] q, rows). No digits are lost when σ²_u is by far the larger."""
        means, noise = self.area_means(values), self.noise(theta)
        kept = self.spread((noise / (theta[:, :1] + noise))[:, None] * means)
        return (values - self.spread(means) + kept) / (theta[:, 1:] * self.squared_scale)[:, None]


class Fit(NamedTuple):
    """B fits, with each row's `residual`, `y − x'β`, and each area's predicted effect."""

    beta: Array
    theta: Array
    residual: Array
    effect: Array


def cut(values: Array, reach: Array | float) -> Array:
    """Huber's ψ, in the values' own units."""
    return np.minimum(np.maximum(values, -reach), reach)


def weight(values: Array, reach: Array | float) -> Array:
    """`ψ(z)/z`."""
    size = np.abs(values)
    return np.divide(reach, size, out=np.ones_like(size), where=size > reach)


def consistency(c: float) -> float:
    """K."""
    tail, density = ndtr(-c), np.exp(-(c**2) / 2) / np.sqrt(2 * np.pi)
    return float(1 - 2 * tail - 2 * c * density + 2 * c**2 * tail)


def fit(rows: Rows, y: Array) -> Fit:
    """Solve the equations to full precision, from least squares."""
    root = np.sqrt(rows.squared_scale + rows.known_errors * np.median(rows.squared_scale))
    beta = np.linalg.lstsq((rows.x / root).T, (y / root).T)[0].T
    residual = y - beta @ rows.x
    sigma2_u = np.median(rows.area_means(residual) ** 2, axis=1)
    sigma2_e = np.ones(len(y)) if rows.known_errors else ((residual / root) ** 2).mean(axis=1)
    rough = refit(rows, y, beta, np.column_stack([sigma2_u, sigma2_e]))
    # From the residuals, so that the level of y costs no digits.
    exact = refit(rows, rough.residual, 0 * beta, rough.theta, 1e-9)
    return exact._replace(beta=rough.beta + exact.beta)


def refit(rows: Rows, y: Array, beta: Array, theta: Array, tolerance: float = 1e-2) -> Fit:
    """Solve the equations from a start, by default as closely as a bootstrap needs."""
    start = np.tile(np.column_stack([beta, theta]), (len(y) // len(beta), 1))
    found = settle(partial(_step, rows, y), start, 2, tolerance)
    beta, theta = found[:, :-2], found[:, -2:]
    residual = y - beta @ rows.x
    return Fit(beta, theta, residual, _effects(rows, residual, theta))


def _step(rows: Rows, y: Array, at: Array, members: Array) -> tuple[Array, Array]:
    """Reweighted least squares for β, and scoring for the variances."""
    beta, theta = at[:, :-2], at[:, -2:]
    residual, sigma2_e = y[members] - beta @ rows.x, theta[:, 1]
    weights = weight(residual, rows.reach(theta))
    t, left = weights * residual, rows.inverse_times(theta, rows.x)
    slope = (left * weights[:, None]) @ rows.x.T
    slope[np.linalg.slogdet(slope).sign == 0] = np.nan  # or one problem would stop its batch
    inverse = np.linalg.inv(slope)
    beta = beta + (inverse @ (left @ t[:, :, None]))[:, :, 0]

    # With `A_lm = tr(V⁻¹V_l V⁻¹V_m)`, the variances' equations are `A θ = (t'V⁻¹V_l V⁻¹t)/K`.
    gamma, means, k = rows.gamma(theta), rows.area_means(t), consistency(rows.constant)
    precision = 1 / (theta[:, :1] + rows.noise(theta))
    of_u = ((precision * means) ** 2).sum(axis=1) / k
    of_e = rows.inverse_times(theta, t[:, None])[:, 0] ** 2 @ rows.squared_scale / k
    uu, ue = (precision**2).sum(axis=1), (precision * (1 - gamma)).sum(axis=1) / sigma2_e
    ee = (rows.n - 1 + (1 - gamma) ** 2).sum(axis=1) / sigma2_e**2
    if rows.known_errors:
        sigma2_u = np.maximum((of_u - ue) / uu, 0)
    else:
        sigma2_u = np.maximum((ee * of_u - ue * of_e) / (uu * ee - ue**2), 0)
        sigma2_e = np.maximum((of_e - ue * sigma2_u) / ee, sigma2_e / 100)
    variances = np.column_stack([np.abs(np.einsum("bii->bi", inverse)), 2 / uu, 2 / ee])
    return np.column_stack([beta, sigma2_u, sigma2_e]), np.sqrt(variances)


def _effects(rows: Rows, residual: Array, theta: Array) -> Array:
    """The roots of Fellner's equations, `Σ ψ((r − u)/s)/s = ψ(u/σ_u)/σ_u` with `s = σ_e k`.

    Each is monotone and piecewise linear, so Newton's method, kept in a bracket, ends on its root.
    """
    variance, sigma2_u = theta[:, 1:] * rows.squared_scale, theta[:, :1]
    reach, own_reach = rows.constant * np.sqrt(variance), rows.constant * np.sqrt(sigma2_u)
    high = rows.sums(np.abs(residual))
    low, u = -high, rows.gamma(theta) * rows.area_means(cut(residual, rows.reach(theta)))
    for _ in range(_MOST_STEPS):
        errors = residual - rows.spread(u)
        value = sigma2_u * rows.sums(cut(errors, reach) / variance) - cut(u, own_reach)
        slope = sigma2_u * rows.sums((np.abs(errors) < reach) / variance) + (np.abs(u) < own_reach)
        moving = np.abs(value) > 1e-11 * (own_reach + slope * np.abs(u))
        if not moving.any():
            break
        low, high = np.where(value > 0, u, low), np.where(value < 0, u, high)
        newton = u + value / np.where(slope > 0, slope, np.nan)
        inside = (low < newton) & (newton < high)
        u = np.where(moving, np.where(inside, newton, (low + high) / 2), u)
    return u


def covariance(rows: Rows, one: Fit) -> tuple[Array, float]:
    """`(X'V⁻¹X)⁻¹`, and the factor `K/(E ψ')²` that makes it the covariance of β̂."""
    uncut = (np.abs(one.residual) <= rows.reach(one.theta)).mean()
    inverse = np.linalg.inv(rows.inverse_times(one.theta, rows.x)[0] @ rows.x.T)
    return inverse, consistency(rows.constant) / float(uncut) ** 2


def plausible_variances(rows: Rows, one: Fit) -> tuple[Array, Array]:
    """A grid of σ²_u, and its posterior under Jeffreys' prior if `t/√K` were normal.

    A bootstrap at the estimate alone would take a σ²_u near 0 at its word, and cover too seldom.
    """
    t = cut(one.residual, rows.reach(one.theta))[0] / np.sqrt(consistency(rows.constant))
    squares, noise, (sigma2_u, sigma2_e) = (
        rows.area_means(t) ** 2,
        rows.noise(one.theta),
        one.theta[0],
    )
    se = np.sqrt(2 / ((sigma2_u + noise) ** -2.0).sum())
    grid = np.linspace(max(sigma2_u - 5 * se, 0), sigma2_u + 10 * se, _GRID + 1)
    grid = (grid[1:] + grid[:-1]) / 2
    v, means = grid[:, None] + noise, rows.area_means(rows.x)
    centred = rows.x - rows.spread(means)
    within = centred / (sigma2_e * rows.squared_scale) @ centred.T
    logdet = [np.linalg.slogdet(within + means / each @ means.T).logabsdet for each in v]
    deviance = (np.log(v) + squares / v).sum(axis=1) + logdet - np.log((v**-2.0).sum(axis=1))
    density = np.exp((deviance.min() - deviance) / 2)
    return grid, density / density.sum()
