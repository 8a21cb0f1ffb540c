"""Fay-Herriot with a covariate that is an estimate, on synthetic areas. Prints a Markdown table.

python -m benchmarks.noisy_covariates [--samples N]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import design_based as db
import eblup
from benchmarks.populations import line

SLOPE = 3.0


def draw(random: np.random.Generator, areas: int) -> pd.DataFrame:
    """After Ybarra and Lohr's (2008) study. The covariate is exact in half of the areas."""
    x, v = random.normal(5, 3, areas), random.gamma(5, 2, areas)
    truth, x_var = 1 + SLOPE * x + random.normal(0, 2, areas), 3.0 * (np.arange(areas) % 2)
    columns = {"x": random.normal(x, x_var**0.5), "x_var": x_var, "y": random.normal(truth, v**0.5)}
    return pd.DataFrame({"area": range(areas), **columns, "v": v, "truth": truth})


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.noisy_covariates", description=__doc__)
    parser.add_argument("--samples", type=int, default=300)
    samples = parser.parse_args().samples
    warnings.simplefilter("ignore", db.EstimationWarning)
    header = ["Areas", "Fit", "Slope", "Covariate", "RMSE", "Reported", "Coverage, %"]
    print(line(header), line(["---"] * len(header)), sep="\n")
    for areas in (30, 100):
        tables = [draw(np.random.default_rng(seed), areas) for seed in range(samples)]
        for label, variances in (("ordinary", None), ("with errors", {"x": "x_var"})):
            model = eblup.FayHerriot("y ~ x", covariate_variances=variances)
            results = [model.fit_areas(table, area="area", variance="v") for table in tables]
            slope = np.mean([result.params["x"] for result in results])
            found = pd.concat(
                r.table.join(t[["truth", "x_var"]]) for r, t in zip(results, tables, strict=True)
            )
            for x_var, part in found.groupby("x_var"):
                squares = ((part["estimate"] - part["truth"]) ** 2).mean(), part["mse"].mean()
                covered = part["truth"].between(part["lower"], part["upper"]).mean()
                cells = [str(areas), label, f"{slope:.2f}", "noisy" if x_var else "exact"]
                print(line([*cells, *(f"{s**0.5:.2f}" for s in squares), f"{100 * covered:.1f}"]))


if __name__ == "__main__":
    main()
