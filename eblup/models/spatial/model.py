"""The Fay-Herriot model with area effects that are correlated over a map."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from design_based.errors import InputError, check_choice
from design_based.inputs.formula import split_formula
from design_based.inputs.table import Array
from eblup.models.core.area_model import AreaModel, AreaRows, Fitter
from eblup.models.core.model import Use
from eblup.models.core.neighbours import read_neighbours
from eblup.models.spatial.fitted import FittedSpatial
from eblup.models.spatial.kernel.layout import Layout

MAP_USES = {"formula": Use("formula"), "neighbours": Use("table")}
MOST_AREAS = 5_000
WIDEST_BAND = 1_000


@dataclass(frozen=True, eq=False, repr=False)
class SpatialFayHerriot(AreaModel):
    """The Fay-Herriot model with simultaneously autoregressive effects, `u = ρWu + ε`.

    An area borrows from its neighbours, also if it has no sample. `sigma2_u` is the variance of ε,
    and the analytic MSE is that of Singh, Shukla and Kundu (2005). It takes up to 5,000 areas. Use
    `fit_areas` or `fit`, as with `FayHerriot`.

    Parameters
    ----------
    formula
        Such as `"unemployed ~ claimants + C(region)"`.
    neighbours
        A table of `area, neighbour` and perhaps `weight`, a square DataFrame labelled by area, or
        a libpysal `W` or `Graph`. Each area's weights are scaled to add up to 1.
    method
        `"reml"` or `"ml"`.
    smooth
        Whether `fit` smooths the sampling variances, as for `FayHerriot`.
    interval
        `"posterior"` allows for the error of the variances and correlations. `"normal"` is
        `± z √mse`, which covers too seldom where the effects are weak.

    Examples
    --------
    >>> import pandas as pd
    >>> areas = pd.DataFrame({"area": range(8), "y": [4, 1, 2, 6, 9, 7, None, 3], "v": 1.0})
    >>> borders = pd.DataFrame({"area": range(7), "neighbour": range(1, 8)})
    >>> fit = SpatialFayHerriot("y ~ 1", borders).fit_areas(areas, area="area", variance="v")
    >>> fit.table["estimate"].round(1).tolist()
    [3.6, 1.5, 2.3, 5.9, 8.5, 6.9, 4.5, 3.3]
    """

    formula: str
    neighbours: Any
    method: str = "reml"
    _: KW_ONLY
    smooth: bool = True
    interval: str = "posterior"

    _uses = MAP_USES

    def __post_init__(self) -> None:
        split_formula(self.formula)
        check_choice("method", self.method, ("reml", "ml"))
        check_choice("smooth", self.smooth, (True, False))
        check_choice("interval", self.interval, ("posterior", "normal"))
        if self.neighbours is None:
            raise InputError("SpatialFayHerriot needs neighbours. Without them, use FayHerriot.")

    def _fitter(self, rows: AreaRows) -> Fitter:
        areas, basis, x, sampled = rows.labels, rows.basis, rows.x, rows.sampled
        notes: list[str] = []
        weights = read_map(self.neighbours, areas, notes)
        layout = Layout(np.arange(len(areas)), np.zeros(len(areas), dtype=int), weights)
        check_layout(layout, sampled, x.shape[1])
        fit = partial(FittedSpatial, layout, basis, x, notes=notes, interval=self.interval)
        return lambda y, psi, flags, from_survey, smoothed: fit(
            y, psi, self.method, flags, from_survey, smoothed=smoothed
        )


def read_map(neighbours: Any, areas: pd.Index, notes: list[str]) -> sparse.csr_array:
    """The weights between the areas, unless they are too many."""
    if len(areas) > MOST_AREAS:
        raise InputError(
            f"A spatial model takes up to {MOST_AREAS:,} areas, since its memory grows with their "
            f"square, and there are {len(areas):,}. Fit each region on its own, or use a model "
            "without neighbours."
        )
    weights = read_neighbours(neighbours, areas, notes)
    _check_band(int(np.diff(weights.indptr).max()) // 2)  # the least that any order could give
    return weights


def check_layout(layout: Layout, sampled: Array, coefficients: int) -> None:
    """Refuse a map that would take too long, and a sample that cannot give the parameters."""
    _check_band(layout.band[1])
    needed = coefficients + layout.estimated.sum()
    if sampled.sum() < needed:
        raise InputError(
            f"{sampled.sum()} direct estimates cannot give this model's {needed} parameters. Use "
            "fewer covariates, or FayHerriot."
        )
    if layout.weights is not None and not layout.weights[layout.area[sampled]].nnz:
        raise InputError(
            "No sampled area has a neighbour, so rho cannot be estimated. Check the neighbours, or "
            "use a model without them."
        )


def _check_band(width: int) -> None:
    if width > WIDEST_BAND:
        raise InputError(
            "The neighbours link too many areas: in the best order found, areas that share a "
            f"neighbour are {width:,} or more places apart, and the limit is {WIDEST_BAND:,}. Keep "
            "only each area's borders or its few nearest neighbours."
        )
