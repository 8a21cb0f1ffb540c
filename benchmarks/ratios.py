"""How often the interval of an unemployment rate covers, when its parts are models.

    python -m benchmarks.ratios [POPULATIONS [SAMPLES [MODEL ...]]]

The populations are the synthetic `labour_force(seed=)`, from seed 0. Seed 0 alone is the manual's.
"""

import sys
import warnings
from functools import partial

import numpy as np

import design_based as db
import eblup

DESIGNS = {
    "clustered": db.MultiStage("psu", 4, take=10, strata="stratum", ssu="dwelling"),
    "simple random": db.SimpleRandom(2000),
}
MODELS = {
    "Multilevel": partial(eblup.Multilevel, family="binomial", draws=2000),
    "NestedError": eblup.NestedError,
}


def rates(name: str) -> dict[str, db.Estimator]:
    unemployed, employed, active = (
        MODELS[name](f"{y} ~ claimant + C(age_sex)")
        for y in ("unemployed", "employed", "I(unemployed + employed)")
    )
    found = {f"{name}, U/(U + E)": db.Ratio(unemployed, [unemployed, employed])}
    if name == "NestedError":
        found |= {f"{name}, U/L": db.Ratio(unemployed, active), f"{name}, U alone": unemployed}
    return found


def main(populations: int, samples: int, names: list[str]) -> None:
    warnings.simplefilter("ignore", db.EstimationWarning)
    estimators = {key: rate for name in names or MODELS for key, rate in rates(name).items()}
    print("| Design | Estimator | Coverage | Its standard error |")
    for label, design in DESIGNS.items():
        found = []
        for seed in range(populations):
            options = {"design": design, "estimators": estimators, "replicates": samples, "seed": 0}
            study = db.study(eblup.datasets.labour_force(seed=seed), area="area", **options)
            found.append(study.overall.query("measure == 'coverage'").set_index("estimator"))
        for key in estimators:
            shares = [one.loc[key, "value"] for one in found]
            error = found[0].loc[key, "mc_se"]
            error = np.std(shares, ddof=1) / np.sqrt(populations) if populations > 1 else error
            print(f"| {label} | {key} | {np.mean(shares):.1%} | {error:.1%} |", flush=True)


if __name__ == "__main__":
    counts = [*map(int, sys.argv[1:3]), *(25, 4)[len(sys.argv[1:3]) :]]
    main(counts[0], counts[1], sys.argv[3:])
