"""A fitted Fay-Herriot model."""

from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np

from design_based.errors import InputError, counted
from design_based.inputs.basis import Basis
from design_based.inputs.table import Array
from design_based.plan import Evaluation
from design_based.variance.smoothing import Smoothed
from eblup.kernels import intervals
from eblup.kernels.posterior import Hierarchy
from eblup.models.core.fitted import Draws, Parameters, Streams
from eblup.models.core.linear import FittedAreas, loadings_of
from eblup.models.core.residuals import (
    area_residuals,
    cook_of_rows,
)
from eblup.models.fay_herriot import kernel, surveyed


@dataclass(eq=False)
class FittedFayHerriot(FittedAreas):
    """Fits to a batch of direct estimates `y` and variances `psi`, with `x` in the `basis`.

    If ψ was `smoothed` from a survey, an area's effect has the variance `level · σ²_u`. The kernel
    then sees each area divided by the root of its level. Parameters that were estimated in another
    way may be `given`, on that scale.
    """

    basis: Basis
    x: Array
    y: Array
    psi: Array
    method: str
    flags: dict[str, Array] = field(default_factory=dict)
    from_survey: bool = False
    smoothed: Smoothed | None = None
    interval: str = "normal"
    given: kernel.Fit | None = None

    component_names = ("sigma2_u",)
    boundary_advice = (
        "The adjusted likelihoods keep it positive: method='amrl_yl', 'ampl_yl', 'amrl' or 'ampl'."
    )

    def __post_init__(self) -> None:
        self.level = np.ones((1, 1)) if self.smoothed is None else self.smoothed.level
        root, self._problem = np.sqrt(self.level), (self.x, self.y, self.psi)
        if uneven := not (root == 1).all():
            self._problem = self.x / root[:, :, None], self.y / root, self.psi / self.level
        fit = self.given or kernel.fit(*self._problem, self.method)
        if uneven:
            fit = fit._replace(synthetic=fit.synthetic * root, estimate=fit.estimate * root)
        estimate = np.where((self.psi == 0) & ~np.isnan(fit.estimate), self.y, fit.estimate)
        self.fit, self.components = fit._replace(estimate=estimate), fit.components

    def evaluation(self) -> Evaluation:
        return self._evaluation(self.fit.estimate, self.fit.synthetic, self.fit.gamma)

    def mse_terms(self) -> dict[str, Array]:
        g = kernel.mse_terms(*self._problem[::2], self.fit)
        if self.smoothed is not None:
            g = {name: term * self.level for name, term in g.items()}
            g["g4"] = self.fit.gamma**2 * np.nan_to_num(self.own_psi - self.psi)
        return g

    @property
    def own_psi(self) -> Array:
        """The sampling variances as each area's own sample revises them."""
        return self.psi if self.smoothed is None else self.psi * self.smoothed.own

    def parameters(self) -> Parameters:
        fit, transform = self.fit, self.basis.transform
        llf = kernel.log_likelihood(*self._problem, fit)
        llf -= float((fit.in_fit * np.log(self.level))[0].sum()) / 2
        left_out = int((~np.isnan(self.y[0]) & ~fit.in_fit[0]).sum())
        note = (
            f"With the {counted(left_out, 'area')} whose sampling variance is 0, sigma2_u falls to "
            "0 and the model is singular. They were left out of the fit, and keep their direct "
            "estimates."
        )
        beta, covariance = transform @ fit.beta[0], transform @ fit.beta_covariance[0] @ transform.T
        given = self.basis.names, beta, covariance, llf, llf, int(fit.in_fit[0].sum())
        return self._parameters(*given, notes=[note] if left_out else [])

    def noisy_areas(self, spare: int) -> Array:
        """Marks those with ψ > 0, for a fit that needs `spare` more of them than coefficients."""
        used, p = self.psi[0] > 0, self.x.shape[1]
        if used.sum() < p + spare:
            raise InputError(
                f"With {counted(p, 'coefficient')} this fit takes {p + spare} areas whose sampling "
                f"variance is not 0, and there are {used.sum()}. Use fewer covariates."
            )
        Basis.of(self.x[used], self.basis.names, "areas whose sampling variance is not 0")
        return np.asarray(used)

    def left_out_notes(self) -> list[str]:
        """What to say of a fit to the `noisy_areas` alone."""
        count = int(self._falsely_exact().sum())
        note = f"Left {counted(count, 'area')} whose sampling variance is 0 out of the fit."
        return [f"{note} Such an area keeps its direct estimate."] if count else []

    def residuals(self) -> dict[str, Array]:
        fit, y, psi = self.fit, self.y[0], self.psi[0]
        variance = np.where(fit.in_fit[0], self.effect_variance()[0] + psi, np.nan)
        found = area_residuals(
            y - fit.synthetic[0], fit.synthetic[0], variance, self.x, fit.beta_covariance
        )
        leverage = (found["loadings"] ** 2).sum(axis=1)
        found["cook"] = cook_of_rows(found["residual"] ** 2 / variance / self.x.shape[1], leverage)
        return found | self._area_level() | ({"level": self.level[0]} if self.smoothed else {})

    def effect_variance(self) -> Array:
        """The variance of each area's effect."""
        return np.asarray(self.components.theta * self.level)

    def error_covariance(self) -> dict[str, Array]:
        fit = self.fit
        return loadings_of((1 - fit.gamma[0, :, None]) * self.x, fit.beta_covariance[0])

    def simulate(self, member: int, count: int, streams: Streams) -> Draws:
        # The prediction error does not depend on β, so the draws take β = 0.
        truth, refits = self.draw(member, count, streams, 0.0)
        return refits.as_draws(refits.fit.estimate - truth)

    def draw(
        self, member: int, count: int, streams: Streams, mean: Array | float
    ) -> tuple[Array, "FittedFayHerriot"]:
        """True values about a `mean`, and the fits to direct estimates of them."""
        shape, effect = (count, len(self.x)), self.effect_variance()
        truth = mean + np.sqrt(effect[member]) * streams[0].standard_normal(shape)
        y = truth + np.sqrt(self.own_psi[member]) * streams[1].standard_normal(shape)
        psi = np.broadcast_to(self.psi[member], shape)
        smoothed = self.smoothed and self.smoothed.members(np.full(count, member))
        return truth, FittedFayHerriot(self.basis, self.x, y, psi, self.method, smoothed=smoothed)

    def limits(self, level: float) -> Array:
        found = np.full((2, *self.y.shape), np.nan)
        if self.interval == "normal":
            return found
        # A false variance of 0 says that σ²_u is known far better than it is.
        usable = self.components.converged
        if not self.psi.all():
            usable = usable & ~self._falsely_exact().any(axis=1) & ~self.degenerate()
        if self.interval == "yoshimori_lahiri" and usable.any():
            found[:, usable] = intervals.yoshimori_lahiri(self._plain().members(usable), level)
            usable = usable & np.isnan(found[0]).any(axis=1)
        if self.smoothed is None:
            usable = usable & intervals.uncertain(self.components)
        if usable.any():
            posterior = self._posterior_limits(usable, level)
            found[:, usable] = np.where(np.isnan(found[:, usable]), posterior, found[:, usable])
        return found

    def _posterior_limits(self, members: Array, level: float) -> Array:
        model = self.hierarchy().members(members)
        if self.smoothed is None:
            extent = self.components.extent
            extent = None if extent is None else extent[members]
            return intervals.under_jeffreys(model, level, extent=extent)
        smoothed = self.smoothed.members(members)
        return surveyed.limits(model, smoothed, self.fit.gamma[members], level)

    def normal_limits(self, mse: Array, level: float) -> Array:
        """`estimate ± z √mse`."""
        half = NormalDist().inv_cdf((1 + level) / 2) * np.sqrt(mse)
        return self.fit.estimate + np.stack([-half, half])

    def hierarchy(self) -> Hierarchy:
        """The data as the posterior needs them, about this fit's regression."""
        plain = self._plain()
        return plain if self.smoothed is None else surveyed.of_finite_areas(plain, self.smoothed)

    def _plain(self) -> Hierarchy:
        sampled, (count, areas), p = ~np.isnan(self.y), self.y.shape, self.x.shape[1]
        offset = np.where(np.isnan(self.fit.synthetic), 0.0, self.fit.synthetic)
        means = np.empty((count, areas, p + 1))
        means[:, :, :-1], means[:, :, -1] = self.x, self.y - offset
        exact, root = sampled & (self.psi == 0), np.sqrt(self.level)
        return Hierarchy(
            means=np.where(sampled[:, :, None], means / root[:, :, None], 0.0),
            noise=np.where(sampled, self.psi / self.level, 0.0),
            sampled=sampled,
            offset=np.where(exact, self.y, offset),
            covariates=self.x * ~exact[:, :, None],
            share=root * ~exact,
            rest=np.zeros((count, areas)),
            within=np.zeros((count, p + 1, p + 1)),
            degrees=np.full(count, np.inf),
        )

    def coding(self) -> tuple[list[str], Array, Array]:
        """The names, a and T for which the user's coefficients are `a + T β` of the hierarchy."""
        names, transform = self.basis.names, self.basis.transform
        return names, transform @ np.nan_to_num(self.fit.beta[0]), transform

    def synthetic_at(self, beta: Array, members: slice) -> Array:
        """The regression at coefficients of the hierarchy."""
        return np.nan_to_num(self.fit.synthetic[members]) + beta @ self.x.T

    def observed_means(self) -> Array:
        """ȳ in the user's units."""
        return self.y

    def spare_areas(self) -> Array:
        """The sampled areas less the coefficients."""
        return (~np.isnan(self.y)).sum(axis=1) - self.x.shape[1]

    def degenerate(self) -> Array:
        """Whether the areas with ψ = 0 lie on a regression, so the likelihood has a pole at 0."""
        exact, found = self.psi == 0, np.zeros(len(self.y), dtype=bool)
        for member in (exact.sum(axis=1) > 1).nonzero()[0]:
            x, y = self.x[exact[member]], self.y[member, exact[member]]
            beta, _, rank, _ = np.linalg.lstsq(x, y, rcond=1e-10)
            found[member] = rank < len(y) and np.abs(y - x @ beta).max() <= 1e-9 * np.abs(y).max()
        return found
