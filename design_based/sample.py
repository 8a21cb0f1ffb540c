"""A survey matched to a population, area by area: what an estimator is planned on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from design_based.contradictions.covariates import check_covariates
from design_based.contradictions.stages import stage_notes
from design_based.errors import InputError, counted, listing
from design_based.inputs.labels import lookalike_notes, match
from design_based.inputs.table import Array, Table, column_names
from design_based.inputs.terms import Coding, code_columns, read_outcome
from design_based.population import Population
from design_based.rows.held import Rows
from design_based.survey import Survey
from design_based.totals import Stack, Sum, Totals


@dataclass(frozen=True, eq=False)
class Outcome:
    """The outcome of each unit, with 0 for the units that are not `used`."""

    name: str
    values: Array
    used: Array
    has_missing: bool = False

    @property
    def is_binary(self) -> bool:
        """Whether its mean is a proportion."""
        return bool(((self.values == 0) | (self.values == 1)).all())

    def holds(self, factor: Array) -> bool:
        """Whether a factor of a sum is this outcome itself, not a covariate with equal values."""
        return factor is self.values

    def gather(self, values: Array) -> Array:
        """The values of the used units, which are no copy if all are used."""
        return values if self.used.all() else values[self.used]

    def spread(self, values: Array) -> Array:
        """Lay values of the used units out over all units, with 0 for the rest."""
        if len(values) == len(self.used):
            return values
        everyone = np.zeros((len(self.used), *values.shape[1:]), dtype=values.dtype)
        everyone[self.used] = values
        return everyone


@dataclass(frozen=True, eq=False)
class Covariates:
    """A formula's p `columns` for the used units, and their area `means`, (areas, p)."""

    names: list[str]
    columns: Sequence[Array] | Array
    means: Array

    @cached_property
    def units(self) -> Array:
        """The columns as one matrix, (n, p), which may take a copy of them all."""
        return np.asarray(self.columns).T


class Sample:
    """A survey matched to a population.

    An estimator of your own needs `areas` (the labels, in the result's order), `area` (each
    unit's position among them), `outcome`, `numbers`, `sum` and `sizes`. The rest is internal.

    Without `check_sizes` it is a sample that was made from the user's, such as a replicate, and is
    not `checked` against the population again. With `unsampled_only` the population lacks the
    sampled units.
    """

    def __init__(
        self,
        survey: Survey,
        population: Population | None,
        target: str = "mean",
        *,
        check_sizes: bool = True,
        unsampled_only: bool = False,
    ) -> None:
        if not isinstance(survey, Survey):
            raise InputError(
                f"Expected a Survey, not a {type(survey).__name__}. "
                "Wrap the sample first: Survey(data, area=...). A model of areas takes a table of "
                "direct estimates through .fit_areas(table, area=..., variance=...)."
            )
        if population is not None and not isinstance(population, Population):
            raise InputError(
                f"Expected a Population, not a {type(population).__name__}. "
                "Wrap the table first: Population(data, area=..., size=...)."
            )
        self.survey, self.table, subset = survey, survey._table, survey._subset
        # The units of the subpopulation, or None for all. The others only complete the design.
        self.inside = None if subset is None else subset.holds(self.table)
        if population is not None and survey.area is None:
            population = population._as_one_area()
        if population is not None and subset is not None:
            population = population._narrowed(subset, self.table)
        self.population = population
        self.target, self.checked, self.unsampled_only = target, check_sizes, unsampled_only
        self.outcomes: list[Outcome] = []
        self.cell_sizes: Array | None = None
        self.area: Array = survey._areas.codes
        self.areas: pd.Index = survey._areas.levels
        self.known_sizes: Array | None = None
        if population is not None:
            rows = population._rows
            sampled, self.areas = sampled_areas(survey, population), rows.levels
            found, needed = np.zeros(len(sampled), dtype=np.intp), self._reached(len(sampled))
            names = self.table.name, rows.header.name
            found[needed] = match(sampled[needed], self.areas, "area", *names)
            if (found != np.arange(len(found))).any():
                self.area = found[self.area]
            if rows.sizes_known:
                self.known_sizes = rows.area_sizes
                if check_sizes and not unsampled_only:
                    self._check_sizes(population)
        labelled = self.table if population is None else population._rows.header
        self.notes = [*survey._notes, *lookalike_notes(self.areas, labelled)]
        self.notes += stage_notes(survey) if self.checked else []

    def outcome(self, y: str, *, weighted: bool = True) -> Outcome:
        """Read the outcome whose mean or total is estimated. See `read`."""
        self.outcomes.append(self.read(y, weighted=weighted))
        return self.outcomes[-1]

    def read(self, y: str, *, weighted: bool = True) -> Outcome:
        """Read a variable. Units that lack it are left out, as are those of weight 0.

        An estimator that is not `weighted` might be expected to use the latter, so it says so.
        """
        outcome, weights = self._observed(y), self.survey._weights
        if weights is None or weights.all():
            return outcome
        used = outcome.used & (weights != 0)
        if not used.any():
            raise InputError(f"Every unit with a value of {y!r} has weight 0. Check both.")
        if not weighted and (count := outcome.used.sum() - used.sum()):
            self.notes.append(
                f"Left out {counted(count, 'unit')} of weight 0, as every estimator does. To fit "
                "them too, give the Survey no weights=."
            )
        return replace(outcome, values=np.where(used, outcome.values, 0), used=used)

    def _observed(self, y: str) -> Outcome:
        """A variable wherever it is known, whatever the weight."""
        if not isinstance(y, str | int):
            raise InputError(
                f"The outcome must be the name of one column, not a {type(y).__name__}. "
                "For several outcomes, fit an estimator to each."
            )
        if self.inside is None:
            values = asked = read_outcome(y, self.table)
        else:
            values = np.full(len(self.table), np.nan)
            values[self.inside] = asked = read_outcome(y, self.table.rows(self.inside))
        used, missing = ~np.isnan(values), int(np.isnan(asked).sum())
        if missing:
            self.notes.append(
                f"Left out {counted(missing, 'unit')} of {len(asked):,} whose {y!r} is "
                "missing. Their PSUs stay in the design; the other weights were not raised."
            )
        values = values if used.all() else np.where(used, values, 0)
        return Outcome(y, values, used, missing > 0)

    def count_cells(self, exposure: str | None) -> None:
        """Take each row for a cell of so many units, unless the population has that exposure too.

        The checks of the inputs then count a row's weight and covariates once for each unit.
        """
        known = self.population
        if exposure is None or known is None:
            return
        if exposure == known.size or exposure not in known._rows.header:
            self.cell_sizes = np.nan_to_num(self.table.numbers(exposure, missing=True)).clip(min=0)

    def numbers(self, column: str) -> Array:
        """A numeric column of the sample that has no missing values."""
        if self.inside is None:
            return self.table.numbers(column)
        values = np.zeros(len(self.table))
        values[self.inside] = self.table.rows(self.inside).numbers(column)
        return values

    def within(self, marked: Array | None) -> Array | None:
        """The marked units that belong to the subpopulation. None stands for all units."""
        if marked is None or self.inside is None:
            return self.inside if marked is None else marked
        return np.asarray(marked * self.inside)

    def unfiltered(self) -> "Sample":
        """The whole sample, of which this may be a subset, without its population."""
        whole = self.survey._with(_subset=None)
        return self if self.inside is None else Sample(whole, None, check_sizes=False)

    def sum(
        self, *factors: Array, by: tuple[Array, int] | None = None, weighted: bool = True
    ) -> Sum:
        """Name the sum of weight times the factors, by area or `by=(cell codes, cell count)`."""
        factors = factors if self.inside is None else (*factors, self.inside)
        statistic = Sum(factors, *(by or (self.area, len(self.areas))), weighted)
        if not any(outcome.holds(f) for outcome in self.outcomes for f in factors):
            return statistic
        ones = tuple(next((o.used for o in self.outcomes if o.holds(f)), f) for f in factors)
        return replace(
            statistic, of_ones=replace(statistic, factors=ones, of_outcome=True), of_outcome=True
        )

    def whole(self, n: Array, of: Array | None = None) -> Array:
        """Marks the areas that `n` units enumerate fully, `of` their sizes if those are known."""
        size = np.nan if self.known_sizes is None else self.known_sizes if of is None else of
        return np.abs(n - size) <= 1e-9 * size

    def sizes(self, purpose: str = "This estimator") -> Array:
        """N_a for each area, or an error that says what needed it."""
        if self.known_sizes is None:
            self._need_units(purpose)
            raise InputError(
                f"{purpose} needs the areas' population sizes. Pass a Population made from a "
                "census of units, or from a table with size=."
            )
        return self.known_sizes

    def scale(self, target: str) -> Array | float:
        """What turns an area's mean into the target."""
        return self.sizes("target='total'") if target == "total" else 1.0

    def ceiling(self, outcome: Outcome, target: str) -> Array | float | None:
        """The largest value that the target can take if the outcome is 0 or 1."""
        if not outcome.is_binary:
            return None
        return 1.0 if target == "mean" else np.inf if self.known_sizes is None else self.known_sizes

    def enumerated(self, outcome: Outcome, target: str) -> Callable[[Totals], Array] | None:
        """The true value of each area whose every unit was observed, and NaN for the others."""
        sizes = self.known_sizes
        if sizes is None:
            return None
        total, units = (self.sum(v, weighted=False) for v in (outcome.values, outcome.used))
        divisor = sizes if target == "mean" else 1.0
        return lambda totals: np.where(self.whole(totals[units]), totals[total] / divisor, np.nan)

    def need_weights(self, purpose: str) -> None:
        """Refuse to go on if the weights are known only up to a constant."""
        if self.survey._weights is None and self._size is None:
            self.sizes(f"Without Survey(..., weights=), {purpose}")

    def need_everyone(self, purpose: str) -> None:
        """Refuse a subset, for an estimator that reads the units in a way of its own."""
        if self.inside is not None:
            raise InputError(
                f"{purpose} cannot estimate a subset. Make the subpopulation a part of the area's "
                "label, or make the outcome 0 outside it."
            )

    def need_population(self, purpose: str, *, of_areas: bool = False) -> Rows:
        """The population's rows, or an error that says what needed it.

        What is only asked `of_areas` holds for a subpopulation too.
        """
        if not of_areas:
            self._need_units(purpose)
        if self.population is None:
            raise InputError(f"{purpose} needs a population: .fit(survey, Population(...)).")
        return self.population._rows

    def count(self, used: Array | None) -> Array:
        """n_a, the number of used units in each area."""
        counts = self.within(used)
        everyone = counts is not None and counts.dtype == bool and counts.all()
        return np.bincount(self.area, None if everyone else counts, len(self.areas)).astype(int)

    def covariates(self, text: str, outcome: Outcome, purpose: str) -> Covariates:
        """Code the right side of a formula about units, in the sample and in the population."""
        population = self.need_population(purpose)
        units: Table = self.table.rows(outcome.used)
        coding, columns = code_columns(text, units)
        means = population.means(coding.side.columns.values(), coding.matrix)
        self.notes += coding.notes
        self.check_means(coding, units, outcome.gather(self.area))
        covariates = Covariates(coding.names, columns, means)
        check_covariates(self, outcome, covariates)
        return covariates

    def check_means(self, coding: Coding, units: Table, area: Array) -> None:
        """Refuse terms about units whose means the population's rows cannot give."""
        if falsified := self.need_population("A covariate").falsified(coding, units, area):
            raise InputError(
                f"The population's rows hold means over several units, and the mean of "
                f"{listing(falsified)} cannot be had from means. Compute the term as a column "
                "of its own in both tables (its mean, in the population), or pass a census of "
                "units, or set identical=True if all units of a row share its values."
            )

    @cached_property
    def totals(self) -> Stack:
        """The sample itself, as a batch of one."""
        return self.survey._stack(self._size)

    @property
    def _size(self) -> float | None:
        return None if self.population is None else self.population._size

    def _reached(self, areas: int) -> Array:
        return np.bincount(self.survey._areas.codes, self.inside, areas) > 0

    def _need_units(self, purpose: str) -> None:
        if self.population is not None and self.population._unknown:
            raise InputError(f"{purpose} needs {self.population._unknown}")

    def _check_sizes(self, population: Population) -> None:
        weights, size = self.survey._weights, self.sizes()
        drawn = self.count(None if weights is None else weights != 0)
        over = np.flatnonzero(drawn > size * (1 + 1e-9))
        if len(over):
            remedy = (
                "Without size=, each row of the population counts as one unit: give size= if its "
                "rows are areas or cells, or use Population.from_means if sizes are unknown."
                if population.size is None
                else f"Correct column {population.size!r}, or remove repeated rows of the sample."
            )
            raise InputError(
                f"More units were sampled than the population holds in areas "
                f"{listing(self.areas[over])} (the first has {drawn[over[0]]:,} sampled of "
                f"{size[over[0]]:g}). {remedy}"
            )


def sampled_areas(survey: Survey, population: Population) -> pd.Index:
    """The survey's area labels, with their parts in the order of the population's columns."""
    ours, theirs = column_names(survey.area), column_names(population.area)
    if len(ours) != len(theirs):
        raise InputError(
            f"The survey's areas are labelled by {listing(ours)}, but the population's by "
            f"{listing(theirs)}. Give both the same area=."
        )
    labels = survey._areas.levels
    if ours == theirs or not set(ours) & set(theirs):
        return labels
    renamed = iter(name for name in ours if name not in theirs)
    order = [ours.index(name if name in ours else next(renamed)) for name in theirs]
    return pd.Index([tuple(label[i] for i in order) for label in labels], tupleize_cols=False)
