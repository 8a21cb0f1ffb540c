"""The error of one row of a result less another, or less a weighted mean of rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from design_based.estimates import Estimates
from design_based.inputs.table import Array
from design_based.totals import ratio
from eblup.models.core.posterior import BayesEstimates
from eblup.models.core.regions import Parts, signed

_DRAWS = 4000
_MOST_DRAWN = 10**8
_VALUES_AT_ONCE = 2**22


class Spread(NamedTuple):
    """The MSE of each contrast, and how it was obtained.

    `reach` (2, contrasts) is how many standard errors its interval reaches down and up, if known,
    and `df` has the degrees of freedom of the t distributions whose tails are as heavy. With `df`
    alone, the error is that t, scaled to have the MSE as its variance.
    """

    mse: Array
    method: str
    reach: Array | None = None
    df: Array | None = None


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Contrast c is `θ[rows[c]] − (weights @ θ)[references[c]]`."""

    rows: Array
    references: Array
    weights: sparse.csr_array

    @classmethod
    def of_pairs(cls, rows: Array, others: Array, count: int) -> "Contrasts":
        """Each of `rows` less the one beside it in `others`, among `count` rows."""
        return cls(rows, others, sparse.eye_array(count, format="csr"))

    def reference(self, values: Array) -> Array:
        """What each contrast subtracts."""
        return (self.weights @ values)[self.references]

    def applied(self, columns: Array) -> Iterator[Array]:
        """The contrasts of each column of (rows, k), a few at a time."""
        means, step = self.weights @ columns, max(1, _VALUES_AT_ONCE // max(columns.shape[1], 1))
        for start in range(0, len(self.rows), step):
            span = slice(start, start + step)
            yield columns[self.rows[span]] - means[self.references[span]]

    def variance(self, parts: Parts, mse: Array) -> Array:
        """For errors that share `Σ sign LL'` over the `parts`, and are otherwise independent."""
        shared = np.sum([sign * (part**2).sum(axis=1) for sign, part in parts], axis=0)
        # As in a region's MSE, the shared part shrinks to fit, so that no correlation exceeds 1.
        shrunk = np.sqrt(np.where(shared > mse, ratio(mse, shared), 1.0))[:, None]
        own = np.maximum(mse - shared, 0)
        overlap = self.weights[self.references, self.rows]
        total = own[self.rows] * (1 - 2 * overlap) + (self.weights.power(2) @ own)[self.references]
        for sign, part in parts:
            total += sign * np.concatenate([(c**2).sum(1) for c in self.applied(part * shrunk)])
        return np.where(total < -1e-9 * mse[self.rows], np.nan, np.maximum(total, 0))


def as_fitted(result: Estimates, column: str) -> Array:
    """The `estimate` or the `mse` from before any benchmarking."""
    name = {"estimate": "unbenchmarked", "mse": "unbenchmarked_mse"}[column]
    return result.table[name if name in result.table else column].to_numpy(float)


def holds(result: Estimates, name: str) -> bool:
    """Whether a result has draws, or the named part of the covariance of its errors."""
    if isinstance(result, BayesEstimates):
        return True
    return not result._by_design and not {name, "draws"}.isdisjoint(result._shared_error)


def joint_draws(result: Estimates) -> Array:
    """Those of a posterior or of its regions, (rows, draws), from before any benchmarking."""
    if not isinstance(result, BayesEstimates):
        return result._shared_error["draws"]
    fit = replace(result, table=result.table.drop(columns="unbenchmarked", errors="ignore"))
    kept = result._posterior.get("values")
    count = min(_DRAWS if kept is None else len(kept), _MOST_DRAWN // len(result.table))
    return np.ascontiguousarray(fit.draws(count).to_numpy().T)


def from_draws(result: Estimates, contrasts: Contrasts) -> Spread:
    """The variance and the quantiles of the contrasts over the joint posterior."""
    draws = joint_draws(result)
    tails, variance, reach, df = [(1 - result.level) / 2, (1 + result.level) / 2], [], [], []
    for values in contrasts.applied(draws):
        values -= values.mean(axis=1, keepdims=True)
        variance.append(values.var(axis=1))
        gaps = np.quantile(values, tails, axis=1) * [[-1], [1]]
        df.append([_degrees_of_half(np.maximum(sign * values, 0)) for sign in (-1, 1)])
        reach.append(ratio(np.maximum(gaps, 0), np.sqrt(variance[-1]), 0.0))
    method = f"{draws.shape[1]:,} joint draws from the posterior"
    return Spread(np.concatenate(variance), method, np.hstack(reach), np.hstack(df))


def _degrees_of_half(gaps: Array) -> Array:
    """Those of the t with the kurtosis of the positive gaps. Far quantiles of draws are noisier."""
    squares = gaps**2
    kurtosis = ratio((gaps > 0).sum(axis=1) * (squares**2).sum(axis=1), squares.sum(axis=1) ** 2, 3)
    return degrees_of(kurtosis)


def degrees_of(kurtosis: Array) -> Array:
    """Those of the t with this kurtosis, which is 3 for the normal distribution."""
    return 4 + 6 / np.maximum(kurtosis - 3, 1e-8)


def from_loadings(result: Estimates, contrasts: Contrasts) -> Spread:
    """Under the model, for contrasts within one period."""
    shared = result._shared_error
    if "covariance" in shared:
        values, vectors = np.linalg.eigh(shared["covariance"])
        parts = [(1, vectors * np.sqrt(np.maximum(values, 0)))]
    else:
        parts = signed(shared)
    mse = contrasts.variance(parts, as_fitted(result, "mse"))
    return Spread(mse, f"{result.mse_method}; with the model's covariance between areas")


def with_adjustment(spread: Spread, result: Estimates, contrasts: Contrasts) -> Spread:
    """The spread of a fit's contrasts, plus the square of what benchmarking moved them by."""
    shift = result.table["estimate"].to_numpy(float) - as_fitted(result, "estimate")
    return spread._replace(
        mse=spread.mse + (shift[contrasts.rows] - contrasts.reference(shift)) ** 2
    )
