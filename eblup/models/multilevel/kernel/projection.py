"""Each area's total at one θ, as a function of a single variable.

The bins' η are jointly almost normal, and an area's total is almost linear in them. So let t be
that linear part, standardised. Given t, a bin's η has the mean `E η + cov(η, t) t`, and the rest of
its variance is integrated out as a pooled effect's is. Quadrature over t then replaces draws.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from eblup.kernels.batching import Array
from eblup.models.multilevel.kernel.links import hermite
from eblup.models.multilevel.kernel.normals import skewed
from eblup.models.multilevel.kernel.posterior import Conditional
from eblup.models.multilevel.kernel.prediction import POOLED, Predictor, Totals
from eblup.models.multilevel.kernel.problem import Nesting

_MOST_NODES = 21
# The skewness is a statement about the bulk, and a cube would run away beyond it.
_BULK = 4.0


class Projected(NamedTuple):
    """The `totals` at nodes of t with these `weights`, and a bound on the variance `left_out`."""

    weights: Array
    totals: Totals
    left_out: Array


class _Outer(NamedTuple):
    """The sum of an area's outer effects: its mean, and its gap from the point of expansion.

    It moves with β by `−carry`. Given β it has a variance and a third cumulant.
    """

    mean: Array
    gap: Array
    carry: Array
    variance: Array
    third: Array


class Projection:
    """Of bins with the effects' `levels`, in which a level beyond the sample's is a new one.

    It `applies` if the effects are nested, and none but the innermost varies within an area.
    """

    def __init__(self, predictor: Predictor, levels: Array, nesting: Nesting) -> None:
        self.predictor, self.nesting, self.area = predictor, nesting, predictor.bins.area
        areas, others = len(predictor.size), np.arange(levels.shape[1]) != nesting.inner
        outer = np.full((areas, others.sum()), POOLED)
        outer[self.area] = levels[:, others]
        self._others, self._new = others, outer >= nesting.levels[others]
        self._seen = (outer != POOLED) & ~self._new
        self._columns = (outer + nesting.starts[others]) * self._seen
        self._pairs = nesting.pattern.find(self._columns[:, :, None], self._columns[:, None])

        inner = levels[:, nesting.inner]
        self._new_inner = inner >= nesting.levels[nesting.inner]
        self._seen_inner = (inner != POOLED) & ~self._new_inner
        self._group = inner * self._seen_inner
        homes = nesting.codes[self._group][:, others] == outer[self.area]
        self.applies = bool(
            nesting.is_nested
            and (nesting.loadings == 1).all()
            and (outer[self.area] == levels[:, others]).all()
            and (self._pairs >= 0)[self._seen[:, :, None] & self._seen[:, None]].all()
            and homes[self._seen_inner].all()
        )
        # A part is the bins of an area that share their inner effect.
        self._part = np.unique(inner * areas + self.area, return_inverse=True)[1]
        places = self.area, np.arange(len(inner) + 1)
        self._members = sparse.csc_array((np.ones(len(inner)), *places), (areas, len(inner)))
        # The sample's cells that have the same outer levels as each area are its kin.
        both = np.vstack([nesting.columns, np.where(self._seen, self._columns, POOLED)])
        kin = np.zeros(len(both), dtype=np.intp)
        for column in both.T + 1:
            kin = np.unique(kin * (column.max() + 1) + column, return_inverse=True)[1]
        self._kin = np.split(kin, [len(nesting.columns)])

    def at(self, fit: Conditional) -> Projected:
        """The totals under that posterior."""
        bins, link, area = self.predictor.bins, self.predictor.family.link, self.area
        outer, found, group = self._outer(fit), fit.mode.point.integrals, self._group
        sigma, seen, root = fit.theta[self.nesting.inner], self._seen_inner, fit.root
        carry, outer_variance = outer.carry[area], outer.variance[area]

        # δ is what β and the outer effects add to a group's η. Its effect takes up a share of that.
        group_x, beta = fit.group_design[0].T[group], fit.mean[: fit.p]
        delta = group_x @ (beta - fit.mode.point.latent[: fit.p]) + outer.gap[area]
        delta_moves = (group_x - carry) @ root
        delta_square = delta**2 + _squares(delta_moves) + outer_variance
        taken, bend = seen * sigma * found.slope[group], seen * sigma * fit.inner_bends[group]
        own = sigma**2 * (seen * found.variance[group] + self._new_inner)
        mean = bins.x @ beta + outer.mean[area]
        mean += seen * sigma * fit.inner_given(delta, delta_square, group)
        moves = (bins.x - carry) @ root + taken[:, None] * delta_moves
        variance = _squares(moves) + (1 + taken) ** 2 * outer_variance + own

        # The linear part has a term for each independent source: β, the outer effects, each part.
        whole = variance + bins.spread + self.predictor.pooled(fit.theta).sum(axis=1)
        slope = bins.size * link.slope(mean, whole)
        by_beta = self._members @ (slope[:, None] * moves)
        by_outer, by_part = self._members @ (slope * (1 + taken)), self._in_parts(slope)
        outer_part = (by_outer * outer.variance)[area]
        with_line = np.einsum("bp,bp->b", moves, by_beta[area]) + (1 + taken) * outer_part
        with_line += own * by_part
        sd = np.sqrt(self._members @ (slope * with_line)) + 1e-100
        loading = with_line / sd[area]

        # Adding to η tilts the inner effect's density, so its third cumulant enters thrice.
        with_delta = np.einsum("bp,bp->b", delta_moves, by_beta[area]) + outer_part
        inner = sigma**2 * by_part
        cumulant = self._members @ (
            slope * bend * (inner**2 + 3 * with_delta * (inner + with_delta))
        )
        cumulant += by_beta**2 * by_beta @ fit.beta_skewness + by_outer**3 * outer.third
        nodes, weights = hermite(min(int(5 + 5 * np.abs(loading).max(initial=0)), _MOST_NODES))
        bulk = nodes.clip(-_BULK, _BULK)
        t = skewed(bulk, (cumulant / sd**3)[:, None]) + (nodes - bulk)

        rest = np.maximum(variance - loading**2, 0)
        totals = self.predictor.totals(
            fit.theta, lambda b: mean[b, None] + loading[b, None] * t[area[b]], len(nodes), rest
        )
        return Projected(weights, totals, self._left_out(slope, rest, own))

    def _outer(self, fit: Conditional) -> _Outer:
        columns, sigmas, p = self._columns, fit.theta[: len(self._others)][self._others], fit.p
        design = sigmas * self._seen
        variance = np.einsum(
            "aj,ajk,ak->a", design, fit.information.factor.inverse[self._pairs], design
        )
        cells, own = self._kin
        bends = np.bincount(cells, fit.cell_thirds, len(cells) + len(own))[own]
        return _Outer(
            (design * fit.mean[p:][columns]).sum(axis=1),
            (design * (fit.mean - fit.mode.point.latent)[p:][columns]).sum(axis=1),
            np.einsum("ak,akp->ap", design, fit.information.carry[columns]),
            variance + self._new @ sigmas**2,
            bends * variance**3,
        )

    def _left_out(self, slope: Array, rest: Array, own: Array) -> Array:
        """A normal term of variance v adds `(μ″v)²/2` to the variance, and |μ″| is at most μ′."""
        if self.predictor.family.link.linear:
            return np.zeros(len(self.predictor.size))
        curved = slope * np.expm1(np.minimum(rest, 50))
        alone = curved * np.minimum(own / (rest + 1e-300), 1)
        shared = self._members @ (curved - alone)
        return (self._members @ (alone * self._in_parts(alone)) + shared**2) / 2

    def _in_parts(self, values: Array) -> Array:
        """For each bin, the sum over its part."""
        return np.bincount(self._part, values)[self._part]


def _squares(rows: Array) -> Array:
    return np.einsum("bp,bp->b", rows, rows)
