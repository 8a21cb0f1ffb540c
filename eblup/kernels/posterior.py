"""The posterior of both basic models, which with flat β has one parameter left to integrate.

That parameter λ is σ²_u for Fay-Herriot, and σ²_u/σ²_e for the nested-error model, whose σ²_e has
the prior 1/σ²_e. Its posterior is the restricted likelihood times its prior. Given λ, an area's
value is normal, or Student's t where σ²_e is unknown (Rao and Molina 2015, chapter 10).
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from eblup.kernels.batching import Array
from eblup.kernels.elimination import sweep
from eblup.kernels.one_way import Products, one_way

_AREAS_AT_ONCE = 4096
# The shares of a range at which a search looks, between its two ends.
_SEARCH = np.r_[0, (np.arange(48) + 0.5) / 48, 1]
# λ is followed to e²⁵ times the scale of the data. Further on, rounding swamps the likelihood.
_REACH = 12.5


class Hierarchy(NamedTuple):
    """B problems. An area's mean ȳ has variance `σ²_e (λ + noise)`, with σ²_e = 1 if known.

    `means` is `[x̄ ȳ]`, (B, areas, q), and `within` (B, q, q) the cross-products within areas.
    `degrees` (B,) is n − p, or infinite if σ²_e is known. The value to predict is
    `offset + covariates'β + share · u`, plus an error of variance `σ²_e · rest`.
    """

    means: Array
    noise: Array
    sampled: Array
    offset: Array
    covariates: Array
    share: Array
    rest: Array
    within: Array
    degrees: Array

    def members(self, index: Array | slice) -> "Hierarchy":
        """Some of the problems."""
        if not isinstance(index, slice) and index.dtype == bool and index.all():
            return self
        return Hierarchy(*(array[index] for array in self))

    def blocks(self) -> Iterator["Hierarchy"]:
        """The areas, a bounded number at a time."""
        if self.noise.shape[1] <= _AREAS_AT_ONCE:
            yield self
            return
        for start in range(0, self.noise.shape[1], _AREAS_AT_ONCE):
            part = (array[:, start : start + _AREAS_AT_ONCE] for array in self[:-2])
            yield Hierarchy._make([*part, self.within, self.degrees])

    def precision(self, ratio: Array) -> Array:
        """`1/(λ + noise)`, (B, K, areas), and 0 where there is no sample."""
        return self.sampled[:, None] / (ratio[:, :, None] + self.noise[:, None])


class Given(NamedTuple):
    """The fit at K values of λ for each problem. β's covariance is `scale` times `inverse`."""

    ratio: Array
    log_likelihood: Array
    information: Array
    beta: Array
    inverse: Array
    scale: Array


Prior = Callable[[Given], Array]


def flat(given: Given) -> Array:
    """The log of a prior that is uniform in λ."""
    return 0 * given.ratio


def flat_sd(given: Given) -> Array:
    """The log of a prior that is uniform in √λ."""
    return -np.log(given.ratio) / 2


def jeffreys(given: Given) -> Array:
    """The log of the root of the information about λ."""
    return np.log(given.information) / 2


def condition(model: Hierarchy, ratio: Array) -> Given:
    """Generalised least squares and the restricted likelihood at each λ of (B, K)."""
    q, cross = model.means.shape[2], model.within[:, None]
    logdet = first = second = np.zeros(ratio.shape)
    for block in model.blocks():
        noise, z = (block.noise + ~block.sampled)[:, None], Products.of(block.means.mT)
        logs, cross = one_way(ratio[:, :, None], block.sampled[:, None], noise, z, cross)
        # An exact area would make the information, and so Jeffreys' prior, infinite at λ = 0.
        precision = (block.sampled & (block.noise > 0))[:, None] / (ratio[:, :, None] + noise)
        logdet, first = logdet + logs, first + precision.sum(axis=2)
        second = second + np.vecdot(precision, precision)
    logs, cross = sweep(cross, q - 1)

    squares, degrees = cross[..., -1, -1], model.degrees[:, None]
    scale = np.ones(squares.shape)
    if np.isfinite(degrees).any():
        scale = np.where(squares > 0, squares, np.nan) / degrees
        squares, second = degrees * np.log(scale), second - first**2 / (degrees + q - 1)
    beta, inverse = cross[..., :-1, -1], -cross[..., :-1, :-1]
    return Given(ratio, -(logdet + logs + squares) / 2, second / 2, beta, inverse, scale)


def predict(model: Hierarchy, given: Given) -> tuple[Array, Array, Array]:
    """Each area's centre and squared scale given λ, and its γ, all (B, K, areas)."""
    precision, ratio = model.precision(given.ratio), given.ratio[:, :, None]
    gamma, share = ratio * precision, model.share[:, None]
    own = share * gamma
    x, z = (array.mT.copy()[:, None] for array in (model.covariates, model.means))
    gap = x - own[:, :, None] * z[:, :, :-1]
    centre = model.offset[:, None] + own * z[:, :, -1] + (given.beta[:, :, None] @ gap)[:, :, 0]
    borrowed = model.noise[:, None] * precision + ~model.sampled[:, None]
    variance = share**2 * ratio * borrowed + model.rest[:, None]
    variance += (given.inverse.copy() @ gap * gap).sum(axis=2)
    return centre, given.scale[:, :, None] * variance, gamma


class Range(NamedTuple):
    """An interval of τ for each problem, where `λ = unit · sinh²τ`. All are (B, 1).

    In τ the posterior is smooth at 0 under each prior, and has light tails.
    """

    unit: Array
    low: Array
    high: Array

    def tau(self, share: Array) -> Array:
        """τ at some shares of the interval."""
        return self.low + (self.high - self.low) * share

    def ratio(self, share: Array) -> Array:
        """λ at some shares of the interval."""
        return self.unit * np.sinh(self.tau(share)) ** 2

    def at(self, model: Hierarchy, prior: Prior, share: Array) -> tuple[Given, Array]:
        """The fits, and the log posterior density of τ, at some shares of the interval."""
        given, tau = condition(model, self.ratio(share)), self.tau(share)
        with np.errstate(divide="ignore", invalid="ignore"):
            density = given.log_likelihood + prior(given) + np.log(np.sinh(2 * tau))
        return given, np.where(np.isfinite(density), density, -np.inf)


def whole_range(model: Hierarchy, support: tuple[float, float] = (0, np.inf)) -> Range:
    """Every λ that could matter, within the `support` of a prior on √λ."""
    unit, high = _unit(model), _REACH
    if np.isinf(model.degrees).all():
        largest = (model.sampled * (model.noise + model.means[:, :, -1] ** 2)).max(axis=1)
        high = high + np.arcsinh(np.sqrt(largest[:, None] / unit))
    ends = np.arcsinh(support / np.sqrt(unit))
    return Range(unit, ends[:, :1], np.minimum(high, ends[:, 1:]))


def between(model: Hierarchy, extent: Array) -> Range:
    """The range from one λ to another, (B, 2)."""
    unit = _unit(model)
    ends = np.arcsinh(np.sqrt(extent / unit))
    return Range(unit, ends[:, :1], ends[:, 1:])


def _unit(model: Hierarchy) -> Array:
    noisy = model.sampled & (model.noise > 0)
    unit = np.fmin.reduce(np.where(noisy, model.noise, np.nan), axis=1, keepdims=True)
    unit[(model.sampled != noisy).any(axis=1)] *= 1e-4
    return np.asarray(unit)


def narrow(model: Hierarchy, prior: Prior, span: Range, depth: float, rounds: int = 12) -> Range:
    """The part of a range outside which the log density is `depth` below its peak."""
    _, density = span.at(model, prior, _SEARCH[1:-1])
    kept = density >= density.max(axis=1, keepdims=True) - depth
    before, after = kept.argmax(axis=1), len(_SEARCH) - 1 - kept[:, ::-1].argmax(axis=1)
    ends = span.tau(_SEARCH[np.array([before, after]).T])
    found, coarse = Range(span.unit, ends[:, :1], ends[:, 1:]), after - before < 7
    if rounds > 1 and coarse.any():
        some = Range(*(array[coarse] for array in found))
        closer = narrow(model.members(coarse), prior, some, depth, rounds - 1)
        found.low[coarse], found.high[coarse] = closer.low, closer.high
    return found


def integrate(model: Hierarchy, prior: Prior, span: Range, nodes: int) -> tuple[Given, Array]:
    """The fits at Gauss-Legendre nodes, and their posterior weights (B, K)."""
    share, weights = _legendre(nodes)
    given, density = span.at(model, prior, share)
    with np.errstate(invalid="ignore"):
        weights = weights * np.exp(density - density.max(axis=1, keepdims=True))
    return given, weights / weights.sum(axis=1, keepdims=True)


@cache
def _legendre(nodes: int) -> tuple[Array, Array]:
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return (points + 1) / 2, weights
