"""The coverage of the demo's multilevel model, on one sample from each of many populations.

Run as `python -m benchmarks.demo_coverage [POPULATIONS]`. The populations are synthetic.
"""

import sys
import warnings

import numpy as np

import design_based as db
import eblup
from eblup.cli.demo_fits import Setting


def coverage(seed: int) -> float:
    """The share of one population's areas whose 95% interval holds the truth."""
    setting = Setting(eblup.datasets.labour_force(seed=seed), seed)
    table, truth = setting.fit(0, ["Multilevel"])["Multilevel"].table, setting.truth.to_numpy()
    return float(((table["lower"] <= truth) & (truth <= table["upper"])).mean())


def main(populations: int = 30) -> None:
    warnings.simplefilter("ignore", db.EstimationWarning)
    found = np.array([coverage(seed) for seed in range(1, populations + 1)])
    error = found.std(ddof=1) / np.sqrt(populations)
    print(f"Coverage {found.mean():.1%}, with a standard error of {100 * error:.1f} points")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
