"""How often each diagnostic raises a concern, under a true model and under faults.

Run as `python -m benchmarks.diagnostics [RUNS]`. All data are synthetic.
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import design_based as db
import eblup

AREA_FAULTS = ("skewed", "outlier", "uneven", "curved", "spatial", "shifted", "noisy")
UNIT_FAULTS = ("skewed units", "mismeasured")


def ring(areas):
    """Each area borders on the two before it and the two after."""
    area = np.tile(np.arange(areas), 2)
    return pd.DataFrame({"area": area, "neighbour": (area + np.repeat([1, 2], areas)) % areas})


def effects(rng, x, fault):
    """Area effects: standard normal, but for the fault."""
    u = rng.standard_normal(len(x))
    return {
        "skewed": 2 * rng.exponential(size=len(x)),
        "outlier": u + 8 * (np.arange(len(x)) == 0),
        "uneven": u * np.exp(0.7 * x),
        "curved": u + 0.7 * x**2,
        "spatial": 0.7 * sum(np.roll(u, k) for k in range(-2, 3)),
    }.get(fault, u)


def area_level(rng, areas, fault=None):
    """The diagnostics of one Fay-Herriot fit, with sampling variances from 0.25 to 4."""
    x, psi = rng.standard_normal(areas), rng.permutation(np.geomspace(0.25, 4, areas))
    y = 20 + x + effects(rng, x, fault) + np.sqrt(psi) * rng.standard_normal(areas)
    table = pd.DataFrame({"area": range(areas), "y": y, "x": x, "v": psi})
    fit = eblup.FayHerriot("y ~ x").fit_areas(table, area="area", variance="v")
    error = {"shifted": 0.7, "noisy": 2 * rng.standard_normal(areas)}.get(fault, 0)
    fit = replace(fit, table=fit.table.assign(estimate=fit.table["estimate"] + error))
    return eblup.diagnose(fit, neighbours=ring(areas))


def unit_level(rng, areas, fault=None):
    """The diagnostics of one nested-error fit, to 2 to 20 units in an area, with σ²_e = 4."""
    level, n = rng.standard_normal(areas), rng.integers(2, 21, areas)
    area = np.repeat(np.arange(areas), n)
    x = level[area] + rng.standard_normal(len(area))
    errors = rng.gamma(4, size=len(x)) if fault == "skewed units" else rng.normal(0, 2, len(x))
    y = 20 + x + effects(rng, level, fault)[area] + errors
    survey = db.Survey(pd.DataFrame({"area": area, "x": x, "y": y}), area="area")
    means = pd.DataFrame({"area": range(areas), "x": level + 0.2 * (fault == "mismeasured")})
    population = db.Population(means.assign(N=1000), area="area", size="N")
    fit = eblup.NestedError("y ~ x").fit(survey, population)
    return eblup.diagnose(fit, db.Direct("y").fit(survey, population), neighbours=ring(areas))


def clustered(rng, areas, fault=None):
    """The diagnostics of a Fay-Herriot fit from a survey with two PSUs of eight units an area."""
    x, psu = rng.standard_normal(areas), np.arange(2 * areas).repeat(8)
    y = 20 + (x + effects(rng, x, fault))[psu // 2] + rng.normal(0, 2, 2 * areas)[psu]
    units = pd.DataFrame({"area": psu // 2, "psu": psu, "y": rng.normal(y, 2)})
    survey = db.Survey(units, area="area", psu="psu")
    means = pd.DataFrame({"area": range(areas), "x": x, "N": 10_000})
    population = db.Population(means, area="area", size="N")
    fit = eblup.FayHerriot("y ~ x").fit(survey, population)
    return eblup.diagnose(fit, db.Direct("y").fit(survey, population), neighbours=ring(areas))


def rates(draw, areas, fault, runs):
    """The share of runs in which each test raised a concern."""
    rng, found = np.random.default_rng(1), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", db.EstimationWarning)
        for _ in range(runs):
            tests = draw(rng, areas, fault).tests.set_index("test")
            published = tests["pvalue"]["Bias regression"] < 0.05
            found.append({**tests["concern"], "Bias regression, p-value alone": published})
    return pd.DataFrame(found).astype(float).mean()


def main(runs=300):
    """Print percentages of `runs` under the true models, and of a sixth as many under faults."""
    draws = {"Fay-Herriot": area_level, "nested error": unit_level}
    size = {(k, m): rates(draw, m, None, runs) for k, draw in draws.items() for m in (15, 100)}
    show(size | {("two PSUs an area", 100): rates(clustered, 100, None, runs)})
    power = {fault: rates(area_level, 100, fault, runs // 6) for fault in AREA_FAULTS}
    show(power | {fault: rates(unit_level, 100, fault, runs // 6) for fault in UNIT_FAULTS})


def show(columns):
    """Print shares as percentages."""
    print((100 * pd.DataFrame(columns)).round(1).to_string(), end="\n\n", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
