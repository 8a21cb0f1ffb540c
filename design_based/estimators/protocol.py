"""What every estimator is, design-based or model."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from design_based.contradictions.weights import check_weight_sums
from design_based.errors import InputError, check_choice
from design_based.estimates import Estimates, tabulate
from design_based.inputs.table import Array
from design_based.intervals import check_level
from design_based.plan import Evaluation, Plan
from design_based.population import Population
from design_based.sample import Outcome, Sample
from design_based.survey import Survey
from design_based.variance.method import NOT_COMPUTED, Mse, check_mse
from design_based.variance.taylor import Taylor


class Estimator(ABC):
    """An estimator of area means or totals. Define `plan`, and `fit` comes with it.

    A plan reads the sample's columns once and names the sums it needs. It is then a function of
    their totals, which arrive with one row for each sample of a batch. That is why any estimator
    works with any error method and in any study.

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> class YieldPerHectare(db.Estimator):
    ...     def plan(self, sample, target):
    ...         crop = sample.sum(sample.numbers("crop"))
    ...         land = sample.sum(sample.numbers("land"))
    ...         return db.Plan(lambda totals: totals[crop] / totals[land])
    >>> farms = pd.DataFrame({"area": list("aabb"), "crop": [8, 4, 9, 1], "land": [2, 2, 4, 1]})
    >>> YieldPerHectare().fit(db.Survey(farms, area="area")).table["estimate"].tolist()
    [3.0, 2.0]
    """

    _rows: ClassVar[str] = "areas"  # what the rows of its result are
    _how: ClassVar[str] = ""  # a sentence on the method, for a reader who is no statistician

    @abstractmethod
    def plan(self, sample: Sample, target: str) -> Plan:
        """Check the inputs, and return the estimator as a function of totals."""

    def fit(
        self,
        survey: Survey,
        population: Population | None = None,
        *,
        target: str = "mean",
        mse: Mse = "analytic",
        level: float = 0.95,
    ) -> Estimates:
        """Estimate the `"mean"` or `"total"` of every area.

        `mse` is `"analytic"` (here the Taylor variance), an error method, or None. `level` is
        that of the intervals. The table has a row for each area of the population, or of the
        survey if there is none, sorted by label.
        """
        check_options(target, mse, level)
        sample, plan = self._planned(Sample(survey, population, target), target, mse)
        evaluation = plan(sample.totals)
        if np.shape(evaluation.estimate) != (1, len(sample.areas)):
            raise InputError(
                f"The plan of {self!r} must give an array of shape (samples, areas), here "
                f"{(1, len(sample.areas))}, not {np.shape(evaluation.estimate)}."
            )
        check_weight_sums(sample, plan, mean_sizes(sample, evaluation))
        method = (plan.analytic or Taylor()) if isinstance(mse, str) else mse
        error = NOT_COMPUTED if method is None else method.error(sample, plan, sample.totals)
        additive = is_additive(sample.outcomes, evaluation)
        fields = tabulate(
            sample.areas,
            sample.count(plan.used),
            evaluation,
            error,
            level=level,
            ceiling=plan.ceiling,
            notes=sample.notes,
            sizes=mean_sizes(sample, evaluation) if additive else None,
        )
        fields |= {"_additive": self._additive, "_rows": self._rows, "_about": self._about()}
        return Estimates(**fields, estimator=repr(self), target=target)

    @property
    def _additive(self) -> bool:
        """Whether some weights make a region's value the mean of its areas' values."""
        return True

    def _about(self) -> dict[str, Any]:
        """What its results keep as `_about`."""
        return {"how": self._how or f"The figures come from the {type(self).__name__} estimator."}

    def _planned(self, sample: Sample, target: str, mse: Mse) -> tuple[Sample, Plan]:
        """The plan, with the sample whose areas are the rows of the result."""
        return sample, self.plan(sample, target)


def is_additive(outcomes: list[Outcome], evaluation: Evaluation) -> bool:
    """Whether estimates are means or totals of one outcome, and not, say, ratios or medians."""
    return (
        len({outcome.name for outcome in outcomes}) == 1 and "denominator" not in evaluation.columns
    )


def mean_sizes(sample: Sample, evaluation: Evaluation) -> Array | None:
    """The number of units that each area's mean is taken over, if it is known."""
    return evaluation.columns.get("population", sample.known_sizes)


def check_options(target: str, mse: Any, level: float) -> None:
    """Refuse bad values of the options that every `fit` takes."""
    check_choice("target", target, ("mean", "total"))
    check_mse(mse)
    check_level(level)


def check_estimator(option: str, value: Any) -> None:
    """Refuse anything but an estimator as a part of another."""
    if isinstance(value, type):
        raise InputError(f"{option} is a class. Call it: {value.__name__}('y').")
    if not isinstance(value, Estimator):
        raise InputError(
            f"{option} must be an estimator such as Direct('y'), not yet fitted, "
            f"but it is a {type(value).__name__}."
        )


def check_positive(option: str, value: Any) -> None:
    """Refuse anything but a positive number."""
    if not isinstance(value, int | float | np.number) or not 0 < value < np.inf:
        raise InputError(f"{option} must be a positive number, not {value!r}.")
