"""Estimators made by dividing one estimated total by another."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_
from typing import Any, NamedTuple, cast

import numpy as np

from design_based.errors import InputError, listing
from design_based.estimators.protocol import Estimator, check_estimator
from design_based.flags import merge_flags
from design_based.inputs.table import Array
from design_based.plan import Evaluation, Plan
from design_based.sample import Outcome, Sample
from design_based.totals import OfOnes, Totals, ratio
from design_based.variance.linearised import plain


class Part(NamedTuple):
    """A part of a ratio, with the outcome whose mean or total it estimates, if it has one."""

    plan: Plan
    outcome: Outcome | None

    @property
    def is_model(self) -> bool:
        """Whether its own error is one under a model."""
        return not getattr(self.plan.analytic, "by_design", True)


@dataclass(frozen=True, eq=False, kw_only=True)
class RatioPlan(Plan):
    """The first of the `parts` over the sum of all, each as often as `counts` says.

    They were planned on the `sample` for the `target`. A model's error method joins their errors.
    """

    parts: list[Part]
    counts: Array
    sample: Sample
    target: str


@dataclass(frozen=True)
class Ratio(Estimator):
    """One estimated total over another, or over the sum of several.

    The unemployment rate is `Ratio(unemployed, [unemployed, employed])`, for any two estimators.
    If all parts are design-based, `mse="analytic"` is the Taylor variance of the whole ratio, which
    leaves out their bias. With models for parts it is the MSE under a joint model, which counts
    the correlation of their errors, and `ParametricBootstrap` can give each part's own.
    An area carries the flags of all the parts, and has no ratio if one of them has no estimate.

    Parameters
    ----------
    numerator
        An estimator or a model of one outcome.
    denominator
        Another, or a list of them whose totals are added up.

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> sample = pd.DataFrame({"area": "a", "u": [1, 0, 0, 0, 0], "e": [0, 1, 1, 1, 0]})
    >>> rate = Ratio(db.Direct("u"), [db.Direct("u"), db.Direct("e")])
    >>> rate.fit(db.Survey(sample, area="area")).table["estimate"].tolist()
    [0.25]
    """

    numerator: Estimator
    denominator: Estimator | Sequence[Estimator]

    _how = "Each figure is one estimated total divided by another."

    def __post_init__(self) -> None:
        if isinstance(self.denominator, list):
            vars(self).update(denominator=tuple(self.denominator))
        check_estimator("numerator", self.numerator)
        for part in self._parts or [cast(Any, self.denominator)]:
            check_estimator("denominator", part)

    @property
    def _parts(self) -> list[Estimator]:
        several = isinstance(self.denominator, tuple)
        return list(cast(Any, self.denominator if several else [self.denominator]))

    def plan(self, sample: Sample, target: str) -> Plan:
        if target == "total":
            raise InputError("A ratio has no total. Leave target= at its default.")
        # N_a cancels, so means serve where the sizes are unknown.
        try:
            distinct, of = self._planned_parts(sample, "total"), "total"
        except InputError:
            if sample.known_sizes is not None:
                raise
            distinct, of = self._planned_parts(sample, "mean"), "mean"
        plans = {i: part.plan for i, part in distinct.items()}
        parts = [0 if part == self.numerator else i + 1 for i, part in enumerate(self._parts)]
        needed = list(plans)

        def evaluate(totals: Totals) -> Evaluation:
            each = {i: plans[i](totals) for i in needed}
            top, bottom = each[0].estimate, sum(each[i].estimate for i in parts)
            flags = merge_flags(*(part.flags for part in each.values()))
            own, withheld, thin, unvarying = (
                reduce(or_, (getattr(part, name) for part in each.values()))
                for name in ("own", "withheld", "thin", "unvarying")
            )
            columns = {"numerator": plain(top), "denominator": plain(bottom)}
            columns = {name: np.where(withheld, np.nan, v) for name, v in columns.items()}
            return Evaluation(ratio(top, bottom), columns, flags, own, withheld, thin, unvarying)

        exact = {i: known for i in needed if (known := plans[i].enumerated) is not None}

        def enumerated(totals: Totals) -> Array:
            return ratio(exact[0](totals), sum(exact[i](totals) for i in parts))

        is_share = 0 in parts and all(plan.ceiling is not None for plan in plans.values())
        return RatioPlan(
            evaluate,
            parts=list(distinct.values()),
            counts=np.array([parts.count(i) for i in needed]),
            sample=sample,
            target=of,
            analytic=next((p.plan.analytic for p in distinct.values() if p.is_model), None),
            used=plans[0].used,
            ceiling=1.0 if is_share else None,
            enumerated=enumerated if len(exact) == len(needed) else None,
            biased=any(plan.biased for plan in plans.values()),
            linearisable=all(plan.linearisable for plan in plans.values()),
            batchable=all(plan.batchable for plan in plans.values()),
        )

    def _planned_parts(self, sample: Sample, target: str) -> dict[int, Part]:
        """The numerator as part 0, and the denominator's other parts from 1 on."""
        found = {}
        for i, estimator in enumerate([self.numerator, *self._parts]):
            if i == 0 or estimator != self.numerator:
                before = len(sample.outcomes)
                plan, read = estimator.plan(sample, target), sample.outcomes[before:]
                found[i] = Part(plan, read[0] if len({o.name for o in read}) == 1 else None)
        return found


@dataclass(frozen=True)
class PopulationAdjusted(Estimator):
    """An estimator's total times `P_a/P̂_a` (Choudhry and Bélanger 1985, 3.1).

    P̂_a is the same estimator applied to y = 1, and P_a the area's current population. That brings
    an estimator built on an old census up to date. The table gives P_a as `population`, and the
    factor as `adjustment`.

    Parameters
    ----------
    estimator
        A design-based estimator that is linear in the outcome.
    current
        A column of the population that holds P, as a count for each row. It is summed over an
        area's rows, and a mean is then over P_a. By default P_a is the population's own size.

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> sample = pd.DataFrame({"area": "a", "w": [19, 19], "y": [1, 3]})
    >>> sizes = pd.DataFrame({"area": ["a"], "N": 38, "now": 40})
    >>> survey = db.Survey(sample, area="area", weights="w")
    >>> population = db.Population(sizes, area="area", size="N")
    >>> adjusted = PopulationAdjusted(db.Expansion("y"), current="now")
    >>> adjusted.fit(survey, population, target="total").table["estimate"].tolist()
    [80.0]
    """

    estimator: Estimator
    current: str | None = None

    def __post_init__(self) -> None:
        check_estimator("estimator", self.estimator)

    def plan(self, sample: Sample, target: str) -> Plan:
        size = self._current(sample)
        inner = self.estimator.plan(sample, "total")
        if not inner.linear:
            raise InputError(
                f"PopulationAdjusted applies its estimator to y = 1, which {self.estimator!r} "
                "cannot do. Use a design-based estimator, or give the population current sizes."
            )
        scale = size if target == "total" else 1.0

        def evaluate(totals: Totals) -> Evaluation:
            own, ones = inner(totals), inner(OfOnes(totals))
            kept = {k: v for k, v in own.columns.items() if k in ("weight", "synthetic_weight")}
            if "synthetic" in own.columns:
                kept["synthetic"] = scale * ratio(*(e.columns["synthetic"] for e in (own, ones)))
            columns = kept | {"population": size, "adjustment": ratio(size, plain(ones.estimate))}
            estimate = ratio(own.estimate, ones.estimate) * scale
            return replace(own, estimate=estimate, columns=columns)

        ceiling = None if inner.ceiling is None else scale
        return replace(inner, function=evaluate, ceiling=ceiling, enumerated=None)

    def _current(self, sample: Sample) -> Array:
        size = sample.sizes("PopulationAdjusted")
        if self.current is None:
            return size
        size = sample.need_population("PopulationAdjusted").counts(self.current)
        if (size <= 0).any():
            raise InputError(
                f"The current population {self.current!r} is not positive in areas "
                f"{listing(sample.areas[size <= 0])}. Correct the column, or remove those areas."
            )
        return size
