"""An error variance that depends on covariates: `var e = σ²_e k²`, with `log k² = z'α`.

α maximises the restricted likelihood of the residuals within clusters, in which each cluster has
a mean of its own (Verbyla 1993). So it needs neither the effects nor their variances, and a model
can then be fitted with the precisions 1/k² taken as known.
"""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from design_based.errors import InputError
from design_based.inputs.basis import Basis
from design_based.inputs.labels import combine
from design_based.inputs.table import Array, Table
from design_based.inputs.terms import code_covariates, outcome_columns
from design_based.totals import indicator
from eblup.models.core.results import ConvergenceError

# The prior standard deviation of a category's log k². It matters for a handful of units alone,
# whose variance might otherwise be estimated at 0.
_PRIOR_SD = 3.0
# No residual counts as less than this share of the outcome's variance within clusters.
_LEAST_SQUARE = 1e-10
_MOST_STEPS, _LONGEST_STEP = 200, 2.0
_TOLERANCE = 1e-5  # in standard errors


def variance_terms(text: Any) -> str:
    """The right side of a `variance_model`."""
    if not isinstance(text, str) or not re.match(r"\s*~\s*[^~\s]", text):
        raise InputError(
            f"variance_model must be a formula with no left side, such as '~ age + C(sex)', not "
            f"{text!r}."
        )
    return text.split("~", 1)[1].strip()


class VarianceModel:
    """A formula, coded on the sampled `units`. `cluster` is each one's PSU, or else its area.

    `columns` are those that `z` reads from any other table. They cannot give the `outcome`.
    """

    def __init__(self, text: str, units: Table, cluster: Array, outcome: str) -> None:
        self.coding, matrix = code_covariates(variance_terms(text), units)
        self.columns = list(self.coding.side.columns.values())
        if (own := outcome_columns(outcome, units)) and set(own) <= set(self.columns):
            raise InputError(
                f"variance_model holds the outcome {outcome!r} itself, which is unknown outside "
                "the sample. Give it the covariates that the variance grows with."
            )
        self._cluster = combine(cluster)[0]
        self._telling = np.bincount(self._cluster)[self._cluster] > 1
        if "Intercept" not in self.coding.names:
            raise InputError("variance_model needs its intercept. Remove the 0 or the -1.")
        if self._telling.sum() <= 2 * matrix.shape[1]:
            raise InputError(
                "Too few sampled units share a PSU or an area to estimate variance_model. Give it "
                "fewer terms, or leave it out."
            )
        rows = "sampled units that inform variance_model (those not alone in a PSU or an area)"
        # The intercept comes first, so the other columns of the basis have mean 0.
        basis = Basis.of(matrix[self._telling], self.coding.names, rows)
        self._to_z = basis.transform[:, 1:] * np.sqrt(self._telling.sum())
        self._z = matrix @ self._to_z

    def z(self, table: Table) -> Array:
        """The terms of any rows, centred and scaled as the sample's."""
        return np.einsum("np,pq->nq", self.coding.matrix(table), self._to_z)

    def fit(self, x: Array, y: Array) -> "ErrorVariance":
        """From the sampled units' covariates of the mean, and their outcome."""
        cluster = combine(self._cluster[self._telling])[0]
        within = _Within(self._telling, cluster, _varying(x[self._telling], cluster))
        found = ErrorVariance(np.zeros(self._z.shape[1]), self._z, within).refitted(y)
        if found is None:
            raise ConvergenceError(
                "The variance_model did not converge. Look for gross outliers, and for categories "
                "whose outcomes are all alike, or give it fewer terms."
            )
        return found

    def coefficients(self, fitted: "ErrorVariance") -> dict[str, float]:
        """Those of log k², by the formula's own terms."""
        return dict(zip(self.coding.names, (self._to_z @ fitted.alpha).tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class _Within:
    """The `units` that share a cluster, and a basis of their covariates within clusters."""

    units: Array
    cluster: Array
    x: Array


@dataclass(frozen=True, eq=False)
class ErrorVariance:
    """A fitted k², with the sampled units' `z`. It holds arrays alone, so it is light to send.

    In the sample k² has a geometric mean of 1.
    """

    alpha: Array
    z: Array
    _within: _Within

    @property
    def span(self) -> tuple[float, float]:
        """The least and the greatest log k² of the units that it was estimated from."""
        own = (self.z @ self.alpha)[self._within.units]
        return float(own.min()), float(own.max())

    @property
    def sampled(self) -> Array:
        """The sampled units' k²."""
        return self.relative(self.z)

    def relative(self, z: Array) -> Array:
        """The k² of any rows. It stays within the sample's range: an exponential soon runs wild."""
        return np.exp(np.einsum("nq,q->n", z, self.alpha).clip(*self.span))

    def refitted(self, y: Array) -> "ErrorVariance | None":
        """The fit to another outcome of the same units, by scoring from this one; or None."""
        units, cluster = self._within.units, self._within.cluster
        z = np.column_stack([np.ones(len(cluster)), self.z[units]])
        members = indicator(cluster, cluster.max() + 1).T.tocsr()
        y = y[units] - (members @ y[units] / np.bincount(cluster))[cluster]
        if not y.std() > 0:
            return None
        columns = np.column_stack([self._within.x, y / y.std()])
        # The prior is worth one weak observation for each term, spread by leverage.
        prior = np.zeros((z.shape[1],) * 2)
        prior[1:, 1:] = (z[:, 1:].T * (z**2).mean(axis=1)) @ z[:, 1:] * len(prior) / len(z)
        prior /= _PRIOR_SD**2

        def at(alpha: Array) -> tuple[float, Array, Array]:
            value, score, information = _restricted(z, alpha, columns, cluster, members)
            pull = prior @ alpha
            return value - float(alpha @ pull) / 2, score - pull, information + prior

        alpha = np.append(0.0, self.alpha)
        value, score, information = at(alpha)
        for _ in range(_MOST_STEPS):
            step = np.linalg.solve(information, score)
            if step @ score < _TOLERANCE**2:
                return replace(self, alpha=alpha[1:])
            step /= max(np.abs(z @ step).max() / _LONGEST_STEP, 1)
            # Heavy tails make the likelihood sharper than its information says.
            while (trial := at(alpha + step))[0] < value + step @ score / 4 - 1e-13 * len(z):
                step /= 2
            alpha, (value, score, information) = alpha + step, trial
        return None


def _restricted(
    z: Array, alpha: Array, columns: Array, cluster: Array, members: Any
) -> tuple[float, Array, Array]:
    """The restricted log-likelihood of log variances `z'α`, its score and about its information.

    With precisions w, residuals r and leverages h, the score is `Σ z (w r² − 1 + h)/2`.
    """
    logs = z @ alpha
    precision = np.exp(-logs)
    total = members @ precision
    share = precision / total[cluster]
    white = (columns - (members @ (columns * share[:, None]))[cluster]) * precision[:, None] ** 0.5
    root = np.linalg.cholesky(white[:, :-1].T @ white[:, :-1])
    q = white[:, :-1] @ np.linalg.inv(root).T
    squares = (white[:, -1] - q @ (white[:, -1] @ q)) ** 2 + _LEAST_SQUARE * precision
    value = -(logs.sum() + np.log(total).sum() + squares.sum()) / 2 - np.log(root.diagonal()).sum()
    score = (squares - 1 + share + np.einsum("np,np->n", q, q)) @ z / 2
    shared = members @ (z * share[:, None])
    return float(value), score, ((z.T * (1 - 2 * share)) @ z + shared.T @ shared) / 2


def _varying(x: Array, cluster: Array) -> Array:
    """An orthonormal basis of what the covariates vary by within clusters."""
    x, members = np.linalg.qr(x)[0], indicator(cluster, cluster.max() + 1)
    x = x - (members.T @ x / np.bincount(cluster)[:, None])[cluster]
    vectors, values, _ = np.linalg.svd(x, full_matrices=False)
    return np.asarray(vectors[:, values > 1e-6])
