"""Best predictions under `y = x'β + u_area + v_psu + k e`, for many outcomes of the same units.

θ is (σ²_u, σ²_psu, σ²_e). With `A = Σ 1/k²` and `τ = 1/(σ²_psu + σ²_e/A)` for a PSU, `T = Σ τ` and
`d = σ²_u/(1 + σ²_u T)` for an area, and z = [x y] with PSU means z̄ and cross-products W about them:

    log|V| = (n − PSUs) log σ²_e − Σ log τ + Σ log(1 + σ²_u T) + constant,
    Z'V⁻¹Z = W/σ²_e + Σ τ z̄ z̄' − Σ d (Σ τ z̄)(Σ τ z̄)'.

The multilevel engine finds θ for the sample. Here it is only moved, for a bootstrap's replicates.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from eblup.kernels.batching import Array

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
    """B outcomes by columns: the PSUs' means, and the products about them with x and with y."""

    means: Array
    xy: Array
    yy: Array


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
        self.design, self.restricted = design, restricted
        own = weight * precision
        self.total, self.counted = np.bincount(psu, own), own * self.group_weight[psu]
        self.mean = sparse.csr_array((own / self.total[psu], (psu, np.arange(len(psu)))))
        entries = np.ones(len(home)), (home, np.arange(len(home)))
        self.by_area = sparse.csr_array(entries, shape=(areas, len(home)))
        self.x = self.mean @ x
        centred = x - self.x[psu]
        self.scores = centred.T * self.counted
        self.within = self.scores @ centred
        self.spare = self.group_weight[psu] @ weight - self.group_weight.sum()

    def reduced(self, y: Array) -> Reduced:
        """From outcomes (n, B)."""
        means = self.mean @ y
        squares = self.counted @ y**2 - (self.total * self.group_weight) @ means**2
        return Reduced(means, self.scores @ y, squares)

    def solved(self, theta: Array, y: Reduced) -> Solved:
        """At one θ."""
        sigma2_u, sigma2_psu, sigma2_e = theta
        tau = 1 / (sigma2_psu + sigma2_e / self.total)
        weight = (self.group_weight * tau)[:, None]
        inflation = 1 + sigma2_u * (self.by_area @ weight)
        doubt, of_x, of_y = sigma2_u / inflation, weight * self.x, weight * y.means
        sum_x, sum_y = self.by_area @ of_x, self.by_area @ of_y
        xx = self.within / sigma2_e + self.x.T @ of_x - sum_x.T @ (doubt * sum_x)
        xy = y.xy / sigma2_e + self.x.T @ of_y - sum_x.T @ (doubt * sum_y)
        yy = y.yy / sigma2_e + (y.means * of_y).sum(axis=0) - (doubt * sum_y**2).sum(axis=0)
        beta = np.linalg.solve(xx, xy)
        logdet = self.spare * np.log(sigma2_e) - self.group_weight @ np.log(tau)
        logdet += np.log(inflation).sum() + self.restricted * np.linalg.slogdet(xx)[1]
        areas, gamma = doubt * (sum_y - sum_x @ beta), sigma2_psu * tau
        psus = gamma[:, None] * (y.means - self.x @ beta - areas[self.design.home])
        return Solved(beta, areas, psus, doubt[:, 0], gamma, logdet + yy - (beta * xy).sum(axis=0))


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
