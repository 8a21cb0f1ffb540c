from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import design_based as db
import eblup
from design_based.replicates.merging import Pieces
from design_based.variance import taylor
from tests.design.cases import OPTIMAL, TYPICAL, assert_same, kind
from tests.design.replicates import naive
from tests.design.replicates.naive import CENSUS, SAMPLE, table
from tests.synthetic import (
    POPULATION,
    fit_quietly,
    survey_of,
    with_lonely_strata,
    with_missing_outcomes,
)

# Eleven PSUs keep the loops short. Every sampled area still has three or more.
SMALL = SAMPLE[
    SAMPLE.groupby("stratum")["psu"].rank(method="dense")
    <= SAMPLE["stratum"].map({1: 4, 2: 0, 3: 4, 4: 0, 5: 3})
]
SMALL = SMALL.assign(w=SMALL["w"] * len(CENSUS) / SMALL["w"].sum())
LINEAR = ("~ sex + z", {})
STEPS = {
    "none": [],
    "categories": [("~ sex + age", {})],
    "continuous": [LINEAR],
    "bounded": [("~ sex + age + z", {"bounds": (0.55, 1.7)})],
    "raking": [("~ age + z", {"method": "raking"})],
    "two passes": [("~ sex + age", {"method": "raking", "passes": 2})],
    "two steps": [("~ region", {}), LINEAR],
}
HISTORY = CENSUS.sample(500, random_state=1).assign(year=1, y=lambda d: d["y"] - d["id"] % 7)


class YieldPerHectare(db.Estimator):
    def plan(self, sample, target):
        crop, land = (sample.sum(sample.numbers(name)) for name in "yz")
        return db.Plan(lambda totals: totals[crop] / totals[land])


def spread(rows, weights):
    return np.sqrt(np.cov(rows["y"], aweights=weights, ddof=0))


ESTIMATORS = [
    *TYPICAL,
    OPTIMAL,
    db.Ratio(db.Direct("poor"), [db.Direct("poor"), db.Greg("y ~ z")]),
    db.Spree("poor", 1, "sex"),
    db.WithOutliers(db.Synthetic("y", "sex", "z"), "big", "id"),
    db.AcrossTime(db.Synthetic("y", "sex", "z"), HISTORY, unit="id", period="year"),
    db.Statistic(spread),
    YieldPerHectare(),
]
MODELS = [
    eblup.FayHerriot("y ~ z"),
    eblup.FayHerriot("y ~ 1", "moments", smooth=False),
    *(eblup.NestedError("y ~ z", weighting=w) for w in ("none", "precision", "means", "pseudo")),
    eblup.NestedError("y ~ z + sex", "moments", error_scale="z"),
    eblup.FullerHarter("y", "z"),
    db.Ratio(
        eblup.NestedError("poor ~ z"), [eblup.NestedError("poor ~ z"), eblup.NestedError("y ~ z")]
    ),
    db.Composite(db.Direct("y"), eblup.NestedError("y ~ z"), 0.5),
    db.WithOutliers(eblup.FayHerriot("y ~ z"), "big", "id"),
]


@cache
def slow(steps="continuous", **design):
    return naive.Jackknife(SMALL, STEPS[steps], **design)


def assert_equals_naive(estimator, jackknife, method=None, **options):
    found = table(estimator, jackknife.survey, method or db.Jackknife(), **options)
    known = found["mse"].notna()
    assert known.sum() >= 5
    assert not found["failed_replicates"][known].any()
    assert_allclose(found["mse"][known], jackknife.variance(estimator, **options)[known], rtol=1e-7)


@pytest.mark.parametrize("estimator", [*ESTIMATORS, *MODELS], ids=kind)
def test_every_estimator_equals_the_naive_jackknife(estimator):
    assert_equals_naive(estimator, slow(fpc="psus"))


@pytest.mark.parametrize("steps", STEPS)
@pytest.mark.parametrize("estimator", [db.Greg("y ~ z"), OPTIMAL], ids=kind)
def test_every_calibration_is_repeated(estimator, steps):
    assert_equals_naive(estimator, slow(steps), target="total")


def test_a_weight_calibrated_to_zero_comes_back_in_a_replicate():
    skewed = SMALL.assign(w=SMALL["w"] * (SMALL["z"] / 9) ** 2.5)
    jackknife = naive.Jackknife(skewed, [("~ z", {"bounds": (0, np.inf)})])
    assert (jackknife.survey.final_weights < 1e-6).any()
    assert_equals_naive(db.Direct("y"), jackknife)


def test_psus_without_an_outcome_stay_in_the_design():
    assert_equals_naive(db.Direct("y"), naive.Jackknife(with_missing_outcomes(SAMPLE), [LINEAR]))


@pytest.mark.parametrize("fpc", [None, "psus"])
@pytest.mark.parametrize("lonely_psu", ["certainty", "centre", "average", "collapse"])
def test_for_a_total_it_is_the_taylor_variance(lonely_psu, fpc):
    survey = survey_of(with_lonely_strata(SAMPLE), lonely_psu=lonely_psu, fpc=fpc)
    found, taylor = (table(db.Expansion("y"), survey, m) for m in (db.Jackknife(), "analytic"))
    pd.testing.assert_frame_equal(found[taylor.columns], taylor, rtol=1e-10)


@pytest.mark.parametrize("estimator", [db.Greg("y ~ z"), MODELS[0]], ids=kind)
def test_groups_of_unequal_size_equal_the_naive_jackknife(estimator):
    method = db.Jackknife(3, seed=4)
    dropped = naive.Recorder().replicates(survey_of(SAMPLE), method)[1] == 0
    assert (dropped.sum(axis=0) == 1).all()
    assert sorted(set(dropped.sum(axis=1))) == [8, 16]
    grouped = SAMPLE.assign(group=dropped.argmax(axis=0))
    assert_equals_naive(estimator, naive.Jackknife(grouped, [LINEAR], by="group"), method)


def test_the_grouped_variance_of_a_total_is_right_on_average():
    survey = db.Survey(
        pd.DataFrame({"area": "a", "w": 2, "y": [1, 4, 9]}), area="area", weights="w"
    )

    def variance(mse):
        return db.Expansion("y").fit(survey, target="total", mse=mse).table["mse"][0]

    # Three PSUs make two groups in three ways.
    deals = {round(variance(db.Jackknife(2, seed=seed)), 9) for seed in range(12)}
    assert len(deals) == 3
    assert_allclose(np.mean(list(deals)), variance("analytic"))


def test_as_many_groups_as_psus_is_the_plain_jackknife():
    plain, grouped = (
        table(db.Direct("y"), survey_of(SAMPLE), db.Jackknife(groups)) for groups in (None, 6)
    )
    pd.testing.assert_frame_equal(grouped, plain, rtol=1e-10)


UNEVEN = SMALL.assign(
    w=SMALL["w"] * (1 + np.sin(SMALL["id"]) / 2), y=SMALL["y"].mask(SMALL["z"] > 16)
)


@pytest.mark.parametrize(
    ("rows", "steps", "design"),
    [
        (UNEVEN, "none", {}),
        (UNEVEN, "two passes", {}),
        (UNEVEN, "two steps", {}),
        (SMALL, "none", {"fpc": "psus"}),
        (SMALL, "categories", {"fpc": "psus"}),
    ],
)
def test_an_area_model_refits_on_merged_units_and_equals_the_naive_jackknife(
    rows, steps, design, monkeypatch
):
    merged, merge = [], Pieces.of
    monkeypatch.setattr(Pieces, "of", lambda *a: merged.append(merge(*a)) or merged[-1])
    jackknife = naive.Jackknife(rows, STEPS[steps], **design)
    assert_equals_naive(eblup.FayHerriot("y ~ z", "moments"), jackknife)
    assert len(merged[0].unit) < len(rows)


def test_an_area_models_calibrated_replicates_are_the_same_by_the_path_for_large_problems(
    monkeypatch,
):
    survey = survey_of(SAMPLE).calibrate("~ sex + z", POPULATION)
    inputs = eblup.FayHerriot("y ~ z", "moments"), survey, POPULATION
    small = fit_quietly(*inputs, mse=db.Jackknife())
    monkeypatch.setattr(taylor, "_MOST_PRODUCTS", 0)
    assert_same(fit_quietly(*inputs, mse=db.Jackknife()), small)
