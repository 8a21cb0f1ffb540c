"""From draws of β and the effects to the totals of the units that were not observed.

The units come in bins of nearly one `x'β`. A bin's effect is either drawn, or `pooled` with others
of its area: then it is integrated out of the mean, and adds to the variance as an average of
independent effects does. The total is drawn about its mean, and then counted out.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from eblup.kernels.batching import Array
from eblup.models.multilevel.kernel.families import Family

POOLED = -1
_VALUES_AT_ONCE = 2**15


class Bins(NamedTuple):
    """Bins with their units' `size`, the sum of its `squares`, and their mean x.

    `spread` is the variance of their η. `columns` (bins, effects) says which row of the draws holds
    each effect, or `POOLED`. `share` is the variance of a pool's mean effect over that of one.
    """

    area: Array
    size: Array
    squares: Array
    x: Array
    spread: Array
    columns: Array
    share: Array


class Totals(NamedTuple):
    """Given each draw, (areas, draws): the sums of μ and μ², and the variance before counting."""

    first: Array
    second: Array
    variance: Array


class Predictor:
    """Predicts the totals of the `areas`."""

    def __init__(self, family: Family, bins: Bins, areas: int) -> None:
        # Like bins go together, since the number of nodes follows the widest of a block.
        order = np.lexsort((bins.area, (bins.columns == POOLED).sum(axis=1)))
        self.family, self.bins = family, Bins(*(values[order] for values in bins))
        self.size = np.bincount(bins.area, bins.size, areas)[:, None]
        self._spans: dict[int, list[tuple[slice, Array, sparse.csc_array]]] = {}

    def pooled(self, theta: Array) -> Array:
        """The variances of the effects that each bin has in a pool."""
        return (self.bins.columns == POOLED) * theta[: self.bins.columns.shape[1]] ** 2

    def expected(self, theta: Array, beta: Array, effects: Array) -> Totals:
        """`beta` and `effects` have a column for each draw."""
        effects = np.vstack([effects, np.zeros(beta.shape[1])])

        def eta(rows: slice) -> Array:
            found = self.bins.x[rows] @ beta
            for columns in self.bins.columns[rows].T:
                found += effects[columns] if (columns != POOLED).any() else 0
            return found

        return self.totals(theta, eta, beta.shape[1], 0.0)

    def totals(
        self, theta: Array, eta: Callable[[slice], Array], count: int, spread: Array | float
    ) -> Totals:
        """From so many values of `eta` for a span of bins, with a further `spread` about them."""
        bins, link, pooled = self.bins, self.family.link, self.pooled(theta)
        variance = (pooled.sum(axis=1) + bins.spread + spread)[:, None]
        # A pool's bins move together, by the part of their variance that its effects cause.
        together = (pooled * bins.share).sum(axis=1)[:, None]
        part = together / np.where(variance > 0, variance, 1)
        firsts, seconds, shared, excess = np.zeros((4, len(self.size), count))
        for rows, areas, sizes in self._in_spans(count):
            size, (first, second) = bins.size[rows, None], link.moments(eta(rows), variance[rows])
            firsts[areas] += sizes @ first
            seconds[areas] += sizes @ second
            if link.linear:
                shared[areas] += sizes @ np.sqrt(together[rows])
            elif part[rows].any():
                shared[areas] += sizes @ np.sqrt(part[rows] * np.maximum(second - first**2, 0))
            own = self.family.excess(first, second, size, bins.squares[rows, None], theta[-1])
            if np.ndim(own):
                excess[areas] += sizes @ (own / size)
        return Totals(firsts, seconds, shared**2 + excess)

    def _in_spans(self, count: int) -> list[tuple[slice, Array, sparse.csc_array]]:
        """The bins, few enough at a time for the cache: their areas, and their sizes in each."""
        bins = self.bins
        step = max(min(_VALUES_AT_ONCE >> (count - 1).bit_length(), len(bins.area)), 1)
        if step not in self._spans:
            spans = []
            for rows in (slice(i, i + step) for i in range(0, len(bins.area), step)):
                areas, place = np.unique(bins.area[rows], return_inverse=True)
                sizes = sparse.csc_array((bins.size[rows], place, np.arange(len(place) + 1)))
                spans.append((rows, areas, sizes))
            self._spans[step] = spans
        return self._spans[step]

    def drawn(self, random: np.random.Generator, totals: Totals) -> Array:
        """The totals themselves."""
        size = np.where(self.size > 0, self.size, 1.0)
        mean = self.family.link.vary(random, totals.first / size, totals.variance / size**2)
        # The units' μ differ by their variance less that of their mean.
        unequal = np.maximum(
            totals.second / size - (totals.first**2 + totals.variance) / size**2, 0
        )
        return (self.size > 0) * self.family.count(random, mean, mean**2 + unequal, size)
