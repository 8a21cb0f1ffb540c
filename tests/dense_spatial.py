"""The spatial and spatio-temporal models from their textbook formulas, with dense matrices.

θ is σ²_u and ρ, and for a panel the innovations' variance and their ρ. Derivatives are differences.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.linalg import inv, slogdet
from scipy.optimize import minimize


def lattice(rows, columns):
    """The borders of a grid of areas numbered from 0, each listed once."""
    at = np.arange(rows * columns).reshape(rows, columns)
    pairs = np.hstack([[at[:, :-1].ravel(), at[:, 1:].ravel()], [at[:-1].ravel(), at[1:].ravel()]])
    return pd.DataFrame({"area": pairs[0], "neighbour": pairs[1]})


def proximity(borders, areas):
    w = np.zeros((areas, areas))
    w[borders["area"], borders["neighbour"]] = w[borders["neighbour"], borders["area"]] = 1
    return w / np.maximum(w.sum(axis=1, keepdims=True), 1)


def effects(theta, w, area, time):
    """The covariance of the rows' random effects."""
    a = np.eye(len(w)) - theta[1] * w
    h = theta[0] * inv(a.T @ a)[np.ix_(area, area)]
    if len(theta) == 2:
        return h
    decay = theta[3] ** np.abs(time[:, None] - time) / (1 - theta[3] ** 2)
    return h + theta[2] * decay * (area[:, None] == area)


def sampling_covariance(table, by_lag):
    area, time, root = table["area"].to_numpy(), table["time"].to_numpy(), table["v"] ** 0.5
    lag = np.abs(time[:, None] - time)
    correlation = sum(value * (lag == k) for k, value in enumerate([1, *by_lag]))
    return np.nan_to_num(np.outer(root, root)) * correlation * (area[:, None] == area)


def draw(seed, w, theta, periods=1):
    """A synthetic table, with the `truth` beside the direct estimates."""
    rng = np.random.default_rng(seed)
    area, time = np.divmod(np.arange(len(w) * periods), periods)
    h = effects(theta, w, area, time) + 1e-12 * np.eye(len(area))
    x, v = rng.standard_normal(len(area)), rng.uniform(0.3, 2, len(area))
    truth = 10 + x + np.linalg.cholesky(h) @ rng.standard_normal(len(area))
    y = truth + np.sqrt(v) * rng.standard_normal(len(area))
    return pd.DataFrame({"area": area, "time": time, "x": x, "v": v, "y": y, "truth": truth})


@dataclass
class Dense:
    """The model `y ~ x` of a table such as `draw` gives."""

    table: pd.DataFrame
    w: np.ndarray
    restricted: bool = True
    error_correlation: tuple = ()

    def __post_init__(self):
        self.area, self.time, x, self.v, y = (
            self.table[name].to_numpy() for name in ("area", "time", "x", "v", "y")
        )
        self.seen, self.y = ~np.isnan(y), np.nan_to_num(y)
        self.x, self.both = np.column_stack([np.ones(len(x)), x]), np.ix_(self.seen, self.seen)
        self.psi = sampling_covariance(self.table, self.error_correlation)

    def h(self, theta):
        return effects(theta, self.w, self.area, self.time)

    def parts(self, theta):
        """H, V⁻¹ padded with zeros, Q, P and log|V|."""
        h = self.h(theta)
        v, s = (h + self.psi)[self.both], np.zeros_like(h)
        s[self.both] = inv(v)
        q = inv(self.x.T @ s @ self.x)
        return h, s, q, s - s @ self.x @ q @ self.x.T @ s, slogdet(v)[1]

    def deviance(self, theta):
        _, _, q, p, logdet = self.parts(theta)
        return logdet - self.restricted * slogdet(q)[1] + self.y @ p @ self.y

    def least_deviance(self, estimated, rhos=(-0.999, -0.9, -0.4, 0.4, 0.9, 0.999)):
        """By a general optimiser from a grid of starts, in coordinates of its own."""
        k, most = len(estimated), np.arctanh(0.999)

        def deviance(t):
            return self.deviance(np.where(np.arange(k) % 2, np.tanh(t), np.exp(t)) * estimated)

        bounds = [(-25, 8), (-most, most)] * (k // 2)
        starts = [
            [np.log(size * (1 - abs(rho)) ** 2), np.arctanh(rho), -1 + np.log1p(-(r**2)), 2 * r][:k]
            for size in (0.3, 10)
            for rho in rhos
            for r in ([-0.9, 0, 0.9] if k == 4 else [0])
        ]
        return min(minimize(deviance, start, bounds=bounds).fun for start in starts)

    def results(self, theta, free):
        """The table's columns and more, with the parameters at the positions `free` estimated."""
        theta, x = np.array(theta), self.x
        h, s, q, p, logdet = self.parts(theta)
        beta, e = q @ x.T @ s @ self.y, np.eye(len(h)) - h @ s
        steps, step = np.eye(len(theta))[free], 1e-4

        def slope(function, direction):
            return lambda t: (
                (function(t + step * direction) - function(t - step * direction)) / (2 * step)
            )

        def weights(t):
            return np.matmul(*self.parts(t)[:2])

        def all_weights(t):
            h, s, q, p, _ = self.parts(t)
            return x @ q @ x.T @ s + h @ p

        hs, bs, ls = ([slope(f, d)(theta) for d in steps] for f in (self.h, weights, all_weights))
        j = inv([[np.trace(p @ a @ p @ b) / 2 for a in hs] for b in hs])
        bias = -j @ [np.trace(q @ x.T @ s @ a @ s @ x) / 2 for a in hs] * (not self.restricted)
        v, pairs = h + self.psi, list(np.ndindex(j.shape))
        bend = sum(j[a, b] * slope(slope(self.h, steps[a]), steps[b])(theta) for a, b in pairs)
        return {
            "estimate": x @ beta + h @ p @ self.y,
            "gamma": np.diag(h @ s),
            "g1": np.diag(e @ h),
            "g2": np.diag(e @ x @ q @ x.T @ e.T),
            "g3": sum(j[a, b] * np.diag(ls[a] @ v @ ls[b].T) for a, b in pairs),
            "short_g3": sum(j[a, b] * np.diag(bs[a] @ v @ bs[b].T) for a, b in pairs),
            "bias": -sum(b * np.diag(e @ a @ e.T) for b, a in zip(bias, hs, strict=True)),
            "curvature": -np.diag(e @ bend @ e.T) / 2,
            "errors": e @ h + e @ x @ q @ x.T @ e.T,
            "from_theta": sum(2 * j[a, b] * ls[a] @ v @ ls[b].T for a, b in pairs)
            - sum(b * e @ a @ e.T for b, a in zip(bias, hs, strict=True)),
            "beta": beta,
            "q": q,
            "llf": -(logdet + self.y @ p @ self.y + self.seen.sum() * np.log(2 * np.pi)) / 2,
        }
