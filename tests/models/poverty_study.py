"""The bootstrap MSE of EmpiricalBest against the true MSE, in populations drawn from its model.

`python -m tests.models.poverty_study` prints the tables of docs/validation/poverty.md.
"""

import warnings

import numpy as np
import pandas as pd

import design_based as db
import eblup
from tests.incomes import FORMULA, LINE, households, plain, with_incomes

AREAS, SIZE = 48, 60
_PSUS, _TWO_FOLD, _RANKED = {"sigma_psu": 0.25}, {"clusters": True}, ["gini", "median"]
FURTHER = {
    "labelled": (_RANKED, _PSUS, _TWO_FOLD),
    "unlabelled": (_RANKED, _PSUS, _TWO_FOLD | {"psu_size": 10}),
    "one-fold": ([], _PSUS, {}),
    "weights and variances": (
        [],
        _PSUS | {"slope": 0.5},
        _TWO_FOLD | {"weighting": "pseudo", "variance_model": "~ x"},
    ),
    "skewed": ([], _PSUS | {"skewed": True}, _TWO_FOLD),
    "skewed, resampled": (
        [],
        _PSUS | {"skewed": True, "bootstrap": eblup.NonparametricBootstrap},
        _TWO_FOLD,
    ),
    "relative line, fixed": ([], {}, {"threshold": None}),
    "relative line": ([], {}, {"threshold": None, "refit_threshold": True}),
}


def run(indicators, populations, bootstrapped, replicates, world=None, **options):
    """The ratio of the mean bootstrap MSE to the true one, and the coverage, by level.

    A quarter of each area is sampled, so that the sampled units weigh in its true value. The
    first `bootstrapped` populations get a bootstrap. `world` has options of `with_incomes`, and
    may name the `bootstrap`. With a `sigma_psu`, the sample is half of three PSUs in six, which
    the census labels unless the model has a `psu_size`.
    """
    census, world = households(AREAS, SIZE), dict(world or {})
    drawn, areas, psu = census.index % 4 == 0, np.arange(AREAS), None
    if "sigma_psu" in world:
        drawn, psu = (census.index % 2 == 0) & (census.index % 20 < 10), "psu"
    members = {"area": areas[:, None], "region": areas.reshape(-1, 3).T}
    kind = world.pop("bootstrap", eblup.ParametricBootstrap)
    model = eblup.EmpiricalBest(FORMULA, **{"threshold": LINE, "draws": 25} | options)
    known = census if model.psu_size else census.assign(psu=census.index // 10)
    population = db.Population(known[~drawn] if model.unsampled_only else known, area="area")
    weights, rows = np.random.default_rng(0).uniform(1, 7, len(census)), []
    for seed in range(populations):
        units = with_incomes(census, seed, **world).assign(w=weights, psu=census.index // 10)
        survey = db.Survey(units[drawn], area="area", weights="w", psu=psu)
        mse = kind(replicates, seed=seed) if seed < bootstrapped else None
        line = model.threshold or 0.6 * units["income"].median()
        with warnings.catch_warnings(action="ignore", category=db.EstimationWarning):
            found = model.fit_many(survey, population, indicators, regions="region", mse=mse)
        y = units["income"].to_numpy().reshape(AREAS, SIZE)
        for key, result in found.items():
            name, level = (key, "area") if isinstance(key, str) else key
            table, truth = (
                result.table,
                plain(name, y[members[level]].reshape(len(result.table), -1), line),
            )
            covered = (
                ((table["lower"] <= truth) & (truth <= table["upper"])).mean() if mse else np.nan
            )
            squares = ((table["estimate"] - truth) ** 2).mean()
            rows.append((level, name, squares, table["mse"].mean(), covered))
    means = pd.DataFrame(rows, columns=["level", "indicator", "true", "mse", "coverage"])
    means = means.groupby(["level", "indicator"]).mean()
    return means.assign(ratio=means["mse"] / means["true"])[["ratio", "coverage"]]


if __name__ == "__main__":
    names = ["mean", "headcount", "gap"]
    print("census", run([*names, "gini", "median"], 600, 150, 16), sep="\n", flush=True)
    for options in (
        {"unsampled_only": True},
        {"weighting": "pseudo"},
        {"transform": "shifted_log"},
    ):
        print(options, run(names, 400, 150, 32, **options), sep="\n", flush=True)
    for label, (more, world, options) in FURTHER.items():
        print(label, run([*names, *more], 300, 100, 12, world, **options), sep="\n", flush=True)
