"""Covariates that are not the same thing in the sample and in the population."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from design_based.contradictions.chance import margin
from design_based.errors import counted, listing
from design_based.inputs.labels import Labels
from design_based.inputs.table import Array

if TYPE_CHECKING:
    from design_based.rows.held import HeldRows
    from design_based.sample import Covariates, Outcome, Sample

_RISK = 1e-5
# A large sample is first judged by this many of its units.
_SCREENED = 2048
# The gap between means that is large, in the sample's standard deviations. A sample that comes
# without weights may have been chosen by its covariates, which a model allows.
_GAP_WITH_WEIGHTS = 1 / 3
_GAP_WITHOUT = 0.75
_FACTOR = 2.0
# A change in the predictions that matters, in standard deviations of the residuals.
_EFFECT = 0.05

_SAME_UNITS = (
    "Give it the same units, coding and transformation in both tables, and check that both cover "
    "the same kind of unit. If the population's column holds sums, name it in totals=."
)


def check_covariates(
    sample: "Sample", outcome: "Outcome", covariates: "Covariates", census: Array | None = None
) -> None:
    """Note the covariates whose area means in the population do not fit their sampled values.

    `census` is some of the population's units, (units, p), for a model that predicts each unit.
    """
    if not sample.checked:
        return
    used = outcome.used
    if not (faults := _faults(sample, used, covariates.columns, covariates.means, census)):
        return
    y, length = outcome.values[used], np.linalg.norm(covariates.units, axis=0)
    y = y if sample.cell_sizes is None else y / sample.cell_sizes[used]
    beta = np.linalg.lstsq(covariates.units / np.maximum(length, 1e-300), y)[0]
    beta /= np.maximum(length, 1e-300)
    noise = (y - covariates.units @ beta).std()
    felt = [j for j, (gap, _) in faults.items() if abs(beta[j]) * gap > _EFFECT * noise]
    if felt:
        names = [covariates.names[j] for j in felt]
        others = f" The tables also differ in {listing(names[1:])}." if names[1:] else ""
        sample.notes.append(f"The covariate {names[0]!r} {faults[felt[0]][1]}{others}")


def check_groups(
    sample: "Sample", outcome: "Outcome", name: str, units: Labels, rows: "HeldRows", of_row: Array
) -> None:
    """Note the group whose weighted share is least like that in the population's `rows`.

    Without weights the groups may well have been sampled at different rates.
    """
    weights = sample.survey._weights
    if not sample.checked or weights is None:
        return
    used, (codes, levels), sizes = outcome.used, units, sample.sizes()
    shares, area = np.abs(weights[used]) / np.abs(weights[used]).sum(), sample.area[used]
    reach = np.bincount(area, shares, len(sizes)) / sizes
    ours = np.bincount(codes, shares, len(levels))
    worst = np.abs(ours - np.bincount(of_row, rows.size * reach[rows.area], len(levels))).argmax()
    inside, y = codes == worst, outcome.values[used]
    means = np.bincount(rows.area, rows.size * (of_row == worst), len(sizes)) / sizes
    if inside.all() or not (faults := _faults(sample, used, [1.0 * inside], means[:, None])):
        return
    if abs(y[inside].mean() - y[~inside].mean()) * faults[0][0] > _EFFECT * y.std():
        subject = f"The group {listing(levels[[worst]])} of {name!r}, counted as 0 or 1,"
        sample.notes.append(f"{subject} {faults[0][1]}")


def check_column(
    sample: "Sample", outcome: "Outcome", subject: str, values: Array, means: Array
) -> None:
    """The same for a column that is no covariate, but is read from both tables all the same."""
    if sample.checked:
        faults = _faults(sample, outcome.used, [values], means[:, None])
        sample.notes += [f"{subject} {said}" for _, said in faults.values()]


def _faults(
    sample: "Sample", used: Array, x: Any, means: Array, census: Array | None = None
) -> dict[int, tuple[float, str]]:
    """What is wrong with each of the columns x that has a fault."""
    suspects, count = list(range(len(x))), len(x[0])
    if sample.unsampled_only:
        rest, area = sample.sizes()[:, None], sample.area[used]
        own = np.column_stack([np.bincount(area, column, len(means)) for column in x])
        means = (rest * means + own) / (rest + np.bincount(area, minlength=len(means))[:, None])
    if count > 2 * _SCREENED:
        some = np.sort(np.random.default_rng(0).integers(count, size=_SCREENED))
        rows = some if count == len(used) else np.flatnonzero(used)[some]
        few = _Units(sample, rows, [column[some] for column in x], means, census)
        suspects = [j for j in suspects if few.fault(j, risk=0.01)]
    if not suspects:
        return {}
    units = _Units(sample, np.flatnonzero(used), x, means, census)
    return {j: fault for j in suspects if (fault := units.fault(j, _RISK))}


# How far off the population's values are, and the rest of a sentence about the covariate.
Fault = tuple[float, str] | None


@dataclass(eq=False)
class _Units:
    """The columns `x` of some `rows` of the sample, beside the areas' known `means`."""

    sample: "Sample"
    rows: Array
    x: Any
    means: Array
    census: Array | None

    def __post_init__(self) -> None:
        weights = self.sample.survey._weights
        self.weighted, self.area = weights is not None, self.sample.area[self.rows]
        shares = np.ones(len(self.rows)) if weights is None else np.abs(weights[self.rows])
        if self.sample.cell_sizes is not None:
            # Cells are not spread as their units are.
            shares, self.census = shares * self.sample.cell_sizes[self.rows], None
        self.shares = shares / shares.sum()

    def fault(self, j: int, risk: float) -> Fault:
        """The first thing that is wrong with a column."""
        x, means = self.x[j], self.means[:, j]
        if x.min() == x.max():  # such as one poverty line for everyone
            theirs = self.shares @ means[self.area]
            if x[0] <= 0 or x[0] / _FACTOR <= theirs <= x[0] * _FACTOR:
                return None
            return abs(theirs - x[0]), (
                f"is {x[0]:.4g} throughout the sample, but has a mean of {theirs:.4g} in the same "
                f"areas of the population, so the estimates may be far off. {_SAME_UNITS}"
            )
        stray, known = self._stray(x, means), means[self.area]
        if stray is not None and stray[0] <= len(means) / 4:
            return stray[1]
        return (
            self._level(x, known, risk)
            or self._slope(x, known, risk)
            or self._spread(x, j)
            or (stray and stray[1])
        )

    def _level(self, x: Array, known: Array, risk: float) -> Fault:
        """The sample's mean against that of the same areas in the population."""
        ours, theirs = self.shares @ x, self.shares @ known
        gap, deviation = abs(ours - theirs), np.sqrt(self.shares @ (x - ours) ** 2)
        large = gap > (_GAP_WITH_WEIGHTS if self.weighted else _GAP_WITHOUT) * deviation
        if not large and theirs < ours / _FACTOR and x.min() >= 0:
            # A skewed covariate can shrink to nothing within one deviation of its mean.
            positive = x[x > 0]
            usual = np.quantile(positive, 0.1) * len(positive) / len(x)
            large = self.weighted or (theirs < usual and np.ptp(positive) > 0)
        if not large or gap <= self._margin(1.0, x - ours, x - known - ours + theirs, risk):
            return None
        hint = "" if self.weighted else " If units were drawn at unequal rates, give weights=."
        return gap, (
            f"has a mean of {ours:.4g} in the sample, but of {theirs:.4g} in the same areas of the "
            f"population, so the estimates may be far off. {_SAME_UNITS}{hint}"
        )

    def _slope(self, x: Array, known: Array, risk: float) -> Fault:
        """The sampled values rise one for one with their areas' means, whatever those average."""
        scale = np.abs(known).max()
        x, known = x - self.shares @ x, known - self.shares @ known
        variance = self.shares @ known**2
        if variance <= (1e-9 * scale) ** 2:
            return None
        slope = self.shares @ (x * known) / variance
        if 1 / _FACTOR < slope < _FACTOR:
            return None
        if abs(slope - 1) <= self._margin(known / variance, x, x - known, risk):
            return None
        return abs(slope - 1) * np.sqrt(variance), (
            f"rises in the sample by {slope:.2g}, not by 1, for each unit of its area's mean in "
            "the population, so the estimates may be far off. Give it the same scale in both "
            "tables, and check that the population's values are beside their own area's label."
        )

    def _spread(self, x: Array, j: int) -> Fault:
        """A centred covariate has a mean of 0 on any scale, so only its units show the scale."""
        if self.census is None or x.min() >= 0 or min(len(x), len(self.census)) < 50:
            return None
        both = x, self.census[:, j]
        deviations = [values.std() for values in both]
        if max(deviations) <= _FACTOR * min(deviations):
            return None
        ranges = [np.ptp(np.quantile(values, [0.1, 0.9])) for values in both]
        if max(ranges) <= _FACTOR * min(ranges):
            return None
        return abs(deviations[0] - deviations[1]), (
            f"has a standard deviation of {deviations[0]:.3g} in the sample, but of "
            f"{deviations[1]:.3g} in the population, so the estimates may be far off. Standardise "
            "it in the same way in both tables."
        )

    def _stray(self, x: Array, means: Array) -> tuple[int, Fault] | None:
        """How many areas have a mean beyond the sample's range by more than that range's width."""
        low, high = x.min(), x.max()
        beyond = np.maximum(low - means, means - high)
        # The range of a few units says little.
        stray = beyond > (high - low) * max(1, 30 / len(x))
        if not stray.any():
            return None
        return stray.sum(), (
            beyond.max(),
            f"runs from {low:.4g} to {high:.4g} in the sample, but its mean is far outside that in "
            f"{counted(stray.sum(), 'area')} of the population ({listing(self.sample.areas[stray])}"
            f"; the first has {means[stray][0]:.4g}), whose estimates are extrapolations. Look "
            "there for codes of missing values, such as 999, and for values in other units.",
        )

    def _margin(self, factor: Array | float, own: Array, less_known: Array, risk: float) -> float:
        """Taking off the areas' means lowers the error, unless they are what is wrong."""
        return min(margin(self.shares * factor * v, self._psu, risk) for v in (own, less_known))

    @cached_property
    def _psu(self) -> Array:
        return (
            self.rows
            if self.sample.survey.psu is None
            else self.sample.survey._nesting[0][self.rows]
        )
