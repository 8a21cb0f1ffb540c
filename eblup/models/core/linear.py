"""What the fits of the normal linear models share: the terms g1 to g4, and their use."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from design_based.inputs.basis import Basis
from design_based.inputs.table import Array
from design_based.plan import Evaluation
from design_based.variance.method import Error
from eblup.kernels.regression import Components
from eblup.models.core.explained import Explained
from eblup.models.core.fitted import Draws, Fitted, Parameters, Simulation, Streams, corrected
from eblup.models.core.residuals import area_level

_AREAS_AT_ONCE = 32_768


class LinearFitted(Fitted):
    """Its MSE is `(1 − f)² (g1 + g2 + 2 g3 + correction) + g4`."""

    components: Components
    component_names: tuple[str, ...]
    boundary_advice: str

    @abstractmethod
    def mse_terms(self) -> dict[str, Array]:
        """g1 to g4, and the correction for the bias of the variance components."""

    @abstractmethod
    def simulate(self, member: int, count: int, streams: Streams) -> Draws:
        """Draw `count` data sets from one of the fits, and refit each."""

    @property
    def converged(self) -> Array:
        return self.components.converged

    def unsampled_share(self) -> Array | float:
        """1 − f: the share of an area that has to be predicted."""
        return 1.0

    def boundary_note(self) -> str:
        """What it means that σ²_u was estimated at 0."""
        return "no area's own sample moves its estimate"

    def error_terms(self) -> dict[str, Array]:
        return self._g

    def leading_mse(self, g3: float = 0.0) -> Array:
        g = self._g
        return self.unsampled_share() ** 2 * (g["g1"] + g["g2"] + g3 * g["g3"]) + g["g4"]

    def analytic_error(self) -> Error:
        mse, correction = self.leading_mse(2), self.unsampled_share() ** 2 * self._g["correction"]
        return self.screened(corrected(mse, correction, "Prasad-Rao, under the model"))

    def simulation(self, member: int, seed: int) -> Simulation:
        batch = max(2, min(_AREAS_AT_ONCE // self._g["g1"].shape[1], 1024))
        simulation = Simulation.in_order(partial(self.simulate, member), seed, batch)
        return replace(simulation, gives_covariance=False)  # `error_covariance` is exact

    def as_draws(self, errors: Array, known_mse: Array | float = 0.0) -> Draws:
        """These fits as the refits of a bootstrap."""
        return Draws(errors, self.converged, known_mse, leading=self.leading_mse)

    @cached_property
    def _g(self) -> dict[str, Array]:
        return self.mse_terms()

    def _parameters(self, *given: Any, notes: list[str], units: float = 1.0) -> Parameters:
        """The variances in the user's `units`, then the fields of `Parameters` from `names` on."""
        theta, steps, path = self.components.theta[0], self.components.steps, self.components.path
        if path is not None and steps is not None:
            path = path[0, : steps[0] + 1] * [*[units] * len(theta), -0.5]
        if theta[0] == 0:
            note = f"sigma2_u was estimated at 0, so {self.boundary_note()}, and the MSEs may be"
            notes = [*notes, f"{note} too small. {self.boundary_advice}"]
        variances = dict(zip(self.component_names, (theta * units).tolist(), strict=True))
        return Parameters(variances, *given, path=path, notes=notes)  # type: ignore[misc]


class FittedAreas(LinearFitted):
    """Fits to a batch of direct estimates `y` with variances `psi` and their `flags`."""

    basis: Basis
    x: Array
    y: Array
    psi: Array
    flags: dict[str, Array]
    from_survey: bool

    def screened(self, error: Error) -> Error:
        if not self.from_survey:
            return error
        return replace(error, mse=np.where(self._falsely_exact(), np.nan, error.mse))

    def explained(self) -> Explained:
        found = self.evaluation()
        fit = found.columns["synthetic"][0], found.estimate[0]
        return Explained.of_areas(self.x, self.y[0], self.psi[0], *fit)

    def _evaluation(self, estimate: Array, synthetic: Array, gamma: Array) -> Evaluation:
        columns = {"direct": self.y, "direct_variance": self.psi}
        columns |= {"synthetic": synthetic, "gamma": gamma}
        explained = self.flags.get("one_psu", np.False_)
        flags = self.flags | {"zero_variance": self._falsely_exact() & ~explained}
        return Evaluation(estimate, columns, flags, own=~np.isnan(self.y))

    def _falsely_exact(self) -> Array:
        exact = ~np.isnan(self.y) & (self.psi == 0)
        return exact & ~self.flags.get("fully_enumerated", np.False_)

    def _area_level(self) -> dict[str, Array]:
        return area_level(self.basis, self.x, self.y[0], self.psi[0])


def loadings_of(d: Array, covariance: Array, c: Array | None = None) -> dict[str, Array]:
    """The covariance of errors `d'(β̂ − β) + r`, whose r are independent between areas.

    With `Q = R R'` the covariance of β̂ and `c = cov(β̂, r)`, which is 0 for a BLUP, it is
    `d_a'Q d_b + d_a'c_b + c_a'd_b`. With `M = c R'⁻¹`, completing the square gives `L = d R + M`.
    What the estimated variances add is smaller by a factor of the number of areas, and is left out.
    """
    root = np.linalg.cholesky(covariance)
    if c is None:
        return {"loadings": d @ root}
    negative = np.linalg.solve(root, c.T).T
    return {"loadings": d @ root + negative, "negative_loadings": negative}
