"""The coordinates in which θ is sought, and its prior."""

import numpy as np

from eblup.kernels.batching import Array
from eblup.models.multilevel.kernel.problem import Problem

_START = 0.5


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
        """θ."""
        own = np.abs(point) if self.prior_mean is None else point**3
        own = np.where(self.is_logged, np.exp(point * self.is_logged), own)
        theta = np.ones(len(self.free))
        theta[self.free] = np.where(self.is_rho, 0.9999 * np.tanh(2 * point), own)
        return theta

    def point(self, sd: Array) -> Array:
        """The point of these free standard deviations, with any correlation at its start."""
        point = np.where(self.is_logged, np.log(sd), sd if self.prior_mean is None else np.cbrt(sd))
        return np.where(self.is_rho, 0.25, point)

    def start(self) -> Array:
        """For a normal outcome, of variance 1, the effects share what is not within cells."""
        problem, sd = self.problem, np.full(len(self.is_rho), _START)
        if problem.within is not None:
            own = problem.within[-1, -1] / problem.spare if problem.spare > 0 else 0.5
            own = np.clip(own, 1e-12, 0.95)
            sd = np.sqrt([*[(1 - own) / (len(sd) - 1)] * (len(sd) - 1), own])
        return self.point(sd)

    def log_prior(self, point: Array) -> float:
        """Exponential on each standard deviation, and uniform on a correlation and on BYM2's φ."""
        if self.prior_mean is None:
            return 0.0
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
