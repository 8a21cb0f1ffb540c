"""The MSE of a model by simulating from its fit."""

import math
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from design_based.errors import InputError, check_count
from design_based.inputs.table import Array
from design_based.running import check_executor, run_batches, settled_seed
from design_based.totals import ratio
from design_based.variance.method import Error
from eblup.models.core.fitted import Fitted, Simulation, corrected
from eblup.models.core.model import ModelErrorMethod
from eblup.models.core.results import ConvergenceError


class _Average(NamedTuple):
    """One fit's replicates: their mean squared error, and the means of two parts of `Draws`."""

    mse: Array
    excess: Array
    leading: Array
    failed: int
    patchy: Array
    pivots: Array | None
    loadings: Array | None


@dataclass(frozen=True)
class ParametricBootstrap(ModelErrorMethod):
    """Draw data from the fitted model, refit, and average the squared errors.

    For the linear models only the areas' statistics are drawn, which is exact under the model, so
    the cost does not grow with the number of units.

    Parameters
    ----------
    replicates
        The Monte Carlo error of an MSE is about `√(2/replicates)` of it.
    seed
        Without one a seed is drawn, and the result's `mse_method` records it.
    bias_corrected
        With few areas the plain bootstrap runs low, because the leading terms of the MSE are
        concave in the variance components. This adds their value at the fit, less their mean over
        the replicates (Butar and Lahiri 2003).
    intervals
        Take the intervals from the quantiles of the replicates' standardised errors (Chatterjee,
        Lahiri and Li 2008), in place of the model's own. It wants 1,000 replicates or so.
    executor
        Any of `concurrent.futures`, to share out the replicates of a model that draws units,
        such as `EmpiricalBest`. It does not change the result. The others' always run here.

    Examples
    --------
    >>> import pandas as pd, eblup
    >>> areas = pd.DataFrame({"area": range(6), "y": [1.0, 4, 2, 8, 5, 7], "v": 1.0})
    >>> bootstrap = ParametricBootstrap(200, seed=1)
    >>> model = eblup.FayHerriot("y ~ 1")
    >>> model.fit_areas(areas, area="area", variance="v", mse=bootstrap).mse_method
    'parametric bootstrap, 200 replicates, seed 1'
    """

    replicates: int = 200
    _: KW_ONLY
    seed: int | None = None
    bias_corrected: bool = False
    intervals: bool = False
    executor: Executor | None = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        check_count("replicates", self.replicates, 2)
        if self.seed is not None:
            check_count("seed", self.seed, 0)
        check_executor(self.executor)

    def model_error(self, fitted: Fitted) -> Error:
        seed, leading = settled_seed(self.seed), fitted.leading_mse()
        members = np.flatnonzero(fitted.converged).tolist()
        simulations = {member: self._simulation(fitted, member, seed) for member in members}
        if self.bias_corrected and leading is None:
            raise InputError(
                "The bias correction needs a formula for the MSE, which this model does not have. "
                "Use ParametricBootstrap without bias_corrected."
            )
        found = {member: self._average(one, seed) for member, one in simulations.items()}
        areas = len(found[members[0]].mse) if found else np.shape(fitted.evaluation().estimate)[1]
        mse, correction = np.full((2, len(fitted.converged), areas), np.nan)
        patchy = np.zeros(mse.shape, dtype=bool)
        for member, average in found.items():
            mse[member], correction[member] = average.mse, -average.excess
            patchy[member] = average.patchy
            if self.bias_corrected and leading is not None:
                correction[member] += leading[member] - average.leading
        kind = "bias-corrected " if self.bias_corrected else ""
        method = f"{kind}{self._name(fitted)}, {self.replicates:,} replicates, seed {seed}"
        with np.errstate(invalid="ignore"):
            error = fitted.screened(corrected(mse, correction, method))
        failed = sum(average.failed for average in found.values())
        note = f"{failed:,} of the bootstrap's refits failed, and are not in the average."
        share = np.ones_like(mse) if leading is None else ratio(leading, error.mse)
        return replace(
            error,
            flags=error.flags | {"undefined_draws": patchy & np.isfinite(error.mse)},
            notes=(note,) if failed else (),
            pivot=partial(_pivot, found, share) if self.intervals else None,
            loadings=found[0].loadings if 0 in found else None,
        )

    def _name(self, fitted: Fitted) -> str:
        return fitted.bootstrap_name

    def _simulation(self, fitted: Fitted, member: int, seed: int) -> Simulation:
        return fitted.simulation(member, seed)

    @np.errstate(over="ignore", invalid="ignore")  # what overflows has no MSE, and is flagged
    def _average(self, simulation: Simulation, seed: int) -> _Average:
        draw, executor = simulation.draw, self.executor if simulation.portable else None
        random = np.random.default_rng(seed).spawn(5)[-1]  # a simulation may take the other four
        sums, good, pivots, kept, scaled = np.zeros((4, 1)), 0, [], [], False
        for draws in run_batches(draw, self.replicates, simulation.batch, "Bootstrap", executor):
            errors, converged, terms = draws.errors, draws.converged, np.zeros(1)
            known = draws.known_mse + simulation.shift**2
            if draws.leading is not None and (self.bias_corrected or self.intervals):
                terms, scaled = draws.leading(), True
            parts = np.broadcast_arrays(errors**2 + known, draws.excess, terms, 1.0)
            defined = converged[:, None] & ~np.isnan(errors)
            sums = sums + [part.sum(axis=0, where=defined) for part in parts]
            good += int(converged.sum())
            if simulation.gives_covariance:
                kept.append(errors[converged])
            if self.intervals:  # what was not drawn counts as normal
                turns = np.arange(errors.shape[1]) if simulation.turns is None else simulation.turns
                noise = random.standard_normal((len(errors), turns.max() + 1))[:, turns]
                whole = -(errors + np.sqrt(known) * noise)
                pivots.append((ratio(whole, np.sqrt(terms), 0.0) if scaled else whole)[converged])
        if good < self.replicates / 2:
            raise ConvergenceError(
                f"Only {good} of {self.replicates} bootstrap refits converged, so the model is "
                "barely identified. Use fewer covariates."
            )
        count = sums[3]
        mse, excess, leading = sums[:3] / np.where(count >= good / 2, count, np.nan)
        pivot = np.vstack(pivots) if pivots else None
        if pivot is not None and not scaled:
            pivot = ratio(pivot, np.sqrt((pivot**2).mean(axis=0)))
        loadings = None
        if kept:
            loadings = np.vstack([np.vstack(kept) / np.sqrt(good), simulation.shift + 0 * mse]).T
        return _Average(mse, excess, leading, self.replicates - good, count < good, pivot, loadings)


@dataclass(frozen=True)
class NonparametricBootstrap(ParametricBootstrap):
    """The bootstrap that does not assume normal effects or errors.

    It is for `EmpiricalBest` and `SpatialFayHerriot`. The fit's own effects and residuals are given
    mean 0 and the model's variances, and each replicate draws from them. The options are those of
    `ParametricBootstrap`.

    Examples
    --------
    >>> import pandas as pd, eblup
    >>> areas = pd.DataFrame({"area": range(8), "y": [4, 1, 2, 6, 9, 7, 8, 3], "v": 1.0})
    >>> borders = pd.DataFrame({"area": range(7), "neighbour": range(1, 8)})
    >>> model, mse = eblup.SpatialFayHerriot("y ~ 1", borders), NonparametricBootstrap(10, seed=1)
    >>> model.fit_areas(areas, area="area", variance="v", mse=mse).mse_method
    'nonparametric bootstrap, 10 replicates, seed 1'
    """

    def _name(self, fitted: Fitted) -> str:
        return "nonparametric bootstrap"

    def _simulation(self, fitted: Fitted, member: int, seed: int) -> Simulation:
        return fitted.resampling(member, seed)


def _pivot(found: dict[int, _Average], share: Array, level: float) -> Array:
    """Quantiles of the standardised errors, times the root of the leading terms' `share`."""
    limits = np.full((2, *share.shape), np.nan)
    for member, average in found.items():
        assert average.pivots is not None
        limits[:, member] = _tail_quantiles(average.pivots, level)
    return limits * np.sqrt(share)


def _tail_quantiles(replicates: Array, level: float) -> Array:
    """The two quantiles of each column that leave equal tails."""
    needed = math.ceil(2 / (1 - level) - 1 - 1e-9)
    if len(replicates) < needed:
        raise InputError(
            f"Intervals at level {level:g} lie beyond the extremes of {len(replicates):,} "
            f"replicates. Use at least {needed:,}, and better twenty times that."
        )
    return np.quantile(replicates, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
