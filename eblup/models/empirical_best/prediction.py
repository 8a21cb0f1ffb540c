"""Empirical best predictions from one fit, for several indicators at several levels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from design_based.indicators import Indicator
from design_based.inputs.labels import _text
from design_based.inputs.regions import Regions
from design_based.inputs.table import Array
from design_based.running import run_batches
from eblup.kernels.transforms import Transform
from eblup.models.core.census import Census, linear
from eblup.models.empirical_best.bins import Bins
from eblup.models.empirical_best.simulation import Group, Sampled, Simulator
from eblup.models.empirical_best.transform import Law
from eblup.models.nested_error.fitted import FittedNestedError

# An indicator's position, and a level's. The first level is that of the areas.
Key = tuple[int, int]
# An x'β is stray if it is beyond the sample's range by that range's width, and by this many σ_e.
_STRAY = 3.0


@dataclass(frozen=True, eq=False)
class Question:
    """What is asked, and of which units, whatever the transform.

    The population's units are `predicted` in the marked areas. The sample's count for themselves
    in the areas marked `apart`: there the population does not hold them, or holds nothing else.
    `weights` are those that the fit gives to the units, and `design_weights` the direct estimate.
    """

    indicators: Sequence[Indicator]
    levels: Sequence[Regions]
    line: float
    census: Census
    area: Array
    y: Array
    persons: Array
    weights: Array
    design_weights: Array
    n: Array
    predicted: Array
    apart: Array
    draws: int
    seed: int

    @property
    def additive(self) -> dict[int, Indicator]:
        return {i: one for i, one in enumerate(self.indicators) if one.additive}

    @property
    def simulated(self) -> dict[int, Indicator]:
        return {i: one for i, one in enumerate(self.indicators) if not one.additive}

    @cached_property
    def sizes(self) -> Array:
        """The persons of each area."""
        return self.census.persons * self.predicted + self.observed(1.0)

    @cached_property
    def ranks(self) -> list[Array]:
        """At each level, each label's turn for random draws, whatever its type or position."""
        texts = ([str(_text(label)) for label in level.labels] for level in self.levels)
        return [np.argsort(np.lexsort((own, list(map(len, own))))) for own in texts]

    def direct(self, key: Key, weights: Array) -> Array:
        """An indicator of the sampled units."""
        indicator, regions = self.indicators[key[0]], self.levels[key[1]]
        codes, count = regions.codes[self.area], len(regions.labels)
        return indicator.by_group(self.y, weights, codes, count, self.line)

    def observed(self, values: Array | float) -> Array:
        """What the sampled units that count for themselves add to each area's total."""
        return np.bincount(self.area, self.persons * values, len(self.apart)) * self.apart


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
    fitted: FittedNestedError
    transform: Transform

    def __post_init__(self) -> None:
        data, self.law = self.fitted.data, Law.of(self.fitted)
        self.beta = data.basis.transform @ (data.origin + data.spread * self.law.beta[0])
        self.sigma_e = float(np.sqrt(self.law.sigma2_e[0, 0]))
        self.root = np.linalg.cholesky(self.fitted.fit.beta_covariance[0])

    @cached_property
    def bins(self) -> Bins:
        data, question = self.fitted.data, self.question
        root = data.spread * data.basis.transform @ self.root
        by_size = bool(question.simulated)
        return Bins.of(question.census, self.beta, root, self.sigma_e, question.predicted, by_size)

    @cached_property
    def sampled(self) -> Sampled:
        q = self.question
        location = linear(q.census.covariates.units, self.beta)
        return Sampled(q.area, location, q.y, q.persons, q.apart[q.area])

    @cached_property
    def order(self) -> Array:
        """The sampled units in the order in which they take their draws, whatever their rows'."""
        q = self.question
        return np.lexsort((q.weights, q.persons, self.sampled.location, q.y, q.ranks[0][q.area]))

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
        return [Group.all(level, self.bins, self.sampled, ranks, self.order) for level in levels]

    @cached_property
    def simulator(self) -> Simulator:
        question = self.question
        return Simulator(list(question.simulated.values()), self.transform, question.persons)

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
        areas, deviation = len(question.apart), np.sqrt(law.doubt + law.sigma2_e)[0]
        totals = {i: np.zeros(areas) for i in question.additive}
        stray = np.zeros(areas, dtype=bool)
        for block in question.census.blocks() if totals else ():
            m = linear(block.x, self.beta)
            stray[block.area[self._is_stray(m)]] = True
            m += law.effect[0].take(block.area)
            s = deviation.take(block.area)
            for i, one in question.additive.items():
                values = self.transform.expected(m, s, question.line, one.power)
                totals[i] += np.bincount(block.area, block.weighted(values), areas)
        return {
            i: np.where(question.predicted, totals[i], 0.0)
            + question.observed(one.of_units(question.y, question.line))
            for i, one in question.additive.items()
        }, stray

    def _simulated(self, level: int) -> Array:
        """The draws' mean, variance and undefined share, (3, indicators, groups)."""
        question, bins, groups = self.question, self.bins, self.groups[level]
        law = (
            bins.location + self.law.effect[0, bins.area],
            np.sqrt(bins.spread + self.sigma_e**2),
            np.sqrt(self.law.doubt[0]),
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
