"""What a fitted model must give, and what it may offer besides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from design_based.errors import InputError
from design_based.inputs.table import Array
from design_based.plan import Evaluation
from design_based.totals import ratio
from design_based.variance.method import Error
from eblup.models.core.explained import Explained
from eblup.models.core.results import ModelEstimates

Streams = list[np.random.Generator]

_SIDES = np.array([-1.0, 1.0])[:, None, None]


@dataclass(frozen=True)
class Parameters:
    """One fit's parameters in the user's units. A model gives those that it has.

    `llf` is the log-likelihood to show. AIC and BIC use `full_llf`, and count the `others` beside
    the variances and β. `path` has the variances and the objective at each step of the search.
    """

    variances: dict[str, float] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    beta: Array = field(default_factory=lambda: np.empty(0))
    covariance: Array = field(default_factory=lambda: np.empty((0, 0)))
    llf: float = np.nan
    full_llf: float = np.nan
    observations: int = 1
    others: int = 0
    path: Array | None = None
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Draws:
    """The `errors` of refits to simulated data, (replicates, areas), and which refits converged.

    `known_mse` is a part of the MSE that was not drawn, and `excess` is what the refits' own
    simulation adds to their squared errors. `leading` gives each refit's `leading_mse`.
    """

    errors: Array
    converged: Array
    known_mse: Array | float = 0.0
    excess: Array | float = 0.0
    leading: Callable[[], Array] | None = None


@dataclass(frozen=True)
class Simulation:
    """How to `draw` a span of replicates, `batch` at a time.

    If it is `portable`, spans can be drawn anywhere and in any order. If it `gives_covariance`,
    the errors are kept for sums over areas, with any `shift` that all replicates share. `turns`
    gives each area its place in further random draws.
    """

    draw: Callable[[range], Draws]
    batch: int
    portable: bool = False
    gives_covariance: bool = True
    shift: Array | float = 0.0
    turns: Array | None = None

    @classmethod
    def in_order(
        cls, draw: Callable[[int, Streams], Draws], seed: int, batch: int = 32
    ) -> "Simulation":
        """From `draw(count, streams)`. Each kind of draw takes one of the four streams."""
        streams = np.random.default_rng(seed).spawn(4)
        return cls(lambda span: draw(len(span), streams), batch)


class Fitted(ABC):
    """A model fitted to a batch of samples. Arrays are (samples, areas), and about area means."""

    bootstrap_name = "parametric bootstrap"  # what a result calls the draws of `simulation`

    @abstractmethod
    def evaluation(self) -> Evaluation:
        """The estimates. Columns called `direct` and `synthetic` are scaled with them."""

    @abstractmethod
    def parameters(self) -> Parameters:
        """The parameters of the first fit."""

    @abstractmethod
    def simulation(self, member: int, seed: int) -> Simulation:
        """How to draw data from one of the fits, and to refit."""

    def resampling(self, member: int, seed: int) -> Simulation:
        """The same, with draws from the fit's own effects and residuals."""
        raise InputError(
            "NonparametricBootstrap is for SpatialFayHerriot and EmpiricalBest. Use "
            "ParametricBootstrap."
        )

    @property
    def converged(self) -> Array:
        """Which fits reached their solution. One that raises when it fails need not say."""
        return np.ones(1, dtype=bool)

    def check(self) -> None:
        """Refuse the first sample, if there is a better reason than that it did not converge."""
        return None

    def analytic_error(self) -> Error:
        """What `mse="analytic"` gives."""
        raise InputError(
            "This model has no formula for its MSE. Use mse=ParametricBootstrap(), or mse=None."
        )

    def error_terms(self) -> dict[str, Array]:
        """Parts of the MSE, for the table."""
        return {}

    def leading_mse(self) -> Array | None:
        """The MSE if the variances were known, by which a bootstrap is corrected and scaled."""
        return None

    def screened(self, error: Error) -> Error:
        """An error under the model, with NaN wherever the sample cannot support one."""
        return error

    def limits(self, level: float) -> Array:
        """The model's own intervals, (2, samples, areas). NaN stands for `± z √mse`."""
        return np.array(np.nan)

    def residuals(self) -> dict[str, Array]:
        """What the diagnostics read of the first fit. `core.residuals` names the arrays."""
        return {}

    def explained(self) -> Explained | None:
        """The first fit's R², area effects and residuals, for the result."""
        return None

    @cached_property
    def explanation(self) -> Explained | None:
        """What `explained` gave."""
        return self.explained()

    def error_covariance(self) -> dict[str, Array]:
        """`loadings` L (areas, k) of the first fit: two areas' errors have covariance `(LL')_ab`.

        A predictor that is not the best one also has `negative_loadings` M, for `LL' − MM'`. A
        panel may have `within_area` (rows, periods): the covariance of a row's error with that of
        its area in each period. Beside it, `doubt_of_changes` is the relative variance of the
        estimated MSE of the change between the two.
        """
        return {}

    def result(self, scale: Array | float, **fields: Any) -> ModelEstimates:
        """The result of the first fit. A model with a posterior adds it here."""
        return ModelEstimates(**fields)

    def with_limits(self, error: Error) -> Error:
        """An error under the model with the model's own intervals, unless it has some."""

        def pivot(level: float) -> Array:
            if np.isnan(limits := self.limits(level)).all():
                return np.broadcast_to(np.nan, (2, *error.mse.shape))
            gaps = ratio(limits - self.evaluation().estimate, np.sqrt(error.mse))
            return _SIDES * np.maximum(_SIDES * gaps, 0)  # no limit passes the estimate

        return error if error.pivot else replace(error, pivot=pivot)


def corrected(mse: Array, correction: Array, method: str) -> Error:
    """An MSE plus its bias correction, except where that would leave nothing."""
    spoiled = (mse + correction <= 0) & (mse > 0)
    mse = np.where(spoiled, mse, mse + correction)
    return Error(mse, method, counts_bias=True, flags={"mse_uncorrected": spoiled})
