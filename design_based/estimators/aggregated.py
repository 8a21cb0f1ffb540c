"""Any estimator's areas added up to regions, with the design variance of the sum."""

from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from design_based.errors import InputError, listing
from design_based.estimators.direct import Expansion
from design_based.estimators.protocol import Estimator, check_estimator, is_additive, mean_sizes
from design_based.estimators.ratio import Ratio, RatioPlan
from design_based.inputs.regions import ByLabel, Regions
from design_based.inputs.table import Array
from design_based.plan import Evaluation, Plan
from design_based.sample import Sample
from design_based.totals import Stack, Totals, Values, ratio
from design_based.variance.method import ErrorMethod, Mse
from design_based.variance.support import Support

# These describe an area's own value or variance. A region's are found afresh.
_NOT_INHERITED = ("fully_enumerated", "one_psu", "zero_variance", "borrowed_variance", "negative")


@dataclass(frozen=True, eq=False)
class Aggregated(Estimator):
    """An estimator's area totals added up by region, or its means averaged by the areas' sizes.

    The table has a row for each region, labelled in its column `area`. The variance is that of the
    whole sum, so it counts what areas share: PSUs, pooled rates, calibration, a fitted model.
    Without a population the sizes are the sums of the weights. A `Ratio` becomes the ratio of the
    regions' totals, and one of models has their joint MSE. For the MSE under a single model, use
    `eblup.aggregate` on its result.

    Parameters
    ----------
    estimator
        An estimator of the areas' means or totals, not yet fitted.
    regions
        A column of the population or of the sample, a mapping or Series from area to region, or
        None for one region of all the areas.

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> sample = pd.DataFrame({"area": list("aabbcc"), "w": 10, "y": [1, 2, 3, 5, 4, 8]})
    >>> survey = db.Survey(sample, area="area", weights="w")
    >>> by_region = Aggregated(db.Expansion("y"), {"a": "north", "b": "north", "c": "south"})
    >>> by_region.fit(survey, target="total").table["estimate"].tolist()
    [110.0, 120.0]
    """

    estimator: Estimator
    regions: str | ByLabel | None

    _rows = "regions"

    def __post_init__(self) -> None:
        check_estimator("estimator", self.estimator)

    def __repr__(self) -> str:
        named = self.regions is None or isinstance(self.regions, str)
        return f"Aggregated({self.estimator!r}, regions={repr(self.regions) if named else '{...}'})"

    def plan(self, sample: Sample, target: str) -> Plan:
        raise InputError(
            "Aggregated gives regions, not areas, so it cannot be part of another estimator or of "
            "a study. Put it outermost, and call its fit."
        )

    def _about(self) -> dict[str, Any]:
        return self.estimator._about()

    def _planned(self, sample: Sample, target: str, mse: Mse) -> tuple[Sample, Plan]:
        regions = self._regions(sample)
        plan = _summed(self.estimator, regions).plan(sample, target)
        by_model = isinstance(mse, ErrorMethod) and not mse.by_design
        joint = isinstance(plan, RatioPlan) and plan.analytic is not None
        if not joint and (by_model or (isinstance(mse, str) and not plan.linearisable)):
            raise InputError(
                "Aggregated gives a design variance, which for this estimator needs mse="
                "Jackknife() or mse=Bootstrap(). For the MSE under a model, fit the model itself "
                "and call eblup.aggregate(result, regions)."
            )
        return _by_region(sample, regions), plan

    def _regions(self, sample: Sample) -> Regions:
        column, population = self.regions, sample.population
        if not isinstance(column, str):
            return Regions.of(column, sample.areas)
        if population is None or (column in sample.table and column not in population._rows.header):
            return Regions.in_column(sample.table, column, sample.area, sample.areas)
        cells = population._rows.cells([column])
        return Regions.in_column(cells.table, column, cells.area, sample.areas)


def _summed(estimator: Estimator, regions: Regions) -> Estimator:
    if isinstance(estimator, Ratio):
        parts = [_summed(part, regions) for part in estimator._parts]
        return Ratio(_summed(estimator.numerator, regions), parts)
    return _Summed(estimator, regions)


def _by_region(sample: Sample, regions: Regions) -> Sample:
    """The same units with regions for their areas, which is how an error method must see them."""
    wider = copy(sample)
    wider.totals = sample.totals
    wider.area, wider.areas = regions.codes[sample.area], regions.labels
    if sample.known_sizes is not None:
        wider.known_sizes = regions.sum(sample.known_sizes)
    if sample.population is not None:
        rows = sample.population._rows.regrouped(regions.codes, regions.labels)
        wider.population = sample.population._with(rows)
    return wider


@dataclass(frozen=True, eq=False, kw_only=True)
class SummedPlan(Plan):
    """The `inner` plan's areas, each times its `share`, added up by region."""

    inner: Plan
    regions: Regions
    share: Array | float


@dataclass(frozen=True)
class _Summed(Estimator):
    """Planned on the areas, it gives a column for each region."""

    estimator: Estimator
    regions: Regions

    def plan(self, sample: Sample, target: str) -> Plan:
        regions, before = self.regions, len(sample.outcomes)
        inner = self.estimator.plan(sample, target)
        first = inner(sample.totals)
        if not is_additive(sample.outcomes[before:], first):
            raise InputError(
                f"{self.estimator!r} is not known to estimate the mean or total of one outcome, so "
                "its areas cannot be added up. Fit it to a Survey whose area= is the region."
            )
        sizes = mean_sizes(sample, first)
        if target == "mean" and sample.population is not None and not sample.population._unknown:
            sample.sizes("A region's mean")
        estimated = target == "mean" and sizes is None
        weights = sample.sum(*(() if inner.used is None else (inner.used,)))
        share = 1.0 if sizes is None or target == "total" else regions.shares(sizes)

        def combine(values: Values, totals: Totals) -> Values:
            if not estimated:
                return regions.sum(values * share)
            size = totals[weights]
            return ratio(regions.sum(np.where(size != 0, values * size, 0.0)), regions.sum(size))

        def evaluate(totals: Totals) -> Evaluation:
            areas = inner(totals)

            def full(values: Any) -> Array:
                return np.broadcast_to(values, (totals.count, len(sample.areas)))

            estimate = combine(areas.estimate, totals)
            flags = {name: regions.any(full(marked)) for name, marked in areas.flags.items()}
            flags = {name: marked for name, marked in flags.items() if name not in _NOT_INHERITED}
            if "negative" in areas.flags:
                flags["negative"] = estimate < 0
            flags["incomplete"] = ~np.isfinite(estimate)
            thin = full(areas.thin)
            if not estimated and isinstance(totals.source, Stack):
                thin = thin | self._unseen(sample, inner, totals.source)
            return Evaluation(
                estimate,
                _columns(areas, regions, sizes, share, full),
                flags,
                own=regions.any(full(areas.own)),
                withheld=regions.all(full(areas.withheld)),
                thin=regions.any(thin),
                unvarying=regions.all(full(areas.unvarying)),
            )

        lacking = ~np.isfinite(first.estimate[0])
        if lacking.any() and not estimated:
            sample.notes.append(
                f"Areas {listing(sample.areas[lacking])} have no estimate, so their regions have "
                "none (flag incomplete). Use an estimator that reaches areas with no sample, or "
                "fit this one to a Survey whose area= is the region. A Survey without area= gives "
                "the figure for the whole."
            )
        ceiling, exact = inner.ceiling, inner.enumerated
        if ceiling is not None and target == "total":
            ceiling = regions.sum(np.broadcast_to(ceiling, len(sample.areas)))
        return SummedPlan(
            evaluate,
            inner=inner,
            regions=regions,
            share=share,
            analytic=inner.analytic,
            used=inner.used,
            cells=inner.cells,
            ceiling=ceiling,
            enumerated=None if exact is None else lambda totals: combine(exact(totals), totals),
            biased=inner.biased,
            linearisable=inner.linearisable,
            linear=inner.linear,
        )

    def _unseen(self, sample: Sample, plan: Plan, stack: Stack) -> Array | bool:
        """The areas whose own mean rests on one PSU, and so adds nothing to the variance."""
        if isinstance(self.estimator, Expansion):
            return False
        support = stack.once((plan, Support), lambda _: Support.of(sample, plan.used, stack))
        return plan(stack).own & (support.psus == 1) & ~support.taken_whole


def _columns(
    areas: Evaluation, regions: Regions, sizes: Array | None, share: Array | float, full: Any
) -> dict[str, Values]:
    """The columns that have a meaning for regions, and that `DesignMse` reads."""
    if sizes is None:
        return {}
    own, columns = areas.columns, {}
    if "synthetic" in own:
        columns["synthetic"] = regions.sum(own["synthetic"] * full(share))
    if "synthetic_weight" in own or "gamma" in own:
        weight = own["synthetic_weight"] if "synthetic_weight" in own else 1 - own["gamma"]
        columns["synthetic_weight"] = regions.sum(weight * full(regions.shares(sizes)))
    if "population" in own:
        columns["population"] = regions.sum(sizes)
    return columns
