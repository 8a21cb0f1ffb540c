"""How often the models' intervals cover, by simulation under the model.

`python -m benchmarks.coverage` prints the tables of docs/validation/intervals.md. It fits whole
batches of samples through the models' internals; the tests check that these give what `fit` gives.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pandas as pd

import design_based as db
import eblup
from design_based.inputs.basis import Basis
from design_based.inputs.table import Array
from design_based.intervals import interval
from design_based.sample import Sample
from design_based.variance.method import Error, stack_errors
from eblup.kernels.unit_statistics import Statistics
from eblup.models.bayes.fitted import FittedBayes, Prior
from eblup.models.core.fitted import Fitted
from eblup.models.core.unit_data import UnitData
from eblup.models.fay_herriot.fitted import FittedFayHerriot
from eblup.models.nested_error.fitted import FittedNestedError

LEVEL = 0.95
PSI = np.repeat([4, 0.6, 0.5, 0.4, 0.1], 3)
SIZES = np.repeat([2, 4, 8, 16], 3)
POPULATION = 200
Z = NormalDist().inv_cdf((1 + LEVEL) / 2)

# Fits some of the samples, by a method and with a kind of interval.
Fit = Callable[[slice, str, str], FittedFayHerriot | FittedNestedError]


def fay_herriot(sigma2_u: float, count: int, seed: int) -> tuple[Fit, Array, Array]:
    """The way to fit the samples, their true values, and the direct intervals' lengths."""
    random = np.random.default_rng(seed)
    truth = np.sqrt(sigma2_u) * random.standard_normal((count, len(PSI)))
    y = truth + np.sqrt(PSI) * random.standard_normal(truth.shape)
    basis = Basis.of(np.ones((len(PSI), 1)), ["Intercept"], "areas")
    x, psi = np.ones((len(PSI), 1)) @ basis.transform, np.broadcast_to(PSI, y.shape)

    def fit(some: slice, method: str, kind: str) -> FittedFayHerriot:
        return FittedFayHerriot(basis, x, y[some], psi[some], method, interval=kind)

    return fit, truth, 2 * Z * np.sqrt(PSI)


def nested_error(sigma2_u: float, count: int, seed: int) -> tuple[Fit, Array, Array]:
    """The same for `y = 1 + x + u + e` with σ²_e = 1, whose direct estimate is a regression's."""
    random, areas = np.random.default_rng(seed), len(SIZES)
    census = pd.DataFrame({"area": np.repeat(np.arange(areas), POPULATION)})
    census["x"] = random.standard_normal(len(census))
    drawn = (census.groupby("area").cumcount() < SIZES[census["area"]]).to_numpy()
    sample, area = census[drawn], census["area"].to_numpy()[drawn]
    effect = np.sqrt(sigma2_u) * random.standard_normal((count, areas))
    errors, member = random.standard_normal((count, len(area))), np.eye(areas)[area]
    y = 1 + sample["x"].to_numpy() + effect[:, area] + errors
    unseen = np.sqrt(POPULATION - SIZES) * random.standard_normal((count, areas))
    truth = 1 + census.groupby("area")["x"].mean().to_numpy() + effect
    truth += (errors @ member + unseen) / POPULATION

    survey = db.Survey(sample.assign(y=y[0]), area="area")
    data = UnitData.read(Sample(survey, db.Population(census, area="area"), "mean"), "y ~ x", None)
    z = np.stack(np.broadcast_arrays(1.0, sample["x"].to_numpy(), y), axis=2) @ data.transform
    means = member.T @ z / SIZES[:, None]
    centred, n = z - means[:, area], np.tile(SIZES.astype(float), (count, 1))
    statistics = Statistics(n, n, means, centred.mT @ centred)

    def fit(some: slice, method: str, kind: str) -> FittedNestedError:
        part = Statistics(*(array[some] for array in statistics))
        return FittedNestedError(data, data.sample.totals, part, part.means, method, interval=kind)

    return fit, truth, 2 * Z * np.sqrt(1 / SIZES - 1 / POPULATION)


def analytic(fitted: Fitted) -> tuple[Array, Error]:
    return fitted.evaluation().estimate, fitted.with_limits(fitted.analytic_error())


def contenders(
    fit: Fit, area_level: bool, slow: int, replicates: int
) -> Iterator[tuple[str, tuple[Array, Error]]]:
    """Each method's estimates and errors. The slow ones take the first `slow` samples."""
    everything = slice(None)
    yield "**default** (`posterior`)", analytic(fit(everything, "reml", "posterior"))
    yield "`normal`", analytic(fit(everything, "reml", "normal"))
    if area_level:
        yield "`normal`, `amrl`", analytic(fit(everything, "amrl", "normal"))
        yield "`yoshimori_lahiri`", analytic(fit(everything, "reml", "yoshimori_lahiri"))
    for method in ("reml", "amrl")[: 1 + area_level]:
        bootstrap = eblup.ParametricBootstrap(replicates, bias_corrected=True, intervals=True)
        errors = [
            replace(bootstrap, seed=i).model_error(fit(slice(i, i + 1), method, "normal"))
            for i in range(slow)
        ]
        estimate, error = (
            fit(slice(slow), method, "normal").evaluation().estimate,
            stack_errors(errors),
        )
        yield f"bootstrap intervals, `{method}`", (estimate, error)
        if method == "reml":
            yield "`normal`, corrected bootstrap MSE", (estimate, replace(error, pivot=None))
    for prior in ("flat", "flat_sd"):
        posterior = FittedBayes(fit(slice(slow), "moments", "normal"), Prior.of(prior))
        yield f"Bayes, `{prior}`", analytic(posterior)


def table(area_level: bool, samples: int, slow: int, replicates: int) -> str:
    """Coverage in percent, and the mean length over the direct interval's, for each group."""
    draw, groups = (fay_herriot, PSI[::3]) if area_level else (nested_error, SIZES[::3])
    heads = [f"{'ψ' if area_level else 'n'} = {value:g}" for value in groups]
    lines = [["σ²_u", "Interval", *heads], ["---"] * (2 + len(heads))]
    for seed, sigma2_u in enumerate((0.25, 1.0) if area_level else (0.05, 0.25, 1.0)):
        fit, truth, direct = draw(sigma2_u, samples, seed)
        label = f"{sigma2_u:g}"
        for name, (estimate, error) in contenders(fit, area_level, slow, replicates):
            (lower, upper), true = interval(estimate, error, LEVEL, None), truth[: len(estimate)]
            covered, length = (
                values.mean(axis=0).reshape(-1, 3).mean(axis=1)
                for values in ((lower <= true) & (true <= upper), (upper - lower) / direct)
            )
            cells = [f"{100 * c:.1f} ({s:.2f})" for c, s in zip(covered, length, strict=True)]
            lines.append([label, name, *cells])
            label = ""
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=10_000)
    parser.add_argument("--slow", type=int, default=2000, help="samples for bootstrap and Bayes")
    parser.add_argument("--replicates", type=int, default=500)
    options = parser.parse_args()
    for title, area_level in (("Fay-Herriot", True), ("Nested error", False)):
        found = table(area_level, options.samples, options.slow, options.replicates)
        print(f"{title}\n\n{found}\n", flush=True)


if __name__ == "__main__":
    main()
