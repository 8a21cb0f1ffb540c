"""Effects whose levels are correlated: over a map, over time, or as sampling errors are."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from eblup.kernels.batching import Array
from eblup.models.multilevel.kernel.factor import Factor, factored
from eblup.models.multilevel.kernel.pattern import Pattern

# It lets an intrinsic precision be factored. The constraints take out the directions that it holds.
_JITTER = 1e-7
_MOST_SOLVED = 2500
# At this correlation a precision has all the entries that it can have.
ANY_RHO = 0.5


@dataclass(frozen=True, eq=False)
class Structure:
    """Levels z with the `precision` at a correlation ρ, and with `constraints @ z = 0`.

    Only one that `has_rho` depends on ρ. One that is `known` has the standard deviation 1.
    """

    precision: Callable[[float], sparse.csr_array]
    constraints: sparse.csr_array | None = None
    has_rho: bool = False
    known: bool = False

    def factor(self, rho: float) -> Factor:
        """Of the precision."""
        return factored(self._pattern, self._pattern.values(self.precision(rho)))

    @cached_property
    def _pattern(self) -> Pattern:
        return Pattern(self.precision(ANY_RHO), self.constraints)


def on_map(links: sparse.csr_array) -> Structure:
    """The scaled intrinsic autoregression of BYM2 (Riebler et al. 2016; Freni-Sterrantino 2018).

    Each connected part adds up to 0, and the geometric mean of its variances is 1. An island is
    standard normal. Any link counts as a border, whatever its weight or direction.
    """
    borders = sparse.csr_array((links + links.T) > 0, dtype=float)
    degree, part = (
        borders.sum(axis=1),
        sparse.csgraph.connected_components(borders, directed=False)[1],
    )
    linked = np.flatnonzero(degree)
    rows = np.unique(part[linked], return_inverse=True)[1]
    sums = sparse.csr_array((np.ones(len(linked)), (rows, linked)), (rows.max() + 1, len(part)))
    plain = sparse.diags_array(np.where(degree > 0, degree + _JITTER, 1), format="csr") - borders
    factor = Structure(partial(_constant, plain), sums).factor(0)
    if factor.exact or len(part) > _MOST_SOLVED:
        logs = np.log(factor.inverse[factor.pattern.diagonal])
    else:
        logs = np.log(factor.forms(sparse.eye_array(len(part), format="csr")))
    scale = np.exp(np.bincount(part, logs) / np.bincount(part))[part]
    plain.data *= scale[plain.indices]
    return Structure(partial(_constant, plain), sums)


def over_time(kind: str, places: Array, series: int) -> Structure:
    """So many independent series, each with a level for every period at these `places`.

    An `"ar1"` series has variance 1. A `"random_walk"` has steps of variance 1, from 0 a step
    before the first period.
    """
    return Structure(partial(_of_series, kind, places, series), has_rho=kind == "ar1")


def of_errors(correlation: Array, area: Array, period: Array) -> tuple[Structure, float]:
    """Rows' errors of variance 1, as an effect plus an independent part, whose variance is given.

    `correlation` is that between an area's periods.
    """
    independent, periods = np.linalg.eigvalsh(correlation)[0] / 2, len(correlation)
    row = np.full((area.max() + 1, periods), -1)
    row[area, period] = np.arange(len(area))
    both = (row[:, :, None] >= 0) & (row[:, None] >= 0)
    blocks = np.where(both, correlation - independent * np.eye(periods), np.eye(periods))
    a, s, t = np.nonzero(both)
    precision = sparse.csr_array((np.linalg.inv(blocks)[both], (row[a, s], row[a, t])))
    return Structure(partial(_constant, precision), known=True), float(independent)


def _constant(precision: sparse.csr_array, rho: float) -> sparse.csr_array:
    return precision


def _of_series(kind: str, places: Array, series: int, rho: float) -> sparse.csr_array:
    lags, steps = np.abs(places[:, None] - places), places - places.min() + 1.0
    covariance = rho**lags if kind == "ar1" else np.minimum(steps[:, None], steps)
    # Both are Markov chains, so all but the entries of successive periods are rounding errors.
    rank = np.argsort(np.argsort(places))
    precision = np.linalg.inv(covariance) * (np.abs(rank[:, None] - rank) <= 1)
    return sparse.kron(sparse.eye_array(series), sparse.csr_array(precision), format="csr")
