"""Estimators that are no function of totals, and so must see each replicate as a survey."""

from copy import copy
from dataclasses import replace
from typing import TypeVar

import numpy as np

from design_based.errors import InputError
from design_based.estimators.protocol import Estimator
from design_based.inputs.labels import locate
from design_based.inputs.table import Array, Table
from design_based.plan import Evaluation, Plan
from design_based.sample import Sample
from design_based.totals import Totals

AnyPlan = TypeVar("AnyPlan", bound=Plan)

_UNIT = "_drawn_unit"


def first_draws(sample: Sample) -> Array:
    """Mark one row for each distinct unit. Only in a replicate can a unit have several."""
    if _UNIT not in sample.table:
        return np.ones(len(sample.table), dtype=bool)
    return ~sample.table.column(_UNIT).duplicated().to_numpy()


def refitting(estimator: Estimator, sample: Sample, target: str, plan: AnyPlan) -> AnyPlan:
    """Extend a plan that holds for the sample alone: on any other, the estimator starts afresh.

    That costs a whole fit for each replicate. One whose inputs the estimator refuses gives NaN.
    """

    def evaluate(totals: Totals) -> Evaluation:
        if totals.source is sample.totals:
            return plan(totals)
        stack = totals.stack()
        estimates = np.full((stack.count, len(sample.areas)), np.nan)
        numbered, frame = copy(sample.survey), sample.table.frame
        frame = frame.assign(**{_UNIT: np.arange(len(frame))})
        vars(numbered).update(_table=Table(frame, sample.table.name))
        for member in range(stack.count):
            try:
                survey = numbered._resampled(stack, member)
                vars(survey).update(_clusters=numbered._clusters)
                again = Sample(survey, sample.population, target, check_sizes=False)
                estimate = estimator.plan(again, target)(again.totals).estimate
            except InputError:
                continue
            estimates[member, locate(again.areas, sample.areas)] = estimate[0]
        return Evaluation(estimates)

    return replace(plan, function=evaluate, batchable=False)
