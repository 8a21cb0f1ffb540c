"""The distributions from which a bootstrap draws its effects and errors."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from design_based.indicators import Line
from design_based.inputs.table import Array
from eblup.kernels.transforms import Transform

# Residuals are sorted into classes of this width, in standard deviations. A class of one is given
# a little spread, so that it has a density.
_CLASS, _LEAST_VARIANCE = 0.5, 1e-4
# Fewer residuals than this say nothing of a shape.
_FEWEST = 5


class Shape(NamedTuple):
    """A mixture of normal distributions with mean 0 and variance 1.

    So whatever is known under one normal distribution is known under the mixture.
    """

    weights: Array
    means: Array
    variances: Array

    @classmethod
    def of(cls, residuals: Array, weights: Array | None = None) -> "Shape":
        """One part for each class of the residuals, with its share, its mean and its variance."""
        if len(residuals) < _FEWEST or not residuals.std() > 0:
            return NORMAL
        weights = np.ones(len(residuals)) if weights is None else weights
        return cls(weights / weights.sum(), residuals, 0 * residuals)._classed()

    def plus(self, other: "Shape", share: float) -> "Shape":
        """That of a sum, of whose variance the `other` has this share."""
        return Shape(
            np.outer(self.weights, other.weights).ravel(),
            np.add.outer((1 - share) ** 0.5 * self.means, share**0.5 * other.means).ravel(),
            np.add.outer((1 - share) * self.variances, share * other.variances).ravel(),
        )._classed()

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        z = rng.standard_normal(count)
        if len(self.weights) == 1:
            return z
        part = rng.choice(len(self.weights), count, p=self.weights)
        return self.means[part] + np.sqrt(self.variances)[part] * z

    def _classed(self) -> "Shape":
        weights, means = self.weights, self.means - self.weights @ self.means
        whole = weights @ (means**2 + self.variances)
        means, variances = means / np.sqrt(whole), self.variances / whole
        part = np.unique(np.rint(means / _CLASS), return_inverse=True)[1]
        share = np.bincount(part, weights)
        mean = np.bincount(part, weights * means) / share
        variance = np.bincount(part, weights * ((means - mean[part]) ** 2 + variances)) / share
        variance = np.maximum(variance, _LEAST_VARIANCE)
        whole = share @ (mean**2 + variance)
        return Shape(share / share.sum(), mean / np.sqrt(whole), variance / whole)


NORMAL = Shape(np.ones(1), np.zeros(1), np.ones(1))


class Mixture(NamedTuple):
    """`N(m, spread)` plus `scale` times a draw from a shape. Its methods are `Transform`'s."""

    shape: Shape
    m: Array
    spread: Array | float
    scale: Array | float

    def expected(self, transform: Transform, line: Line, power: int | None) -> Array:
        return np.asarray(
            sum(w * transform.expected(m, s, line, power) for w, m, s in self._each())
        )

    def moments(self, transform: Transform, line: Line, power: int | None) -> tuple[Array, Array]:
        if len(self.shape.weights) == 1:
            return transform.moments(self.m, np.sqrt(self.spread + self.scale**2), line, power)
        first = second = np.zeros(1)
        for weight, m, s in self._each():
            mean, variance = transform.moments(m, s, line, power)
            first, second = first + weight * mean, second + weight * (variance + mean**2)
        return first, np.maximum(second - first**2, 0)

    def _each(self) -> Iterator[tuple[float, Array, Array]]:
        for weight, mean, variance in zip(*self.shape, strict=True):
            yield (
                weight,
                self.m + self.scale * mean,
                np.sqrt(self.spread + self.scale**2 * variance),
            )


class Shapes(NamedTuple):
    """Those of the areas' effects, the PSUs' and the errors, and of the last two together."""

    area: Shape = NORMAL
    psu: Shape = NORMAL
    error: Shape = NORMAL
    pooled: Shape = NORMAL
