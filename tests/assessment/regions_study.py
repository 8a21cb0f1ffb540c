"""The MSEs of regions and of benchmarked areas on synthetic data, against their real errors.

`python -m tests.assessment.regions_study` prints the figures in docs/validation/regions.md.
"""

import warnings
from collections import defaultdict

import numpy as np
import pandas as pd

import design_based as db
import eblup

AREAS = 40
REGION = pd.Series(np.arange(AREAS) // 10)


def area_level(runs, methods=("ratio", "difference", "mse"), exact=True):
    """Totals of 40 areas in 4 regions. Their sampling variances are 0.5 to 4 times σ²_u."""
    rng = np.random.default_rng(1)
    x, v, size = rng.uniform(1, 5, AREAS), rng.uniform(0.5, 4, AREAS), rng.integers(50, 500, AREAS)
    table = pd.DataFrame({"area": REGION.index, "x": x, "v": v, "N": size})
    for _ in range(runs):
        mean = 20 + 2 * x + rng.normal(size=AREAS)
        y = mean + np.sqrt(v) * rng.normal(size=AREAS)
        fit = eblup.FayHerriot("y ~ x").fit_areas(
            table.assign(y=y), area="area", variance="v", size="N", target="total"
        )
        truth = size * mean
        yield from sums("Fay-Herriot", fit, truth)
        figures = {"survey": size * y} | ({"exact": truth} if exact else {})
        for source, values in figures.items():
            for method in methods:
                moved = eblup.benchmark(
                    fit, by_region(values), regions=REGION, sizes=table["N"], method=method
                )
                yield f"{source} figures, {method}", moved.table, truth
            if source == "survey":
                yield (
                    "survey figures, regions",
                    eblup.aggregate(moved, REGION).table,
                    by_region(truth),
                )


def unit_level(runs):
    """Totals of 40 areas of 60 units, 2 to 8 of them sampled, with σ²_e = 4 σ²_u."""
    rng = np.random.default_rng(2)
    census = pd.DataFrame({"area": np.repeat(REGION.index, 60), "x": rng.uniform(1, 5, 60 * AREAS)})
    area, x = census["area"].to_numpy(), census["x"].to_numpy()
    n = rng.integers(2, 9, AREAS)[area]
    taken, population = np.arange(len(area)) % 60 < n, db.Population(census, area="area")
    w = 60 / n * rng.uniform(0.5, 1.5, len(area))
    models = {k: eblup.NestedError("y ~ x", "moments", k) for k in ("none", "pseudo", "means")}
    for _ in range(runs):
        noise = rng.normal(size=AREAS)[area] + 2 * rng.normal(size=len(area))
        for name, model in (models | {"Fuller-Harter": eblup.FullerHarter("y", "x")}).items():
            y = 8 * x + noise * (1 if name in models else np.sqrt(x))
            survey = db.Survey(census.assign(y=y, w=w)[taken], area="area", weights="w")
            yield from sums(
                name, model.fit(survey, population, target="total"), np.bincount(area, y)
            )


def sums(name, fit, truth):
    whole = eblup.aggregate(fit, None).table
    yield f"{name}, areas", fit.table, truth
    yield f"{name}, regions", eblup.aggregate(fit, REGION).table, by_region(truth)
    yield f"{name}, whole", whole, truth.sum()
    mse, estimate = fit.table["mse"].sum(), whole["estimate"]
    limits = {"lower": estimate - 1.96 * mse**0.5, "upper": estimate + 1.96 * mse**0.5}
    yield f"{name}, whole, as if independent", whole.assign(mse=mse, **limits), truth.sum()


def by_region(values):
    return pd.Series(np.bincount(REGION, values))


def measure(results):
    """For each case the mean reported MSE over the real one, and the coverage of the intervals."""
    found = defaultdict(list)
    with warnings.catch_warnings(action="ignore", category=db.EstimationWarning):
        for name, table, truth in results:
            estimate, mse, lower, upper = (
                table[c].to_numpy() for c in ("estimate", "mse", "lower", "upper")
            )
            covered = (lower <= truth) & (truth <= upper)
            found[name].append([mse.mean(), ((estimate - truth) ** 2).mean(), covered.mean()])
    means = pd.DataFrame({name: np.mean(rows, axis=0) for name, rows in found.items()}).T
    return pd.DataFrame({"ratio": means[0] / means[1], "coverage": means[2]})


if __name__ == "__main__":
    for study in (area_level, unit_level):
        print(measure(study(500)).round(3).to_string(), flush=True)
