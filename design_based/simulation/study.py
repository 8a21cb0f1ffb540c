"""Running a Monte Carlo study."""

from collections.abc import Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from design_based.errors import InputError, check_choice, check_count, counted, listing, warn
from design_based.estimators.protocol import Estimator, check_estimator, check_options
from design_based.inputs.labels import match
from design_based.inputs.table import Array, Columns, Table
from design_based.population import Population
from design_based.running import check_executor, run_batches, settled_seed
from design_based.sample import Sample
from design_based.simulation.designs import Design
from design_based.simulation.results import Study
from design_based.simulation.sampler import Calibrate, Sampler
from design_based.simulation.trial import PROBE, Results, Trial
from design_based.variance.method import Mse

_ROWS_AT_ONCE = 2**18
_LARGEST_BATCH = 512

Methods = Mse | Mapping[str, Mse]


def study(
    census: Any,
    *,
    area: Columns,
    design: Design,
    estimators: Mapping[str, Estimator | tuple[Estimator, Methods]],
    replicates: int = 1000,
    seed: int | None = None,
    target: str = "mean",
    mse: Methods = "analytic",
    level: float = 0.95,
    population: Population | None = None,
    calibrate: Calibrate = None,
    baseline: str | None = None,
    truth: Any = None,
    lonely_psu: str = "error",
    batch_size: int | None = None,
    executor: Executor | None = None,
) -> Study:
    """Draw many samples from a census, and measure each estimator against the known truth.

    Parameters
    ----------
    census, area, design
        A frame with a row for each unit, the columns that label its areas, and how it is sampled.
    estimators
        A dictionary by name. A value may be a pair `(estimator, mse)`, with its own error methods.
    replicates, seed
        How many samples. The same seed gives the same samples whatever else changes.
    target, level, lonely_psu
        As for `fit` and `Survey`.
    mse
        An error method, a dictionary of them by name, or None. One that an estimator refuses is
        left out for that estimator, with a warning.
    population
        What the estimators may know, if that is not the census itself: an older one, say.
    calibrate
        Calibrate each sample to the census: a formula, or a dictionary of the arguments of
        `Survey.calibrate`, or a list of those.
    baseline
        The estimator that efficiencies refer to; by default the first.
    truth
        The true values by area, if they are not the census's mean or total of each outcome.
    batch_size, executor
        How many samples are computed at once, and a `concurrent.futures` executor to share out the
        batches. Neither changes the result beyond rounding.

    Examples
    --------
    >>> import pandas as pd, design_based as db
    >>> census = pd.DataFrame({"area": ["a", "b"] * 50, "y": range(100, 200)})
    >>> estimators = {"Expansion": db.Expansion("y"), "Direct": db.Direct("y")}
    >>> design = db.SimpleRandom(30)
    >>> result = study(census, area="area", design=design, estimators=estimators, seed=1)
    >>> bool(result.summary().loc["Direct", "efficiency"] > 10)
    True
    """
    _check(design, estimators, replicates, seed, batch_size, executor)
    baseline = next(iter(estimators)) if baseline is None else baseline
    check_choice("baseline", baseline, tuple(estimators))
    frame = design._frame(Table.of(census, "the census"))
    sampler = Sampler(frame, area, settled_seed(seed), calibrate, lonely_psu)
    population = sampler.population if population is None else population
    trials, notes, first = {}, [], sampler.stack(PROBE)[0]
    for name, entry in estimators.items():
        estimator, methods = entry if isinstance(entry, tuple) and len(entry) == 2 else (entry, mse)
        check_estimator(f"estimators[{name!r}]", estimator)
        trial = Trial(estimator, _named(methods, target, level), sampler, population, target, level)
        refused = trial.drop_inapplicable(first).items()
        notes += [f"{name} was run without the error method {m!r}: {why}" for m, why in refused]
        trials[name] = trial
        notes += trial.sample.notes

    sample = trials[baseline].sample
    match(sample.areas, sampler.population._rows.levels, "area", "the population", "the census")
    truths = {
        name: trial.truth() if truth is None else _given(truth, sample.areas)
        for name, trial in trials.items()
    }
    size = max(len(first.weights) // first.count, 4 * len(sample.areas))
    shared = executor is not None or any(trial.is_slow for trial in trials.values())
    batch = batch_size or _batch_size(size, shared)
    parts = list(
        run_batches(partial(_run, sampler, sample, trials), replicates, batch, "Samples", executor)
    )
    results = {
        name: {
            key: np.vstack([part.results[name].pop(key) for part in parts]) for key in trial.keys
        }
        for name, trial in trials.items()
    }
    if uncalibrated := sum(part.uncalibrated for part in parts):
        notes.append(
            f"{counted(uncalibrated, 'sample')} could not be calibrated, and gave no estimates."
        )
    if negative := sum(part.negative for part in parts):
        notes.append(
            f"Calibration made some weights negative in {counted(negative, 'sample')}. "
            "bounds= or method='raking' prevents that."
        )
    notes += _gaps(results)
    return Study(
        estimators=tuple(trials),
        baseline=baseline,
        target=target,
        level=level,
        seed=sampler.seed,
        replicates=replicates,
        warnings=warn(notes),
        _areas=sample.areas,
        _n=np.vstack([part.n for part in parts]),
        _truth=truths,
        _results=results,
        _sample=sample,
        _sampler=sampler,
    )


class _Part(NamedTuple):
    """A batch's sample sizes and results, and how many samples calibration failed or spoiled."""

    n: Array
    results: dict[str, Results]
    uncalibrated: int
    negative: int


def _batch_size(rows: int, divided: bool) -> int:
    """Large batches are the fastest. Small ones can be shared out, and show progress sooner."""
    batch = min(max(_ROWS_AT_ONCE // rows, 1), 32 if divided else _LARGEST_BATCH)
    return batch - batch % 32 if batch > 32 else batch


def _run(sampler: Sampler, sample: Sample, trials: dict[str, Trial], span: range) -> _Part:
    stack, met = sampler.stack(span)
    results = {}
    for name, trial in trials.items():
        found = trial.run(stack, span)
        results[name] = {key: np.where(met[:, None], v, np.nan) for key, v in found.items()}
    n, negative = stack[sample.sum(weighted=False)], np.unique(stack.member[stack.weights < 0])
    stack.release()
    return _Part(n.astype(np.int64), results, int((~met).sum()), int(met[negative].sum()))


def _check(
    design: Any, estimators: Any, replicates: int, seed: Any, batch_size: Any, executor: Any
) -> None:
    if not isinstance(design, Design):
        raise InputError(f"design must be SimpleRandom, Stratified or MultiStage, not {design!r}.")
    if not isinstance(estimators, Mapping) or not estimators:
        raise InputError("estimators must be a dictionary such as {'Direct': Direct('y')}.")
    _check_names("estimators", estimators)
    check_count("replicates", replicates, 2)
    if seed is not None:
        check_count("seed", seed, 0)
    if batch_size is not None:
        check_count("batch_size", batch_size, 1)
    check_executor(executor)


def _check_names(option: str, named: Mapping[Any, Any]) -> None:
    if wrong := [name for name in named if not (isinstance(name, str) and name)]:
        raise InputError(f"The keys of {option} must be names, as text, not {listing(wrong)}.")


def _named(methods: Methods, target: str, level: float) -> dict[str, Mse]:
    if not isinstance(methods, Mapping):
        methods = {methods if isinstance(methods, str) else type(methods).__name__: methods}
    for method in (None, *methods.values()):
        check_options(target, method, level)
    _check_names("mse", methods)
    return {name: method for name, method in methods.items() if method is not None}


def _given(truth: Any, areas: pd.Index) -> Array:
    if not isinstance(truth, Mapping | pd.Series):
        raise InputError("truth must be a Series or a dictionary by area.")
    try:
        truth = pd.Series(truth, dtype=float)
    except (TypeError, ValueError):
        raise InputError("truth must hold one number for each area.") from None
    if truth.index.has_duplicates:
        repeated = listing(truth.index[truth.index.duplicated()])
        raise InputError(f"truth lists areas {repeated} more than once. Keep one value for each.")
    return truth.to_numpy()[
        match(areas, truth.index.to_flat_index(), "area", "the census", "truth")
    ]


def _gaps(results: dict[str, Results]) -> list[str]:
    shares = {name: np.isnan(found["estimate"]).mean() for name, found in results.items()}
    gaps = [f"{name} in {share:.2%}" for name, share in shares.items() if share > 0]
    if not gaps:
        return []
    return [
        f"Some areas of some samples got no estimate: {', '.join(gaps)}. Their measures are over "
        "the other samples, which flatters them; the measure 'missing' gives the share."
    ]
