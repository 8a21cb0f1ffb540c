"""Indicators of poverty and inequality, as functions of incomes and their weights."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np

from design_based.errors import InputError, listing, suggestion
from design_based.inputs.table import Array, Table

Choice = str | Callable[[Array, Array], float]
# One poverty line, or each unit's own.
Line = float | Array

MEDIAN_SHARE = 0.6
# The power of the relative shortfall (Foster, Greer and Thorbecke 1984).
_POWERS = {"headcount": 0, "gap": 1, "severity": 2}
_NAMES = ("mean", *_POWERS, "gini", "quintile_share_ratio", "median")
_FIFTH = 0.2
# The least sample at which 95% intervals cover about 90% for log-normal incomes: all its units for
# inequality, those beyond a quantile, and the poor for a gap.
_ENOUGH, _ENOUGH_BEYOND, _ENOUGH_POOR = 50, 3, 10


@dataclass(frozen=True)
class Indicator:
    """An `additive` indicator is a weighted mean over units. One of poverty has a `power`."""

    choice: Choice
    power: int | None = None
    probability: float | None = None

    @classmethod
    def of(cls, choice: Any) -> "Indicator":
        """From a name, or a function of values and weights."""
        if isinstance(choice, str) and re.fullmatch(r"q[1-9][0-9]?", choice):
            return cls(choice, probability=int(choice[1:]) / 100)
        if isinstance(choice, str) and choice in _NAMES:
            return cls(choice, _POWERS.get(choice), 0.5 if choice == "median" else None)
        if callable(choice):
            return cls(choice)
        raise InputError(
            f"indicator={choice!r} is not one of {listing(_NAMES, 12)}, a percentile from 'q1' to "
            f"'q99', or a function of values and weights.{suggestion(choice, _NAMES)}"
        )

    @property
    def additive(self) -> bool:
        return self.choice == "mean" or self.power is not None

    @property
    def ceiling(self) -> float | None:
        """The largest mean, if the least is 0. Negative incomes take a gap or Gini past 1."""
        if self.choice == "gini":
            return np.inf
        return None if self.power is None else 1.0 if self.power == 0 else np.inf

    def check_target(self, target: str) -> None:
        """Refuse the total of what does not add up."""
        if target == "total" and not self.additive:
            raise InputError(f"The indicator {self.name!r} has no total. Use target='mean'.")

    @property
    def name(self) -> str:
        choice = self.choice
        return choice if isinstance(choice, str) else getattr(choice, "__name__", "function")

    def of_units(self, y: Array, line: Line) -> Array:
        """What an additive indicator is the mean of."""
        if self.power is None:
            return y
        return (y < line) * np.maximum(1 - y / line, 0) ** self.power

    def of_ranked(self, ranked: "Ranked") -> Array:
        """Any other indicator, for each of several populations."""
        if self.probability is not None:
            return ranked.quantile(self.probability)
        if self.choice == "gini":
            return ranked.gini()
        if self.choice == "quintile_share_ratio":
            return _over(ranked.mean() - ranked.lorenz(1 - _FIFTH), ranked.lorenz(_FIFTH))
        return np.array([self._own(*row) for row in zip(ranked.y, ranked.weights, strict=True)])

    def by_group(self, y: Array, weights: Array, codes: Array, size: int, line: Line) -> Array:
        """The indicator of each group's units, or NaN if it has none."""
        if self.additive:
            totals = (
                np.bincount(codes, w, size) for w in (weights * self.of_units(y, line), weights)
            )
            return _over(*totals)
        values = np.full(size, np.nan)
        for group, rows in groups(codes, weights):
            values[group] = self.of_ranked(Ranked(y[None, rows], weights[rows]))[0]
        return values

    def has_few_units(self, y: Array, weights: Array, codes: Array, size: int, line: Line) -> Array:
        """Marks the groups whose sample is too small for an interval to cover as it should."""
        enough = 0.0
        if self.probability is not None:
            enough = _ENOUGH_BEYOND / min(self.probability, 1 - self.probability)
        elif self.power:
            enough, weights = _ENOUGH_POOR, weights * (y < line)
        elif self.choice in ("gini", "quintile_share_ratio"):
            enough = _ENOUGH
        total, squares = (np.bincount(codes, w, size) for w in (weights, weights**2))
        return _over(total**2, squares) < enough - 1e-6  # Kish's effective sample size

    def influence(self, y: Array, weights: Array) -> Array:
        """The z of one group's units for which the indicator's error is about `Σ w z / Σ w`.

        A constant is left out. A quantile's density comes from Woodruff's (1952) 95% interval.
        """
        ranked = Ranked(y[None], weights)
        value, mean = self.of_ranked(ranked)[0], ranked.mean()[0]
        if (p := self.probability) is not None:
            half = 1.96 * np.sqrt(p * (1 - p) * (ranked.shares**2).sum())
            ends = np.clip([p - half, p + half], 0, 1)
            width = ranked.quantile(ends[1]) - ranked.quantile(ends[0])
            return -1.0 * (y <= value) * width / (ends[1] - ends[0])
        if self.choice == "gini":
            below = np.searchsorted(ranked.y[0], y, side="right") - 1
            lower = y * ranked.cumulative[0, below] - (ranked.shares * ranked.y).cumsum()[below]
            return _over(2 * lower - (1 + value) * y, mean)
        bottom, rest = (np.minimum(y, ranked.quantile(p)) for p in (_FIFTH, 1 - _FIFTH))
        return _over(y - rest - value * bottom, ranked.lorenz(_FIFTH))

    def _own(self, y: Array, weights: Array) -> float:
        assert callable(self.choice)
        try:
            value = self.choice(y.copy(), weights.copy())
        except TypeError as error:
            raise InputError(
                f"The indicator {self.name!r} is called with two arrays, (values, weights), and "
                f"failed: {error}. Write it as `lambda values, weights: ...`, or name a built-in "
                "indicator such as 'median'."
            ) from error
        if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "fiub":
            raise InputError(
                f"The indicator {self.name!r} must return one number from an area's values and "
                f"weights, not a {type(value).__name__}."
            )
        return float(value)


class Ranked:
    """Several populations of the same units, (populations, units), each in increasing order."""

    def __init__(self, y: Array, weights: Array) -> None:
        if np.ptp(weights) == 0:
            self.y, ordered = np.sort(y, axis=1), weights[None]
        else:
            order = np.argsort(y, axis=1)
            self.y, ordered = np.take_along_axis(y, order, axis=1), weights[order]
        self.weights = np.broadcast_to(ordered, y.shape)
        self.shares = ordered / weights.sum()
        self.cumulative = self.shares.cumsum(axis=1)

    def mean(self) -> Array:
        return (self.shares * self.y).sum(axis=1)

    def quantile(self, p: float) -> Array:
        """The least value at or below which lies the share p of the weight."""
        reached = self.cumulative >= p - 1e-10
        reached[:, -1] = True
        return self.y[np.arange(len(self.y)), reached.argmax(axis=1)]

    def lorenz(self, p: float) -> Array:
        """What the poorest share p adds to the mean. The unit on the edge is split."""
        edge = self.quantile(p)
        return (self.shares * np.minimum(self.y, edge[:, None])).sum(axis=1) - (1 - p) * edge

    def gini(self) -> Array:
        """Half the mean absolute difference between units, over the mean."""
        ranks = self.shares * (2 * self.cumulative - self.shares - 1)
        return _over((ranks * self.y).sum(axis=1), self.mean())


def groups(codes: Array, weights: Array) -> Iterator[tuple[int, Array]]:
    """Each code whose weights add up to more than 0, with its rows that have a weight."""
    rows = np.flatnonzero(weights)
    rows = rows[np.argsort(codes[rows], kind="stable")]
    for own in np.split(rows, np.flatnonzero(np.diff(codes[rows])) + 1):
        if weights[own].sum() > 0:
            yield int(codes[own[0]]), own


def about_line(threshold: float | str | None, median_share: float | None) -> dict[str, Any]:
    """What a result records of its poverty line."""
    if threshold is None:
        return {"median_share": float(median_share or MEDIAN_SHARE)}
    return {"line": "own" if isinstance(threshold, str) else "fixed"}


def check_line(threshold: Any, median_share: Any) -> None:
    """Refuse options that do not set one poverty line."""
    is_column = isinstance(threshold, str) and not re.fullmatch(r"[-+\d.,\s]*", threshold)
    if not (threshold is None or is_column or (is_number(threshold) and threshold > 0)):
        raise InputError(
            f"threshold must be a positive number or the name of a column, not {threshold!r}."
        )
    if not (median_share is None or (is_number(median_share) and median_share > 0)):
        raise InputError(f"median_share must be a positive number, not {median_share!r}.")
    if threshold is not None and median_share is not None:
        raise InputError("Give the poverty line as threshold= or as median_share=, not as both.")


def is_number(value: Any) -> bool:
    """Whether an option is one finite number."""
    return (
        isinstance(value, Real) and not isinstance(value, bool) and bool(np.isfinite(float(value)))
    )


def own_lines(table: Table, column: str) -> Array:
    """Each row's poverty line."""
    lines = table.numbers(column)
    table.refuse(lines <= 0, column, "is not positive, as a poverty line must be,")
    return lines


def poverty_line(
    threshold: float | None, median_share: float | None, y: Array, weights: Array
) -> float:
    """The threshold, or else a share of the weighted median."""
    if threshold is not None:
        return float(threshold)
    median = float(Ranked(y[None], weights).quantile(0.5)[0])
    if median <= 0:
        raise InputError(
            f"The sample's median is {median:g}, so no share of it is a poverty line. "
            "Give threshold=."
        )
    return (median_share or MEDIAN_SHARE) * median


def line_notes(line: float, y: Array, closely: bool = True) -> list[str]:
    """A warning if the line looks to be in other units than the incomes.

    Losses and incomes of 0 are below any line, so a close look sets it against the others.
    """
    if not y.min() < line <= y.max():
        found = (
            f"{'No' if line <= y.min() else 'Every'} sampled value is below the threshold "
            f"{line:g}: they run from {y.min():g} to {y.max():g}."
        )
    elif closely and _is_remote(line, y[y > 0]):
        found = (
            f"The threshold {line:g} is far from the sampled values, of which the positive ones "
            f"have a median of {np.median(y[y > 0]):g}."
        )
    else:
        return []
    share = line if line <= 1 else line / 100 if line <= 100 else MEDIAN_SHARE
    return [
        f"{found} Check that it is in the outcome's own units, and for the same period. For "
        f"{share:.0%} of the median, give median_share={share:g} and no threshold."
    ]


def _is_remote(line: float, y: Array) -> bool:
    """A line for a month is about 1/20 of a year's median, and one for a year 7 times a month's."""
    if 0.05 < (y < line).mean() < 0.95:
        return False
    return not (1 / 4 if line < 1 else 1 / 15) < line / np.median(y) < 5


def household_sizes(table: Table, column: str | None) -> Array:
    """How many persons each row's unit counts for."""
    if column is None:
        return np.ones(len(table))
    sizes = table.numbers(column)
    table.refuse(sizes <= 0, column, "is not positive")
    return sizes


def as_typed(estimator: Any, shown: Callable[[str], str] | None = None) -> str:
    """An estimator with its first two options and any other that was set, each as it is `shown`.

    By default a function is named.
    """

    def plain(name: str) -> str:
        value = getattr(estimator, name)
        return Indicator(value).name if callable(value) else repr(value)

    own = ((field, (shown or plain)(field.name)) for field in fields(estimator))
    options = [
        f"{field.name}={text}"
        for i, (field, text) in enumerate(own)
        if i < 2 or text != repr(field.default)
    ]
    return f"{type(estimator).__name__}({', '.join(options)})"


def _over(numerator: Array, denominator: Array) -> Array:
    """A quotient that has no meaning unless its denominator is positive."""
    return numerator / np.where(denominator > 0, denominator, np.nan)
