"""The coordinates in which θ is sought, and its prior."""

import numpy as np

from eblup.kernels.batching import Array
from eblup.models.multilevel.kernel.problem import Problem

_START, _MOST_RHO = 0.5, 0.9999
# On a link's scale, a larger standard deviation puts nearly every mean at an end of its range.
LARGEST_SD = 6.0


class Coordinates:
    """A point has an entry for each part of θ that is not known.

    For the likelihood a standard deviation is its own coordinate, so that 0 is no boundary but a
    mirror; only that of continuous errors is logged. The posterior is nearly normal in the cube
    roots. A correlation is `tanh 2c`.
    """

    def __init__(self, problem: Problem, prior_mean: float | None) -> None:
        structures, family = problem.nesting.structures, problem.family
        self.problem, self.prior_mean = problem, prior_mean
        has_rho, has_d = problem.nesting.has_rho, family.dispersion is not None
        known = [own is not None and own.known for own in structures]
        self.free = ~np.array(known + [False] * (has_rho + has_d))
        self.is_rho = np.array([False] * len(known) + [True] * has_rho + [False] * has_d)[self.free]
        self.is_logged = np.zeros(len(self.is_rho), dtype=bool)
        self.is_logged[-1] = not family.counts and has_d and prior_mean is None
        self.may_vanish = ~self.is_rho & ~self.is_logged
        # The map's effect and the area's are the two parts of one BYM2 effect.
        self._map = [k for k, s in enumerate(structures) if s and s.constraints is not None]

    def theta(self, point: Array) -> Array:
        """θ, of one point or of rows of them."""
        own = np.abs(point) if self.prior_mean is None else point**3
        own = np.where(self.is_logged, np.exp(point * self.is_logged), own)
        theta = np.ones((*point.shape[:-1], len(self.free)))
        theta[..., self.free] = np.where(
            self.is_rho, _MOST_RHO * np.tanh(2 * point.clip(-8, 8)), own
        )
        return theta

    def point(self, theta: Array) -> Array:
        """The inverse of that."""
        own = theta[self.free]
        point = own.copy() if self.prior_mean is None else np.cbrt(own)
        point[self.is_logged] = np.log(own[self.is_logged])
        point[self.is_rho] = np.arctanh(own[self.is_rho] / _MOST_RHO) / 2
        return point

    def start(self) -> Array:
        """For a normal outcome, of variance 1, the effects share what is not within cells."""
        problem, theta = self.problem, np.full(len(self.free), _START)
        if problem.within is not None:
            own = problem.within[-1, -1] / problem.spare if problem.spare > 0 else 0.5
            own = np.clip(own, 1e-12, 0.95)
            theta = np.sqrt([*[(1 - own) / (len(theta) - 1)] * (len(theta) - 1), own])
        return self.point(theta)

    def log_prior(self, point: Array) -> float:
        """Exponential on each standard deviation, and uniform on a correlation and on BYM2's φ.

        The likelihood has only a penalty beyond `LARGEST_SD`, since it may rise without end.
        """
        if self.prior_mean is None:
            beyond = np.maximum(np.abs(point[self.may_vanish]) - LARGEST_SD, 0)
            return 0.0 if self.problem.family.link.linear else -float((beyond**3).sum())
        roots = point[~self.is_rho]
        if not (roots > 0).all():
            return -np.inf
        density = 2 * np.log(roots).sum() - (roots**3).sum() / self.prior_mean
        density -= 2 * np.logaddexp(2 * point[self.is_rho], -2 * point[self.is_rho]).sum()
        for k in self._map:
            parts = self.theta(point)[[0, k]]
            whole = np.hypot(*parts)
            density += (parts.sum() - whole) / self.prior_mean + np.log(parts.prod() / whole**3)
        return float(density)
