"""A fitted spatial or spatio-temporal Fay-Herriot model."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import splu

from design_based.errors import counted
from design_based.inputs.basis import Basis
from design_based.inputs.table import Array
from design_based.plan import Evaluation
from design_based.variance.method import Error
from eblup.kernels.regression import Components, quadratic_forms
from eblup.kernels.scoring import MAX_STEPS
from eblup.kernels.unbatched import one_blas_thread
from eblup.models.core.fitted import Draws, Parameters, Streams
from eblup.models.core.linear import FittedAreas, loadings_of
from eblup.models.core.residuals import (
    area_residuals,
    cook_of_rows,
)
from eblup.models.core.results import ConvergenceError
from eblup.models.spatial.kernel.layout import MOST_CORRELATION, Layout
from eblup.models.spatial.kernel.prediction import Covariance
from eblup.models.spatial.kernel.search import maximum

_NAMES = np.array(["sigma2_u", "rho", "sigma2_time", "rho_time"])


@dataclass(eq=False)
class FittedSpatial(FittedAreas):
    """Fits to a batch of direct estimates `y` and variances `psi`, with `x` in the `basis`."""

    layout: Layout
    basis: Basis
    x: Array
    y: Array
    psi: Array
    method: str
    flags: dict[str, Array] = field(default_factory=dict)
    from_survey: bool = False
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        estimated, (count, rows), p = self.layout.estimated, self.y.shape, self.x.shape[1]
        self.in_fit, self.exact = ~np.isnan(self.y), ~np.isnan(self.y) & (self.psi == 0)
        self.theta = np.full((count, len(estimated)), np.nan)
        self.beta, self.beta_covariance = np.full((count, p), np.nan), np.zeros((count, p, p))
        self.estimate, self.llf = np.full((count, rows), np.nan), np.full(count, np.nan)
        steps, path = np.zeros(count, int), np.zeros((count, MAX_STEPS + 1, len(estimated) + 1))
        self._latest: tuple[int, Covariance] | None = None
        for member in range(count):
            self._fit(member, steps, path)
        k = estimated.sum()
        self.components = Components(
            _as_reported(self.theta)[:, estimated],
            np.full((count, k, k), np.nan),
            np.full((count, k), np.nan),
            ~np.isnan(self.beta[:, 0]),
            steps,
            _as_reported(path)[:, :, np.append(estimated, True)],
        )
        self.component_names = tuple(_NAMES[: len(estimated)][estimated].tolist())
        self.boundary_advice = "" if self.layout.weights is None else "rho has no effect, and is 0."

    @one_blas_thread()
    def _fit(self, member: int, steps: Array, path: Array) -> None:
        y, exact, used = self.y[member], self.exact[member], self.in_fit[member]
        while True:
            x = self.x[used]
            if len(x) <= x.shape[1] or np.linalg.matrix_rank(x) < x.shape[1] or exact[used].all():
                return
            found = maximum(self.layout, self.x, y, self._psi(member), self.method == "reml")
            if found.theta[-2] > 0 or not exact[used].any():
                break
            # With no variance left, a row with ψ = 0 would pin the regression, as in FayHerriot.
            used &= ~exact
        if found.converged:
            self.theta[member], steps[member], path[member] = found.theta, found.steps, found.path
            self.beta[member], self.beta_covariance[member], estimate, self.llf[member] = (
                self.covariance(member).predict(y)
            )
            self.estimate[member] = np.where(exact, y, estimate)

    def covariance(self, member: int) -> Covariance:
        """One fit's matrices. They are large, so only the latest are kept, for the MSE."""
        if self._latest is None or self._latest[0] != member:
            theta = self.theta[member]
            self._latest = member, Covariance(self.layout, self.x, self._psi(member), theta)
        return self._latest[1]

    def evaluation(self) -> Evaluation:
        return self._evaluation(self.estimate, self.beta @ self.x.T, self._gamma)

    def mse_terms(self) -> dict[str, Array]:
        g, published = self._terms, ~self._unsteady()[:, None] & (self.layout.times is None)
        return {
            "g1": g["g1"],
            "g2": g["g2"],
            "g3": np.where(published, g["short_g3"], g["g3"]),
            "g4": 0 * g["g1"],
            "correction": g["bias"] + np.where(published, g["curvature"], 0.0),
        }

    def analytic_error(self) -> Error:
        error = super().analytic_error()
        if self.layout.times is not None:
            return error
        if not self._unsteady().any():
            return replace(error, method="Singh-Shukla-Kundu, under the model")
        note = (
            "The area effects are too weak for the MSE formula of Singh, Shukla and Kundu, so a "
            "steadier one was used. Compare with mse=ParametricBootstrap()."
        )
        return replace(error, notes=(note,))

    def boundary_note(self) -> str:
        if self.layout.times is not None and self.theta[0, 2] > 0:
            return "the areas differ by their time effects alone"
        return super().boundary_note()

    def parameters(self) -> Parameters:
        transform, llf = self.basis.transform, float(self.llf[0])
        covariance = transform @ self.beta_covariance[0] @ transform.T
        given = self.basis.names, transform @ self.beta[0], covariance, llf, llf
        return self._parameters(*given, int(self.in_fit[0].sum()), notes=self.notes + self._notes())

    def residuals(self) -> dict[str, Array]:
        """The residuals are made uncorrelated, so a test finds only what the model leaves."""
        covariance, layout, used = self.covariance(0), self.layout, self.in_fit[0]
        q, synthetic = self.beta_covariance[0], self.x @ self.beta[0]
        z = layout.cells(np.column_stack([self.x, np.where(used, self.y[0] - synthetic, 0.0)]))
        variance = np.where(used, layout.rows(covariance.effect_variances()) + self.psi[0], np.nan)
        white = layout.rows(covariance.whitened(z)) * np.sqrt(variance)[:, None]
        found = area_residuals(white[:, -1], synthetic, variance, white[:, :-1], q[None])
        found["whitened_ones"] = layout.rows(
            covariance.whitened(layout.cells(used[:, None] * 1.0))
        )[:, 0]
        # Leaving a row out moves β by `Q X'S e (Py)/P`, with its own entries of Py and P.
        solved, own = layout.rows(covariance.solve(z)), layout.rows(covariance.s.diagonal())
        own = np.where(used, own, np.nan)
        leverage = quadratic_forms(solved[:, :-1], q) / own
        found["cook"] = cook_of_rows(solved[:, -1] ** 2 / own / len(q), leverage)
        return found | self._area_level()

    def error_covariance(self) -> dict[str, Array]:
        """Neighbours' errors are correlated beyond β. In a panel this holds within a period."""
        covariance, layout = self.covariance(0), self.layout
        d = layout.rows(covariance.e.apply(covariance.x))
        loadings = loadings_of(d, self.beta_covariance[0])["loadings"]
        if layout.weights is not None:
            root = np.sqrt(self.theta[0, 0]) * np.linalg.cholesky(covariance.m_inverse)
            reach = layout.rows(covariance.leaves.sum(axis=2))
            loadings = np.hstack([loadings, reach[:, None] * root[layout.area]])
        return {"loadings": loadings * ~self.exact[0, :, None]}

    def check(self) -> None:
        raise ConvergenceError(
            "The variances and correlations did not converge. Look for gross outliers, nearly "
            "collinear covariates and sampling variances of 0, or try FayHerriot."
        )

    def simulate(self, member: int, count: int, streams: Streams) -> Draws:
        layout, theta = self.layout, self.theta[member]
        shocks = streams[0].standard_normal((count, layout.shape[0]))
        errors = streams[1].standard_normal((count, len(self.x)))
        if layout.times is None:
            return self.refitted(member, shocks, errors)
        root = np.sqrt(theta[2]) * np.linalg.cholesky(theta[3] ** layout.lags)
        in_time = streams[2].standard_normal((count, *layout.shape)) @ root.T
        return self.refitted(member, shocks, errors, in_time[:, layout.area, layout.period])

    def refitted(
        self, member: int, shocks: Array, errors: Array, in_time: Array | float = 0.0
    ) -> Draws:
        """Fits to data made of the areas' shocks and the rows' errors, both of variance 1."""
        sigma2, rho = self.theta[member, :2]
        effects = np.sqrt(sigma2) * splu(self.layout.filter(rho)).solve(shocks.T).T
        # The prediction error does not depend on β, so the draws take β = 0.
        truth = effects[:, self.layout.area] + in_time
        psi = np.broadcast_to(self.psi[member], truth.shape)
        y = truth + np.sqrt(psi) * errors
        refits = FittedSpatial(self.layout, self.basis, self.x, y, psi, self.method)
        return refits.as_draws(refits.estimate - truth)

    @cached_property
    @one_blas_thread()
    def _terms(self) -> dict[str, Array]:
        names = ("g1", "g2", "g3", "bias", "short_g3", "curvature")
        terms = {name: np.full(self.y.shape, np.nan) for name in names}
        for i in np.flatnonzero(self.components.converged).tolist():
            found = self.covariance(i).mse_terms(self.beta_covariance[i], self.method == "reml")
            for name, term in found.items():
                terms[name][i] = np.where(self.exact[i], 0.0, term)
        self._latest = None
        return terms

    @cached_property
    @one_blas_thread()
    def _gamma(self) -> Array:
        gamma = np.full(self.y.shape, np.nan)
        for i in np.flatnonzero(self.components.converged).tolist():
            gamma[i] = self.layout.rows(self.covariance(i).own_weights())
        return np.where(self.exact, 1.0, gamma)

    def _unsteady(self) -> Array:
        """The fits where the published formula is off by half. It has no bound as σ²_u falls."""
        g = self._terms
        gap = np.abs(2 * (g["short_g3"] - g["g3"]) + g["curvature"])
        far = (gap > (g["g1"] + g["g2"] + 2 * g["g3"]) / 2).any(axis=1)
        return np.asarray(far & (self.layout.times is None))

    def _psi(self, member: int) -> Array:
        return np.where(self.in_fit[member], self.psi[member], np.inf)

    def _notes(self) -> list[str]:
        theta = dict(zip(_NAMES.tolist(), self.theta[0], strict=False))
        notes = [
            f"{name} was estimated at its bound, {theta[name]:g}. The analytic MSE takes it as "
            "known, and may be too small. Look for a missing covariate, or try a simpler model."
            for name in ("rho", "rho_time")
            if abs(theta.get(name, 0)) >= MOST_CORRELATION
        ]
        if theta.get("sigma2_time") == 0:
            notes.append(
                "sigma2_time was estimated at 0, so an area changes over time only as its "
                "covariates do, and the MSEs may be too small."
            )
        if left_out := int((self.exact[0] & ~self.in_fit[0]).sum()):
            notes.append(
                f"With the {counted(left_out, 'direct estimate')} whose sampling variance is 0 the "
                "model is singular. They were left out of the fit, and keep their values."
            )
        return notes


def _as_reported(theta: Array) -> Array:
    """θ with the variance of the time effects' innovations in place of their own."""
    theta = theta.copy()
    if theta.shape[-1] >= len(_NAMES):
        theta[..., 2] *= 1 - theta[..., 3] ** 2
    return theta
