"""Whether a map helps, on two real populations, by repeated sampling. Prints a Markdown table.

    python -m benchmarks.area_maps FOLDER [--samples N]

King County's adults are sampled 2,000 at a time, for the rate of diabetes in 48 areas. A tenth of
each cell of Pennsylvania's persons is sampled, for the rate of lung cancer in 67 counties.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import design_based as db
import eblup
from benchmarks.populations import line, shown

# The truth, and for each model a function from the neighbours, or None, to its result.
Drawn = tuple[pd.Series, dict[str, Callable[[Any], Any]]]


def king_county(census: pd.DataFrame, random: np.random.Generator) -> Drawn:
    """Diabetes."""
    formula = "diabetes ~ age + C(sex) + C(educau)"
    census = census.dropna(subset=["area", "diabetes", "age", "sex", "educau"])
    sample = census.sample(2000, random_state=random).assign(w=len(census) / 2000)
    data = db.Survey(sample, area="area", weights="w"), db.Population(census, area="area")

    def fit(kind: Any, neighbours: Any) -> Any:
        return kind(formula, "binomial", neighbours=neighbours).fit(*data)

    fits = {kind.__name__: partial(fit, kind) for kind in (eblup.AreaMultilevel, eblup.Multilevel)}
    return census.groupby("area")["diabetes"].mean(), dict(fits)


def penn_lung_cancer(cells: pd.DataFrame, random: np.random.Generator) -> Drawn:
    """Lung cancer. The area-level model has the cases that a county's age and sex would give it."""
    cells = cells.query("population > 0")
    persons = random.binomial(cells["population"], 0.1)
    cases = random.hypergeometric(cells["cases"], cells["population"] - cells["cases"], persons)
    sample, totals = (
        cells.assign(population=persons, cases=cases),
        cells.groupby("area").sum(numeric_only=True),
    )
    sums = sample.groupby(["age", "gender"])[["cases", "population"]].transform("sum")
    rate = sums["cases"] / sums["population"]
    areas = sample.assign(expected=rate * persons, whole=rate * cells["population"]).groupby("area")
    table = areas[["cases", "expected", "whole"]].sum().join(areas["smoking"].first())
    table = table.assign(size=table["whole"] / totals["population"]).reset_index()

    def of_areas(neighbours: Any) -> Any:
        model = eblup.AreaMultilevel("cases ~ smoking", "poisson", neighbours=neighbours)
        return model.fit_areas(table, area="area", exposure="expected", size="size", target="total")

    def of_cells(neighbours: Any) -> Any:
        formula = "cases ~ C(age) + C(gender) + smoking"
        model = eblup.Multilevel(formula, "binomial", exposure="population", neighbours=neighbours)
        return model.fit(
            db.Survey(sample, area="area"), db.Population(cells, area="area", size="population")
        )

    return totals["cases"] / totals["population"], {
        "AreaMultilevel": of_areas,
        "Multilevel": of_cells,
    }


def scores(
    draw: Callable[..., Drawn], census: Any, neighbours: Any, samples: int
) -> Iterator[pd.DataFrame]:
    """A table for each fit, with a row for each area."""
    for seed in range(samples):
        truth, fits = draw(census, np.random.default_rng(seed))
        for name, fit in fits.items():
            for label, given in (("no", None), ("yes", neighbours)):
                table = fit(given).table.set_index("area")
                missed = (table["lower"] - truth).clip(lower=0) + (truth - table["upper"]).clip(
                    lower=0
                )
                found = {
                    "Coverage, %": 100 * (missed == 0),
                    "RMSE": (table["estimate"] - truth) ** 2,
                }
                found["Interval score"] = table["upper"] - table["lower"] + 40 * missed
                yield pd.DataFrame(found).assign(model=f"`{name}`", map=label)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--samples", type=int, default=30)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", db.EstimationWarning)
    print(
        line(["Population", "Model", "Map", "Coverage, %", "RMSE", "Interval score"]),
        line(["---"] * 6),
        sep="\n",
    )
    for draw in (king_county, penn_lung_cancer):
        files = (arguments.folder / f"{draw.__name__}{end}.csv.gz" for end in ("", "_neighbours"))
        every = pd.concat(scores(draw, *map(pd.read_csv, files), arguments.samples))  # type: ignore[call-arg]
        means = every.groupby(["model", "map"]).mean()
        for key, row in means.assign(RMSE=np.sqrt(means["RMSE"])).iterrows():
            print(line([draw.__name__, *key, *(shown(*cell) for cell in row.items())]), flush=True)


if __name__ == "__main__":
    main()
