"""The Fay-Herriot model, from a table of direct estimates or from a survey."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from design_based.errors import InputError, check_choice, counted
from design_based.inputs.basis import Basis
from design_based.inputs.formula import split_formula
from design_based.inputs.table import Array, Table
from design_based.inputs.terms import code_covariates
from design_based.survey import Survey
from design_based.variance.smoothing import Smoothed
from eblup.kernels.transforms import TRANSFORMS
from eblup.models.core.area_model import AreaModel, AreaRows, Fitter
from eblup.models.core.area_table import area_basis
from eblup.models.core.fitted import Fitted
from eblup.models.core.model import Subsets
from eblup.models.fay_herriot import kernel
from eblup.models.fay_herriot.fitted import FittedFayHerriot
from eblup.models.fay_herriot.transformed import FittedTransformed

METHODS = ("reml", "ml", "fh", "moments", "amrl", "ampl", "amrl_yl", "ampl_yl")
INTERVALS = ("posterior", "normal", "yoshimori_lahiri")


@dataclass(frozen=True, repr=False)
class FayHerriot(AreaModel):
    """The area-level model `y_a = x_a'β + u_a + e_a`, with known sampling variances ψ_a.

    The EBLUP is `γ y + (1 − γ) x'β`, with `γ = σ²_u/(σ²_u + ψ)` (Fay and Herriot 1979). Use
    `fit_areas` on direct estimates, or `fit` on a survey. Then y is `Direct`, ψ is its Taylor
    variance, and the covariates are the area means of the formula's terms in the population.

    Parameters
    ----------
    formula
        Such as `"unemployed ~ claimants + C(region)"`.
    method
        How σ²_u is estimated: `"reml"`, `"ml"`, `"fh"` (Fay and Herriot's moment equation) or
        `"moments"` (Prasad and Rao's). The adjusted likelihoods never give 0: `"amrl"` and `"ampl"`
        (Li and Lahiri), and `"amrl_yl"` and `"ampl_yl"` (Yoshimori and Lahiri), which move it less.
    transform
        `"log"`, `"arcsin"` or `"logit"`: the scale on which the model holds. The parameters are on
        that scale, and the table is on the original one.
    back_transform
        `"corrected"` removes the bias that the `"naive"` inverse has under the model. Very noisy
        direct estimates do not follow that model, and a warning then says so.
    interval
        `"posterior"` allows for the error of σ²_u, as the posterior under Jeffreys' prior does.
        `"yoshimori_lahiri"` is their second-order interval, which is longer. `"normal"` is
        `± z √mse`, which with few areas can cover too seldom.
    smooth
        Whether `fit` smooths the variances, by each area's weights, clusters, sampling fraction and
        level. Raw ones are noisy, and an area with one PSU or a variance of 0 then keeps its
        direct estimate and gets no MSE. `fit_areas` takes its variances as they are.

    Examples
    --------
    >>> import pandas as pd
    >>> areas = pd.DataFrame({"area": list("abcde"), "y": [1.0, 3, 5, 7, None], "v": 2.0})
    >>> fit = FayHerriot("y ~ 1").fit_areas(areas, area="area", variance="v")
    >>> fit.table["estimate"].round(2).tolist(), fit.table["flag"].iloc[-1]
    ([1.9, 3.3, 4.7, 6.1, 4.0], 'no_sample')
    """

    formula: str
    method: str = "reml"
    transform: str | None = None
    _: KW_ONLY
    back_transform: str = "corrected"
    interval: str = "posterior"
    smooth: bool = True

    _follows_level = True

    def __post_init__(self) -> None:
        split_formula(self.formula)
        check_choice("method", self.method, METHODS)
        check_choice("transform", self.transform, (None, *TRANSFORMS))
        check_choice("back_transform", self.back_transform, ("corrected", "naive"))
        check_choice("interval", self.interval, INTERVALS)
        check_choice("smooth", self.smooth, (True, False))

    @property
    def _transform(self) -> str | None:
        return self.transform

    def _fitter(self, rows: AreaRows) -> Fitter:
        basis, x, sampled = rows.basis, rows.x, rows.sampled
        needed = {"amrl": 3 + x.shape[1], "ampl": 3}.get(self.method, 0)
        if sampled.sum() < needed:
            raise InputError(
                f"With {counted(sampled.sum(), 'sampled area')} the likelihood of {self.method!r} "
                f"has no maximum: that takes {needed}. Use method='{self.method}_yl'."
            )

        def fit(
            y: Array,
            psi: Array,
            flags: dict[str, Array],
            from_survey: bool,
            smoothed: Smoothed | None = None,
        ) -> Fitted:
            fitted = FittedFayHerriot(
                basis, x, y, psi, self.method, flags, from_survey, smoothed, self.interval
            )
            if self.transform is None:
                return fitted
            naive = self.back_transform == "naive"
            return FittedTransformed(fitted, TRANSFORMS[self.transform], naive)

        return fit

    def _subsets(self, data: Any, population: Any, **columns: Any) -> Subsets:
        right, model = split_formula(self.formula)[1], replace(self, method="ml")
        if isinstance(data, Survey):
            found = model.fit(data, population, mse=None)._evidence
            coding, x = population._rows.coded(right)
        else:
            found = model.fit_areas(data, **columns, mse=None)._evidence
            coding, x = code_covariates(right, Table.of(data, "the table of areas"))
        root = np.sqrt(found.get("level", np.ones(len(x))))
        x, y, psi = (
            x / root[:, None],
            found["response"] / root,
            found["sampling_variance"] / root**2,
        )
        # With ψ = 0 the likelihood has no bound, and a fit would keep such an area only at times.
        used = ~np.isnan(y) & (psi > 0)
        exact = int((~np.isnan(y) & ~used).sum())
        note = f"Left out {counted(exact, 'area')} whose sampling variance is 0 from every model"
        x, y, psi = x[used], y[None, used], psi[None, used]
        area_basis(x, coding.names, y[0])

        def llf(kept: list[int]) -> float:
            basis = Basis.of(x[:, kept], [coding.names[j] for j in kept], "sampled areas")
            problem = x[:, kept] @ basis.transform, y, psi
            fit = kernel.fit(*problem, "ml")
            if not fit.components.converged[0]:
                return np.nan
            return kernel.log_likelihood(*problem, fit) - float(np.log(root[used]).sum())

        return Subsets(coding, llf, len(x), 1, [f"{note} tried."] if exact else [])
