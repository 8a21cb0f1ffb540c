"""How often the intervals of `DirectIndicator` cover in small samples. Prints a Markdown table.

Run as `python -m benchmarks.direct_indicators [SAMPLES]`. The incomes are synthetic and log-normal.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import design_based as db
from benchmarks.populations import line

INDICATORS = ("median", "q90", "gini", "quintile_share_ratio")
SIZES = (15, 30, 50, 120)


def direct(indicator: str, incomes: np.ndarray) -> pd.DataFrame:
    """The estimates from samples of incomes, (samples, units), each taken as an area."""
    rows = pd.DataFrame({"area": np.indices(incomes.shape)[0].ravel(), "y": incomes.ravel()})
    return db.DirectIndicator("y", indicator).fit(db.Survey(rows, area="area")).table


def main(samples: int = 2000) -> None:
    warnings.simplefilter("ignore", db.EstimationWarning)
    random = np.random.default_rng(1)
    print(line(["Indicator", *(f"n = {n}" for n in SIZES)]))
    print(line(["---"] * (1 + len(SIZES))))
    for indicator in INDICATORS:
        truth = direct(indicator, random.lognormal(7, 0.6, (1, 10**6)))["estimate"].item()
        cells = []
        for n in SIZES:
            table = direct(indicator, random.lognormal(7, 0.6, (samples, n))).dropna(subset="se")
            covered = ((table["lower"] <= truth) & (truth <= table["upper"])).mean()
            flagged = table["flag"].str.contains("few_units").all()
            cells.append(f"{covered:.0%}{', flagged' if flagged else ''}")
        print(line([f'`"{indicator}"`', *cells]))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
