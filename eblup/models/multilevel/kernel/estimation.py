"""θ by maximum likelihood, or its posterior on nodes."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from eblup.kernels.batching import Array
from eblup.models.multilevel.kernel import search
from eblup.models.multilevel.kernel.coordinates import Coordinates
from eblup.models.multilevel.kernel.laplace import Mode, Surface
from eblup.models.multilevel.kernel.links import Log
from eblup.models.multilevel.kernel.posterior import Conditional
from eblup.models.multilevel.kernel.problem import Problem

# The rule is refined until the next one barely moves the log-likelihood and the groups' variances.
_RULES = (4, 6, 9, 15, 25, 41)
_SETTLED = 0.005
_START_SE = 0.1
_MANY_LEVELS = 30
# A posterior is as good as normal, or may be nearly so, if no coordinate has a larger deviation.
_NORMAL, _NEARLY_NORMAL = 0.025, 0.06
# If every cube root is known to this share, the error of θ adds under 1% to the standard error of
# an effect that lies four standard deviations out.
_SHARP = 0.012


class Start(NamedTuple):
    """Where to start on data like those of an earlier fit."""

    point: Array
    se: Array
    nodes: int
    tilt: Array | float


class Solution(NamedTuple):
    """Some θ with their weights, of which maximum likelihood has one."""

    surface: Surface
    thetas: Array
    weights: Array
    peak: search.Peak
    coordinates: Coordinates
    precision: float

    @property
    def is_sharp(self) -> bool:
        """Whether θ is so well known that the likeliest one can stand for all."""
        return _is_sharp(self.peak)

    def beta_spread(self, mode: Mode) -> Array:
        """The covariance of β's mode over the nodes, from its slopes at one of them."""
        p = len(self.surface.x)
        betas = np.array([self.surface.guess(mode, theta)[0][:p] for theta in self.thetas])
        return np.atleast_2d(np.cov(betas.T, aweights=self.weights, bias=True))

    def mode(self, node: int) -> Mode:
        """It may have to be found again, since it holds arrays as long as the sample."""
        mode = self.surface.at(self.thetas[node], self.precision)
        assert mode is not None
        return mode

    def drawn(self, counts: Array, random: np.random.Generator) -> Array:
        """θ by columns, so many about each node. The blur keeps the mean and the covariance."""
        points = np.array([self.coordinates.point(theta) for theta in self.thetas])
        centre = self.weights @ points
        gaps = np.repeat(points - centre, counts, axis=0)
        blur = random.multivariate_normal(0 * centre, gaps.T @ gaps / len(gaps), len(gaps))
        points = centre + 0.8 * gaps + 0.6 * blur
        return self.coordinates.theta(np.where(self.coordinates.is_rho, points, np.abs(points))).T

    def start(self) -> Start:
        """For a refit."""
        se = self.peak.se.clip(max=0.5)
        return Start(self.peak.point, se, self.surface.nodes, self.surface.tilt)

    def beta_covariance(self, mode: Mode) -> Array:
        """At the maximum. Unless y is normal, β̂ moves with θ̂ and takes on some of its error."""
        p = len(self.surface.x)
        theta, covariance = mode.point.theta, mode.point.information.covariance
        if self.surface.problem.family.link.linear:
            return covariance
        point, nudges = self.peak.point, np.diag(self.start().se / 10)
        slopes = np.zeros((p, len(point)))
        for j, place in enumerate(np.flatnonzero(self.coordinates.free)):
            if theta[place]:
                change = self.coordinates.theta(point + nudges[j]) - self.coordinates.theta(point)
                moved = self.surface.at(theta + change, self.precision) or mode
                slopes[:, j] = (moved.latent - mode.latent)[:p] / nudges[j, j]
        return covariance + slopes @ self.peak.covariance @ slopes.T


def maximum_likelihood(
    problem: Problem, restricted: bool, near: Start | None = None
) -> Solution | None:
    """None if the search fails."""
    normal, coordinates = problem.family.link.linear, Coordinates(problem, None)
    # The more groups, the nearer to quadratic the likelihood is, and the longer a last step may be.
    slack = np.clip(np.sqrt(len(problem.group_counts) / 50), 1, 10) if near is None else 5
    width, precision = (1e-3, 0.0) if normal else (0.05 * slack, 1e-4 * slack**3)
    tolerance = (1e-3 if normal and near is None else 0.03) * slack
    if not normal:
        tolerance = max(tolerance, min(problem.nesting.levels.min() / 1000, 1))

    def climb(surface: Surface, point: Array, se: Array) -> search.Peak:
        function = partial(_log_density, surface, coordinates, precision)
        return search.maximise(function, point, se, width, tolerance)

    if near is None:
        surface = Surface(problem, restricted, _RULES[0])
        first = _approach(surface, coordinates, coordinates.start(), _START_SE)
        start, se = first.point, first.se.clip(max=_START_SE)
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
            tilted = surface.changed(tilt=Conditional(surface, mode, beta_known=True).tilt)
            # Under separation the slightest tilt has no maximum.
            if (found := tilted.at(mode.point.theta, precision)) is not None:
                surface, mode = tilted, found
    thetas = mode.point.theta[None]
    return Solution(surface, thetas, np.ones(1), peak, coordinates, max(precision, 0.02))


def most_probable(problem: Problem, prior_mean: float) -> Solution | None:
    """The mode of θ's posterior, in its coordinates."""
    coordinates, precision = Coordinates(problem, prior_mean), _rough(problem)

    def climb(surface: Surface, point: Array, se: Array) -> search.Peak:
        density = partial(_log_density, surface, coordinates, precision / 2)
        return search.maximise(density, point, se, 1.0, 1.2)

    surface = Surface(problem, True, _RULES[0], last_step=0.4)
    peak = _approach(surface, coordinates, coordinates.start(), _START_SE / 2)
    if peak.converged:
        surface = _refined(surface, coordinates.theta(peak.point), 0.2)
    if _is_sharp(peak) and not problem.family.link.linear:
        # No heights will check this peak, and the score feels a coarse rule more than they do.
        finer = surface.changed(nodes=next((n for n in _RULES if n > surface.nodes), surface.nodes))
        peak = _approach(finer, coordinates, peak.point, _START_SE / 2)
    if peak.converged:
        height = _log_density(surface, coordinates, precision, peak.point)
        peak = peak._replace(path=np.append(peak.point, height)[None])
    else:
        se = peak.se.clip(max=_START_SE / 2)
        surface, peak = _settled(surface, climb, peak.point, se, coordinates.theta, 0.2)
    reached = peak.path[-1, :-1]
    if not np.isfinite(peak.path[-1, -1]):
        return None
    thetas = coordinates.theta(reached)[None]
    return Solution(surface, thetas, np.ones(1), peak, coordinates, precision)


def integrated(solution: Solution) -> Solution:
    """The posterior of θ on nodes about the most probable one, in the order of σ_u."""
    coordinates, peak, precision = solution.coordinates, solution.peak, solution.precision
    density = partial(_log_density, solution.surface, coordinates)
    widest, found = peak.se.max(), None
    if solution.is_sharp:
        found = search.star(peak.log_density, peak, False, 1)
    elif peak.converged and widest < _NEARLY_NORMAL:
        # The wider the posterior, the more the estimates feel a tail that the star misses.
        allowed = min(0.03 / widest, 1)
        found = search.star(partial(density, precision), peak, widest >= _NORMAL, allowed)
    # The search's last step was not tried, and on a flat posterior it may have gone astray.
    if not found and not density(precision / 3, peak.point) > peak.path[-1, -1] - 1:
        peak = peak._replace(point=peak.path[-1, :-1])
    # Under a log link a mean holds exp(σ²/2), so the furthest nodes would run away with it.
    deep = not isinstance(solution.surface.problem.family.link, Log)
    nodes, weights = found or search.lattice(partial(density, precision / 3), peak, deep)
    thetas = coordinates.theta(nodes[weights > 0])
    order = np.argsort(thetas[:, 0], kind="stable")
    return solution._replace(thetas=thetas[order], weights=weights[weights > 0][order])


def _rough(problem: Problem) -> float:
    """How near to its mode, in standard deviations, a node of the posterior is solved.

    The last step is counted in the height but not in log|H|, whose slope grows with the effects.
    """
    root = np.sqrt(problem.x.shape[1] + len(problem.nesting.outer))
    return float(min(0.05 * root, 0.4, 12 / root))


def _is_sharp(peak: search.Peak) -> bool:
    return peak.converged and bool((peak.se < _SHARP * np.abs(peak.point)).all())


def _approach(
    surface: Surface, coordinates: Coordinates, point: Array, widest: float
) -> search.Peak:
    """A better point, and a guess of its covariance. It may have `converged`, roughly.

    Nested effects take a few steps of Fisher scoring in their variances, with the other parameters
    held. Each costs one evaluation, where a step by finite differences costs six or ten.
    """
    nesting = surface.problem.nesting
    own, se = slice(len(nesting.levels)), min(widest, len(surface.problem.group_counts) ** -0.5)
    found = search.Peak(point, se**2 * np.eye(len(point)), False, np.empty(0))
    plain = nesting.is_nested and coordinates.free.all() and not nesting.has_rho
    rough = max(20, np.sqrt(len(surface.problem.x)) / 10)
    for _ in range(7 if plain and nesting.levels.min() >= _MANY_LEVELS else 0):
        theta, point = coordinates.theta(found.point), found.point
        if (mode := surface.at(theta, rough)) is None:
            break
        surface.forget_all_but(theta[None])
        fit = Conditional(surface, mode, beta_known=not surface.restricted)
        score, information, surplus = fit.about_variances()
        # The point moves by `rate` for each relative change of a variance.
        rate, prior = (coordinates.point(theta * 1.001) - point) / 0.002, coordinates.log_prior
        pull, firmness = search.differences(prior, point, prior(point), rate / 100)
        score += (pull * rate)[own]
        information += (firmness * np.outer(rate, rate))[own, own]
        values, vectors = np.linalg.eigh(information)
        covariance = (vectors / np.maximum(values, 1)) @ vectors.T
        # With the expected information, a step is exact in a balanced design.
        stretch = np.sqrt(surplus.clip(0.25, 4))
        step = stretch * (covariance @ (stretch * score))
        whole = np.diag(np.minimum(2 * rate * se, widest) ** 2)
        sds = np.clip(theta[own] * np.sqrt(np.clip(1 + step, 0.25, 4)), 0.1, 5)
        whole[own, own] = covariance * np.outer(rate[own], rate[own])
        moved = coordinates.point(np.append(sds, theta[len(sds) :]))
        near = step @ score < 0.3 and mode.distance < 5
        found = search.Peak(moved, whole, near and len(step) == len(theta), np.empty(0))
        if near or np.allclose(moved, point):
            break
    return found


def _log_density(
    surface: Surface, coordinates: Coordinates, precision: float, point: Array
) -> float:
    prior = coordinates.log_prior(point)
    mode = surface.at(coordinates.theta(point), precision) if np.isfinite(prior) else None
    return -np.inf if mode is None else mode.value + prior


def scores(problem: Problem, solution: Solution) -> tuple[Array, Array]:
    """The score and information of the covariates that a problem has beyond a solved one's."""
    near, p = solution.mode(0).point, len(solution.surface.x)
    latent = np.insert(near.latent, p, np.zeros(problem.x.shape[1] - p))
    surface = Surface(problem, True, solution.surface.nodes)
    point = surface.expanded(near.theta, latent, near.eta, near.integrals)
    schur, carry = point.information.schur, point.information.carry
    score = point.gradient[: len(schur)] - point.gradient[len(schur) :] @ carry
    regression = np.linalg.solve(schur[:p, :p], schur[:p, p:])
    return score[p:] - score[:p] @ regression, schur[p:, p:] - schur[p:, :p] @ regression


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
        if (np.abs(theta_of(peak.path[-1, :-1])) <= 1.15 * np.abs(theta_of(point))).all():
            return surface, peak
        point, se = peak.path[-1, :-1], peak.se.clip(max=0.5)


def _refined(surface: Surface, theta: Array, error: float) -> Surface:
    if surface.problem.family.link.linear:
        return surface
    rules, inner = _RULES[_RULES.index(surface.nodes) + 1 :], surface.problem.nesting.inner
    while (mode := surface.at(theta, 0.4)) is None and rules:
        surface, rules = surface.changed(nodes=rules[0]), rules[1:]
    if mode is None:
        return surface
    found, weights = mode.point.integrals, surface.problem.nesting.group_weight
    for finer in (surface.changed(nodes=nodes) for nodes in rules):
        with np.errstate(all="ignore"):
            closer = finer.integrate(mode.point.eta, theta[inner], theta[-1], found.mode)
            moved = abs(weights @ (closer.log_likelihood - found.log_likelihood))
            # The groups' errors may cancel in that sum, so their variances must agree too.
            if moved < error and np.mean((closer.variance / found.variance - 1) ** 2) < _SETTLED**2:
                break
        surface, found = finer, closer
    return surface
