"""The Fay-Herriot model for a panel of areas and periods."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from design_based.errors import InputError, check_choice
from design_based.estimates import row_labels
from design_based.inputs.formula import split_formula
from design_based.inputs.labels import read_labels
from design_based.inputs.table import Array, column_names
from design_based.sample import Sample
from design_based.variance.method import Mse
from eblup.kernels.spatial_layout import Layout
from eblup.models.area_data import AreaTable, area_basis
from eblup.models.area_model import check_table_options
from eblup.models.model import Model, ModelPlan, check_converged, report
from eblup.models.periods import places_in_time
from eblup.models.results import ModelEstimates
from eblup.models.spatial import check_layout, described, read_map
from eblup.models.spatial_fit import FittedSpatial

# Areas times the square of the periods.
LARGEST_PANEL = 2_000_000


@dataclass(frozen=True, eq=False, repr=False)
class SpatioTemporalFayHerriot(Model):
    """The model `y_at = x_at'β + u_a + v_at + e_at` (Marhuenda, Molina and Morales 2013).

    The area effects u are those of `SpatialFayHerriot`. Each area has its own time effects,
    `v_at = ρ_time v_a,t−1 + η_at`, and `sigma2_time` is the variance of η. The sampling errors
    must be independent, also over time.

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

    def __post_init__(self) -> None:
        split_formula(self.formula)
        check_choice("method", self.method, ("reml", "ml"))
        check_choice("time_effects", self.time_effects, ("ar1", "independent"))

    def __repr__(self) -> str:
        return described(self)

    def fit_areas(
        self,
        table: Any,
        *,
        area: str | list[str],
        time: str,
        variance: str | None = None,
        se: str | None = None,
        n: str | None = None,
        size: str | None = None,
        target: str = "mean",
        mse: Mse = "analytic",
        level: float = 0.95,
    ) -> ModelEstimates:
        """Fit to a table with a row for each area and period. The result keeps its rows' order.

        `time` names the periods, which the result has in a column `time`. A row whose direct
        estimate is missing is predicted, and a row may be absent altogether. The other options are
        those of `FayHerriot.fit_areas`.
        """
        check_table_options(target, mse, level)
        if len(column_names(time)) != 1 or time in column_names(area):
            raise InputError("time= must name one column, of periods, that is not in area=.")
        spreads = {"variance": variance, "se": se}
        data = AreaTable.read(table, self.formula, area=area, spreads=spreads, n=n, time=time)
        areas, periods = (read_labels(data.table, column_names(c)) for c in (area, time))
        sampled, autoregressive = ~np.isnan(data.y), self.time_effects == "ar1"
        _check_panel(areas.codes[sampled], len(areas.levels), len(periods.levels), autoregressive)
        times, notes = np.arange(len(periods.levels)), list[str]()
        if autoregressive:
            times, notes = places_in_time(data.table, time, periods)
            _check_lags(areas.codes[sampled], times[periods.codes[sampled]])
        weights = (
            None if self.neighbours is None else read_map(self.neighbours, areas.levels, notes)
        )
        layout = Layout(areas.codes, periods.codes, weights, times, autoregressive)
        basis = area_basis(data.x, data.names, data.y)
        check_layout(layout, sampled, len(data.names))
        x = data.x @ basis.transform
        _check_effects(layout, x, sampled)
        scale = data.sizes(size) if target == "total" else 1.0
        fitted = FittedSpatial(layout, basis, x, data.y[None], data.psi[None], self.method)
        check_converged(fitted, self)
        result = report(
            self,
            fitted,
            mse,
            areas=data.areas,
            n=data.n,
            target=target,
            scale=scale,
            level=level,
            ceiling=None,
            notes=data.notes + notes,
            sizes=None if size is None else data.sizes(size),
        )
        labelled = result.table.assign(area=areas.levels[areas.codes])
        labelled.insert(1, "time", periods.levels[periods.codes])
        return replace(result, table=labelled, _areas=row_labels(labelled))

    def plan(self, sample: Sample, target: str) -> ModelPlan:
        raise InputError(
            "SpatioTemporalFayHerriot fits a table of direct estimates. Make them for each period "
            "with Direct, stack them, and call .fit_areas(table, area=, time=, variance=)."
        )


def _check_panel(sampled_area: Array, areas: int, periods: int, autoregressive: bool) -> None:
    if areas * periods**2 > LARGEST_PANEL:
        raise InputError(
            f"{areas:,} areas and {periods:,} periods are too many: the areas times the square of "
            f"the periods may be up to {LARGEST_PANEL:,}. Keep the latest periods only."
        )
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
