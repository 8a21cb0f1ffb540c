"""One `[estimates.NAME]` of a job: an estimator, its error, and what is done to its result."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd

import design_based as db
import eblup
from design_based.errors import InputError, check_choice, listing
from design_based.estimators.protocol import check_options
from design_based.inputs.labels import _text
from design_based.inputs.regions import numbers_by_label
from design_based.variance.support import BIAS_LEFT_OUT
from eblup.assessment.benchmarking import METHODS
from eblup.jobs import keys
from eblup.jobs.comparing import check_comparisons, with_differences
from eblup.jobs.entries import Entry
from eblup.jobs.fitting import Fitter
from eblup.jobs.inputs import Inputs
from eblup.jobs.levels import NATION, Level, Levels
from eblup.jobs.objects import build, error_method, options_of, without
from eblup.jobs.section import Section
from eblup.jobs.sources import SampleSource, Source, side_table
from eblup.models.core.model import Model

# These use an area's own sample alone, so a wider area is estimated in just the same way.
_OWN_SAMPLE = (db.Direct, db.DirectIndicator, db.PostStratified)


class Task(Entry):
    """Checked when it is made, so that a mistake late in the file is found before any fit."""

    def __init__(
        self,
        name: str,
        table: Section,
        job: Section,
        inputs: Inputs,
        source: Source,
        levels: Levels,
    ) -> None:
        # An estimator's own option goes before a key of the same name, as AcrossTime's unit does.
        theirs = options_of(table, db.Estimator)
        own = tuple(key for key in keys.ESTIMATE if key != "type" and key not in theirs)
        estimator = build(
            without(table, *own), db.Estimator, inputs, lambda t: side_table(t, inputs), also=own
        )
        super().__init__(name, section := without(table, *theirs).declared(keys.ESTIMATE))
        options: dict[str, Any] = {
            "target": (section if "target" in section else job)["target"],
            "mse": error_method(section if "mse" in section else job, inputs),
            "level": (section if "level" in section else job)["level"],
        }
        columns = section.section("columns", {}).declared(keys.AREA_COLUMNS).values
        columns = columns | section.pick(["error_correlation"])
        self.fitter = Fitter(estimator, options, section["where"], columns, source, levels)
        self.benchmark = None
        if "benchmark" in section:
            self.benchmark = section.section("benchmark").declared(keys.BENCHMARK)
            inputs.use({"regions": self.benchmark["regions"]})
        try:
            self._check_keys()
            check_comparisons(section, job, self.fitter)
        except InputError as error:
            raise section.error(error) from None
        self.seed, self.levels = inputs.defaults["seed"], list(levels.all)
        if "aggregate" in section:
            self.levels.append(Level((section["aggregate"],), suffix=".regions"))
        inputs.use(columns | {"regions": section["aggregate"]})
        if "where" in section:
            inputs.use_condition(section["where"])

    def _check_keys(self) -> None:
        section, fitter, benchmark = self.section, self.fitter, self.benchmark
        check_options(**fitter.options)
        of_units = isinstance(fitter.source, SampleSource)
        if "columns" in section and of_units:
            raise InputError("columns overrides those of [areas], and this job has a [sample].")
        if "error_correlation" in section and of_units:
            raise InputError("error_correlation goes with a table of [areas] that has time.")
        if "where" in section and not of_units:
            raise InputError("where picks out units, so it needs a [sample].")
        if fitter.own_regions and fitter.levels.given:
            raise InputError(
                "[levels] adds the areas up, so give the estimator without Aggregated."
            )
        if "aggregate" in section and fitter.levels.given:
            raise InputError("in a job with [levels], name this column there, under regions.")
        if self.style.percent and fitter.options["target"] == "total":
            raise InputError('format = "percent" is for shares, and this is a total. Leave it out.')
        has_posterior = getattr(fitter.estimator, "_has_posterior", False) and not benchmark
        if ("exceeds" in section or section["ranks"]) and not has_posterior:
            raise InputError("exceeds and ranks need a Bayesian model, and no benchmark.")
        if benchmark is not None:
            check_choice("method", benchmark["method"], METHODS)
            if isinstance(benchmark["totals"], str):
                check_choice("totals", benchmark["totals"], ("direct",))
                if not of_units:
                    raise InputError('totals = "direct" needs a [sample]. Give the figures.')

    def check(self) -> None:
        """Test what can be tested on the data without a fit."""
        try:
            self.fitter.check()
            for level in self.levels:
                self.fitter.levels.regions(level)
            if self.benchmark and self.benchmark["regions"] and self.fitter.where is None:
                regions = self.fitter.levels.regions(self._benchmarked)
                if isinstance(totals := self._named_totals(), dict):
                    numbers_by_label(totals, pd.Index(regions.unique()), "region", "totals")
        except InputError as error:
            raise self.section.error(error) from None

    def run(self) -> None:
        """Fit, benchmark, and add up to every level."""
        try:
            self._run()
        except InputError as error:
            raise self.section.error(error) from None
        fitter, result = self.fitter, self.results[self.fitter.levels.fitted]
        self.notes += self._cautions(result)
        is_model = isinstance(fitter.estimator, Model)
        if isinstance(fitter.source, SampleSource) and is_model:
            with suppress(InputError):
                self.direct = fitter.direct(result)
        # For a heading alone, no replicates are drawn and no model is fitted a second time.
        plain = fitter.options["mse"] == "analytic" and not isinstance(fitter.estimator, db.Ratio)
        if not fitter.levels.given and (plain or not fitter.by_design(result)):
            with suppress(InputError):
                self.national = self._widened(result, NATION)

    def _run(self) -> None:
        fitter, fitted = self.fitter, self.fitter.levels.fitted
        simulated = fitter.is_simulated and len(self.levels) > 1
        found = fitter.simulated_levels(self.levels) if simulated else {fitted: fitter.fit()}
        result = found[fitted]
        if isinstance(result, eblup.BayesEstimates):
            result = replace(result, table=result.table.assign(**self._posterior(result)))
        if self.benchmark is not None:
            result = self._benchmark(result, self.benchmark)
        found[fitted] = result
        for level in self.levels:
            if level in found or not simulated:
                self.results[level] = found.get(level) or self._widened(result, level)
        for level, own in self.results.items() if self.section["differences"] else ():
            if level.place and not level.groups:
                self.results[level] = with_differences(own, self.section["multiple"])
        if left := [
            level.suffix.strip(".") or "area" for level in self.levels if level not in self.results
        ]:
            self.notes.append(
                f"{self.name} is not given for {listing(left)}: its indicator is simulated only "
                "for the levels that one column labels."
            )

    def _widened(self, result: db.Estimates, level: Level) -> db.Estimates:
        fitter = self.fitter
        summed = fitter.widened(result, level, self.benchmark["method"] if self.benchmark else "")
        gaps = summed.table["estimate"].isna().any() and level.suffix != ".regions"
        if not gaps or self.benchmark or not isinstance(fitter.estimator, _OWN_SAMPLE):
            return summed
        if fitter.levels.given:
            self.notes.append(
                f"{self.name} has no estimate in some areas, so the wider levels that hold them "
                "were estimated from their own samples, and are no exact sums. A model fills in "
                "every area."
            )
        return fitter.refitted(level)

    @property
    def _benchmarked(self) -> Level:
        return Level(self.benchmark.names("regions") if self.benchmark else ())

    def _named_totals(self) -> Any:
        """The benchmark's figures, whose regions may go by their codes or by their names."""
        assert self.benchmark is not None
        totals, levels = self.benchmark["totals"], self.fitter.levels
        if not isinstance(totals, dict) or self.benchmark["regions"] is None:
            return totals
        held = set(map(_text, levels.regions(self._benchmarked)))
        names = levels.names.get(self.benchmark["regions"], {})
        other = names | {name: code for code, name in names.items()}
        return {key if key in held else other.get(key, key): n for key, n in totals.items()}

    def _benchmark(self, result: db.Estimates, benchmark: Section) -> db.Estimates:
        if result._additive and result.target == "mean" and result._sizes is None:
            raise InputError(
                "benchmarking means needs the areas' sizes, from a [population] or from size in "
                "[areas]. A Ratio has none: make its parts estimates of their own, benchmark "
                "those, and give their names as numerator and denominator."
            )
        totals, regions = self._named_totals(), self.fitter.regions(result, self._benchmarked)
        if totals == "direct":
            direct = self.fitter.direct(result, self._benchmarked).table.set_index("area")
            if len(empty := direct.index[direct["estimate"].isna()]):
                raise InputError(
                    f"{listing(empty)} have no sample, and so no direct estimate to benchmark to. "
                    "Choose wider regions."
                )
            totals = direct["estimate"].item() if regions is None else direct["estimate"]
        return eblup.benchmark(result, totals, regions=regions, method=benchmark["method"])

    def _cautions(self, result: db.Estimates) -> list[str]:
        """What a reader of the quality classes must know."""
        if BIAS_LEFT_OUT not in result.mse_method:
            return []
        remedy = "mse='DesignMse', or a model's own MSE, counts the bias."
        if isinstance(self.fitter.estimator, db.Ratio):
            remedy = "With models for its parts, mse='analytic' counts the bias."
        elif isinstance(self.fitter.estimator, Model):
            remedy = "mse='analytic' counts the bias."
        return [
            f"The quality classes of {self.name} rest on a design variance, which leaves out its "
            f"bias, so they flatter it. {remedy}"
        ]

    def _posterior(self, result: "eblup.BayesEstimates") -> dict[str, Any]:
        columns = {}
        if "exceeds" in self.section:
            columns["exceedance"] = result.exceedance(self.section["exceeds"]).to_numpy()
        if self.section["ranks"]:
            ranks = result.ranks(seed=self.seed)
            columns |= {"rank": ranks["rank"]} | {f"rank_{k}": ranks[k] for k in ("lower", "upper")}
        return columns
