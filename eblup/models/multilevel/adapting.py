"""Terms that a formula lacks and the sample plainly calls for: curves, and the areas' own means.

A straight line on the link's scale can be far off in the population's tails, and under a log link
one such unit ruins its area. So each numeric covariate is offered a curve, and all are offered
their means over each area's population. A set of terms has a normal prior whose scale the sample
chooses, and enters only on strong evidence, so a sound formula is nearly always left as it is.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from design_based.inputs.table import Array

# The curve is linear between these quantiles of the sample.
_KNOTS = (0.3, 0.7, 0.93)
# The prior standard deviations of η, over the sample, that a set of terms may have.
_SCALES = np.geomspace(0.03, 3, 13)
BAYES_FACTOR = 20
_MOST_CURVES = 30


class Candidate(NamedTuple):
    """A curve in one `column` of x with these `knots`; or, with none, the areas' `means`."""

    name: str
    column: int
    knots: Array
    means: Array | None = None

    def raw(self, x: Array, area: Array) -> Array:
        if self.means is not None:
            return self.means.T.take(area, axis=1).T
        return np.maximum(x[:, self.column] - self.knots[:, None], 0).T


@dataclass(frozen=True, eq=False)
class Terms:
    """A candidate's columns less their regression on the formula's, which so keep their meaning."""

    candidate: Candidate
    regression: Array
    transform: Array

    @classmethod
    def of(cls, candidate: Candidate, raw: Array, x: Array, to_x: Array) -> "Terms":
        """Uncorrelated over the sample, with mean squares that add up to 1. `x @ to_x` is too."""
        regression = to_x @ (to_x.T @ (x.T @ raw)) / len(x)
        rest, scale = raw.T - regression.T @ x.T, np.sqrt(np.mean(raw**2, axis=0)) + 1e-300
        values, vectors = np.linalg.eigh((rest @ rest.T) / len(x) / np.outer(scale, scale))
        kept = values > 1e-10
        transform = vectors[:, kept] / np.sqrt(values[kept] * kept.sum()) / scale[:, None]
        return cls(candidate, regression, transform)

    @property
    def count(self) -> int:
        """The number of its columns."""
        return int(self.transform.shape[1])

    def columns(self, x: Array, area: Array) -> Array:
        """For any rows, from the formula's columns."""
        return (self.transform.T @ (self.candidate.raw(x, area).T - self.regression.T @ x.T)).T


def candidates(names: list[str], x: Array, means: Array, curves: bool) -> list[Candidate]:
    """From the formula's columns in the sample, and their means in each area's population."""
    found = []
    for j, values in enumerate(map(np.sort, x.T) if curves else ()):
        knots = np.unique(values[(np.array(_KNOTS) * len(values)).astype(int)])
        knots = knots[(knots > values[0]) & (knots < values[-1])]
        if len(knots):
            found.append(Candidate(f"a curve in {names[j]!r}", j, knots))
    context = Candidate("the areas' means of the covariates", -1, np.empty(0), means)
    return [*found[:_MOST_CURVES], context]


def called_for(score: Array, information: Array) -> float | None:
    """The most probable prior scale of some terms, if the evidence for them is strong.

    With the rest profiled out, the log-likelihood of their coefficients is taken as quadratic.
    """
    values, vectors = np.linalg.eigh(information)
    values, variances = np.maximum(values, 0), _SCALES[:, None] ** 2
    gains = (score @ vectors) ** 2 / (values + 1 / variances) - np.log1p(values * variances)
    evidence = gains.sum(axis=1) / 2
    strong = np.logaddexp.reduce(evidence) - np.log(len(_SCALES)) > np.log(BAYES_FACTOR)
    return float(_SCALES[evidence.argmax()]) if strong else None
