"""Empirical best prediction of poverty and inequality."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cache
from typing import Any, ClassVar

import numpy as np

from design_based.contradictions.weights import check_ignored_weights
from design_based.errors import InputError, check_choice, check_count
from design_based.estimators.indicators import DirectIndicator, sample_line
from design_based.estimators.protocol import check_options
from design_based.indicators import (
    Choice,
    Indicator,
    as_typed,
    check_line,
    household_sizes,
    is_number,
    line_notes,
)
from design_based.inputs.formula import split_formula
from design_based.inputs.regions import Regions
from design_based.inputs.table import Array
from design_based.population import Population
from design_based.sample import Sample
from design_based.survey import Survey
from design_based.variance.method import NOT_COMPUTED, Mse
from eblup.kernels.transforms import Transform
from eblup.models.core.building import Domains, build_result
from eblup.models.core.census import Census
from eblup.models.core.model import Model, ModelPlan, Use, converged, error_of_means, in_target
from eblup.models.core.results import ModelEstimates
from eblup.models.empirical_best.checks import check_unsampled, misfit_notes, stray_notes
from eblup.models.empirical_best.fitted import FittedIndicators
from eblup.models.empirical_best.prediction import Key, Prediction, Question
from eblup.models.empirical_best.transform import TRANSFORMS, Incomes, choose_transform
from eblup.models.nested_error.model import METHODS, NestedError


@dataclass(frozen=True, repr=False)
class EmpiricalBest(Model):
    """An indicator's expected value given the sample, under a nested-error model of income.

    The method is that of Molina and Rao (2010). The mean, headcount, gap and severity are computed
    without simulation. For the others the table has the column `monte_carlo_se`. The population
    needs each unit's covariates: a census, or patterns with counts and `identical=True`.
    There is no formula for the MSE, so `mse="analytic"` stands for `ParametricBootstrap(200)`. The
    `"total"` of a headcount is the number of the poor.

    Parameters
    ----------
    formula
        Such as `"income ~ age + C(sex)"`, with the income untransformed.
    indicator
        `"mean"`, `"headcount"`, `"gap"`, `"severity"`, `"gini"`, `"quintile_share_ratio"`,
        `"median"`, a percentile from `"q1"` to `"q99"`, or a function of values and weights.
    threshold, median_share
        The poor are those below `threshold`, or else below `median_share` of the weighted median
        of the whole sample. With neither, that share is 0.6.
    transform, shift
        What is normal: the income (`"none"`), or the `"log"` or the `"box_cox"` power of income
        plus `shift`. The power is estimated, as is the shift of `"shifted_log"`.
    power
        A Box-Cox power from 0 to 2 to take as given.
    household_size
        A column of both tables by which units are weighted, to give the indicator of persons.
    weighting
        `"none"`, or `"pseudo"` to use the survey's weights (Guadarrama, Molina and Rao 2018).
    unsampled_only
        Whether the population lacks the sampled units, whose own incomes are then added.
    method
        How the variances are estimated: `"reml"`, `"ml"` or `"moments"`.
    draws, seed
        The number of simulated populations. The seed also serves `mse="analytic"`.

    Examples
    --------
    >>> import numpy as np, pandas as pd, design_based as db
    >>> rng = np.random.default_rng(1)
    >>> census = pd.DataFrame({"area": np.repeat(list("abcd"), 500), "x": rng.normal(size=2000)})
    >>> logs = np.repeat([6.5, 6.9, 7.1, 7.5], 500) + census["x"] / 3 + rng.normal(0, 0.4, 2000)
    >>> survey = db.Survey(census.assign(income=np.exp(logs))[::10], area="area")
    >>> model = EmpiricalBest("income ~ x", "headcount", threshold=800)
    >>> model.fit(survey, db.Population(census, area="area")).table["estimate"].round(1).tolist()
    [0.7, 0.3, 0.2, 0.1]
    """

    formula: str
    indicator: Choice = "headcount"
    threshold: float | None = None
    transform: str = "log"
    shift: float = 0.0
    _: KW_ONLY
    power: float | None = None
    median_share: float | None = None
    household_size: str | None = None
    weighting: str = "none"
    unsampled_only: bool = False
    method: str = "reml"
    draws: int = 100
    seed: int = 0

    _uses: ClassVar = {"formula": Use("formula"), "household_size": Use("number")}

    def __post_init__(self) -> None:
        split_formula(self.formula)
        if isinstance(self.indicator, list | tuple):
            raise InputError("indicator names one indicator. For several, call fit_many.")
        Indicator.of(self.indicator)
        check_line(self.threshold, self.median_share)
        check_choice("transform", self.transform, TRANSFORMS)
        if not is_number(self.shift):
            raise InputError(
                f"shift must be a number, not {self.shift!r}. transform='shifted_log' estimates it."
            )
        if self.shift and self.transform in ("none", "shifted_log"):
            raise InputError(f"transform={self.transform!r} takes no shift. Use transform='log'.")
        if self.power is not None and not (
            self.transform == "box_cox" and is_number(self.power) and 0 <= self.power <= 2
        ):
            raise InputError("power must be a number from 0 to 2, with transform='box_cox'.")
        check_choice("weighting", self.weighting, ("none", "pseudo"))
        check_choice("unsampled_only", self.unsampled_only, (False, True))
        check_choice("method", self.method, METHODS)
        check_count("draws", self.draws, 2)
        check_count("seed", self.seed, 0)

    def __repr__(self) -> str:
        return as_typed(self)

    def fit_many(
        self,
        survey: Survey,
        population: Population | None,
        indicators: Sequence[Choice],
        *,
        regions: str | Sequence[str | None] | None = (),
        target: str = "mean",
        mse: Mse = "analytic",
        level: float = 0.95,
    ) -> dict[Any, ModelEstimates]:
        """Several indicators, at several levels, from one fit and one bootstrap.

        `regions` names columns of the population that group whole areas; None stands for the whole
        population. The result for the areas is under the key `indicator`, and that for a kind of
        region under `(indicator, column)`.

        Examples
        --------
        >>> import numpy as np, pandas as pd, design_based as db
        >>> census = pd.DataFrame({"area": np.repeat(range(4), 50), "side": np.repeat([1, 2], 100)})
        >>> logs = census["area"] + np.random.default_rng(1).normal(size=200)
        >>> survey = db.Survey(census.assign(income=np.exp(logs))[::5], area="area")
        >>> population, model = db.Population(census, area="area"), EmpiricalBest("income ~ 1")
        >>> list(model.fit_many(survey, population, ["gap", "gini"], regions="side", mse=None))
        ['gap', 'gini', ('gap', 'side'), ('gini', 'side')]
        """
        check_options(target, mse, level)
        choices, columns = _listed(indicators), _listed(regions)
        if not choices:
            raise InputError("Name at least one indicator, such as ['headcount', 'gini'].")
        models = [replace(self, indicator=choice) for choice in choices]
        if getattr(mse, "by_design", False):
            if columns:
                raise InputError("For regions, use mse=ParametricBootstrap() or mse=None.")
            options: dict[str, Any] = {"target": target, "mse": mse, "level": level}
            return {one.indicator: one.fit(survey, population, **options) for one in models}
        sample = self._sample(survey, population, target)
        incomes, question = self._read(sample, choices, columns)
        fitted, results = self._fit(incomes, question), {}
        joint = None if mse is None else error_of_means(fitted, mse)
        for i, j in fitted.keys:
            one, domains = (
                replace(fitted, keys=[(i, j)]),
                _domains(sample, question, (i, j), target),
            )
            error = NOT_COMPUTED
            if joint is not None:
                error = in_target(fitted.part((i, j), joint), one, domains.scale)
            call = repr(models[i]) + (f", regions={columns[j - 1]!r}" if j else "")
            result = build_result(call, one, error, domains, level)
            results[(choices[i], columns[j - 1]) if j else choices[i]] = result
        return results

    def plan(self, sample: Sample, target: str) -> ModelPlan:
        incomes, question = self._read(sample, [self.indicator], [])

        def truth() -> Array:
            persons = np.bincount(question.area, question.persons, len(question.n))
            return question.direct((0, 0), question.persons) * (persons if target == "total" else 1)

        return ModelPlan.of_sample(
            self,
            lambda: self._fit(incomes, question),
            sample,
            incomes.outcome,
            target,
            domains=_domains(sample, question, (0, 0), target),
            enumerated=lambda totals: np.where(question.predicted, np.nan, truth())[None],
            truth=truth,
        )

    def _sample(self, survey: Survey, population: Population | None, target: str) -> Sample:
        if not self.unsampled_only:
            return super()._sample(survey, population, target)
        check_unsampled(survey, population)
        return Sample(survey, population, target, unsampled_only=True)

    def _baseline(self) -> DirectIndicator:
        options = {"median_share": self.median_share, "household_size": self.household_size}
        y = split_formula(self.formula)[0]
        return DirectIndicator(y, self.indicator, self.threshold, **options)  # type: ignore[arg-type]

    def _fit_regions(self, survey: Survey, population: Any, column: str, **options: Any) -> Any:
        found = self.fit_many(survey, population, [self.indicator], regions=column, **options)
        return found[self.indicator, column]

    def _read(
        self, sample: Sample, choices: Sequence[Choice], regions: Sequence[str | None]
    ) -> tuple[Incomes, Question]:
        indicators = [Indicator.of(choice) for choice in choices]
        for indicator in indicators:
            indicator.check_target(sample.target)
        left, right = split_formula(self.formula)
        outcome = sample.read(left, weighted=self.weighting != "none")
        logged = left not in sample.table and left.startswith(("log", "np.log"))
        if logged and self.transform != "none":
            raise InputError(
                f"transform={self.transform!r} would transform {left!r} a second time. Put the "
                "income itself on the left of the formula, and give the threshold in its units."
            )
        sample.need_population("EmpiricalBest")
        sample.sizes("EmpiricalBest")
        census = Census(sample, right, outcome, "EmpiricalBest", self.household_size)
        incomes, used = Incomes(sample, outcome, census.covariates), outcome.used
        y, persons = incomes.y, household_sizes(sample.table.rows(used), self.household_size)
        weights, n, line = sample.totals.weights[used], sample.count(used), np.nan
        if any(indicator.power is not None for indicator in indicators):
            line = sample_line(sample, left, self.threshold, self.median_share, self.household_size)
            sample.notes += line_notes(line, y, sample.checked)
        whole = sample.whole(n) & (not self.unsampled_only)
        return incomes, Question(
            indicators,
            [Regions(np.arange(len(n)), sample.areas), *(_level(sample, c) for c in regions)],
            line,
            census,
            sample.area[used],
            y,
            persons,
            weights=np.ones(len(y)) if self.weighting == "none" else weights,
            design_weights=weights * persons,
            n=n,
            predicted=~whole,
            apart=whole | self.unsampled_only,
            draws=self.draws,
            seed=self.seed,
        )

    def _fit(self, incomes: Incomes, question: Question) -> FittedIndicators:
        def under(transform: Transform) -> Prediction:
            fitted = incomes.fit(NestedError(self.formula, self.method, self.weighting), transform)
            converged(fitted, self)
            return Prediction(question, fitted, transform)

        chosen = choose_transform(incomes, self.formula, self.transform, self.shift, self.power)
        prediction, sample = under(chosen.transform), incomes.sample
        sample.notes[:0] = stray_notes(prediction, sample.areas)  # it names the units, so it leads
        sample.notes += misfit_notes(prediction)
        if self.weighting == "none":
            check_ignored_weights(
                sample,
                incomes.outcome,
                prediction.fitted.unit_residuals,
                x=incomes.covariates.units,
            )
        keys = [(i, j) for j, i in np.ndindex(len(question.levels), len(question.indicators))]
        neighbours = cache(lambda: list(map(under, chosen.neighbours)))
        return FittedIndicators(prediction, chosen, neighbours, keys)


def _domains(sample: Sample, question: Question, key: Key, target: str) -> Domains:
    indicator, regions = question.indicators[key[0]], question.levels[key[1]]
    n, sizes = regions.sum(question.n).astype(question.n.dtype), regions.sum(question.sizes)
    scale, additive = sizes if target == "total" else 1.0, indicator.additive
    ceiling = None if indicator.ceiling is None else indicator.ceiling * scale
    sizes = sizes if additive else None
    return Domains(regions.labels, n, target, scale, ceiling, sizes, sample.notes, additive)


def _level(sample: Sample, column: str | None) -> Regions:
    if column is None:
        return Regions.of(None, sample.areas)
    if not isinstance(column, str):
        raise InputError(
            f"regions must name columns of the population, not a {type(column).__name__}. "
            "Add each area's region to the population."
        )
    cells = sample.need_population("EmpiricalBest").cells([column])
    return Regions.in_column(cells.table, column, cells.area, sample.areas)


def _listed(given: Any) -> list[Any]:
    several = isinstance(given, Sequence) and not isinstance(given, str)
    items = list(given) if several else [given]
    return [item for i, item in enumerate(items) if item not in items[:i]]
