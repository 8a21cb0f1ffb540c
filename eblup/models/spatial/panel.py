"""The Fay-Herriot model for a panel of areas and periods."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np

from design_based.errors import InputError, check_choice
from design_based.inputs.formula import split_formula
from design_based.inputs.table import Array, column_names
from design_based.sample import Sample
from design_based.variance.method import Mse
from eblup.models.core.area_model import AreaModel, AreaRows, Fitter, with_assumed_errors
from eblup.models.core.model import ModelPlan
from eblup.models.core.periods import check_panel_size, error_correlations, places_in_time
from eblup.models.core.results import ModelEstimates
from eblup.models.spatial.fitted import FittedSpatial
from eblup.models.spatial.kernel.layout import Layout
from eblup.models.spatial.model import MAP_USES, check_layout, read_map


@dataclass(frozen=True, eq=False, repr=False)
class SpatioTemporalFayHerriot(AreaModel):
    """The model `y_at = x_at'β + u_a + v_at + e_at` (Marhuenda, Molina and Morales 2013).

    The area effects u are those of `SpatialFayHerriot`. Each area has its own time effects,
    `v_at = ρ_time v_a,t−1 + η_at`, and `sigma2_time` is the variance of η. The sampling errors
    are independent between areas, and over time unless `fit_areas` has an `error_correlation`.

    Parameters
    ----------
    formula
        Such as `"unemployed ~ claimants + C(year)"`.
    neighbours
        As for `SpatialFayHerriot`. With None the area effects are independent (Rao and Yu 1994).
    method
        `"reml"` or `"ml"`.
    time_effects
        `"ar1"`, or `"independent"` for ρ_time = 0.
    interval
        As for `SpatialFayHerriot`.

    Examples
    --------
    >>> import pandas as pd
    >>> panel = pd.DataFrame({"area": list("aaabbbccc"), "year": [2021, 2022, 2023] * 3, "v": 0.5})
    >>> panel["y"] = [1, 3, 2, 6, 4, None, 9, 7, 10]
    >>> model = SpatioTemporalFayHerriot("y ~ 1", time_effects="independent")
    >>> fit = model.fit_areas(panel, area="area", time="year", variance="v")
    >>> fit.table.query("flag == 'no_sample'")[["area", "time", "estimate"]].round(1)
      area  time  estimate
    5    b  2023       5.0
    """

    formula: str
    neighbours: Any = None
    method: str = "reml"
    _: KW_ONLY
    time_effects: str = "ar1"
    interval: str = "posterior"

    _uses = MAP_USES

    def __post_init__(self) -> None:
        split_formula(self.formula)
        check_choice("method", self.method, ("reml", "ml"))
        check_choice("time_effects", self.time_effects, ("ar1", "independent"))
        check_choice("interval", self.interval, ("posterior", "normal"))

    def fit_areas(  # type: ignore[override]
        self,
        table: Any,
        *,
        area: str | list[str],
        time: str,
        variance: str | None = None,
        se: str | None = None,
        n: str | None = None,
        size: str | None = None,
        error_correlation: Sequence[float] | None = None,
        target: str = "mean",
        mse: Mse = "analytic",
        level: float = 0.95,
    ) -> ModelEstimates:
        """Fit to a table with a row for each area and period. The result keeps its rows' order.

        `time` names the periods, which the result has in a column `time`. A row whose direct
        estimate is missing is predicted, and a row may be absent altogether. `error_correlation`
        lists the correlations of an area's sampling errors 1, 2, ... periods apart, which are 0
        beyond the list. A rotating panel needs it, and `design_based.error_correlation` estimates
        it. The other options are those of `FayHerriot.fit_areas`.
        """
        if len(column_names(time)) != 1 or time in column_names(area):
            raise InputError("time= must name one column, of periods, that is not in area=.")
        columns = {"area": area, "spreads": {"variance": variance, "se": se}, "n": n, "time": time}
        fitter_of = partial(self._fitter, error_correlation=error_correlation)
        result = self._fit_table(table, target, mse, level, size, fitter_of, **columns)
        return with_assumed_errors(result, error_correlation)

    def _fitter(self, rows: AreaRows, error_correlation: Sequence[float] | None = None) -> Fitter:
        basis, x, sampled, panel = rows.basis, rows.x, rows.sampled, rows.panel
        assert panel is not None
        areas, periods, autoregressive = panel.areas, panel.periods, self.time_effects == "ar1"
        _check_panel(areas.codes[sampled], len(areas.levels), len(periods.levels), autoregressive)
        times, notes, weights = np.arange(len(periods.levels)), list[str](), None
        if autoregressive or error_correlation is not None:
            times, notes = places_in_time(panel.table, panel.time, periods)
        errors = None if error_correlation is None else error_correlations(error_correlation, times)
        if autoregressive:
            _check_lags(areas.codes[sampled], times[periods.codes[sampled]])
        if self.neighbours is not None:
            weights = read_map(self.neighbours, areas.levels, notes)
        layout = Layout(areas.codes, periods.codes, weights, times, autoregressive, errors)
        check_layout(layout, sampled, x.shape[1])
        _check_effects(layout, x, sampled)
        return lambda y, psi, *_: FittedSpatial(
            layout, basis, x, y, psi, self.method, notes=notes, interval=self.interval
        )

    def plan(self, sample: Sample, target: str) -> ModelPlan:
        raise InputError(
            "SpatioTemporalFayHerriot fits a table of direct estimates. Make them for each period "
            "with Direct, stack them, and call .fit_areas(table, area=, time=, variance=)."
        )


def _check_panel(sampled_area: Array, areas: int, periods: int, autoregressive: bool) -> None:
    check_panel_size(areas, periods)
    if np.bincount(sampled_area, minlength=1).max() < 2 + autoregressive:
        raise InputError(
            "Time effects need areas with direct estimates in 2 periods, or in 3 if they are "
            "'ar1'. Use time_effects='independent' for 2, and a model without time for 1."
        )


def _check_lags(area: Array, time: Array) -> None:
    odd = np.bincount(area, time % 2)
    if ((odd == 0) | (odd == np.bincount(area))).all():
        raise InputError(
            "Each area has direct estimates only in every second period, so the sign of rho_time "
            "is unknown. Drop the periods between, or use time_effects='independent'."
        )


def _check_effects(layout: Layout, x: Array, sampled: Array) -> None:
    """x is orthonormal over the sampled rows, so it spans an area's 1s if it keeps their length."""
    kept = (layout.cells(x * sampled[:, None]).sum(axis=1) ** 2).sum()
    if kept > sampled.sum() * (1 - 1e-9):
        raise InputError(
            "The covariates give each area a level of its own, or there is one area, so sigma2_u "
            "cannot be estimated. Drop the area from the formula, or add areas."
        )
