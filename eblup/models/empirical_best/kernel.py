"""Best predictions under `y = x'β + u_area + v_psu + k e`, for many outcomes of the same units.

θ is (σ²_u, σ²_psu, σ²_e). With `A = Σ 1/k²`, a PSU's mean has the precision
`τ = 1/(σ²_psu + σ²_e/A)` about its area's. So the PSUs are the units of a nested-error model, and
its likelihood, `kernels.one_way`, serves with `T = Σ τ` as an area's weight. The area's effect is
left with the variance `d = σ²_u/(1 + σ²_u T)`.

The multilevel engine finds θ for the sample. Here it is only moved, for a bootstrap's replicates.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from eblup.kernels.batching import Array
from eblup.kernels.elimination import sweep
from eblup.kernels.one_way import one_way

_NUDGE = 1e-3


class Design(NamedTuple):
    """The units' x and `psu`, and each PSU's `home` among so many `areas`.

    A unit's likelihood counts `weight` times within its PSU, and a PSU's `group_weight` times.
    """

    x: Array
    psu: Array
    home: Array
    areas: int
    weight: Array
    group_weight: Array


class Reduced(NamedTuple):
    """The PSUs' means of x and then of B outcomes, by columns, and the products about them."""

    means: Array
    within: Array


class Solved(NamedTuple):
    """β, û and v̂ by columns; each area's d, and each PSU's `γ = σ²_psu τ`; and the deviance."""

    beta: Array
    areas: Array
    psus: Array
    doubt: Array
    gamma: Array
    deviance: Array


class Nested:
    """A design under the precisions 1/k². If `restricted`, its likelihood is REML's."""

    def __init__(self, design: Design, precision: Array, restricted: bool) -> None:
        x, psu, home, areas, weight, self.group_weight = design
        self.design, self.restricted, self.columns = design, restricted, x.shape[1]
        own = weight * precision
        self.total, self.counted = np.bincount(psu, own), own * self.group_weight[psu]
        self.mean = sparse.csr_array((own / self.total[psu], (psu, np.arange(len(psu)))))
        entries = np.ones(len(home)), (home, np.arange(len(home)))
        self.by_area = sparse.csr_array(entries, shape=(areas, len(home)))
        self.spare = self.group_weight[psu] @ weight - self.group_weight.sum()

    def reduced(self, y: Array) -> Reduced:
        """From outcomes (n, B)."""
        z = np.hstack([self.design.x, y])
        means = self.mean @ z
        z -= means[self.design.psu]
        z *= np.sqrt(self.counted)[:, None]
        return Reduced(means, z.T @ z)

    def one(self, z: Reduced, outcome: int) -> Reduced:
        """With a single one of the outcomes."""
        kept = [*range(self.columns), self.columns + outcome]
        return Reduced(z.means[:, kept], z.within[np.ix_(kept, kept)])

    def solved(self, theta: Array, z: Reduced) -> Solved:
        """At one θ."""
        (sigma2_u, sigma2_psu, sigma2_e), p, home = theta, self.columns, self.design.home
        tau = 1 / (sigma2_psu + sigma2_e / self.total)
        weight = self.group_weight * tau
        total = self.by_area @ weight
        means = self.by_area @ (weight[:, None] * z.means) / np.where(total, total, 1)[:, None]
        gaps = z.means - means[home]
        within = z.within / sigma2_e + (gaps.T * weight) @ gaps
        logdet, cross = one_way(sigma2_u, total, 1.0, means.T, within)
        logdet += self.spare * np.log(sigma2_e) - self.group_weight @ np.log(tau)
        of_beta, swept = sweep(cross, p)
        beta, deviance = swept[:p, p:], logdet + self.restricted * of_beta + swept.diagonal()[p:]

        doubt, gamma = sigma2_u / (1 + sigma2_u * total), sigma2_psu * tau
        areas = (doubt * total)[:, None] * (means[:, p:] - means[:, :p] @ beta)
        psus = gamma[:, None] * (z.means[:, p:] - z.means[:, :p] @ beta - areas[home])
        return Solved(beta, areas, psus, doubt, gamma, deviance)


class Scoring:
    """One step of Fisher scoring from θ, in its `free` parts.

    For outcomes that were drawn at θ, that is as precise as the maximum (Andrews 2002). Under REML
    it is Rao's MINQUE, which in a balanced sample is the maximum.
    """

    def __init__(self, nested: Nested, theta: Array, free: Array) -> None:
        self.nested, self.theta, self.free = nested, theta, free
        # A variance of 0 is nudged both ways too, by too little to leave any V singular.
        of_psu = theta[1] + theta[2] / nested.total
        of_area = theta[0] + 1 / (nested.by_area @ (nested.group_weight / of_psu)).max()
        self._steps = np.diag(_NUDGE * np.array([of_area, of_psu.min(), theta[2]]))[free]
        zero = nested.reduced(np.zeros((len(nested.counted), 1)))

        def logdet(at: Array) -> Array:
            return nested.solved(at, zero).deviance[0]

        # The deviance's expected curvature is the opposite of that of its log determinants.
        curvature = -self._slopes(lambda at: self._slopes(logdet, at), theta)
        self._move = self._steps.T @ np.linalg.pinv(curvature, hermitian=True)

    def moved(self, y: Reduced) -> Array:
        """θ for each outcome, (B, 3). None of its parts is below 0."""
        slopes = self._slopes(lambda at: self.nested.solved(at, y).deviance, self.theta)
        return np.maximum(self.theta - (self._move @ slopes).T, 0)

    def _slopes(self, function: Callable[[Array], Array], at: Array) -> Array:
        return np.array([function(at + step) - function(at - step) for step in self._steps]) / 2
