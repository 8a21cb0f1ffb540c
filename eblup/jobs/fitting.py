"""An estimator fitted to a job's smallest areas, and its result for each wider level."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

import design_based as db
import eblup
from design_based.errors import InputError
from design_based.inputs.formula import split_formula
from design_based.inputs.labels import locate
from design_based.sample import Sample
from design_based.variance.method import NOT_COMPUTED
from eblup.assessment.benchmarking import moved_to
from eblup.assessment.panels import areas_and_periods
from eblup.assessment.quotients import in_totals
from eblup.jobs.levels import Level, Levels
from eblup.jobs.sources import AreaSource, SampleSource, Source
from eblup.models.core.model import Model


@dataclass(frozen=True, eq=False)
class Fitter:
    """An estimator with its `options` of `fit`, for the units `where` or a table's `columns`."""

    estimator: Any
    options: dict[str, Any]
    where: str | None
    columns: dict[str, Any]
    source: Source
    levels: Levels

    def check(self) -> None:
        """Match the estimator to the data, short of fitting it."""
        if isinstance(self.source, AreaSource):
            self.source.options(self.estimator, self.columns)
        else:
            self.planned()

    def planned(self) -> db.Plan:
        """The estimator's plan on the sample."""
        estimator, target = self.estimator, self.options["target"]
        if isinstance(estimator, Model):
            return estimator.plan(estimator._sample(*self._inputs(), target), target)
        return estimator._planned(Sample(*self._inputs(), target), target, self.options["mse"])[1]

    def fit(self) -> Any:
        """The result for the smallest areas."""
        if isinstance(self.source, SampleSource):
            return self.estimator.fit(*self._inputs(), **self.options)
        columns = self.source.options(self.estimator, self.columns)
        return self.estimator.fit_areas(self.source.table, **columns, **self.options)

    @property
    def is_simulated(self) -> bool:
        """Whether it is a model of an indicator, such as Gini's, that is no mean over units."""
        return isinstance(self.estimator, Model) and not self.estimator._baseline()._additive

    @property
    def own_regions(self) -> tuple[str, ...]:
        """What labels the rows, if the estimator itself gives regions in place of areas."""
        if not isinstance(self.estimator, db.Aggregated):
            return ()
        return (self.estimator.regions if isinstance(self.estimator.regions, str) else "regions",)

    def by_design(self, fitted: db.Estimates) -> bool:
        """Whether the error is one under the design, which the sum of areas must find afresh."""
        mse = self.options["mse"]
        return getattr(mse, "by_design", not isinstance(fitted, eblup.ModelEstimates))

    def simulated_levels(self, levels: list[Level]) -> dict[Level, db.Estimates]:
        """From one simulation: the fitted areas, and the levels that one column labels, or none."""
        wider = [level for level in levels if level != self.levels.fitted]
        columns = {level: (*level.columns, None)[0] for level in wider if len(level.columns) < 2}
        model, key = self.estimator, self.estimator.indicator
        found = model.fit_many(*self._inputs(), [key], regions=[*columns.values()], **self.options)
        regions = {level: found[key, column] for level, column in columns.items()}
        return {self.levels.fitted: found[key]} | regions

    def widened(self, result: db.Estimates, level: Level, method: str = "ratio") -> db.Estimates:
        """What the `result` for the smallest areas, as benchmarked by a `method`, adds up to."""
        regions, estimator = self.regions(result, level), self.estimator
        benchmarked = "unbenchmarked" in result.table
        afresh = self.by_design(result) or isinstance(estimator, db.Ratio)
        if not afresh or (benchmarked and self.options["mse"] is None):
            return eblup.aggregate(result, regions)
        if not result._additive or getattr(estimator, "household_size", None):
            return self.refitted(level)
        named = level.columns[0] if level.suffix == ".regions" else regions
        summed = replace(self, estimator=db.Aggregated(estimator, named)).fit()
        if not benchmarked:
            return summed
        bare = replace(result, mse_method=NOT_COMPUTED.method)
        return moved_to(summed, eblup.aggregate(bare, regions).table["estimate"].to_numpy(), method)

    def refitted(self, level: Level) -> db.Estimates:
        """The estimator with the rows of a level for its areas."""
        inputs = self._inputs(self.levels.regions(level))
        return replace(self.estimator.fit(*inputs, **self.options), _rows="regions")

    def regions(self, result: db.Estimates, level: Level) -> pd.Series | None:
        """The row of a level that each area of a result belongs to, or None for the nation."""
        return self.levels.regions(level, areas_and_periods(result)[0]) if level.columns else None

    def direct(self, result: db.Estimates, level: Level | None = None) -> db.Estimates:
        """The survey's own estimate of what a `result` estimates, for its areas or for a level."""
        options = {"target": result.target, "level": result.level}
        fitter = replace(self, estimator=self._baseline(), options=options)
        if not isinstance(fitter.estimator, db.Ratio) or result.target == "mean":
            return fitter.fit() if level is None else fitter.refitted(level)
        # A rate per unit of exposure, which the model's sizes turn into a total.
        rates = self.direct(replace(result, target="mean"), level)
        sizes = pd.Series(result._sizes, result._areas)
        if level is not None:
            sizes = sizes.groupby(self.levels.regions(level, sizes.index).to_numpy()).sum()
        found = locate(pd.Index(rates.table["area"], tupleize_cols=False), sizes.index)
        return in_totals(rates, np.where(found >= 0, sizes.to_numpy(float)[found], np.nan))

    def _baseline(self) -> db.Estimator:
        estimator = self.estimator
        if isinstance(estimator, Model):
            return estimator._baseline()
        if isinstance(estimator, db.DirectIndicator):
            return estimator
        with suppress(AttributeError):
            return db.Direct(getattr(estimator, "y", None) or split_formula(estimator.formula)[0])
        raise InputError(
            f"{type(estimator).__name__} names no one outcome, so it has no direct estimate. Give "
            "the benchmark's totals as numbers."
        )

    def _inputs(self, regions: pd.Series | None = None) -> tuple[db.Survey, db.Population | None]:
        assert isinstance(self.source, SampleSource)
        return self.source.inputs(self.where, regions)
