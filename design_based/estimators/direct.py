"""Estimators that use an area's own sample and nothing else."""

from dataclasses import dataclass

from design_based.estimators.protocol import Estimator
from design_based.plan import Evaluation, Plan
from design_based.sample import Sample
from design_based.totals import Totals, ratio


@dataclass(frozen=True)
class Expansion(Estimator):
    """The total `Σ w y` (Horvitz-Thompson); the mean is that over the known N_a.

    It is unbiased, but varies with the size of the sample that happens to fall in the area.

    Parameters
    ----------
    y
        The outcome.

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> sample = pd.DataFrame({"area": list("aabb"), "w": [10, 30, 5, 5], "y": [1, 2, 3, 5]})
    >>> survey = db.Survey(sample, area="area", weights="w")
    >>> Expansion("y").fit(survey, target="total").table["estimate"].tolist()
    [70.0, 40.0]
    """

    y: str

    _how = "Each figure adds up the area’s own sample, with the survey’s weights."

    def plan(self, sample: Sample, target: str) -> Plan:
        outcome = sample.outcome(self.y)
        sample.need_weights("Expansion")
        divisor = sample.sizes("The mean by Expansion") if target == "mean" else 1.0
        total, units = sample.sum(outcome.values), sample.sum(outcome.used, weighted=False)
        missing = sample.sum(~outcome.used)

        def evaluate(totals: Totals) -> Evaluation:
            # Nothing makes up for a unit that was left out, so such a total runs low.
            flags = {"missing_outcome": totals[missing] > 0}
            return Evaluation(totals[total] / divisor, flags=flags, withheld=totals[units] == 0)

        return Plan(
            evaluate,
            used=outcome.used,
            linear=True,
            ceiling=sample.ceiling(outcome, target),
            enumerated=sample.enumerated(outcome, target),
        )


@dataclass(frozen=True)
class Direct(Estimator):
    """The mean `Σ w y / Σ w` (Hájek); the total is that times the known N_a.

    Parameters
    ----------
    y
        The outcome.

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> sample = pd.DataFrame({"area": list("aabb"), "w": [10, 30, 5, 5], "y": [1, 2, 3, 5]})
    >>> Direct("y").fit(db.Survey(sample, area="area", weights="w")).table["estimate"].tolist()
    [1.75, 4.0]
    """

    y: str

    _how = "Each figure comes from the area’s own sample, with the survey’s weights."

    def plan(self, sample: Sample, target: str) -> Plan:
        outcome, scale = sample.outcome(self.y), sample.scale(target)
        total, size = sample.sum(outcome.values), sample.sum(outcome.used)
        return Plan(
            lambda totals: ratio(totals[total], totals[size]) * scale,
            used=outcome.used,
            linear=True,
            cells=None if sample.known_sizes is None else (sample.area, sample.known_sizes),
            ceiling=sample.ceiling(outcome, target),
            enumerated=sample.enumerated(outcome, target),
        )
