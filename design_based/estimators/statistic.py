"""Any function of an area's sample as an estimator."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from design_based.errors import InputError
from design_based.estimators.protocol import Estimator
from design_based.inputs.table import Array
from design_based.plan import Plan
from design_based.sample import Sample
from design_based.totals import Totals


@dataclass(frozen=True)
class Statistic(Estimator):
    """`function(rows, weights)` on each area's sample, for what no totals can give, like a median.

    It has no analytic variance: use a replicate method, and `Bootstrap` if it is not smooth. The
    function is called for every area of every replicate, so an `Estimator` of totals is far faster.
    `target` does not change the value.

    Examples
    --------
    >>> import numpy as np, pandas as pd, design_based as db
    >>> def median(rows, weights):
    ...     return np.quantile(rows["y"], 0.5, weights=weights, method="inverted_cdf")
    >>> survey = db.Survey(pd.DataFrame({"area": "a", "y": [1.0, 2, 9]}), area="area")
    >>> Statistic(median).fit(survey, mse=None).table["estimate"].tolist()
    [2.0]
    """

    function: Callable[[pd.DataFrame, Array], float]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError("Statistic takes a function of an area's rows and their weights.")

    def __repr__(self) -> str:
        return f"Statistic({getattr(self.function, '__name__', 'function')})"

    def plan(self, sample: Sample, target: str) -> Plan:
        areas, frame = len(sample.areas), sample.table.frame

        def evaluate(totals: Totals) -> Array:
            stack = totals.stack()
            unit, kept = np.arange(len(frame))[stack.unit], np.flatnonzero(stack.weights)
            kept = kept if sample.inside is None else kept[sample.inside[unit[kept]]]
            estimates = np.full(stack.count * areas, np.nan)
            cells = stack.cells(sample.area, areas)[kept]
            for cell, rows in pd.Series(cells).groupby(cells).indices.items():
                estimates[cell] = self.function(
                    frame.iloc[unit[kept[rows]]], stack.weights[kept[rows]]
                )
            return estimates.reshape(stack.count, areas)

        return Plan(evaluate, linearisable=False)
