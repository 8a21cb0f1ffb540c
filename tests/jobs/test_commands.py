"""`eblup init`, `check` and `example`, what they say, and the reference of the keys."""

import logging
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import design_based as db
from design_based import running
from eblup.cli.commands import app
from eblup.jobs import reference
from eblup.jobs.wording import in_job_terms
from tests.jobs.office import FILES, LEVELS, PERSONS, UNITS

ROOT = Path(__file__).parents[2]


def command(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


def test_init_writes_a_job_that_passes_the_check_and_overwrites_nothing(office, monkeypatch):
    monkeypatch.chdir(office.folder)
    cells = PERSONS.groupby(["county", "sex", "age"]).size().reset_index(name="Persons")
    cells.rename(columns={"county": "County code"}).to_csv("cells.csv", index=False)
    line = ["init", "survey.dta", "--population", "cells.csv", "--map", "map.json"]
    assert command(*line).exit_code == 0
    text = Path("job.toml").read_text("utf-8")
    job = tomllib.loads(text)
    design = {"area": "county", "weights": "w", "strata": "stratum", "psu": "psu"}
    assert job["sample"] == {"file": "survey.dta"} | design
    assert job["population"] == {
        "file": "cells.csv", "rename": {"County code": "county"}, "size": "Persons",
        "identical": True,
    }  # fmt: skip
    assert [entry["formula"] for entry in job["estimates"].values()] == ["z ~ C(sex) + C(age)"]
    assert "## The level of the intervals.\n# level = 0.95" in text
    checked = command("check", "job.toml")
    assert checked.exit_code == 0, checked.stderr
    assert "ready to run: 1 estimate for 7 areas" in checked.stderr
    assert not Path("release").exists()

    again = command(*line, "--outcome", "y")
    assert (again.exit_code, Path("job.toml").read_text("utf-8")) == (2, text)
    assert command(*line, "--outcome", "y", "-o", "other.toml").exit_code == 0


def test_init_takes_the_codes_of_schools_for_psus_and_not_for_a_covariate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    i = pd.Series(range(120))
    pupils = pd.DataFrame({"area": i // 30, "school": i // 6, "rent": i // 30 * 7, "age": i % 5})
    pupils.assign(y=i % 2).to_csv("sample.csv", index=False)
    pupils.to_csv("pupils.csv", index=False)
    command("init", "sample.csv", "--population", "pupils.csv")
    job = tomllib.loads(Path("job.toml").read_text("utf-8"))
    assert (job["sample"]["psu"], job["estimates"]["y"]["formula"]) == ("school", "y ~ rent + age")
    assert "No column of PSUs" in command("init", "sample.csv", "-o", "alone.toml").stderr


def test_init_finds_the_sizes_of_cells_under_any_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    i = pd.Series(range(12))
    pd.DataFrame({"area": i // 4, "y": i % 2}).to_csv("sample.csv", index=False)
    pd.DataFrame({"area": [0, 1, 2], "pupils": [50, 70, 60]}).to_csv("cells.csv", index=False)
    assert 'size = "pupils"' in command("init", "sample.csv", "--population", "cells.csv").stderr


def test_the_check_does_not_call_cells_areas(office):
    assert "for 14 cells of county by sex" in command("check", office.job(LEVELS)).stderr


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('groups = "age"', 'groups = "state"', "no column 'state' in the population"),
        ('totals = "direct"', "totals = { north = 300, sooth = 400 }", "'south'"),
        ('"map.json"', '"map.json", key = "name"', "no property 'name'"),
    ],
)
def test_check_finds_what_only_the_data_can_show(office, old, new, message):
    outcome = command("check", office.job(LEVELS.replace(old, new)))
    assert outcome.exit_code == 2
    assert message in outcome.stderr


def test_a_remedy_is_given_as_keys_and_works_as_it_stands(office):
    cluster = UNITS["stratum"] * 100 + UNITS["psu"]
    office.survey(
        UNITS[(UNITS["county"] != 12) | (cluster == cluster[UNITS["county"] == 12].min())]
    )
    job = FILES + '[estimates.y]\ntype = "Direct"\ny = "y"\n'
    said = " ".join(office.run(job, report=True).warnings)
    for remedy in re.findall(r'mse = ("\w+") gives one, or (\{.*?\} \}) from', said)[0]:
        assert office.run(f"{job}mse = {remedy}").results["y"].table["se"].count() == 6


@pytest.mark.parametrize(
    ("python", "job"),
    [
        ("Give Survey(..., weights=), or", "Give weights under [sample], or"),
        ("use survey.calibrate('~ 1', population).", 'use a [calibration] with formula = "~ 1".'),
        ("or use mse=None for", 'or use mse = "none" for'),
        (
            "Use mse=ParametricBootstrap(200).",
            'Use mse = { type = "ParametricBootstrap", replicates = 200 }.',
        ),
        ("give size= if 'a == 1'", "give size if 'a == 1'"),
    ],
)
def test_messages_name_keys(python, job):
    assert in_job_terms(python) == in_job_terms(job) == job


def test_long_work_says_how_much_is_left(monkeypatch, caplog):
    clock = iter(range(0, 10**6, 15))
    monkeypatch.setattr(running, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    with caplog.at_level(logging.INFO, running.progress.name):
        list(running.run_batches(len, 200, 10, "Bootstrap"))
    assert caplog.messages[0] == "Bootstrap: 10 of 200, about 10 minutes left"
    assert len(caplog.messages) < 20


def test_the_reference_page_is_current():
    kept = (ROOT / "docs/reference/job-keys.md").read_text("utf-8")
    assert kept == reference.page(), (
        "Run python -m eblup.jobs.reference > docs/reference/job-keys.md"
    )
    assert "|  |" not in kept, "Describe the option in its class's docstring"


def test_the_reference_finds_a_new_estimator_and_its_options(monkeypatch):
    @dataclass(frozen=True)
    class Trimmed(db.Direct):
        """A trimmed mean.

        Parameters
        ----------
        share
            What is cut off, unless robust=False.
        """

        share: float = 0.05

    monkeypatch.setattr(db, "Trimmed", Trimmed, raising=False)
    monkeypatch.setattr(db, "__all__", [*db.__all__, "Trimmed"])
    assert "| `share` | `0.05` | What is cut off, unless robust = false. |" in reference.page()


def test_the_example_is_a_whole_release(office, monkeypatch):
    monkeypatch.setattr("eblup.jobs.run.render", lambda *_: "")
    folder = office.folder / "example"
    assert command("example", folder).exit_code == 0
    # That made last quarter's release, by the same job. .ci/run also runs this quarter's.
    outcome = command("check", folder / "job.toml")
    assert outcome.exit_code == 0, outcome.stderr
    assert "Warning" not in outcome.stderr
    rate, out, in_work, poor = (
        pd.read_csv(folder / f"release-2026q1/publish/{name}.csv")
        for name in ("unemployment_rate", "count_unemployed", "count_employed", "poverty_rate")
    )
    assert rate["level"].value_counts().to_dict() == {
        "nation": 1, "region": 5, "county": 18,
        "nation by sex": 2, "region by sex": 10, "county by sex": 36,
    }  # fmt: skip
    wide = rate["county"].isna()
    shares = 100 * out["estimate"] / (out["estimate"] + in_work["estimate"])
    assert_allclose(rate["estimate"][wide], shares[wide], atol=0.2)  # counts are rounded to tens
    assert poor["estimate"].between(5, 35).all()
    assert command("example", folder).exit_code == 2

    manual = (ROOT / "docs/production.md").read_text("utf-8")
    shown = "\n".join(re.findall(r"```toml\n(.*?)```", manual.partition("## Other")[0], re.DOTALL))
    assert tomllib.loads(shown) == tomllib.loads((folder / "job.toml").read_text("utf-8"))
