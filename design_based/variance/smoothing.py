"""The sampling variances of a survey's area means, smoothed by what their designs share.

Units vary about their area's mean with a variance σ², of which the share ρ is their PSU's. An
area's weights, PSUs and sampling fractions then give its variance, and also what its Taylor
variance shows of that on average. So each area has an estimate of σ², and those are smoothed.
"""

from typing import NamedTuple

import numpy as np

from design_based.inputs.table import Array
from design_based.sample import Outcome, Sample
from design_based.totals import Stack, ratio
from design_based.variance.exposure import Exposure
from design_based.variance.variance_function import FEWEST_AREAS, Term, evidence, factors, mean

# A linear regression can predict 0 or less. No level is put below this share of the average.
_LOWEST_LEVEL = 0.25
# The powers of the level that the variance of area effects may follow, with their log prior. It
# is 1 if they vary as counts do, and 2 if they are alike on the log or logit scale.
_POWERS = np.linspace(0, 2.5, 6)
_PRIOR = -2 * (_POWERS - 1.5) ** 2


class Smoothed(NamedTuple):
    """The variances `psi`, and what a model needs to judge its errors. All are (samples, areas).

    ψ does not lean on an area's own sample, since a low count would then get a high weight, and
    pull a model down. `own` is the factor by which that sample revises it, and `slope` the
    derivative of its log by the area's value. `level` is the factor
    by which the variance of an area's effect follows its expected value. `census` is the variance
    that the mean of all of its units has by chance, and `degrees` (samples, 1) those of ψ's scale.
    """

    psi: Array
    own: Array
    slope: Array
    level: Array
    census: Array
    degrees: Array

    def members(self, index: Array) -> "Smoothed":
        """Some of the samples."""
        return Smoothed(*(array[index] for array in self))


class Smoother:
    """Names the sums that it needs, and then smooths any batch of samples.

    `by_level` is for a model whose area effects can follow the level. In any other, ψ that did
    would draw the high areas too far towards the regression.
    """

    def __init__(self, sample: Sample, outcome: Outcome, by_level: bool) -> None:
        self.sample, self.outcome, self.by_level = sample, outcome, by_level
        used, self._binary = outcome.used, outcome.is_binary
        self._origin, self._unit = outcome.values[used].mean(), outcome.values[used].std() or 1.0
        z = used * (outcome.values - self._origin) / self._unit
        self._n, self._size = sample.sum(used, weighted=False), sample.sum(used)
        self._powers = [sample.sum(z**k) for k in (1, 2, 3, 4)]

    def __call__(
        self, stack: Stack, raw: Array, df: Array, x: Array, stretch: Array | None = None
    ) -> Smoothed:
        """Smooth the `raw` variances that have degrees of freedom, with area covariates x.

        With a `stretch` the result is on another scale, where a variance is `raw/stretch`.
        """
        exposure, n = Exposure.of(self.sample, self.outcome.used, stack), stack[self._n]
        y, second, fourth = self._moments(stack)
        df = np.where(exposure.shown[0] > 1e-12 * exposure.true[0], df, 0.0)
        rho = _correlation(exposure, raw, second, df)
        true, shown = ((1 - rho) * e[0] + rho * e[1] for e in (exposure.true, exposure.shown))
        size = self.sample.known_sizes
        if size is not None and not stack.psus.fraction.any():
            true = true * np.maximum(1 - n / size, np.minimum(1 / size, 1))
        variance = np.where(df > 0, ratio(raw, shown * (1 if stretch is None else stretch)), 0.0)

        expected = self._regression(y, true, x)
        base = self._base(expected) if self.by_level else np.ones_like(y)
        by_level = Term(base, 0.0, 2.0, float(self._binary), doubted=True)
        if stretch is not None:
            by_level = by_level._replace(low=-2.0, usual=0.0)
        # Strata, which the working model lacks, gain more in some sizes of sample than in others.
        level, by_size, scale = factors(variance, df, [by_level, Term(n, -1.0, 1.0, doubted=True)])
        smoothed = level * by_size * scale
        psi, relative = smoothed * true, np.where(df > 0, ratio(variance, smoothed), 1.0)

        if stretch is None and self.by_level:
            gap = y - expected
            level = _level_of_effects(gap, psi, base, level)
            between = level * _between(gap, psi, level)
            shrunk = expected + np.nan_to_num(ratio(between, between + psi, 0.0) * gap)
            by_own = by_level._replace(base=ratio(self._base(shrunk), base, 1.0))
            own = np.nan_to_num(factors(relative, df, [by_own]).prod(axis=0), nan=1.0)
            slope = ratio(_power_in(own, by_own.base, df), shrunk, 0.0)
            if self._binary:
                slope = ratio(1 - 2 * shrunk, self._base(shrunk), 0.0)
            own *= _rest(ratio(relative, own, 1.0), df, ratio(fourth, (smoothed * own) ** 2))
        else:  # a transform is chosen to make the areas' effects alike
            own = level = np.ones_like(smoothed)
            slope = 0 * own
        # No PSU is smaller than its sample, so this is the least that clustering can add.
        take = mean(exposure.take, n)
        census = 0 * smoothed if size is None else smoothed * (1 - rho + rho * take) / size
        return Smoothed(psi, own, slope, level, census, _degrees(relative, df))

    def _moments(self, stack: Stack) -> tuple[Array, Array, Array]:
        """Each area's weighted mean, and its second and fourth moments about that."""
        a, b, c, d = (ratio(stack[power], stack[self._size]) for power in self._powers)
        second, fourth = b - a**2, d - 4 * a * c + 6 * a**2 * b - 3 * a**4
        return self._origin + self._unit * a, second * self._unit**2, fourth * self._unit**4

    def _regression(self, y: Array, design: Array, x: Array) -> Array:
        """The regression of y on x, kept clear of the ends of the outcome's range.

        Its weights are those of a model in which area effects and sampling errors are as large.
        """
        sampled = ~np.isnan(y)
        weight = sampled * np.nan_to_num(ratio(1.0, design + mean(design, sampled), 0.0))
        y = np.nan_to_num(y)
        inverse = np.linalg.pinv((x.T * weight[:, None]) @ x, hermitian=True)
        mu, average = (((weight * y) @ x)[:, None] @ inverse @ x.T)[:, 0], mean(y, weight)
        if self._binary:
            return np.clip(mu, _LOWEST_LEVEL * average, 1 - _LOWEST_LEVEL * (1 - average))
        sign = np.sign(average)
        return np.asarray(sign * np.maximum(sign * mu, _LOWEST_LEVEL * mean(abs(y), weight)))

    def _base(self, mu: Array) -> Array:
        """That of which the units' variance is a power."""
        return mu * (1 - mu) if self._binary else np.abs(mu)


def _between(gap: Array, psi: Array, level: Array) -> Array:
    """A moment estimate of s², if the gaps from the regression have the variance `level s² + ψ`."""
    sampled, psi = ~np.isnan(gap), psi / level
    weight = sampled * ratio(1.0, psi + mean(psi, sampled), 0.0) ** 2
    return np.asarray(np.maximum(mean(gap**2 / level - psi, weight), 0))


def _power_in(factor: Array, base: Array, weight: Array) -> Array:
    """The b of a factor `a · base^b`."""
    x, y = (np.log(np.where(values > 0, values, 1.0)) for values in (base, factor))
    x -= mean(x, weight)
    return np.where(mean(x**2, weight) > 1e-12, ratio(mean(x * y, weight), mean(x**2, weight)), 0.0)


def _level_of_effects(gap: Array, psi: Array, base: Array, of_units: Array) -> Array:
    """The base to its posterior mean power, as far as the units' variance follows the base too."""
    sampled = ~np.isnan(gap) & (psi > 0)
    x = np.log(np.where(base > 0, base, 1.0))
    x -= np.nan_to_num(mean(x, sampled))
    x *= np.clip(_power_in(of_units, base, sampled), 0, 1)
    if not (np.abs(x) > 1e-9).any():
        return np.ones_like(x)

    def deviance(level: Array) -> Array:
        v = np.where(sampled, level * _between(gap, psi, level) + psi, 1.0)
        return np.asarray(np.where(sampled, np.log(v) + gap**2 / v, 0.0).sum(axis=1))

    density = _PRIOR - np.column_stack([deviance(np.exp(power * x)) for power in _POWERS]) / 2
    weight = np.exp(density - density.max(axis=1, keepdims=True))
    return np.asarray(np.exp(np.nan_to_num(mean(_POWERS, weight)) * x))


def _correlation(exposure: Exposure, raw: Array, spread: Array, df: Array) -> Array:
    """ρ, by a gamma regression of the variances between PSUs and between units on their parts."""
    units, psus = np.concatenate([exposure.shown, exposure.spread], axis=2)
    seen, df, rho = np.hstack([raw, spread]), np.hstack([df, df]), np.zeros((len(df), 1))
    for _ in range(6):
        weight = ratio(df, ((1 - rho) * units + rho * psus) ** 2, 0.0)
        uu, up, us = (mean(units * other, weight) for other in (units, psus, seen))
        pp, ps = (mean(psus * other, weight) for other in (psus, seen))
        of_units, of_psus = np.maximum(pp * us - up * ps, 0), uu * ps - up * us
        clustered = (uu * pp > up**2 * (1 + 1e-9)) & (of_psus > 0)
        rho = np.where(clustered, ratio(of_psus, of_psus + of_units, 0.0), 0.0)
    return rho


def _rest(relative: Array, df: Array, kurtosis: Array) -> Array:
    """The best linear predictor of each area's variance over what its level explains.

    The observed ratio has the variance `τ² + (kurtosis − 1)/df`, where τ² is that of the true one.
    """
    noise = ratio(np.fmax(mean(kurtosis, df) - 1, 2), df, 1.0)
    weight = np.where(df > 0, 1 / (noise + mean(noise, df)) ** 2, 0.0)
    between = np.nan_to_num(mean((relative - 1) ** 2 - noise, weight))
    # Without any τ², a squared residual varies about as the square of a gamma variable does.
    error = np.sqrt((weight**2 * noise**2 * (2 + 6 * noise)).sum(axis=1, keepdims=True))
    between *= evidence(ratio(between * weight.sum(axis=1, keepdims=True), error))
    between *= (df > 0).sum(axis=1, keepdims=True) >= FEWEST_AREAS
    return np.asarray(1 + between / (between + noise) * (relative - 1))


def _degrees(relative: Array, df: Array) -> Array:
    """Satterthwaite's degrees of freedom of the pooled variance, which long tails make fewer."""
    total = df.sum(axis=1, keepdims=True)
    squares = ((df * (relative - 1)) ** 2).sum(axis=1, keepdims=True)
    return np.asarray(np.maximum(ratio(total**2, np.maximum(squares / 2, total), 1.0), 1))
