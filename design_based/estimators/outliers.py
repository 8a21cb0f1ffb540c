"""Outliers that count for themselves and stand for nobody else."""

from dataclasses import dataclass

import numpy as np

from design_based.errors import InputError, listing
from design_based.estimators.protocol import Estimator, check_estimator
from design_based.estimators.refit import first_draws, refitting
from design_based.estimators.remainder import Remainder, probe
from design_based.inputs.labels import match, read_labels
from design_based.inputs.table import Array, Columns, Table, column_names
from design_based.plan import Plan
from design_based.population import Population
from design_based.rows.held import HeldRows
from design_based.sample import Sample


@dataclass(frozen=True)
class WithOutliers(Estimator):
    """The marked units' own y, plus an estimator's total of the rest (Hidiroglou 1985, 4.2.17).

    Marked units leave the sample and the population, and the other weights are rescaled to the
    remaining count. The analytic variance takes the marked units as given, and leaves out the
    downward bias from outliers that were not sampled. Around a model, use `mse=Jackknife()`.

    Parameters
    ----------
    estimator
        An estimator or a model of one outcome.
    outliers
        A column of the sample that is true, or 1, for the outliers.
    match_on
        The columns that, with the area, find a unit's row in the population: its identifier in a
        census, or the columns that define the cells. With one row for each area none is needed.

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> sample = pd.DataFrame({"area": "a", "y": [1, 3, 500], "huge": [False, False, True]})
    >>> population = db.Population(pd.DataFrame({"area": ["a"], "N": 31}), area="area", size="N")
    >>> robust = WithOutliers(db.Direct("y"), "huge")
    >>> robust.fit(db.Survey(sample, area="area"), population, target="total").table["estimate"][0]
    np.float64(560.0)
    """

    estimator: Estimator
    outliers: str
    match_on: Columns | None = None

    def __post_init__(self) -> None:
        check_estimator("estimator", self.estimator)

    def plan(self, sample: Sample, target: str) -> Plan:
        outcome, _ = probe(self.estimator, sample, "WithOutliers")
        table, marks = sample.table, sample.numbers(self.outliers)
        table.refuse((marks != 0) & (marks != 1), self.outliers, "is neither 0 nor 1")
        marked = marks == 1
        table.refuse(marked & ~outcome.used, self.outliers, "marks a unit with no outcome")
        once = marked & first_draws(sample)
        population = sample.population
        assert population is not None  # the probe needed its sizes
        if once.any():
            population = self._without(population, sample, once)
        own = np.bincount(sample.area, outcome.values * once, len(sample.areas))
        rest = Remainder(self.estimator, sample, ~marked, population)
        plan = rest.plan(outcome, target, lambda totals: own, rest.position >= 0)
        return refitting(self, sample, target, plan)

    def _without(self, population: Population, sample: Sample, marked: Array) -> Population:
        """The population less the marked units, in its sizes and in the means of its columns."""
        rows = population._rows.whole()
        table, units = rows.table, sample.table.rows(marked)
        row = self._places(rows, units, sample.area[marked])
        taken = np.bincount(row, minlength=len(table))
        size = rows.size - taken
        if (size < 0).any():
            raise InputError(
                f"More outliers were marked than rows {listing(table.frame.index[size < 0])} of "
                "the population hold. Correct the sizes, or remove repeated rows of the sample."
            )
        if not size.any():
            raise InputError("Every unit of the population is marked. Mark the outliers only.")
        frame = table.frame.copy()
        if population.size is not None:
            labels = (*column_names(population.area), *column_names(self.match_on))
            for column in frame.columns if rows.are_means else ():
                shared = column in units and column not in labels
                if shared and table.is_numeric(column) and units.is_numeric(column):
                    mean = table.numbers(column, missing=True)
                    excess = units.numbers(column, missing=True) - mean[row]
                    if excess.any():
                        shift = np.bincount(row, excess, len(table)) / np.where(size > 0, size, 1)
                        # A total that the outliers exhaust must not round to below 0.
                        frame[column] = np.where(np.isclose(mean, shift, 1e-12, 0), 0, mean - shift)
            frame[population.size] = size
        return Population(
            frame[size > 0],
            area=population.area,
            size=population.size,
            identical=population.identical,
        )

    def _places(self, population: HeldRows, units: Table, area: Array) -> Array:
        """Each marked unit's row in the population."""
        table, key, own = population.table, population.area, area
        if columns := column_names(self.match_on):
            rows, theirs = read_labels(table, columns), read_labels(units, columns)
            found = match(theirs.levels, rows.levels, "outlier label", units.name, table.name)
            key, own = (
                key * len(rows.levels) + rows.codes,
                own * len(rows.levels) + found[theirs.codes],
            )
        order = np.argsort(key)
        first, last = (np.searchsorted(key[order], own, side) for side in ("left", "right"))
        remedy = (
            "Give match_on= the columns that, with the area, find one row: a unit's identifier, "
            "or all the columns that define a cell."
        )
        for wrong, rows_found in ((last == first, "no row"), (last > first + 1, "several rows")):
            fault = f"marks a unit that fits {rows_found} of the population"
            units.refuse(wrong, self.outliers, fault, remedy)
        return order[first]
