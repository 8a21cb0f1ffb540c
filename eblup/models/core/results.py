"""The result of a model, and its failure."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from statistics import NormalDist
from typing import Any, Generic, TypeVar, cast

import pandas as pd

from design_based.errors import InputError
from design_based.estimates import Estimates, row_labels
from design_based.inputs.table import Array
from eblup.models.core.explained import residual_table

Value = TypeVar("Value")


class ConvergenceError(RuntimeError):
    """The variance components could not be estimated to full precision."""


def far_level(level: float) -> float:
    """A second level, such as 99.9% for 95%, whose interval shows how heavy the tails are."""
    return 1 - (1 - level) / 50


class UnitRows:
    """A table of the sampled units that is made when first asked for. No pickle holds it."""

    def __init__(self, source: Callable[[], pd.DataFrame | None] | None = None) -> None:
        self._source: Callable[[], pd.DataFrame | None] | pd.DataFrame | None = source

    def table(self) -> pd.DataFrame | None:
        if callable(self._source):
            self._source = self._source()
        return self._source

    def __reduce__(self) -> tuple[Any, ...]:
        return UnitRows, ()


class OnDemand(Generic[Value]):
    """A field that may be given a `partial`, which makes its value when that is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, result: object, value: Any) -> None:
        vars(result)[self._name] = value

    def __get__(self, result: object, owner: type | None = None) -> Value:
        if result is None:
            raise AttributeError(self._name)  # which tells the dataclass that there is no default
        if isinstance(value := vars(result)[self._name], partial):
            value = vars(result)[self._name] = value()
        return cast(Value, value)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelEstimates(Estimates):
    """Estimates with the model behind them.

    Attributes
    ----------
    params, cov_params
        The regression coefficients and their covariance. `bse`, `pvalues` and `coefficients`
        follow from them by the normal approximation.
    variance_components
        `sigma2_u`, and `sigma2_e` for a model of units.
    llf, aic, bic
        The log-likelihood at the estimates. As in R `sae` it is the full one, except for a
        nested-error fit by REML, where it is the restricted one. `aic` and `bic` always use the
        full one, so that they can compare covariates. They are NaN without a likelihood.
    converged, iterations
        Always true, since a failed fit raises; and the components and the log-likelihood (less a
        constant) at each scoring step. A moment estimator has no steps.
    """

    params: OnDemand[pd.Series] = OnDemand()
    cov_params: OnDemand[pd.DataFrame] = OnDemand()
    variance_components: dict[str, float]
    llf: float
    aic: float
    bic: float
    converged: bool
    iterations: OnDemand[pd.DataFrame] = OnDemand()
    # `Fitted.residuals`; and the `stretch` of each interval, (2, rows), from `level` to its
    # `far_level`. Saved files depend on these two names, and on the names of their arrays.
    _evidence: Mapping[str, Array] = field(default_factory=dict)
    _tails: Mapping[str, Array] = field(default_factory=dict)
    _units: UnitRows = field(default_factory=UnitRows, metadata={"saved": False})
    _weighted_down: pd.DataFrame | None = field(default=None, metadata={"saved": False})

    @property
    def bse(self) -> pd.Series:
        """The coefficients' standard errors."""
        return pd.Series(self.cov_params.to_numpy().diagonal() ** 0.5, self.params.index)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for the hypothesis that a coefficient is 0."""
        return (self.params / self.bse).map(lambda z: math.erfc(abs(z) / math.sqrt(2)))

    @property
    def coefficients(self) -> pd.DataFrame:
        """The coefficient table: `estimate, se, z, pvalue, lower, upper`."""
        params, se = self.params, self.bse
        half = NormalDist().inv_cdf((1 + self.level) / 2) * se
        columns = {"estimate": params, "se": se, "z": params / se, "pvalue": self.pvalues}
        return pd.DataFrame(columns | {"lower": params - half, "upper": params + half})

    @property
    def r_squared(self) -> pd.Series:
        """How much of the variance the model explains, on the scale of the fit.

        A model of units has the `marginal` share of its covariates, and the `conditional` one with
        its effects. A model of areas has the `adjusted` R² of the direct estimates, and the
        `fay_herriot` one, which does not count their sampling errors.
        """
        return pd.Series(self._kept("r_squared"), self._kept("r_squared_names").tolist())

    @property
    def area_effects(self) -> pd.Series:
        """Each area's predicted effect, on the scale of the fit."""
        return pd.Series(self._kept("area_effects"), row_labels(self.table), name="effect")

    @property
    def residuals(self) -> pd.DataFrame:
        """`area, observed, fitted, residual, standardised`, on the scale of the fit.

        `fitted` has every effect, and `standardised` is over the error's standard deviation. A
        model of units has a row for each, under the sample's index, but not once it is saved.
        """
        if (units := self._units.table()) is not None:
            return units.copy()
        if "area_effects" in self._evidence and "area_rows" not in self._evidence:
            raise InputError(
                "A saved result holds no unit's own row, and so no residuals. Take them from the "
                "fit itself, or see their summaries in diagnose(result)."
            )
        return residual_table(self.table.filter(["area", "time"]), self._kept("area_rows"))

    @property
    def variance_params(self) -> pd.Series:
        """The coefficients of any `variance_model`: those of log(variance / sigma2_e)."""
        kept = self._evidence
        names = list(map(str, kept.get("variance_params_names", ())))
        return pd.Series(kept.get("variance_params"), names, dtype=float, copy=True)

    def _kept(self, name: str) -> Array:
        if name not in self._evidence:
            raise InputError(
                "This result has no R², area effects or residuals. They come with the areas' "
                "results of FayHerriot, NestedError, EmpiricalBest, Multilevel and the spatial "
                "models. If it is one of those and was saved without them, fit it again."
            )
        return self._evidence[name].copy()

    @property
    def weighted_down(self) -> pd.DataFrame:
        """The units that a robust `NestedError` weighted down, the lowest weight first.

        It has the sample's index, and `area, residual, weight`. A saved result does not hold it.
        """
        if self._weighted_down is None:
            raise InputError(
                "Only a fresh fit of NestedError(..., robust=True) names the units it weighted "
                "down, since a saved result holds no unit's own row. The table of any robust fit "
                "has the areas' weights, as area_weight."
            )
        return self._weighted_down

    def _details(self) -> list[str]:
        components = ", ".join(f"{k} = {v:.6g}" for k, v in self.variance_components.items())
        fit = f"log-likelihood {self.llf:.6g}, AIC {self.aic:.6g}, BIC {self.bic:.6g}"
        lines = [f"Model:   {components}"] if components else []
        lines += [] if math.isnan(self.llf) else [f"Fit:     {fit}"]
        table = self.coefficients.to_string(float_format="{:.4g}".format)
        return [*lines, "", table] if len(self.params) else lines


class Deferred(Mapping[str, Array]):
    """Named arrays that are computed when first asked for. It pickles as a plain dict."""

    def __init__(self, compute: Callable[[], dict[str, Array]]) -> None:
        self._source: Callable[[], dict[str, Array]] | dict[str, Array] = compute

    def _arrays(self) -> dict[str, Array]:
        if callable(self._source):
            self._source = self._source()  # which also lets go of the sample
        return self._source

    def __getitem__(self, name: str) -> Array:
        return self._arrays()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays())

    def __len__(self) -> int:
        return len(self._arrays())

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self._arrays(),)
