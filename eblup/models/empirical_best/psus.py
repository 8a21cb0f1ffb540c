"""The sample's PSUs, and what the population says of them and of the others."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from design_based.errors import counted
from design_based.inputs.table import Array
from design_based.sample import Sample
from design_based.totals import ratio
from eblup.models.multilevel.data import identified
from eblup.models.multilevel.effects import (
    Effect,
    PopulationLevels,
    guessed_psu_size,
    labelled_levels,
    read_effects,
)
from eblup.models.multilevel.kernel.families import FAMILIES


class Pool(NamedTuple):
    """An area's units that are not known to lie in a sampled PSU.

    The mean of their PSUs' effects has `share` times the variance of one. In it each sampled PSU
    has the weight `seen`, which is 0 where the population has labels.
    """

    share: Array
    seen: Array


@dataclass(frozen=True, eq=False)
class Psus:
    """`home` is the area of each sampled PSU.

    A population that labels them has `levels`, and `sampled` gives each level's place among the
    sample's PSUs, or −1. For any other, `guess` stands in for what its labels would show.
    """

    effect: Effect
    home: Array
    levels: PopulationLevels | None = None
    sampled: Array | None = None
    guess: Pool | None = None

    @classmethod
    def of(cls, sample: Sample, used: Array, effect: Effect, size: float | None) -> "Psus":
        """`size` is that of a typical PSU, if the user gave one."""
        home = np.zeros(effect.levels, dtype=np.intp)
        home[effect.code] = sample.area[used]
        labelled = _labelled(effect, sample, used)
        if not isinstance(labelled, str):
            levels, found = labelled
            sampled = np.full(len(levels.home), -1)
            sampled[found[found >= 0]] = effect.code[found >= 0]
            return cls(effect, home, levels, sampled)
        if size is None:
            ones, weights = np.ones(len(effect.code)), sample.totals.weights[used]
            size = guessed_psu_size(effect, sample, used, ones, weights, labelled)
        taken, sizes = np.bincount(effect.code), sample.sizes()
        held = np.maximum(size - taken * sample.unsampled_only, 0)
        together = np.bincount(home, held, len(sizes))
        seen = held / np.maximum(sizes, together)[home]
        rest = np.maximum(1 - together / sizes, 0)
        share = np.bincount(home, seen**2, len(sizes)) + rest * np.minimum(size / sizes, rest)
        return cls(effect, home, guess=Pool(share, seen))

    def pool(self, mass: Array, areas: int) -> Pool:
        """From how far its effect moves its area's total, for each of the population's levels."""
        assert self.levels is not None
        total, squares = (np.bincount(self.levels.home, v, areas) for v in (mass, mass**2))
        return Pool(ratio(squares, total**2, 1.0), np.zeros(len(self.home)))


def read_psus(sample: Sample, used: Array, y: Array, x: Array, size: float | None) -> Psus | None:
    """None, with a note, if the sample cannot tell a PSU's effect from the others."""
    effects = read_effects(sample, used, [], True)
    if len(identified(effects, FAMILIES["normal"], y, "reml", [])) == 1:
        why = "the survey has no PSUs. Name them as Survey(..., psu=)"
        if len(effects) > 1:
            why = "each sampled PSU has one unit, so sigma2_e holds their variance"
        if len(effects) > 1 and effects[1].levels < len(y):
            why = "each sampled area has one PSU. sigma2_u holds both, so the MSEs may be too small"
        sample.notes.append(f"clusters=True added no effect, since {why}.")
        return None
    # Numbered by what they hold, PSUs take the same random draws whatever their labels.
    code = effects[1].code
    order = np.lexsort([np.bincount(code, values) for values in (x.sum(axis=1), None, y)])
    return Psus.of(sample, used, replace(effects[1], code=np.argsort(order)[code]), size)


def _labelled(effect: Effect, sample: Sample, used: Array) -> tuple[PopulationLevels, Array] | str:
    """A population of the unsampled units rightly lacks any PSU that was taken whole."""
    population = sample.need_population("EmpiricalBest")
    if not sample.unsampled_only or not all(name in population.header for name in effect.columns):
        return labelled_levels(effect, sample, used)
    levels = PopulationLevels(effect, population)
    found = levels.find(sample.table.rows(used), sample.area[used])
    if lost := len(np.unique(effect.code[found < 0])):
        sample.notes.append(
            f"The population has no unit of {counted(lost, 'sampled PSU')}. Unless they were taken "
            "whole, check that both tables spell the labels alike."
        )
    return levels, found
