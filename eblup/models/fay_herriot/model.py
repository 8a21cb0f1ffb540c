"""The Fay-Herriot model, from a table of direct estimates or from a survey."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar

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
from eblup.models.core.model import Subsets, Use, check_own_equations
from eblup.models.core.robust import huber_constant
from eblup.models.fay_herriot import kernel
from eblup.models.fay_herriot.fitted import FittedFayHerriot
from eblup.models.fay_herriot.measured import FittedMeasured, check_variances, read_errors
from eblup.models.fay_herriot.robust import FittedRobustAreas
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
    robust
        True, or Huber's constant in place of 1.345, to weight outlying areas down (Sinha and Rao
        2009). So that a real outlier keeps its place, no estimate is more than two standard errors
        from the direct one. The MSE is that of a bootstrap in which outlying areas stay so, and
        the intervals are `± z √mse`.
    covariate_variances
        For covariates that are themselves estimates, the columns of their variances, such as
        `{"income": "income_variance"}` (Ybarra and Lohr 2008). A key `"x, z"` names a covariance.
        Their errors must be independent of the direct estimates'. The MSE is the jackknife's.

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
    robust: bool | float = False
    covariate_variances: Mapping[str, str] | None = field(default=None, hash=False)

    _uses: ClassVar = {"formula": Use("formula"), "covariate_variances": Use("number")}
    _follows_level = True

    def __post_init__(self) -> None:
        split_formula(self.formula)
        check_choice("method", self.method, METHODS)
        check_choice("transform", self.transform, (None, *TRANSFORMS))
        check_choice("back_transform", self.back_transform, ("corrected", "naive"))
        check_choice("interval", self.interval, INTERVALS)
        check_choice("smooth", self.smooth, (True, False))
        if huber_constant(self.robust):
            self._check_plain("robust", "ml")
        if self.covariate_variances is not None:
            check_variances(self.covariate_variances)
            self._check_plain("covariate_variances", "moments")
            if self.robust:
                raise InputError(
                    "The robust equations take the covariates to be exact. Leave out robust= or "
                    "covariate_variances=."
                )

    def _check_plain(self, option: str, method: str) -> None:
        """Refuse what rests on the likelihood of the ordinary model."""
        check_own_equations(option, self.method, method)
        if self.transform is not None:
            raise InputError(
                f"transform= goes back to the original scale by the ordinary model's formulas, "
                f"which do not hold with {option}=. Leave out one of the two."
            )
        if self.interval == "yoshimori_lahiri":
            raise InputError(
                f"interval='yoshimori_lahiri' needs a likelihood, which a fit with {option}= does "
                "not maximise. Leave out interval=."
            )

    @property
    def _fits_batches(self) -> bool:
        return not (self.robust or self.covariate_variances)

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
        errors = read_errors(self.covariate_variances, rows) if self.covariate_variances else None
        # A fit with its own equations takes only the data from this one, so the cheapest will do.
        method = self.method if self._fits_batches else "moments"

        def fit(
            y: Array,
            psi: Array,
            flags: dict[str, Array],
            from_survey: bool,
            smoothed: Smoothed | None,
        ) -> Fitted:
            fitted = FittedFayHerriot(
                basis, x, y, psi, method, flags, from_survey, smoothed, self.interval
            )
            if self.robust:
                return FittedRobustAreas(fitted, huber_constant(self.robust))
            if errors:
                return FittedMeasured(fitted, *errors)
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

        return Subsets(llf, len(x), 1, [f"{note} tried."] if exact else [])
