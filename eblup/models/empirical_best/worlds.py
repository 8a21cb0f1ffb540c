"""The populations that a bootstrap draws, and the true values of sums over their units.

A replicate draws the effects of the areas and of the sampled PSUs, and the sampled units' errors.
The true value of an additive indicator needs no other unit: given those draws, its mean and
variance are known.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from design_based.indicators import Indicator, Line
from design_based.inputs.table import Array
from design_based.totals import indicator as members
from design_based.totals import ratio
from eblup.kernels.transforms import Transform
from eblup.models.empirical_best.bins import Bins
from eblup.models.empirical_best.prediction import Prediction
from eblup.models.empirical_best.psus import Pool
from eblup.models.empirical_best.shapes import Mixture, Shape, Shapes
from eblup.models.empirical_best.simulation import Sampled

_HEADCOUNT = Indicator.of("headcount")
_MEDIAN_STEPS = 3


class World(NamedTuple):
    """B replicates: each level's true `effects`, the sampled units' standardised `errors`, and y.

    `others` stands for the effects of an area's pooled PSUs: it is their mean, scaled up to the
    variance of one. Under its refit, a bin's t has the mean `location`, and given the effects the
    `variance`. The rest is the refit's `Law`.
    """

    effects: Array
    others: Array
    errors: Array
    y: Array
    location: Array
    variance: Array
    shared: Array
    doubt: Array
    carry: Array
    own: Array


def residual_shapes(prediction: Prediction) -> Shapes:
    """The shapes of the predicted effects and errors, each over its own standard deviation."""
    law, sampled, home = prediction.law, prediction.sampled, prediction.question.units.home
    (sigma2_u, sigma2_psu, sigma2_e), areas = prediction.fit.deviations**2, law.doubt.shape[1]
    effect, doubt, psus = law.effect[0], law.doubt[0], slice(areas, None)

    def shape(
        values: Array, whole: Array | float, unknown: Array, by: Array | float = 1.0
    ) -> Shape:
        weights = by * (unknown < 0.999 * whole)
        telling = weights > 0
        return Shape.of(values[telling] / np.sqrt((whole - unknown)[telling]), weights[telling])

    of_psus = law.own[0, psus] + (1 - law.carry[0, psus]) ** 2 * doubt[home[psus]]
    psu = shape(effect[psus] - effect[home[psus]], sigma2_psu, of_psus)
    unknown, weights = prediction.shared[sampled.level], prediction.question.weights
    error = shape(prediction.residuals, sampled.scale**2, unknown, weights)
    pooled = error.plus(psu, sigma2_psu / (sigma2_psu + sigma2_e))
    return Shapes(shape(effect[:areas], sigma2_u, doubt), psu, error, pooled)


@dataclass(frozen=True, eq=False)
class Truth:
    """The fitted model as a bootstrap's truth. `scale` is the deviation of each bin's errors."""

    transform: Transform
    shapes: Shapes
    sigma_psu: float
    bins: Bins
    scale: Array
    sampled: Sampled
    sizes: Array

    def totals(
        self, world: World, one: Indicator, pool: Pool | None, line: Line | None = None
    ) -> tuple[Array, Array]:
        """Each area's total over its predicted units: its mean given the draws, and its variance.

        A `line` replaces the units' own.
        """
        bins, sampled, transform, shape = self.bins, self.sampled, self.transform, self.shapes.error
        of_bins, of_sample = (bins.line, sampled.line) if line is None else (line, line)
        location = bins.location + world.effects.take(bins.level, axis=1)
        if pool is not None:
            own = slice(np.searchsorted(bins.level, len(self.sizes)))
            whole = np.hypot(self.scale[own], self.sigma_psu)
            pooled = Mixture(self.shapes.pooled, location[:, own], bins.spread[own], whole)
            lines = np.asarray(of_bins)[own] if np.ndim(of_bins) == 1 else of_bins
            average = pooled.expected(transform, lines, one.power)
            location[:, own] += world.others.take(bins.area[own], axis=1)
        given = Mixture(shape, location, bins.spread, self.scale)
        true, noise = given.moments(transform, of_bins, one.power)
        if pool is not None:
            # Were the pooled PSUs one, they would move the total so far. Many move it less.
            true[:, own] = average + np.sqrt(pool.share)[bins.area[own]] * (true[:, own] - average)
        total, noise = self.of_bins(true * bins.weight), self.of_bins(noise * bins.squares)
        if sampled.apart.all():
            return total, noise
        # A census holds the sampled units too, whose errors have been drawn and have moved û.
        location = sampled.location + world.effects.take(sampled.level, axis=1)
        given, persons = (
            Mixture(shape, location, 0.0, sampled.scale),
            sampled.persons * ~sampled.apart,
        )
        true, drawn = given.moments(transform, of_sample, one.power)
        total += self.of_sample((one.of_units(world.y, of_sample) - true) * persons)
        return total, np.maximum(noise - self.of_sample(drawn * persons**2), 0)

    def observed(self, world: World, one: Indicator, line: Line) -> Array:
        """What the sampled units that count for themselves add to each area's total."""
        return self.of_sample(
            one.of_units(world.y, line) * self.sampled.persons * self.sampled.apart
        )

    def median(self, world: World, pool: Pool | None, near: Array) -> Array:
        """The median of each whole population, (B, 1), from a value that is `near` it."""

        def below(t: Array) -> Array:
            line = self.transform.inverse(t)
            poor = self.totals(world, _HEADCOUNT, pool, line)[0]
            poor += self.observed(world, _HEADCOUNT, line)
            return poor.sum(axis=1, keepdims=True) / self.sizes.sum()

        t = self.transform.forward(near)
        low, high = self.transform.forward(np.quantile(world.y, [0.4, 0.6], axis=1, keepdims=True))
        run = ratio(high - low, below(high) - below(low), 0.0)
        for _ in range(_MEDIAN_STEPS):
            t = t + run * (0.5 - below(t))
        return self.transform.inverse(t)

    def of_bins(self, values: Array) -> Array:
        """Sums by area."""
        return np.asarray(values @ self._members[0])

    def of_sample(self, values: Array) -> Array:
        """Sums by area."""
        return np.asarray(values @ self._members[1])

    @cached_property
    def _members(self) -> list[Any]:
        return [members(of.area, len(self.sizes)) for of in (self.bins, self.sampled)]
