"""A variance for the areas that cannot show their own."""

from dataclasses import dataclass, replace

import numpy as np

from design_based.errors import InputError, listing
from design_based.inputs.labels import read_labels, value_by_code
from design_based.inputs.table import Array
from design_based.plan import Plan
from design_based.sample import Sample
from design_based.totals import Stack, ratio
from design_based.variance.exposure import Exposure
from design_based.variance.method import Error, ErrorMethod, Mse, check_mse
from design_based.variance.support import Support
from design_based.variance.taylor import design_method
from design_based.variance.variance_function import Term, smooth


@dataclass(frozen=True)
class Borrowed(ErrorMethod):
    """A design variance in which areas flagged `one_psu` or `zero_variance` borrow from others.

    The other areas' variances of means are fitted by the curve `a n^b`, times what each one's
    weights, sampling fraction and clusters add. Such an area gets the curve's value for its own
    sample, with the flag `borrowed_variance`. The rest keep theirs.

    Parameters
    ----------
    variance
        `"analytic"`, or a design-based error method.
    by
        A column that sorts the areas into comparable classes, each with a curve of its own.

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> survey = db.Survey(pd.DataFrame({"area": list("aaab"), "y": [1.0, 2, 6, 4]}), area="area")
    >>> db.Direct("y").fit(survey, mse=Borrowed()).table["flag"].tolist()
    ['', 'one_psu,borrowed_variance']
    """

    variance: Mse = "analytic"
    by: str | None = None

    def __post_init__(self) -> None:
        check_mse(self.variance)
        design_method(self.variance, "Borrowed")

    def error(self, sample: Sample, plan: Plan, stack: Stack) -> Error:
        method = design_method(self.variance, "Borrowed")
        error, support = method.error(sample, plan, stack), Support.of(sample, plan.used, stack)
        used = () if plan.used is None else (plan.used,)
        n, size = stack[sample.sum(*used, weighted=False)], sample.known_sizes
        scale = (
            1.0 if sample.target == "mean" else stack[sample.sum(*used)] if size is None else size
        )
        lacking = (error.flags["one_psu"] | error.flags["zero_variance"]) & (n > 0)

        # A variance of 0 from several PSUs is an observation; leaving it out would bias the curve.
        raw = np.where(error.flags["zero_variance"], 0.0, error.mse)
        lends = (support.psus > 1) & ~np.isnan(raw) & ~error.flags["fully_enumerated"]
        exposure = Exposure.of(sample, plan.used, stack)
        effect = n * exposure.true[0] * scale**2
        shown = n * exposure.shown[0] * scale**2 if method.runs_low else effect
        raw, lends = ratio(raw, shown, 0.0), lends & (shown > 1e-12 * effect)
        clusters = Term(exposure.take, 0.0, 1.0, doubted=True)
        mse, df, classes = error.mse, error.df, self._classes(sample)
        for code in np.unique(classes):
            weight = np.where(lends & (classes == code), support.df, 0.0)
            curve = smooth(raw, n, weight, [clusters]) * effect
            borrows = lacking & (classes == code) & (curve > 0)
            mse = np.where(borrows, curve, mse)
            df = np.where(borrows, weight.sum(axis=1, keepdims=True), df)
        flags = error.flags | {"borrowed_variance": lacking & ~np.isnan(mse)}
        return replace(
            error, mse=mse, df=df, flags=flags, method=f"{error.method}; borrowed where flagged"
        )

    def _classes(self, sample: Sample) -> Array:
        if self.by is None:
            return np.zeros(len(sample.areas), dtype=np.intp)
        table, area, population = sample.table, sample.area, sample.population
        if population is not None and self.by in population._rows.header:
            cells = population._rows.cells([self.by])
            table, area = cells.table, cells.area
        classes, split = value_by_code(read_labels(table, [self.by]).codes, area, len(sample.areas))
        if len(split):
            raise InputError(
                f"Areas {listing(sample.areas[split])} lie in more than one {self.by!r}. "
                "by= must put each area in one class."
            )
        return classes
