"""A subpopulation with the design kept whole, and the national estimate."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import design_based as db
import eblup
from tests.design.cases import TYPICAL, kind
from tests.synthetic import CENSUS, POPULATION, SAMPLE, fit_quietly, survey_of

R = pd.read_csv(Path(__file__).with_name("r_subset.csv"), comment="#")
WHERE = "sex == 'f' & z > 8"
SURVEY = survey_of(SAMPLE)


@pytest.mark.parametrize("area", ["area", None])
@pytest.mark.parametrize("statistic", ["mean", "total"])
@pytest.mark.parametrize("design", ["plain", "calibrated", "jackknife"])
def test_estimates_and_errors_are_those_of_r(design, statistic, area):
    survey = survey_of(SAMPLE, area=area, fpc="psus").subset(WHERE)
    if design == "calibrated":
        survey = survey.calibrate("~ age", {"age": {"middle": 590, "old": 240, "young": 350}})
    estimator = db.Direct("y") if statistic == "mean" else db.Expansion("y")
    mse = db.Jackknife() if design == "jackknife" else "analytic"
    found = fit_quietly(estimator, survey, target=statistic, mse=mse).table
    expected = R[(R["design"] == design) & (R["statistic"] == statistic)].set_index("area")
    columns = ["estimate", "se"]
    assert_allclose(found[columns], expected.loc[found["area"], columns], rtol=1e-9)
    assert found["n"].sum() == len(SAMPLE.query(WHERE))
    assert (found["flag"] == "").all()


def test_dropping_the_rows_would_give_another_variance():
    dropped = survey_of(SAMPLE.query(WHERE), area=None, fpc="psus")
    found = db.Expansion("y").fit(dropped, target="total").table["se"].item()
    right = R.query("design == 'plain' and statistic == 'total' and area == 'all'")["se"].item()
    assert found / right == pytest.approx(0.974, abs=0.001)


class Crop(db.Estimator):
    def plan(self, sample, target):
        crop, units = sample.sum(sample.numbers("y")), sample.sum()
        return db.Plan(lambda totals: totals[crop] / totals[units])


OTHERS = [
    Crop(),
    db.Statistic(lambda rows, weights: rows["y"].max()),
    db.DirectIndicator("y", "gini"),
    db.Ratio(db.Expansion("y"), db.Expansion("z")),
    db.Aggregated(db.Synthetic("y", "sex"), "region"),
    eblup.NestedError("y ~ z", method="moments"),
    eblup.EmpiricalBest("y ~ log(z)", threshold=35, method="moments"),
]


@pytest.mark.parametrize("estimator", TYPICAL + OTHERS, ids=kind)
def test_every_estimator_sees_the_subpopulation_alone(estimator):
    where = "age != 'old' & area != 'b'"
    spoilt = SAMPLE.assign(y=SAMPLE["y"].where(SAMPLE.eval(where)))
    found = fit_quietly(estimator, survey_of(spoilt).subset(where), POPULATION, mse=None)
    narrow = survey_of(SAMPLE.query(where)), db.Population(CENSUS.query(where), area="area")
    expected = fit_quietly(estimator, *narrow, mse=None)
    pd.testing.assert_frame_equal(found.table, expected.table, rtol=1e-9)
    assert not any("missing" in warning for warning in found.warnings)


def test_a_population_in_parquet_is_narrowed_too(tmp_path):
    CENSUS.to_parquet(tmp_path / "census.parquet")
    survey, greg = SURVEY.subset("sex == 'm' & area != 'a'"), db.Greg("y ~ z")
    stored = db.Population(tmp_path / "census.parquet", area="area")
    found, expected = (fit_quietly(greg, survey, p, target="total") for p in (stored, POPULATION))
    pd.testing.assert_frame_equal(found.table, expected.table, rtol=1e-9)


@pytest.mark.parametrize("columns", [["N"], ["N", "z"]], ids=["absent", "means"])
def test_a_population_that_cannot_tell_the_units_apart_gives_no_sizes(columns):
    means = CENSUS.groupby("area")["z"].agg(N="size", z="mean")[columns].reset_index()
    population, survey = db.Population(means, area="area", size="N"), SURVEY.subset("z > 8")
    for estimator, target in ((db.Direct("y"), "total"), (db.Greg("y ~ 1"), "mean")):
        with pytest.raises(db.InputError, match="do not give their own 'z'"):
            estimator.fit(survey, population, target=target)
    for estimator, target in ((db.Direct("y"), "mean"), (db.Expansion("y"), "total")):
        found = fit_quietly(estimator, survey, population, target=target).table["estimate"]
        assert_allclose(found[:6], estimator.fit(survey, target=target).table["estimate"])


def test_a_subset_is_poor_by_the_median_of_everyone():
    line = db.DirectIndicator("y").fit(SURVEY, mse=None).table["threshold"][0]
    for estimator in (db.DirectIndicator("y"), eblup.EmpiricalBest("y ~ z", method="moments")):
        found = fit_quietly(estimator, SURVEY.subset("sex == 'f'"), POPULATION, mse=None)
        assert found.table["threshold"][0] == line


def test_conditions_add_up_and_default_weights_stand_for_everyone():
    survey = db.Survey(SAMPLE).subset("sex == 'f'").subset("poor")
    found = fit_quietly(db.Expansion("1"), survey, POPULATION, target="total").table["estimate"]
    share = ((SAMPLE["sex"] == "f") & (SAMPLE["poor"] == 1)).mean()
    assert found.item() == pytest.approx(share * len(CENSUS))


def test_a_national_regression_needs_no_area():
    everywhere = (SAMPLE.assign(area="all"), CENSUS.assign(area="all"))
    greg = db.Greg("y ~ z")
    expected = greg.fit(survey_of(everywhere[0]), db.Population(everywhere[1], area="area"))
    for population in (POPULATION, db.Population(CENSUS)):
        found = greg.fit(survey_of(SAMPLE, area=None), population)
        pd.testing.assert_frame_equal(found.table, expected.table)


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ("z", "true or false in each row"),
        ("z < 0", "No sampled unit"),
        ("zz > 1", "Did you mean 'z'"),
        ("gappy > 1", r"\(gappy > 1\) & !is.na\(gappy\)"),
        (np.ones(3), "must be text"),
    ],
)
def test_a_bad_condition_is_refused(where, cause):
    survey = survey_of(SAMPLE.assign(gappy=SAMPLE["z"].where(SAMPLE["poor"] == 1)))
    with pytest.raises(db.InputError, match=cause):
        survey.subset(where)
    assert "where" in repr(survey.subset("(gappy > 1) & !is.na(gappy)"))
