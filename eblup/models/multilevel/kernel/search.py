"""The maximum of a smooth function of a few parameters, and nodes to integrate over them.

The marginal likelihood passes through a sparse factorisation, which JAX cannot follow. So its
derivatives are finite differences, on steps that are measured in standard errors.
"""

import heapq
from collections.abc import Callable
from functools import cache
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import numpy as np

from eblup.kernels.batching import Array

Function = Callable[[Array], float]

_MOST_STEPS = 60
_MOST_NODES = 1500
# By the number of parameters: the step in standard deviations, the longest step, and how far below
# its top the log density is followed.
_LATTICES = (1.0, 0.15, 4.5), (1.3, 0.2, 4.5), (1.6, 0.25, 4.5), (1.9, 0.4, 3.5)
_DEEPER = 1.5  # brings the limits nearer, for a quarter more nodes of two parameters


class Peak(NamedTuple):
    """The maximum, the inverse of the curvature there, and the point and value after each step."""

    point: Array
    covariance: Array
    converged: bool
    path: Array

    @property
    def se(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    def log_density(self, point: Array) -> float:
        """That of the normal distribution with this curvature, less its top."""
        gap = point - self.point
        return -float(gap @ np.linalg.solve(self.covariance, gap)) / 2


def maximise(function: Function, start: Array, se: Array, width: float, tolerance: float) -> Peak:
    """Newton's method, from a guess of the standard errors.

    Differences span `width` standard errors. The last step is shorter than `tolerance` of them.
    """
    point, value = start, function(start)
    path, covariance = [np.append(point, value)], np.diag(se**2)
    for _ in range(_MOST_STEPS if np.isfinite(value) else 0):
        gradient, curvature = differences(function, point, value, width * se)
        if not np.isfinite(curvature).all():
            se = se / 4
            continue
        # Negative curvature is turned round, and no direction is flatter than a unit's width.
        values, vectors = np.linalg.eigh(curvature)
        covariance = (vectors / np.maximum(np.abs(values), 1e-2)) @ vectors.T
        step, se = covariance @ gradient, np.minimum(np.sqrt(covariance.diagonal()), 0.5)
        length, longest = np.sqrt(step @ gradient), 0.5 + np.abs(point) / 2
        if values[0] < -1e-2 and length < 0.5:  # a saddle, as a variance of 0 often is
            step = step + vectors[:, 0] * np.copysign(se.min(), vectors[:, 0] @ gradient)
        elif length < tolerance and (np.abs(step) <= longest).all():
            return Peak(point + step, covariance, True, np.array(path))
        step = step / max(1, np.abs(step / longest).max())
        for _ in range(10):
            if (trial := function(point + step)) > value:
                break
            step = step / 2
        else:
            return Peak(point, covariance, bool(length < max(0.1, 2 * tolerance)), np.array(path))
        point, value = point + step, trial
        path.append(np.append(point, value))
    return Peak(point, covariance, False, np.array(path))


def lattice(function: Function, peak: Peak, deep: bool = False) -> tuple[Array, Array]:
    """Nodes for the density `exp(function)`, and their weights.

    The lattice follows the curvature at the peak, and spreads from it for as long as the density
    matters, so it also covers a skewed or curved ridge. The trapezoid rule needs only a coarse one:
    at a spacing of 1.5 standard deviations it has a normal's variance right to half a percent. But
    a density that is flat at its peak may end in a cliff, so its steeper side sets the step. A
    `deep` one reaches further, if that is cheap.
    """
    k = len(peak.point)
    spacing, longest, depth = _LATTICES[min(k, len(_LATTICES)) - 1]
    depth += _DEEPER * (deep and k <= 2)
    values, vectors = np.linalg.eigh(peak.covariance)
    axes = vectors * np.minimum(spacing * np.sqrt(values), longest)
    height = cache(lambda *gap: function(peak.point + gap))
    for axis in axes.T:
        _shorten(axis, height, spacing)
    found: dict[tuple[int, ...], float] = {}
    waiting, top = [(0.0, (0,) * k)], -np.inf
    while waiting and len(found) < _MOST_NODES:
        place = heapq.heappop(waiting)[1]
        if place in found:
            continue
        found[place] = value = height(*(axes @ place))
        top = max(top, value)
        for move in np.vstack([np.eye(k, dtype=int), -np.eye(k, dtype=int)]):
            # A concave log density falls at least as fast as it did over the step before.
            behind = found.get(tuple((place - move).tolist()), -np.inf)
            if value - max(behind - value, 0) > top - depth:
                heapq.heappush(waiting, (-value, tuple((place + move).tolist())))
    weights = np.exp(np.array(list(found.values())) - top)
    return peak.point + np.array(list(found)) @ axes.T, weights / weights.sum()


def star(
    function: Function, peak: Peak, oblique: bool, allowed: float
) -> tuple[Array, Array] | None:
    """Nodes and weights for a nearly normal density, or None if it turns out to be none.

    They are the peak and points on a sphere about it: two on each axis, or `oblique` ones along
    the edges of a simplex, which also show a curved ridge. The rule has a normal's moments up to
    the third, and each weight is corrected by the density. Its log may be so much higher than a
    normal's as is `allowed`. If the centre proves to be off, the rule is tried once more.
    """
    k = len(peak.point)
    square, arms = max(3, k + 1), np.eye(k)
    if oblique:
        corners = np.linalg.qr(np.ones((k + 1, 1)), mode="complete")[0][:, 1:]
        square, arms = k + 2, np.array([a - b for a, b in combinations(corners, 2)]) / np.sqrt(2)
    values, vectors = np.linalg.eigh(peak.covariance)
    arms = arms @ (vectors * np.sqrt(square * values)).T
    centre, gaps = peak.point, np.vstack([np.zeros(k), arms, -arms])
    for _ in range(2):
        heights = np.array([function(node) for node in centre + gaps])
        if not np.isfinite(heights).all():
            break
        surprise = heights[1:] - heights[0] + square / 2
        weights = np.append(square / k - 1, np.exp(surprise.clip(max=20)) / len(surprise))
        weights /= weights.sum()
        if surprise.max() < allowed and surprise.mean() > -0.5:
            return centre + gaps, weights
        if (shift := weights @ gaps) @ np.linalg.solve(peak.covariance, shift) < 0.3**2:
            break
        centre = centre + shift
    return None


def thinned(nodes: Array, weights: Array) -> Array:
    """Weights, mostly 0, with the same moments: up to the fifth for two parameters.

    Nonnegative least squares finds them, with no more nodes than there are moments. Without the
    mixed ones, a small σ of one effect may be left only beside a large σ of another.
    """
    gaps, degree = nodes - weights @ nodes, max(7 - nodes.shape[1], 3)
    z = (gaps / np.sqrt(weights @ gaps**2 + 1e-24)).T
    factors = combinations_with_replacement([np.ones(len(nodes)), *z], degree)
    # Scaling by the weights makes the search take the probable nodes first.
    moments = np.array([*(np.prod(own, axis=0) for own in factors), *z**4]) * weights
    if len(nodes) <= len(moments):
        return weights
    from scipy.optimize import nnls

    return weights * nnls(moments, moments.sum(axis=1), maxiter=50 * len(nodes))[0]


def _shorten(axis: Array, height: Callable[..., float], spacing: float) -> None:
    """Until the density falls over two steps each way at most twice as fast as a normal one."""
    steps = np.array([-2, -1, 1, 2])
    for _ in range(3):
        heights = np.array([height(*(count * axis)) for count in steps])
        falls = (max(height(*(0 * axis)), *heights) - heights) / (spacing * steps) ** 2
        # Two steps may well leave the parameters' range.
        if (steepest := falls[np.isfinite(falls) | (np.abs(steps) == 1)].max()) <= 1:
            return
        axis *= max(0.9 / np.sqrt(steepest), 0.5)


def differences(function: Function, point: Array, value: float, h: Array) -> tuple[Array, Array]:
    """The gradient, and the Hessian's negative."""
    steps = np.diag(h)
    up, down = np.array([[function(point + s), function(point - s)] for s in steps]).T - value
    with np.errstate(invalid="ignore"):
        hessian = np.diag(up + down)
        for i, j in combinations(range(len(h)), 2):
            both = function(point + steps[i] + steps[j]) - value
            hessian[i, j] = hessian[j, i] = both - up[i] - up[j]
        return (up - down) / (2 * h), -hessian / np.outer(h, h)
