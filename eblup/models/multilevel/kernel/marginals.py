"""Each area's posterior mean, variance and quantiles, without draws.

At one θ, the mean μ̄ of an area's units has three cumulants on the link's scale. A count is at most
c just if μ̄ is below a beta or gamma variable, the (c + 1)th of the units' thresholds. So the
distribution function is the chance that a difference is negative, and its cumulants are known.
Whatever these approximations cannot vouch for is NaN.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from eblup.kernels.batching import Array
from eblup.models.multilevel.kernel.families import Family
from eblup.models.multilevel.kernel.normals import unskewed
from eblup.models.multilevel.kernel.projection import Projected

# Beyond these the errors pass those of the draws: the share of the variance that a projection may
# leave out, the coefficient of variation, and the skewness that three cumulants can describe.
_MOST_LEFT_OUT, _MOST_VARIATION, _MOST_SKEWNESS = 0.05, 2.0, 0.8
_MOST_STEPS = 12


class Marginals:
    """Of the totals of so many units, from nodes of θ with their `weights`.

    If the totals are `counted`, they are of actual outcomes, and else of their means.
    """

    def __init__(
        self, family: Family, size: Array, counted: bool, nodes: Sequence[Projected], weights: Array
    ) -> None:
        self.link, self.empty, self.weights = family.link, size == 0, weights
        self.size, self.counts = np.where(self.empty, 1.0, size), counted and family.counts
        every = np.concatenate([w * node.weights for w, node in zip(weights, nodes, strict=True)])
        first, second, varied = (np.hstack(v) for v in zip(*(n.totals for n in nodes), strict=True))
        varied, ceiling, size = varied * counted, self.link.ceiling, self.size[:, None]

        self.mean = first @ every
        counting = (first - second / ceiling) @ every * self.counts
        between = (first - self.mean[:, None]) ** 2 @ every
        self.variance = between + varied @ every + counting
        left_out = weights @ [node.left_out for node in nodes]
        self.sound = (left_out <= _MOST_LEFT_OUT * self.variance) & np.isfinite(self.variance)
        if not self.link.linear:  # such moments come from the furthest nodes, where little holds
            self.sound &= between <= (_MOST_VARIATION * self.mean) ** 2

        # Units of unequal μ are counted as precisely as more units with one μ would be.
        self._worth = self.size
        if self.counts:
            alike = (first - (first**2 + varied) / size / ceiling) @ every
            self._worth = self.size * np.maximum(alike / np.maximum(counting, 1e-300), 1)

        starts = np.cumsum([0] + [len(node.weights) for node in nodes[:-1]])
        within = np.concatenate([node.weights for node in nodes])
        centre, spread, third = self.link.cumulants(first / size, varied / size**2)
        means = np.add.reduceat(centre * within, starts, axis=1)
        gap = centre - np.repeat(means, np.diff(starts, append=len(within)), axis=1)
        higher = gap**2 + spread, gap * (gap**2 + 3 * spread) + third
        self._cumulants = means, *(np.add.reduceat(v * within, starts, axis=1) for v in higher)

    def quantile(self, share: float) -> Array:
        """By the secant method on the probit of the distribution function, which is near a line."""
        (means, variances, _), wanted = self._cumulants, ndtri(share)
        low, high = self._ends()
        y = means @ self.weights
        slope = ((means - y[:, None]) ** 2 + variances) @ self.weights
        slope = np.sqrt(slope + self._threshold(y.clip(low, high))[1])
        y, last = (y + wanted * slope).clip(low, high), None
        with np.errstate(all="ignore"):
            for _ in range(_MOST_STEPS):
                probit, skewness = self._probit(y)
                if last is not None:
                    secant = (y - last[0]) / (probit - last[1])
                    slope = np.where(
                        (secant > 0) & (np.abs(y - last[0]) > 1e-6 * slope), secant, slope
                    )
                last, y = (y, probit), (y + np.clip(wanted - probit, -2, 2) * slope).clip(low, high)
                settled = (np.abs(wanted - probit) < 3e-3) | (y == last[0]) | self.empty
                if settled.all():
                    break
        total = self.size * self.link.inverse(y)
        if self.counts:
            total = np.where(y >= high, self.size, np.ceil(total - 0.5) * (y > low))
        # A single trial has no count between the two ends.
        sound = self.sound & settled & (skewness <= _MOST_SKEWNESS) & (low < high)
        return np.where(self.empty, 0.0, np.where(sound, total, np.nan))

    def _ends(self) -> tuple[Array | float, Array | float]:
        """On the link's scale, where a count c stands at c + ½: that of 0, and the last but one."""
        if not self.counts:
            return -np.inf, np.inf
        half = np.minimum(0.5 / self.size, self.link.ceiling / 2)
        return self.link.forward(half), self.link.forward(self.link.ceiling - half)

    def _threshold(self, y: Array) -> tuple[Array, Array, Array]:
        """The cumulants of what μ̄ must be below, on the link's scale."""
        if not self.counts:
            return y, 0 * y, 0 * y
        worth, bounded = self._worth, 1 / self.link.ceiling
        mean = (self.link.inverse(y) * worth + 0.5) / (worth + bounded)
        return self.link.cumulants(mean, mean * (1 - mean * bounded) / (worth + 2 * bounded))

    def _probit(self, y: Array) -> tuple[Array, Array]:
        """Of the chance to be at most y; and the size of the skewness that it rests on."""
        (mean, variance, third), own = self._cumulants, self._threshold(y)
        sd = np.sqrt(variance + own[1][:, None])
        skewness = (third - own[2][:, None]) / (sd**2 * sd)
        chance = ndtr(unskewed((own[0][:, None] - mean) / sd, skewness)) @ self.weights
        return ndtri(chance.clip(1e-15, 1 - 1e-15)), np.abs(skewness) @ self.weights
