"""The nested-error model of a transformed income, with the transform's own parameter."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from design_based.errors import InputError, counted, listing
from design_based.inputs.table import Array
from design_based.sample import Covariates, Outcome, Sample
from design_based.totals import indicator, ratio
from eblup.kernels.transforms import BoxCox, Identity, Log, Transform
from eblup.kernels.unit_statistics import Statistics
from eblup.models.core.results import ConvergenceError
from eblup.models.core.unit_data import UnitData
from eblup.models.nested_error.fitted import FittedNestedError
from eblup.models.nested_error.kernel import Fit
from eblup.models.nested_error.model import NestedError
from eblup.models.nested_error.weighted import FittedWeighted

TRANSFORMS = ("none", "log", "shifted_log", "box_cox")
# That of the incomes under a transform, without its Jacobian. None if the fit fails.
Likelihood = Callable[[Transform], float | None]
_GRID = 9
_NARROW = 1e-3
_STEP = 0.02
_SIGNIFICANT = 1.92  # half the 95% point of χ² on one degree of freedom


@dataclass(frozen=True, eq=False)
class Incomes:
    """A sample's outcome and covariates, which can be fitted under any transform."""

    sample: Sample
    outcome: Outcome
    covariates: Covariates

    @property
    def y(self) -> Array:
        return self.outcome.values[self.outcome.used]

    def fit(self, model: NestedError, transform: Transform) -> FittedNestedError:
        values = self.outcome.spread(transform.forward(self.y))
        data = UnitData(self.sample, replace(self.outcome, values=values), self.covariates, None)
        return model._fitter(data)(self.sample.totals)


class Chosen(NamedTuple):
    """A transform. If it was estimated, `reach` times the difference that its two `neighbours`
    make to a prediction is the error that one standard error of its parameter makes.
    """

    transform: Transform
    parameters: dict[str, float]
    neighbours: tuple[Transform, ...] = ()
    reach: float = 0.0


def choose_transform(
    incomes: Incomes, llf: Likelihood, name: str, shift: float, given: float | None
) -> Chosen:
    """The transform of that name, with the `given` power, or any parameter by ML."""
    y, notes = incomes.y, incomes.sample.notes
    if name == "none":
        return Chosen(Identity(), {})
    if name == "shifted_log":
        least, spread = float(y.min()), float(y.std()) or 1.0

        def shifted(v: float) -> Transform:
            return Log(spread * float(np.exp(v)) - least)

        ends = (np.log(1e-4), np.log(1e3))
        best, chosen = _maximise(incomes, llf, shifted, *ends)
        if min(best - ends[0], ends[1] - best) < _STEP:
            advice = "transform='none'" if best > 0 else "transform='log' with a shift of your own"
            notes.append(f"The shift was estimated at the end of its range. Try {advice}.")
        return chosen._replace(parameters={"shift": spread * float(np.exp(best)) - least})
    _check_domain(incomes, name, shift)
    if name == "log":
        return Chosen(Log(shift), {})

    # In units of the geometric mean no power loses digits, whatever the currency.
    scale = float(np.exp(np.log(y + shift).mean()))

    def powered(power: float) -> Transform:
        return BoxCox(shift, scale, power)

    if given is not None:
        return Chosen(powered(float(given)), {"power": given, "scale": scale})
    best, chosen = _maximise(incomes, llf, powered, 0.0, 2.0)
    if min(best, 2 - best) < _STEP:
        likelihood, further = _likelihood(incomes, llf, powered), np.array([0.05, 0.2, 0.5])
        beyond = best + np.sign(best - 1) * further
        if max(map(likelihood, beyond)) - likelihood(best) > _SIGNIFICANT:
            notes.append(
                f"The Box-Cox power was held at {best:.2g}, although the data ask for one outside "
                "0 to 2, so the errors may not be normal. Try transform='shifted_log'."
            )
    return chosen._replace(parameters={"power": best, "scale": scale})


def _check_domain(incomes: Incomes, name: str, shift: float) -> None:
    y, outcome = incomes.y, incomes.outcome
    outside = y + shift <= 0
    if outside.any():
        rows = incomes.sample.table.frame.index[outcome.used][outside]
        raise InputError(
            f"transform={name!r} needs {outcome.name!r} + shift to be positive, but it is not in "
            f"{counted(outside.sum(), 'row')} of the sample ({rows.name or 'index'} "
            f"{listing(rows)}). The least value is {y.min():g}. Use transform='shifted_log', "
            "which estimates a shift, or give a shift= of the order of the incomes, such as "
            f"{np.abs(y).mean() / 2 - y.min():g}. One that only just makes them positive "
            "turns those rows into outliers, which distort every estimate."
        )


def _likelihood(
    incomes: Incomes, llf: Likelihood, family: Callable[[float], Transform]
) -> Callable[[float], float]:
    def at(parameter: float) -> float:
        transform = family(parameter)
        if (value := llf(transform)) is None:
            raise ConvergenceError(
                f"The model did not converge under {transform}, so the transform cannot be "
                "estimated. Look for gross outliers, or use transform='log' with a shift."
            )
        return value + transform.log_jacobian(incomes.y)

    return at


def _maximise(
    incomes: Incomes, llf: Likelihood, family: Callable[[float], Transform], low: float, high: float
) -> tuple[float, Chosen]:
    likelihood, grid = _likelihood(incomes, llf, family), np.linspace(low, high, _GRID)
    heights = [likelihood(point) for point in grid]
    top = int(np.argmax(heights))
    bounds = grid[max(top - 1, 0)], grid[min(top + 1, _GRID - 1)]
    height, best = max((heights[top], grid[top]), _summit(likelihood, *bounds), key=itemgetter(0))
    curvature = (2 * height - likelihood(best - _STEP) - likelihood(best + _STEP)) / _STEP**2
    se = 1 / np.sqrt(max(curvature, (high - low) ** -2))
    ends = np.clip([best - se, best + se], low, high).tolist()
    chosen = Chosen(family(float(best)), {}, tuple(map(family, ends)), se / (ends[1] - ends[0]))
    return float(best), chosen


def _summit(function: Callable[[float], float], low: float, high: float) -> tuple[float, float]:
    """The height and place of a maximum, by golden sections and then one parabola.

    Importing SciPy's optimisers would take as long as all the rest of a small fit.
    """
    ends, best = (low, high), low + (high - low) * (3 - 5**0.5) / 2
    height = function(best)
    while high - low > _NARROW:
        other = low + high - best
        if (found := function(other)) > height:
            best, other, height = other, best, found
        low, high = (other, high) if other < best else (low, other)
    below, above = (float(function(best + step)) for step in (-_NARROW, _NARROW))
    if not 0 < (bend := 2 * float(height) - below - above) < np.inf:
        return height, best
    vertex = float(np.clip(best + _NARROW * (above - below) / (2 * bend), *ends))
    return max((height, best), (function(vertex), vertex), key=itemgetter(0))


class Law(NamedTuple):
    """What B fits say of a unit outside the sample: its t is `x'β + effect + k e`, give or take.

    The error of its area's effect has the variance `doubt`, (B, areas), and reaches it `carry`
    times. Given that, its PSU's effect has the variance `own`. These two and `effect` are
    (B, levels), for the levels of `Units`. `sigma2_e` is (B, 1). `beta` is (B, p) and in the
    kernel's terms, and the rest is in those of t.
    """

    beta: Array
    effect: Array
    doubt: Array
    sigma2_e: Array
    carry: Array
    own: Array

    @classmethod
    def of(cls, fitted: FittedNestedError) -> "Law":
        fit, spread = predictor(fitted), fitted.data.spread
        sigma2_u, sigma2_e = spread**2 * fit.components.theta.T[:, :, None]
        doubt, ones = sigma2_u * (1 - fit.gamma), np.ones_like(fit.gamma)
        return cls(fit.beta, spread * fit.effect, doubt, sigma2_e, ones, 0 * ones)

    def shared(self, home: Array) -> Array:
        """The variance of each level's effect, from the area that is its `home`."""
        return self.carry**2 * self.doubt[:, home] + self.own


def predictor(fitted: FittedNestedError) -> Fit:
    """The β, γ and û that predict, which for the pseudo-EBLUP use the survey's weights."""
    return fitted.predictor if isinstance(fitted, FittedWeighted) else fitted.fit


def refitted(fitted: FittedNestedError, residuals: Array) -> FittedNestedError:
    """Fits to other values of `u + e` for the sampled units, (B, n). Their β is the error of β̂."""
    data = fitted.data
    x, y = data.z[:-1, data.outcome.used].T, residuals / data.spread
    members = indicator(data.area, len(data.sample.areas))

    def drawn(design: Statistics, weights: Array | float) -> Statistics:
        n, weight, means, within = (np.repeat(array, len(y), axis=0) for array in design)
        means[:, :, -1] = ratio((y * weights) @ members, weight, 0.0)
        centred = y - means[:, data.area, -1]
        within[:, -1, :-1] = within[:, :-1, -1] = np.einsum("bn,np->bp", centred * weights, x)
        within[:, -1, -1] = (centred**2 * weights).sum(axis=1)
        return Statistics(n, weight, means, within)

    statistics = drawn(fitted.statistics, 1.0)
    if not isinstance(fitted, FittedWeighted):
        return replace(fitted, statistics=statistics)
    weights = data.sample.totals.weights[data.outcome.used]
    return replace(fitted, statistics=statistics, weighted=drawn(fitted.weighted, weights))
