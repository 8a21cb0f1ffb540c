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
from eblup.kernels.settings import kernel_settings
from eblup.models.multilevel.kernel.families import Family
from eblup.models.multilevel.kernel.links import hermite

_MOST_STEPS = 60
# Newton's method squares the error, so a step of this many standard deviations is the last.
_LAST_STEP = 1e-2


class Rows(NamedTuple):
    """Rows in the order of their groups. A row's log density counts `weight` times."""

    y: Array
    size: Array
    weight: Array


class Integrals(NamedTuple):
    """For each row `E s`, `E W` and c. For each group log L, and the posterior of z.

    `slope` is the derivative of z's mean when all the group's η move together.
    """

    score: Array
    weight: Array
    shared: Array
    log_likelihood: Array
    mode: Array
    mean: Array
    variance: Array
    third: Array
    slope: Array


class Integrator:
    """The integrals of groups that have these `counts` of rows, by a rule of so many `nodes`.

    JAX differentiates the density. The sums over groups are NumPy's, which takes a fifth of the
    time for them.
    """

    def __init__(self, family: Family, rows: Rows, counts: Array, nodes: int) -> None:
        self.family, self.counts, self.nodes = family, counts, nodes
        self.starts, self.width = counts.cumsum() - counts, int(counts.sum())
        spare = _bucket(self.width) - self.width
        self._counts = np.append(counts[:-1], counts[-1] + spare)
        with kernel_settings():
            self._rows = [jnp.asarray(np.pad(values, (0, spare), mode="edge")) for values in rows]

    def __call__(self, eta: Array, sigma: Array, d: float, start: Array) -> Integrals:
        """At η, each group's σ and the family's d, seeking the modes from a `start`."""
        eta = np.concatenate([eta, np.zeros(self._counts[-1] - self.counts[-1])])

        def derivatives(z: Array, first: int) -> list[Array]:
            at = np.repeat(sigma * z, self._counts, axis=-1)
            at += eta
            found = _derivatives(self.family, first)(at, *self._rows, np.float64(d))
            return [np.asarray(values)[..., : self.width] for values in found]

        def slope_and_precision(z: Array) -> tuple[Array, Array]:
            s, w = map(self._total, derivatives(z, 1))
            return sigma * s - z, 1 + sigma**2 * np.maximum(w, 0)

        with kernel_settings():
            longest = None if self.family.link.linear else 2 / (np.abs(sigma) + 1e-300)
            mode, precision = _mode(slope_and_precision, start, longest)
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
        spread = np.sqrt(mean(together**2))
        contrast = chance * together / np.where(spread > 0, spread, np.inf)
        by_row = np.repeat(chance, self.counts, axis=1)
        return Integrals(
            mean(s, by_row),
            mean(w, by_row),
            mean(s, np.repeat(contrast, self.counts, axis=1)),
            top + np.log(mass.sum(axis=0) * scale),
            mode,
            centre,
            mean(gap**2),
            mean(gap**2 * gap),
            mean(gap * together),
        )

    def _total(self, values: Array) -> Array:
        if len(self.counts) == self.width:
            return values
        return np.add.reduceat(values, self.starts, axis=-1)


@cache
def _derivatives(family: Family, first: int) -> Callable[..., Any]:
    """A row's log density, s and W, from the `first` of those on."""

    def derivatives(eta: Any, y: Any, size: Any, weight: Any, d: Any) -> Any:
        ones = jnp.ones_like(eta)

        def with_slope(at: Any) -> Any:
            return jax.jvp(lambda t: weight * family.log_density(y, t, size, d), (at,), (ones,))

        (value, s), (_, bend) = jax.jvp(with_slope, (eta,), (ones,))
        return (value, s, -bend)[first:]

    return jax.jit(derivatives)


def _mode(
    function: Callable[[Array], tuple[Array, Array]], z: Array, longest: Array | None
) -> tuple[Array, Array]:
    """Newton's method in every group. A step that leaves the root's bracket is a bisection.

    With no `longest` step the function is linear, and one step is exact.
    """
    low, high = np.full_like(z, -np.inf), np.full_like(z, np.inf)
    for _ in range(_MOST_STEPS):
        slope, precision = function(z)
        low, high = np.where(slope > 0, z, low), np.where(slope > 0, high, z)
        if longest is None:
            return z + slope / precision, precision
        new = z + np.clip(slope / precision, -longest, longest)
        z, before = np.where((new >= low) & (new <= high), new, (low + high) / 2), z
        if not (np.abs(z - before) * np.sqrt(precision)).max() > _LAST_STEP:
            break
    return z, precision


def _bucket(count: int) -> int:
    """Small problems share a few compilations, and large ones waste at most an eighth."""
    power = 1 << max(count - 1, 255).bit_length()
    step = power if power <= 1024 else power // 16 if power > 16_384 else power // 4
    return -(-count // step) * step
