"""Calibration: weights `d · g(x'λ)` whose totals of x equal known ones (Deville, Särndal 1992).

Units with the same x form a pattern and share g, so the solver sees only each pattern's weight.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from design_based.inputs.labels import combine
from design_based.inputs.table import Array

_TOLERANCE = 1e-11
_MOST_STEPS = 100
_NEARLY_ZERO = 1e-12


@dataclass(frozen=True, eq=False)
class Step:
    """One calibration. `x` is (patterns, q) in a well-scaled basis, and `target` its known totals.

    `margins` serves raking in a fixed number of `passes`: for each margin, every pattern's
    category and the categories' known counts. The search for λ begins at `start`, or else at 0.
    """

    x: Array
    target: Array
    method: str = "linear"
    bounds: tuple[float, float] = (-np.inf, np.inf)
    passes: int | None = None
    margins: tuple[tuple[Array, Array], ...] = ()
    start: Array | None = None

    @property
    def is_linear(self) -> bool:
        """Whether g is exactly `1 + x'λ`."""
        return self.method == "linear" and bool(np.isinf(self.bounds).all())

    def factors(self, weights: Array) -> tuple[Array, Array]:
        """g, (samples, patterns), for the patterns' weights; and which samples met the totals."""
        if self.passes is not None:
            return self._rake(weights, self.passes)
        return self._newton(weights)[:2]

    def starting_near(self, weights: Array) -> "Step":
        """The same step, quicker for weights like those of this one sample."""
        if self.passes is not None or self.is_linear:
            return self
        _, met, multipliers = self._newton(weights)
        return replace(self, start=multipliers[0]) if met[0] else self

    def of(self, patterns: Array) -> "Step":
        """The same step on finer patterns, each of which is one of its own."""
        margins = tuple((category[patterns], counts) for category, counts in self.margins)
        return replace(self, x=self.x[patterns], margins=margins)

    def gram(self, weights: Array) -> Array:
        """`Σ w x x'`, (samples, q, q)."""
        q = self.x.shape[1]
        if len(weights) < q:
            return (self.x.T * weights[:, None, :]) @ self.x
        return np.asarray(weights @ self._products)[:, _triangle(q)[2]]

    @cached_property
    def _products(self) -> Array:
        """Each pattern's `x x'`, which takes less room than `w x` for more than q samples."""
        rows, columns, _ = _triangle(self.x.shape[1])
        return self.x[:, rows] * self.x[:, columns]

    def meets(self, totals: Array, slack: float = 1e3) -> Array:
        """Which rows of totals equal the target."""
        gap = np.abs(totals - self.target).max(axis=1)
        return gap <= slack * _TOLERANCE * np.linalg.norm(self.target)

    def _newton(self, weights: Array) -> tuple[Array, Array, Array]:
        """Minimise the convex dual `Σ d G(x'λ) − target'λ`, with G' = g, by damped Newton steps.

        It gives g, which samples met the totals, and λ.
        """
        count, start = len(weights), 0 * self.target if self.start is None else self.start
        multipliers, length = np.tile(start, (count, 1)), np.ones(count)
        g, dual, totals, gram = self._at(start[None], weights)
        g, rounding = np.repeat(g, count, axis=0), 1e-13 * np.abs(weights).sum(axis=1)
        for _ in range(_MOST_STEPS):
            going = np.flatnonzero(~self.meets(totals, 1.0) & (length > 1e-12))
            if len(going) == 0:
                break
            step = solve_gram(gram[going], self.target - totals[going])
            trial = multipliers[going] + length[going, None] * step
            found = self._at(trial, weights if len(going) == count else weights[going])
            better = found[1] <= dual[going] + rounding[going]
            length[going] = np.where(better, np.minimum(16 * length[going], 1), length[going] / 4)
            for old, new in zip((multipliers, g, dual, totals, gram), (trial, *found), strict=True):
                old[going[better]] = new if better.all() else new[better]
        return g, self.meets(totals), multipliers

    def _at(self, multipliers: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
        """g at λ, and the dual up to a constant, the totals and their derivatives."""
        # A unit of weight 0 leaves the sample, yet a replicate may give it weight again.
        low, high, linear = self.bounds[0] or _NEARLY_ZERO, self.bounds[1], self.method == "linear"
        low, high = (low - 1, high - 1) if linear else np.log(np.clip([low, high], 1e-100, 1e100))
        u = inner = multipliers @ self.x.T
        if bounded := not low <= u.min() <= u.max() <= high:
            inner = np.clip(u, low, high)
        g = 1 + inner if linear else np.exp(inner)
        calibrated = weights * g
        dual = ((calibrated * g / 2) if linear else calibrated).sum(axis=1)
        slope = weights if linear else calibrated
        if bounded:
            dual += (calibrated * (u - inner)).sum(axis=1)
            # Patterns at a bound have no slope. A trace of it keeps every direction in reach.
            slope = np.where(inner == u, slope, 1e-9 * weights)
        return g, dual - multipliers @ self.target, calibrated @ self.x, self.gram(slope)

    def _rake(self, weights: Array, passes: int) -> tuple[Array, Array]:
        g, met = np.ones_like(weights), np.ones(len(weights), dtype=bool)
        for _ in range(passes):
            for category, counts in self.margins:
                current = (weights * g) @ np.eye(len(counts))[category]
                met &= (current != 0).all(axis=1)
                g = g * (counts / np.where(current != 0, current, counts))[:, category]
        return g, met


@dataclass(frozen=True, eq=False)
class Calibration:
    """The steps that a survey went through, in order, and each unit's pattern in all of them."""

    pattern: Array
    steps: tuple[Step, ...]

    @property
    def patterns(self) -> int:
        """How many patterns there are."""
        return len(self.steps[0].x)

    def then(self, later: "Calibration") -> "Calibration":
        """These steps followed by others, on the patterns of both."""
        pattern, example = combine(self.pattern, later.pattern)
        steps = (step.of(c.pattern[example]) for c in (self, later) for step in c.steps)
        return Calibration(pattern, tuple(steps))

    def starting_near(self, weights: Array) -> "Calibration":
        """The same steps, quicker for weights like these of the patterns."""
        steps, weights = [], weights[None]
        for step in self.steps:
            steps.append(step.starting_near(weights))
            weights = weights * steps[-1].factors(weights)[0]
        return replace(self, steps=tuple(steps))

    def factors(self, weights: Array) -> tuple[list[Array], Array]:
        """Each step's g for a batch of pattern weights, and which samples met every target.

        A sample that did not has g = 1.
        """
        factors, met = [], np.ones(len(weights), dtype=bool)
        for step in self.steps:
            g, ok = step.factors(weights)
            g[~ok] = 1
            factors.append(g)
            met &= ok
            if step is not self.steps[-1]:
                weights = weights * g
        return factors, met


def _triangle(size: int) -> tuple[Array, Array, Array]:
    """The rows and columns of a symmetric matrix's distinct entries, and each entry's place."""
    rows, columns = np.triu_indices(size)
    place = np.empty((size, size), dtype=np.intp)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return rows, columns, place


def solve_gram(gram: Array, right: Array) -> Array:
    """Least-squares solutions of symmetric systems, which may have lost a category."""
    return (np.linalg.pinv(gram, rtol=1e-13, hermitian=True) @ right[:, :, None])[:, :, 0]
