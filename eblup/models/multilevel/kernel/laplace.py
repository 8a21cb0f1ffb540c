"""For given θ: the mode of β and the outer effects z, and the marginal likelihood.

With the innermost effect integrated out, the log posterior is
`Σ log L_g − z'Qz/2 − (β − β₀)'K(β − β₀)/2`. Its information about (β, z) is `A'WA − C'C` plus the
priors', where `A = [X Zσ]` and C holds each group's sum of `c A`. z is eliminated first, which
leaves a p × p system for β.
"""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from eblup.kernels.batching import Array
from eblup.kernels.settings import kernel_settings
from eblup.models.multilevel.kernel.factor import Factor, factored
from eblup.models.multilevel.kernel.normals import MOST_SKEW
from eblup.models.multilevel.kernel.problem import Problem
from eblup.models.multilevel.kernel.quadrature import Integrals, Integrator

_MOST_STEPS = 60
# The modes that are kept hold about so many rows. An outer level counts as 20, for its factor.
_ROWS_KEPT = 2**22
_LONGEST_STEP = 5.0  # in η


class Information(NamedTuple):
    """`factor` is of the block of z. Given β, z's mode moves by `−carry @ δβ`.

    `schur` is the information about β that is left, and `root` a root of its inverse. `shared_x`
    (p, groups) and `shared` (cells,) are the sums of `c x` and of c.
    """

    factor: Factor
    carry: Array
    schur: Array
    root: Array
    shared_x: Array
    shared: Array

    @property
    def covariance(self) -> Array:
        """Of β."""
        return self.root @ self.root.T

    def solve(self, gradient: Array) -> Array:
        """The information's inverse times a vector about (β, z)."""
        of_beta, of_z = gradient[: len(self.schur)], gradient[len(self.schur) :]
        beta = self.root @ ((of_beta - of_z @ self.carry) @ self.root)
        return np.append(beta, self.factor.solve(of_z[:, None])[:, 0] - self.carry @ beta)


class Point(NamedTuple):
    """The log posterior at `latent`, which is (β, z), with its derivatives."""

    theta: Array
    latent: Array
    eta: Array
    integrals: Integrals
    height: float
    gradient: Array
    information: Information


class Mode(NamedTuple):
    """The mode, with the log marginal likelihood. `point` is the last that was evaluated.

    It lies at a `distance` from the mode, in standard deviations.
    """

    latent: Array
    value: float
    point: Point
    distance: float


@dataclass(eq=False)
class Surface:
    """The log marginal likelihood as a function of θ. If `restricted`, β is integrated out too.

    `tilt'β` is added to the log posterior while its mode is sought. `nodes` and `last_step` are
    those of the `Integrator`.
    """

    problem: Problem
    restricted: bool
    nodes: int
    tilt: Array | float = 0.0
    last_step: float = 0.05

    def __post_init__(self) -> None:
        problem = self.problem
        self.x = np.ascontiguousarray(problem.x.T)
        self.mean_x = self.x.mean(axis=1)
        self.row_weight = np.repeat(problem.nesting.group_weight, problem.group_counts)
        size = len(problem.x) + 20 * len(problem.nesting.outer)
        self._room = int(np.clip(_ROWS_KEPT // size, 2, 200))
        # The latest modes, and those from which a search may start. They may be of another rule.
        self._known: dict[bytes, Mode] = {}
        self._starts: list[Mode] = []

    @cached_property
    def integrate(self) -> Integrator:
        """Over the innermost effect."""
        problem = self.problem
        return Integrator(
            problem.family, problem.rows, problem.group_counts, self.nodes, self.last_step
        )

    def at(self, theta: Array, tolerance: float) -> Mode | None:
        """Fisher scoring, to within `tolerance` standard deviations of the mode; or None."""
        mode, starts = self._known.get(theta.tobytes()), self._starts
        if mode is not None and mode.distance <= tolerance:
            return mode
        mode = None
        if starts:
            gaps = np.array([start.point.theta for start in starts]) - theta
            near = starts[(gaps**2).sum(axis=1).argmin()]
            mode = self._climb(theta, *self.guess(near, theta), tolerance)
        if mode is None:
            latent = np.append(self.problem.centre, np.zeros(len(self.problem.nesting.outer)))
            mode = self._climb(theta, latent, np.zeros(len(self.problem.group_counts)), tolerance)
        if mode is not None:
            # A mode that was only roughly solved is no better a start than the next.
            self._starts = [mode, *(start for start in starts if start.distance < 1)][: self._room]
            self._known = dict([*self._known.items(), (theta.tobytes(), mode)][-self._room :])
        return mode

    def changed(self, **fields: Any) -> "Surface":
        """A copy, perhaps with another rule or tilt, whose searches start as this one's would."""
        other = replace(self, **fields) if fields else copy(self)
        other._starts = self._starts
        return other

    def forget_all_but(self, thetas: Array) -> None:
        """A mode holds several arrays as long as the sample."""
        keys = (theta.tobytes() for theta in thetas)
        self._known = {key: self._known[key] for key in keys if key in self._known}
        self._starts = list(self._known.values()) or self._starts[:1]

    def point(self, theta: Array, latent: Array, start: Array) -> Point:
        """The log posterior and its derivatives. `start` is near the groups' modes."""
        problem, nesting, x = self.problem, self.problem.nesting, self.x
        beta, z, sigma = latent[: len(x)], latent[len(x) :], theta[nesting.outer]
        eta = np.einsum("p,pn->n", beta, x) + np.repeat(nesting.z @ (sigma * z), problem.counts)
        found = self.integrate(eta, theta[nesting.inner], theta[-1], start)
        return self.expanded(theta, latent, eta, found)

    def expanded(self, theta: Array, latent: Array, eta: Array, found: Integrals) -> Point:
        """The same, from the groups' integrals at that η."""
        problem, nesting, x = self.problem, self.problem.nesting, self.x
        beta, z, sigma = latent[: len(x)], latent[len(x) :], theta[nesting.outer]
        score, weight = found.score * self.row_weight, found.weight * self.row_weight
        shared = found.shared * np.sqrt(self.row_weight)

        pull = problem.precision @ (beta - problem.centre)
        precision, logdet = nesting.prior(theta)
        held = precision @ z
        height = nesting.group_weight @ found.log_likelihood + (logdet - z @ held) / 2
        height += np.sum(self.tilt * beta) - (beta - problem.centre) @ pull / 2
        of_beta = np.einsum("pn,n->p", x, score) - pull + self.tilt
        shared_x = problem.by_group(problem.by_cell(x * shared))
        weighted = x * weight
        own = weighted @ x.T - shared_x @ shared_x.T + problem.precision
        if problem.within is not None:
            within, contrast = problem.within / theta[-1] ** 2, np.append(-beta, 1)
            height -= contrast @ within @ contrast / 2 + problem.spare * np.log(theta[-1])
            of_beta, own = of_beta + within[:-1] @ contrast, own + within[:-1, :-1]

        of_z = sigma * (nesting.z_transposed @ problem.by_cell(score)) - held
        shared = problem.by_cell(shared)
        cross = problem.by_cell(weighted) - shared * shared_x[:, nesting.group]
        cross = sigma[:, None] * (nesting.z_transposed @ cross.T)
        factor = self._factor(precision, sigma, problem.by_cell(weight), shared)
        carry = factor.solve(cross)
        schur, root = _positive(own - cross.T @ carry)
        information = Information(factor, carry, schur, root, shared_x, shared)
        return Point(theta, latent, eta, found, height, np.append(of_beta, of_z), information)

    def shared_z(self, shared: Array) -> sparse.csr_array:
        """Each group's sum of `c Z`, from the cells' sums of c."""
        z, effects = self.problem.nesting.z, self.problem.nesting.columns.shape[1]
        rows = np.append(self.problem.group_starts, len(shared)) * effects
        values = z.data * np.repeat(shared, effects)
        found = sparse.csr_array((values, z.indices, rows), (len(rows) - 1, z.shape[1]), copy=True)
        if not self.problem.nesting.is_nested:
            found.sum_duplicates()
        return found

    def _factor(
        self, prior: sparse.csr_array, sigma: Array, weight: Array, shared: Array
    ) -> Factor:
        nesting, pattern = self.problem.nesting, self.problem.nesting.pattern
        weight = weight - shared**2 if nesting.is_nested else weight
        places, products = nesting.pairs
        own = np.bincount(places.ravel(), (products * weight[:, None, None]).ravel(), prior.nnz)
        if not nesting.is_nested:
            between = self.shared_z(shared)
            own = own - pattern.values(sparse.csr_array(between.T @ between))
        own = np.maximum(own, 0) if pattern.is_diagonal else own
        return factored(pattern, prior.data + own * sigma[pattern.rows] * sigma[pattern.columns])

    def guess(self, near: Mode, theta: Array) -> tuple[Array, Array]:
        """The mode at θ and the groups' modes, by a step along their derivatives at a `near` one.

        A group's `ℓ = log L` has `∂ℓ/∂σ² = (ℓ″ + ℓ′²)/2`, with derivatives along all its η. When σ
        grows by the factor r, a level with the shrinkage γ grows by `r/(1 + γ(r² − 1))`. That is
        taken as linear in γ about the effect's mean γ, which is near the mean square of its z.
        """
        problem, nesting, p = self.problem, self.problem.nesting, len(self.x)
        point, found, z = near.point, near.point.integrals, near.latent[p:]
        if problem.family.link.linear:
            return near.latent, found.mode
        inner, outer, held = nesting.inner, nesting.outer, nesting.prior(point.theta)[0] @ z
        gamma = np.bincount(outer, z * held / nesting.levels[outer], len(theta)).astype(float)
        gamma[inner] = 1 - found.variance.mean()
        gamma, r = gamma.clip(0, 0.95), (theta / np.maximum(point.theta, 1e-9)).clip(0, 2)
        damping = 1 / (1 + gamma * (r**2 - 1))
        grown, change = r * damping, (r**2 - 1) * damping

        score, shared = (problem.of_group(values) for values in (found.score, found.shared))
        rows = found.group_bend - 2 * score * (found.weight - found.shared * shared)
        rows *= self.row_weight * (change[inner] * point.theta[inner] ** 2 / 2)
        of_z = point.theta[outer] * (nesting.z_transposed @ problem.by_cell(rows))
        of_z += (grown * change)[outer] * held
        latent = near.latent + point.information.solve(np.append(self.x @ rows, of_z))
        latent[p:] += (grown * (1 - change * (1 - gamma)) - 1)[outer] * z
        own = r[inner] / (1 + (1 - found.variance).clip(0, 0.95) * (r[inner] ** 2 - 1))
        return latent, found.mode * own

    def _climb(self, theta: Array, start: Array, inner: Array, tolerance: float) -> Mode | None:
        try:
            with np.errstate(all="ignore"), kernel_settings():
                here = self.point(theta, start, inner)
                for _ in range(_MOST_STEPS):
                    step = here.information.solve(here.gradient)
                    gain = float(step @ here.gradient)
                    if not gain > tolerance**2 or self.problem.family.link.linear:
                        return self._mode(here, step, gain)
                    here = self._step(here, step, gain)
        except (np.linalg.LinAlgError, RuntimeError, ArithmeticError):
            pass
        return None

    def _step(self, here: Point, step: Array, gain: float) -> Point:
        """Halve a step until it climbs. Quadrature leaves a small one's gain in doubt."""
        p, nesting = len(self.x), self.problem.nesting
        if gain > 1:
            moved = np.abs(here.theta[nesting.outer] * step[p:]).max(initial=0)
            moved = max(moved, np.abs(np.einsum("p,pn->n", step[:p], self.x)).max())
            step = step * min(1, _LONGEST_STEP / moved)
        for _ in range(12):
            trial = self.point(here.theta, here.latent + step, here.integrals.mode)
            nearer = gain < 1 and trial.gradient @ here.information.solve(trial.gradient) < gain
            if trial.height > here.height or nearer:
                return trial
            step = step / 2
        raise ArithmeticError

    def _mode(self, point: Point, step: Array, gain: float) -> Mode | None:
        latent, information = point.latent + step, point.information
        logdet = information.factor.logdet
        if self.restricted:
            logdet += np.linalg.slogdet(information.schur)[1] - 2 * self._beyond_laplace(point)
        value = point.height + (gain - logdet) / 2 - np.sum(self.tilt * latent[: len(self.x)])
        return Mode(latent, float(value), point, abs(gain) ** 0.5) if np.isfinite(value) else None

    def _beyond_laplace(self, point: Point) -> float:
        """Each independent level's skewness²/12, without which σ is too small for a rare outcome.

        For Poisson counts that is the next term of the log marginal likelihood, as in Stirling's.
        """
        problem, nesting, factor = self.problem, self.problem.nesting, point.information.factor
        if problem.family.link.linear or not nesting.pattern.is_diagonal:
            return 0.0
        thirds = problem.by_cell(point.integrals.group_bend * self.row_weight)
        spread = point.theta[nesting.outer] * np.sqrt(factor.inverse)
        skewness = (nesting.z_transposed @ thirds) * spread**3
        return float(np.minimum(skewness**2, MOST_SKEW**2).sum() / 12)


def _positive(matrix: Array) -> tuple[Array, Array]:
    """A symmetric matrix, and a root of its inverse.

    Not every density is concave, so any negative curvature is turned round.
    """
    lower, failed = lapack.dpotrf(matrix, lower=1)
    if not failed:
        return matrix, lapack.dtrtri(lower, lower=1)[0].T
    values, vectors = np.linalg.eigh(matrix)
    values = np.abs(values) + 1e-12
    return (vectors * values) @ vectors.T, vectors / np.sqrt(values)
