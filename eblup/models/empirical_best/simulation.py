"""Simulated incomes of an area or a region, for the indicators that have no closed form."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from design_based.indicators import Indicator, Ranked
from design_based.inputs.regions import Regions
from design_based.inputs.table import Array
from eblup.kernels.transforms import Transform
from eblup.models.empirical_best.bins import Bins, sort_key

# More units than this are represented by this many, spread evenly over their bins.
MOST_UNITS = 2_000_000
_VALUES_AT_ONCE = 2**18


class Sampled(NamedTuple):
    """The sampled units: their `x'β̂`, and whether they are `apart` from the predicted ones."""

    area: Array
    location: Array
    y: Array
    persons: Array
    apart: Array


@dataclass(frozen=True, eq=False)
class Group:
    """An area or a region: `count` units of each of its `bins`, and the sampled units `apart`.

    Its other sampled units, `among`, are some of those of the bins: the ones at `twins`, which
    have about the same size and `x'β`. Bin i lies in the area `areas[area[i]]`.
    """

    bins: Array
    count: Array
    persons: Array
    areas: Array
    area: Array
    apart: Array
    among: Array
    twins: Array

    @classmethod
    def all(
        cls, regions: Regions, bins: Bins, sampled: Sampled, ranks: Array, order: Array
    ) -> list["Group"]:
        """Each region, with its areas in the order of their `ranks` and its sample in `order`."""
        size, by_rank = len(regions.labels), np.argsort(ranks)
        bins = replace(bins, area=ranks[bins.area])
        sampled, codes = sampled._replace(area=ranks[sampled.area]), regions.codes[by_rank]
        parts = (
            [rows[own] for own in _split(codes[of.area[rows]], size)]
            for of, rows in ((bins, np.argsort(bins.area, kind="stable")), (sampled, order))
        )
        groups = (cls._of(bins, own, sampled, units) for own, units in zip(*parts, strict=True))
        return [replace(group, areas=by_rank[group.areas]) for group in groups]

    @classmethod
    def _of(cls, bins: Bins, own: Array, sampled: Sampled, units: Array) -> "Group":
        size = bins.count[own].sum()
        kept = np.clip(np.rint(size), 1, MOST_UNITS)
        ends = np.rint(bins.count[own].cumsum() * (kept / size if len(own) else 0)).astype(np.intp)
        count = np.diff(ends, prepend=0)
        persons = bins.weight[own] / bins.count[own] * (size / kept)
        areas, area = np.unique(bins.area[own], return_inverse=True)

        among = units[~sampled.apart[units] & (len(units) <= kept) & (size <= MOST_UNITS)]
        wanted = sort_key(sampled.area[among], sampled.persons[among], sampled.location[among])
        among, wanted = among[np.argsort(wanted, kind="stable")], np.sort(wanted)
        # The margin keeps rounding from passing over a bin of one unit.
        location = bins.location[own]
        tops = location + 2 * np.sqrt(bins.spread[own]) + 1e-12 * np.abs(location)
        keys = sort_key(bins.area[own], bins.weight[own] / bins.count[own], tops)
        own_bin = np.searchsorted(keys, wanted)
        last = np.searchsorted(bins.area[own], sampled.area[among], side="right") - 1
        rank = np.arange(len(among))
        free = np.maximum.accumulate((ends - count)[np.minimum(own_bin, last)] - rank)
        twins = np.minimum(free, int(kept) - len(among)) + rank
        return cls(own, count, persons, areas, area, units[sampled.apart[units]], among, twins)


@dataclass(frozen=True, eq=False)
class Simulator:
    """Gives the `indicators` of simulated populations, as (indicators, populations)."""

    indicators: Sequence[Indicator]
    transform: Transform
    persons: Array  # of the sampled units

    def predicted(
        self,
        group: Group,
        law: tuple[Array, Array, Array],
        observed: Array,
        draws: int,
        rng: np.random.Generator,
    ) -> Array:
        """`law` is each bin's mean and deviation of t, and each area's deviation of its effect."""
        location, deviation, doubt = law
        location, deviation = location[group.bins], deviation[group.bins]
        effects = doubt[group.areas] * rng.standard_normal((draws, len(group.areas)))
        units, found = int(group.count.sum()), []
        step = max(_VALUES_AT_ONCE // (units + len(group.apart)), 1)
        deviation = np.repeat(deviation, group.count)
        for start in range(0, draws, step):
            means = location + effects[start : start + step, group.area]
            t = deviation * rng.standard_normal((len(means), units))
            t += np.repeat(means, group.count, axis=1)
            found.append(self._indicators(group, t, observed))
        return np.hstack(found)

    def true(
        self,
        group: Group,
        law: tuple[Array, Array],
        observed: Array,
        errors: Array,
        rng: np.random.Generator,
    ) -> Array:
        """One population, of which the sample with these standardised `errors` is a part."""
        location, deviation = (np.repeat(values[group.bins], group.count) for values in law)
        z = rng.standard_normal(len(location))
        z[group.twins] = errors[group.among]
        return self._indicators(group, (location + deviation * z)[None], observed)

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
