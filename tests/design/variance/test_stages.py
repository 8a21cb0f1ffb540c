"""A finite-population correction for each of two stages."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import design_based as db
import eblup
from tests.synthetic import POPULATION, SAMPLE, fit_quietly, survey_of

ROWS = SAMPLE.assign(
    pair=SAMPLE.index // 2, pairs=4 + SAMPLE["psu"] % 4 * 3, rows=8 + SAMPLE["psu"]
)
LONELY = ROWS[(ROWS["stratum"] != 2) | (ROWS.index % 8 < 2)]
TWO = {"weights": None, "ssu": "pair", "fpc": ["psus", "pairs"]}
PAIRS = survey_of(ROWS, **TWO)
SURVEYS = {
    "pairs": PAIRS,
    "rows": survey_of(ROWS, weights=None, fpc=("psus", "rows")),
    "calibrated": PAIRS.calibrate("~ sex", {"sex": {"f": 520, "m": 480}}),
    "lonely": survey_of(LONELY, **TWO, lonely_psu="certainty"),
}
R = pd.read_csv(Path(__file__).with_name("r_stages.csv"), comment="#")
TOTAL = db.Expansion("y")


def total(survey, **options):
    return fit_quietly(TOTAL, survey, target="total", **options)


@pytest.mark.parametrize("case", SURVEYS)
def test_against_r_survey(case):
    for estimator, target in ((db.Direct("y"), "mean"), (TOTAL, "total")):
        found = estimator.fit(SURVEYS[case], target=target).table
        expected = R[(R["case"] == case) & (R["statistic"] == target)]
        assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-9)


def test_an_ssu_without_its_correction_is_reported():
    first = survey_of(ROWS, **TWO | {"fpc": "psus"})
    assert "Give fpc=['psus', <the PSU's number of SSUs>]" in total(first).warnings[0]
    whole = total(survey_of(ROWS, **TWO | {"fpc": ["psus", 1]}))
    assert whole.warnings == ()
    pd.testing.assert_frame_equal(whole.table, total(first).table)


def test_a_lonely_ssu_needs_a_choice():
    with pytest.raises(db.InputError, match="only one sampled unit of the second stage.*'centre'"):
        total(survey_of(LONELY, **TWO))
    centred = total(survey_of(LONELY, **TWO, lonely_psu="centre")).table["se"]
    assert (centred > total(SURVEYS["lonely"]).table["se"]).all()


CERTAIN = survey_of(ROWS, **TWO | {"fpc": [1, "pairs"]})
REPLICATED = [PAIRS, SURVEYS["rows"], SURVEYS["lonely"], CERTAIN]


@pytest.mark.parametrize("survey", [*REPLICATED, survey_of(LONELY, **TWO, lonely_psu="centre")])
def test_the_jackknife_of_a_total_counts_both_stages_as_taylor_does(survey):
    found = total(survey, mse=db.Jackknife())
    assert "jackknife within PSUs" in found.mse_method
    assert_allclose(found.table["mse"], total(survey).table["mse"], rtol=1e-9)


@pytest.mark.parametrize("survey", REPLICATED)
def test_the_bootstrap_counts_both_stages(survey):
    found = total(survey, mse=db.Bootstrap(2000, seed=1)).table["mse"] / total(survey).table["mse"]
    assert found.mean() == pytest.approx(1, abs=0.05)


def test_a_grouped_jackknife_groups_the_second_stage_too():
    survey = survey_of(ROWS, weights=None, fpc=[1, "rows"])
    fits = [total(survey, mse=db.Jackknife(4, seed=seed)) for seed in range(10)]
    assert fits[0].mse_method == "jackknife within PSUs, 92 replicates"
    found = np.mean([fit.table["mse"] for fit in fits], axis=0) / total(survey).table["mse"]
    assert found.mean() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("mse", [db.Jackknife(), db.Bootstrap(300, seed=1)])
def test_an_unweighted_model_varies_within_psus_that_were_all_taken(mse):
    found = fit_quietly(eblup.NestedError("y ~ z"), CERTAIN, POPULATION, mse=mse)
    assert (found.table["se"] > 0).all()


def test_replicates_of_a_model_carry_the_second_stage():
    fit = fit_quietly(eblup.FayHerriot("y ~ 1"), PAIRS, POPULATION, mse=db.Jackknife())
    assert (fit.table["se"] > 0).all()


def test_a_correction_that_the_weights_belie_is_reported():
    rows = ROWS.assign(w=20.0)
    assert "not 1 − f" in total(survey_of(rows, psu=None, fpc=0.95)).warnings[0]
    assert total(survey_of(rows, psu=None, fpc=0.05)).warnings == ()
    assert total(survey_of(rows, psu=None, fpc=0.95), mse=None).warnings == ()
    assert "a second entry" in total(survey_of(rows, fpc=0.9)).warnings[0]
    assert total(survey_of(rows, fpc=[0.9, 1 / 18])).warnings == ()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fpc": ["psus", "pairs", 1]}, "has 3 entries"),
        ({"fpc": ["psus", "pairs"], "psu": None, "ssu": None}, "has 2 entries"),
        ({"fpc": ["psus", 3]}, "below the number of sampled SSUs in PSUs"),
        ({"fpc": ["psus", "z"]}, "varies in PSUs"),
        ({"fpc": ["psus", np.nan]}, "is not positive"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(db.InputError, match=message):
        survey_of(ROWS, **TWO | options)
