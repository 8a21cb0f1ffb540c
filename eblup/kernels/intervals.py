"""Intervals that allow for the error of the variance components."""

import numpy as np
from scipy.special import ndtri, stdtrit

from eblup.kernels import posterior
from eblup.kernels.batching import Array
from eblup.kernels.mixture import Mixture
from eblup.kernels.posterior import Hierarchy
from eblup.kernels.regression import Components

_NODES, _DEPTH = 20, 11.0
_WIDEST = 3.0  # of an extent in τ. The prior may leave out much of a wider one
_GRID = 1024
_AREAS_AT_ONCE = 4096


def uncertain(components: Components) -> Array:
    """Whether σ²_u has a relative standard error above 10%.

    Below that it has the worth of 200 degrees of freedom, and the normal interval is as good.
    """
    return ~(components.covariance[:, 0, 0] < (components.theta[:, 0] / 10) ** 2)


def under_jeffreys(
    model: Hierarchy, level: float, predictor: Hierarchy | None = None, extent: Array | None = None
) -> Array:
    """The equal-tailed posterior interval under Jeffreys' prior, (2, B, areas).

    A `predictor` has other area means to predict from than those that gave the parameters. Where
    the fit has found the `extent` of λ, that is not sought again.
    """
    count, areas = model.noise.shape
    step = max(1, _AREAS_AT_ONCE // areas)
    parts: list[Array] = []
    for start in range(0, count, step):
        some = model.members(these := slice(start, start + step))
        span = _span(some, None if extent is None else extent[these])
        given, weights = posterior.integrate(some, posterior.jeffreys, span, _NODES)
        limits = []
        for block in (some if predictor is None else predictor.members(these)).blocks():
            mixture = Mixture.of(block, given, weights)
            if mixture.df is not None:
                # Student's t is slow, so a normal with its quantile at this level stands in for it.
                widen = stdtrit(mixture.df, (1 + level) / 2) / ndtri((1 + level) / 2)
                mixture = mixture._replace(scale=widen * mixture.scale, df=None)
            limits.append(mixture.interval(level))
        parts.append(np.concatenate(limits, axis=2))
    return np.concatenate(parts, axis=1)


def _span(model: Hierarchy, extent: Array | None) -> posterior.Range:
    if extent is None:
        return posterior.narrow(model, posterior.jeffreys, posterior.whole_range(model), _DEPTH)
    span = posterior.between(model, extent)
    # Exact areas can give the likelihood a spike that the prior leaves almost no mass.
    exact = (model.sampled & (model.noise == 0)).any(axis=1)
    if (unfit := exact | ~(span.high - span.low < _WIDEST)[:, 0]).any():
        _, span.low[unfit], span.high[unfit] = _span(model.members(unfit), None)
    return span


def skewed(sd: Array, slope: Array, level: float) -> Array:
    """The limits of an error whose log variance has this `slope` in the value, as a count's has.

    Its skewness is that of a gamma or beta posterior, and Cornish and Fisher's shift holds up to
    about 2. The short side is left alone: a finite population can lie at the end of its range.
    """
    z = ndtri((1 + level) / 2)
    shift = (z**2 - 1) / 6 * np.clip(2 * sd * slope, -2, 2)
    return np.asarray(sd * np.stack([np.minimum(shift, 0) - z, np.maximum(shift, 0) + z]))


def yoshimori_lahiri(model: Hierarchy, level: float) -> Array:
    """`EBLUP ± z √g1` for Fay-Herriot, at each area's own σ²_u (Yoshimori and Lahiri 2014).

    That σ²_u maximises the restricted likelihood times h, where
    `(log h)' = (1 + z²)/(4 σ²_u) + (7 − z²)/(4 V) + x'Qx ΣV⁻²/2`. Where no maximum exists the
    limits are NaN. The result is (2, B, areas).
    """
    z = float(ndtri((1 + level) / 2))
    parts = [_one_sample(model.members(slice(b, b + 1)), z) for b in range(len(model.noise))]
    return np.stack(parts, axis=1)


def _one_sample(model: Hierarchy, z: float) -> Array:
    # h grows so slowly that its maximum lies where the flat prior's posterior is not negligible.
    span = posterior.narrow(model, posterior.flat, posterior.whole_range(model), 60.0)
    given, _ = span.at(model, posterior.flat, (np.arange(_GRID) + 0.5) / _GRID)
    sigma2, parts = given.ratio[0, :, None], []
    for block in model.blocks():
        centre, _, gamma = (array[0] for array in posterior.predict(block, given))
        x = block.covariates[0]
        slope = given.information[0, :, None] * ((x @ given.inverse[0]) * x).sum(axis=2)
        steps = (slope[1:] + slope[:-1]) / 2 * np.diff(sigma2, axis=0)
        objective = given.log_likelihood[0, :, None] + (1 + z**2) / 4 * np.log(sigma2)
        objective = objective + block.sampled * (7 - z**2) / 4 * np.log(sigma2 + block.noise)
        objective[1:] += steps.cumsum(axis=0)
        half = z * block.share * np.sqrt(sigma2 * np.maximum(1 - gamma, 0))
        parts.append([_at_peak(objective, centre + sign * half) for sign in (-1, 1)])
    return np.concatenate(parts, axis=1)


def _at_peak(objective: Array, values: Array) -> Array:
    """Each column's value where its objective is largest, by parabolas through three points."""
    best = np.nan_to_num(objective, nan=-np.inf).argmax(axis=0)
    rows, columns = best.clip(1, len(objective) - 2) + np.c_[[-1, 0, 1]], np.arange(len(best))
    (a, b, c), (u, v, w) = objective[rows, columns], values[rows, columns]
    with np.errstate(divide="ignore", invalid="ignore"):
        shift = np.clip((a - c) / (2 * (a - 2 * b + c)), -1, 1)
    peak = v + shift * (w - u) / 2 + shift**2 * (u - 2 * v + w) / 2
    return np.where(best < len(objective) - 1, peak, np.nan)
