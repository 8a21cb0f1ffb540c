"""θ by maximum likelihood, or its posterior on a lattice."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from eblup.kernels.batching import Array
from eblup.models.multilevel.kernel import search
from eblup.models.multilevel.kernel.coordinates import Coordinates
from eblup.models.multilevel.kernel.laplace import Mode, Surface
from eblup.models.multilevel.kernel.posterior import Conditional
from eblup.models.multilevel.kernel.problem import Problem

# The rule is refined until the next one moves the log-likelihood by less than a tolerance.
_RULES = (4, 6, 9, 15, 25, 41)
_NODE_PRECISION = 0.02
_START_SE = 0.1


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
    coordinates: Coordinates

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
        point = self.peak.point
        slopes = np.zeros((p, len(point)))
        for j, place in enumerate(np.flatnonzero(self.coordinates.free)):
            if theta[place]:
                nudged = self.coordinates.theta(point + 1e-3 * (np.arange(len(point)) == j))
                change = nudged - self.coordinates.theta(point)
                moved = self.surface.at(theta + change, 1.0) or mode
                slopes[:, j] = (moved.latent - mode.latent)[:p] / 1e-3
        return covariance + slopes @ self.peak.covariance @ slopes.T


def maximum_likelihood(
    problem: Problem, restricted: bool, near: Start | None = None
) -> Solution | None:
    """None if the search fails."""
    normal, coordinates = problem.family.link.linear, Coordinates(problem, None)
    # The more groups, the nearer to quadratic the likelihood is, and the longer a last step may be.
    slack = np.clip(np.sqrt(len(problem.group_counts) / 50), 1, 10) if near is None else 5
    width, precision = (1e-3, 0.0) if normal else (0.05 * slack, 1e-4 * slack**2)
    tolerance = (1e-3 if normal and near is None else 0.03) * slack

    def climb(surface: Surface, point: Array, se: Array) -> search.Peak:
        function = partial(_log_density, surface, coordinates, precision)
        return search.maximise(function, point, se, width, tolerance)

    if near is None:
        surface, start = Surface(problem, restricted, _RULES[0]), coordinates.start()
        se = np.full(len(start), min(_START_SE, len(problem.group_counts) ** -0.5))
    else:
        surface = Surface(problem, restricted, near.nodes, near.tilt)
        start, se = near.point, near.se
    surface, peak = _settled(surface, climb, start, se, coordinates.theta, 5e-4 * slack**2.5)
    mode = surface.at(coordinates.theta(peak.point), precision)
    if mode is None or not peak.converged:
        return None
    small = (peak.point**2 < peak.covariance.diagonal() / 4) & coordinates.may_vanish
    for j in np.flatnonzero(coordinates.free)[small]:
        theta = np.where(np.arange(len(coordinates.free)) == j, 0.0, mode.point.theta)
        without = surface.at(theta, precision)
        if without is not None and without.value > mode.value - (1e-9 if normal else 1e-5):
            mode = without
    if not normal and len(problem.nesting.outer):
        for _ in range(1 if slack > 3 else 2):
            tilt, surface.tilt = surface.tilt, Conditional(surface, mode, beta_known=True).tilt
            if (tilted := surface.at(mode.point.theta, precision)) is None:
                surface.tilt = tilt  # under separation the slightest tilt has no maximum
            mode = tilted or mode
    return Solution(surface, mode.point.theta[None], np.ones(1), peak, coordinates)


def most_probable(problem: Problem, prior_mean: float) -> Solution | None:
    """The mode of θ's posterior, in its coordinates."""
    coordinates = Coordinates(problem, prior_mean)

    def climb(surface: Surface, point: Array, se: Array) -> search.Peak:
        density = partial(_log_density, surface, coordinates, _NODE_PRECISION)
        return search.maximise(density, point, se, 0.7, 0.7)

    start = coordinates.start()
    surface, se = Surface(problem, True, _RULES[0]), np.full(len(start), _START_SE / 2)
    surface, peak = _settled(surface, climb, start, se, coordinates.theta, 0.2)
    reached = peak.path[-1, :-1]
    if not np.isfinite(peak.path[-1, -1]):
        return None
    if not np.isfinite(coordinates.log_prior(peak.point)):
        peak = peak._replace(point=reached)
    return Solution(surface, coordinates.theta(reached)[None], np.ones(1), peak, coordinates)


def integrated(solution: Solution) -> Solution:
    """The posterior of θ on a lattice about the most probable one."""
    coordinates = solution.coordinates
    density = partial(_log_density, solution.surface, coordinates, _NODE_PRECISION)
    nodes, weights = search.lattice(density, solution.peak)
    thetas = np.array([coordinates.theta(node) for node in nodes[weights > 0]])
    return solution._replace(thetas=thetas, weights=weights[weights > 0])


def _log_density(
    surface: Surface, coordinates: Coordinates, precision: float, point: Array
) -> float:
    prior = coordinates.log_prior(point)
    mode = surface.at(coordinates.theta(point), precision) if np.isfinite(prior) else None
    return -np.inf if mode is None else mode.value + prior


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
