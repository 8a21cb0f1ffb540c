"""The coverage of the demo's multilevel model, on one sample from each of many populations.

Run as `python -m benchmarks.demo_coverage [POPULATIONS]`. The populations are synthetic.
"""

import sys
import warnings

import numpy as np

import design_based as db
import eblup
from eblup.cli import demo


def coverage(seed: int) -> float:
    """The share of one population's areas whose 95% interval holds the truth."""
    persons = eblup.datasets.labour_force(seed=seed)
    sample = next(demo._samples(persons, np.random.default_rng(seed + 1)))
    population = db.Population(persons, area="area")
    table = demo._fit(sample, population, ["Multilevel"])["Multilevel"].table
    truth = persons.groupby("area")["unemployed"].mean().to_numpy()
    return float(((table["lower"] <= truth) & (truth <= table["upper"])).mean())


def main(populations: int = 30) -> None:
    warnings.simplefilter("ignore", db.EstimationWarning)
    found = np.array([coverage(seed) for seed in range(1, populations + 1)])
    error = found.std(ddof=1) / np.sqrt(populations)
    print(f"Coverage {found.mean():.1%}, with a standard error of {100 * error:.1f} points")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
