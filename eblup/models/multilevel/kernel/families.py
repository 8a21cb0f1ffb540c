"""The families of outcome. A family is its log density, and JAX derives the rest of the fit.

A row has the outcome y and a `size`: its trials, its exposure, or for a normal outcome its
precision. d is the family's own parameter, as a standard deviation, so that 0 is the simple case.
"""

from abc import ABC, abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy import special

from eblup.kernels.batching import Array
from eblup.models.multilevel.kernel import links
from eblup.models.multilevel.kernel.laws import Law

# Below this d the differences of log-gamma functions are lost to rounding.
_LEAST = 1e-3


class Family(ABC):
    """`dispersion` names d², if there is one. If it `counts`, y is a whole number from 0 up.

    If it `adds_up`, rows with one η are as good as one row with their sums of y and of size.
    """

    link: links.Link
    dispersion: str | None = None
    counts = True
    adds_up = False

    @abstractmethod
    def log_density(self, y: Any, eta: Any, size: Any, d: Any) -> Any:
        """Without the terms that `constant` has."""

    @abstractmethod
    def constant(self, y: Array, size: Array) -> Array:
        """The part of the log density that holds no parameter."""

    @abstractmethod
    def distribution(self, mean: Array, size: Array, d: float) -> Law:
        """The distribution of y at the `mean` of one unit of size."""

    def simulate(self, law: Law, size: Array, random: np.random.Generator) -> Array:
        """y, from its `distribution`."""
        return 1.0 * law.draw(random)

    def excess(self, first: Array, second: Array, size: Array, squares: Array, d: float) -> Any:
        """The variance of a total beyond its counting noise, from the means of μ and μ².

        `size` and `squares` are the sums of the rows' sizes and of their squares.
        """
        return 0.0

    def rate_variance(self, mean: Array, size: Array, d: float) -> Array:
        """The variance of a row's y, or of a count over its size."""
        if not self.counts:
            return self.excess(mean, mean**2, size, 1 / size, d)
        counting = size * mean * (1 - mean / self.link.ceiling)
        return (counting + self.excess(mean, mean**2, size, size**2, d)) / size**2

    def count(self, random: np.random.Generator, mean: Array, second: Array, size: Array) -> Array:
        """A total of units whose μ have this `mean`, and whose μ² have the mean `second`."""
        return mean * size


class Normal(Family):
    """y has the variance d²/size."""

    link, counts = links.Identity(), False
    dispersion: str | None = "sigma2_e"

    def log_density(self, y: Any, eta: Any, size: Any, d: Any) -> Any:
        return -size * ((y - eta) / d) ** 2 / 2 - jnp.log(d)

    def constant(self, y: Array, size: Array) -> Array:
        return np.log(size / (2 * np.pi)) / 2

    def distribution(self, mean: Array, size: Array, d: float) -> Law:
        return Law("norm", mean, d / np.sqrt(size))

    def excess(self, first: Array, second: Array, size: Array, squares: Array, d: float) -> Any:
        return squares * d**2


class KnownNormal(Normal):
    """y has the variance 1/size."""

    dispersion = None

    def log_density(self, y: Any, eta: Any, size: Any, d: Any) -> Any:
        return super().log_density(y, eta, size, 1.0)

    def distribution(self, mean: Array, size: Array, d: float) -> Law:
        return super().distribution(mean, size, 1.0)

    def excess(self, first: Array, second: Array, size: Array, squares: Array, d: float) -> Any:
        return squares


class Binomial(Family):
    """y of `size` trials."""

    link, adds_up = links.Logit(), True

    def log_density(self, y: Any, eta: Any, size: Any, d: Any) -> Any:
        return y * eta - size * _softplus(eta)

    def constant(self, y: Array, size: Array) -> Array:
        return special.gammaln(size + 1) - special.gammaln(y + 1) - special.gammaln(size - y + 1)

    def distribution(self, mean: Array, size: Array, d: float) -> Law:
        return Law("binom", _trials(size), mean)

    def simulate(self, law: Law, size: Array, random: np.random.Generator) -> Array:
        # An effective sample size need not be whole.
        return law.draw(random) * (size / _trials(size))

    def count(self, random: np.random.Generator, mean: Array, second: Array, size: Array) -> Array:
        # Units of unequal μ vary as fewer units with one μ do. The rarer side is drawn.
        flipped = mean > 0.5
        rare = np.where(flipped, 1 - mean, mean)
        second = np.maximum(np.where(flipped, 1 - 2 * mean + second, second), rare**2 + 1e-300)
        drawn = np.minimum(_successes(random, size * rare, size * rare**2 / second), size)
        return np.where(flipped, size - drawn, drawn)


class BetaBinomial(Binomial):
    """Each row has a probability of its own, from a beta distribution with `a + b = 1/d²`."""

    dispersion, adds_up = "dispersion", False

    def log_density(self, y: Any, eta: Any, size: Any, d: Any) -> Any:
        k = 1 / (d**2 + _LEAST**2)
        a, b = k * jax.nn.sigmoid(eta), k * jax.nn.sigmoid(-eta)
        return _rising(a, y) + _rising(b, size - y) - _rising(k, size)

    def distribution(self, mean: Array, size: Array, d: float) -> Law:
        k, mean = 1 / (d**2 + _LEAST**2), np.clip(mean, 1e-12, 1 - 1e-12)
        return Law("betabinom", _trials(size), k * mean, k * (1 - mean))

    def excess(self, first: Array, second: Array, size: Array, squares: Array, d: float) -> Any:
        return np.maximum(squares - size, 0) * d**2 / (1 + d**2) * (first - second)


class Poisson(Family):
    """y has the mean `size · exp η`."""

    link, adds_up = links.Log(), True

    def log_density(self, y: Any, eta: Any, size: Any, d: Any) -> Any:
        return y * eta - size * jnp.exp(eta)

    def constant(self, y: Array, size: Array) -> Array:
        return y * np.log(size) - special.gammaln(y + 1)

    def distribution(self, mean: Array, size: Array, d: float) -> Law:
        return Law("poisson", np.minimum(size * mean, 1e15))

    def count(self, random: np.random.Generator, mean: Array, second: Array, size: Array) -> Array:
        total = mean * size
        return np.where(total < 1e15, random.poisson(np.minimum(total, 1e15)), total)


class NegativeBinomial(Poisson):
    """y has the mean `m = size · exp η` and the variance `m + d² m²`."""

    dispersion, adds_up = "dispersion", False

    def log_density(self, y: Any, eta: Any, size: Any, d: Any) -> Any:
        k = 1 / (d**2 + _LEAST**2)
        return (
            y * eta - (y + k) * jnp.log1p(size * jnp.exp(eta) / k) + _rising(k, y) - y * jnp.log(k)
        )

    def distribution(self, mean: Array, size: Array, d: float) -> Law:
        k = 1 / (d**2 + _LEAST**2)
        return Law("nbinom", k, k / (k + np.minimum(size * mean, 1e12)))

    def excess(self, first: Array, second: Array, size: Array, squares: Array, d: float) -> Any:
        return squares * d**2 * second


class Gamma(Family):
    """y is positive, with the mean `μ = exp η` and the variance `d² μ²`."""

    link, counts, dispersion = links.Log(), False, "dispersion"

    def log_density(self, y: Any, eta: Any, size: Any, d: Any) -> Any:
        k, logged = 1 / (d**2 + _LEAST**2), jnp.log(y) - eta
        return k * (logged - jnp.exp(logged) + jnp.log(k)) - gammaln(k)

    def constant(self, y: Array, size: Array) -> Array:
        return -np.log(y)

    def distribution(self, mean: Array, size: Array, d: float) -> Law:
        k = 1 / (d**2 + _LEAST**2)
        return Law("gamma", k, 0, mean / k)

    def simulate(self, law: Law, size: Array, random: np.random.Generator) -> Array:
        return np.maximum(law.draw(random), 1e-300)

    def excess(self, first: Array, second: Array, size: Array, squares: Array, d: float) -> Any:
        return squares * d**2 * second


@jax.custom_jvp
def _softplus(eta: Any) -> Any:
    """`log(1 + exp η)`. With the logistic function as its slope, a fit takes half the time.

    XLA takes logarithms one at a time, so the series of `log(1 + e) = 2 atanh(e/(2 + e))` is twice
    as fast. For e up to 1, its first 16 terms have every digit.
    """
    e = jnp.exp(-jnp.abs(eta))
    t = e / (2 + e)
    return jnp.maximum(eta, 0) + 2 * t * jnp.polyval(1 / np.arange(31, 0, -2), t**2, unroll=16)


_softplus.defjvps(lambda change, _, eta: change * jax.nn.sigmoid(eta))


def _successes(random: np.random.Generator, mean: Array, trials: Array) -> Array:
    """Counts with the mean and variance of a binomial whose `trials` need not be whole.

    They mix the whole numbers on either side. Where the lower is too few for the mean, the count
    is the mean rounded at random, which has the least variance that a count can have.
    """
    more = np.maximum(np.ceil(trials * (1 - 1e-12)), np.maximum(np.ceil(mean), 1))
    sure = np.floor(mean) * (more - 1 < mean)
    fewer, rest = np.where(more - 1 < mean, 1, np.maximum(more - 1, 1)), mean - sure
    low, high = rest * (1 - rest / fewer), mean * (1 - mean / more)
    wanted = mean * (1 - mean / np.maximum(trials, 1e-300))
    upper = random.uniform(size=mean.shape) * (high - low) < wanted - low
    count, expected = np.where(upper, more, fewer), np.where(upper, mean, rest)
    return random.binomial(count.astype(np.int64), np.minimum(expected / count, 1)) + ~upper * sure


def _trials(size: Array) -> Array:
    return np.maximum(np.rint(size), 1).astype(np.int64)


def _rising(a: Any, n: Any) -> Any:
    """`log a (a + 1) ... (a + n − 1)`."""
    return gammaln(a + n) - gammaln(a)


FAMILIES: dict[str, Family] = {
    "normal": Normal(),
    "binomial": Binomial(),
    "beta_binomial": BetaBinomial(),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "gamma": Gamma(),
}
