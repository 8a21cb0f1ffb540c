"""The links between the linear predictor η and the mean μ of one unit of exposure."""

from abc import ABC, abstractmethod
from functools import cache

import numpy as np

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

    @abstractmethod
    def cumulants(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        """The first three of the η of such draws."""

    @abstractmethod
    def inverse(self, eta: Array) -> Array:
        """μ."""

    def slope(self, eta: Array, variance: Array) -> Array:
        """The mean of dμ/dη, when each η gains a normal term of its variance."""
        first, second = self.moments(eta[:, None], variance[:, None])
        return np.ones(len(eta)) if self.linear else (first - second / self.ceiling)[:, 0]


class Identity(Link):
    """`μ = η`."""

    linear = True

    def forward(self, mean: Array) -> Array:
        return mean

    def moments(self, eta: Array, variance: Array) -> tuple[Array, Array]:
        return eta, eta**2 + variance

    def vary(self, random: np.random.Generator, mean: Array, variance: Array) -> Array:
        return mean + np.sqrt(variance) * random.standard_normal(mean.shape)

    def cumulants(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        return mean, variance, 0 * mean

    def inverse(self, eta: Array) -> Array:
        return eta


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
        shape = self._shape(mean, variance)
        return random.standard_gamma(shape) * (mean / shape)

    def cumulants(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        centre = np.log(np.maximum(mean, 1e-300))
        if not variance.any():
            return centre, variance, variance
        shift, second, third = _of_log_gamma(self._shape(mean, variance))
        return centre + shift, second, third

    def inverse(self, eta: Array) -> Array:
        return np.exp(np.clip(eta, -_FURTHEST, _FURTHEST))

    def _shape(self, mean: Array, variance: Array) -> Array:
        return np.clip(mean**2 / np.maximum(variance, 1e-300), 1e-6, 1e18)


class Logit(Link):
    """`μ = 1/(1 + exp(−η))`."""

    ceiling = 1.0

    def forward(self, mean: Array) -> Array:
        return np.log(mean / (1 - mean))

    def moments(self, eta: Array, variance: Array) -> tuple[Array, Array]:
        sd, odds = np.sqrt(variance), np.exp(np.clip(-eta, -_FURTHEST, _FURTHEST))
        first, second = np.zeros((2, *eta.shape))
        for node, weight in zip(
            *hermite(min(int(np.ceil(1 + 5 * sd.max(initial=0))), 40)), strict=True
        ):
            mean = odds * np.exp(np.minimum(sd * node, _FURTHEST))
            mean += 1
            weighted = weight / mean
            first += weighted
            weighted /= mean
            second += weighted
        return first, second

    def vary(self, random: np.random.Generator, mean: Array, variance: Array) -> Array:
        return random.beta(*self._shapes(mean, variance)) if variance.any() else mean

    def cumulants(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        centre = self.forward(np.clip(mean, 1e-15, 1 - 1e-15))
        if not variance.any():
            return centre, variance, variance
        a, b = map(_of_log_gamma, self._shapes(mean, variance))
        return centre + a[0] - b[0], a[1] + b[1], a[2] - b[2]

    def inverse(self, eta: Array) -> Array:
        return 1 / (1 + np.exp(np.clip(-eta, -_FURTHEST, _FURTHEST)))

    def _shapes(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        mean = np.clip(mean, 1e-15, 1 - 1e-15)
        size = np.clip(mean * (1 - mean) / np.maximum(variance, 1e-300) - 1, 1e-3, 1e18)
        return mean * size, (1 - mean) * size


def _of_log_gamma(shape: Array) -> tuple[Array, Array, Array]:
    """The cumulants of the log of a gamma variable of mean 1.

    `ψ(a) ≈ log(a + ½) + 1/24(a + ½)² − 1/a` and its derivatives are good to half a percent, and a
    hundred times as fast as the polygamma functions.
    """
    near, far = 1 / shape, 1 / (shape + 0.5)
    return (
        np.log1p(near / 2) + far**2 / 24 - near,
        near**2 + far * (1 - far**2 / 12),
        -2 * near**2 * near - far**2 * (1 - far**2 / 4),
    )


@cache
def hermite(count: int) -> tuple[Array, Array]:
    """Nodes and weights for the mean of a function of a standard normal variable."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()
