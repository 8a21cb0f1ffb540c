"""The global maximum of a spatial or spatio-temporal likelihood.

Weak effects often leave several maxima, some with a correlation near ±1 and a tiny variance. So
after a first climb each variance and its correlation are tried on a grid, and scoring starts again
from whatever else looks like a summit.
"""

import numpy as np
from scipy.ndimage import minimum_filter

from eblup.kernels.batching import Array, area_bucket, column_slots
from eblup.kernels.regression import turned
from eblup.kernels.scoring import Solution
from eblup.models.spatial.kernel import likelihood
from eblup.models.spatial.kernel.layout import MOST_CORRELATION, Layout, floored

_VARIANCES = 12
_RHOS = np.array([-MOST_CORRELATION, -0.97, -0.85, -0.6, -0.3, 0, 0.3, 0.6, 0.85, 0.97])
_RHOS = np.append(_RHOS, MOST_CORRELATION)
# Enough where the likelihood is sharp, which is also where a grid costs most.
_FEW_RHOS = np.array([-0.9, 0, 0.9])
# A point of the grid whose deviance is further above the best is no start.
_MARGIN = 6.0


class Search:
    """One problem, in units that make its variances near 1. `psi` is infinite without a sample.

    It is `often` if many like it will follow.
    """

    def __init__(
        self, layout: Layout, x: Array, y: Array, psi: Array, method: str, often: bool = False
    ) -> None:
        self.often, self._lines = often, dict[bytes, Array]()
        self.layout, self.found, used = layout, list[Solution](), np.isfinite(psi)
        x, y, psi = x[used], y[used], psi[used]
        positive = psi[psi > 0]
        typical = np.exp(np.log(positive).mean())
        root = 1 / np.sqrt(psi + typical)
        residual = y - x @ np.linalg.lstsq(x * root[:, None], y * root)[0]
        spread = residual @ residual / (len(y) - x.shape[1])
        self.unit = spread + typical
        self.least = min(positive.min(), self.unit) / self.unit / 20
        self.most = 2 * (spread + np.sqrt(spread * psi.max())) / self.unit + 2 * self.least

        self.upper = np.resize([np.inf, MOST_CORRELATION], len(layout.estimated)) * layout.estimated
        self.lower = np.where(np.isinf(self.upper), 0.0, -self.upper)
        if len(positive) < len(psi):  # V is singular when the last variance is 0
            self.lower[-2] = 1e-5 * self.least

        blocks, (areas, periods) = layout.blocks, layout.shape
        shape = area_bucket(areas) if blocks is None else len(blocks) * blocks.shape[-1], periods
        slots, padding = column_slots(x.shape[1] + 1)
        padding[-1] = 1
        digits = np.arange(max(3, int(layout.lags.max()).bit_length()))[:, None, None]
        lag_digits = None if layout.times is None else (layout.lags >> digits) % 2 == 1
        variances, sampled, z = np.ones(shape), np.zeros(shape), np.zeros((*shape, len(padding)))
        at = layout.band[0][layout.area[used], None], layout.period[used, None]
        variances[at], sampled[at] = floored(psi)[:, None] / self.unit, 1
        x, y = turned(x, residual[None], 1 / np.maximum(psi, positive.min())[None])
        z[*at, slots] = np.column_stack([x[0], y[0] / np.sqrt(self.unit)])
        cells = layout.error_covariances(variances, sampled), sampled, z
        self.data = likelihood.Panel(*cells, padding, blocks, lag_digits, float(method == "reml"))

    def maximum(self) -> tuple[Solution, float]:
        """The best climb, with θ and its path in the units of y, and the full log-likelihood."""
        k = len(self.lower)
        line = np.outer(self._variances(0, 0.0), np.resize([2 / k, 0], k))
        start = line[np.argmin(self._deviances(line))]
        self._climb(start)
        if self.layout.autoregressive and not self._sharp(2):
            # Lasting time effects can stand in for area effects, which no one plane shows.
            self._climb(np.array([start[0] / 10, 0, 2 * start[2], 0.9]))
            if np.abs(self.found[0].theta - self.found[1].theta).max() > 1e-3:
                self._scan(0, max(self.found, key=lambda s: float(s.deviance)))
        for _ in range(1 if k == 2 else 3):
            before = self._best().deviance
            for pair in range(0, k, 2):
                self._scan(pair, self._best())
            if self._best().deviance > before - 1e-3:
                break
        best = self._best()
        theta, units = np.array(best.theta), np.resize([self.unit, 1.0], k)
        theta[::2] *= theta[::2] > self.lower[::2]
        theta[1::2] *= theta[::2] > 0
        constant = self.data.sampled.sum() * np.log(2 * np.pi * self.unit)
        llf = -float(best.terms[0] + best.terms[2] + constant) / 2
        return best._replace(theta=theta * units, path=best.path * np.append(units, 1)), llf

    def _best(self) -> Solution:
        def rank(s: Solution) -> tuple[bool, float]:
            # With a ψ of 0 the likelihood has a pole, which counts only if there is nothing else.
            pole = bool(0 < self.lower[-2] >= s.theta[-2])
            # Of climbs that end at one height, take one that converged, with the fewest effects.
            preferred = 1e-6 * s.converged + 1e-8 * (s.theta[::2] == 0).sum()
            return pole, float(np.nan_to_num(s.deviance - preferred, nan=np.inf))

        return min(self.found, key=rank)

    def _climb(self, start: Array) -> None:
        for _ in range(3):  # a long, curved ridge can outlast the steps of one climb
            solution = likelihood.maximum_from(
                self.data, start, self.lower, self.upper, often=self.often
            )
            start = np.asarray(solution.theta)
            if solution.converged:
                break
        self.found.append(solution)

    def _scan(self, pair: int, centre: Solution) -> None:
        """Try the variance θ[pair] and its correlation on a grid, with the rest as at `centre`."""
        rhos = _FEW_RHOS if self._sharp(pair) else _RHOS
        rhos = rhos if self.layout.estimated[pair + 1] else np.zeros(1)
        grid = np.tile(centre.theta, (len(rhos), _VARIANCES, 1))
        grid[:, :, pair] = [self._variances(pair, rho) for rho in rhos]
        grid[:, :, pair + 1] = rhos[:, None]
        deviance = np.array([self._deviances(line) for line in grid])
        # The variances of two lines do not match, so each line's summits are found on its own.
        summits = deviance == minimum_filter(deviance, (1, 3), mode="nearest")
        lowest = deviance.min(axis=1)
        summits &= (lowest == minimum_filter(lowest, 3, mode="nearest"))[:, None]
        summits[[0, -1]] |= (deviance == lowest[:, None])[[0, -1]]
        for i, j in sorted(np.argwhere(summits), key=lambda at: deviance[tuple(at)]):
            best = self._best()
            at_pole = 0 < self.lower[-2] >= best.theta[-2]
            if deviance[i, j] < best.deviance + _MARGIN or at_pole:
                self._climb(grid[i, j])

    def _deviances(self, line: Array) -> Array:
        """A scan may meet a line again."""
        if (key := line.tobytes()) not in self._lines:
            self._lines[key] = likelihood.deviances(self.data, line, often=self.often)
        return self._lines[key]

    def _sharp(self, pair: int) -> bool:
        """Whether a variance is far from 0, and its correlation known to within about 0.1."""
        best = self._best()
        information = np.diag(best.information)[pair : pair + 2]
        return bool((information * [best.theta[pair] ** 2, 1] > 100).all() and best.converged)

    def _variances(self, pair: int, rho: float) -> Array:
        # As ρ nears ±1, one pattern of area effects has the variance σ²_u/(1 − |ρ|)².
        least = self.least * ((1 - abs(rho)) ** 2 if pair == 0 else 1)
        return self.lower[pair] + np.geomspace(least, self.most, _VARIANCES)
