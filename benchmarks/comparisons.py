"""How often the intervals of changes and of differences cover, at a nominal 95%.

    python -m benchmarks.comparisons [--truths COUNT] [SAMPLES [ESTIMATOR ...]]

The data is synthetic, drawn from each model. Most have a grid of 8 × 8 areas, of which 4 have no
sample. With `--truths`, each fit is held against that many draws of the true values given its
sample, which estimates the same coverage with less noise.
"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

import design_based as db
import eblup
from tests.dense_spatial import Dense, draw, lattice, proximity

BORDERS = lattice(8, 8)
W = proximity(BORDERS, 64)
UNSAMPLED = [0, 13, 35, 62]
SIZES = np.random.default_rng(0).lognormal(7, 1, 64).round()
PAIRS = np.array([(area, area + 1) for area in range(63)])  # mostly neighbours
RAO_YU = eblup.SpatioTemporalFayHerriot("y ~ x")
COLUMNS = {"area": "area", "variance": "v", "size": "size"}
# The model; σ²_u and ρ, then σ²_time and ρ_time; the number of periods; and any fewer areas.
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
    "Rao-Yu, weak time effects": (RAO_YU, [1, 0, 0.2, 0.7], 4, 30),
    "Rao-Yu, strong time effects": (RAO_YU, [0.3, 0, 1.5, 0.2], 6, 20),
    "AreaMultilevel": (eblup.AreaMultilevel("y ~ x"), [1, 0, 0.5, 0.5], 5),
}
Found = Iterator[tuple[str, np.ndarray]]


def covered(result: db.Estimates, truth: np.ndarray) -> np.ndarray:
    """For each row, or for each of several truths that come as (truths, areas, periods)."""
    lower, upper = result.table[["lower", "upper"]].to_numpy().T
    truth = truth.reshape(len(truth), -1) if np.ndim(truth) == 3 else truth
    return (lower <= truth) & (truth <= upper)


def given_the_sample(table: pd.DataFrame, theta: list[float], count: int, seed: int) -> np.ndarray:
    """Draws of the true values, under the true parameters."""
    areas = table["area"].nunique()
    dense, mean = Dense(table, W[:areas, :areas]), 10 + table["x"].to_numpy()
    h, inverse = dense.parts(np.array(theta))[:2]
    noise = np.random.default_rng([seed, 1]).standard_normal((count, len(table)))
    root = np.linalg.cholesky(h - h @ inverse @ h)
    return mean + h @ inverse @ (dense.y - mean) + noise @ root.T


def under_a_model(name: str, seed: int, truths: int) -> Found:
    model, theta, periods, areas = (*CASES[name], 64)[:4]
    sizes, pairs = SIZES[:areas], PAIRS[: areas - 1]
    table = draw(seed, W[:areas, :areas], theta, periods).assign(size=sizes.repeat(periods))
    table["y"] = table["y"].mask(table["area"].isin(UNSAMPLED))
    fit = model.fit_areas(table, **COLUMNS, **{"time": "time"} if periods > 1 else {})
    truth = given_the_sample(table, theta, truths, seed) if truths else table["truth"].to_numpy()
    truth = truth.reshape(-1, areas, periods)
    apart = truth - (sizes @ truth)[:, None] / sizes.sum()
    yield "levels", covered(fit, truth)
    yield from compared("from the whole", eblup.differences, fit, apart)
    gaps = truth[:, pairs[:, 0]] - truth[:, pairs[:, 1]]
    yield "pairs", covered(eblup.differences(fit, pairs=pairs), gaps)
    if periods > 1:
        yield from compared("change", eblup.change, fit, np.diff(truth))
        last = periods - 1
        yield (
            f"change, lag {last}",
            covered(eblup.change(fit, lag=last), np.diff(truth[..., ::last])),
        )
        region = np.arange(areas) // 4
        shares = (region == np.unique(region)[:, None]) * sizes / np.bincount(region, sizes)[region]
        regions = eblup.aggregate(fit, dict(enumerate(region)))
        yield from compared("change of regions", eblup.change, regions, np.diff(shares @ truth))
        yield from compared("regions from the whole", eblup.differences, regions, shares @ apart)


def compared(
    kind: str, compare: Callable[..., db.Estimates], result: db.Estimates, truth: np.ndarray
) -> Found:
    yield kind, covered(compare(result), truth)
    yield f"{kind}, all at once", covered(compare(result, multiple="bonferroni"), truth).all(axis=1)


def two_surveys(seed: int) -> Found:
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


def main(samples: int, names: list[str], truths: int) -> None:
    warnings.simplefilter("ignore", db.EstimationWarning)
    print("| Estimator | Interval | Coverage | Its standard error |")
    for name in names or [*CASES, "Direct"]:
        shares = defaultdict(list)
        for seed in range(samples):
            for kind, hits in (
                under_a_model(name, seed, truths) if name in CASES else two_surveys(seed)
            ):
                shares[kind].append(hits.mean())
        for kind, found in shares.items():
            error = np.std(found) / np.sqrt(samples)
            print(f"| {name} | {kind} | {np.mean(found):.1%} | {error:.1%} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("samples", nargs="?", type=int, default=100)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--truths", type=int, default=0)
    main(**vars(parser.parse_args()))
