"""Mixtures of normal or Student distributions: each area's posterior, summed over λ."""

from typing import NamedTuple

import numpy as np
from scipy.special import betaln, ndtr, ndtri, stdtr

from eblup.kernels.batching import Array
from eblup.kernels.posterior import Given, Hierarchy, predict

_TINY = 1e-300


class Mixture(NamedTuple):
    """`centre` and `scale` are (B, K, areas), `weights` that or (B, K, 1), and `df` (B, 1, 1)."""

    weights: Array
    centre: Array
    scale: Array
    df: Array | None = None

    @classmethod
    def of(cls, model: Hierarchy, given: Given, weights: Array) -> "Mixture":
        """The posterior of each area's value."""
        centre, variance, _ = predict(model, given)
        df = None if np.isinf(model.degrees).all() else model.degrees[:, None, None]
        return cls(weights[:, :, None], centre, np.sqrt(variance), df)

    def mean(self) -> Array:
        """The mean, (B, areas)."""
        return (self.weights * self.centre).sum(axis=1)

    def above_zero(self) -> Array:
        """The probability of a positive value."""
        with np.errstate(divide="ignore", invalid="ignore"):
            t = np.where((self.scale == 0) & (self.centre == 0), -np.inf, self.centre / self.scale)
        return (self.weights * self._cdf(t)).sum(axis=1).clip(0, 1)

    def quantile(self, z: float) -> Array:
        """The value below which lies the probability Φ(z), for z < 0.

        Newton's method on the probit of the distribution function, which is nearly straight. A
        step that leaves the bracket of the root is replaced by bisection.
        """
        mean = self.mean()
        spread = np.sqrt(
            (self.weights * (self.scale**2 + (self.centre - mean[:, None]) ** 2)).sum(axis=1)
        )
        scale = np.maximum(self.scale, 1e-9 * spread[:, None] + _TINY)
        x = z * (self.weights * scale).sum(axis=1)
        low, high = np.array([-np.inf]), np.array([np.inf])
        settled = ~(spread > 1e-13 * np.abs(mean))
        with np.errstate(all="ignore"):
            offset, heights = (mean[:, None] - self.centre) / scale, self.weights / scale
            for _ in range(100):
                t = offset + x[:, None] / scale
                probit = ndtri((self.weights * self._cdf(t)).sum(axis=1))
                slope = (heights * self._pdf(t)).sum(axis=1) * np.exp(probit**2 / 2)
                gap = probit - z
                low, high = np.where(below := gap < 0, x, low), np.where(below, high, x)
                new = x - gap / slope
                if not (inside := settled | (new >= low) & (new <= high)).all():
                    middle = np.where(np.isinf(low), high - spread - np.abs(x), (low + high) / 2)
                    middle = np.where(np.isinf(high), low + spread + np.abs(x), middle)
                    new = np.where(inside, new, middle)
                x = np.where(settled, x, new)
                settled |= np.abs(gap) < 1e-4  # and the last step squared that error
                if settled.all():
                    break
        return mean + x

    def interval(self, level: float) -> tuple[Array, Array]:
        """The limits that leave equal tails."""
        # The upper limit is the lower one of the mirror image.
        centre = np.concatenate([self.centre, -self.centre], 2)
        scale, areas = np.concatenate([self.scale, self.scale], 2), self.scale.shape[2]
        weights = np.tile(self.weights, 2) if self.weights.shape[2] > 1 else self.weights
        found = Mixture(weights, centre, scale, self.df).quantile(float(ndtri((1 - level) / 2)))
        return found[:, :areas], -found[:, areas:]

    def _cdf(self, t: Array) -> Array:
        return ndtr(t) if self.df is None else stdtr(self.df, t)

    def _pdf(self, t: Array) -> Array:
        """The density, times √(2π)."""
        if self.df is None:
            return np.exp(-(t**2) / 2)
        logs = -(self.df + 1) / 2 * np.log1p(t**2 / self.df) - betaln(self.df / 2, 0.5)
        return np.exp(logs) * np.sqrt(2 * np.pi / self.df)
