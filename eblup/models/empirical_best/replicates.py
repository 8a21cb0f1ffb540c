"""Simulated samples and refits of empirical best predictions (González-Manteiga et al. 2008).

A replicate draws the area effects and the sampled units' errors, refits, and predicts again. The
true value of an additive indicator needs no other unit: given those draws, its mean and variance
are known. So the squared error is that of the mean, plus the variance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from design_based.indicators import Indicator
from design_based.inputs.regions import Regions
from design_based.inputs.table import Array
from design_based.totals import indicator as members
from eblup.kernels.transforms import Transform
from eblup.models.core.fitted import Draws
from eblup.models.empirical_best.bins import Bins
from eblup.models.empirical_best.prediction import Key, Prediction, mean_and_variance
from eblup.models.empirical_best.simulation import Group, Sampled, Simulator
from eblup.models.empirical_best.transform import Law, refitted
from eblup.models.nested_error.fitted import FittedNestedError

# A replicate's prediction takes few draws. The variance that they add is known, and is taken off.
_INNER_DRAWS = 4
_VALUES_AT_ONCE = 2**21
_LARGEST_BATCH = 32


class World(NamedTuple):
    """B replicates: the true area `effects`, the sampled units' standardised `errors` and incomes.

    Under its refit, a bin's t has the mean `location`, and about its area's effect the `variance`.
    """

    effects: Array
    errors: Array
    y: Array
    location: Array
    variance: Array
    doubt: Array


@dataclass(frozen=True, eq=False)
class Replicates:
    """A function of a span of replicates. It holds bins and no census, so it is light to send."""

    fitted: FittedNestedError
    transform: Transform
    root: Array
    bins: Bins
    sampled: Sampled
    line: float
    sizes: Array
    levels: list[Regions]
    additive: dict[int, Indicator]
    simulated: dict[int, Indicator]
    groups: list[list[Group]]
    simulator: Simulator
    ranks: list[Array]
    turns: Array  # of the sampled units, as `ranks` are of the areas and regions
    keys: list[Key]
    seed: int

    @classmethod
    def of(cls, prediction: Prediction, keys: list[Key], seed: int) -> "Replicates":
        question = prediction.question
        return cls(
            prediction.fitted,
            prediction.transform,
            prediction.root,
            prediction.bins,
            prediction.sampled,
            question.line,
            question.sizes,
            list(question.levels),
            question.additive,
            question.simulated,
            prediction.groups if question.simulated else [],
            prediction.simulator,
            question.ranks,
            np.argsort(prediction.order),
            keys,
            seed,
        )

    @property
    def deviations(self) -> Array:
        """σ_u and σ_e."""
        return self.fitted.data.spread * np.sqrt(self.fitted.components.theta[0])

    @property
    def batch(self) -> int:
        """How many replicates to draw at once."""
        width = max(len(self.bins.area), len(self.sampled.area))
        return min(max(_VALUES_AT_ONCE // width, 1), 4 if self.simulated else _LARGEST_BATCH)

    def __call__(self, span: range) -> Draws:
        """The rows of all the `keys` side by side."""
        found = {}
        with np.errstate(over="ignore", invalid="ignore"):
            world, kept = self.world(span)
            for i, one in self.additive.items():
                error, variance = self._additive(world, one)
                for j, regions in enumerate(self.levels):
                    size = regions.sum(self.sizes)
                    own, known = regions.sum(error) / size, regions.sum(variance) / size**2
                    found[i, j] = np.array([own, known, 0 * own])
            for j, groups in enumerate(self.groups):
                both = np.empty((3, len(self.simulated), len(kept), len(groups)))
                in_turn = [groups[k] for k in np.argsort(self.ranks[j])]
                for b, replicate in enumerate(kept):
                    drawn = self._simulated(World(*(a[b] for a in world)), in_turn, replicate)
                    both[:, :, b] = drawn[..., self.ranks[j]]
                found |= {(i, j): both[:, row] for row, i in enumerate(self.simulated)}
        errors, known, excess = np.concatenate([found[key] for key in self.keys], axis=2)
        return Draws(errors, np.ones(len(kept), dtype=bool), known, excess)

    def world(self, span: range) -> tuple[World, Array]:
        """The replicates whose refit converged, and their numbers."""
        (sigma_u, sigma_e), bins, sampled = self.deviations, self.bins, self.sampled
        areas, units = len(self.sizes), len(sampled.area)
        # Each replicate has its own stream, so no batch size or executor can change the numbers.
        z = np.array([self._stream(0, b).standard_normal(areas + units) for b in span])
        effects, errors = sigma_u * z.take(self.ranks[0], 1), z.take(areas + self.turns, 1)
        residuals = effects[:, sampled.area] + sigma_e * errors
        refits = refitted(self.fitted, residuals)
        law = Law.of(refits)
        missed = np.linalg.solve(self.root, np.nan_to_num(law.beta).T).T
        scatter = bins.scatter * (missed**2).mean(axis=1, keepdims=True)
        world = World(
            effects,
            errors,
            self.transform.inverse(sampled.location + residuals),
            bins.location + np.einsum("bp,cp->bc", missed, bins.x) + law.effect[:, bins.area],
            bins.spread + scatter + law.sigma2_e,
            law.doubt,
        )
        good = refits.components.converged
        return (world if good.all() else World(*(a[good] for a in world))), np.array(span)[good]

    def _additive(self, world: World, one: Indicator) -> tuple[Array, Array]:
        """Each area's error in its total but for the unsampled units' noise, and its variance."""
        bins, sampled, transform = self.bins, self.sampled, self.transform
        sigma_e, to_areas = self.deviations[1], members(bins.area, len(self.sizes))
        deviation = np.sqrt(world.variance + world.doubt[:, bins.area])
        predicted = transform.expected(world.location, deviation, self.line, one.power)
        location = bins.location + world.effects[:, bins.area]
        deviation = np.sqrt(bins.spread + sigma_e**2)
        true, noise = transform.moments(location, deviation, self.line, one.power)
        error = ((predicted - true) * bins.weight) @ to_areas
        noise = (noise * bins.squares) @ to_areas
        if sampled.apart.all():
            return error, noise
        # A census holds the sampled units too, whose errors have been drawn and have moved û.
        persons, to_areas = sampled.persons * ~sampled.apart, members(sampled.area, len(self.sizes))
        location = sampled.location + world.effects[:, sampled.area]
        true, own = transform.moments(location, sigma_e, self.line, one.power)
        error -= ((one.of_units(world.y, self.line) - true) * persons) @ to_areas
        return error, np.maximum(noise - (own * persons**2) @ to_areas, 0)

    def _simulated(self, world: World, groups: list[Group], replicate: int) -> Array:
        """One replicate's three parts of `Draws`, (3, indicators, groups)."""
        bins, simulator, rng = self.bins, self.simulator, self._stream(1, replicate)
        actual = (
            bins.location + world.effects[bins.area],
            np.sqrt(bins.spread + self.deviations[1] ** 2),
        )
        law = world.location, np.sqrt(world.variance), np.sqrt(world.doubt)
        true = [simulator.true(group, actual, world.y, world.errors, rng) for group in groups]
        draws = [simulator.predicted(group, law, world.y, _INNER_DRAWS, rng) for group in groups]
        mean, variance = mean_and_variance(np.stack(draws, axis=1))
        return np.array([mean - np.hstack(true), 0 * mean, variance / _INNER_DRAWS])

    def _stream(self, purpose: int, replicate: int) -> np.random.Generator:
        key = (purpose, int(replicate))
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))
