"""How often `AreaMultilevel`'s 95% intervals cover, on synthetic data from its own model.

    python -m benchmarks.area_coverage [SAMPLES]

The map has 37 areas in two parts and an island. The panel has 30 areas and 5 periods, of which the
last is forecast, and its sampling errors are correlated.
"""

import sys
import warnings
from collections import defaultdict

import numpy as np
from scipy.special import expit

import design_based as db
import eblup
from benchmarks.comparisons import Found, covered
from tests.models.multilevel.area_cases import LAGS, borders, mapped, panel


def on_a_map(seed: int) -> Found:
    table, model = mapped(seed), eblup.AreaMultilevel("ill ~ x", "binomial", neighbours=borders(6))
    fit, truth = model.fit_areas(table, area="area", exposure="n"), expit(table["eta"].to_numpy())
    yield "Binomial BYM2: levels", covered(fit, truth)
    pairs = [(area, area + 1) for area in range(len(truth) - 1)]
    yield (
        "Binomial BYM2: differences",
        covered(eblup.differences(fit, pairs=pairs), -np.diff(truth)),
    )


def over_time(seed: int) -> Found:
    table = panel(seed, trend=0.5)
    truth, seen = table["truth"].to_numpy(), (table["time"] < 5).to_numpy()
    fit = eblup.AreaMultilevel("y ~ x").fit_areas(
        table.assign(y=table["y"].where(seen)),
        area="area",
        time="time",
        variance="psi",
        error_correlation=LAGS,
    )
    yield "Rotating panel: levels", covered(fit, truth)[seen]
    yield "Rotating panel: forecasts", covered(fit, truth)[~seen]
    yield (
        "Rotating panel: changes",
        covered(eblup.change(fit), np.diff(truth.reshape(-1, 5)).ravel()),
    )


def main(samples: int) -> None:
    warnings.simplefilter("ignore", db.EstimationWarning)
    print("| Interval | Coverage | Its standard error |\n|---|---|---|")
    for run in (on_a_map, over_time):
        shares = defaultdict(list)
        for seed in range(samples):
            for kind, hits in run(seed):
                shares[kind].append(hits.mean())
        for kind, found in shares.items():
            print(
                f"| {kind} | {np.mean(found):.1%} | {np.std(found) / samples**0.5:.1%} |",
                flush=True,
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 60)
