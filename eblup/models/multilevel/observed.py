"""The sample as one observation on the link's scale for each sampled row of the result.

A residual is the gap from what all the other rows predict, so that it is of use also where the
effects are correlated (Bürkner, Gabry and Vehtari 2021). The diagnostics and ArviZ read these.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from design_based.inputs.table import Array
from design_based.totals import indicator
from eblup.models.core.residuals import area_residuals, cook_of_rows, veiled
from eblup.models.multilevel.data import Data
from eblup.models.multilevel.kernel.posterior import Conditional

REPLICATES = 400


class Observed(NamedTuple):
    """Observations in the engine's terms, of the result's `rows`, which are in rising order.

    `code` gives each sampled row its observation. `noise` is the part of the residual's `variance`
    that no effect causes. A residual moves with β by `−x`, while `plain` has the covariates as they
    are. `eta` draws the sampled rows' η as the other observations predict it.
    """

    rows: Array
    code: Array
    x: Array
    plain: Array
    residual: Array
    variance: Array
    noise: Array
    eta: Callable[[np.random.Generator], Array]

    @classmethod
    def of_areas(cls, data: Data, fit: Conditional, area: Array, means: Array) -> "Observed":
        """From units in each `area`. `means` are the population's, of the formula's columns."""
        problem, code, rows = fit.problem, data.effects[0].code, np.unique(area)
        members = indicator(np.repeat(fit.nesting.codes[:, 0], problem.counts), len(rows)).T
        weight = np.maximum(fit.mode.point.integrals.weight, 1e-12) * fit.surface.row_weight
        x = (members @ (problem.x * weight[:, None])) / (members @ weight)[:, None]
        # The area's effect is `γ r`, with `γ = σ²/(σ² + noise)`, which also holds as σ nears 0.
        theta = np.where(np.arange(len(fit.theta)) == 0, max(fit.theta[0], 1e-3), fit.theta)
        near = Conditional(fit.surface, fit.surface.at(theta, 1e-6) or fit.mode, beta_known=True)
        gamma = np.maximum(1 - near.variances(0), 1e-12)
        z, noise = near.levels(0), theta[0] ** 2 * (1 / gamma - 1)

        def eta(random: np.random.Generator) -> Array:
            # A map is as the whole sample shows it, and the other effects are new.
            effects = [
                sd
                * (
                    fit.mean[fit.p :][fit.nesting.outer == k]
                    if effect.structure
                    else random.standard_normal(effect.levels)
                )
                for k, (sd, effect) in enumerate(zip(fit.theta, data.effects, strict=False))
            ]
            return data.eta(fit.mean[: fit.p], effects)

        x = veiled(x, means[rows] @ data.to_x, np.bincount(code))
        return cls(rows, code, x, x, theta[0] * z / gamma, fit.theta[0] ** 2 + noise, noise, eta)

    @classmethod
    def of_rows(cls, data: Data, fit: Conditional, rows: Array) -> "Observed":
        """From one sampled row for each."""
        own, point = data.merged[0], fit.mode.point
        score, precision, x = (values[own] for values in fit.left_out())
        noise = 1 / np.maximum(point.integrals.weight[own], precision)
        inner = fit.theta[data.inner] * point.integrals.mean[data.effects[data.inner].code]
        centre, sd = (
            point.eta[own] + inner + score * (noise - 1 / precision),
            np.sqrt(1 / precision - noise),
        )
        return cls(
            rows,
            np.arange(len(rows)),
            x / precision[:, None],
            data.x,
            score / precision,
            1 / precision,
            noise + sum(effect.loading**2 for effect in data.effects if np.ndim(effect.loading)),
            lambda random: centre + sd * random.standard_normal(len(rows)),
        )

    def for_arviz(self, data: Data, fit: Conditional, count: int) -> dict[str, Array]:
        """What `BayesEstimates` stores for a result of so many rows."""
        x, sampled = self.x.copy(), np.isin(np.arange(count), self.rows)
        x[:, len(data.names) :] = 0
        observed = x @ (data.origin + data.spread * fit.mean[: fit.p]) + data.spread * self.residual
        variance, noise = data.spread**2 * self.variance, data.spread**2 * self.noise
        whole = data.variances(fit.theta)["sigma2_u"]
        share = np.clip((variance - noise) / whole, 0, 1)
        found = {"sampled": sampled, "x": x @ np.linalg.pinv(data.to_x), "observed": observed}
        return found | {"share": share, "noise": variance - share * whole}

    def residuals(
        self, data: Data, fit: Conditional, count: int, random: np.random.Generator
    ) -> dict[str, Array]:
        """The arrays of an area regression, for a result of so many rows."""

        def spread(values: Array) -> Array:
            full = np.full((count, *values.shape[1:]), np.nan)
            full[self.rows] = values
            return full

        residual = self.residual if data.family.link.linear else self._scored(data, fit, random)
        found = area_residuals(
            spread(data.spread * residual),
            spread(self.plain @ (data.origin + data.spread * fit.mean[: fit.p])),
            spread(data.spread**2 * self.variance),
            spread(self.x),
            data.spread**2 * fit.covariance[None],
        )
        # A shift of the level moves the residuals as the covariates do, as far as they span it.
        level = np.linalg.lstsq(self.plain, np.ones(len(self.rows)))[0]
        ones = 1 + (self.x - self.plain) @ level
        found["whitened_ones"] = spread(ones / (data.spread * np.sqrt(self.variance)))
        if any(fit.nesting.structures):
            found["left_out"] = np.ones(1)
        squares = found["residual"] ** 2 / found["residual_variance"] / fit.p
        return found | {"cook": cook_of_rows(squares, (found["loadings"] ** 2).sum(axis=1))}

    def _scored(self, data: Data, fit: Conditional, random: np.random.Generator) -> Array:
        """A count's residual is the normal score of its total among totals from new effects."""
        observed, sd = np.bincount(self.code, data.y), np.sqrt(self.variance)
        below, ties = np.zeros((2, len(observed)))
        for _ in range(REPLICATES):
            totals = np.bincount(self.code, data.simulate(self.eta(random), fit.theta[-1], random))
            below, ties = below + (totals < observed), ties + (totals == observed)
        score = ndtri(random.uniform(below, below + ties + 1) / (REPLICATES + 1))
        # Beyond all the replicates a rank says too little, so the link's scale takes over.
        beyond = (below + ties == 0) | (below == REPLICATES)
        far = beyond & (np.abs(self.residual) > np.abs(score) * sd)
        return np.where(far, self.residual, score * sd)
