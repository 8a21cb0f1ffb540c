"""The innermost effect, integrated out of each group by adaptive Gauss-Hermite quadrature.

A group's likelihood is `L = ∫ Π f(y_i | η_i + σz) φ(z) dz`. With s and −W the first two derivatives
of a row's log density, and means taken over the posterior of z, log L has the gradient `E s` in η
and the Hessian `cov(s) − diag(E W)` (Louis 1982). The covariance is taken as `c c'`, where
`c = cov(s, S)/sd(S)` and `S = Σ s`. That is exact for whatever moves a group's rows together.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eblup.kernels.batching import Array
from eblup.kernels.compiling import Compiled
from eblup.kernels.settings import kernel_settings
from eblup.kernels.threads import in_threads
from eblup.models.multilevel.kernel.families import Family
from eblup.models.multilevel.kernel.links import hermite

_BLOCK = 48 * 1024  # rows times nodes
_MOST_STEPS = 60
# The bends are divided by σ², so it is never quite 0.
_LEAST_SIGMA = 1e-5


class Rows(NamedTuple):
    """Rows in the order of their groups. A row's log density counts `weight` times."""

    y: Array
    size: Array
    weight: Array


class Integrals(NamedTuple):
    """For each row `E s`, `E W` and c. For each group log L, and the posterior of z.

    When all of a group's η move together, `bend` is the derivative of a row's `−E W`, `group_bend`
    the second derivative of its `E s`, and `slope` the derivative of z's mean.
    """

    score: Array
    weight: Array
    shared: Array
    bend: Array
    group_bend: Array
    log_likelihood: Array
    mode: Array
    mean: Array
    variance: Array
    third: Array
    slope: Array


class Integrator:
    """The integrals of groups that have these `counts` of rows, by a rule of so many `nodes`.

    Newton's method seeks the rule's centre until a step is within `last_step` standard deviations.
    JAX differentiates the density. The sums over groups are NumPy's, and go in blocks that fit the
    processor's cache, which together takes a quarter of the time of one JAX function.
    """

    def __init__(
        self, family: Family, rows: Rows, counts: Array, nodes: int, last_step: float
    ) -> None:
        self._last_step = last_step
        self._blocks: list[tuple[slice, slice, _Block]] = []
        ends, first = counts.cumsum(), 0
        room = max(_BLOCK // max(nodes, 4) // 1024, 1) * 1024
        while first < len(counts):
            start = ends[first] - counts[first]
            last = max(int(np.searchsorted(ends, start + room, "right")), first + 1)
            own, groups = slice(start, ends[last - 1]), slice(first, last)
            block = _Block(family, Rows(*(values[own] for values in rows)), counts[groups], nodes)
            self._blocks.append((own, groups, block))
            first = last

    def __call__(self, eta: Array, sigma: float, d: float, start: Array) -> Integrals:
        """At η, the effect's σ and the family's d, seeking the modes from a `start`."""

        def integrate(item: tuple[slice, slice, _Block]) -> Integrals:
            rows, groups, block = item
            with np.errstate(all="ignore"):
                return block.integrate(eta[rows], sigma, d, start[groups], self._last_step)

        if len(self._blocks) == 1:
            return integrate(self._blocks[0])
        return Integrals(
            *map(np.concatenate, zip(*in_threads(integrate, self._blocks), strict=True))
        )


class _Block:
    def __init__(self, family: Family, rows: Rows, counts: Array, nodes: int) -> None:
        self.family, self.counts, self.nodes = family, counts, nodes
        self.starts, self.width = counts.cumsum() - counts, int(counts.sum())
        self.spare = _bucket(self.width) - self.width
        self._counts = np.append(counts[:-1], counts[-1] + self.spare)
        with kernel_settings():
            self._rows = jax.device_put(
                np.take(rows, np.arange(self.width + self.spare), 1, mode="clip")
            )

    def integrate(
        self, eta: Array, sigma: float, d: float, start: Array, last_step: float
    ) -> Integrals:
        eta = np.concatenate([eta, np.zeros(self.spare)])

        def derivatives(z: Array, first: int) -> Array:
            at = (sigma * z).repeat(self._counts, axis=-1)
            at += eta
            found = _derivatives(self.family, first)(at, self._rows, np.float64(d))
            return np.asarray(found)[..., : self.width]

        def slope_and_precision(z: Array) -> tuple[Array, Array]:
            s, w = self._total(derivatives(z, 1))
            return sigma * s - z, 1 + sigma**2 * np.maximum(w, 0)

        if self.family.link.linear:
            return self._normal(sigma, *derivatives(0 * start, 0))
        sigma = max(sigma, _LEAST_SIGMA)
        mode, precision = _mode(slope_and_precision, start, 2 / sigma, last_step)
        scale, (nodes, weights) = precision**-0.5, hermite(self.nodes)
        z = mode + scale * nodes[:, None]
        value, s, w = derivatives(z, 0)
        heights = self._total(value) - z**2 / 2 + (nodes**2 / 2 + np.log(weights))[:, None]
        top = heights.max(axis=0)
        mass = np.exp(heights - top)
        chance = mass / mass.sum(axis=0)

        def mean(values: Array, by: Array = chance) -> Array:
            return np.einsum("qn,qn->n", by, values)

        together, centre = self._total(s), mean(z)
        together, gap = together - mean(together), z - centre
        variance, spread = mean(gap**2), mean(together**2)
        # Adding to every η tilts z's density by `exp(z/σ)`, so derivatives are covariances with z.
        against = together, (gap**2 - variance) / sigma**2, -gap / sigma
        shared, group_bend, bend = (
            mean(values, self._each(chance * by))
            for values, by in zip((s, s, w), against, strict=True)
        )
        by_row = self._each(chance)
        s, w = mean(s, by_row), mean(w, by_row)
        # By parts, `E S = E z/σ` and `Σ E W − var S = (1 − var z)/σ²`. A large group's left sides
        # are small differences, so it takes the right sides in proportion to its information.
        score, weight = self._total(s), np.maximum(self._total(w), 0)
        kept = 1 / (1 + sigma**2 * weight)
        s += w * self._each(sigma * kept * (centre - sigma * score))
        wanted = np.maximum(weight * (1 - kept) + kept * (spread - weight * (1 - variance)), 0)
        shared *= self._each(np.sqrt(wanted) / np.where(spread > 0, spread, np.inf))
        height, third = top + np.log(mass.sum(axis=0) * scale), mean(gap**2 * gap)
        of_groups = height, mode, centre, variance, third, mean(gap * together)
        return Integrals(s, w, shared, bend, group_bend, *of_groups)

    def _normal(self, sigma: float, value: Array, s: Array, w: Array) -> Integrals:
        """The log density is quadratic, so its derivatives at z = 0 give the integrals exactly."""
        score, weight = self._total(s), self._total(w)
        variance = 1 / (1 + sigma**2 * weight)
        mean, sd = sigma * score * variance, np.sqrt(variance)
        height = self._total(value) + sigma * score * mean / 2 + np.log(sd)
        moved, spread = (w * self._each(sigma * v) for v in (mean, sd))
        flat = np.zeros(len(w))
        of_groups = height, mean, mean, variance, 0 * mean, -sigma * weight * variance
        return Integrals(s - moved, w, spread, flat, flat, *of_groups)

    def _each(self, values: Array) -> Array:
        """A group's value for each of its rows."""
        return values if len(self.counts) == self.width else values.repeat(self.counts, axis=-1)

    def _total(self, values: Array) -> Array:
        if len(self.counts) == self.width:
            return values
        return np.add.reduceat(values, self.starts, axis=-1)


@cache
def _derivatives(family: Family, first: int) -> Callable[..., Any]:
    """A row's log density, s and W, from the `first` of those on."""

    def derivatives(eta: Any, rows: Any, d: Any) -> Any:
        (y, size, weight), ones = rows, jnp.ones_like(eta)

        def with_slope(at: Any) -> Any:
            return jax.jvp(lambda t: weight * family.log_density(y, t, size, d), (at,), (ones,))

        (value, s), (_, bend) = jax.jvp(with_slope, (eta,), (ones,))
        return jnp.stack([value, s, -bend][first:])

    return Compiled(derivatives, optimise_from=0)


def _mode(
    function: Callable[[Array], tuple[Array, Array]], z: Array, longest: float, last_step: float
) -> tuple[Array, Array]:
    """Newton's method in every group. A step that leaves the root's bracket is a bisection."""
    low, high = np.full_like(z, -np.inf), np.full_like(z, np.inf)
    for _ in range(_MOST_STEPS):
        slope, precision = function(z)
        low, high = np.where(slope > 0, z, low), np.where(slope > 0, high, z)
        new = z + (slope / precision).clip(-longest, longest)
        z, before = np.where((new >= low) & (new <= high), new, (low + high) / 2), z
        if not (np.abs(z - before) * np.sqrt(precision)).max() > last_step:
            break
    return z, precision


def _bucket(count: int) -> int:
    """Problems share a few shapes, each of which costs a compilation."""
    step = 512 if count <= 512 else 1024 if count <= _BLOCK // 4 else 1 << count.bit_length() - 3
    return -(-count // step) * step
