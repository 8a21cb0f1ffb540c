"""What the robust fits of areas and of units share: the option, the parameters, the bootstrap."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from design_based.errors import InputError
from design_based.inputs.basis import Basis
from design_based.inputs.table import Array
from design_based.variance.method import Error
from eblup.kernels import huber
from eblup.models.core.bootstrap import ParametricBootstrap
from eblup.models.core.explained import Explained
from eblup.models.core.fitted import Draws, Fitted, Parameters, Simulation, Streams
from eblup.models.core.linear import LinearFitted
from eblup.models.core.results import ConvergenceError

# It costs 5% of the efficiency when the errors are normal.
_USUAL_CONSTANT = 1.345
# An area this many standard deviations from the regression is taken to be a real outlier.
_OUTLYING = 3.0
_ROWS_AT_ONCE = 2**15


def huber_constant(robust: Any) -> float:
    """The constant that `robust=` stands for, or 0 for a fit that is not robust."""
    if isinstance(robust, bool | np.bool_):
        constant = _USUAL_CONSTANT * robust
    elif isinstance(robust, int | float | np.number) and 0.5 <= robust <= 100:
        constant = float(robust)
    else:
        raise InputError(
            f"robust must be True, False, or Huber's constant from 0.5 to 100, not {robust!r}. "
            f"True stands for {_USUAL_CONSTANT}, and a larger constant weights fewer values down."
        )
    return float(constant)


class FittedRobust(Fitted):
    """One robust fit of the `rows` of the areas at `sampled`, among `areas` in all.

    `linear` is the ordinary model at these parameters, which the diagnostics read.
    """

    linear: LinearFitted
    bootstrap_name = "bootstrap with the sample's outliers"

    def __init__(self, rows: huber.Rows, y: Array, sampled: Array, areas: int, basis: Basis):
        self.rows, self.sampled, self.areas, self.basis = rows, sampled, areas, basis
        self.fit = fit = huber.fit(rows, y[None])
        spread = np.median(rows.reach(fit.theta))
        if not (spread > 1e-12 * np.median(np.abs(y)) and fit.theta[0, 1] > 0):
            raise ConvergenceError(
                "The robust fit did not converge. That happens when the model fits a large share "
                "of the outcomes exactly, as with many zeros, and all the others look like "
                "outliers. Give robust= a larger constant, or use robust=False."
            )
        self.inverse, self.inflation = huber.covariance(rows, fit)

    @abstractmethod
    def draw(self, count: int, streams: Streams) -> Draws:
        """Draw data sets that have the sample's outliers, and refit each."""

    @abstractmethod
    def own_effects(self) -> tuple[Array, Array]:
        """The effect that each sampled area has if it is an outlier, and its variance if not."""

    def parameters(self) -> Parameters:
        transform, theta = self.basis.transform, self.fit.theta[0].tolist()
        note = (
            "sigma2_u was estimated at 0, so an area's own sample hardly moves its estimate. The "
            "bootstrap allows for the values of sigma2_u that the sample leaves plausible."
        )
        return Parameters(
            dict(zip(self.linear.component_names, theta, strict=False)),
            self.basis.names,
            transform @ self.fit.beta[0],
            self.inflation * transform @ self.inverse @ transform.T,
            notes=[note] if theta[0] == 0 else [],
        )

    def analytic_error(self) -> Error:
        return ParametricBootstrap(200, seed=0).model_error(self)

    def simulation(self, member: int, seed: int) -> Simulation:
        rows = max(self.rows.x.shape[1], self.areas)
        return Simulation.in_order(self.draw, seed, max(1, _ROWS_AT_ONCE // rows))

    def screened(self, error: Error) -> Error:
        return self.linear.screened(error)

    def residuals(self) -> dict[str, Array]:
        return self.linear.residuals()

    def explained(self) -> Explained | None:
        return self.linear.explained()

    def _everywhere(self, values: Array, elsewhere: Array | float = 0.0) -> Array:
        """Values of the sampled areas, (B, sampled), laid out over all areas."""
        found = np.array(np.broadcast_to(elsewhere, (len(values), self.areas)), dtype=float)
        found[:, self.sampled] = values
        return found

    def _drawn_effects(self, count: int, streams: Streams) -> Array:
        """Normal effects for all areas, except that an outlying area keeps its own.

        An area without a sample is as likely to be an outlier as those that have one.
        """
        (own, variance), (grid, chances) = self.own_effects(), self._plausible
        outlying = own**2 > _OUTLYING**2 * variance
        like = streams[0].integers(len(own), size=(count, self.areas))
        like[:, self.sampled] = np.arange(len(own))
        sd = np.sqrt(streams[1].choice(grid, (count, 1), p=chances))
        return np.where(outlying[like], own[like], sd * streams[2].standard_normal(like.shape))

    def _refit(self, y: Array) -> huber.Fit:
        """The fits to data that were drawn at β = 0, on which no error of prediction depends."""
        return huber.refit(self.rows, y, 0 * self.fit.beta, self.fit.theta)

    @cached_property
    def _plausible(self) -> tuple[Array, Array]:
        return huber.plausible_variances(self.rows, self.fit)
