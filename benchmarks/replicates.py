"""The replicate methods against the true design variance. Prints a Markdown table.

Run as `python -m benchmarks.replicates [SAMPLES]`. The population is synthetic.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import design_based as db
import eblup
from benchmarks.populations import line

AREAS, PSUS, UNITS = 30, 200, 5
METHODS = {
    "Jackknife": db.Jackknife(),
    "Rao-Wu": db.Bootstrap(96),
    "Two-stage": db.Bootstrap(96, two_stage=True),
}


def census() -> pd.DataFrame:
    """Units with a covariate of their area, and effects of their area and their PSU."""
    random, psu = np.random.default_rng(1), np.arange(AREAS * PSUS).repeat(UNITS)
    area = psu // PSUS
    x, u = random.normal(0, 1, AREAS)[area], random.normal(0, 0.45, AREAS)[area]
    y = random.normal(x + u + random.normal(0, 0.7, AREAS * PSUS)[psu], 1.5)
    return pd.DataFrame({"area": area, "psu": psu, "x": x, "y": y})


def main(samples: int = 100) -> None:
    warnings.simplefilter("ignore", db.EstimationWarning)
    estimators = (db.Direct("y"), eblup.FayHerriot("y ~ x"), eblup.NestedError("y ~ x"))
    study = db.study(
        census(),
        area="area",
        design=db.MultiStage("psu", 6, take=UNITS, strata="area"),
        estimators={type(each).__name__: each for each in estimators},
        mse=METHODS,
        replicates=samples,
        seed=1,
    )
    print(line(["Estimator", *METHODS]), line(["---"] * (1 + len(METHODS))), sep="\n")
    for name, rows in study.overall.query("measure == 'sd_ratio'").groupby("estimator", sort=False):
        cells = (f"{row.value:.2f} ({row.mc_se:.2f})" for row in rows.itertuples())
        print(line([f"`{name}`", *cells]))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
