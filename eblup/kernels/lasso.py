"""The lasso of a generalised linear model, with its penalty chosen by cross-validation.

It minimises `Σ w d(y, μ)/2 + penalty · Σ |β_j|`, for weights that add up to 1, the family's
deviance d, and covariates of variance 1. scikit-learn solves each step of reweighted least squares.
"""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lasso_path
from statsmodels.genmod import families

from eblup.kernels.batching import Array

_FAMILIES = {
    "normal": families.Gaussian(),
    "binomial": families.Binomial(),
    "poisson": families.Poisson(),
    "gamma": families.Gamma(families.links.Log()),
}
_PENALTIES, _SMALLEST = 48, 1e-3
# The search ends when this many penalties in a row have done worse than the best.
_PATIENCE = 8
_MOST_STEPS = 25


class Path(NamedTuple):
    """For each `penalty`, falling: β of the penalised columns, and each fold's mean deviance."""

    penalty: Array
    beta: Array
    deviance: Array


class _Problem(NamedTuple):
    """The columns that are `free` of the penalty, the others, the outcome and its family."""

    free: Array
    x: Array
    y: Array
    family: Any

    def fits(self, weights: Array, penalties: Array) -> Iterator[tuple[Array, Array]]:
        """β and the means of all rows at each penalty. A row of weight 0 is only predicted.

        An infinite penalty gives the fit of the free columns alone.
        """
        weights, beta = weights / weights.sum(), np.zeros(self.x.shape[1])
        eta = self.family.link(np.full(len(weights), (weights @ self.y + self.y.mean()) / 2))
        # A normal model's weights never change, so several penalties can share the work.
        linear = self.family is _FAMILIES["normal"]
        together = _PATIENCE if linear else 1
        for start in range(0, len(penalties), together):
            for _ in range(1 if linear else _MOST_STEPS):
                betas, etas = self._step(weights, eta, beta, penalties[start : start + together])
                moved, beta, eta = weights @ (etas[-1] - eta) ** 2, betas[-1], etas[-1]
                if moved < 1e-5:
                    break
            yield from zip(betas, self.family.fitted(etas), strict=True)

    def slopes(self, mean: Array) -> tuple[Array, Array]:
        """Each row's score and curvature in η. The gamma's expected curvature would overshoot."""
        expected = self.family.weights(mean)
        score = expected * self.family.link.deriv(mean) * (self.y - mean)
        return score, np.maximum(score + 1, 1) if self.family is _FAMILIES["gamma"] else expected

    def _step(self, weights: Array, eta: Array, beta: Array, penalties: Array) -> tuple[Array, ...]:
        score, curvature = self.slopes(self.family.fitted(eta))
        root, working = np.sqrt(len(eta) * weights * curvature)[:, None], eta + score / curvature
        z = np.column_stack([self.x, working])
        z -= self.free @ (np.linalg.pinv(root * self.free, 1e-10) * root.T @ z)
        x, y = np.asfortranarray(root * z[:, :-1]), root[:, 0] * z[:, -1]
        betas = np.zeros((1, len(beta)))
        if np.isfinite(penalties[0]):
            gram = len(penalties) > 1 and len(x) > len(beta)
            options = {"alphas": penalties, "coef_init": beta.copy(), "precompute": gram}
            betas = lasso_path(x, y, **options, tol=1e-6)[1].T
        return betas, working - z[:, -1] + betas @ z[:, :-1].T


def cross_validate(
    x: Array, y: Array, weights: Array, family: str, free: Array, fold: Array
) -> Path:
    """The path for columns x. Those marked `free`, the intercept among them, have no penalty."""
    weights, varies = weights / weights.sum(), np.ptp(x, axis=0) > 0
    x = np.where(varies, x - weights @ x, 1.0 * free)
    x /= np.where(varies, np.sqrt(weights @ x**2), 1.0)
    # Its level would cost a normal outcome digits.
    y = y - weights @ y if family == "normal" else y
    problem = _Problem(x[:, free], x[:, ~free], y, _FAMILIES[family])
    mean = next(problem.fits(weights, np.array([np.inf])))[1]
    largest = 1.01 * np.abs(weights * problem.slopes(mean)[0] @ problem.x).max()
    penalties = max(largest, 1e-300) * np.geomspace(1, _SMALLEST, _PENALTIES)

    folds = [fold == k for k in range(fold.max() + 1)]
    paths = [problem.fits(weights * ~out, penalties) for out in folds]
    betas, deviances = [], []
    with warnings.catch_warnings():
        # That comes of penalties so small that the fit nearly interpolates, which are not chosen.
        warnings.simplefilter("ignore", ConvergenceWarning)
        for (beta, _), *fits in zip(problem.fits(weights, penalties), *paths, strict=True):
            betas.append(beta)
            deviances.append(
                [
                    len(folds) * problem.family.deviance(y[out], mean[out], weights[out])
                    for out, (_, mean) in zip(folds, fits, strict=True)
                ]
            )
            if len(betas) > np.nanargmin(np.sum(deviances, axis=1)) + _PATIENCE:
                break
    return Path(penalties[: len(betas)], np.array(betas), np.array(deviances))
