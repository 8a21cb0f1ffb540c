"""Simulated incomes of an area or a region, for the indicators that have no closed form."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from design_based.indicators import Indicator, Line, Ranked
from design_based.inputs.regions import Regions
from design_based.inputs.table import Array
from eblup.kernels.transforms import Transform
from eblup.models.empirical_best.bins import Bins, sort_key
from eblup.models.empirical_best.shapes import Shapes

# More units than this are represented by this many, spread evenly over their bins.
MOST_UNITS = 2_000_000
_VALUES_AT_ONCE = 2**18


class Sampled(NamedTuple):
    """The sampled units: their `x'β̂`, and whether they are `apart` from the predicted ones.

    `level` is that of their own effects, and `listed` that at which the population has them.
    `scale` is the deviation of their errors.
    """

    area: Array
    level: Array
    listed: Array
    scale: Array | float
    line: Line
    location: Array
    y: Array
    persons: Array
    apart: Array


@dataclass(frozen=True, eq=False)
class Group:
    """An area or a region: `count` units of each of its `bins`, and the sampled units `apart`.

    Its other sampled units, `among`, are some of those of the bins: the ones at `twins`, which
    have about the same size and `x'β`. Bin i lies in the area `areas[area[i]]`, and in the level
    `levels[level[i]]`.
    """

    bins: Array
    count: Array
    persons: Array
    areas: Array
    area: Array
    levels: Array
    level: Array
    apart: Array
    among: Array
    twins: Array

    @classmethod
    def all(
        cls, regions: Regions, bins: Bins, sampled: Sampled, ranks: Array, home: Array, order: Array
    ) -> list["Group"]:
        """Each region, with its areas in the order of their `ranks` and its sample in `order`.

        `home` is the area of each level.
        """
        size, by_rank = len(regions.labels), np.argsort(ranks)
        by_turn = np.argsort(ranks[home], kind="stable")
        turns, codes = np.argsort(by_turn), regions.codes[by_rank]
        bins = replace(bins, area=ranks[bins.area], level=turns[bins.level])
        sampled = sampled._replace(area=ranks[sampled.area], listed=turns[sampled.listed])
        parts = (
            [rows[own] for own in _split(codes[of.area[rows]], size)]
            for of, rows in ((bins, np.argsort(bins.area, kind="stable")), (sampled, order))
        )
        groups = (cls._of(bins, own, sampled, units) for own, units in zip(*parts, strict=True))
        return [
            replace(own, areas=by_rank[own.areas], levels=by_turn[own.levels]) for own in groups
        ]

    @classmethod
    def _of(cls, bins: Bins, own: Array, sampled: Sampled, units: Array) -> "Group":
        size = bins.count[own].sum()
        kept = np.clip(np.rint(size), 1, MOST_UNITS)
        ends = np.rint(bins.count[own].cumsum() * (kept / size if len(own) else 0)).astype(np.intp)
        count = np.diff(ends, prepend=0)
        persons = bins.weight[own] / bins.count[own] * (size / kept)
        areas, area = np.unique(bins.area[own], return_inverse=True)
        levels, level = np.unique(bins.level[own], return_inverse=True)

        among = units[~sampled.apart[units] & (len(units) <= kept) & (size <= MOST_UNITS)]
        wanted = sort_key(sampled.listed[among], sampled.persons[among], sampled.location[among])
        among, wanted = among[np.argsort(wanted, kind="stable")], np.sort(wanted)
        # The margin keeps rounding from passing over a bin of one unit.
        location = bins.location[own]
        tops = location + 2 * np.sqrt(bins.spread[own]) + 1e-12 * np.abs(location)
        keys = sort_key(bins.level[own], bins.weight[own] / bins.count[own], tops)
        own_bin = np.searchsorted(keys, wanted)
        last = np.searchsorted(bins.area[own], sampled.area[among], side="right") - 1
        rank = np.arange(len(among))
        free = np.maximum.accumulate((ends - count)[np.minimum(own_bin, last)] - rank)
        twins = np.minimum(free, int(kept) - len(among)) + rank
        apart = units[sampled.apart[units]]
        return cls(own, count, persons, areas, area, levels, level, apart, among, twins)


class Expected(NamedTuple):
    """What one fit says of the bins: the mean and the deviation of t, given the effects.

    The effects' errors have the deviations `doubt` and `own`, and `carry`, as in `Law`.
    """

    location: Array
    deviation: Array
    doubt: Array
    carry: Array
    own: Array


@dataclass(frozen=True, eq=False)
class Simulator:
    """Gives the `indicators` of simulated populations, as (indicators, populations).

    Under the two-fold model a level's units are dealt out to so many PSUs as `parts` says.
    """

    indicators: Sequence[Indicator]
    transform: Transform
    persons: Array  # of the sampled units
    parts: Array | None

    def predicted(
        self, group: Group, law: Expected, observed: Array, draws: int, rng: np.random.Generator
    ) -> Array:
        """So many populations, given the sample's `observed` incomes."""
        location, carry = law.location[group.bins], law.carry[group.levels][group.level]
        effects = law.doubt[group.areas] * rng.standard_normal((draws, len(group.areas)))
        units, found = int(group.count.sum()), []
        step = max(_VALUES_AT_ONCE // (units + len(group.apart)), 1)
        deviation = np.repeat(law.deviation[group.bins], group.count)
        psu, level = self._dealt(group)
        own = law.own[group.levels[level]]
        for start in range(0, draws, step):
            means = location + carry * effects[start : start + step, group.area]
            t = deviation * rng.standard_normal((len(means), units))
            t += np.repeat(means, group.count, axis=1)
            if len(own):
                t += (own * rng.standard_normal((len(means), len(own)))).take(psu, axis=1)
            found.append(self._indicators(group, t, observed))
        return np.hstack(found)

    def true(
        self,
        group: Group,
        law: tuple[Array, Array, float, Shapes],
        observed: Array,
        errors: Array,
        rng: np.random.Generator,
    ) -> Array:
        """One population, of which the sample with these standardised `errors` is a part.

        `law` has each bin's mean and deviation of t, σ_psu and the shapes. A level's mean effect is
        in its bins' means already, so its PSUs only differ from each other.
        """
        location, deviation = (np.repeat(values[group.bins], group.count) for values in law[:2])
        sigma_psu, shapes = law[2:]
        z = shapes.error.draw(rng, len(location))
        z[group.twins] = errors[group.among]
        psu, level = self._dealt(group)
        if len(level):
            own = sigma_psu * shapes.psu.draw(rng, len(level))
            location += (own - (np.bincount(level, own) / np.bincount(level))[level])[psu]
        return self._indicators(group, (location + deviation * z)[None], observed)

    def _dealt(self, group: Group) -> tuple[Array, Array]:
        """Each unit's PSU, and each PSU's place among the group's levels."""
        if self.parts is None:
            return np.empty(0, np.intp), np.empty(0, np.intp)
        parts = self.parts[group.levels]
        first, count = (
            np.repeat(v[group.level], group.count) for v in (parts.cumsum() - parts, parts)
        )
        return first + np.arange(len(first)) % count, np.repeat(np.arange(len(parts)), parts)

    def _indicators(self, group: Group, t: Array, observed: Array) -> Array:
        y, persons = self.transform.inverse(t), np.repeat(group.persons, group.count)
        if len(group.apart):
            y = np.hstack([y, np.tile(observed[group.apart], (len(y), 1))])
            persons = np.concatenate([persons, self.persons[group.apart]])
        ranked = Ranked(y, persons)
        return np.array([indicator.of_ranked(ranked) for indicator in self.indicators])


def _split(codes: Array, size: int) -> list[Array]:
    """The positions of each code, in their order."""
    return np.split(
        np.argsort(codes, kind="stable"), np.bincount(codes, minlength=size).cumsum()[:-1]
    )
