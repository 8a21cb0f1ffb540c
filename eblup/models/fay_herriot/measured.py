"""A Fay-Herriot fit whose covariates are measured with error."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from design_based.errors import InputError, listing
from design_based.inputs.table import Array
from design_based.plan import Evaluation
from design_based.variance.method import Error
from eblup.kernels.intervals import under_jeffreys
from eblup.kernels.regression import Components, fitted, quadratic_forms, regress, weighted_cross
from eblup.models.core.area_model import AreaRows
from eblup.models.core.explained import Explained
from eblup.models.core.fitted import Draws, Fitted, Parameters, Simulation, Streams, corrected
from eblup.models.core.linear import loadings_of
from eblup.models.core.results import ConvergenceError
from eblup.models.fay_herriot import error_kernel as kernel
from eblup.models.fay_herriot.fitted import FittedFayHerriot
from eblup.models.fay_herriot.kernel import Fit
from eblup.models.fay_herriot.surveyed import with_own_part

_MOST_GROUPS = 500
_AREAS_AT_ONCE = 2**16


def check_variances(given: Any) -> None:
    """Refuse what is no value of `covariate_variances`."""
    if not (
        isinstance(given, Mapping)
        and given
        and all(isinstance(name, str) for item in given.items() for name in item)
    ):
        raise InputError(
            "covariate_variances maps each covariate that is an estimate to the column of its "
            f"variances, such as {{'income': 'income_variance'}}, and cannot be {given!r}."
        )


def read_errors(given: Mapping[str, str], rows: AreaRows) -> tuple[Array, Array]:
    """The errors' covariances (areas, q, q), and those covariates' rows of the basis, (p, q)."""
    names = rows.basis.names
    noisy = [name for name in names if name in given and name != "Intercept"]
    c = np.zeros((len(rows.x), len(noisy), len(noisy)))
    for key, column in given.items():
        pair = [key, key] if key in noisy else [part.strip() for part in key.split(",")]
        if len(pair) != 2 or not set(pair) <= set(noisy):
            raise InputError(
                f"covariate_variances names {key!r}. A key is one of the formula's covariates "
                f"({listing([name for name in names if name != 'Intercept'], 12)}), or for a "
                "covariance two that have variances, as in 'x, z'."
            )
        i, j = map(noisy.index, pair)
        c[:, i, j] = c[:, j, i] = rows.numbers(column)
    for name in noisy:
        if others := rows.coding.sharing_columns(name):
            raise InputError(
                f"The error of {name!r} also enters {listing(others)}, which this model cannot "
                "follow. Drop those terms, or make them columns with variances and covariances of "
                "their own."
            )
    sd = np.sqrt(np.abs(np.einsum("aii->ai", c)))
    sd = np.where(sd > 0, sd, 1.0)
    wrong = np.linalg.eigvalsh(c / sd[:, None] / sd[:, :, None])[:, 0] < -1e-6
    if wrong.any():
        raise InputError(
            f"In areas {listing(rows.labels[wrong])} a covariate's variance is negative, or a "
            f"covariance is larger than the variances allow. Check {listing(given.values())}."
        )
    return c, rows.basis.transform[[names.index(name) for name in noisy]].T


class FittedMeasured(Fitted):
    """The fit to the data of an `ordinary` one. An area with ψ = 0 is left out of it.

    The kernel sees each area divided by the `root` of its level. `linear` is the ordinary model at
    these parameters.
    """

    def __init__(self, ordinary: FittedFayHerriot, c: Array, loadings: Array) -> None:
        self.level, self.root = ordinary.level, np.sqrt(ordinary.level)
        self.x, self.y = ordinary.x / self.root.T, np.nan_to_num(ordinary.y / self.root)
        self.used = used = ordinary.noisy_areas(spare=2)[None]
        psi = np.nan_to_num(ordinary.psi / self.level, nan=np.inf)[0]
        self.known = known = kernel.Known(psi, c / self.level.T[:, :, None], loadings)
        self.fit = fit = kernel.fit(self.x, self.y, used, known)
        variance = np.where(used, fit.spread + psi, np.inf)
        weights = 1.0 * used if np.isnan(fit.beta).any() else 1 / variance
        if kernel.reliabilities(self.x, weights, known)[0][0, 0] <= 1 / used.sum():
            raise InputError(
                "The errors in covariate_variances are as large as all that those covariates vary "
                "between areas, so their coefficients cannot be estimated. Check that the columns "
                "hold variances and not standard errors, or drop the noisiest covariate."
            )
        if np.isnan(fit.beta).any():
            raise ConvergenceError(
                "The fit with covariate_variances did not converge. Look for gross outliers, or "
                "drop the noisiest covariate."
            )
        self.weights = weights
        self.covariance = kernel.covariance(self.x, weights, fit.beta, known)
        inverse = np.linalg.inv(self.x.T * weights @ self.x)[None]
        given = fit.beta, inverse, fit.beta @ self.x.T, fit.gamma, fit.estimate
        # With s in the place of σ²_u, the diagnostics allow for each area's own errors.
        self.linear = replace(ordinary, given=Fit(Components.at(fit.spread), used, *given))

    def evaluation(self) -> Evaluation:
        return self.linear.evaluation()

    def parameters(self) -> Parameters:
        basis, sigma2_u = self.linear.basis, self.fit.sigma2_u.item()
        note = (
            "sigma2_u was estimated at 0, so only the covariates' errors let an area's own sample "
            "move its estimate, and the MSEs may be too small."
        )
        return Parameters(
            {"sigma2_u": sigma2_u},
            basis.names,
            basis.transform @ self.fit.beta[0],
            basis.transform @ self.covariance @ basis.transform.T,
            notes=[note] * (sigma2_u == 0) + self.linear.left_out_notes(),
        )

    def analytic_error(self) -> Error:
        """Jiang, Lahiri and Wan's jackknife, over areas or, if they are many, groups of them."""
        fit, areas = self.fit, np.flatnonzero(self.used[0])
        count, group = min(len(areas), _MOST_GROUPS), np.full(len(self.x), -1)
        shuffled = np.random.default_rng(0).permutation(areas[np.argsort(self.y[0, areas])])
        group[shuffled] = np.arange(len(areas)) % count
        sums, good = np.zeros((2, len(group))), 0
        for start in range(0, count, self._batch):
            used = self.used & (group != np.arange(count)[start : start + self._batch, None])
            refits = kernel.fit(self.x, np.broadcast_to(self.y, used.shape), used, self.known)
            parts = (refits.estimate - fit.estimate) ** 2, _leading(fit) - _leading(refits)
            sums, good = sums + np.nansum(parts, axis=1), good + np.isfinite(refits.sigma2_u).sum()
        moved, bias = sums * self.level * (count - 1) / (good or np.nan)
        mse = self.leading_mse() + moved + self._revision
        error = corrected(mse, bias[None], "jackknife of Ybarra and Lohr, under the model")
        note = f"{count - good:,} of the jackknife's refits failed, and are not in its sums."
        return self.screened(replace(error, notes=(note,) * int(good < count)))

    def limits(self, level: float) -> Array:
        """The posterior interval, in which the covariates' errors are a part of each area's value.

        σ̂²_u is noisy and often 0, so `± z √mse` covers too seldom where they are small.
        """
        linear, fit, inverse = self.linear, self.fit, self.linear.fit.beta_covariance
        if linear.interval == "normal":
            return super().limits(level)
        model = with_own_part(linear.hierarchy(), self.known.noise(fit.beta))
        # The posterior takes the covariates to be exact. So it learns from residuals in which they
        # have no slope left, and what their errors add to the variance of β̂ is added to it.
        means = model.means * self.used[:, :, None]
        means[:, :, -1] -= self.used * fitted(
            self.x, regress(weighted_cross(means, self.weights))[0]
        )
        more = (1 - fit.gamma) ** 2 * quadratic_forms(linear.x, self.covariance - inverse)
        predictor = model._replace(rest=np.maximum(model.rest + more + self._revision, 0))
        return under_jeffreys(model._replace(means=means, sampled=self.used), level, predictor)

    def explained(self) -> Explained:
        return self.linear.explained()

    def leading_mse(self) -> Array:
        return np.asarray(self.level * _leading(self.fit))

    def screened(self, error: Error) -> Error:
        return self.linear.screened(error)

    def residuals(self) -> dict[str, Array]:
        return self.linear.residuals()

    def error_covariance(self) -> dict[str, Array]:
        return loadings_of((1 - self.fit.gamma.T) * self.linear.x, self.covariance)

    def simulation(self, member: int, seed: int) -> Simulation:
        fit, known = self.fit, self.known
        values, vectors = np.linalg.eigh(known.c)
        to_errors = known.loadings @ (vectors * np.sqrt(np.maximum(values, 0))[:, None])
        sd = np.sqrt(np.nan_to_num(self.linear.own_psi)) / self.root

        def draw(count: int, streams: Streams) -> Draws:
            shape = count, len(self.x)
            truth = fit.beta @ self.x.T + np.sqrt(fit.sigma2_u) * streams[0].standard_normal(shape)
            y = truth + sd * streams[1].standard_normal(shape)
            x = self.x + (to_errors @ streams[2].standard_normal((count, *values.shape, 1)))[..., 0]
            refits = kernel.fit(x, y, np.broadcast_to(self.used, shape), known)
            errors, converged = refits.estimate - truth, np.isfinite(refits.sigma2_u[:, 0])
            return Draws(
                self.root * errors, converged, leading=lambda: self.level * _leading(refits)
            )

        return replace(Simulation.in_order(draw, seed, self._batch), gives_covariance=False)

    @property
    def _batch(self) -> int:
        return max(1, _AREAS_AT_ONCE // len(self.x))

    @property
    def _revision(self) -> Array:
        """g4: what an area's own sample says of a variance that was smoothed."""
        return np.asarray(self.fit.gamma**2 * np.nan_to_num(self.linear.own_psi - self.linear.psi))


def _leading(fit: kernel.Fit) -> Array:
    """`γψ`, in a form that holds without a sample too."""
    return np.asarray((1 - fit.gamma) * fit.spread)
