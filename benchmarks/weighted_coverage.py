"""How often the intervals of the weighted nested-error models cover.

    python -m benchmarks.weighted_coverage [SAMPLES]

The data is synthetic, `y = 1 + x + u + e` in the 12 areas of `coverage`, with weights that vary
ninefold within an area. Under "precision" the variance of e is 1/w, and otherwise 1.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import design_based as db
import eblup
from benchmarks.coverage import POPULATION, SIZES


def coverage(weighting: str, sigma2_u: float, samples: int) -> list[float]:
    """That of the default interval, then that of the normal one."""
    random = np.random.default_rng(0)
    area = np.repeat(np.arange(len(SIZES)), POPULATION)
    census = pd.DataFrame({"area": area, "x": random.standard_normal(len(area))})
    drawn = (census.groupby("area").cumcount() < SIZES[area]).to_numpy()
    population, covered = db.Population(census, area="area"), np.zeros(2)
    w = 3 ** random.uniform(-1, 1, len(area))
    sd = w**-0.5 if weighting == "precision" else 1
    for _ in range(samples):
        effects = np.sqrt(sigma2_u) * random.standard_normal(len(SIZES))
        y = 1 + census["x"] + effects[area] + sd * random.standard_normal(len(area))
        survey = db.Survey(census.assign(y=y, w=w)[drawn], area="area", weights="w")
        table = eblup.NestedError("y ~ x", weighting=weighting).fit(survey, population).table
        truth, half = y.groupby(area).mean(), 1.96 * table["se"]
        covered[0] += truth.between(table["lower"], table["upper"]).mean()
        covered[1] += ((truth - table["estimate"]).abs() <= half).mean()
    return list(covered / samples)


def main(samples: int = 300) -> None:
    warnings.simplefilter("ignore", db.EstimationWarning)
    print("| `weighting` | σ²_u | Default | `normal` |")
    for weighting in ("pseudo", "means", "precision"):
        for sigma2_u in (0.05, 0.25, 1):
            cells = [f"{value:.1%}" for value in coverage(weighting, sigma2_u, samples)]
            print(f"| {weighting} | {sigma2_u} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
