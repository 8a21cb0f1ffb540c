"""How often the checks of the inputs warn, on clean samples and on spoiled ones. Prints Markdown.

    python -m benchmarks.contradictions FOLDER [--samples N]

The folder is that of `benchmarks.populations`. Two synthetic populations are added to its cases.
"""

import argparse
import runpy
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import design_based as db
import eblup
from benchmarks.populations import line

# What only each check's warnings say.
SIGNS = {
    "Sum of weights": ("The weights add up to", "The weights are far", "The weights average"),
    "Covariates": ("The covariate",),
    "Informative weights": ("This model ignores",),
    "Other": ("fpc=", "The threshold", "No sampled value", "Every sampled value"),
}


class Problem(NamedTuple):
    name: str
    census: pd.DataFrame
    area: str
    formula: str
    design: Any


def problems(folder: Path) -> Iterator[Problem]:
    for name, case in runpy.run_path(str(folder / "cases.py"))["CASES"].items():
        yield Problem(name, case.census(), case.area, case.formula, case.design)
    persons, firms = eblup.datasets.labour_force(), eblup.datasets.business()
    clustered = db.MultiStage("psu", 4, take=20, strata="stratum")
    yield Problem("synthetic labour", persons, "area", "employed ~ claimant + age_sex", clustered)
    by_size = db.Stratified("income_class", 120)
    yield Problem("synthetic business", firms, "area", "wages ~ income", by_size)


def heard(estimator: db.Estimator, survey: db.Survey, population: db.Population) -> set[str]:
    """The checks that warn."""
    notes = estimator.fit(survey, population, mse=None).warnings
    return {check for check, signs in SIGNS.items() if any(n.startswith(signs) for n in notes)}


def measure(problem: Problem, samples: int) -> dict[str, float]:
    """The percentage of samples in which each check warns, and in which each fault is caught."""
    census, area, formula = problem.census, problem.area, problem.formula
    y, first = (part.split()[0] for part in formula.split("~"))
    population = db.Population(census, area=area)
    spoiled = {
        f"Caught: x {name}": db.Population(census.assign(**{first: census[first] * k}), area=area)
        for name, k in (("× 12", 12), ("÷ 12", 1 / 12))
    }
    model, expansion = eblup.NestedError(formula), db.Expansion(y)
    estimators = [model, expansion]
    if census[y].median() > 0 and census[y].skew() > 2:  # like an income
        estimators.append(db.DirectIndicator(y, threshold=0.6 * census[y].median()))
    counts = Counter(
        dict.fromkeys(
            [
                *SIGNS,
                "Covariates, design not given",
                "Caught: mean weight 1",
                *spoiled,
                "Caught: informative",
            ],
            0,
        )
    )
    for seed in range(samples):
        survey = problem.design.draw(census, area=area, seed=seed)
        counts.update(set().union(*(heard(one, survey, population) for one in estimators)))
        bare = heard(model, db.Survey(survey.frame, area=area), population)
        counts["Covariates, design not given"] += "Covariates" in bare
        design = {name: getattr(survey, name) for name in ("area", "strata", "psu")}
        relative = survey.frame.assign(w=survey.final_weights / np.mean(survey.final_weights))
        found = heard(expansion, db.Survey(relative, weights="w", **design), population)
        counts["Caught: mean weight 1"] += "Sum of weights" in found
        chance = np.where(relative[y] > census[y].mean(), 1 / 3, 1)
        kept = np.random.default_rng([1, seed]).random(len(chance)) < chance
        thinned = relative.assign(w=survey.final_weights / chance)[kept]
        found = heard(model, db.Survey(thinned, weights="w", **design), population)
        counts["Caught: informative"] += "Informative weights" in found
        for name, wrong in spoiled.items():
            counts[name] += "Covariates" in heard(model, survey, wrong)
    return {name: 100 * count / samples for name, count in counts.items()}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.contradictions", description=__doc__
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--samples", type=int, default=200)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", db.EstimationWarning)
    for i, problem in enumerate(problems(arguments.folder)):
        rates = measure(problem, arguments.samples)
        if i == 0:
            print(line(["Case", *rates]), line(["---"] * (1 + len(rates))), sep="\n")
        print(line([problem.name, *(f"{rate:g}" for rate in rates.values())]), flush=True)


if __name__ == "__main__":
    main()
