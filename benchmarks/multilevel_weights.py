"""`Multilevel` with and without `weighting="pseudo"`, under unequal weights. Prints Markdown.

    python -m benchmarks.multilevel_weights [--samples N]

Each sample comes from a new synthetic population, for which the model is true: 40 areas of 50 PSUs
of 60 units. It takes 5 PSUs of each area and 10 units of each, with probabilities that differ by a
factor of up to 7 at a stage. The figures after ± are Monte Carlo standard errors.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from scipy.special import logit, ndtr, ndtri

import design_based as db
import eblup

AREAS, PSUS, UNITS = 40, 50, 60
PSUS_TAKEN, UNITS_TAKEN = 5, 10
AREA_SD, PSU_SD = 0.4, 0.5

# The columns whose ranks decide the chances of a PSU and of a unit.
DESIGNS = {
    "Informative for units": ("equal", "unit_rank"),
    "Informative for PSUs": ("psu_rank", "equal"),
    "Unequal, uninformative": ("psu_noise", "unit_noise"),
}


def population(random: np.random.Generator) -> pd.DataFrame:
    """An outcome named after each family. Ranks and noise are uniform from 0 to 1."""
    psu = np.arange(AREAS * PSUS * UNITS) // UNITS
    area, effect = psu // PSUS, random.normal(size=AREAS * PSUS)[psu]
    x, rank = random.normal(size=len(psu)), random.random(len(psu))
    eta = 0.5 * x + AREA_SD * random.normal(size=AREAS)[area] + PSU_SD * effect
    return pd.DataFrame({"area": area, "psu": psu, "x": x}).assign(
        normal=10 + eta + ndtri(rank),
        binomial=(eta - 1 + logit(rank) > 0).astype(int),
        unit_rank=rank,
        psu_rank=ndtr(effect),
        unit_noise=random.random(len(psu)),
        psu_noise=random.random(AREAS * PSUS)[psu],
        equal=0.0,
    )


def systematic(
    ranks: np.ndarray, count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """`count` cells of each row, in proportion to exp(2·rank): their flat places, and chances."""
    chances = np.exp(2 * ranks)
    chances *= count / chances.sum(axis=1, keepdims=True)
    points = np.arange(len(ranks) * count) + random.random(len(ranks)).repeat(count)
    taken = np.searchsorted(chances.cumsum(), points)
    return taken, chances.ravel()[taken]


def draw(census: pd.DataFrame, design: str, random: np.random.Generator) -> db.Survey:
    """Two stages, with the areas as strata. The survey knows the final weights only."""
    by_psu, by_unit = (census[name].to_numpy().reshape(-1, UNITS) for name in DESIGNS[design])
    psus, first = systematic(by_psu[:, 0].reshape(AREAS, PSUS), PSUS_TAKEN, random)
    units, second = systematic(by_unit[psus], UNITS_TAKEN, random)
    own, place = np.divmod(units, UNITS)
    sample = census.iloc[psus[own] * UNITS + place].assign(w=1 / (first[own] * second))
    return db.Survey(sample, area="area", strata="area", psu="psu", weights="w")


def scores(seed: int) -> list[dict[str, object]]:
    """Means over the areas, for each family, design and weighting on one population."""
    random, rows = np.random.default_rng(seed), []
    census = population(random)
    known = db.Population(census[["area", "psu", "x"]], area="area")
    for design in DESIGNS:
        survey = draw(census, design, random)
        for family, weighting in itertools.product(("normal", "binomial"), ("none", "pseudo")):
            model = eblup.Multilevel(f"{family} ~ x", family, weighting=weighting, draws=1000)
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always")
                table = model.fit(survey, known).table.set_index("area")
            truth = census.groupby("area")[family].mean()
            error = table["estimate"] - truth
            rows.append(
                {"family": family, "design": design, "weighting": weighting}
                | {"bias": error.mean(), "square": (error**2).mean(), "mse": table["mse"].mean()}
                | {"covered": truth.between(table["lower"], table["upper"]).mean()}
                | {"warned": any("pseudo" in str(one.message) for one in said)}
            )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=30)
    found = pd.DataFrame(row for seed in range(parser.parse_args().samples) for row in scores(seed))
    print("| Family | Design | Weighting | Bias | RMSE | Stated RMSE | Coverage | Warned |")
    print("| --- " * 8 + "|")
    for names, rows in found.set_index(["family", "design", "weighting"]).groupby(level=[0, 1, 2]):
        mean, se = rows.mean(), rows.sem()
        print(
            f"| {' | '.join(names)} | {mean['bias']:+.3f} ± {se['bias']:.3f} "
            f"| {mean['square'] ** 0.5:.3f} | {mean['mse'] ** 0.5:.3f} "
            f"| {mean['covered']:.1%} ± {100 * se['covered']:.1f} | {mean['warned']:.0%} |"
        )


if __name__ == "__main__":
    main()
