"""A generalised variance function, a product of powers, fitted by gamma quasi-likelihood.

A variance on d degrees of freedom is about `ψ χ²_d/d`, which is a gamma model with weight d.
Unlike a regression of log v it needs no back-transformation, and it can use a variance of 0.
Arrays are (samples, areas). Areas of weight 0 are predicted but not fitted.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from design_based.inputs.table import Array
from design_based.totals import ratio

FEWEST_AREAS = 5
_MOST_ROUNDS = 200


class Term(NamedTuple):
    """The factor `base^b`, with b from `low` to `high`.

    b is `usual` if fewer than five areas, or one value of the base, are fitted. If the term is
    `doubted`, b leaves that value only as far as the areas give `evidence`.
    """

    base: Array
    low: float
    high: float
    usual: float = 0.0
    doubted: bool = False


def smooth(variance: Array, n: Array, weight: Array, terms: Sequence[Term] = ()) -> Array:
    """The fitted variances `a n^b`, with b from −2 to 0, times any further terms."""
    # The further terms go first, so that n does not take up what they explain.
    found = factors(variance, weight, [*terms, Term(n, -2.0, 0.0, -1.0)], _MOST_ROUNDS)
    return np.asarray(found.prod(axis=0))


def factors(variance: Array, weight: Array, terms: Sequence[Term], rounds: int = 1) -> Array:
    """Each term's factor of the fitted variances, with a geometric mean of 1, and then the scale.

    The powers are fitted in turn, until they settle or for some `rounds`.
    """
    variance = np.where(weight > 0, variance, 0.0)
    logs = [np.log(np.where(term.base > 0, term.base, 1.0)) for term in terms]
    logs = [x - mean(x, weight) for x in logs]
    found = np.exp([term.usual * x for term, x in zip(terms, logs, strict=True)])
    for _ in range(rounds):
        before = found.copy()
        for i, (term, x) in enumerate(zip(terms, logs, strict=True)):
            left = variance * found[i] / found.prod(axis=0)
            found[i] = np.exp(_power(left, x, weight, term) * x)
        if not (np.abs(found / before - 1) > 1e-10).any():
            break
    scale = mean(variance / found.prod(axis=0), weight)
    return np.concatenate([found, np.broadcast_to(scale, (1, *found.shape[1:]))])


def mean(values: Array, weight: Array) -> Array:
    """The weighted mean over areas, (samples, 1)."""
    total = (weight * np.where(weight > 0, values, 0.0)).sum(axis=1, keepdims=True)
    return np.asarray(ratio(total, weight.sum(axis=1, keepdims=True)))


def evidence(t: Array) -> Array:
    """0 up to two standard errors, and 1 from three. Replicates would magnify a sudden step."""
    return np.asarray(np.clip(np.nan_to_num(t) - 2, 0, 1))


def _power(variance: Array, x: Array, weight: Array, term: Term) -> Array:
    # With the scale profiled out, the score for b is Σ d v x exp(−b x), which falls as b rises.
    weighted = weight * variance
    low, high = (np.full((len(weight), 1), limit) for limit in (term.low, term.high))
    for _ in range(48):
        power = (low + high) / 2
        rising = (weighted * x * np.exp(-power * x)).sum(axis=1, keepdims=True) > 0
        low, high = np.where(rising, power, low), np.where(rising, high, power)
    informative = (weighted > 0).sum(axis=1, keepdims=True) >= FEWEST_AREAS
    informative &= mean(x**2, weight) > 1e-12
    departure = np.where(informative, (low + high) / 2 - term.usual, 0.0)
    if term.doubted:
        left = variance * np.exp(-power * x)
        dispersion = mean(weight * (ratio(left, mean(left, weight)) - 1) ** 2, weight > 0)
        information = (weight * x**2).sum(axis=1, keepdims=True) / np.maximum(dispersion, 2)
        departure = departure * evidence(np.abs(departure) * np.sqrt(information))
    return term.usual + departure
