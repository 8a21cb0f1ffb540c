"""θ by maximum likelihood, or its posterior on a lattice."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from eblup.kernels.batching import Array
from eblup.models.multilevel.kernel import search
from eblup.models.multilevel.kernel.laplace import Mode, Surface
from eblup.models.multilevel.kernel.posterior import Conditional
from eblup.models.multilevel.kernel.problem import Problem

# The rule is refined until the next one moves the log-likelihood by less than a tolerance.
_RULES = (4, 6, 9, 15, 25, 41)
_NODE_PRECISION = 0.02
_START, _START_SE = 0.5, 0.1


class Start(NamedTuple):
    """Where to start on data like those of an earlier fit."""

    point: Array
    se: Array
    nodes: int
    tilt: Array | float


class Solution(NamedTuple):
    """Some θ with their weights. Maximum likelihood has one."""

    surface: Surface
    thetas: Array
    weights: Array
    peak: search.Peak

    def mode(self, node: int) -> Mode:
        """It is found again, in one step, since it holds arrays as long as the sample."""
        mode = self.surface.at(self.thetas[node], _NODE_PRECISION)
        assert mode is not None
        return mode

    def start(self) -> Start:
        """For a refit."""
        se = np.sqrt(self.peak.covariance.diagonal()).clip(max=0.5)
        return Start(self.peak.point, se, self.surface.nodes, self.surface.tilt)

    def beta_covariance(self) -> Array:
        """At the maximum. Unless y is normal, β̂ moves with θ̂ and takes on some of its error."""
        mode, p = self.mode(0), len(self.surface.x)
        theta, covariance = mode.point.theta, np.linalg.inv(mode.point.information.schur)
        if self.surface.problem.family.link.linear:
            return covariance
        slopes, sign = np.zeros((p, len(theta))), np.sign(self.peak.point)
        for j in np.flatnonzero(theta):
            moved = self.surface.at(theta + 1e-3 * (np.arange(len(theta)) == j), 1.0) or mode
            slopes[:, j] = sign[j] * (moved.latent - mode.latent)[:p] / 1e-3
        return covariance + slopes @ self.peak.covariance @ slopes.T


def maximum_likelihood(
    problem: Problem, restricted: bool, near: Start | None = None
) -> Solution | None:
    """The search is over the standard deviations, in which 0 is no boundary but a mirror."""
    normal, k = problem.family.link.linear, _parameters(problem)
    # The more groups, the nearer to quadratic the likelihood is, and the longer a last step may be.
    slack = np.clip(np.sqrt(len(problem.group_counts) / 50), 1, 10) if near is None else 5
    width, precision = (1e-3, 0.0) if normal else (0.05 * slack, 1e-4 * slack**2)
    tolerance = (1e-3 if normal and near is None else 0.03) * slack

    def theta_of(point: Array) -> Array:
        return np.append(np.abs(point[:-1]), np.exp(point[-1])) if normal else np.abs(point)

    def climb(surface: Surface, point: Array, se: Array) -> search.Peak:
        function = _function(surface, theta_of, precision)
        return search.maximise(function, point, se, width, tolerance)

    if near is None:
        surface, start = Surface(problem, restricted, _RULES[0]), np.full(k, _START)
        se = np.full(k, min(_START_SE, len(problem.group_counts) ** -0.5))
        if normal:
            start = _moments(problem)
            start[-1] = np.log(start[-1])
    else:
        surface = Surface(problem, restricted, near.nodes, near.tilt)
        start, se = near.point, near.se
    surface, peak = _settled(surface, climb, start, se, theta_of, 5e-4 * slack**2.5)
    mode = surface.at(theta_of(peak.point), precision)
    if mode is None or not peak.converged:
        return None
    for j in np.flatnonzero(peak.point**2 < peak.covariance.diagonal() / 4):
        theta = np.where(np.arange(k) == j, 0.0, mode.point.theta)
        without = None if normal and j == k - 1 else surface.at(theta, precision)
        if without is not None and without.value > mode.value - (1e-9 if normal else 1e-5):
            mode = without
    if not normal and len(problem.nesting.outer):
        for _ in range(1 if slack > 3 else 2):
            surface.tilt = Conditional(surface, mode, beta_known=True).tilt
            mode = surface.at(mode.point.theta, precision) or mode
    path = np.array([[*theta_of(row[:-1]) ** 2, row[-1]] for row in peak.path])
    return Solution(surface, mode.point.theta[None], np.ones(1), peak._replace(path=path))


def most_probable(problem: Problem, prior_mean: float) -> Solution | None:
    """Under exponential priors on θ, in whose cube root the posterior is nearly normal."""

    def climb(surface: Surface, point: Array, se: Array) -> search.Peak:
        return search.maximise(partial(_log_density, surface, prior_mean), point, se, 0.7, 0.7)

    k = _parameters(problem)
    start = np.cbrt(_moments(problem) if problem.family.link.linear else np.full(k, _START))
    surface, se = Surface(problem, True, _RULES[0]), np.full(k, _START_SE / 2)
    surface, peak = _settled(surface, climb, start, se, lambda root: root**3, 0.2)
    reached = peak.path[-1, :-1]
    if not np.isfinite(peak.path[-1, -1]):
        return None
    peak = peak if (peak.point > 0).all() else peak._replace(point=reached)
    return Solution(surface, reached[None] ** 3, np.ones(1), peak)


def integrated(solution: Solution, prior_mean: float) -> Solution:
    """The posterior of θ on a lattice about the most probable one."""
    density = partial(_log_density, solution.surface, prior_mean)
    nodes, weights = search.lattice(density, solution.peak)
    return solution._replace(thetas=nodes[weights > 0] ** 3, weights=weights[weights > 0])


def _log_density(surface: Surface, prior_mean: float, root: Array) -> float:
    mode = surface.at(root**3, _NODE_PRECISION) if (root > 0).all() else None
    if mode is None:
        return -np.inf
    return mode.value + float((2 * np.log(root) - root**3 / prior_mean).sum())


def scores(problem: Problem, solution: Solution) -> tuple[Array, Array]:
    """The score and information of the covariates that a problem has beyond a solved one's."""
    mode, p = solution.mode(0), len(solution.surface.x)
    latent = np.insert(mode.latent, p, np.zeros(problem.x.shape[1] - p))
    surface = Surface(problem, True, solution.surface.nodes)
    point = surface.point(mode.point.theta, latent, mode.point.integrals.mode)
    schur, score = point.information.schur, point.gradient[p : problem.x.shape[1]]
    return score, schur[p:, p:] - schur[p:, :p] @ np.linalg.solve(schur[:p, :p], schur[:p, p:])


def _settled(
    surface: Surface,
    climb: Callable[[Surface, Array, Array], search.Peak],
    point: Array,
    se: Array,
    theta_of: Callable[[Array], Array],
    error: float,
) -> tuple[Surface, search.Peak]:
    """Climb under a rule that is good enough where the climb starts, and again where it ends."""
    peak = None
    while True:
        finer = _refined(surface, theta_of(point), error)
        if peak is not None and finer is surface:
            return surface, peak
        surface, peak = finer, climb(finer, point, se)
        point, se = peak.path[-1, :-1], np.sqrt(peak.covariance.diagonal()).clip(max=0.5)


def _refined(surface: Surface, theta: Array, error: float) -> Surface:
    if surface.problem.family.link.linear:
        return surface
    mode = surface.at(theta, 0.3)
    for nodes in _RULES[_RULES.index(surface.nodes) + 1 :]:
        finer = replace(surface, nodes=nodes)
        if mode is None:
            surface, mode = finer, finer.at(theta, 0.3)
            continue
        with np.errstate(all="ignore"):
            point = finer.point(theta, mode.point.latent, mode.point.integrals.mode)
        if abs(point.height - mode.point.height) < error:
            break
        surface, mode = finer, mode._replace(point=point)
    return surface


def _function(
    surface: Surface, theta_of: Callable[[Array], Array], precision: float
) -> search.Function:
    def function(point: Array) -> float:
        mode = surface.at(theta_of(point), precision)
        return -np.inf if mode is None else mode.value

    return function


def _moments(problem: Problem) -> Array:
    """A start for a normal outcome, of variance 1: the effects share what is not within cells."""
    assert problem.within is not None
    own, effects = 0.5, len(problem.nesting.levels)
    if problem.spare > 0:
        own = np.clip(problem.within[-1, -1] / problem.spare, 1e-12, 0.95)
    return np.sqrt([*[(1 - own) / effects] * effects, own])


def _parameters(problem: Problem) -> int:
    return len(problem.nesting.levels) + (problem.family.dispersion is not None)
