"""What the demonstration prints and saves."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import typer

import design_based as db
import eblup
from eblup.cli.demo_fits import ESTIMATORS, Results, setting
from eblup.cli.demo_map import synthetic_map
from eblup.files.writing import csv_bytes, make_folder, write_atomically

_READING = """
Bias and RMSE are in percentage points; RMSE is over the areas that all estimate.
Coverage is the share of 95% intervals that hold the truth. The areas of one sample
share its luck, so judge coverage over many: over these {samples}, Multilevel's has a
standard error of {error:.0f} points. With `--samples {more}` that error is about half.
Synthetic and Composite leave out bias. Only the three models use the register of
claimants. Multilevel is the one made for these data: a 0/1 outcome, sampled in
clusters. The report shows its estimates.
"""


def show(folder: Path, samples: int, other_fits: Callable[[], list[Results]]) -> None:
    """Report on the first sample's `Multilevel`, and then compare it with the `other_fits`."""
    make_folder(folder)
    persons, truth, sample = setting().persons, setting().truth, setting().sample(0)
    overall = np.average(sample["unemployed"], weights=sample["weight"])
    typer.echo(
        f"Estimating the share unemployed in {len(truth)} areas of a synthetic population.\n"
        f"A stratified two-stage sample holds {len(sample):,} of its {len(persons):,} persons, "
        f"in {sample['psu'].nunique()} PSUs.\n"
        f"The true shares run from {truth.min():.1%} to {truth.max():.1%}. Over all areas the "
        f"truth is {persons['unemployed'].mean():.1%}\nand this sample says {overall:.1%}: "
        "every estimator inherits that error.\n"
    )

    table, plot, report = (folder / name for name in ("estimates.csv", "errors.png", "report.html"))
    shown = setting().fit(0, ["Direct", "Multilevel"])
    eblup.write_report(
        {"Multilevel model": shown["Multilevel"], "Direct estimates": shown["Direct"]},
        report,
        title="Share unemployed in a synthetic population",
        direct={"Multilevel model": shown["Direct"]},
        geojson=synthetic_map(truth.index.tolist()),
    )
    first, *rest = other_fits()
    results = first | shown
    comparison, scores = db.compare(results, truth=truth), _scores([results, *rest], truth)
    typer.echo(_as_text(comparison.summary(), scores, samples))
    error = 100 * scores["coverage_se"]["Multilevel"]
    typer.echo(_READING.format(samples=samples, error=error, more=4 * samples))

    from eblup.cli.demo_plot import picture  # Matplotlib would delay the first words

    write_atomically(csv_bytes(comparison.table), table)
    write_atomically(picture(comparison.table, scores, samples), plot)
    typer.echo(f"Saved this sample's {table} and {plot}.\nOpen {report} in a browser.")
    for name, result in results.items():
        for message in result.warnings:
            typer.echo(f"Warning ({name}): {message}", err=True)


def _scores(parts: list[Results], truths: pd.Series) -> pd.DataFrame:
    """Each estimator's `rmse`, `coverage` and `coverage_se`, from results in the samples' order."""
    names, truth = list(ESTIMATORS), truths.to_numpy()
    tables = [[part[name].table for part in parts if name in part] for name in names]
    estimate, lower, upper = (
        np.array([[table[column].to_numpy() for table in own] for own in tables])
        for column in ("estimate", "lower", "upper")
    )
    squares = np.mean((estimate - truth) ** 2, axis=2, where=~np.isnan(estimate).any(axis=0))
    covered = np.mean((lower <= truth) & (truth <= upper), axis=2, where=~np.isnan(lower))
    found = {"rmse": squares.mean(1) ** 0.5, "coverage": covered.mean(1)}
    return pd.DataFrame(found | {"coverage_se": pd.DataFrame(covered, names).sem(axis=1)}, names)


def _as_text(first: pd.DataFrame, scores: pd.DataFrame, samples: int) -> str:
    """A table of the errors on the first sample, and over all of them."""
    rmse, coverage = scores["rmse"], scores["coverage"]
    lines = [
        f"{'This sample':>44}{f'{samples} samples':>22}",
        f"{'Estimator':<16}Areas   Bias  RMSE  Coverage        RMSE  Coverage",
    ]
    lines += [
        f"{name:<16}{row['areas']:5}{100 * row['bias']:+7.2f}{100 * row['rmse_common']:6.2f}"
        f"{row['coverage']:10.0%}{100 * rmse[name]:12.2f}{coverage[name]:10.0%}"
        for name, row in first.iterrows()
    ]
    return "\n".join(lines)
