"""The population's units as empirical best prediction reads them: in blocks, or as cells."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from design_based.errors import InputError, listing
from design_based.indicators import household_sizes
from design_based.inputs.averaging import is_area_level
from design_based.inputs.labels import combine
from design_based.inputs.streamed import condensed
from design_based.inputs.table import Array, Table, column_names
from design_based.inputs.terms import code_covariates
from design_based.rows.held import HeldRows
from design_based.sample import Covariates, Outcome, Sample
from design_based.totals import indicator

_BLOCK = 2**15
# A cell spans this many σ_e. Standing in for its units by a normal distribution with their mean
# and variance then moves a probability by about 1e-4 at most (its third-order Taylor term).
_WIDTH = 0.25
# Whole household sizes up to this one fall in classes of their own.
_CLASSES = 64


class Block(NamedTuple):
    """Rows of so many `units` with covariates x, each of so many `persons`. None stands for 1."""

    area: Array
    x: Array
    units: Array | None
    persons: Array | None

    def weighted(self, values: Array) -> Array:
        for factor in (self.units, self.persons):
            values = values if factor is None else values * factor
        return values


class Census:
    """The covariates of the sample, and those of the population coded in the same way.

    `persons` is each area's number of them. A population in memory is coded only once.
    """

    def __init__(self, sample: Sample, text: str, outcome: Outcome, household: str | None) -> None:
        self._population = population = sample.need_population("EmpiricalBest")
        sizes, self._household = sample.sizes("EmpiricalBest"), household
        units, area = sample.table.rows(outcome.used), sample.area[outcome.used]
        self._coding, x = code_covariates(text, units)
        self._columns = [*self._coding.side.columns.values(), *column_names(household)]
        if population.are_means:
            self._check_identical(units, area)
        self._held = self._block(population) if isinstance(population, HeldRows) else None

        means = np.zeros((len(sizes), x.shape[1]))
        self.persons = sizes if household is None else np.zeros(len(sizes))
        for block in self.blocks():
            members = indicator(block.area, len(sizes)).T
            means += members @ (block.x if block.units is None else block.x * block.units[:, None])
            if household is not None:
                self.persons += members @ block.weighted(np.ones(len(block.area)))
        self.covariates = Covariates(self._coding.names, x, means / sizes[:, None])

    def blocks(self) -> Iterator[Block]:
        """All the rows, few enough at a time for the processor's cache."""
        for part in self._population.batches(self._columns):
            whole = self._held or self._block(part)
            step = max(_BLOCK, len(part.area_sizes))
            for start in range(0, len(whole.area), step):
                yield Block(*(None if a is None else a[start : start + step] for a in whole))  # type: ignore[arg-type]

    def _block(self, part: HeldRows) -> Block:
        return Block(
            part.area,
            self._coding.matrix(part.table),
            part.size if part.has_sizes else None,
            None if self._household is None else household_sizes(part.table, self._household),
        )

    def _check_identical(self, units: Table, area: Array) -> None:
        """Refuse rows of means, unless the covariates cannot differ between a row's units."""
        coding, population = self._coding, self._population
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
                "EmpiricalBest needs each unit's own covariates, but the population's rows stand "
                f"for several units that may differ in {listing(dict.fromkeys(mixed))}. Pass a "
                "census of units, or set identical=True if all units of a row share its values."
            )


@dataclass(frozen=True, eq=False)
class Cells:
    """The units of each area, merged where their `x'β` nearly agree, in the order of `sort_key`.

    A cell has `count` units, of h persons each; `weight` is `Σ h` and `squares` is `Σ h²`. Its
    `x'β` have the mean `location` and the variance `spread`. In coordinates in which the error of
    β̂ is standard normal, its x have the mean `x` and variances that add up to `scatter`.
    """

    area: Array
    count: Array
    weight: Array
    squares: Array
    location: Array
    spread: Array
    x: Array
    scatter: Array

    @classmethod
    def of(
        cls, census: Census, beta: Array, root: Array, sigma_e: float, areas: Array, by_size: bool
    ) -> "Cells":
        """The cells of the marked `areas`. If `by_size`, a cell's households are of one size."""
        width = _WIDTH * sigma_e

        def frames() -> Iterator[pd.DataFrame]:
            for block in census.blocks():
                ones = np.ones(len(block.area))
                persons = ones if block.persons is None else block.persons
                weight, position = block.weighted(ones), linear(block.x, beta) / width
                step, x = np.floor(position), np.einsum("np,pq->qn", block.x, root)
                kind = _size_class(persons) if by_size else 0 * ones
                within = position - step
                sums = [1 / persons, ones, persons, within, within**2, (x**2).sum(axis=0), *x]
                yield pd.DataFrame(
                    np.array([block.area, kind, step, *(weight * s for s in sums)]).T
                )

        merged = condensed(frames(), _merged).to_numpy()
        merged = merged[areas[merged[:, 0].astype(np.intp)]]
        area, _, step, count, weight, squares = merged[:, :6].T
        means = merged[:, 6:] / weight[:, None]
        (within, second, length), x = means[:, :3].T, means[:, 3:]
        return cls(
            area.astype(np.intp),
            count,
            weight,
            squares,
            (step + within) * width,
            np.maximum(second - within**2, 0) * width**2,
            x,
            np.maximum(length - (x**2).sum(axis=1), 0),
        )


def sort_key(area: Array, persons: Array, location: Array) -> Array:
    """By area, household size and `x'β`: complex numbers sort by their real part first."""
    return area * 2.0**17 + _size_class(persons) + 1j * location


def _size_class(persons: Array) -> Array:
    return np.rint(_CLASSES * np.log(persons))


def linear(x: Array, beta: Array) -> Array:
    """`x'β` without BLAS, whose threads stall on so narrow a matrix when a core is busy."""
    return np.einsum("np,p->n", x, beta)


def _merged(frame: pd.DataFrame) -> pd.DataFrame:
    """Add up the rows that agree in the first three columns, in the order of those."""
    columns = frame.to_numpy().T
    cell, example = combine(*(pd.factorize(key, sort=True)[0] for key in columns[:3]))
    sums = [np.bincount(cell, column) for column in columns[3:]]
    return pd.DataFrame(np.array([*columns[:3, example], *sums]).T)
