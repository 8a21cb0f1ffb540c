"""The nested-error model."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from design_based.contradictions.weights import check_ignored_weights
from design_based.errors import InputError, check_choice
from design_based.inputs.formula import split_formula
from design_based.sample import Sample
from design_based.totals import Totals
from eblup.kernels.unit_statistics import Statistics
from eblup.models.core.candidates import Candidates
from eblup.models.core.model import Model, ModelPlan, Subsets, Use, check_own_equations, converged
from eblup.models.core.robust import huber_constant
from eblup.models.core.unit_data import UnitData, read_precision
from eblup.models.nested_error import kernel
from eblup.models.nested_error.advice import advice
from eblup.models.nested_error.fitted import FittedNestedError
from eblup.models.nested_error.robust import FittedRobustUnits
from eblup.models.nested_error.weighted import FittedWeighted
from eblup.models.nested_error.weights import WeightedData

UNIT_USES = {"formula": Use("formula"), "error_scale": Use("number", "_squared")}
METHODS = ("reml", "ml", "moments")
WEIGHTINGS = ("none", "precision", "means", "pseudo")


@dataclass(frozen=True, repr=False)
class NestedError(Model):
    """The unit-level model `y = x'β + u_a + k e` (Battese, Harter and Fuller 1988).

    An area's mean is `f ȳ + (1 − f)(X̄_r'β + û)`: the sampled share f counts as observed, and the
    rest is predicted from its covariates' means. With a `weighting` it is
    `X̄'β + γ (ȳ_w − x̄_w'β)`, from the area's survey-weighted means.

    Parameters
    ----------
    formula
        Such as `"income ~ age + C(sex)"`. The area effect is implied.
    method
        How the variances are estimated: `"reml"`, `"ml"` or `"moments"` (Henderson's method 3).
    weighting
        `"none"` ignores the survey's weights, and warns if they are informative.
        `"pseudo"` is the design-consistent pseudo-EBLUP of You and Rao (2002), and the one to use
        when weights matter. `"precision"` takes the error variance to be σ²_e/w. `"means"` takes
        β and γ from the unweighted fit.
    error_scale
        A column k by which the unit errors' standard deviation is multiplied. The MSE needs k in
        the population too, or, on rows of means, the mean of k² as the column `<name>_squared`.
    interval
        `"posterior"` allows for the error of the variances, as the posterior under Jeffreys' prior
        does. `"normal"` is `± z √mse`, which with few areas can cover too seldom.
    robust
        True, or Huber's constant in place of 1.345, to weight outlying units and areas down (Sinha
        and Rao 2009). The estimates are corrected for what real outliers add to a total. The MSE
        is that of a bootstrap with the sample's own outliers, and the intervals are `± z √mse`.
        The result's `weighted_down` names the units.

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> sample = pd.DataFrame({"area": list("aabbcc"), "y": [1.0, 3, 4, 6, 7, 9]})
    >>> sizes = pd.DataFrame({"area": list("abcd"), "N": 100})
    >>> population = db.Population(sizes, area="area", size="N")
    >>> fit = NestedError("y ~ 1").fit(db.Survey(sample, area="area"), population)
    >>> fit.table["estimate"].round(2).tolist()
    [2.33, 5.0, 7.67, 5.0]
    """

    formula: str
    method: str = "reml"
    weighting: str = "none"
    error_scale: str | None = None
    _: KW_ONLY
    interval: str = "posterior"
    robust: bool | float = False

    _uses = UNIT_USES
    _kind = "A nested-error model"

    def __post_init__(self) -> None:
        split_formula(self.formula)
        check_choice("method", self.method, METHODS)
        check_choice("weighting", self.weighting, WEIGHTINGS)
        check_choice("interval", self.interval, ("posterior", "normal"))
        if huber_constant(self.robust):
            check_own_equations("robust", self.method, "ml")
        if self.robust and self.weighting != "none":
            raise InputError(
                "The robust equations have no survey weights. Use weighting='none', with the "
                "variables that set the weights as covariates, or robust=False."
            )

    def plan(self, sample: Sample, target: str) -> ModelPlan:
        data = UnitData.read(sample, self.formula, self.error_scale, self.weighting != "none")
        if self.robust:
            return ModelPlan.of_sample(
                self, lambda: self._robust(data), sample, data.outcome, target, data.columns
            )
        fit = self._fitter(data)
        if self.weighting == "none" and sample.survey._weights is not None:
            check_ignored_weights(
                sample,
                data.outcome,
                lambda: sample.totals.once(fit, fit).unit_residuals(),
                x=data.x,
            )

        def advised(totals: Totals) -> FittedNestedError:
            fitted = totals.once(fit, fit)
            if totals is sample.totals and sample.checked and fitted.converged[0]:
                sample.notes += advice(fitted)
            return fitted

        return ModelPlan.of(advised, sample, data.outcome, target, data.columns)

    def _robust(self, data: UnitData) -> FittedRobustUnits:
        fitted = FittedRobustUnits(data, huber_constant(self.robust))
        remedy = "Use weighting='pseudo' without robust="
        check_ignored_weights(data.sample, data.outcome, fitted.unit_residuals, remedy, x=data.x)
        if data.sample.checked:
            data.sample.notes += advice(fitted.linear)
        return fitted

    def _fitter(self, data: UnitData) -> Callable[[Totals], FittedNestedError]:
        method, interval = self.method, self.interval
        if self.weighting == "none":
            return lambda totals: FittedNestedError.unweighted(data, totals, method, interval)
        weighted = WeightedData(data, self.weighting)
        return lambda totals: FittedWeighted.of(weighted, totals, method, interval)

    def _candidates(self, data: Any, population: Any, **columns: Any) -> Candidates:
        sample, (left, right) = Sample(data, population), split_formula(self.formula)
        outcome = sample.outcome(left, weighted=self.weighting != "none")
        found = Candidates.of_units(sample, outcome, right, self.weighting != "none")
        if self.error_scale is None:
            return found
        precision = read_precision(sample, outcome, self.error_scale)
        return found._replace(weights=found.weights * precision)

    def _subsets(self, data: Any, population: Any, **columns: Any) -> Subsets:
        """The units are reduced once. A subset is a linear map of the whole model's statistics."""
        sample = Sample(data, population)
        units = UnitData.read(sample, self.formula, self.error_scale, self.weighting != "none")
        whole = replace(self, method="ml")._fitter(units)(sample.totals)
        found, (n, weight, means, within) = converged(whole, self).parameters(), whole.statistics
        reference = kernel.deviance_terms(whole.statistics, whole.fit)[::2].sum()
        original = np.linalg.inv(units.basis.transform)

        def llf(kept: list[int]) -> float:
            q = np.linalg.qr(original[:, kept])[0]
            # The kernel's y is a residual, which takes back what the dropped columns explained.
            lost = (units.origin - q @ (q.T @ units.origin)) / units.spread
            spread = np.sqrt(1 + lost @ lost / n.sum())
            to = np.block([[q, lost[:, None] / spread], [np.zeros(len(kept)), 1 / spread]])
            statistics = Statistics(n, weight, means @ to, to.T @ within @ to)
            fit = kernel.fit(statistics, "ml")
            gain = (reference - kernel.deviance_terms(statistics, fit)[::2].sum()) / 2
            gain -= n.sum() * np.log(spread)
            return found.full_llf + float(gain) if fit.components.converged[0] else np.nan

        return Subsets(llf, found.observations, 2, sample.notes)
