"""How often the intervals of changes and of differences cover, at a nominal 95%.

    python -m benchmarks.comparisons [SAMPLES [ESTIMATOR ...]]

The data is synthetic, drawn from each model on a grid of 8 × 8 areas, of which 4 have no sample.
"""

import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

import design_based as db
import eblup
from tests.dense_spatial import draw, lattice, proximity

BORDERS = lattice(8, 8)
W = proximity(BORDERS, 64)
UNSAMPLED = [0, 13, 35, 62]
SIZES = np.random.default_rng(0).lognormal(7, 1, 64).round()
PAIRS = np.array([(area, area + 1) for area in range(63)])  # mostly neighbours
COLUMNS = {"area": "area", "variance": "v", "size": "size"}
# The model; σ²_u and ρ, then σ²_time and ρ_time; and the number of periods.
CASES = {
    "FayHerriot": (eblup.FayHerriot("y ~ x"), [1, 0], 1),
    "FayHerriot, weak effects": (eblup.FayHerriot("y ~ x"), [0.2, 0], 1),
    "BayesFayHerriot": (eblup.BayesFayHerriot("y ~ x"), [1, 0], 1),
    "SpatialFayHerriot": (eblup.SpatialFayHerriot("y ~ x", BORDERS), [1, 0.6], 1),
    "SpatioTemporalFayHerriot": (
        eblup.SpatioTemporalFayHerriot("y ~ x", BORDERS),
        [1, 0.6, 0.5, 0.5],
        5,
    ),
    "AreaMultilevel": (eblup.AreaMultilevel("y ~ x"), [1, 0, 0.5, 0.5], 5),
}
Found = Iterator[tuple[str, np.ndarray]]


def covered(result: db.Estimates, truth: np.ndarray) -> np.ndarray:
    return ((result.table["lower"] <= truth) & (truth <= result.table["upper"])).to_numpy()


def under_a_model(name: str, seed: int) -> Found:
    model, theta, periods = CASES[name]
    table = draw(seed, W, theta, periods).assign(size=SIZES.repeat(periods))
    table["y"] = table["y"].mask(table["area"].isin(UNSAMPLED))
    fit = model.fit_areas(table, **COLUMNS, **{"time": "time"} if periods > 1 else {})
    truth = table["truth"].to_numpy().reshape(64, periods)
    apart = (truth - SIZES @ truth / SIZES.sum()).ravel()
    yield "levels", covered(fit, truth.ravel())
    yield "from the whole", covered(eblup.differences(fit), apart)
    together = covered(eblup.differences(fit, multiple="bonferroni"), apart)
    yield "from the whole, all at once", together.all(keepdims=True)
    gaps = (truth[PAIRS[:, 0]] - truth[PAIRS[:, 1]]).ravel()
    yield "pairs", covered(eblup.differences(fit, pairs=PAIRS), gaps)
    for lag in (1, 4) if periods > 1 else ():
        changes = (truth[:, lag:] - truth[:, :-lag]).ravel()
        yield f"change, lag {lag}", covered(eblup.change(fit, lag=lag), changes)
        if lag == 1:
            together = covered(eblup.change(fit, multiple="bonferroni"), changes)
            yield "change, all at once", together.all(keepdims=True)


def two_surveys(name: str, seed: int) -> Found:
    """The same 15 units of each area answer twice, with a correlation of 0.6."""
    random, area = np.random.default_rng(seed), np.arange(64).repeat(15)
    old, new = random.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], len(area)).T
    survey = db.Survey(pd.DataFrame({"area": area, "old": old, "new": new}), area="area")
    old, new = (db.Direct(y).fit(survey) for y in ("old", "new"))
    yield "levels", covered(new, 0)
    yield "change", covered(eblup.change(new, old, correlation=0.6), 0)
    together = covered(eblup.differences(new, 0.0, multiple="bonferroni"), 0)
    yield "from a figure, all at once", together.all(keepdims=True)
    yield "pairs", covered(eblup.differences(new, pairs=PAIRS, correlation=0), 0)


def main(samples: int, names: list[str]) -> None:
    warnings.simplefilter("ignore", db.EstimationWarning)
    print("| Estimator | Interval | Coverage | Its standard error |")
    for name in names or [*CASES, "Direct"]:
        run, shares = under_a_model if name in CASES else two_surveys, defaultdict(list)
        for seed in range(samples):
            for kind, hits in run(name, seed):
                shares[kind].append(hits.mean())
        for kind, found in shares.items():
            error = np.std(found) / np.sqrt(samples)
            print(f"| {name} | {kind} | {np.mean(found):.1%} | {error:.1%} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100, sys.argv[2:])
