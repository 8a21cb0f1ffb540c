"""The manual's examples of the command run, on synthetic files with the columns that they name."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from eblup.cli.commands import app
from tests.test_docs import ROOT, examples

PAGE = ROOT / "docs" / "reference" / "command-line.md"
FITS = re.findall(r"^eblup (\w+ \w+\.csv .*)", PAGE.read_text("utf-8"), re.MULTILINE)

pytestmark = pytest.mark.filterwarnings("ignore::design_based.EstimationWarning")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random, row = np.random.default_rng(1), np.arange(1200)
    census = pd.DataFrame({"county": row // 100, "stratum": row // 100, "psu": row // 25})
    census["age"] = random.integers(18, 80, len(row))
    census["sex"] = census["age_sex"] = random.choice(["f", "m"], len(row))
    census["income"] = random.normal(census["age"] + 3 * census["county"], 10)
    for column in ("poor", "ill", "unemployed", "claimant"):
        census[column] = random.binomial(1, 0.2 + census["county"] / 40)
    sample = census[::5]
    by_county = census.groupby("county", as_index=False)
    areas = by_county.agg(rate=("poor", "mean"), claimants=("claimant", "mean"))
    cell = ["county", "sex"]
    tables = {
        "areas.csv": areas.assign(
            district=areas["county"], region=areas["county"] % 2, rate_se=0.04
        ),
        "sample.csv": sample,
        "census.csv": census,
        "census.csv.gz": census,
        "means.csv": by_county.agg(age=("age", "mean"), N=("age", "size")),
        "cells.csv": sample.groupby(cell)["ill"].agg(ill="sum", persons="size").reset_index(),
        "counts.csv": census.groupby(cell).size().reset_index(name="persons"),
    }
    for name, table in tables.items():
        table.to_csv(name, index=False)


@pytest.mark.parametrize("command", FITS)
def test_a_fit_prints_every_area(command):
    outcome = CliRunner().invoke(app, shlex.split(command))
    assert outcome.exit_code == 0, outcome.stderr
    assert len(outcome.stdout.splitlines()) == 1 + 12


def test_the_job_of_the_tutorial_makes_a_release():
    page = ROOT / "docs" / "tutorial.md"
    exec(examples(page)[0], {})
    Path("job.toml").write_text(*examples(page, "toml"))
    for command in examples(page, "sh")[0].splitlines():
        outcome = CliRunner().invoke(app, shlex.split(command)[1:])
        assert outcome.exit_code == 0, outcome.stderr
    levels = pd.read_csv("release/publish/unemployed.csv")["level"]
    assert (levels == "area").sum() == 18


def test_the_study_runs_with_fewer_samples():
    (study,) = (text for text in examples(PAGE, "toml") if "[design]" in text)
    smaller = study.replace("replicates = 1000", "replicates = 2").replace("workers = 2", "")
    Path("study.toml").write_text(smaller)
    outcome = CliRunner().invoke(app, ["study", "study.toml"])
    assert outcome.exit_code == 0, outcome.stderr
    assert "EBLUP" in outcome.stdout
