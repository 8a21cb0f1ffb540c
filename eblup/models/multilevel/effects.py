"""The sets of random effects: their levels in the sample, and in the population."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from design_based.errors import InputError, counted, listing
from design_based.inputs.labels import combine, locate, read_labels
from design_based.inputs.table import Array, Table, column_names
from design_based.rows.held import HeldRows, Rows
from design_based.sample import Sample
from eblup.models.core.neighbours import read_neighbours
from eblup.models.multilevel.kernel.prediction import POOLED
from eblup.models.multilevel.kernel.structures import Structure, on_map

# A level without a sample is drawn on its own from this share of an area's size. Smaller ones are
# many enough to be pooled.
_LARGE = 1 / 8
LARGEST_MAP = 50_000


@dataclass(frozen=True, eq=False)
class Effect:
    """`code` is the level of each sampled row, among those of the `columns`.

    A level that crosses areas counts once in each if the effect is `within` them. An effect with a
    `structure` has `count` levels, sampled or not. It enters each row with its `loading`.
    """

    name: str
    columns: tuple[str, ...]
    within: bool
    code: Array
    structure: Structure | None = None
    count: int = 0
    loading: Array | float = 1.0

    @property
    def levels(self) -> int:
        return self.count or int(self.code.max()) + 1

    @property
    def is_psu(self) -> bool:
        return self.name == "sigma2_psu"


def read_effects(
    sample: Sample, used: Array, groupings: list[tuple[str, ...]], clusters: bool
) -> list[Effect]:
    """The area's effect, the PSU's if there is one, and those of the formula."""
    survey, table, area = sample.survey, sample.table.rows(used), sample.area[used]

    def effect(name: str, columns: tuple[str, ...], within: bool) -> Effect:
        codes = [area] * within + [read_labels(table, [column]).codes for column in columns]
        return Effect(name, columns, within, combine(*codes)[0])

    effects, psu = [effect("sigma2_u", (), True)], survey._clusters
    implied = [set(column_names(survey.area))]
    if clusters and psu:
        strata = tuple(name for name in column_names(survey.strata) if name not in psu)
        own = effect("sigma2_psu", psu, True)
        nested = effect("sigma2_psu", (*strata, *psu), True) if strata else own
        effects.append(own if own.levels == nested.levels else nested)
        implied += [set(psu), set(psu) | implied[0]]
    for columns in (columns for columns in groupings if set(columns) not in implied):
        further = effect(f"sigma2_{':'.join(columns)}", columns, False)
        if further.name in ("sigma2_u", "sigma2_e", "sigma2_psu"):
            raise InputError(
                f"The variance of (1 | {columns[0]}) would be called {further.name}, which means "
                "something else. Rename the column, or if it is the PSU give it as Survey(psu=)."
            )
        if further.levels < 2:
            raise InputError(
                f"(1 | {':'.join(columns)}) has one level in the sample, so its variance cannot be "
                "estimated. Drop the term."
            )
        effects.append(further)
    return effects


def map_effect(neighbours: Any, areas: pd.Index, area: Array, notes: list[str]) -> Effect:
    """The part of a BYM2 effect that follows the map, for sampled rows in each `area`."""
    if len(areas) > LARGEST_MAP:
        raise InputError(
            f"A map may have up to {LARGEST_MAP:,} areas, and this has {len(areas):,}. Fit its "
            "regions one at a time, or leave neighbours= out."
        )
    return Effect(
        "phi", (), False, area, on_map(read_neighbours(neighbours, areas, notes)), len(areas)
    )


class Placed(NamedTuple):
    """An effect's `ids` for the population's levels, and for the `sampled` rows.

    An id is a level of the sample, one of the `new` levels after those, or `POOLED`. Where the
    population has no labels, `share` stands in for `PopulationLevels.share`.
    """

    ids: Array
    sampled: Array
    new: int
    share: Array | None = None


class PopulationLevels:
    """An effect's levels in a population, which may be read in batches."""

    def __init__(self, effect: Effect, population: Rows) -> None:
        for column in effect.columns:
            if column not in population.header:
                raise InputError(
                    f"The formula has an effect of {column!r}, but the population has only "
                    f"{listing(population.header.frame.columns, 12)}. Add that column, so that "
                    "each unit can be given its effect, or drop the term."
                )
        self.effect, self._rows = effect, population.cells(effect.columns)
        labels = [read_labels(self._rows.table, [column]) for column in effect.columns]
        self._labels = [own.levels for own in labels]
        # A census lists a PSU's units together, so only the first of each run is looked up.
        columns = [self._rows.area, *(own.codes for own in labels)]
        starts = np.flatnonzero(np.append(True, np.any([c[1:] != c[:-1] for c in columns], axis=0)))
        area, *codes = (column[starts] for column in columns)
        level, keys = pd.factorize(self._key(area, codes), sort=True)
        self._level = np.repeat(level, np.diff(starts, append=len(columns[0])))
        self._keys = pd.Index(keys)

    def of(self, part: HeldRows) -> Array:
        """The level of each row of a batch."""
        return self._level if part is self._rows else self.find(part.table, part.area)

    def find(self, table: Table, area: Array) -> Array:
        """The level of each row of any table, or −1."""
        own = (read_labels(table, [column]) for column in self.effect.columns)
        codes = [
            locate(o.levels, known)[o.codes] for o, known in zip(own, self._labels, strict=True)
        ]
        known = np.all([code >= 0 for code in codes], axis=0)
        key = self._key(area, [np.maximum(code, 0) for code in codes])
        return np.where(known, self._keys.get_indexer(key), -1)

    def place(self, found: Array, keep_seen: bool) -> Placed:
        """From the level that was `found` for each sampled row."""
        effect, rows, ids = self.effect, self._rows, np.full(len(self._keys), POOLED)
        if keep_seen:
            ids[found[found >= 0]] = effect.code[found >= 0]
        least = np.full(len(ids), np.inf)  # of the areas that a level lies in
        np.minimum.at(least, self._level, rows.area_sizes.astype(float)[rows.area])
        large = np.bincount(self._level, rows.size) >= _LARGE * least
        new = np.flatnonzero(large & (ids == POOLED))
        ids[new] = effect.levels + np.arange(len(new))
        return Placed(ids, np.where(found >= 0, ids[found], POOLED), len(new))

    @cached_property
    def home(self) -> Array:
        """An area that each level lies in."""
        home = np.zeros(len(self._keys), dtype=np.intp)
        home[self._level] = self._rows.area
        return home

    def share(self, mass: Array) -> Array:
        """The variance of each area's mean pooled effect over that of one, from their mass."""
        total, squares = (
            np.bincount(self.home, v, len(self._rows.levels)) for v in (mass, mass**2)
        )
        return squares / np.maximum(total, 1e-150) ** 2

    def _key(self, area: Array, codes: list[Array]) -> Array:
        shape = (len(self._rows.levels), *map(len, self._labels))
        return np.asarray(np.ravel_multi_index((area * self.effect.within, *codes), shape))


def labelled_levels(
    effect: Effect, sample: Sample, used: Array
) -> tuple[PopulationLevels, Array] | str:
    """The population's levels with each sampled row's among them, or why it labels no PSUs."""
    population = sample.need_population("An effect")
    if effect.is_psu and not all(column in population.header for column in effect.columns):
        return f"has no column {listing(effect.columns)}"
    levels = PopulationLevels(effect, population)
    found = levels.find(sample.table.rows(used), sample.area[used])
    lost = len(np.unique(effect.code[found < 0]))
    if effect.is_psu and lost > effect.levels / 2:
        return f"labels its PSUs otherwise ({lost:,} were not found)"
    if lost:
        sample.notes.append(
            f"The population lacks {counted(lost, 'level')} of {listing(effect.columns)} that "
            "the sample has, so no other unit shares their effects. Check that both tables "
            "spell the labels alike."
        )
    return levels, found


def guessed_psu_size(
    effect: Effect, sample: Sample, used: Array, units: Array, weights: Array, why: str
) -> float:
    """The typical size of a PSU, from the `units` of the sampled rows and their weights."""
    survey, taken = sample.survey, np.bincount(effect.code, units)
    stands_for = np.bincount(effect.code, weights * units)
    fraction = survey._fraction[survey._strata.codes[used]]
    sizes = np.bincount(effect.code, weights * units * fraction)
    # Without a first-stage fraction, the two stages are taken to thin the sample alike.
    sizes = np.where(sizes > 0, sizes, np.sqrt(taken * np.abs(stands_for)))
    size = float(np.maximum(sizes, taken).mean())
    if not fraction.all() and sample.known_sizes is not None:
        sample.notes.append(
            f"The population {why}, so the intervals take a PSU to hold about {size:,.0f} "
            "units, a guess from the weights. Label the population's PSUs as the sample's "
            "are, or give their typical size as psu_size=."
        )
    return size
