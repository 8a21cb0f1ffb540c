"""The units of a population, read in blocks, for a model that predicts them one by one."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from design_based.contradictions.covariates import check_column, check_covariates
from design_based.errors import InputError, listing
from design_based.indicators import household_sizes
from design_based.inputs.averaging import is_area_level
from design_based.inputs.labels import combine
from design_based.inputs.table import Array, Table, column_names
from design_based.inputs.terms import CodedRows, Coding, code_covariates
from design_based.rows.held import HeldRows, Result
from design_based.sample import Covariates, Outcome, Sample
from design_based.totals import indicator

Extra = Callable[[HeldRows], list[Array]] | None

_BLOCK = 2**15
_COMPARED = 2048  # about this many units show the spread of the covariates


class Block(NamedTuple):
    """Rows of so many `units` with covariates x, each of so many `persons`. None stands for 1."""

    area: Array
    x: Array
    units: Array | None
    persons: Array | None
    extra: Sequence[Array] = ()

    def weighted(self, values: Array) -> Array:
        for factor in (self.units, self.persons):
            values = values if factor is None else values * factor
        return values


class Census:
    """The covariates of the sample, and those of the population coded in the same way.

    `persons` is each area's number of them. A population in memory is coded only once. A model
    that is not `linear` cannot take rows of means.
    """

    def __init__(
        self,
        sample: Sample,
        text: str,
        outcome: Outcome,
        model: str,
        household: str | None = None,
        linear: bool = False,
    ) -> None:
        self._population = population = sample.need_population(model)
        sizes, self._household = population.area_sizes, household
        units, area = sample.table.rows(outcome.used), sample.area[outcome.used]
        self._coding, x = code_covariates(text, units)
        self._columns = [*self._coding.side.columns.values(), *column_names(household)]
        if linear:
            sample.check_means(self._coding, units, area)
        elif population.are_means:
            self.check_identical(self._coding, units, area, model)
        self._held = self._coded(population) if isinstance(population, HeldRows) else None

        means = np.zeros((len(sizes), x.shape[1]))
        self.persons = sizes if household is None else np.zeros(len(sizes))
        some, step = [], int(sizes.sum() // _COMPARED) | 1

        def summary(block: Block) -> tuple[Array, Array, Array | None]:
            members = indicator(block.area, len(sizes)).T
            sums = members @ (block.x if block.units is None else block.x * block.units[:, None])
            persons = None if household is None else members @ block.weighted(np.ones(len(block.x)))
            return block.x[::step].copy(), sums, persons

        for rows, sums, persons in self.each(summary):
            some.append(rows)
            means += sums
            if persons is not None:
                self.persons += persons
        sample.notes += self._coding.notes
        self.covariates = Covariates(self._coding.names, x.T, means / sizes[:, None])
        compared = None if population.has_sizes else np.vstack(some)
        check_covariates(sample, outcome, self.covariates, compared)
        if household is not None:
            subject, persons = (
                f"The household size {household!r}",
                household_sizes(units, household),
            )
            check_column(sample, outcome, subject, persons, self.persons / sizes)

    def each(
        self, function: Callable[[Block], Result], columns: Sequence[str] = (), extra: Extra = None
    ) -> Iterator[Result]:
        """A function of the rows, in order, and few enough at a time for the cache.

        It may run in another process. `extra` reads further `columns`.
        """
        if isinstance(self._population, HeldRows):
            return map(function, self._blocks(self._population, extra))
        found = self._population.each(
            [*self._columns, *columns], lambda part: list(map(function, self._blocks(part, extra)))
        )
        return chain.from_iterable(found)

    def area_means(self, column: str) -> Array:
        """Each area's mean of a numeric column, over its units."""
        sizes = self._population.area_sizes

        def sums(block: Block) -> Array:
            values = block.extra[0] if block.units is None else block.extra[0] * block.units
            return np.bincount(block.area, values, len(sizes))

        return sum(self.each(sums, [column], lambda part: [part.table.numbers(column)])) / sizes

    def _blocks(self, part: HeldRows, extra: Extra) -> Iterator[Block]:
        (x, persons), columns = self._held or self._coded(part), extra(part) if extra else []
        step = max(_BLOCK, len(part.area_sizes))
        for rows in (slice(i, i + step) for i in range(0, len(part.area), step)):
            yield Block(
                part.area[rows],
                x(rows),
                part.size[rows] if part.has_sizes else None,
                None if persons is None else persons[rows],
                [column[rows] for column in columns],
            )

    def _coded(self, part: HeldRows) -> tuple[CodedRows, Array | None]:
        """The rows of x, and the households' sizes."""
        persons = None if self._household is None else household_sizes(part.table, self._household)
        return self._coding.by_rows(part.table), persons

    def check_identical(self, coding: Coding, units: Table, area: Array, model: str) -> None:
        """Refuse rows of means, unless the covariates cannot differ between a row's units."""
        population = self._population
        varying = {
            coding.side.columns[alias]: np.isin(values, (0, 1)).all()
            for alias, values in coding.variables(units).items()
            if values.dtype.kind == "f" and not is_area_level(values, area)
        }
        household = self._household
        if (
            household is not None
            and household not in coding.side.columns.values()
            and not is_area_level(household_sizes(units, household), area)
        ):
            varying[household] = np.False_
        # A mean of zeros and ones that is itself 0 or 1 is the value of every unit.
        mixed = [name for name, binary in varying.items() if not binary]
        for part in () if mixed else population.batches(varying):
            mixed += [
                name for name in varying if not np.isin(part.table.numbers(name), (0, 1)).all()
            ]
        if mixed := mixed or population.falsified(coding, units, area):
            raise InputError(
                f"{model} needs each unit's own covariates, but the population's rows stand "
                f"for several units that may differ in {listing(dict.fromkeys(mixed))}. Pass a "
                "census of units, or set identical=True if all units of a row share its values."
            )


def linear(x: Array, beta: Array) -> Array:
    """`x'β` without BLAS, whose threads stall on so narrow a matrix when a core is busy."""
    return np.einsum("np,p->n", x, beta)


def summed(codes: Array, *values: Array) -> tuple[Array, Array]:
    """The codes that occur, and for each of the `values` a row of their sums."""
    place, distinct = pd.factorize(codes)
    return distinct, np.array([np.bincount(place, own) for own in values])


def added_up(keys: Sequence[Array], values: Iterable[Array]) -> pd.DataFrame:
    """The distinct rows of the `keys`, which are whole numbers, in order, and their sums."""
    code, count = np.zeros(len(keys[0])), 1.0
    for key in keys:
        if size := key.max() - key.min():
            code, count = code * (size + 1) + (key - key.min()), count * (size + 1)
    if count < 2.0**52:
        place, example = combine(code.astype(np.intp))
    else:
        place, example = combine(*(pd.factorize(key, sort=True)[0] for key in keys))
    columns = [*(key[example] for key in keys), *(np.bincount(place, own) for own in values)]
    return pd.DataFrame(np.array(columns).T, copy=False)


def merged(frame: pd.DataFrame, keys: int) -> pd.DataFrame:
    """The same of a frame, whose keys are so many first columns."""
    columns = list(frame.to_numpy().T)
    return added_up(columns[:keys], columns[keys:])
