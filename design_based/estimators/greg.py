"""The generalised regression estimator."""

from dataclasses import dataclass

import numpy as np

from design_based.estimators.protocol import Estimator
from design_based.inputs.basis import Basis
from design_based.inputs.formula import split_formula
from design_based.plan import Evaluation, Plan
from design_based.sample import Sample
from design_based.totals import Totals, ratio
from design_based.variance.linearised import plain, solve


@dataclass(frozen=True)
class Greg(Estimator):
    """The mean `ȳ_a + (X̄_a − x̄_a)'β`, with weighted area means and β from the whole sample.

    β is fitted by weighted least squares. The estimator is nearly unbiased whether or not the
    regression holds. An area with no sample gets the synthetic `X̄_a'β` and the flag
    `synthetic_only`: its design variance leaves out its bias, which `mse=DesignMse()` counts.
    A negative estimate of an outcome that is never negative is flagged.

    Parameters
    ----------
    formula
        Such as `"income ~ age + C(sex)"`.

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> sample = pd.DataFrame({"area": list("aabb"), "x": [0, 2, 0, 2], "y": [1, 3, 2, 8]})
    >>> means = pd.DataFrame({"area": ["a", "b"], "x": [1.5, 1.0]})
    >>> population = db.Population.from_means(means, area="area")
    >>> fit = Greg("y ~ x").fit(db.Survey(sample, area="area"), population)
    >>> fit.table["estimate"].round(6).tolist()
    [3.0, 5.0]
    """

    formula: str

    _how = "Each figure comes from the area’s own sample, corrected by a regression."

    def __post_init__(self) -> None:
        split_formula(self.formula)

    def plan(self, sample: Sample, target: str) -> Plan:
        left, right = split_formula(self.formula)
        outcome, scale = sample.outcome(left), sample.scale(target)
        covariates = sample.covariates(right, outcome, "Greg")
        transform = Basis.of(covariates.units, covariates.names, "sampled units").transform
        x = list(outcome.spread(covariates.units @ transform).T.copy())
        population_x = covariates.means @ transform
        never_negative = outcome.values.min() >= 0

        everywhere = (np.zeros_like(sample.area), 1)
        products = [
            [sample.sum(x[i], x[j], by=everywhere) for j in range(i + 1)] for i in range(len(x))
        ]
        with_y = [sample.sum(column, outcome.values, by=everywhere) for column in x]
        by_area = [sample.sum(column) for column in x]
        total, size = sample.sum(outcome.values), sample.sum(outcome.used)

        def evaluate(totals: Totals) -> Evaluation:
            lower = [[totals[s] for s in row] for row in products]
            beta = solve(lower, [totals[s] for s in with_y])
            synthetic = sum(b * column for b, column in zip(beta, population_x.T, strict=True))
            residual = totals[total] - sum(
                b * totals[s] for b, s in zip(beta, by_area, strict=True)
            )
            estimate = (synthetic + ratio(residual, totals.divisor(size), 0.0)) * scale
            own = totals[size] != 0
            columns = {
                "weight": 1.0 * own,
                "synthetic_weight": 1.0 - own,
                "direct": plain(ratio(totals[total], totals[size])) * scale,
                "synthetic": synthetic * scale,
            }
            flags = {"negative": (estimate < 0) & never_negative, "synthetic_only": ~own}
            return Evaluation(estimate, columns, flags, own=own)

        return Plan(
            evaluate,
            used=outcome.used,
            ceiling=sample.ceiling(outcome, target),
            enumerated=sample.enumerated(outcome, target),
            biased=not sample.count(outcome.used).all(),
            linear=True,
        )
