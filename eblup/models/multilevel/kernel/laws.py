"""The distribution of some outcomes, for draws and residuals."""

from typing import Any

import numpy as np

from eblup.kernels.batching import Array


class Law:
    """One of `scipy.stats` with its parameters. To freeze it would cost more than a draw."""

    def __init__(self, name: str, *parameters: Any) -> None:
        from scipy import stats

        self._kind, self._parameters = getattr(stats, name), parameters

    def cdf(self, y: Array) -> Array:
        """The chance of y or less."""
        return np.asarray(self._kind.cdf(y, *self._parameters))

    def moments(self) -> tuple[Array, Array]:
        """The mean and the variance."""
        mean, variance = self._kind.stats(*self._parameters)
        return mean, variance

    def draw(self, random: np.random.Generator) -> Array:
        """One value of each outcome."""
        return np.asarray(self._kind.rvs(*self._parameters, random_state=random))
