"""The models on real populations, by repeated sampling. Prints a table as Markdown.

    python -m benchmarks.populations FOLDER [--cases NAME ...] [--models NAME ...] [--samples N]

The folder holds the populations and `cases.py`, whose `CASES` gives each problem's `census()`,
`area`, `formula`, `design` and `kind` of outcome. Each model gets that formula, the family of that
kind, and no other option. A skewed outcome also gets the two forms of `Multilevel` that are for it
and the robust `NestedError`, and if it is positive, `EmpiricalBest` with each bootstrap. If it has
one covariate x, the "scaled" models are `NestedError` with an `error_scale` of √(1 + x).
docs/validation/real-populations.md describes the problems, and gives an example of `cases.py`.
"""

import argparse
import runpy
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import design_based as db
import eblup

# From a case to its estimator, perhaps with an error method, or to None where it does not apply.
Maker = Callable[[Any], db.Estimator | tuple[db.Estimator, Any] | None]


def _empirical_best(bootstrap: Any, clusters: bool) -> Maker:
    return lambda case: (
        (eblup.EmpiricalBest(case.formula, "mean", clusters=clusters), bootstrap(100))
        if _is_skewed(case, positive=True)
        else None
    )


def _scaled(robust: bool) -> Maker:
    return lambda case: (
        eblup.NestedError(case.formula, robust=robust, error_scale=_SCALE)
        if _size_measure(case)
        else None
    )


MODELS: dict[str, Maker] = {
    "NestedError": lambda case: eblup.NestedError(case.formula),
    "FayHerriot": lambda case: eblup.FayHerriot(case.formula),
    "Multilevel": lambda case: eblup.Multilevel(case.formula, _FAMILIES.get(case.kind, "normal")),
    "robust": lambda case: (
        eblup.NestedError(case.formula, robust=True) if _is_skewed(case) else None
    ),
    "scaled": _scaled(robust=False),
    "robust-scaled": _scaled(robust=True),
    "gamma": lambda case: (
        eblup.Multilevel(case.formula, "gamma") if _is_skewed(case, positive=True) else None
    ),
    "power": lambda case: (
        eblup.Multilevel(case.formula, variance_model="power") if _is_skewed(case) else None
    ),
    "eb": _empirical_best(eblup.ParametricBootstrap, clusters=False),
    "eb-nonparametric": _empirical_best(eblup.NonparametricBootstrap, clusters=False),
    "two-fold": _empirical_best(eblup.ParametricBootstrap, clusters=True),
    "two-fold-nonparametric": _empirical_best(eblup.NonparametricBootstrap, clusters=True),
}
_FAMILIES = {"binary": "binomial", "count": "poisson"}
_SCALE = "root_of_size"
BASELINE = "NestedError"
_LARGEST = {"binary": 1.0, "count": np.inf, "skewed": np.inf}


def _is_skewed(case: Any, positive: bool = False) -> bool:
    outcome = case.formula.split("~")[0].strip()
    return case.kind == "skewed" and (not positive or bool(case.census()[outcome].min() > 0))


def _size_measure(case: Any) -> str | None:
    """The covariate of a skewed outcome, if it has only one."""
    covariate = case.formula.split("~")[1].strip()
    return covariate if case.kind == "skewed" and covariate.isidentifier() else None


def measure(case: Any, models: list[str], samples: int, seed: int) -> pd.DataFrame:
    """A row for each model that applies."""
    estimators = {name: made for name in models if (made := MODELS[name](case)) is not None}
    census = case.census()
    if size := _size_measure(case):
        census = census.assign(**{_SCALE: np.sqrt(1 + census[size])})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", db.EstimationWarning)
        study = db.study(
            census,
            area=case.area,
            design=case.design,
            estimators=estimators,
            replicates=samples,
            seed=seed,
        )
    rows = {}
    for name in estimators:
        own = study.overall.query("estimator == @name").drop_duplicates("measure")
        value, estimates = own.set_index("measure")["value"], study.estimates(name)["estimate"]
        outside = (estimates < 0) | (estimates > _LARGEST.get(case.kind, np.inf))
        rows[name] = {
            "Coverage, %": 100 * value["coverage"],
            "RMSE": value["rmse"],
            "Interval score": value["interval_score"],
            "Impossible, %": 100 * outside.mean() * (case.kind in _LARGEST),
            "No estimate, %": 100 * value["missing"],
        }
    table = pd.DataFrame(rows).T
    if BASELINE in rows:
        table["RMSE ratio"] = table["RMSE"] / rows[BASELINE]["RMSE"]
        table["Score ratio"] = table["Interval score"] / rows[BASELINE]["Interval score"]
    return table


def line(cells: Any) -> str:
    """A row of a Markdown table."""
    return f"| {' | '.join(cells)} |"


def shown(column: str, value: float) -> str:
    """A figure to the digits that a hundred samples can support."""
    if column.endswith(("%", "ratio")):
        return f"{value:.{1 if column.endswith('%') else 2}f}"
    return f"{float(f'{value:.3g}'):,g}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.populations", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cases", nargs="*", metavar="NAME")
    parser.add_argument("--models", nargs="*", choices=list(MODELS), default=list(MODELS))
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    cases, tables = runpy.run_path(str(arguments.folder / "cases.py"))["CASES"], {}
    for name in arguments.cases or cases:
        table = measure(cases[name], arguments.models, arguments.samples, arguments.seed)
        if not tables:
            print(line(["Case", "Model", *table]), line(["---"] * (2 + table.shape[1])), sep="\n")
        for model, row in table.iterrows():
            print(line([name, f"`{model}`", *(shown(*cell) for cell in row.items())]), flush=True)
        tables[name] = table.assign(skewed=cases[name].kind == "skewed")
    if BASELINE in arguments.models:
        every = pd.concat(tables, names=["case", "model"]).drop(BASELINE, level="model")
        ratios = np.log(every[["RMSE ratio", "Score ratio"]])
        means = np.exp(ratios.groupby([every["skewed"], "model"]).mean())
        print(f"\nGeometric means of the ratios to {BASELINE}:\n{means.round(3)}")


if __name__ == "__main__":
    main()
