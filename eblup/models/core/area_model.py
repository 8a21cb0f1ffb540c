"""What the area-level models share: they fit a table of direct estimates, or make one."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from design_based.errors import InputError
from design_based.estimators.protocol import check_options
from design_based.inputs.basis import Basis
from design_based.inputs.formula import split_formula
from design_based.inputs.table import Array
from design_based.inputs.terms import Coding
from design_based.sample import Sample
from design_based.totals import Totals
from design_based.variance.method import NOT_COMPUTED, Mse
from design_based.variance.smoothing import Smoothed
from eblup.models.core.area_survey import DirectEstimates
from eblup.models.core.area_table import AreaTable, area_basis, check_categories
from eblup.models.core.building import Domains, build_result
from eblup.models.core.candidates import Candidates
from eblup.models.core.fitted import Fitted
from eblup.models.core.model import Model, ModelPlan, converged, error_of_means, in_target
from eblup.models.core.periods import Panel
from eblup.models.core.results import ModelEstimates

# From y and ψ, both (samples, areas); their flags; whether they were made from a survey; and what
# smoothing found.
Fitter = Callable[[Array, Array, dict[str, Array], bool, Smoothed | None], Fitted]


class AreaRows(NamedTuple):
    """The rows to fit: their labels, covariates `x` in the `basis`, and which have an estimate.

    `numbers` gives a further column's value for each row.
    """

    labels: pd.Index
    basis: Basis
    x: Array
    sampled: Array
    panel: Panel | None
    coding: Coding
    numbers: Callable[[str], Array]

    @classmethod
    def of(cls, data: AreaTable, y: Array) -> "AreaRows":
        """The rows of a table, with these direct estimates."""
        basis = area_basis(data.x, data.coding.names, y)
        x, sampled = data.x @ basis.transform, ~np.isnan(y)
        return cls(data.areas, basis, x, sampled, data.panel, data.coding, data.table.numbers)


class AreaModel(Model):
    """A model of direct estimates with known sampling variances."""

    smooth: bool
    _follows_level: ClassVar[bool] = False
    _kind = "A Fay-Herriot model"
    _does = "weighs each area’s survey estimate against a prediction from what is known about it"

    @abstractmethod
    def _fitter(self, rows: AreaRows) -> Fitter:
        """Check that the model suits these rows."""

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
        spreads = {"variance": variance, "se": se, "effective_n": effective_n}
        return self._fit_table(table, target, mse, level, size, area=area, spreads=spreads, n=n)

    def _fit_table(
        self,
        table: Any,
        target: str,
        mse: Mse,
        level: float,
        size: str | None,
        fitter_of: Callable[[AreaRows], Fitter] | None = None,
        **columns: Any,
    ) -> ModelEstimates:
        check_table_options(target, mse, level)
        data = AreaTable.read(table, self.formula, transform=self._transform, **columns)
        scale = data.sizes(size) if target == "total" else 1.0
        rows = AreaRows.of(data, data.y)
        fitter = (fitter_of or self._fitter)(rows)
        fitted = converged(fitter(data.y[None], data.psi[None], {}, False, None), self)
        ceiling = scale if self._transform in ("arcsin", "logit") else None
        sizes = None if size is None else data.sizes(size)
        domains = Domains(data.areas, data.n, target, scale, ceiling, sizes, data.notes)
        panel = data.panel
        del data  # whose covariates would add to the peak of memory
        return table_result(self, fitted, mse, domains, panel, level)

    def plan(self, sample: Sample, target: str) -> ModelPlan:
        left, right = split_formula(self.formula)
        direct = DirectEstimates(sample, left, self.smooth, self._follows_level, self._transform)
        rows = rows_of_survey(self, sample, right, direct)
        fitter = self._fitter(rows)

        def fit(totals: Totals) -> Fitted:
            y, psi, flags, smoothed = direct.with_variances(totals, rows.x)
            return fitter(y, psi, flags, True, smoothed)

        if self._fits_batches:
            return ModelPlan.of(fit, sample, direct.outcome, target)
        return ModelPlan.of_sample(self, lambda: fit(sample.totals), sample, direct.outcome, target)

    def _candidates(self, data: Any, population: Any, **columns: Any) -> Candidates:
        return Candidates.of_areas(self.formula, self._transform, data, population, **columns)

    @property
    def _fits_batches(self) -> bool:
        return True

    @property
    def _transform(self) -> str | None:
        return None


def rows_of_survey(model: Model, sample: Sample, terms: str, direct: DirectEstimates) -> AreaRows:
    """The population's areas, with their means of the terms."""
    population = sample.need_population(f"{type(model).__name__}.fit", of_areas=True)
    coding, x = population.coded(terms)
    means = direct.means(sample.totals)[0]
    sampled = ~np.isnan(means)
    if coding.levels and not sampled.all():
        cells = population.cells(coding.side.columns[alias] for alias in coding.levels)
        check_categories(coding, cells.table, sampled[cells.area])
    basis = area_basis(x, coding.names, means)
    return AreaRows(
        sample.areas, basis, x @ basis.transform, sampled, None, coding, population.mean
    )


def check_table_options(target: str, mse: Mse, level: float) -> None:
    """Refuse what a table of areas cannot give."""
    check_options(target, mse, level)
    if getattr(mse, "by_design", False):
        raise InputError(
            f"{type(mse).__name__} resamples units, which a table of areas does not have. "
            "Use .fit(survey, population), or mse=ParametricBootstrap(...)."
        )


def with_assumed_errors(result: ModelEstimates, error_correlation: Any) -> ModelEstimates:
    """A panel's result, whose `estimator` also states any correlation of the sampling errors."""
    if error_correlation is None:
        return result
    assumed = ", ".join(f"{value:g}" for value in error_correlation)
    return replace(result, estimator=f"{result.estimator} with error_correlation=[{assumed}]")


def table_result(
    model: Model, fitted: Fitted, mse: Mse, domains: Domains, panel: Panel | None, level: float
) -> ModelEstimates:
    """The result of a fit to a table of areas."""
    if panel is not None:
        cells = panel.areas.codes, panel.periods.codes
        domains = replace(domains, panel=panel.labels, cells=cells, steps=panel.steps)
    error = (
        NOT_COMPUTED
        if mse is None
        else in_target(error_of_means(fitted, mse), fitted, domains.scale)
    )
    return build_result(model, fitted, error, domains, level)
