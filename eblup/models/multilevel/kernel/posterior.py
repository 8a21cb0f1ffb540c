"""The posterior of β and the effects at one θ, with its mean and skewness, and draws from it.

A normal at the mode would overstate every rare rate. The mean lies at
`mode + Σ ∇(−log|H|/2)`, with H the information and Σ its inverse, and an effect's third cumulant is
`Σ_g ℓ_g‴ cov(z, η_g)³` (Rue, Martino and Chopin 2009). The third derivatives, and the exact
moments of the innermost effect, come from the quadrature.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from eblup.kernels.batching import Array
from eblup.models.multilevel.kernel.laplace import Mode, Surface
from eblup.models.multilevel.kernel.normals import balanced, skewed

# The expansions hold for moderate variances, so they are held within this.
_WIDEST = 8.0


class _Thirds(NamedTuple):
    """For each row, the third derivatives of its group's log L.

    When the rows' η move by `δ + ε`, with ε of mean 0 over the group, the third differential is the
    sum of `own (δ + ε)³ + (shared − own) δ³ + apart ε³`. The inner effect takes up most of δ, and
    so damps the first two, but it takes up none of ε.
    """

    own: Array
    shared: Array
    apart: Array


class Conditional:
    """The posterior at the θ of a mode. If `beta_known`, β stays at its estimate."""

    def __init__(self, surface: Surface, mode: Mode, beta_known: bool) -> None:
        self.surface, self.mode, self.beta_known = surface, mode, beta_known
        self.theta, self.information = mode.point.theta, mode.point.information
        self.problem, self.nesting = surface.problem, surface.problem.nesting
        self.sigma, self.p = self.theta[self.nesting.outer], len(surface.x)
        self.covariance = self.information.covariance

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
        latent, found = self.mode.latent, self.mode.point.integrals
        if effect != self.nesting.inner:
            return latent[self.p :][self.nesting.outer == effect]
        return found.mean + found.slope * self._added(latent)

    def variances(self, effect: int) -> Array:
        """Of an effect's standard levels z, given β."""
        factor, found = self.information.factor, self.mode.point.integrals
        if effect == self.nesting.inner:
            rest = self._group_variances if factor.exact else factor.forms(self._scaled_design())
            return found.variance + found.slope**2 * rest
        own = np.flatnonzero(self.nesting.outer == effect)
        if factor.exact:
            return factor.inverse[factor.pattern.diagonal[own]]
        return factor.forms(sparse.eye_array(len(self.sigma), format="csr")[own])

    def about_variances(self) -> tuple[Array, Array, Array]:
        """The score and the average information of the effects' log variances, and their surplus.

        With Σ the covariance of all the z, the first two are `(E z_k'Qz_k − levels)/2` and
        `(z_k'Qz_k 1[k = l] − (Qz)_k'Σ_kl(Qz)_l)/2` (Gilmour, Thompson and Cullis 1995). The surplus
        is `z_k'Qz_k` over its expectation, and about the average information over the expected.
        """
        nesting, found, factor = self.nesting, self.mode.point.integrals, self.information.factor
        prior, pattern, inner = nesting.prior(self.theta)[0], nesting.pattern, nesting.inner
        members, z = nesting.outer[:, None] == np.arange(len(nesting.levels)), self.mean[self.p :]
        held, by_beta = members * (prior @ z)[:, None], self.information.carry @ self.root
        spread = np.bincount(pattern.rows, prior.data * factor.inverse)
        spread = spread + (by_beta * (prior @ by_beta)).sum(axis=1)
        squares, traces = z @ held, spread @ members

        spread, weight = self._group_spreads, nesting.group_weight
        added, growth = self._added(self.mean), self.theta[inner] * self.inner_bends
        own = self.inner_given(added, spread, slice(None))
        # z's variance moves with η too. Its fourth cumulant is taken as a log-gamma variable's.
        variance = found.variance + growth * added + growth**2 / found.variance * spread
        squares[inner] = weight @ own**2
        traces[inner] = weight @ (variance + found.slope**2 * spread)
        held[:, inner] = self.sigma * (self.group_design[1].T @ (weight * found.slope * own))
        information = np.diag(squares) - held.T @ factor.solve(held)
        information[inner, inner] -= (weight * found.variance) @ own**2
        expected = nesting.free_levels - traces
        return (squares - expected) / 2, information / 2, squares / np.maximum(expected, 1e-9)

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
        moved = balanced(random, self.root.shape[1], count)
        z = information.factor.draw(balanced(random, len(self.sigma), count))
        own = balanced(random, len(groups), count)
        sd = np.sqrt(found.variance[groups])
        if not self.problem.family.link.linear:
            spread, skewness = self._outer_shape
            z = spread * skewed(z / spread, skewness)
            own = skewed(own, (found.third[groups] / sd**3)[:, None])
            moved = skewed(moved, self.beta_skewness[:, None])
        moved = self.root @ moved
        latent = self.mean[:, None] + np.vstack([moved, z - information.carry @ moved])
        # The third cumulant also scales z's variance, by a factor that is held within e.
        sigma, added = self.theta[self.nesting.inner], self._added(latent.T, groups)
        growth = sigma * self.inner_bends[groups] / sd**2 * added
        held = 1 / np.maximum(np.abs(growth), 1)
        inner = self.inner_given(added, added**2 * held, groups)
        inner += sd * np.exp(growth * held / 2) * own.T
        return latent[:p], self.sigma[:, None] * latent[p:], sigma * inner.T

    def inner_given(self, added: Array, square: Array, groups: Array | slice) -> Array:
        """Some groups' mean z, when β and the outer effects add to their η.

        What is `added` has a mean `square`. The inner effect makes up for a part of it.
        """
        slope, bend = self.mode.point.integrals.slope[groups], self.inner_bends[groups]
        return self.inner_means[groups] + slope * added + bend * square / 2

    @cached_property
    def inner_bends(self) -> Array:
        """The second derivative of z's mean in η. Adding to η tilts z's density by `exp(z/σ)`."""
        third, sigma = self.mode.point.integrals.third, self.theta[self.nesting.inner]
        return third / sigma**2 if sigma else 0 * third

    @cached_property
    def root(self) -> Array:
        """Of β's covariance. Its first column moves the overall level, which is the most skewed."""
        if self.beta_known:
            return np.zeros((self.p, 0))
        root = self.information.root
        level = self.information.schur @ self.surface.mean_x @ root
        return root @ np.linalg.qr(level[:, None], mode="complete")[0]

    @cached_property
    def beta_skewness(self) -> Array:
        """Along each column of that root."""
        thirds, (rows, groups, strays) = self._thirds, self._moves
        shared = self.problem.by_group(self.cell_thirds - self.problem.by_cell(thirds.own))
        return _cube(rows) @ thirds.own + _cube(groups) @ shared + _cube(strays) @ thirds.apart

    @cached_property
    def cell_thirds(self) -> Array:
        """The third derivative of the log-likelihood, when a cell's η moves with its group's."""
        return self.problem.by_cell(self._thirds.shared)

    @cached_property
    def inner_means(self) -> Array:
        """Of the inner z. A row whose η strays by ε from its group's adds `−cov(z, Wε²/2)`."""
        found, problem = self.mode.point.integrals, self.problem
        if problem.family.link.linear:
            return found.mean
        gains = self._spreads[1] * self._thirds.own / 2
        gains = problem.by_group(problem.by_cell(gains)) / self.nesting.group_weight
        return found.mean + self.theta[self.nesting.inner] * gains

    @cached_property
    def group_design(self) -> tuple[Array, sparse.csr_array]:
        """The means of x (p, groups) and of Z over each group's rows, weighted by c."""
        shared, total, outer = self.information.shared, self._group_totals, self.nesting.z
        if not self.nesting.is_nested:
            outer = self.surface.shared_z(shared / total[self.nesting.group])
        return self.information.shared_x / total, outer

    def _scaled_design(self) -> sparse.csr_array:
        return sparse.csr_array(self.group_design[1] * self.sigma)

    def _added(self, latent: Array, groups: Array | None = None) -> Array:
        """What (β, z), or rows of them, add to the η at which each group was integrated."""
        gap, (x, outer) = latent - self.mode.point.latent, self.group_design
        if groups is not None:
            x, outer = x[:, groups], outer[groups]
        return gap[..., : self.p] @ x + (outer @ (self.sigma * gap[..., self.p :]).T).T

    @cached_property
    def _moves(self) -> tuple[Array, Array, Array]:
        """What each column of the root does to a row's `δ + ε`, a group's δ and a row's ε."""
        group_x, group_z = self.group_design
        carry = self.sigma[:, None] * (self.information.carry @ self.root)
        rows = self.root.T @ self.surface.x
        rows -= np.repeat((self.nesting.z @ carry).T, self.problem.counts, axis=1)
        groups = self.root.T @ group_x - (group_z @ carry).T
        return rows, groups, rows - np.repeat(groups, self.problem.group_counts, axis=1)

    @cached_property
    def _cell_covariances(self) -> Array:
        """Of a cell's η with each of its outer levels, given β, times the level's loading."""
        places, products = self.nesting.pairs
        inverse = self.information.factor.inverse[places] * products
        return np.einsum("cjk,ck->cj", inverse, self.sigma[self.nesting.columns])

    @cached_property
    def _group_covariances(self) -> Array:
        """The same of the mean η of the cell's group."""
        nesting = self.nesting
        if nesting.is_nested:
            return self._cell_covariances
        every = self._scaled_design() @ nesting.pattern.matrix(self.information.factor.inverse)
        every.sort_indices()
        own = every[nesting.group.repeat(nesting.columns.shape[1]), nesting.columns.ravel()]
        return (own * nesting.z.data).reshape(nesting.columns.shape)

    @cached_property
    def _cell_variances(self) -> Array:
        """Of the sum of a cell's outer effects, given β."""
        return np.maximum(self._with_cell(self._cell_covariances), 0)

    @cached_property
    def _group_variances(self) -> Array:
        """The same of a group's mean."""
        if self.nesting.is_nested:
            return self._cell_variances
        shared, by_group = self.information.shared, self.problem.by_group
        total = by_group(shared * self._with_cell(self._group_covariances))
        return np.maximum(total / self._group_totals, 0)

    def _with_cell(self, covariances: Array) -> Array:
        """From something's covariances with a cell's outer levels, that with their effects' sum."""
        return np.einsum("cj,cj->c", covariances, self.sigma[self.nesting.columns])

    @cached_property
    def _group_totals(self) -> Array:
        """The sums of c, to divide by."""
        total = self.problem.by_group(self.information.shared)
        return np.where(total != 0, total, np.inf)

    @cached_property
    def _group_spreads(self) -> Array:
        """A group's variance with what β adds."""
        return self._group_variances + _squares(self._moves[1])

    @cached_property
    def _thirds(self) -> _Thirds:
        found, weight = self.mode.point.integrals, self.surface.row_weight
        own, undamped = found.bend * weight, 1 / found.variance - 1
        return _Thirds(
            own, found.group_bend * weight, own * undamped.repeat(self.problem.group_counts)
        )

    @cached_property
    def _spreads(self) -> tuple[Array, Array, Array]:
        """Without the inner effect, the variance of δ, that of `δ + ε` beyond it, and that of ε."""
        (rows, _, strays), counts, cells = self._moves, self.problem.counts, self._cell_variances
        of_rows, of_strays = np.repeat(cells, counts) + _squares(rows), _squares(strays)
        if not self.nesting.is_nested:
            apart = cells - 2 * self._with_cell(self._group_covariances)
            of_strays += np.repeat(apart + self._group_variances[self.nesting.group], counts)
        of_groups = np.repeat(_moderate(self._group_spreads), self.problem.group_counts)
        return of_groups, _moderate(of_rows) - of_groups, _moderate(of_strays)

    @cached_property
    def _pull(self) -> Array:
        """The gradient of `−log|H|/2` in (β, z)."""
        (shared, beyond, strays), thirds, problem = self._spreads, self._thirds, self.problem
        apart = strays * thirds.apart
        # That acts on ε, which is a row's η less its group's mean.
        mean = problem.by_group(problem.by_cell(apart)) / self._group_totals
        weights = self.mode.point.integrals.shared * np.sqrt(self.surface.row_weight)
        apart -= weights * mean.repeat(problem.group_counts)
        pull = (shared * thirds.shared + beyond * thirds.own + apart) / 2
        of_z = self.sigma * (self.nesting.z_transposed @ problem.by_cell(pull))
        return np.append(self.surface.x @ pull, of_z)

    @cached_property
    def _outer_shape(self) -> tuple[Array, Array]:
        """The standard deviation and the skewness of each outer level, given β, as columns.

        Only the cells that have the level count, since the others hardly move with it.
        """
        spread = np.sqrt(self.information.factor.inverse[self.nesting.pattern.diagonal])
        own, shared, apart = (self.problem.by_cell(values)[:, None] for values in self._thirds)
        cell, group = self._cell_covariances, self._group_covariances
        thirds = own * _cube(cell) + (shared - own) * _cube(group) + apart * _cube(cell - group)
        skewness = np.bincount(self.nesting.columns.ravel(), thirds.ravel(), len(spread))
        return spread[:, None], (skewness / spread**3)[:, None]


def _moderate(variance: Array) -> Array:
    return variance / np.sqrt(1 + (variance / _WIDEST) ** 2)


def _squares(moves: Array) -> Array:
    return np.einsum("pn,pn->n", moves, moves)


def _cube(values: Array) -> Array:
    """NumPy takes a power of a negative number far more slowly."""
    return values * values * values
