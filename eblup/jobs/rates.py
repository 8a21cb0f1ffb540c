"""An entry that divides other named estimates, level by level, after they were benchmarked."""

from dataclasses import replace
from itertools import combinations

import numpy as np

import design_based as db
import eblup
from design_based.errors import InputError, listing, suggestion
from design_based.estimators.ratio import RatioPlan
from design_based.inputs.table import Array
from design_based.plan import Evaluation
from design_based.totals import ratio
from eblup.assessment.contrasts import as_fitted
from eblup.assessment.grouping import Grouping
from eblup.assessment.quality import no_better_than
from eblup.assessment.quotients import implied_correlation, quotient
from eblup.jobs import keys
from eblup.jobs.entries import Entry
from eblup.jobs.estimates import Task
from eblup.jobs.fitting import Fitter
from eblup.jobs.levels import NATION, Level
from eblup.jobs.section import Section
from eblup.jobs.sources import SampleSource
from eblup.models.core.joint import of_parts

_GIVE_IT = "Give correlation, that of their errors"


def is_rate(section: Section) -> bool:
    """Whether an entry's numerator is the name of an estimate, and no estimator of its own."""
    return section.values.get("type") == "Ratio" and isinstance(
        section.values.get("numerator"), str
    )


class Rate(Entry):
    """The first of its `parts` over the sum of all, each as often as `counts` says."""

    def __init__(
        self, name: str, section: Section, tasks: dict[str, Task], quality: eblup.Quality
    ) -> None:
        super().__init__(name, section := section.declared(keys.RATE))
        below, self._quality = section.names("denominator"), quality
        names = list(dict.fromkeys([section["numerator"], *below]))
        for part in names:
            if part not in tasks:
                raise section.error(
                    f"{part!r} is not one of the fitted estimates, {listing(tasks, 12)}."
                    f"{suggestion(part, tasks)}"
                )
        if len(names) < 2:
            raise section.error("the denominator must name an estimate besides the numerator.")
        self.parts, self.counts = [tasks[n] for n in names], np.array([*map(below.count, names)])
        first, *others = (part.fitter for part in self.parts)
        for key in ("target", "level"):
            if any(other.options[key] != first.options[key] for other in others):
                raise section.error(f"give {listing(names)} the same {key}.")
        alike = all((o.options, o.where) == (first.options, first.where) for o in others)
        if "correlation" in section:
            if not -1 / (len(names) - 1) <= section["correlation"] <= 1:
                raise section.error(f"{section['correlation']} is no correlation of these parts.")
        elif not isinstance(first.source, SampleSource):
            raise section.error(
                f"a table of [areas] cannot tell how the parts go together. {_GIVE_IT}."
            )
        elif not alike:
            raise section.error(
                f"the parts differ in mse or where. {_GIVE_IT}, or make them alike."
            )

    def run(self) -> None:
        """Divide the parts' results, at every level that they all have."""
        parts = self.parts
        levels = [level for level in parts[0].shown if all(level in p.shown for p in parts)]
        try:
            correlations = self._correlations(levels)
            for level in levels:
                self.results[level] = self._divided(
                    [p.shown[level] for p in parts], correlations[level]
                )
        except InputError as error:
            raise self.section.error(error) from None
        self.national = self.results.pop(NATION, None)

    def _divided(self, results: list[db.Estimates], correlation: Array) -> db.Estimates:
        classes = (self._quality.classify(result.table, result.level) for result in results)
        return no_better_than(quotient(results, self.counts, correlation), *classes)

    def _correlations(self, levels: list[Level]) -> dict[Level, Array]:
        """For each level those of the parts' errors, (parts, parts, rows)."""
        count, rows = len(self.parts), self.parts[0].shown
        found = {level: np.ones((count, count, len(rows[level].table))) for level in levels}
        for i, j in combinations(range(count), 2):
            pair = dict.fromkeys(levels, self.section["correlation"])
            if "correlation" not in self.section:
                pair = _from_sample(self.parts[i], self.parts[j], levels)
            for level in levels:
                found[level][i, j] = found[level][j, i] = pair[level]
        return found


def _from_sample(top: Task, bottom: Task, levels: list[Level]) -> dict[Level, Array]:
    """The correlation that the library's `Ratio` of two estimators finds between their errors."""
    estimator = db.Ratio(top.fitter.estimator, bottom.fitter.estimator)
    fitter = replace(
        top.fitter, estimator=estimator, options=top.fitter.options | {"target": "mean"}
    )
    fitted = fitter.levels.fitted
    parts = top.results[fitted], bottom.results[fitted]
    try:
        if all(task.fitter.by_design(task.results[fitted]) for task in (top, bottom)):
            return _by_design(fitter, top, bottom, levels)
        own = _under_models(fitter, parts)
    except InputError as error:
        raise InputError(f"{error} Or else: {_GIVE_IT.lower()}.") from None

    def of_level(level: Level) -> Array:
        # What a model's areas share is taken to be correlated as the rest of their errors is.
        grouping = Grouping.of(parts[0], fitter.regions(parts[0], level), None)
        a, b = (grouping.weights() * np.sqrt(as_fitted(part, "mse")) for part in parts)
        total = grouping.regions.sum
        return np.asarray(ratio(total(own * a * b), np.sqrt(total(a**2) * total(b**2)), 0.0))

    return {level: own if level == fitted else of_level(level) for level in levels}


def _by_design(fitter: Fitter, top: Task, bottom: Task, levels: list[Level]) -> dict[Level, Array]:
    """A design's covariance of two estimators needs them side by side, at each level."""
    both = fitter.fit()
    gaps = both.table["estimate"].isna().any() and top.fitter.options["target"] == "mean"

    def at(level: Level) -> db.Estimates:
        if level == fitter.levels.fitted:
            return both
        return fitter.refitted(level) if gaps else fitter.widened(both, level)

    return {k: implied_correlation(top.shown[k], bottom.shown[k], at(k)) for k in levels}


def _under_models(fitter: Fitter, parts: tuple[db.Estimates, ...]) -> Array:
    """From the finished results and the sample's residuals, so no model is fitted again."""
    plan, mses = fitter.planned(), [as_fitted(part, "mse")[None] for part in parts]
    assert isinstance(plan, RatioPlan)
    if len(plan.parts) == 1:  # one estimator under two names
        return np.ones(mses[0].size)
    columns = (part.table.filter(["gamma", "synthetic"]).items() for part in parts)
    found = [
        Evaluation(as_fitted(part, "estimate")[None], {k: v.to_numpy(float) for k, v in own})
        for part, own in zip(parts, columns, strict=True)
    ]
    return np.asarray(np.nan_to_num(of_parts(plan, found, mses, plan.sample.totals)[0, 1, 0]))
