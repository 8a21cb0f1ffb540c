"""The demonstration: samples of a synthetic population, and each estimator's error on them."""

from collections.abc import Callable, Iterator
from dataclasses import fields
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import typer

import design_based as db
import eblup
from design_based.inputs.table import Array
from eblup.cli.demo_map import synthetic_map
from eblup.cli.spare_cores import begun
from eblup.files.writing import csv_bytes, make_folder, write_atomically

Results = dict[str, db.Estimates]

_SEED = 0
_SAMPLES = 20
_PSUS_DRAWN = {"rural": 2, "urban": 4}
_DWELLINGS_DRAWN = 20
# The strata are urban or rural and lie within regions, and a model should hold what made them.
_FORMULA = "unemployed ~ claimant + C(age_sex) + urban"
_CELLS = ["area", "region", "urban", "psu", "age_sex", "claimant"]
_ESTIMATORS: dict[str, Callable[[], db.Estimator]] = {
    "Expansion": lambda: db.Expansion("unemployed"),
    "Direct": lambda: db.Direct("unemployed"),
    "PostStratified": lambda: db.PostStratified("unemployed", groups="age_sex"),
    "Synthetic": lambda: db.Synthetic("unemployed", groups="age_sex"),
    "Composite": lambda: db.Composite(_ESTIMATORS["PostStratified"](), _ESTIMATORS["Synthetic"]()),
    "FayHerriot": lambda: eblup.FayHerriot("unemployed ~ claimant", "amrl_yl"),
    "NestedError": lambda: eblup.NestedError(_FORMULA),
    "Multilevel": lambda: eblup.Multilevel(f"{_FORMULA} + (1 | region)", "binomial"),
}
_READING = """
Bias and RMSE are in percentage points; RMSE is over the areas that all estimate.
Coverage is the share of 95% intervals that hold the truth. The areas of one sample
share its luck, so judge coverage over many. Synthetic and Composite leave out bias.
Only the three models use the register of claimants. Multilevel is the one made for
these data: a 0/1 outcome, sampled in clusters. The report shows its estimates.
"""


def run_demo(folder: Path) -> None:
    """Print each estimator's error, and save the estimates, a plot and a report in `folder`."""
    make_folder(folder)
    persons = eblup.datasets.labour_force(seed=_SEED)
    sample, *others = islice(_samples(persons, np.random.default_rng(_SEED + 1)), _SAMPLES)
    truth = persons.groupby("area")["unemployed"].mean()
    overall = np.average(sample["unemployed"], weights=sample["weight"])
    typer.echo(
        f"Estimating the share unemployed in {len(truth)} areas of a synthetic population.\n"
        f"A stratified two-stage sample holds {len(sample):,} of its {len(persons):,} persons, "
        f"in {sample['psu'].nunique()} PSUs.\n"
        f"The true shares run from {truth.min():.1%} to {truth.max():.1%}. Over all areas the "
        f"truth is {persons['unemployed'].mean():.1%}\nand this sample says {overall:.1%}: "
        "every estimator inherits that error.\n"
        f"So {_SAMPLES - 1} more samples are drawn, which takes some seconds.\n"
    )

    cells = persons.groupby(_CELLS, observed=True).size()
    population = db.Population(cells.reset_index(name="N"), area="area", size="N")
    # A worker begins with the linear models, so that this process need not compile them.
    linear = [name for name in _ESTIMATORS if name != "Multilevel"]
    tasks = [partial(_tables, one, population, linear) for one in (sample, *others)]
    tasks += [partial(_tables, one, population, ["Multilevel"]) for one in others]
    table, plot, report = (folder / name for name in ("estimates.csv", "errors.png", "report.html"))
    with begun(tasks) as finish:
        shown = _fit(sample, population, ["Direct", "Multilevel"])
        eblup.write_report(
            {"Multilevel model": shown["Multilevel"], "Direct estimates": shown["Direct"]},
            report,
            title="Share unemployed in a synthetic population",
            direct={"Multilevel model": shown["Direct"]},
            geojson=synthetic_map(truth.index.tolist()),
        )
        first, *rest = finish()
    results = first | shown
    comparison, scores = db.compare(results, truth=truth), _scores([results, *rest], truth)
    typer.echo(_as_text(comparison.summary(), scores))
    typer.echo(_READING)

    from eblup.cli.demo_plot import picture  # which the workers need not import

    write_atomically(csv_bytes(comparison.table), table)
    write_atomically(picture(comparison.table, scores, _SAMPLES), plot)
    typer.echo(f"Saved this sample's {table} and {plot}.\nOpen {report} in a browser.")
    for name, result in results.items():
        for message in result.warnings:
            typer.echo(f"Warning ({name}): {message}", err=True)


def _fit(sample: pd.DataFrame, population: db.Population, names: list[str]) -> Results:
    survey = db.Survey(sample, area="area", weights="weight", strata="stratum", psu="psu")
    return {name: _ESTIMATORS[name]().fit(survey, population) for name in names}


def _tables(sample: pd.DataFrame, population: db.Population, names: list[str]) -> Results:
    """The results without their models, whose diagnostics would be computed in order to be sent."""
    public = [field.name for field in fields(db.Estimates) if not field.name.startswith("_")]
    return {
        name: db.Estimates(**{field: getattr(result, field) for field in public})
        for name, result in _fit(sample, population, names).items()
    }


def _samples(persons: pd.DataFrame, rng: np.random.Generator) -> Iterator[pd.DataFrame]:
    """Simple random PSUs within strata, then dwellings within PSUs, with everyone in them."""
    dwellings = persons.drop_duplicates("dwelling")
    psus = dwellings.drop_duplicates("psu")
    psu = pd.factorize(persons["psu"])[0]
    dwelling = pd.factorize(persons["dwelling"])[0]
    drawn = np.where(psus["urban"], _PSUS_DRAWN["urban"], _PSUS_DRAWN["rural"])
    while True:
        first = _stage_weights(psus["stratum"].to_numpy(), drawn, rng)
        second = _stage_weights(dwellings["psu"].to_numpy(), _DWELLINGS_DRAWN, rng)
        weight = first[psu] * second[dwelling]
        yield persons[weight > 0].assign(weight=weight[weight > 0])


def _stage_weights(parent: Array, drawn: Array | int, rng: np.random.Generator) -> Array:
    """N/n for `drawn` random members of each parent, and 0 for the others."""
    order, size = np.argsort(parent + rng.random(len(parent))), np.bincount(parent)
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - (size.cumsum() - size)[parent[order]]
    return np.where(rank < drawn, np.maximum(size[parent] / drawn, 1), 0)


def _scores(parts: list[Results], truths: pd.Series) -> pd.DataFrame:
    """Each estimator's `rmse` and `coverage`. Its results come in the order of the samples."""
    names, truth = list(_ESTIMATORS), truths.to_numpy()
    tables = [[part[name].table for part in parts if name in part] for name in names]
    estimate, lower, upper = (
        np.array([[table[column].to_numpy() for table in own] for own in tables])
        for column in ("estimate", "lower", "upper")
    )
    squares = np.mean((estimate - truth) ** 2, axis=2, where=~np.isnan(estimate).any(axis=0))
    covered = np.mean((lower <= truth) & (truth <= upper), axis=2, where=~np.isnan(lower))
    return pd.DataFrame({"rmse": squares.mean(1) ** 0.5, "coverage": covered.mean(1)}, names)


def _as_text(first: pd.DataFrame, scores: pd.DataFrame) -> str:
    """A table of the errors on the first sample, and over all of them."""
    rmse, coverage = scores["rmse"], scores["coverage"]
    lines = [
        f"{'This sample':>44}{f'{_SAMPLES} samples':>22}",
        f"{'Estimator':<16}Areas   Bias  RMSE  Coverage        RMSE  Coverage",
    ]
    lines += [
        f"{name:<16}{row['areas']:5}{100 * row['bias']:+7.2f}{100 * row['rmse_common']:6.2f}"
        f"{row['coverage']:10.0%}{100 * rmse[name]:12.2f}{coverage[name]:10.0%}"
        for name, row in first.iterrows()
    ]
    return "\n".join(lines)
