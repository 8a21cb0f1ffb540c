"""Run an estimator on what is left when some units are accounted for in another way."""

from collections.abc import Callable

import numpy as np

from design_based.errors import InputError
from design_based.estimators.protocol import Estimator
from design_based.inputs.labels import locate
from design_based.inputs.table import Array
from design_based.plan import Evaluation, Plan
from design_based.population import Population
from design_based.sample import Outcome, Sample
from design_based.totals import Stack, Sum, Totals, Values, View
from design_based.variance.linearised import plain


def probe(estimator: Estimator, sample: Sample, wrapper: str) -> tuple[Outcome, Plan]:
    """The outcome that an estimator adds up, and its plan for the whole population."""
    sample.need_everyone(wrapper)
    sample.sizes(wrapper)
    trial = Sample(sample.survey, sample.population, "total", check_sizes=False)
    plan = estimator.plan(trial, "total")
    names = {outcome.name for outcome in trial.outcomes}
    # An indicator is no total of the outcome, and a current count would still hold the units.
    if len(names) != 1 or any(getattr(estimator, name, None) for name in ("indicator", "current")):
        raise InputError(
            f"{wrapper} needs an estimator of one outcome's total over the population as given, "
            f"which {estimator!r} is not. Wrap one such as Synthetic('y')."
        )
    # A unit of weight 0 stands for no other, but may still count for itself.
    sample.outcomes.append(sample._observed(names.pop()))
    return sample.outcomes[-1], plan


class Remainder:
    """An estimator planned on the `kept` units of a sample, for a smaller population.

    The kept units' weights are rescaled to add up to that population's count.
    """

    def __init__(
        self, estimator: Estimator, sample: Sample, kept: Array, population: Population
    ) -> None:
        self.sample, self.kept, self.count = sample, kept, population._rows.area_sizes.sum()
        survey, weights = sample.survey, sample.totals.weights[kept]
        if not weights.any():
            raise InputError("No sampled unit is left to estimate the rest from. Mark fewer units.")
        weights, frame = weights * self.count / weights.sum(), sample.table.frame[kept]
        fraction = survey._fraction[survey._strata.codes[kept]]
        left = survey._derived(frame, weights, fraction, survey.psu, survey.lonely_psu)
        self.inner = Sample(left, population, "total", check_sizes=False)
        self.inner.checked = sample.checked
        self.inner_plan = estimator.plan(self.inner, "total")
        sample.notes += [note for note in self.inner.notes if not note.startswith("Left out")]
        self.position = locate(sample.areas, self.inner.areas)
        self.weight = sample.sum(kept, by=(np.zeros(len(kept), dtype=np.intp), 1))
        self._sums: dict[Sum, Sum] = {}

    def outer(self, statistic: Sum) -> Sum:
        """A sum over the kept units, as a sum over all of the sample's."""
        if statistic not in self._sums:
            factors = (self.kept, *map(self._spread, statistic.factors))
            cell = self._spread(statistic.cell)
            self._sums[statistic] = Sum(factors, cell, statistic.size, statistic.weighted)
        return self._sums[statistic]

    def plan(
        self, outcome: Outcome, target: str, known: Callable[[Totals], Values], needed: Array
    ) -> Plan:
        """The `known` totals, plus the estimator's in the areas where it is `needed`."""
        sample, inner = self.sample, self.inner_plan
        divisor = sample.sizes() if target == "mean" else 1.0

        def placed(values: Values, otherwise: float = False) -> Values:
            if np.shape(plain(values))[-1:] == (len(self.inner.areas),):
                values = values[..., np.maximum(self.position, 0)]
            return np.where(needed, values, otherwise)

        def evaluate(totals: Totals) -> Evaluation:
            rest = inner(_Rescaled(totals, self))
            shown = ("weight", "synthetic_weight", "gamma")
            return Evaluation(
                (known(totals) + placed(rest.estimate, 0.0)) / divisor,
                {name: placed(v, np.nan) for name, v in rest.columns.items() if name in shown},
                {name: placed(marked) for name, marked in rest.flags.items()},
                *map(placed, (rest.own, rest.withheld, rest.thin, rest.unvarying)),
            )

        used = self.kept if inner.used is None else self._spread(inner.used)
        return Plan(
            evaluate,
            used=used | (outcome.used & ~self.kept),
            ceiling=sample.ceiling(outcome, target),
            enumerated=sample.enumerated(outcome, target),
            biased=True,
            linearisable=inner.linearisable,
        )

    def _spread(self, values: Array) -> Array:
        everyone = np.zeros(len(self.kept), dtype=values.dtype)
        everyone[self.kept] = values
        return everyone


class _Rescaled(View):
    """The remainder's totals in terms of the whole sample's, so that derivatives pass through."""

    def __init__(self, totals: Totals, remainder: Remainder) -> None:
        super().__init__(totals)
        self._remainder = remainder
        self._factor = remainder.count / totals[remainder.weight]

    @property
    def source(self) -> Totals:
        return self.stack()

    def stack(self) -> Stack:
        return self._remainder.inner.totals

    def divisor(self, statistic: Sum) -> Values:
        total = self.totals.divisor(self._remainder.outer(statistic))
        return total * self._factor if statistic.weighted else total

    def _compute(self, statistic: Sum) -> Values:
        total = self.totals[self._remainder.outer(statistic)]
        return total * self._factor if statistic.weighted else total
