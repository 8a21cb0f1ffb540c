"""What every model is: an estimator whose plan also gives the fit itself."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, ClassVar, Literal, NamedTuple

from design_based.contradictions.weights import check_weight_sums
from design_based.errors import InputError
from design_based.estimators.direct import Direct
from design_based.estimators.protocol import Estimator, check_options
from design_based.estimators.ratio import RatioPlan
from design_based.estimators.refit import refitting
from design_based.indicators import Indicator, as_typed
from design_based.inputs.formula import split_formula
from design_based.inputs.table import Array
from design_based.plan import Evaluation, Plan
from design_based.population import Population
from design_based.sample import Outcome, Sample
from design_based.survey import Survey
from design_based.totals import Stack, Totals
from design_based.variance.method import NOT_COMPUTED, Error, ErrorMethod, Mse
from eblup.models.core.building import Domains, build_result, scaled
from eblup.models.core.candidates import Candidates
from eblup.models.core.correlations import Regression
from eblup.models.core.fitted import Fitted
from eblup.models.core.joint import ratio_error
from eblup.models.core.results import ConvergenceError, ModelEstimates


class Use(NamedTuple):
    """What an option names. A column may have a companion, whose name adds a `suffix`."""

    kind: Literal["formula", "outcome", "number", "code", "category", "table"]
    suffix: str = ""


class Subsets(NamedTuple):
    """`llf` maps the positions of some columns to their ML log-likelihood, or NaN if it fails."""

    llf: Callable[[list[int]], float]
    observations: int
    variances: int
    notes: list[str]


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelPlan(Plan):
    """A plan that can also give the fit itself, and say what its rows are.

    Its `regression` tells a `Ratio` how the model's errors go with those of another.
    """

    fit: Callable[[Totals], Fitted]
    domains: Domains
    regression: Regression | None

    @classmethod
    def of(
        cls,
        fit: Callable[[Totals], Fitted],
        sample: Sample,
        outcome: Outcome,
        target: str,
        columns: Sequence[Array] | Array = (),
    ) -> "ModelPlan":
        """The plan of a model that is a function of totals, and so fits a batch at once.

        A model of units gives the covariates' `columns` for those that it uses.
        """
        domains = Domains.of(sample, outcome, target)

        def fit_once(totals: Totals) -> Fitted:
            fitted = totals.once(fit, fit)
            if totals is sample.totals and not fitted.converged[0]:
                fitted.check()  # also where the model is a part of another estimator
            return fitted

        return cls(
            lambda totals: scaled(fit_once(totals).evaluation(), domains.scale),
            fit=fit_once,
            domains=domains,
            regression=Regression(outcome, columns),
            analytic=_Analytic(),
            biased=True,
            linearisable=False,
            used=outcome.used,
            ceiling=domains.ceiling,
            enumerated=sample.enumerated(outcome, target),
        )

    @classmethod
    def of_sample(
        cls,
        model: Estimator,
        fit: Callable[[], Fitted],
        sample: Sample,
        outcome: Outcome,
        target: str,
        columns: Sequence[Array] | Array = (),
        **other: Any,
    ) -> "ModelPlan":
        """The plan of a model that is planned afresh on each replicate. `other` sets fields."""
        once = cache(lambda: converged(fit(), model))

        def own(totals: Totals) -> Fitted:
            if totals is not sample.totals:
                raise InputError(f"{model!r} has no model MSE within another method's replicates.")
            return once()

        def evaluate(totals: Totals) -> Evaluation:
            try:
                return scaled(once().evaluation(), plan.domains.scale)
            except ConvergenceError as error:
                raise InputError(str(error)) from None  # which costs a study one sample, not all

        plan = cls.of(own, sample, outcome, target, columns)
        plan = replace(plan, function=evaluate, fit=own, **other)
        return refitting(model, sample, target, replace(plan, ceiling=plan.domains.ceiling))


class ModelErrorMethod(ErrorMethod):
    """An error method that needs only a fitted model."""

    by_design = False

    @abstractmethod
    def model_error(self, fitted: Fitted) -> Error:
        """The error of the area means."""

    def error(self, sample: Sample, plan: Plan, stack: Stack) -> Error:
        if isinstance(plan, RatioPlan) and plan.analytic is not None:
            return ratio_error(self, plan, stack)
        if not isinstance(plan, ModelPlan):
            raise InputError(
                f"{type(self).__name__} needs a model such as FayHerriot or NestedError. For any "
                "other estimator use mse='analytic' or a replicate method such as Jackknife()."
            )
        fitted = plan.fit(stack)
        return in_target(self.model_error(fitted), fitted, plan.domains.scale)


class _Analytic(ModelErrorMethod):
    def model_error(self, fitted: Fitted) -> Error:
        return fitted.analytic_error()


class Model(Estimator):
    """A frozen dataclass of options. `_uses` says which of them name columns or are tables."""

    formula: str  # unless the model has its own `_uses` and `_baseline`
    _uses: ClassVar[Mapping[str, Use]] = {"formula": Use("formula")}
    # The subject and the rest of a sentence on the method.
    _kind: ClassVar[str] = "A model"
    _does: ClassVar[str] = "combines each area’s own sample with the pattern across all areas"

    @abstractmethod
    def plan(self, sample: Sample, target: str) -> ModelPlan: ...

    def fit(
        self,
        survey: Survey,
        population: Population | None = None,
        *,
        target: str = "mean",
        mse: Mse = "analytic",
        level: float = 0.95,
    ) -> ModelEstimates:
        """Fit the model, and predict the `"mean"` or `"total"` of every area of the population.

        `mse` is `"analytic"` (the model's own), an error method such as `ParametricBootstrap`, or
        None. `level` is that of the intervals. The table's rows are sorted by label.
        """
        check_options(target, mse, level)
        sample = self._sample(survey, population, target)
        plan = self.plan(sample, target)
        fitted = converged(plan.fit(sample.totals), self)
        method = plan.analytic if isinstance(mse, str) else mse
        error = NOT_COMPUTED if method is None else method.error(sample, plan, sample.totals)
        sample.totals.release()
        return build_result(self, fitted, error, plan.domains, level)

    def __repr__(self) -> str:
        return as_typed(self, self._shown)

    def _about(self) -> dict[str, Any]:
        formula, neighbours = (getattr(self, name, None) for name in ("formula", "neighbours"))
        about = {"how": f"{self._kind} {self._does}.", "neighbours": neighbours is not None}
        return about if formula is None else about | {"terms": split_formula(formula)[1]}

    def _shown(self, name: str) -> str:
        value = getattr(self, name)
        if value is not None and self._uses.get(name) == Use("table"):
            return f"<{type(value).__name__}>"
        if hasattr(value, "dist"):  # a SciPy distribution, by its name and not its address
            given = [*map(str, value.args), *(f"{k}={v}" for k, v in value.kwds.items())]
            return f"{value.dist.name}({', '.join(given)})"
        return Indicator(value).name if callable(value) else repr(value)

    def _sample(self, survey: Survey, population: Population | None, target: str) -> Sample:
        sample = Sample(survey, population, target)
        sample.count_cells(self._exposure)
        check_weight_sums(sample, None, sample.known_sizes)
        return sample

    @property
    def _exposure(self) -> str | None:
        """The column of the units in each row, where the rows may be cells."""
        return None

    # What jobs and the choice of covariates ask of a model.

    @property
    def _has_posterior(self) -> bool:
        return False

    def _baseline(self) -> Estimator:
        """The direct estimator of what this model estimates."""
        return Direct(split_formula(self.formula)[0])

    def _fit_regions(self, survey: Survey, population: Any, column: str, **options: Any) -> Any:
        """The result for regions, where it is no sum of the areas' results."""
        raise InputError(f"{type(self).__name__} cannot estimate regions. Make them the areas.")

    def _candidates(self, data: Any, population: Population | None, **columns: Any) -> Candidates:
        """The fixed part as a plain regression."""
        raise InputError(f"{type(self).__name__} cannot choose covariates. Use NestedError.")

    def _subsets(self, data: Any, population: Population | None, **columns: Any) -> Subsets | None:
        """The likelihood with only some of the formula's columns, if it needs no whole refit."""
        return None


def converged(fitted: Fitted, model: Estimator) -> Fitted:
    """The fit, unless it is not at its solution."""
    if not fitted.converged[0]:
        fitted.check()
        raise ConvergenceError(
            f"{model!r} did not converge. Look for gross outliers, nearly collinear covariates and "
            "variances or scales that span many orders of magnitude, or try method='moments'."
        )
    return fitted


def check_own_equations(option: str, method: str, same: str) -> None:
    """Refuse a `method` that an option overrides, unless it is the default or much the `same`."""
    if method not in ("reml", same):
        raise InputError(
            f"A fit with {option}= has its own equations for the variances, so it cannot use "
            f"method={method!r}. Leave out method=."
        )


def error_of_means(fitted: Fitted, mse: Any) -> Error:
    """The error for `"analytic"` or for a method that needs only the fit."""
    return fitted.analytic_error() if isinstance(mse, str) else mse.model_error(fitted)


def in_target(error: Error, fitted: Fitted, scale: Array | float) -> Error:
    """An error of means as one of the target, with the model's intervals and its terms."""
    mse, terms = error.mse, fitted.error_terms()
    if not (isinstance(scale, float) and scale == 1):
        mse, terms = mse * scale**2, {name: term * scale**2 for name, term in terms.items()}
    return replace(fitted.with_limits(error), mse=mse, columns=terms)
