"""Empirical best prediction of poverty and inequality."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cache
from typing import Any, ClassVar

import numpy as np

from design_based.errors import InputError, check_choice, check_count
from design_based.estimators.indicators import DirectIndicator
from design_based.estimators.protocol import check_options, check_positive
from design_based.indicators import (
    Choice,
    Indicator,
    about_line,
    check_line,
    is_number,
)
from design_based.inputs.formula import split_formula
from design_based.inputs.table import Array
from design_based.population import Population
from design_based.sample import Sample
from design_based.survey import Survey
from design_based.variance.method import NOT_COMPUTED, Mse
from eblup.kernels.transforms import Transform
from eblup.models.core.building import Domains, build_result
from eblup.models.core.candidates import Candidates
from eblup.models.core.error_variance import variance_terms
from eblup.models.core.model import Model, ModelPlan, Use, error_of_means, in_target
from eblup.models.core.results import ConvergenceError, ModelEstimates
from eblup.models.empirical_best.checks import check_fit, check_unsampled
from eblup.models.empirical_best.fits import fit_incomes
from eblup.models.empirical_best.fitted import FittedIndicators
from eblup.models.empirical_best.prediction import Prediction
from eblup.models.empirical_best.question import Key, Question
from eblup.models.empirical_best.reading import read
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
        of the whole sample. With neither, that share is 0.6. `threshold` may name a column of both
        tables that holds each unit's own line.
    refit_threshold
        Whether the bootstrap estimates a share of the median again in each replicate, so that the
        MSE counts the error of the line.
    clusters
        Whether the survey's PSUs have an effect too: the two-fold model (Marhuenda, Molina, Morales
        and Rao 2017). If the population has the survey's PSU column, the units of a sampled PSU
        share its effect.
    psu_size
        The typical number of units in a PSU, for a population that does not label them.
    variance_model
        Such as `"~ age + C(sex)"`, for errors whose log variance is linear in these terms.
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
    threshold: float | str | None = None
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
    clusters: bool = False
    psu_size: float | None = None
    variance_model: str | None = None
    refit_threshold: bool = False

    _uses: ClassVar = {
        "formula": Use("formula"),
        "threshold": Use("number"),
        "household_size": Use("number"),
        "variance_model": Use("formula"),
    }
    _kind = "A model of incomes, applied to the whole population,"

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
        for option in ("unsampled_only", "clusters", "refit_threshold"):
            check_choice(option, getattr(self, option), (False, True))
        check_choice("method", self.method, METHODS)
        if self.variance_model is not None:
            variance_terms(self.variance_model)
        if self.method == "moments" and (self.clusters or self.variance_model):
            raise InputError("With clusters=True or a variance_model, use method='reml' or 'ml'.")
        if self.psu_size is not None:
            check_positive("psu_size", self.psu_size)
            if not self.clusters:
                raise InputError("psu_size is for the two-fold model. Give clusters=True too.")
        if self.refit_threshold and self.threshold is not None:
            raise InputError(
                "refit_threshold is for a line that is a share of the median. Give median_share= "
                "in place of threshold=."
            )
        check_count("draws", self.draws, 2)
        check_count("seed", self.seed, 0)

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
        incomes, question = read(self, sample, choices, columns)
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
            result = build_result(models[i], one, error, domains, level)
            if j:
                result = replace(result, estimator=f"{models[i]!r}, regions={columns[j - 1]!r}")
            results[(choices[i], columns[j - 1]) if j else choices[i]] = result
        return results

    def _about(self) -> dict[str, Any]:
        return super()._about() | about_line(self.threshold, self.median_share)

    def plan(self, sample: Sample, target: str) -> ModelPlan:
        incomes, question = read(self, sample, [self.indicator], [])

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
            regression=None,  # an indicator's error is far from linear in the incomes' errors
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

    def _candidates(self, data: Any, population: Population | None, **columns: Any) -> Candidates:
        """A transform that is estimated is that of the model without covariates."""
        found = NestedError(self.formula, weighting=self.weighting)._candidates(data, None)
        sample = self._sample(data, population, "mean")
        bare = replace(self, formula=f"{split_formula(self.formula)[0]} ~ 1")
        fitted = bare.plan(sample, "mean").fit(sample.totals)
        assert isinstance(fitted, FittedIndicators)
        return found._replace(y=fitted.chosen.transform.forward(found.y))

    def _fit_regions(self, survey: Survey, population: Any, column: str, **options: Any) -> Any:
        found = self.fit_many(survey, population, [self.indicator], regions=column, **options)
        return found[self.indicator, column]

    def _cluster_remedy(self) -> str | None:
        method = " and method='reml'" if self.method == "moments" else ""
        return None if self.clusters else f"Give clusters=True{method}."

    def _fit(self, incomes: Incomes, question: Question) -> FittedIndicators:
        def under(transform: Transform) -> Prediction:
            options = NestedError(self.formula, self.method, self.weighting)
            if (fit := fit_incomes(incomes, question.units, options, transform)) is None:
                raise ConvergenceError(
                    f"{self!r} did not converge. Look for gross outliers, nearly collinear "
                    "covariates and scales that span many orders of magnitude."
                )
            return Prediction(question, fit, transform)

        def llf(transform: Transform) -> float | None:
            fit = fit_incomes(incomes, question.units, NestedError(self.formula, "ml"), transform)
            return None if fit is None else fit.parameters().full_llf

        chosen = choose_transform(incomes, llf, self.transform, self.shift, self.power)
        prediction = under(chosen.transform)
        check_fit(prediction, incomes, self.weighting, self._cluster_remedy())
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


def _listed(given: Any) -> list[Any]:
    several = isinstance(given, Sequence) and not isinstance(given, str)
    items = list(given) if several else [given]
    return [item for i, item in enumerate(items) if item not in items[:i]]
