"""One `[estimates.NAME]` of a job: an estimator, its error, and what is done to its result."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import design_based as db
import eblup
from design_based.errors import InputError
from design_based.estimators.protocol import check_options
from design_based.variance.support import BIAS_LEFT_OUT
from eblup.jobs.inputs import Inputs
from eblup.jobs.objects import build, error_method, without
from eblup.jobs.section import Section
from eblup.jobs.sources import AREA_COLUMNS, AreaSource, SampleSource, side_table
from eblup.models.core.model import Model

Source = SampleSource | AreaSource

_OWN_KEYS = (
    "target", "mse", "level", "benchmark", "aggregate", "columns", "exceeds", "ranks",
    "error_correlation",
)  # fmt: skip


class Task:
    """Checked when it is made, so that a mistake late in the file is found before any fit."""

    def __init__(self, name: str, section: Section, job: Section, inputs: Inputs) -> None:
        if not re.fullmatch(r"[^\W_][\w-]{0,79}", name):
            raise section.error("the name becomes a file's, so use letters, digits, - and _ only.")
        self.name, self.section = name, section
        self.estimator = build(
            without(section, *_OWN_KEYS),
            db.Estimator,
            inputs,
            lambda table: side_table(table, inputs),
            also=_OWN_KEYS,
        )
        self.options: dict[str, Any] = {
            "target": section.get("target", str, job.get("target", str, "mean")),
            "mse": error_method(section if "mse" in section else job, inputs),
            "level": section.get("level", float, job.get("level", float, 0.95)),
        }
        try:
            check_options(**self.options)
        except InputError as error:
            raise section.error(error) from None
        if "columns" in section and "areas" not in job:
            raise section.error("columns= overrides those of [areas], and this job has a [sample].")
        self.columns = section.section("columns", {}).allow(*AREA_COLUMNS).values
        if "error_correlation" in section and "areas" not in job:
            raise section.error("error_correlation goes with a table of [areas] that has time=.")
        self.columns = self.columns | section.pick(["error_correlation"])
        self.benchmark = section.section("benchmark", {}).allow("totals", "regions", "method")
        if "benchmark" in section:
            self.benchmark.get("totals", (float, dict))
        self.aggregate = section.get("aggregate", str, None)
        self.exceeds, self.ranks = (
            section.get("exceeds", float, None),
            section.get("ranks", bool, False),
        )
        has_posterior = (
            getattr(self.estimator, "_has_posterior", False) and "benchmark" not in section
        )
        if (self.exceeds is not None or self.ranks) and not has_posterior:
            raise section.error("exceeds and ranks need a Bayesian model, and no benchmark.")
        self.seed = inputs.defaults["seed"]
        inputs.use(self.columns)
        for column in (self.aggregate, self.benchmark.get("regions", str, None)):
            inputs.use({"regions": column})

    def run(self, source: Source) -> dict[str, db.Estimates]:
        """The result under the task's name, and that of its regions if it aggregates."""
        try:
            result = source.fit(self.estimator, self.columns, **self.options)
            if isinstance(result, eblup.BayesEstimates):
                result = replace(result, table=result.table.assign(**self._posterior(result)))
            if "benchmark" in self.section:
                self._check_benchmark(result)
                options = self.benchmark.values.copy()
                if "regions" in options:
                    options["regions"] = source.regions(options["regions"])
                result = eblup.benchmark(result, **options)
            if self.aggregate is None:
                return {self.name: result}
            return {self.name: result, f"{self.name}.regions": self._aggregated(result, source)}
        except InputError as error:
            raise self.section.error(error) from None

    def direct(self, source: Source, result: db.Estimates) -> db.Estimates | None:
        """The direct estimates that a model of units is checked against, if they can be had."""
        if isinstance(source, SampleSource) and isinstance(self.estimator, Model):
            direct = self.estimator._baseline()
            with suppress(InputError):
                return source.fit(direct, {}, target=result.target, level=result.level)
        return None

    def cautions(self, result: db.Estimates) -> list[str]:
        """What a reader of the quality classes must know."""
        if BIAS_LEFT_OUT not in result.mse_method:
            return []
        remedy = "mse = 'DesignMse', or a model's own MSE, counts the bias."
        if isinstance(self.estimator, db.Ratio):
            remedy = "With models for its parts, mse = 'analytic' counts the bias."
        elif isinstance(self.estimator, Model):
            remedy = "mse = 'analytic' counts the bias."
        return [
            f"The quality classes of {self.name} rest on a design variance, which leaves out its "
            f"bias, so they flatter it. {remedy}"
        ]

    def _check_benchmark(self, result: db.Estimates) -> None:
        if result._additive and result.target == "mean" and result._sizes is None:
            raise InputError(
                "benchmarking means needs the areas' sizes, from a [population] or from size in "
                "[areas]. A Ratio has none: benchmark its numerator and denominator as totals."
            )
        if self.aggregate and result._by_design and self.options["mse"] is not None:
            raise InputError(
                "regions of a benchmarked result have no design variance. Give them an "
                "[estimates.NAME] of their own, with aggregate and without benchmark."
            )

    def _posterior(self, result: "eblup.BayesEstimates") -> dict[str, Any]:
        columns = {}
        if self.exceeds is not None:
            columns["exceedance"] = result.exceedance(self.exceeds).to_numpy()
        if self.ranks:
            ranks = result.ranks(seed=self.seed)
            columns |= {"rank": ranks["rank"]} | {f"rank_{k}": ranks[k] for k in ("lower", "upper")}
        return columns

    def _aggregated(self, result: db.Estimates, source: Source) -> db.Estimates:
        mse = self.options["mse"]
        by_design = getattr(mse, "by_design", not isinstance(result, eblup.ModelEstimates))
        if (by_design or isinstance(self.estimator, db.Ratio)) and "benchmark" not in self.section:
            return source.fit(db.Aggregated(self.estimator, self.aggregate), {}, **self.options)
        model, column = self.estimator, self.aggregate
        # A region's Gini coefficient is no mean of its areas'.
        if isinstance(model, Model) and isinstance(source, SampleSource) and not result._additive:
            return model._fit_regions(source.survey, source.population, str(column), **self.options)
        return eblup.aggregate(result, source.regions(self.aggregate))
