"""A fitted spatial or spatio-temporal Fay-Herriot model."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import splu
from scipy.special import ndtri

from design_based.errors import counted
from design_based.inputs.basis import Basis
from design_based.inputs.table import Array
from design_based.plan import Evaluation
from design_based.variance.method import Error
from design_based.variance.smoothing import Smoothed
from eblup.kernels.blas import one_blas_thread
from eblup.kernels.regression import Components, quadratic_forms
from eblup.kernels.scoring import MAX_STEPS
from eblup.models.core.fitted import Draws, Parameters, Simulation, Streams
from eblup.models.core.linear import FittedAreas, loadings_of
from eblup.models.core.residuals import area_residuals, cook_of_rows
from eblup.models.core.results import ConvergenceError
from eblup.models.spatial.kernel import intervals, mse
from eblup.models.spatial.kernel.covariance import Covariance
from eblup.models.spatial.kernel.layout import MOST_CORRELATION, Layout
from eblup.models.spatial.kernel.prediction import predict, whitened
from eblup.models.spatial.kernel.search import Search
from eblup.models.spatial.resampling import resampling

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
    interval: str = "normal"
    smoothed: Smoothed | None = None

    def __post_init__(self) -> None:
        estimated, (count, rows), p = self.layout.estimated, self.y.shape, self.x.shape[1]
        self.in_fit, self.exact = ~np.isnan(self.y), ~np.isnan(self.y) & (self.psi == 0)
        self.theta = np.full((count, len(estimated)), np.nan)
        self.beta, self.q = np.full((count, p), np.nan), np.zeros((count, p, p))
        self.estimate, self.llf = np.full((count, rows), np.nan), np.full(count, np.nan)
        steps, path = np.zeros(count, int), np.zeros((count, MAX_STEPS + 1, len(estimated) + 1))
        self.x_cells, self._own_weights = self.layout.cells(self.x), dict[int, Array]()
        for member in range(count):
            self._fit(member, steps, path)
        theta, unknown = _as_reported(self.theta)[:, estimated], np.array(np.nan)
        path, converged = _as_reported(path)[:, :, [*estimated, True]], ~np.isnan(self.beta[:, 0])
        self.components = Components(theta, unknown, unknown, converged, steps, path)
        self.component_names = tuple(_NAMES[: len(estimated)][estimated].tolist())
        self.boundary_advice = "" if self.layout.weights is None else "rho has no effect, and is 0."

    @one_blas_thread()
    def _fit(self, member: int, steps: Array, path: Array) -> None:
        y, exact, used = self.y[member], self.exact[member], self.in_fit[member]
        while True:
            x = self.x[used]
            if len(x) <= x.shape[1] or np.linalg.matrix_rank(x) < x.shape[1] or exact[used].all():
                return
            often = len(self.y) >= 16  # fewer fits do not repay the optimisation of their code
            search = Search(self.layout, self.x, y, self._psi(member), self.method, often)
            found, self.llf[member] = search.maximum()
            if found.theta[-2] > 0 or not exact[used].any():
                break
            # With no variance left, a row with ψ = 0 would pin the regression, as in FayHerriot.
            used &= ~exact
        if found.converged:
            self.theta[member], steps[member], path[member] = found.theta, found.steps, found.path
            v, cells = self.covariance(member), self.layout.cells(np.where(used, y, 0.0)[:, None])
            self.beta[member], self.q[member], estimate = predict(v, self.x_cells, cells)
            self.estimate[member] = np.where(exact, y, self.layout.rows(estimate))

    def covariance(self, member: int) -> Covariance:
        """One fit's matrices. They are large, so none are kept."""
        return Covariance(self.layout, self._psi(member), self.theta[member])

    def evaluation(self) -> Evaluation:
        return self._evaluation(self.estimate, self.beta @ self.x.T, self._gamma)

    def mse_terms(self) -> dict[str, Array]:
        g1, g2, g3, bias, short_g3, curvature, _ = self._terms
        g3, bias = np.where(self._published()[:, None], [short_g3, bias + curvature], [g3, bias])
        return {"g1": g1, "g2": g2, "g3": g3, "g4": 0 * g1, "correction": bias}

    def analytic_error(self) -> Error:
        error = super().analytic_error()
        if self.layout.times is not None:
            return error
        if self._published()[self.converged].all():
            return replace(error, method="Singh-Shukla-Kundu, under the model")
        note = (
            "The area effects are too weak for the MSE formula of Singh, Shukla and Kundu, so a "
            "steadier one was used. Compare with mse=ParametricBootstrap()."
        )
        return replace(error, notes=(note,))

    def limits(self, level: float) -> Array:
        found = np.full((2, *self.y.shape), np.nan)
        for i in np.flatnonzero(self.converged & (self.interval == "posterior")).tolist():
            g1, g2, g3, bias, _, _, doubt = self._terms[:, i]
            residual = self.y[i] - self.estimate[i]
            rows = intervals.Rows(residual, self._psi(i), g1, g2, g3, bias, doubt)
            degrees = self.in_fit[i].sum() - self.x.shape[1]
            reach = intervals.about_estimates(rows, degrees, level)
            chance = ndtri((1 + level) / 2) * np.sqrt(self._chance(i))
            found[:, i] = self.estimate[i] + np.copysign(np.hypot(reach, chance), reach)
        return found

    def _chance(self, member: int) -> Array | float:
        """The error of a small area's own units, beyond the average that σ²_u has taken up."""
        if self.smoothed is None:
            return 0.0
        census, sigma2 = self.smoothed.census[member], self.theta[member, 0]
        average = np.average(census, weights=(sigma2 + self._psi(member) + 1e-100) ** -2.0)
        return (1 - self._gamma[member]) ** 2 * np.maximum(census - min(average, sigma2), 0)

    def boundary_note(self) -> str:
        if self.layout.times is not None and self.theta[0, 2] > 0:
            return "the areas differ by their time effects alone"
        return super().boundary_note()

    def parameters(self) -> Parameters:
        transform, llf = self.basis.transform, float(self.llf[0])
        covariance = transform @ self.q[0] @ transform.T
        given = self.basis.names, transform @ self.beta[0], covariance, llf, llf
        return self._parameters(*given, int(self.in_fit[0].sum()), notes=self.notes + self._notes())

    def resampling(self, member: int, seed: int) -> Simulation:
        if self.layout.times is not None:
            return super().resampling(member, seed)
        return resampling(self, member, seed)

    def residuals(self) -> dict[str, Array]:
        """The residuals are made uncorrelated, so a test finds only what the model leaves."""
        v, layout, used = self.covariance(0), self.layout, self.in_fit[0]
        q, synthetic = self.q[0], self.x @ self.beta[0]
        z = layout.cells(np.column_stack([self.x, np.where(used, self.y[0] - synthetic, 0), used]))
        h = v.t.diagonal() + v.between(v.invert(v.c), v.sigma2_u).diagonal()
        variance = np.where(used, layout.rows(h) + self.psi[0], np.nan)
        white = layout.rows(whitened(v, z))
        scaled = white * np.sqrt(variance)[:, None]
        found = area_residuals(scaled[:, -2], synthetic, variance, scaled[:, :-2], q[None])
        # Leaving a row out moves β by `Q X'V⁻¹ e (Py)/P`, with its own entries of Py and P.
        inverse = v.r_inverse @ v.k
        solved, own = layout.rows(inverse.apply(z)), layout.rows(inverse.diagonal())
        own = np.where(used, own, np.nan)
        leverage = quadratic_forms(solved[:, :-2], q) / own
        cook = cook_of_rows(solved[:, -2] ** 2 / own / len(q), leverage)
        return found | {"whitened_ones": white[:, -1], "cook": cook} | self._area_level()

    def error_covariance(self) -> dict[str, Array]:
        """A root of `EXQX'E' + σ²_u LZM⁻¹Z'L'`, the covariance of two areas' errors.

        Within an area of a panel the covariance has every term of the analytic MSE.
        """
        v, layout = self.covariance(0), self.layout
        ex = layout.rows((v.l @ v.k).apply(self.x_cells))
        loadings = loadings_of(ex, self.q[0])["loadings"]
        if layout.weights is not None:
            root = np.sqrt(v.sigma2_u) * np.linalg.cholesky(v.m_inverse)[layout.area]
            loadings = np.hstack([loadings, layout.rows(v.l.blocks.sum(axis=2))[:, None] * root])
        found = {"loadings": loadings * ~self.exact[0, :, None]}
        if layout.times is not None:
            g1, g2, g3, bias = (blocks := self._term_blocks(0))[:4]
            whole = g1 + g2 + 2 * g3
            spoiled = (np.einsum("att->at", whole + bias) < 0).any(axis=1)[:, None, None]
            found["within_area"] = layout.rows(within := whole + bias * ~spoiled)
            if self.interval == "posterior":
                found["doubt_of_changes"] = layout.rows(mse.doubt_of_changes(within, blocks[7:]))
        return found

    def check(self) -> None:
        raise ConvergenceError(
            "The variances and correlations did not converge. Look for gross outliers, nearly "
            "collinear covariates and sampling variances of 0, or try FayHerriot."
        )

    def simulate(self, member: int, count: int, streams: Streams) -> Draws:
        layout, theta = self.layout, self.theta[member]
        shocks = streams[0].standard_normal((count, layout.shape[0]))
        if layout.error_correlation is None:
            errors = streams[1].standard_normal((count, len(self.x)))
        else:
            errors = _series(layout, layout.error_correlation, count, streams[1])
        if layout.times is None:
            return self.refitted(member, shocks, errors)
        in_time = np.sqrt(theta[2]) * _series(layout, theta[3] ** layout.lags, count, streams[2])
        return self.refitted(member, shocks, errors, in_time)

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
    def _terms(self) -> Array:
        terms = np.full((7, *self.y.shape), np.nan)
        for i in np.flatnonzero(self.converged).tolist():
            terms[:, i] = self.layout.rows(np.einsum("katt->atk", self._term_blocks(i)[:7])).T
        return terms

    @one_blas_thread()
    def _term_blocks(self, member: int) -> Array:
        psi, theta, q = self._psi(member), self.theta[member], self.q[member]
        # With no variance beside it, a smaller ψ would leave only rounding noise in P.
        least = 1e-5 * np.median(psi[self.in_fit[member]]) * (theta[-2] == 0)
        v = Covariance(self.layout, np.maximum(psi, least), theta)
        if psi.min() < least:
            q = predict(v, self.x_cells, self.x_cells[:, :, :1])[1]
        else:  # while its inverse is at hand
            self._own_weights[member] = self._own_weight(v)
        found = mse.terms(v, self.x_cells, q, self.method)
        exact = self.layout.cells(self.exact[member])
        return np.where(exact[:, :, None] + exact[:, None], 0.0, found)

    @cached_property
    @one_blas_thread()
    def _gamma(self) -> Array:
        """The weight of each row's own direct estimate: the diagonal of `HV⁻¹ = I − LK`."""
        gamma = np.full(self.y.shape, np.nan)
        for i in np.flatnonzero(self.converged).tolist():
            known = self._own_weights.get(i)
            gamma[i] = self._own_weight(self.covariance(i)) if known is None else known
        return np.where(self.exact, 1.0, gamma)

    def _own_weight(self, v: Covariance) -> Array:
        return 1 - self.layout.rows((v.l @ v.k).diagonal())

    def _published(self) -> Array:
        """The fits where the published formula is within half. It has no bound as σ²_u falls."""
        g1, g2, g3, _, short_g3, curvature, _ = self._terms
        near = np.abs(2 * (short_g3 - g3) + curvature) <= (g1 + g2 + 2 * g3) / 2
        return np.asarray(near.all(axis=1) & (self.layout.times is None))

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


def _series(layout: Layout, correlation: Array, count: int, random: np.random.Generator) -> Array:
    """Draws for the rows, of variance 1 and with this correlation between an area's periods."""
    cells = random.standard_normal((count, *layout.shape)) @ np.linalg.cholesky(correlation).T
    return np.asarray(cells[:, layout.area, layout.period])


def _as_reported(theta: Array) -> Array:
    """θ with the variance of the time effects' innovations in place of their own."""
    theta = theta.copy()
    if theta.shape[-1] >= len(_NAMES):
        theta[..., 2] *= 1 - theta[..., 3] ** 2
    return theta
