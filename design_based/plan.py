"""An estimator made ready for one sample's columns: a function from totals to estimates."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from design_based.inputs.table import Array
from design_based.totals import Totals, Values


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Estimates for a batch of samples. Every array is (samples, areas), or broadcasts to it.

    `columns` and `flags` go into the result's table. `own` marks estimates that lean on the
    area's own sample, whose variance that sample must therefore be able to show. `withheld`
    marks values that count in replicates but are no estimate, such as an empty area's sum of 0.
    `thin` marks those that lean on a cell with one PSU, which adds nothing to a design variance.
    `unvarying` marks those that lean on an own proportion of 0 or 1, which adds nothing either.
    """

    estimate: Values
    columns: dict[str, Values] = field(default_factory=dict)
    flags: dict[str, Array] = field(default_factory=dict)
    own: Array | bool = True
    withheld: Array | bool = False
    thin: Array | bool = False
    unvarying: Array | bool = False


@dataclass(frozen=True, eq=False)
class Plan:
    """What `Estimator.plan` returns.

    Parameters
    ----------
    function
        Takes the totals of a batch of samples and gives estimates of shape (samples, areas).
    used
        Marks the units that count towards an area's `n`. By default all do.
    ceiling
        For a proportion, the largest value that is possible: 1, or each area's size for totals.
    enumerated
        Gives the true value of the areas whose every unit was observed, and NaN for the others.
        An estimate that equals it has no error.
    biased
        Whether the design variance leaves out a bias that may matter.
    linearisable
        Whether `function` uses only what a Taylor variance can follow: arithmetic, `np.where`,
        `np.minimum`, `np.maximum`, `np.sqrt`, `np.log`, `np.exp`, `values[:, index]`,
        `values.sum(axis=1, keepdims=True)` and `values @ matrix`.
    linear
        Whether the estimate is linear in the sums of the outcome, so that it can be applied to
        y = 1.
    batchable
        Whether `function` holds for any sample of these units. If not, a study refits each.
    analytic
        The error method that `mse="analytic"` stands for, if it is not the Taylor variance.
    truth
        Gives what the estimator aims at in each area, when the sample is a whole census. A study
        needs it unless that is the outcome's mean or total, or the estimate with weights of 1.
    cells
        Each unit's cell and the cells' sizes, if the estimate is unbiased given the number of
        `used` units in each. `Conditional` needs them.
    """

    function: Callable[[Totals], Evaluation | Values]
    _: KW_ONLY
    used: Array | None = None
    ceiling: Array | float | None = None
    enumerated: Callable[[Totals], Array] | None = None
    biased: bool = False
    linearisable: bool = True
    linear: bool = False
    batchable: bool = True
    analytic: Any = None
    truth: Callable[[], Array] | None = None
    cells: tuple[Array, Array] | None = None

    def __call__(self, totals: Totals) -> Evaluation:
        return totals.once(self, self._evaluate)

    def _evaluate(self, totals: Totals) -> Evaluation:
        # A user's function may divide by the 0 of an empty area. The NaN is flagged later.
        with np.errstate(divide="ignore", invalid="ignore"):
            result = self.function(totals)
        return result if isinstance(result, Evaluation) else Evaluation(result)
