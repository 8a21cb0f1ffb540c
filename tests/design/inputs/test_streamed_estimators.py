"""Each estimator gives from a streamed population what it gives from the same rows in memory."""

import warnings

import pandas as pd
import pytest
from typer.testing import CliRunner

import design_based as db
import eblup
from design_based.inputs import streamed
from design_based.rows.stored import StoredRows
from eblup.cli.commands import app
from tests.incomes import CENSUS, DRAWN, FORMULA, LINE, SAMPLE

UNITS = CENSUS.assign(stratum=CENSUS.index // 400, status=(CENSUS["income"] < LINE) * 1)
ROWS = UNITS.drop(columns="income").sample(frac=1, random_state=1)
SURVEY = db.Survey(UNITS[DRAWN].assign(w=SAMPLE["w"]), area="area", weights="w", strata="stratum")
ESTIMATORS = [
    db.Greg(FORMULA),
    db.PostStratified("income", groups="kind", auxiliary="persons", complete_strata="known"),
    db.Synthetic("income", groups="kind", pool="region"),
    db.Synthetic("income", groups="persons", auxiliary="persons", pool="strata"),
    db.SampleDependent("income", groups="kind", by_stratum=True),
    db.ModifiedRegression("income", groups="kind", auxiliary="persons"),
    db.SrinathHidiroglou("income", groups="kind", auxiliary="persons"),
    db.PopulationAdjusted(db.Synthetic("income"), current="persons"),
    db.Aggregated(db.Synthetic("income"), "region"),
    db.Spree("status", value=1, groups="kind"),
    eblup.FayHerriot("income ~ x + kind + C(region)"),
    eblup.FayHerriot("income ~ scale(x)"),
    eblup.NestedError("income ~ x", error_scale="persons"),
    eblup.FullerHarter("income", "persons"),
]


@pytest.fixture(autouse=True)
def small_batches_and_never_the_whole(monkeypatch):
    monkeypatch.setattr(streamed, "BATCH_ROWS", 700)
    monkeypatch.setattr(StoredRows, "whole", lambda _: pytest.fail("read whole"))


def agree(fit, folder):
    ROWS.to_parquet(folder / "census.parquet")
    with warnings.catch_warnings(action="ignore", category=db.EstimationWarning):
        ours, theirs = (
            fit(db.Population(d, area="area")) for d in (folder / "census.parquet", ROWS)
        )
    pd.testing.assert_frame_equal(ours.table, theirs.table, rtol=1e-7)
    assert ours.warnings == theirs.warnings


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_estimators(estimator, tmp_path):
    agree(lambda population: estimator.fit(SURVEY, population), tmp_path)


@pytest.mark.parametrize("formula", ["~ kind + region", "~ kind + x"])
def test_calibration_and_borrowed_variances_of_regions(formula, tmp_path):
    estimator, mse = db.Aggregated(db.Expansion("income"), "region"), db.Borrowed(by="region")
    agree(lambda p: estimator.fit(SURVEY.calibrate(formula, p), p, mse=mse), tmp_path)


def test_a_negative_size_is_not_averaged_away(tmp_path):
    ROWS.assign(persons=ROWS["persons"].mask(ROWS.index == 5, -1)).to_parquet(
        tmp_path / "a.parquet"
    )
    with pytest.raises(db.InputError, match="'persons' of the population is negative in 1 row"):
        db.Synthetic("income", auxiliary="persons").fit(
            SURVEY, db.Population(tmp_path, area="area")
        )


@pytest.mark.usefixtures("no_charts")
def test_a_job_maps_poverty_from_a_folder(tmp_path):
    ROWS.to_parquet(tmp_path / "census", partition_cols=["region"])
    SAMPLE.drop(columns="region").to_csv(tmp_path / "sample.csv", index=False)
    text = '[sample]\nfile = "sample.csv"\narea = "area"\n'
    text += '[population]\nfile = "census"\nstream = true\n'
    for name in ("headcount", "gini"):
        text += f"""
        [estimates.{name}]
        type = "EmpiricalBest"
        formula = "{FORMULA}"
        indicator = "{name}"
        household_size = "persons"
        seed = 1
        mse = {{ type = "ParametricBootstrap", replicates = 12, seed = 1 }}
        aggregate = "region"
        """
    (tmp_path / "job.toml").write_text(text)
    done = CliRunner().invoke(app, ["run", str(tmp_path / "job.toml")])
    assert done.exit_code == 0, done.output
    expected = eblup.EmpiricalBest(FORMULA, household_size="persons", seed=1).fit_many(
        db.Survey(SAMPLE, area="area"),
        db.Population(ROWS, area="area"),
        ["headcount", "gini"],
        regions="region",
        mse=None,
    )
    for key, result in expected.items():
        name = key if isinstance(key, str) else f"{key[0]}.regions"
        saved = eblup.load(next(tmp_path.rglob(f"{name}.eblup")))
        pd.testing.assert_series_equal(saved.table["estimate"], result.table["estimate"])
