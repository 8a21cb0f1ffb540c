"""The posterior of β and the effects at one θ, with its mean and skewness, and draws from it.

A normal at the mode would overstate every rare rate. The mean lies at
`mode + Σ ∇(−log|H|/2)`, with H the information and Σ its inverse, and an effect's third cumulant is
`Σ_g ℓ_g‴ cov(z, η_g)³` (Rue, Martino and Chopin 2009). The third derivatives come from one more
evaluation with every η moved a little. The innermost effect has its exact moments from quadrature.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from eblup.kernels.batching import Array
from eblup.models.multilevel.kernel.laplace import Mode, Surface

_NUDGE = 1e-3
# The expansions hold for moderate variances and skewness, so they are held within these.
_WIDEST, _MOST_SKEW = 8.0, 1.2


class Conditional:
    """The posterior at the θ of a mode. If `beta_known`, β stays at its estimate."""

    def __init__(self, surface: Surface, mode: Mode, beta_known: bool) -> None:
        self.surface, self.mode, self.beta_known = surface, mode, beta_known
        self.theta, self.information = mode.point.theta, mode.point.information
        self.problem, self.nesting = surface.problem, surface.problem.nesting
        self.sigma, self.p = self.theta[self.nesting.outer], len(surface.x)

    @cached_property
    def covariance(self) -> Array:
        """Of β."""
        return np.linalg.inv(self.information.schur)

    @cached_property
    def mean(self) -> Array:
        """Of (β, z)."""
        if self.problem.family.link.linear:
            return self.mode.latent
        if not self.beta_known:
            return self.mode.latent + self.information.solve(self._pull)
        shift = self.information.factor.solve(self._pull[self.p :, None])[:, 0]
        return self.mode.latent + np.append(np.zeros(self.p), shift)

    @property
    def tilt(self) -> Array:
        """The slope of `−log|H_zz|/2` in β, which maximum likelihood must add to β's score."""
        return self._pull[: self.p] - self._pull[self.p :] @ self.information.carry

    def levels(self, effect: int) -> Array:
        """An effect's standard levels z, at the mode of β and of the outer effects."""
        latent, point = self.mode.latent, self.mode.point
        if effect != self.nesting.inner:
            return latent[self.p :][self.nesting.outer == effect]
        gap, (x, outer) = latent - point.latent, self._group_design
        added = gap[: self.p] @ x + outer @ gap[self.p :]
        return point.integrals.mean + point.integrals.slope * added

    def variances(self, effect: int) -> Array:
        """Of an effect's standard levels z, given β."""
        forms, outer = self.information.factor.forms, self.nesting.outer
        if effect != self.nesting.inner:
            return forms(sparse.eye_array(len(outer), format="csr")[outer == effect])
        found = self.mode.point.integrals
        return found.variance + found.slope**2 * forms(self._group_design[1])

    def left_out(self) -> tuple[Array, Array, Array]:
        """Where each row is a cell: `V⁻¹(y − Xβ)`, the diagonal of V⁻¹, and `V⁻¹X`.

        y is the working outcome on the link's scale, and V its covariance.
        """
        start = self.mode.point.integrals.mode
        point = self.surface.point(self.theta, self.mode.latent, start)
        found, information, group = point.integrals, point.information, self.nesting.group
        shared = self.surface.shared_z(found.shared)[group] * found.shared[:, None]
        design = sparse.csr_array((self.nesting.z * found.weight[:, None] - shared) * self.sigma)
        own = found.weight - found.shared**2 - information.factor.forms(design)
        x = self.surface.x * found.weight - found.shared * information.shared_x[:, group]
        return found.score, np.maximum(own, 1e-12), x.T - design @ information.carry

    def draw(self, random: np.random.Generator, count: int, groups: Array) -> tuple[Array, ...]:
        """β, the outer effects and the inner ones of some `groups`, with a column for each draw."""
        information, found, p = self.information, self.mode.point.integrals, self.p
        moved = np.zeros((p, count)) if self.beta_known else balanced(random, p, count)
        z = information.factor.draw(balanced(random, len(self.sigma), count))
        own = balanced(random, len(groups), count)
        sd = np.sqrt(found.variance[groups])
        if not self.problem.family.link.linear:
            spread = np.sqrt(self._inverse.diagonal())[:, None]
            z = spread * _skewed(z / spread, self._third_cumulants[:, None] / spread**3)
            own = _skewed(own, (found.third[groups] / sd**3)[:, None])
            if not self.beta_known:
                moved = _skewed(moved, self._beta_skewness[:, None])
        moved = moved if self.beta_known else self._root @ moved
        latent = self.mean[:, None] + np.vstack([moved, z - information.carry @ moved])
        # The inner effect makes up for a part of what the rest adds to its group's η.
        gap, (x, outer) = latent - self.mode.point.latent[:, None], self._group_design
        added = x[:, groups].T @ gap[:p] + outer[groups] @ gap[p:]
        sigma, sd = self.theta[self.nesting.inner], sd[:, None]
        # Adding to η tilts z's density, so its third cumulant bends its mean and scales its spread.
        tilt = added / sigma if sigma else 0 * added
        bend = np.clip(found.third[groups, None] / sd**2 * tilt, -1, 1)
        inner = found.mean[groups, None] + found.slope[groups, None] * added
        inner += sd**2 * tilt * bend / 2 + sd * np.exp(bend / 2) * own
        if not self.problem.family.link.linear:
            inner += sigma * sd**2 * self._unevenness[groups, None]
        return latent[:p], self.sigma[:, None] * latent[p:], sigma * inner

    @cached_property
    def _inverse(self) -> sparse.csr_array:
        return self.information.factor.inverse()

    @cached_property
    def _root(self) -> Array:
        """Of β's covariance. Its first column moves the overall level, which is the most skewed."""
        root = np.linalg.cholesky(self.covariance)
        level = self.information.schur @ self.surface.x.mean(axis=1) @ root
        return root @ np.linalg.qr(level[:, None], mode="complete")[0]

    @cached_property
    def _moves(self) -> tuple[Array, Array]:
        """What each column of that root does to the η of the rows and of the groups."""
        (group_x, group_z), carry = self._group_design, self.information.carry
        x = self.surface.x - np.repeat((self._cell_design @ carry).T, self.problem.counts, axis=1)
        return self._root.T @ x, self._root.T @ (group_x - (group_z @ carry).T)

    @property
    def _beta_skewness(self) -> Array:
        (own, of_group), (rows, groups) = self._third_derivatives, self._moves
        shared = self.problem.by_group(self.problem.by_cell(of_group - own))
        return (rows**2 * rows) @ own + (groups**2 * groups) @ shared

    @cached_property
    def _cell_design(self) -> sparse.csr_array:
        return sparse.csr_array(self.nesting.z * self.sigma)

    @cached_property
    def _group_design(self) -> tuple[Array, sparse.csr_array]:
        """The means of x (p, groups) and of Zσ over each group's rows, weighted by c."""
        shared = self.information.shared
        total = self.problem.by_group(shared)
        total = np.where(total != 0, total, np.inf)
        outer = self.surface.shared_z(shared / total[self.nesting.group])
        return self.information.shared_x / total, sparse.csr_array(outer * self.sigma)

    def _forms(self, design: sparse.csr_array) -> Array:
        """The variances of some sums of the outer effects given β, well enough for corrections."""
        return np.maximum((design @ self._inverse).multiply(design).sum(axis=1), 0)

    @cached_property
    def _third_derivatives(self) -> tuple[Array, Array]:
        """Of a row's own log density; and of its group's, twice along all η, once in its own."""
        problem, point, found = self.problem, self.mode.point, self.mode.point.integrals
        sigma, d = self.theta[self.nesting.inner], self.theta[-1]
        both = []
        for at in (found, self.surface.integrate(point.eta + _NUDGE, sigma, d, found.mode)):
            total = np.repeat(problem.by_group(problem.by_cell(at.shared)), problem.group_counts)
            both.append(np.array([at.weight, at.weight - at.shared * total]))
        own, of_group = (both[0] - both[1]) * (self.surface.row_weight / _NUDGE)
        return own, of_group

    @cached_property
    def _spreads(self) -> tuple[Array, Array]:
        """The variance of a row's η without the inner effect: its group's part, and the rest."""
        of_rows = np.repeat(self._forms(self._cell_design), self.problem.counts)
        of_groups = self._forms(self._group_design[1])
        if not self.beta_known:
            of_rows = of_rows + (self._moves[0] ** 2).sum(axis=0)
            of_groups = of_groups + (self._moves[1] ** 2).sum(axis=0)
        of_rows, of_groups = (v / np.hypot(1, v / _WIDEST) for v in (of_rows, of_groups))
        of_groups = np.repeat(of_groups, self.problem.group_counts)
        return of_groups, of_rows - of_groups

    @cached_property
    def _pull(self) -> Array:
        """The gradient of `−log|H|/2` in (β, z)."""
        (shared, beyond), (own, of_group) = self._spreads, self._third_derivatives
        pull = (shared * of_group + beyond * own) / 2
        return np.append(self.surface.x @ pull, self.problem.by_cell(pull) @ self._cell_design)

    @cached_property
    def _unevenness(self) -> Array:
        """What each group's score gains, on average, because its rows' η do not move together."""
        gains = self._spreads[1] * self._third_derivatives[0] / 2
        return self.problem.by_group(self.problem.by_cell(gains)) / self.nesting.group_weight

    @cached_property
    def _third_cumulants(self) -> Array:
        design = self._cell_design
        covariances = (design @ self._inverse).multiply(self.nesting.z)
        return self.problem.by_cell(self._third_derivatives[1]) @ covariances.power(3)


def balanced(random: np.random.Generator, rows: int, count: int) -> Array:
    """Standard normal draws in mirrored pairs. A row has one from each slice of probability."""
    half = count // 2
    slices = random.permuted(np.broadcast_to(np.arange(half, dtype=float), (rows, half)), axis=1)
    signed = random.uniform(-1, 1, (rows, half))
    draws = np.copysign(ndtri((slices + 1 - np.abs(signed)) / max(count, 1)), signed)
    return np.hstack([draws, -draws, random.standard_normal((rows, count % 2))])


def _skewed(z: Array, skewness: Array) -> Array:
    """Standard normal draws given a skewness, by Wilson and Hilferty's cube. Mean 0, variance 1."""
    a = np.clip(skewness, -_MOST_SKEW, _MOST_SKEW) / 6
    scale = np.sqrt(1 + 4 * a**2 + 5 * a**4 / 3)
    return (z * (1 + a * z * (1 + a * z / 3)) - a) / scale
