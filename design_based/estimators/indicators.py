"""Indicators of poverty and inequality from an area's own sample."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from design_based.estimators.protocol import Estimator
from design_based.estimators.refit import refitting
from design_based.indicators import (
    Choice,
    Indicator,
    Line,
    about_line,
    as_typed,
    check_line,
    groups,
    household_sizes,
    line_notes,
    own_lines,
    poverty_line,
)
from design_based.inputs.table import Array
from design_based.plan import Evaluation, Plan
from design_based.sample import Outcome, Sample
from design_based.totals import Totals, ratio


@dataclass(frozen=True, repr=False)
class DirectIndicator(Estimator):
    """An indicator of poverty or inequality, computed on each area's weighted sample.

    The analytic variance is by linearisation, and takes the poverty line as known. A replicate
    method estimates a relative line again in each replicate. Use `Bootstrap` for a function of your
    own, and never `Jackknife` for a quantile or a relative line, which are not smooth.
    The flag `few_units` marks the areas whose sample is too small for the interval to be trusted.

    Parameters
    ----------
    y
        The income.
    indicator
        `"mean"`, `"headcount"`, `"gap"`, `"severity"`, `"gini"`, `"quintile_share_ratio"`,
        `"median"`, a percentile from `"q1"` to `"q99"`, or a function of values and weights.
    threshold, median_share
        The poor are those below `threshold`, or else below `median_share` of the weighted median
        of the whole sample. With neither, that share is 0.6. `threshold` may name a column that
        holds each unit's own line.
    household_size
        A column by which the weights are multiplied, to give the indicator of persons.

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> sample = pd.DataFrame({"area": list("aaaabbbb"), "income": [2, 4, 6, 8, 3, 7, 9, 9]})
    >>> poverty = DirectIndicator("income", "headcount", threshold=5)
    >>> poverty.fit(db.Survey(sample, area="area")).table["estimate"].tolist()
    [0.5, 0.25]
    """

    y: str
    indicator: Choice = "headcount"
    threshold: float | str | None = None
    _: KW_ONLY
    median_share: float | None = None
    household_size: str | None = None

    _how = "Each figure comes from the area’s own sample, with the survey’s weights."

    def __post_init__(self) -> None:
        Indicator.of(self.indicator)
        check_line(self.threshold, self.median_share)

    def __repr__(self) -> str:
        return as_typed(self)

    def _about(self) -> dict[str, Any]:
        return super()._about() | about_line(self.threshold, self.median_share)

    @property
    def _additive(self) -> bool:
        return Indicator.of(self.indicator).additive

    def plan(self, sample: Sample, target: str) -> Plan:
        indicator = Indicator.of(self.indicator)
        indicator.check_target(target)
        outcome = sample.read(self.y)
        y, used = outcome.values, outcome.used
        persons = outcome.spread(household_sizes(sample.table.rows(used), self.household_size))
        weights, columns = sample.totals.weights * persons, {}
        line: Line = np.nan
        if indicator.power is not None:
            line = sample_line(
                sample, outcome, self.threshold, self.median_share, self.household_size
            )
            if isinstance(line, np.ndarray):
                line = np.where(used, outcome.spread(line), np.inf)
            else:
                columns = {"threshold": np.array(line)}
        few = indicator.has_few_units(y, weights, sample.area, len(sample.areas), line)
        flags = {"few_units": few & ~sample.whole(sample.count(used))}
        if not indicator.additive:
            plan = _linearised(indicator, sample, outcome, persons, flags)
            return refitting(self, sample, target, plan)

        units = replace(
            outcome, name=f"{indicator.name}({self.y})", values=indicator.of_units(y, line) * used
        )
        if self.household_size is None:
            sample.outcomes.append(units)
        scale = self._scale(sample, target)
        total, size = sample.sum(units.values, persons), sample.sum(persons)
        own = [sample.sum(*factors, weighted=False) for factors in (total.factors, size.factors)]
        plan = Plan(
            lambda totals: Evaluation(ratio(totals[total], totals[size]) * scale, columns, flags),
            used=used,
            linear=self.household_size is None,
            ceiling=None if indicator.ceiling is None else indicator.ceiling * scale,
            enumerated=lambda totals: (
                ratio(totals[own[0]], totals[own[1]]) * scale * _whole(sample, used, totals)
            ),
        )
        relative = indicator.power is not None and self.threshold is None
        return refitting(self, sample, target, plan) if relative else plan

    def _scale(self, sample: Sample, target: str) -> Array | float:
        scale, column = sample.scale(target), self.household_size
        if target == "mean" or column is None:
            return scale
        population = sample.need_population("target='total'")
        return (
            scale * population.means([column], lambda t: household_sizes(t, column)[:, None])[:, 0]
        )


def sample_line(
    sample: Sample,
    outcome: Outcome,
    threshold: float | str | None,
    share: float | None,
    household: str | None,
) -> Line:
    """The poverty line, or each used unit's own, with a warning if it looks wrong."""
    line: Line
    if isinstance(threshold, str):
        line = own_lines(sample.table.rows(outcome.used), threshold)
    elif threshold is not None:
        line = float(threshold)
    else:  # children, or any other subset, are poor by the median of everyone
        whole = sample.unfiltered()
        all_ = whole.read(outcome.name)
        persons = household_sizes(whole.table.rows(all_.used), household)
        weights = whole.totals.weights[all_.used] * persons
        line = poverty_line(None, share, all_.values[all_.used], weights)
    sample.notes += line_notes(float(np.median(line)), outcome.values[outcome.used], sample.checked)
    return line


def _linearised(
    indicator: Indicator, sample: Sample, outcome: Outcome, persons: Array, flags: dict[str, Array]
) -> Plan:
    """A plan that has the indicator's value, and its derivative, at the sample itself."""
    y, weights, areas = outcome.values, sample.totals.weights * persons, len(sample.areas)
    value, z = indicator.by_group(y, weights, sample.area, areas, np.nan), np.zeros(len(y))
    known = isinstance(indicator.choice, str)
    for _, rows in groups(sample.area, weights) if known else ():
        own = np.nan_to_num(indicator.influence(y[rows], weights[rows]))
        z[rows] = own - np.average(own, weights=weights[rows]) if np.ptp(own) else 0.0
    total, size = sample.sum(z, persons), sample.sum(persons)
    exact = indicator.by_group(y, persons, sample.area, areas, np.nan)

    def evaluate(totals: Totals) -> Evaluation:
        # Less its own value, so that rounding does not reach the estimate.
        change = ratio(totals[total] - sample.totals[total], totals[size])
        return Evaluation(value + change, flags=flags)

    return Plan(
        evaluate,
        used=outcome.used,
        ceiling=indicator.ceiling,
        linearisable=known,
        enumerated=lambda totals: exact * _whole(sample, outcome.used, totals),
    )


def _whole(sample: Sample, used: Array, totals: Totals) -> Array:
    """1 for the areas whose every unit was observed, and NaN for the others."""
    return np.where(sample.whole(totals[sample.sum(used, weighted=False)]), 1.0, np.nan)
