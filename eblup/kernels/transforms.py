"""Increasing transforms t of an outcome y, and y's moments when t is `N(m, s²)`.

`shortfall(m, s, line, k)` is `E[(1 − y/line)^k; y < line]`: for k = 0, 1 and 2 the headcount, the
gap and the severity of poverty. Twice the power gives the second moment of each.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from math import comb

import numpy as np
from scipy.special import boxcox, ndtr

from eblup.kernels.batching import Array

_NODES = 48
_TAIL = 7.5  # standard deviations, beyond which lies 3e-14 of a normal distribution
_LARGEST_EXPONENT = 700.0


class Transform(ABC):
    """`domain` says in words which y it `admits`. By default the moments come by quadrature."""

    domain = "a number"
    span = (-np.inf, np.inf)  # the t that stand for some y

    def admits(self, y: Array) -> Array:
        return np.isfinite(y)

    @abstractmethod
    def forward(self, y: Array) -> Array: ...

    @abstractmethod
    def inverse(self, t: Array) -> Array: ...

    @abstractmethod
    def stretch(self, y: Array) -> Array:
        """`(dy/dt)²`, by which a small variance of t becomes one of y."""

    def log_jacobian(self, y: Array) -> float:
        """`Σ log dt/dy`."""
        return -float(np.log(self.stretch(y)).sum()) / 2

    def mean(self, m: Array, s: Array) -> Array:
        centre = self.inverse(m)
        return centre + self._integral(lambda y: y - centre, m, s)

    def variance(self, m: Array, s: Array) -> Array:
        mean = self.mean(m, s)
        return self._integral(lambda y: (y - mean) ** 2, m, s)

    def _integral(self, f: Callable[[Array], Array], m: Array, s: Array) -> Array:
        """`E f(y)`, by Gauss-Hermite."""
        points, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        terms = (w * f(self.inverse(m + z * s)) for z, w in zip(points, weights, strict=True))
        return np.asarray(sum(terms) / weights.sum())

    def _shortfall(self, m: Array, s: Array, line: Array | float, power: int, edge: Array) -> Array:
        """For a power above 0, with the line at `edge` standard deviations."""
        return self._integral(lambda y: np.maximum(1 - y / line, 0) ** power, m, s)

    def shortfall(self, m: Array, s: Array, line: Array | float, power: int) -> Array:
        edge = (self.forward(np.array(line)) - m) / s
        if power == 0:
            return ndtr(edge)
        return np.maximum(self._shortfall(m, s, line, power, edge), 0)

    def expected(self, m: Array, s: Array, line: Array | float, power: int | None) -> Array:
        """The mean of a unit's shortfall to a power, or with no power of its income."""
        return self.mean(m, s) if power is None else self.shortfall(m, s, line, power)

    def moments(
        self, m: Array, s: Array, line: Array | float, power: int | None
    ) -> tuple[Array, Array]:
        """That mean, and the variance."""
        first = self.expected(m, s, line, power)
        if power is None:
            return first, self.variance(m, s)
        second = self.shortfall(m, s, line, 2 * power) if power else first
        return first, np.maximum(second - first**2, 0)


@dataclass(frozen=True)
class Identity(Transform):
    """`t = y`."""

    def forward(self, y: Array) -> Array:
        return y

    def inverse(self, t: Array) -> Array:
        return t

    def stretch(self, y: Array) -> Array:
        return np.ones_like(y)

    def mean(self, m: Array, s: Array) -> Array:
        return m

    def variance(self, m: Array, s: Array) -> Array:
        return s**2 + 0 * m

    def _shortfall(self, m: Array, s: Array, line: Array | float, power: int, edge: Array) -> Array:
        # I_k = E[(edge − Z)^k; Z < edge] = edge I_(k−1) + (k − 1) I_(k−2).
        before = ndtr(edge)
        moment = edge * before + _density(edge)
        for k in range(2, power + 1):
            before, moment = moment, edge * moment + (k - 1) * before
        return moment * (s / line) ** power


@dataclass(frozen=True)
class Log(Transform):
    """`t = log(y + shift)`."""

    shift: float

    def forward(self, y: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(y + self.shift, 0))

    def inverse(self, t: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(t) - self.shift

    def stretch(self, y: Array) -> Array:
        return (y + self.shift) ** 2

    def mean(self, m: Array, s: Array) -> Array:
        return self.inverse(m + s**2 / 2)

    def variance(self, m: Array, s: Array) -> Array:
        return np.exp(2 * m + s**2) * np.expm1(s**2)

    def _shortfall(self, m: Array, s: Array, line: Array | float, power: int, edge: Array) -> Array:
        # With v = (y + shift)/(line + shift), E[v^k; v < 1] = exp(k²s²/2 − k s edge) Φ(edge − k s).
        total = ndtr(edge)
        for k in range(1, power + 1):
            exponent = np.minimum(k * s * (k * s / 2 - edge), _LARGEST_EXPONENT)
            total += (-1) ** k * comb(power, k) * np.exp(exponent) * ndtr(edge - k * s)
        return total * (1 + self.shift / line) ** power


@dataclass(frozen=True)
class BoxCox(Transform):
    """`t = (((y + shift)/scale)^power − 1)/power`, for a power of 0 or more.

    A t below `−1/power` stands for the least income, `−shift`.
    """

    shift: float
    scale: float
    power: float

    def forward(self, y: Array) -> Array:
        shifted = (y + self.shift) / self.scale
        return np.where(shifted > 0, boxcox(np.maximum(shifted, 0), self.power), -np.inf)

    def inverse(self, t: Array) -> Array:
        if self.power:
            with np.errstate(divide="ignore"):
                t = np.log1p(np.maximum(self.power * t, -1)) / self.power
        return self.scale * np.exp(t) - self.shift

    def stretch(self, y: Array) -> Array:
        return (self.scale * ((y + self.shift) / self.scale) ** (1 - self.power)) ** 2

    def mean(self, m: Array, s: Array) -> Array:
        return self._integral(lambda y: y, m, s)

    def _shortfall(self, m: Array, s: Array, line: Array | float, power: int, edge: Array) -> Array:
        return self._integral(
            lambda y: np.maximum(1 - y / line, 0) ** power, m, s, np.minimum(edge, _TAIL)
        )

    def _integral(
        self, f: Callable[[Array], Array], m: Array, s: Array, top: Array | None = None
    ) -> Array:
        """`E[f(y); Z < top]` by Gauss-Legendre, with the nodes drawn towards the least income."""
        if top is None:  # y² moves the integrand's peak up by at most the second term
            top = _TAIL + 2 * s / np.maximum(1 + self.power * m, s * np.sqrt(2 * self.power))
        floor = ((-1 / self.power if self.power else -np.inf) - m) / s
        bottom = np.maximum(floor, -_TAIL)
        width = np.maximum(top - bottom, 0)
        total = ndtr(floor) * f(np.array(-self.shift))
        for node, weight in zip(*_rule(), strict=True):
            z = bottom + width * node
            total = total + weight * width * _density(z) * f(self.inverse(m + s * z))
        return total


class _AreaLog(Log):
    """The log of a direct estimate, whose MSE is by custom the first-order one."""

    domain = "above 0"

    def admits(self, y: Array) -> Array:
        return y > 0

    def variance(self, m: Array, s: Array) -> Array:
        return (self.mean(m, s) * s) ** 2


class _Arcsin(Transform):
    domain = "from 0 to 1"
    span = (0.0, np.pi / 2)

    def admits(self, y: Array) -> Array:
        return (y >= 0) & (y <= 1 + 1e-12)

    def forward(self, y: Array) -> Array:
        return np.arcsin(np.sqrt(np.minimum(y, 1)))

    def inverse(self, t: Array) -> Array:
        return np.sin(np.clip(t, *self.span)) ** 2

    def stretch(self, y: Array) -> Array:
        return 4 * y * np.maximum(1 - y, 0)

    def mean(self, m: Array, s: Array) -> Array:
        # sin²t = (1 − cos 2t)/2, and E cos kt = cos(k m) exp(−k² s²/2).
        p = self.inverse(m)
        return p - (0.5 - p) * np.expm1(-2 * s**2)

    def variance(self, m: Array, s: Array) -> Array:
        lost = -np.expm1(-4 * s**2)
        return lost * (2 * self.stretch(self.inverse(m)) * (1 - lost) + lost) / 8


class _Logit(Transform):
    domain = "strictly between 0 and 1"

    def admits(self, y: Array) -> Array:
        return (y > 0) & (y < 1 - 1e-12)

    def forward(self, y: Array) -> Array:
        return np.log(y) - np.log1p(-y)

    def inverse(self, t: Array) -> Array:
        with np.errstate(over="ignore"):
            return 1 / (1 + np.exp(-t))

    def stretch(self, y: Array) -> Array:
        return (y * (1 - y)) ** 2


# The scales on which a model of areas may be fitted.
TRANSFORMS: dict[str, Transform] = {"log": _AreaLog(0.0), "arcsin": _Arcsin(), "logit": _Logit()}


@cache
def _rule() -> tuple[Array, Array]:
    """Nodes and weights on (0, 1). Squaring the nodes smooths a root's infinite slope at 0."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    nodes = (nodes + 1) / 2
    return nodes**2, weights * nodes


def _density(z: Array) -> Array:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
