"""A Monte Carlo study on California's schools, for docs/validation/real-populations.md.

    python -m benchmarks.schools_study FOLDER

The folder, or one below it, holds schools_population.csv or .csv.gz: `apipop` of the R package
survey, with a column `stratum` that groups the school districts by size.
"""

import argparse
from pathlib import Path

import pandas as pd

import design_based as db
import eblup

DESIGN = db.MultiStage("dnum", {1: 40, 2: 30, 3: 20, 4: 10}, take=6, strata="stratum")
FORMULA = "api00 ~ meals + ell + C(stype)"
ESTIMATORS = {
    "Direct": db.Direct("api00"),
    "Expansion": db.Expansion("api00"),
    "PostStratified": db.PostStratified("api00", "stype"),
    "Synthetic": db.Synthetic("api00", "stype"),
    "SampleDependent": db.SampleDependent("api00", "stype"),
    "Greg": db.Greg(FORMULA),
    "FayHerriot": eblup.FayHerriot("api00 ~ meals + ell"),
    "NestedError": eblup.NestedError(FORMULA),
    "NestedError, pseudo": eblup.NestedError(FORMULA, weighting="pseudo"),
}
# Each column's method, measure, factor and decimals.
COLUMNS = {
    "RMSE": ("", "rmse", 1, 1),
    "Absolute relative bias, %": ("", "absolute_relative_bias", 100, 2),
    "No estimate, %": ("", "missing", 100, 1),
    "Coverage, %": ("analytic", "coverage", 100, 1),
    "Interval length": ("analytic", "length", 1, 0),
    "No interval, %": ("analytic", "missing", 100, 1),
}
WITH_ERROR = ("rmse", "coverage")


def markdown(result: db.Study) -> str:
    """A row for each estimator, with Monte Carlo standard errors in brackets."""
    overall = result.overall.set_index(["estimator", "method", "measure"])
    rows = [["Estimator", *COLUMNS], ["---", *["---:"] * len(COLUMNS)]]
    for name in result.estimators:
        rows.append([name])
        for method, measure, factor, decimals in COLUMNS.values():
            value, se = factor * overall.loc[(name, method, measure)]
            error = f" ({se:.2f})" if measure in WITH_ERROR else ""
            rows[-1].append(f"{value:.{decimals}f}{error}")
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main() -> None:
    parser = argparse.ArgumentParser(description="Print the manual's table of the schools.")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--replicates", type=int, default=1000)
    options = parser.parse_args()
    files = sorted(options.folder.rglob("schools_population.csv*"))
    if not files:
        parser.error(f"there is no schools_population.csv or .csv.gz in {options.folder}")
    result = db.study(
        pd.read_csv(files[0]),
        area="cnum",
        design=DESIGN,
        estimators=ESTIMATORS,
        replicates=options.replicates,
        seed=1,
    )
    print(markdown(result))


if __name__ == "__main__":
    main()
