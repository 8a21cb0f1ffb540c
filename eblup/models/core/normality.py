"""How near to normal some standardised residuals are, in a form that gives none of them away."""

from typing import NamedTuple

import numpy as np

from design_based.inputs.table import Array

# A mean of fewer units than this says too much about each of them.
FEWEST_UNITS = 3
# SciPy's p-value for Shapiro and Wilk's test holds up to here, and Jarque and Bera's beyond.
MOST_FOR_SHAPIRO = 5000
_POINTS = 200


class Normality(NamedTuple):
    """A test of normality, with the skewness and the excess kurtosis."""

    statistic: float
    pvalue: float
    skewness: float
    kurtosis: float


def normality(values: Array) -> Normality:
    """Shapiro and Wilk's test, or Jarque and Bera's for many values."""
    from scipy import stats

    test = stats.shapiro if len(values) <= MOST_FOR_SHAPIRO else stats.jarque_bera
    return Normality(*map(float, (*test(values), stats.skew(values), stats.kurtosis(values))))


def normal_scores(count: int) -> Array:
    """Blom's approximation to the expected values of `count` sorted standard normal draws."""
    from scipy.special import ndtri

    return np.asarray(ndtri((np.arange(count) + 0.625) / (count + 0.25)))


def thinned_quantiles(values: Array) -> Array:
    """(points, 2): the mean normal score and the mean value in runs of the sorted values.

    The runs are shortest in the tails, and none is shorter than `FEWEST_UNITS`.
    """
    scores, starts = normal_scores(len(values)), [0]
    for start in np.searchsorted(scores, np.linspace(scores[0], scores[-1], _POINTS)):
        if starts[-1] + FEWEST_UNITS <= start <= len(values) - FEWEST_UNITS:
            starts.append(start)
    sums = np.add.reduceat(np.column_stack([scores, np.sort(values)]), starts)
    return np.asarray(sums / np.diff([*starts, len(values)])[:, None])
