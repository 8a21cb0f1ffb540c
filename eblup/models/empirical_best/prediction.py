"""Empirical best predictions from one fit, for several indicators at several levels."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from design_based.indicators import Indicator
from design_based.inputs.table import Array
from design_based.running import run_batches
from eblup.kernels.transforms import Transform
from eblup.models.core.census import linear
from eblup.models.empirical_best.bins import Bins, Unsampled
from eblup.models.empirical_best.fits import IncomeFit
from eblup.models.empirical_best.psus import Pool
from eblup.models.empirical_best.question import Key, Question
from eblup.models.empirical_best.simulation import MOST_UNITS, Expected, Group, Sampled, Simulator
from eblup.models.empirical_best.units import Rows

# An x'β is stray if it is beyond the sample's range by that range's width, and by this many σ_e.
_STRAY = 3.0


class Estimate(NamedTuple):
    """An indicator at one level, with the variance that simulation adds to it.

    It is `patchy` where some simulated populations gave it no value.
    """

    value: Array
    noise: Array | None = None
    patchy: Array | bool = False


@dataclass(eq=False)
class Prediction:
    """The answer to a question under one fit."""

    question: Question
    fit: IncomeFit
    transform: Transform

    def __post_init__(self) -> None:
        self.fitted, self.law, self.beta = self.fit.model, self.fit.law, self.fit.beta
        self.sigma_e = float(self.fit.deviations[2])
        self.shared = self.law.shared(self.question.units.home)[0]

    @property
    def bins(self) -> Bins:
        return self._binned[0]

    @cached_property
    def _binned(self) -> tuple[Bins, Unsampled | None]:
        question, units, others = self.question, self.question.units, None
        if units.psus is not None and units.psus.sampled is not None:
            others = Unsampled(len(units.psus.sampled), self.fit)
        return Bins.of(
            units, self.fit, question.predicted, bool(question.simulated), others
        ), others

    def pool(self, one: Indicator | None = None) -> Pool | None:
        """An area's other PSUs count by their persons, or by how far they move an indicator."""
        psus, others = self.question.units.psus, self._binned[1]
        if psus is None or others is None:
            return None if psus is None else psus.guess
        assert psus.levels is not None
        mass, m, s, line = others.moments()
        if one is not None and (step := self.fit.deviations[1]):
            m = m + self.law.effect[0, psus.levels.home]
            high, low = (self.transform.expected(m + v, s, line, one.power) for v in (step, -step))
            mass = np.nan_to_num(mass * (high - low))
        return psus.pool(mass, len(self.question.n))

    @cached_property
    def sampled(self) -> Sampled:
        q, psus, variance = self.question, self.question.units.psus, self.fit.variance
        level = q.area if psus is None else len(q.n) + psus.effect.code
        listed = level if psus and psus.levels else q.area
        scale = self.sigma_e * (1.0 if variance is None else np.sqrt(variance.sampled))
        location = linear(q.units.census.covariates.units, self.beta)
        return Sampled(
            q.area, level, listed, scale, q.line, location, q.y, q.persons, q.apart[q.area]
        )

    @cached_property
    def residuals(self) -> Array:
        """Each sampled unit's t, less `x'β̂` and its predicted effects."""
        own = self.sampled
        return self.transform.forward(own.y) - own.location - self.law.effect[0, own.level]

    @cached_property
    def order(self) -> Array:
        """The sampled units in the order in which they take their draws, whatever their rows'."""
        q, own = self.question, self.sampled
        ties = np.broadcast_arrays(own.line, own.scale, own.level)
        return np.lexsort((*ties, q.weights, q.persons, own.location, q.y, q.ranks[0][q.area]))

    @property
    def stray(self) -> Array:
        """Marks the areas with a predicted unit whose `x'β` is far from all the sample's."""
        if self.question.additive:
            return self._read[1] & self.question.predicted
        stray = np.zeros(len(self.question.apart), dtype=bool)
        stray[self.bins.area[self._is_stray(self.bins.location)]] = True
        return stray

    def _is_stray(self, location: Array) -> Array:
        low, high = self._usual
        return (location < low) | (location > high)

    @cached_property
    def _usual(self) -> tuple[float, float]:
        low, high = self.sampled.location.min(), self.sampled.location.max()
        margin = max(high - low, _STRAY * self.sigma_e)
        return low - margin, high + margin

    @cached_property
    def groups(self) -> list[list[Group]]:
        levels, ranks = self.question.levels, self.question.ranks[0]
        given = self.bins, self.sampled, ranks, self.question.units.home, self.order
        return [Group.all(level, *given) for level in levels]

    @cached_property
    def simulator(self) -> Simulator:
        question, parts = self.question, None
        if pool := self.pool():
            counts = np.rint(1 / pool.share.clip(1 / MOST_UNITS, 1))
            parts = np.append(counts, np.ones(len(pool.seen))).astype(np.intp)
        return Simulator(list(question.simulated.values()), self.transform, question.persons, parts)

    @cached_property
    def estimates(self) -> dict[Key, Estimate]:
        question, found = self.question, {}
        with np.errstate(over="ignore", invalid="ignore"):
            for i, totals in self._read[0].items():
                for j, regions in enumerate(question.levels):
                    found[i, j] = Estimate(regions.sum(totals) / regions.sum(question.sizes))
            for j in range(len(question.levels)) if question.simulated else ():
                means, variances, patchy = self._simulated(j)
                for row, i in enumerate(question.simulated):
                    found[i, j] = Estimate(
                        means[row], variances[row] / question.draws, patchy[row] > 0
                    )
        return found

    @cached_property
    @np.errstate(over="ignore", invalid="ignore")
    def _read(self) -> tuple[dict[int, Array], Array]:
        """From one pass over the rows: the additive indicators' totals, and the stray areas."""
        question, law = self.question, self.law
        areas, deviation = len(question.apart), np.sqrt(self.shared + law.sigma2_e[0])
        totals = {i: np.zeros(areas) for i in question.additive}
        stray = np.zeros(areas, dtype=bool)

        def of_block(rows: Rows) -> tuple[list[Array], Array]:
            block, level, line, z, _ = rows
            m = linear(block.x, self.beta)
            far = np.unique(block.area[self._is_stray(m)])
            m += law.effect[0].take(level)
            if self.fit.variance is None:
                s = deviation.take(level)
            else:
                s = np.sqrt(self.shared.take(level) + law.sigma2_e[0] * self.fit.relative(z))
            powers = [one.power for one in question.additive.values()]
            with np.errstate(over="ignore", invalid="ignore"):
                each = (block.weighted(self.transform.expected(m, s, line, p)) for p in powers)
                return [np.bincount(block.area, values, areas) for values in each], far

        for sums, far in question.units.each(of_block) if totals else ():
            stray[far] = True
            for total, own in zip(totals.values(), sums, strict=True):
                total += own
        return {
            i: np.where(question.predicted, totals[i], 0.0)
            + question.observed(one.of_units(question.y, question.line))
            for i, one in question.additive.items()
        }, stray

    def _simulated(self, level: int) -> Array:
        """The draws' mean, variance and undefined share, (3, indicators, groups)."""
        question, bins, groups = self.question, self.bins, self.groups[level]
        law = Expected(
            bins.location + self.law.effect[0, bins.level],
            np.sqrt(bins.spread + self.sigma_e**2 * self.fit.relative(bins.z)),
            np.sqrt(self.law.doubt[0]),
            self.law.carry[0],
            np.sqrt(self.law.own[0]),
        )

        def moments(span: range) -> Array:
            rng = np.random.default_rng([question.seed, question.ranks[level][span.start]])
            group = groups[span.start]
            values = self.simulator.predicted(group, law, question.y, question.draws, rng)
            return np.array([*mean_and_variance(values), np.isnan(values).mean(axis=-1)])

        return np.stack(list(run_batches(moments, len(groups), 1, "Simulating")), axis=-1)


def mean_and_variance(draws: Array) -> tuple[Array, Array]:
    """Along the last axis. Draws that are all alike give their value and 0, without rounding.

    A ratio whose denominator can reach 0 has no mean. So where up to half the draws are undefined,
    the median of the others stands in, with the variance that goes with a median.
    """
    centred = draws - draws[..., :1]
    mean, variance = draws[..., 0] + centred.mean(axis=-1), centred.var(axis=-1, ddof=1)
    lost = np.isnan(draws).mean(axis=-1)
    if (patchy := (lost > 0) & (lost <= 0.5)).any():
        low, mean[patchy], high = np.nanquantile(draws[patchy], [0.25, 0.5, 0.75], axis=-1)
        variance[patchy] = np.pi / 2 * ((high - low) / 1.349) ** 2 / (1 - lost[patchy])
    return mean, variance
