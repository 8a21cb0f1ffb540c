"""Simulated samples and refits of empirical best predictions (González-Manteiga et al. 2008).

A replicate draws a sample, refits, and predicts again. The true value of an additive indicator is
known in its mean and variance, so the squared error is that of the mean, plus the variance.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from design_based.indicators import Indicator, Ranked
from design_based.inputs.regions import Regions
from design_based.inputs.table import Array
from design_based.totals import indicator as members
from design_based.totals import ratio
from eblup.models.core.fitted import Draws
from eblup.models.empirical_best.fits import Refits
from eblup.models.empirical_best.prediction import Prediction, mean_and_variance
from eblup.models.empirical_best.psus import Pool
from eblup.models.empirical_best.question import Key
from eblup.models.empirical_best.shapes import Shapes
from eblup.models.empirical_best.simulation import Expected, Group, Simulator
from eblup.models.empirical_best.worlds import Truth, World, residual_shapes

# A replicate's prediction takes few draws. The variance that they add is known, and is taken off.
_INNER_DRAWS = 4
_VALUES_AT_ONCE = 2**21
_LARGEST_BATCH = 32


@dataclass(frozen=True, eq=False)
class Replicates:
    """A function of a span of replicates. It holds bins and no census, so it is light to send.

    `relative` is a line's share of the median, and the weights from which that is estimated.
    """

    truth: Truth
    refit: Callable[[Array], Refits]
    deviations: Array
    root: Array
    home: Array
    pool: Pool | None
    relative: tuple[float, Array] | None
    levels: list[Regions]
    additive: dict[int, tuple[Indicator, Pool | None]]
    simulated: dict[int, Indicator]
    groups: list[list[Group]]
    simulator: Simulator
    ranks: list[Array]
    turns: Array  # of the sampled units, as `ranks` are of the areas and regions
    keys: list[Key]
    seed: int

    @classmethod
    def of(
        cls, prediction: Prediction, keys: list[Key], seed: int, resampled: bool = False
    ) -> "Replicates":
        """If `resampled`, the draws have the shapes of the residuals, and else they are normal."""
        question, fit, bins = prediction.question, prediction.fit, prediction.bins
        truth = Truth(
            prediction.transform,
            residual_shapes(prediction) if resampled else Shapes(),
            fit.deviations[1],
            bins,
            np.broadcast_to(fit.deviations[2] * np.sqrt(fit.relative(bins.z)), bins.area.shape),
            prediction.sampled,
            question.sizes,
        )
        share = question.median_share
        return cls(
            truth,
            fit.refit,
            fit.deviations,
            fit.root,
            question.units.home,
            prediction.pool(),
            None if share is None else (share, question.design_weights),
            list(question.levels),
            {i: (one, prediction.pool(one)) for i, one in question.additive.items()},
            question.simulated,
            prediction.groups if question.simulated else [],
            prediction.simulator,
            question.ranks,
            np.argsort(prediction.order),
            keys,
            seed,
        )

    @property
    def batch(self) -> int:
        """How many replicates to draw at once."""
        width = max(len(self.truth.bins.area), len(self.turns))
        return min(max(_VALUES_AT_ONCE // width, 1), 4 if self.simulated else _LARGEST_BATCH)

    def __call__(self, span: range) -> Draws:
        """The rows of all the `keys` side by side."""
        found = {}
        with np.errstate(over="ignore", invalid="ignore"):
            world, kept = self.world(span)
            lines = self._lines(world)
            for i, (one, pool) in self.additive.items():
                error, variance = self._additive(world, one, pool, lines)
                for j, regions in enumerate(self.levels):
                    size = regions.sum(self.truth.sizes)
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
        bins, sampled = self.truth.bins, self.truth.sampled
        effects, others, errors = self._drawn(span)
        residuals = effects.take(sampled.level, axis=1) + sampled.scale * errors
        law, good, variances = self.refit(residuals)
        missed = np.linalg.solve(self.root, np.nan_to_num(law.beta).T).T
        scatter = bins.scatter * (missed**2).mean(axis=1, keepdims=True)
        relative = 1.0 if variances is None else np.array([v.relative(bins.z) for v in variances])
        world = World(
            effects,
            others,
            errors,
            self.truth.transform.inverse(sampled.location + residuals),
            bins.location + np.einsum("bp,cp->bc", missed, bins.x) + law.effect.take(bins.level, 1),
            bins.spread + scatter + law.sigma2_e * relative,
            law.shared(self.home),
            law.doubt,
            law.carry,
            law.own,
        )
        return (world if good.all() else World(*(a[good] for a in world))), np.array(span)[good]

    def _drawn(self, span: range) -> tuple[Array, Array, Array]:
        """The `effects`, `others` and `errors` of a `World`."""
        (sigma_u, sigma_psu, _), shapes, ranks = self.deviations, self.truth.shapes, self.ranks[0]
        # Each replicate has its own stream, so no batch size or executor can change the numbers.
        streams = [self._stream(0, b) for b in span]
        effects, errors = (
            np.array([shape.draw(rng, len(turns)) for rng in streams]).take(turns, axis=1)
            for shape, turns in ((shapes.area, ranks), (shapes.error, self.turns))
        )
        effects *= sigma_u
        if self.pool is None:
            return effects, 0 * effects, errors
        drawn = sigma_psu * np.array([shapes.psu.draw(rng, len(self.home)) for rng in streams])
        psus, home, (share, seen) = drawn[:, len(ranks) :], self.home[len(ranks) :], self.pool
        loading, to_areas = ratio(seen, np.sqrt(share)[home], 0.0), members(home, len(ranks))
        rest = np.sqrt(np.maximum(1 - loading**2 @ to_areas, 0))
        others = (psus * loading) @ to_areas + rest * drawn.take(ranks, axis=1)
        return np.hstack([effects, effects[:, home] + psus]), others, errors

    def _lines(self, world: World) -> tuple[Array, Array] | None:
        """A relative line as each sample gives it, and as its population does, (B, 1)."""
        if self.relative is None or not len(world.y):
            return None
        share, weights = self.relative
        median = Ranked(world.y, weights).quantile(0.5)[:, None]
        lines = share * np.array([median, self.truth.median(world, self.pool, median)])
        estimated, true = np.where(lines > 0, lines, np.nan)
        return estimated, true

    def _additive(
        self, world: World, one: Indicator, pool: Pool | None, lines: tuple[Array, Array] | None
    ) -> tuple[Array, Array]:
        """Each area's error in its total but for the unsampled units' noise, and its variance."""
        truth, bins = self.truth, self.truth.bins
        line, true_line = lines or (bins.line, None)
        deviation = np.sqrt(world.variance + world.shared.take(bins.level, axis=1))
        predicted = truth.transform.expected(world.location, deviation, line, one.power)
        true, noise = truth.totals(world, one, pool, true_line)
        error = truth.of_bins(predicted * bins.weight) - true
        if true_line is not None:
            error += truth.observed(world, one, line) - truth.observed(world, one, true_line)
        return error, noise

    def _simulated(self, world: World, groups: list[Group], replicate: int) -> Array:
        """One replicate's three parts of `Draws`, (3, indicators, groups)."""
        truth, simulator, rng = self.truth, self.simulator, self._stream(1, replicate)
        bins, effects = truth.bins, world.effects.copy()
        if self.pool is not None:
            effects[: len(world.others)] += np.sqrt(self.pool.share) * world.others
        location, deviation = (
            bins.location + effects[bins.level],
            np.sqrt(bins.spread + truth.scale**2),
        )
        actual = location, deviation, truth.sigma_psu, truth.shapes
        variance, doubt, own = map(np.sqrt, (world.variance, world.doubt, world.own))
        law = Expected(world.location, variance, doubt, world.carry, own)
        true = [simulator.true(group, actual, world.y, world.errors, rng) for group in groups]
        draws = [simulator.predicted(group, law, world.y, _INNER_DRAWS, rng) for group in groups]
        mean, variance = mean_and_variance(np.stack(draws, axis=1))
        return np.array([mean - np.hstack(true), 0 * mean, variance / _INNER_DRAWS])

    def _stream(self, purpose: int, replicate: int) -> np.random.Generator:
        key = (purpose, int(replicate))
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))
