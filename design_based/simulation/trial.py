"""One estimator in a study: its true values, and its results on a batch of samples."""

from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np

from design_based.errors import EstimationWarning, InputError, filtered
from design_based.estimators.composite import Composite
from design_based.estimators.protocol import Estimator
from design_based.estimators.ratio import Ratio
from design_based.inputs.table import Array
from design_based.intervals import interval
from design_based.plan import Plan
from design_based.population import Population
from design_based.replicates.method import ReplicateMethod
from design_based.sample import Sample
from design_based.simulation.sampler import Sampler
from design_based.totals import Stack, ratio
from design_based.variance.method import Error, ErrorMethod, Mse, stack_errors
from design_based.variance.taylor import Taylor

# Arrays of (samples, areas): "estimate" and "synthetic_weight", and (method, "mse"), and so on.
Results = dict[Any, Array]

# Two samples, since a model would be compiled a second time for a batch of one.
PROBE = range(2)
_MOST_TRIES = 20


@dataclass(eq=False)
class Trial:
    """An estimator planned on the census, with the error methods to try on it."""

    estimator: Estimator
    methods: dict[str, Mse]
    sampler: Sampler
    population: Population
    target: str
    level: float

    def __post_init__(self) -> None:
        self.sample = Sample(self.sampler.census, self.population, self.target, check_sizes=False)
        self.plan = self.estimator.plan(self.sample, self.target)

    @property
    def keys(self) -> list[Any]:
        """What `run` gives."""
        parts = ("mse", "lower", "upper")
        return ["estimate", "synthetic_weight", *((m, p) for m in self.methods for p in parts)]

    @property
    def is_slow(self) -> bool:
        """Whether samples go one by one, so that large batches gain nothing."""
        return not self.plan.batchable or any(map(_resamples, self.methods.values()))

    def truth(self) -> Array:
        """What the estimator aims at in each area."""
        return _truth(self.estimator, self.sample, self.plan)

    def run(self, stack: Stack, span: range) -> Results:
        """The results on a span of samples."""
        if self.plan.batchable:
            return self._results(self.sample, self.plan, stack, span)
        rows = [self._refit(replicate) for replicate in span]
        blank = np.full((1, len(self.sample.areas)), np.nan)
        return {key: np.vstack([row.get(key, blank) for row in rows]) for key in self.keys}

    def drop_inapplicable(self, stack: Stack) -> dict[str, str]:
        """Try the error methods on the first samples. Drop those that are refused, and say why."""
        sample, plan = self.sample, self.plan
        if not plan.batchable:
            sample, plan, stack = self._first_usable()
        shape, wanted = np.shape(plan(stack).estimate), (stack.count, len(sample.areas))
        if shape != wanted:
            raise InputError(
                f"In a study {self.estimator!r} must give an array of shape (samples, areas), "
                f"here {wanted}, not {shape}. To study regions, name them as area=."
            )
        reasons = {}
        for label, method in list(self.methods.items()):
            try:
                self._error(method, sample, plan, stack, range(stack.count))
            except InputError as error:
                reasons[label] = str(error)
                del self.methods[label]
        return reasons

    def _first_usable(self) -> tuple[Sample, Plan, Stack]:
        """The first sample that can be calibrated and that the estimator accepts."""
        for replicate in range(_MOST_TRIES):
            try:
                sample, plan = self._planned(replicate)
            except InputError as error:
                refusal = error
            else:
                return sample, plan, sample.totals
        raise refusal

    def _planned(self, replicate: int) -> tuple[Sample, Plan]:
        with filtered("ignore", EstimationWarning):
            survey = self.sampler.survey(replicate)
        sample = Sample(survey, self.population, self.target, check_sizes=False)
        return sample, self.estimator.plan(sample, self.target)

    def _refit(self, replicate: int) -> Results:
        try:
            sample, plan = self._planned(replicate)
            return self._results(sample, plan, sample.totals, range(replicate, replicate + 1))
        except InputError:
            return {}

    def _results(self, sample: Sample, plan: Plan, stack: Stack, span: range) -> Results:
        evaluation = plan(stack)
        estimate, columns = evaluation.estimate, evaluation.columns
        estimate = np.where(np.isfinite(estimate), estimate, np.nan)
        share = columns.get("synthetic_weight", 1 - columns.get("gamma", np.nan))
        values = [estimate, np.broadcast_to(share, estimate.shape)]
        for method in self.methods.values():
            error = self._error(method, sample, plan, stack, span)
            mse = np.where(np.isnan(estimate), np.nan, error.mse)
            values += [mse, *interval(estimate, error, self.level, plan.ceiling)]
        return dict(zip(self.keys, values, strict=True))

    def _error(self, method: Mse, sample: Sample, plan: Plan, stack: Stack, span: range) -> Error:
        if not isinstance(method, ErrorMethod):
            return (plan.analytic or Taylor()).error(sample, plan, stack)
        if _reseeded(method, (0,)) is method:
            return method.error(sample, plan, stack)
        errors = []
        for member, replicate in enumerate(span):
            own = _reseeded(method, (self.sampler.seed, replicate))
            one = stack if stack.count == 1 else stack.single(member)
            errors.append(own.error(sample, plan, one))
        return stack_errors(errors)


def _resamples(method: Any) -> bool:
    own = isinstance(method, ReplicateMethod) or hasattr(method, "replicates")
    return own or (hasattr(method, "variance") and _resamples(method.variance))


def _reseeded(method: Any, key: tuple[int, ...]) -> Any:
    """A bootstrap with a seed of its own for each sample, so that its noise averages out."""
    names = {field.name for field in fields(method)} if is_dataclass(method) else set()
    if {"replicates", "seed"} <= names:
        seed = np.random.SeedSequence([*key, 1 + (method.seed or 0)]).generate_state(1)[0]
        return replace(method, seed=int(seed))
    if "variance" in names and (inner := _reseeded(method.variance, key)) is not method.variance:
        return replace(method, variance=inner)
    return method


def _truth(estimator: Estimator, sample: Sample, plan: Plan) -> Array:
    """The census value of the estimator's one outcome; if it has none, its own on the census."""
    if isinstance(estimator, Ratio):
        totals, target = [], "mean" if sample.known_sizes is None else "total"
        for part in (estimator.numerator, *estimator._parts):
            own = Sample(sample.survey, sample.population, target, check_sizes=False)
            totals.append(_truth(part, own, part.plan(own, target)))
        return ratio(totals[0], sum(totals[1:]))
    if isinstance(estimator, Composite):  # of ratios, it would not be exact even on the census
        own = Sample(sample.survey, sample.population, sample.target, check_sizes=False)
        return _truth(estimator.direct, own, estimator.direct.plan(own, sample.target))
    if plan.truth is not None:
        return plan.truth()
    census = replace(sample.totals, weights=sample.totals.frequencies)
    if len({outcome.name for outcome in sample.outcomes}) != 1:
        return plan(census).estimate[0]
    outcome = sample.outcomes[0]
    total, size = (census[sample.sum(values)][0] for values in (outcome.values, outcome.used))
    return total if sample.target == "total" else ratio(total, size)
