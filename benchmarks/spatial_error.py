"""How well the analytic MSE of the spatial and spatio-temporal models matches the real one,
and how often their intervals cover.

    python -m benchmarks.spatial_error [SAMPLES]

The data is synthetic, drawn from each model on a grid of 8 × 8 areas, of which 4 have no sample.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import design_based as db
import eblup
from tests.dense_spatial import draw, lattice, proximity

BORDERS = lattice(8, 8)
UNSAMPLED = [0, 13, 35, 62]
# The model, σ²_u and ρ, then σ²_time and ρ_time, and the number of periods.
CASES = [
    ("Spatial", [1, 0.6], 1),
    ("Spatial", [0.2, 0.6], 1),
    ("Spatial", [0.05, 0.95], 1),
    ("Spatio-temporal", [1, 0.6, 0.5, 0.5], 5),
    ("Spatio-temporal", [0.2, 0.6, 0.1, 0.5], 5),
    ("Rao-Yu", [1, 0, 0.5, 0.5], 5),
]


def fitted(name: str, table: pd.DataFrame) -> pd.DataFrame:
    if name == "Spatial":
        spatial = eblup.SpatialFayHerriot("y ~ x", BORDERS)
        return spatial.fit_areas(table, area="area", variance="v").table
    panel = eblup.SpatioTemporalFayHerriot("y ~ x", None if name == "Rao-Yu" else BORDERS)
    return panel.fit_areas(table, area="area", time="time", variance="v").table


def main(samples: int = 300) -> None:
    warnings.simplefilter("ignore", db.EstimationWarning)
    print("| Model | θ | MSE ratio, sampled | unsampled ", end="")
    print("| Coverage, sampled | unsampled | `normal`, sampled | unsampled |")
    for name, theta, periods in CASES:
        sums = np.zeros((2, 5))
        for seed in range(samples):
            table = draw(seed, proximity(BORDERS, 64), theta, periods)
            blank = table["area"].isin(UNSAMPLED)
            found = fitted(name, table.assign(y=table["y"].mask(blank)))
            covered = table["truth"].between(found["lower"], found["upper"])
            squares = (found["estimate"] - table["truth"]) ** 2
            normal = squares <= 1.96**2 * found["mse"]
            parts = np.column_stack([found["mse"], squares, covered, normal, np.ones(len(table))])
            sums += [parts[~blank].sum(axis=0), parts[blank].sum(axis=0)]
        ratios = [f"{value:.2f}" for value in sums[:, 0] / sums[:, 1]]
        coverage = [f"{value:.1%}" for value in (sums.T[2:4] / sums[:, 4]).ravel()]
        print("|", " | ".join([name, ", ".join(map(str, theta)), *ratios, *coverage]), "|")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
