"""Estimates that draw on what the same units reported in earlier periods."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from design_based.errors import InputError, counted
from design_based.estimators.protocol import Estimator, check_estimator
from design_based.estimators.refit import first_draws, refitting
from design_based.estimators.remainder import Remainder, probe
from design_based.inputs.labels import combine, locate, match, read_labels
from design_based.inputs.table import Array, Columns, Table, column_names
from design_based.inputs.terms import read_outcome
from design_based.plan import Plan
from design_based.population import Population
from design_based.rows.held import HeldRows
from design_based.sample import Outcome, Sample
from design_based.totals import Totals, Values
from design_based.variance.linearised import Tangents, solve
from design_based.variance.taylor import linearise

# The size of a row that adds nothing to any total, but keeps its area and group in the population.
_VANISHING = 1e-30


@dataclass(frozen=True, eq=False)
class AcrossTime(Estimator):
    """Observed y, plus predictions for units sampled earlier, plus an estimate of the rest.

    A unit last sampled in an earlier period is predicted from a constant, its y and x then and its
    x now, by least squares on the units in both that sample and today's (Hidiroglou 1985, 4.3).
    The population must be a census of today's units. The analytic variance takes the earlier
    samples as given and leaves out the predictions' own errors. Around a model, use
    `mse=Jackknife()`.

    Parameters
    ----------
    estimator
        An estimator or a model of one outcome, for the units that were never sampled.
    history
        A frame with a row for each unit and earlier period in which it was sampled.
    unit
        The column, or columns, that identify a unit in all three tables.
    period
        The column of `history` that holds the period, as numbers, dates or ordered categories.
    covariates
        The numeric columns x, in `history` and in the population.

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> census = db.Population(pd.DataFrame({"area": "a", "id": range(5)}), area="area")
    >>> now = db.Survey(pd.DataFrame({"area": "a", "id": range(3), "y": [2, 4, 6]}), area="area")
    >>> past = pd.DataFrame({"id": range(4), "year": 2020, "y": [1, 2, 3, 10]})
    >>> panel = AcrossTime(db.Direct("y"), past, unit="id", period="year")
    >>> panel.fit(now, census, target="total").table["estimate"].round(6).tolist()  # 12 + 20 + 4
    [36.0]
    """

    estimator: Estimator
    history: Any = field(repr=False)
    _: KW_ONLY
    unit: Columns
    period: str
    covariates: Columns = ()

    def __post_init__(self) -> None:
        check_estimator("estimator", self.estimator)
        if not isinstance(self.history, Table):
            vars(self).update(history=Table.of(self.history, "the history"))

    def plan(self, sample: Sample, target: str) -> Plan:
        outcome, trial = probe(self.estimator, sample, "AcrossTime")
        assert sample.population is not None  # the probe needed its sizes
        population, area = sample.population._rows.whole(), sample.population.area
        row, past_row = self._link(sample, population)
        observed = np.bincount(row, outcome.used, len(population.table)) > 0
        predicted, parts = self._predictions(sample, outcome, row, past_row, observed)
        frame, rest = population.table.frame, ~observed & ~predicted

        needed = np.bincount(population.area, rest) > 0
        # An estimator that already counts sampled units for themselves must find them in its
        # population. Any other is given the never-sampled units alone.
        if not trial.linearisable or not all(
            statistic.weighted for statistic in linearise(trial, Tangents(sample.totals)).slopes
        ):
            left = Population(frame[~predicted], area=area)
            own = outcome.used & ~needed[sample.area]
        else:
            sized = frame.assign(_size=np.where(rest, 1.0, _VANISHING))[~predicted]
            left = Population(sized, area=area, size="_size", identical=True)
            own = outcome.used
        seen = sample.sum(outcome.values, own & first_draws(sample), weighted=False)

        def known(totals: Totals) -> Values:
            return sum((part(totals) for part in parts), totals[seen])

        remainder = Remainder(self.estimator, sample, ~predicted[row], left)
        return refitting(self, sample, target, remainder.plan(outcome, target, known, needed))

    def _link(self, sample: Sample, population: HeldRows) -> tuple[Array, Array]:
        """The population's row for each row of the sample, and of the history (−1 if gone)."""
        table, columns = population.table, column_names(self.unit)
        if (population.size != 1).any():
            raise InputError(
                "AcrossTime follows single units, so its population must have a row for each. "
                "Pass the register itself, without size=."
            )
        units, now, past = (read_labels(t, columns) for t in (table, sample.table, self.history))
        for where, codes, distinct in (
            (table, units.codes, np.ones(len(table))),
            (sample.table, now.codes, first_draws(sample)),
        ):
            where.refuse(np.bincount(codes, distinct)[codes] > 1, columns[0], "repeats a unit")
        row_of = np.argsort(units.codes)
        row = row_of[match(now.levels, units.levels, "unit", sample.table.name, table.name)]
        row = row[now.codes]
        moved = population.area[row] != sample.area
        sample.table.refuse(
            moved, columns[0], "names a unit that the population has in another area"
        )
        found = locate(past.levels, units.levels)
        if (found < 0).all():
            match(past.levels, units.levels, "unit", self.history.name, table.name)
        return row, np.where(found < 0, -1, row_of[found])[past.codes]

    def _predictions(
        self, sample: Sample, outcome: Outcome, row: Array, past_row: Array, observed: Array
    ) -> tuple[Array, list[Callable[[Totals], Values]]]:
        """The population's predicted rows, and for each lag the area totals of its predictions."""
        population, history = sample.need_population("AcrossTime").whole(), self.history
        period, periods = read_labels(history, [self.period])
        ordered = getattr(history.column(self.period).dtype, "ordered", False)
        if periods.inferred_type == "string" and not ordered:
            raise InputError(
                f"Column {self.period!r} of the history holds text, which does not say which "
                "period is the latest. Convert it to numbers, dates or ordered categories."
            )
        pair = combine(period, read_labels(history, column_names(self.unit)).codes)[0]
        history.refuse(np.bincount(pair)[pair] > 1, self.period, "lists a unit twice in a period")
        then, names = read_outcome(outcome.name, history), column_names(self.covariates)
        usable = (past_row >= 0) & ~np.isnan(then)
        past_row, period = past_row[usable], period[usable]
        columns = [np.ones(len(past_row)), then[usable]]
        columns += [history.rows(usable).numbers(name) for name in names]
        columns += [population.table.numbers(name)[past_row] for name in names]
        z, predicted, parts = np.column_stack(columns), np.zeros_like(observed), []
        for lag in reversed(range(len(periods))):
            record = np.full(len(observed), -1)
            record[past_row[period == lag]] = np.flatnonzero(period == lag)
            new = (record >= 0) & ~observed & ~predicted
            if new.any():
                both = outcome.used & (record[row] >= 0)
                area = population.area[new]
                fitted, wanted = z[record[row[both]]], z[record[new]]
                parts.append(_regression(sample, outcome, both, fitted, wanted, area, periods[lag]))
                predicted |= new
        return predicted, parts


def _regression(
    sample: Sample, outcome: Outcome, both: Array, z: Array, new: Array, area: Array, period: Any
) -> Callable[[Totals], Values]:
    """The area totals of `new @ β`, with β from the rows `z` of the units in `both` samples.

    Columns may be collinear, as when an x has not changed, if the new rows are so too.
    """
    everything = np.vstack([z, new])
    centre, spread = everything.mean(axis=0), np.ptp(everything, axis=0)
    centre[0] = 0
    z, new = ((rows - centre) / np.where(spread > 0, spread, 1) for rows in (z, new))
    _, values, vectors = np.linalg.svd(z, full_matrices=False)
    keep = values > 1e-10 * values.max(initial=0)
    values, vectors = values[keep], vectors[keep]
    if len(z) <= len(values) or not np.allclose(new @ vectors.T @ vectors, new, 0, 1e-8):
        raise InputError(
            f"Today's sample shares {counted(len(z), 'unit')} with that of period {period}: too "
            "few, or too alike, to fit its regression. Remove that period from the history, or "
            "use fewer covariates."
        )
    basis = np.zeros((len(values), len(both)))
    basis[:, both] = (z @ vectors.T / values).T
    sums = [np.bincount(area, column, len(sample.areas)) for column in (new @ vectors.T / values).T]
    whole = (np.zeros(len(both), dtype=np.intp), 1)
    lower = [
        [sample.sum(first, second, by=whole, weighted=False) for second in basis[: i + 1]]
        for i, first in enumerate(basis)
    ]
    right = [sample.sum(column, outcome.values, by=whole, weighted=False) for column in basis]

    def totals_of_predictions(totals: Totals) -> Values:
        beta = solve([[totals[s] for s in line] for line in lower], [totals[s] for s in right])
        return sum(b * total for b, total in zip(beta, sums, strict=True))

    return totals_of_predictions
