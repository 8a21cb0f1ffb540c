"""How the sampling errors of several outcomes go together, and how their area effects do.

Each correlation is common to all areas. Those of k outcomes are (k, k, samples, 1).
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from design_based.inputs.table import Array
from design_based.plan import Plan
from design_based.sample import Outcome, Sample
from design_based.totals import Stack, ratio
from design_based.variance.linearised import Tangents
from design_based.variance.taylor import linearise

# Fisher's z of ρ_u has a normal prior of variance 1. It gives ρ_u the mean ρ_e, up to this size.
_FIRMEST = 0.95
_STEPS = np.linspace(-4, 4, 65)
# The mean of ρ_u for a prior about each step. It lies nearer 0 than the prior's median does.
_MEANS = np.average(np.tanh(_STEPS[:, None] + _STEPS), 1, np.exp(-(_STEPS**2) / 2))


class Regression(NamedTuple):
    """What a model regresses: an `outcome` per unit of any `exposure`, on the used `columns`."""

    outcome: Outcome
    columns: Sequence[Array] | Array = ()
    exposure: Array | None = None


def residuals(sample: Sample, regression: Regression, stack: Stack) -> Array:
    """Each row's share in its area's mean error, from the regression within areas on any x."""
    outcome, columns, exposure = regression
    exposure = outcome.used if exposure is None else outcome.spread(exposure)
    area, weights = stack.cells(sample.area, len(sample.areas)), stack.weights
    weights = weights * exposure[stack.unit]
    share = ratio(weights, np.bincount(area, weights)[area], 0.0)
    y = ratio(outcome.values, exposure, 0.0)
    z = np.vstack([y, *map(outcome.spread, columns)])[:, stack.unit]
    size = np.abs(z).max(axis=1, keepdims=True)
    z = ratio(z - [np.bincount(area, share * row)[area] for row in z], size, 0.0) * (share != 0)
    for member in range(stack.count if len(columns) else 0):
        own = z[:, (rows := stack.member == member)]
        root = np.sqrt(exposure[stack.unit][rows], dtype=float)
        # What is left of a covariate that is constant within areas is rounding.
        varying = own[1:][np.abs(own[1:]).max(axis=1, initial=0) > 1e-10]
        z[0, rows] -= np.linalg.lstsq((varying * root).T, own[0] * root, rcond=1e-10)[0] @ varying
    return np.asarray(share * z[0])


def scores(sample: Sample, plan: Plan, target: str, stack: Stack) -> Array:
    """The same for a design-based estimator: what each row adds to it in its own area."""
    area, found = stack.cells(sample.area, len(sample.areas)), np.zeros(len(stack.weights))
    for statistic, slopes in linearise(plan, Tangents(stack)).slopes.items():
        terms = statistic.terms(
            stack.weights if statistic.weighted else stack.frequencies, stack.unit
        )
        found += slopes[area, statistic.cell[stack.unit]] * terms
    scale = np.broadcast_to(sample.scale(target), len(sample.areas))
    return np.asarray(np.nan_to_num(found / scale[sample.area[stack.unit]], posinf=0, neginf=0))


def of_sampling(sample: Sample, shares: Array, stack: Stack) -> Array:
    """ρ_e from the rows' `shares`, (k, rows): between PSUs, or units if no area has two PSUs."""
    areas = len(sample.areas)
    area = stack.cells(sample.area, areas)
    shares = shares * np.sqrt(np.bincount(area))[area]  # so that every area is on one scale
    psus = len(stack.psus.stratum)
    piece, pieces = pd.factorize(area * psus + stack.psus.of_unit)
    several = np.bincount(pieces // psus)[pieces // psus] > 1
    member = pieces // psus // areas

    def products(values: Array, member: Array) -> Array:
        return np.array([[np.bincount(member, a * b, stack.count) for a in values] for b in values])

    between = products(np.array([np.bincount(piece, row) * several for row in shares]), member)
    clustered = np.bincount(member, several, stack.count) > 0
    return as_correlation(np.where(clustered, between, products(shares, stack.member))[..., None])


def of_effects(predicted: Array, gamma: Array, sampling: Array) -> Array:
    """The posterior mean of ρ_u, from the areas' standardised `predicted` effects.

    Two of those have the correlation `ρ_u √(γ₁ γ₂) + ρ_e √((1 − γ₁)(1 − γ₂))`. With few areas or a
    small σ²_u they say little, and a moment estimate would often lie outside −1 to 1.
    """
    found = np.ones_like(sampling)
    for i, j in combinations(range(len(gamma)), 2):
        known = np.isfinite(predicted[i] * predicted[j])
        count = np.maximum(known.sum(axis=1, keepdims=True), 1)
        pair = np.where(known, predicted[[i, j]], 0.0)
        pair -= known * pair.sum(axis=2, keepdims=True) / count
        a, b = ratio(pair, np.sqrt((pair**2).sum(axis=2, keepdims=True) / count), 0.0)
        known &= count > 3
        shared = np.sqrt(gamma[i] * gamma[j])
        rest = sampling[i, j] * np.sqrt((1 - gamma[i]) * (1 - gamma[j]))
        grid = np.tanh(np.interp(sampling[i, j].clip(-_FIRMEST, _FIRMEST), _MEANS, _STEPS) + _STEPS)
        deviance = np.tile(_STEPS**2, (len(grid), 1))
        for k, rho in enumerate(grid.T):
            c = np.clip(rho[:, None] * shared + rest, -1 + 1e-9, 1 - 1e-9)
            terms = np.log1p(-(c**2)) + (a**2 - 2 * c * a * b + b**2) / (1 - c**2)
            deviance[:, k] += terms.sum(axis=1, where=known)
        weight = np.exp((deviance.min(axis=1, keepdims=True) - deviance) / 2)
        found[i, j] = found[j, i] = np.average(grid, 1, weight, keepdims=True)
    # Three or more, found in pairs, need not be a correlation matrix.
    values, vectors = np.linalg.eigh(found[..., 0].T)
    return as_correlation(((vectors * np.maximum(values, 0)[:, None]) @ vectors.mT).T[..., None])


def as_correlation(covariance: Array) -> Array:
    """From covariances, (k, k, samples, areas). A variance of 0 gives correlations of 0."""
    root = np.sqrt(np.einsum("ii...->i...", covariance))
    itself = np.eye(len(root), dtype=bool)[:, :, None, None]
    return np.where(itself, 1.0, ratio(covariance, root * root[:, None], 0.0))
