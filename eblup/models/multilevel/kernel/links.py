"""The links between the linear predictor η and the mean μ of one unit of exposure."""

from abc import ABC, abstractmethod
from functools import cache

import numpy as np
from scipy.special import logit

from eblup.kernels.batching import Array

# A mean is never taken to be further out than this, so that its square cannot overflow.
_FURTHEST = 200.0


class Link(ABC):
    """`linear` says whether the mean of μ over units is the μ of their mean η."""

    linear = False
    ceiling = np.inf

    @abstractmethod
    def forward(self, mean: Array) -> Array:
        """η."""

    @abstractmethod
    def moments(self, eta: Array, variance: Array) -> tuple[Array, Array]:
        """The means of μ and μ² when η, (rows, draws), gains a normal term of a row's variance."""

    @abstractmethod
    def vary(self, random: np.random.Generator, mean: Array, variance: Array) -> Array:
        """Draws of a possible μ with this mean and variance."""

    def inverse(self, eta: Array) -> Array:
        """μ."""
        return self.moments(eta.reshape(-1, 1), np.zeros((1, 1)))[0].reshape(eta.shape)


class Identity(Link):
    """`μ = η`."""

    linear = True

    def forward(self, mean: Array) -> Array:
        return mean

    def moments(self, eta: Array, variance: Array) -> tuple[Array, Array]:
        return eta, eta**2 + variance

    def vary(self, random: np.random.Generator, mean: Array, variance: Array) -> Array:
        return mean + np.sqrt(variance) * random.standard_normal(mean.shape)


class Log(Link):
    """`μ = exp η`."""

    def forward(self, mean: Array) -> Array:
        return np.log(mean)

    def moments(self, eta: Array, variance: Array) -> tuple[Array, Array]:
        first = np.exp(np.clip(eta + variance / 2, -_FURTHEST, _FURTHEST))
        return first, first**2 * np.exp(np.minimum(variance, _FURTHEST))

    def vary(self, random: np.random.Generator, mean: Array, variance: Array) -> Array:
        if not variance.any():
            return mean
        shape = np.clip(mean**2 / np.maximum(variance, 1e-300), 1e-6, 1e18)
        return random.standard_gamma(shape) * (mean / shape)


class Logit(Link):
    """`μ = 1/(1 + exp(−η))`."""

    ceiling = 1.0

    def forward(self, mean: Array) -> Array:
        return logit(mean)

    def moments(self, eta: Array, variance: Array) -> tuple[Array, Array]:
        sd, odds = np.sqrt(variance), np.exp(np.clip(-eta, -_FURTHEST, _FURTHEST))
        first, second = np.zeros((2, *eta.shape))
        for node, weight in zip(*hermite(min(int(np.ceil(1 + 5 * sd.max())), 40)), strict=True):
            mean = odds * np.exp(np.minimum(sd * node, _FURTHEST))
            mean += 1
            weighted = weight / mean
            first += weighted
            weighted /= mean
            second += weighted
        return first, second

    def vary(self, random: np.random.Generator, mean: Array, variance: Array) -> Array:
        if not variance.any():
            return mean
        mean = np.clip(mean, 1e-15, 1 - 1e-15)
        size = np.clip(mean * (1 - mean) / np.maximum(variance, 1e-300) - 1, 1e-3, 1e18)
        return random.beta(mean * size, (1 - mean) * size)


@cache
def hermite(count: int) -> tuple[Array, Array]:
    """Nodes and weights for the mean of a function of a standard normal variable."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()
