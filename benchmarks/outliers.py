"""The robust models beside the ordinary ones, on synthetic populations. Prints Markdown tables.

python -m benchmarks.outliers [--samples N]
"""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import design_based as db
import eblup
from benchmarks.populations import line

AREAS, SIZE, TAKE = 40, 100, 5
Draw = Callable[[np.random.Generator], pd.DataFrame]


def units(errors: str, outlying_areas: int = 0) -> Draw:
    """After the scenarios of Chambers, Chandra, Salvati and Tzavidis (2014)."""

    def draw(random: np.random.Generator) -> pd.DataFrame:
        area = np.repeat(np.arange(AREAS), SIZE)
        x, e = random.lognormal(1, 0.5, len(area)), random.normal(0, 6**0.5, len(area))
        u = random.normal(0, 3**0.5, AREAS)
        u[:outlying_areas] = random.normal(9, 20**0.5, outlying_areas)
        share = {"outliers": 0.03, "gathered": 0.24 * (area < 5)}.get(errors, 0)
        e = np.where(random.random(len(e)) < share, random.normal(20, 150**0.5, len(e)), e)
        e = 2 * random.lognormal(0, 1, len(e)) if errors == "lognormal" else e
        return pd.DataFrame({"area": area, "x": x, "y": 100 + 5 * x + u[area] + e})

    return draw


def areas(sigma2_u: float, outlying: int = 0) -> Draw:
    def draw(random: np.random.Generator) -> pd.DataFrame:
        x, v = random.normal(size=AREAS), random.uniform(0.5, 1.5, AREAS)
        truth = x + random.normal(0, sigma2_u**0.5, AREAS)
        truth[:outlying] += random.normal(8, 2, outlying)
        y = random.normal(truth, v**0.5)
        return pd.DataFrame({"area": range(AREAS), "x": x, "v": v, "y": y, "truth": truth})

    return draw


CASES = {
    "Normal units": units("normal"),
    "3% of units outlying": units("outliers"),
    "Those all in 5 areas": units("gathered"),
    "4 areas outlying": units("normal", 4),
    "Units and areas outlying": units("outliers", 4),
    "Lognormal errors": units("lognormal"),
    "Normal areas, σ²_u = 1": areas(1),
    "Normal areas, σ²_u = 0.25": areas(0.25),
    "2 outlying, σ²_u = 1": areas(1, 2),
    "2 outlying, σ²_u = 0.25": areas(0.25, 2),
}


def fit(table: pd.DataFrame, robust: bool) -> pd.DataFrame:
    """The result's table, with the truth."""
    if "truth" in table:
        model = eblup.FayHerriot("y ~ x", robust=robust)
        return model.fit_areas(table, area="area", variance="v").table.assign(truth=table["truth"])
    survey = db.Survey(table.groupby("area").head(TAKE), area="area")
    result = eblup.NestedError("y ~ x", robust=robust).fit(
        survey, db.Population(table, area="area")
    )
    return result.table.assign(truth=table.groupby("area")["y"].mean())


def summary(table: pd.DataFrame) -> list[str]:
    error = table["estimate"] - table["truth"]
    covered = table["truth"].between(table["lower"], table["upper"])
    uncorrected = table.get("uncorrected", table["estimate"]) - table["truth"]
    figures = (error**2).mean() ** 0.5, table["mse"].mean() ** 0.5, error.mean(), uncorrected.mean()
    return [*(f"{figure:.2f}" for figure in figures), f"{100 * covered.mean():.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.outliers", description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    samples = parser.parse_args().samples
    warnings.simplefilter("ignore", db.EstimationWarning)
    header = ["Population", "Fit", "RMSE", "Reported", "Bias", "Uncorrected", "Coverage, %"]
    print(line(header), line(["---"] * len(header)), sep="\n")
    for name, draw in CASES.items():
        tables = [draw(np.random.default_rng(seed)) for seed in range(samples)]
        for robust, label in ((False, "ordinary"), (True, "robust")):
            found = pd.concat([fit(table, robust) for table in tables], ignore_index=True)
            print(line([name, label, *summary(found)]), flush=True)


if __name__ == "__main__":
    main()
