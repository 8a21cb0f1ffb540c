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
_RULES = (3, 5, 9, 15, 25, 41)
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
            moved = self.surface.at(theta + 1e-3 * (np.arange(len(theta)) == j), 1e-4) or mode
            slopes[:, j] = sign[j] * (moved.latent - mode.latent)[:p] / 1e-3
        return covariance + slopes @ self.peak.covariance @ slopes.T


def maximum_likelihood(
    problem: Problem, restricted: bool, near: Start | None = None
) -> Solution | None:
    """The search is over the standard deviations, in which 0 is no boundary but a mirror."""
    normal, k = problem.family.link.linear, _parameters(problem)
    width, precision, tolerance = (1e-3, 0.0, 1e-3) if normal else (0.05, 1e-4, 0.03)

    def theta_of(point: Array) -> Array:
        return np.append(np.abs(point[:-1]), np.exp(point[-1])) if normal else np.abs(point)

    def climb(surface: Surface, point: Array, se: Array) -> search.Peak:
        function = _function(surface, theta_of, precision)
        return search.maximise(function, point, se, width, tolerance if near is None else 0.1)

    if near is None:
        surface, start = Surface(problem, restricted, _RULES[not normal]), np.full(k, _START)
        start[-1] = np.log(0.8) if normal else _START
        se = np.full(k, _START_SE)
    else:
        surface = Surface(problem, restricted, near.nodes, near.tilt)
        start, se = near.point, near.se
    surface, peak = _settled(surface, climb, start, se, theta_of, 2e-3 if near is None else 0.1)
    mode = surface.at(theta_of(peak.point), precision)
    if mode is None or not peak.converged:
        return None
    for j in np.flatnonzero(peak.point**2 < peak.covariance.diagonal() / 4):
        theta = np.where(np.arange(k) == j, 0.0, mode.point.theta)
        without = None if normal and j == k - 1 else surface.at(theta, precision)
        if without is not None and without.value > mode.value - (1e-9 if normal else 1e-5):
            mode = without
    if not normal and len(problem.nesting.outer):
        for _ in range(2):
            surface.tilt = Conditional(surface, mode, beta_known=True).tilt
            mode = surface.at(mode.point.theta, precision) or mode
    path = np.array([[*theta_of(row[:-1]) ** 2, row[-1]] for row in peak.path])
    return Solution(surface, mode.point.theta[None], np.ones(1), peak._replace(path=path))


def posterior(problem: Problem, prior_mean: float) -> Solution | None:
    """Under exponential priors on θ, in whose cube root the posterior is nearly normal."""
    k, precision = _parameters(problem), _NODE_PRECISION

    def log_density(surface: Surface, root: Array) -> float:
        mode = surface.at(root**3, precision) if (root > 0).all() else None
        if mode is None:
            return -np.inf
        return mode.value + float((2 * np.log(root) - root**3 / prior_mean).sum())

    def climb(surface: Surface, point: Array, se: Array) -> search.Peak:
        return search.maximise(partial(log_density, surface), point, se, 0.7, 0.7)

    surface = Surface(problem, True, _RULES[not problem.family.link.linear])
    start, se = np.full(k, _START ** (1 / 3)), np.full(k, _START_SE / 2)
    surface, peak = _settled(surface, climb, start, se, lambda root: root**3, 0.05)
    if not np.isfinite(peak.path[-1, -1]):
        return None
    if not (peak.point > 0).all():
        peak = peak._replace(point=peak.path[-1, :-1])
    nodes, weights = search.lattice(partial(log_density, surface), peak)
    return Solution(surface, nodes[weights > 0] ** 3, weights[weights > 0], peak)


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


def _parameters(problem: Problem) -> int:
    return len(problem.nesting.levels) + (problem.family.dispersion is not None)
