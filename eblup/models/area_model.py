"""What the area-level models share: they fit a table of direct estimates, or make one."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from design_based.errors import InputError
from design_based.estimators.protocol import check_options
from design_based.inputs.basis import Basis
from design_based.inputs.formula import split_formula
from design_based.inputs.table import Array
from design_based.sample import Sample
from design_based.variance.method import Mse
from eblup.models.area_data import AreaTable, area_basis, check_categories
from eblup.models.area_survey import DirectEstimates
from eblup.models.fitted import Fitted
from eblup.models.model import Model, ModelErrorMethod, ModelPlan, check_converged, report
from eblup.models.results import ModelEstimates

# From y and ψ, both (samples, areas); their flags; and whether they were made from a survey.
Fitter = Callable[[Array, Array, dict[str, Array], bool], Fitted]


class AreaModel(Model):
    """A model of direct estimates with known sampling variances."""

    formula: str
    smooth: bool

    @abstractmethod
    def _fitter(self, areas: pd.Index, basis: Basis, x: Array, sampled: Array) -> Fitter:
        """Check that the model suits these areas, whose covariates `x` are in the `basis`."""

    def fit_areas(
        self,
        table: Any,
        *,
        area: str | list[str],
        variance: str | None = None,
        se: str | None = None,
        effective_n: str | None = None,
        n: str | None = None,
        size: str | None = None,
        target: str = "mean",
        mse: Mse = "analytic",
        level: float = 0.95,
    ) -> ModelEstimates:
        """Fit to a table with a row for each area. The result keeps the order of its rows.

        A row whose direct estimate is missing is an area with no sample. Name the column of
        sampling variances as `variance`, or that of standard errors as `se`, or, under the arcsin
        transform, that of effective sample sizes as `effective_n`. `n` names a column of sample
        sizes to report. `size` names the population sizes, which `target="total"` and sums over
        areas need. `mse` and `level` are as for `fit`.
        """
        check_table_options(target, mse, level)
        spreads = {"variance": variance, "se": se, "effective_n": effective_n}
        data = AreaTable.read(
            table, self.formula, area=area, spreads=spreads, n=n, transform=self._transform
        )
        scale = data.sizes(size) if target == "total" else 1.0
        basis = area_basis(data.x, data.names, data.y)
        fitter = self._fitter(data.areas, basis, data.x @ basis.transform, ~np.isnan(data.y))
        fitted = fitter(data.y[None], data.psi[None], {}, False)
        check_converged(fitted, self)
        return report(
            self,
            fitted,
            mse,
            areas=data.areas,
            n=data.n,
            target=target,
            scale=scale,
            level=level,
            ceiling=scale if self._transform in ("arcsin", "logit") else None,
            notes=data.notes,
            sizes=None if size is None else data.sizes(size),
        )

    def plan(self, sample: Sample, target: str) -> ModelPlan:
        left, right = split_formula(self.formula)
        population = sample.need_population(f"{type(self).__name__}.fit")
        direct = DirectEstimates(sample, left, self.smooth, self._transform)
        coding, x = population.coded(right)
        means = direct.means(sample.totals)[0]
        sampled = ~np.isnan(means)
        if coding.levels and not sampled.all():
            cells = population.cells(coding.side.columns[alias] for alias in coding.levels)
            check_categories(coding, cells.table, sampled[cells.area])
        basis = area_basis(x, coding.names, means)
        fitter = self._fitter(sample.areas, basis, x @ basis.transform, sampled)
        return ModelPlan.of(
            lambda totals: fitter(*direct.with_variances(totals), True),
            sample,
            direct.outcome,
            target,
        )

    @property
    def _transform(self) -> str | None:
        return None


def check_table_options(target: str, mse: Mse, level: float) -> None:
    """Refuse what a table of areas cannot give."""
    check_options(target, mse, level)
    if not isinstance(mse, str | ModelErrorMethod | None):
        raise InputError(
            f"{type(mse).__name__} resamples units, which a table of areas does not have. "
            "Use .fit(survey, population), or mse=ParametricBootstrap(...)."
        )
