from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import design_based as db
import eblup
from design_based.contradictions import covariates
from tests.design.contradictions.cases import CENSUS, FORMULA, POPULATION, SAMPLE, heard, survey
from tests.synthetic import fit_quietly

RELATIVE = survey(SAMPLE.assign(w=np.resize([0.5, 1.5], len(SAMPLE))))
SIZES = CENSUS.groupby("area", as_index=False).agg(N=("x", "size"))
INCOME = FORMULA.replace("y", "income", 1)


@pytest.mark.parametrize(
    "estimator",
    [
        db.Expansion("y"),
        db.SampleDependent("y", "g"),
        db.ModifiedRegression("y", "g"),
        db.Synthetic("y", "g", denominator="known"),
        db.Composite(db.Direct("y"), db.Synthetic("y")),
        db.Aggregated(db.Expansion("y"), None),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_relative_weights_are_reported_and_calibration_mends_them(estimator):
    assert "add up to 1,200, but the population to 6,000" in heard(estimator, RELATIVE)
    mended = estimator.fit(RELATIVE.calibrate("~ 1", POPULATION), POPULATION, mse=None)
    right = estimator.fit(survey(SAMPLE.assign(w=5 * RELATIVE.final_weights)), POPULATION, mse=None)
    assert_allclose(mended.table["estimate"], right.table["estimate"])


@pytest.mark.parametrize("factor", [1, 1e6])
@pytest.mark.parametrize("target", ["mean", "total"])
def test_estimators_that_no_scale_changes_are_spared(factor, target):
    sample = survey(SAMPLE.assign(w=factor * RELATIVE.final_weights))
    for estimator in (db.Direct("y"), db.PostStratified("y", "g"), db.Greg(FORMULA)):
        assert heard(estimator, sample, target=target) == ""
    assert heard(eblup.NestedError(FORMULA, weighting="pseudo"), sample, target=target) == ""


def test_relative_weights_give_no_total_without_a_population():
    assert "weights average 1" in heard(db.Expansion("y"), RELATIVE, None, target="total")
    assert heard(db.Expansion("y"), survey(), None, target="total") == ""
    assert heard(db.Direct("y"), RELATIVE, None) == ""


def test_sizes_in_thousands_are_reported_where_they_count():
    sample = survey(SAMPLE.assign(w=1500.0))
    small, right = (db.Population(SIZES.assign(N=N), area="area", size="N") for N in (90, 90_000))
    for estimator, target in ((db.Direct("y"), "total"), (eblup.NestedError("y ~ 1"), "mean")):
        assert "rests on the population's sizes" in heard(estimator, sample, small, target=target)
        assert heard(estimator, sample, right, target=target) == ""
    assert heard(db.Direct("y"), sample, small) == ""


def test_one_areas_size_is_set_against_its_weights():
    sizes = db.Population(SIZES.assign(N=[75] + [300] * 19), area="area", size="N")
    assert "1 area (0; the first has 300 against 75)" in heard(db.Expansion("y"), known=sizes)
    assert "1 area" in heard(db.Direct("y"), known=sizes, target="total")
    assert heard(db.Direct("y"), known=sizes) == ""


def test_weights_may_stand_for_the_sampled_areas_or_for_all():
    for w in (5.0, 20.0):
        sample = survey(SAMPLE[SAMPLE["area"] < 5].assign(w=w))
        assert heard(db.Expansion("y"), sample, target="total") == ""


def test_a_sum_that_misses_by_chance_is_spared():
    rows = SAMPLE.assign(psu=SAMPLE.index % 4, w=5 + 8 * (SAMPLE.index % 4 == 0))
    assert heard(db.Expansion("y"), survey(rows, psu="psu")) == ""
    assert "add up to 8,400" in heard(db.Expansion("y"), survey(rows))


def drawn(chance):
    rows = CENSUS.assign(w=1 / chance)[np.random.default_rng(2).random(len(CENSUS)) < chance]
    return survey(rows)


BY_OUTCOME = np.where(CENSUS["y"] < CENSUS["y"].quantile(0.4), 0.4, 0.08)
BY_COVARIATE = np.where(CENSUS["urban"], 0.4, 0.08)
LINE = CENSUS["income"].quantile(0.25)


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (eblup.NestedError(FORMULA), CENSUS["y"].mean()),
        (eblup.EmpiricalBest(INCOME, threshold=LINE), 0.25),
    ],
    ids=["mean", "headcount"],
)
def test_informative_weights_are_reported_and_pseudo_mends_them(model, truth):
    ignoring = fit_quietly(model, drawn(BY_OUTCOME), POPULATION, mse=None)
    assert "is low for their covariates were sampled more often" in " ".join(ignoring.warnings)
    mended = replace(model, weighting="pseudo").fit(drawn(BY_OUTCOME), POPULATION, mse=None)
    before, after = (abs(fit.table["estimate"].mean() - truth) for fit in (ignoring, mended))
    assert after < before / 3
    assert heard(model, drawn(BY_COVARIATE)) == ""
    assert heard(model, drawn(np.random.default_rng(0).permutation(BY_OUTCOME))) == ""


def test_informative_weights_are_found_beside_weights_that_follow_a_covariate():
    by_size = np.minimum(np.exp(1.5 * CENSUS["centred"]) / 6, 1)
    errors = CENSUS.eval("y - x - urban - centred - skewed / 4")
    model = eblup.NestedError(FORMULA)
    assert "informative" in heard(model, drawn(by_size * np.where(errors > 0, 0.6, 1)))
    assert "informative" not in heard(model, drawn(by_size))


def test_a_covariate_that_sets_the_weights_mends_them():
    assert "informative" in heard(eblup.NestedError("y ~ x + centred"), drawn(BY_COVARIATE))
    assert heard(eblup.NestedError("y ~ x + centred + urban"), drawn(BY_COVARIATE)) == ""


UNWEIGHTED = [
    eblup.NestedError(FORMULA),
    eblup.BayesNestedError(FORMULA),
    eblup.FullerHarter("y", "x"),
    eblup.EmpiricalBest(INCOME, threshold=LINE),
]


@pytest.mark.parametrize("model", UNWEIGHTED, ids=lambda model: type(model).__name__)
def test_every_model_that_ignores_the_weights_checks_them(model):
    assert "informative" in heard(model, drawn(BY_OUTCOME))


@pytest.mark.parametrize("model", UNWEIGHTED, ids=lambda model: type(model).__name__)
def test_units_of_weight_0_are_left_out(model):
    out = SAMPLE.index % 50 == 0
    rows = SAMPLE.assign(w=5.0 * ~out, y=SAMPLE["y"] + 3 * out)
    with pytest.warns(db.EstimationWarning, match="Left out 120 units of weight 0"):
        found = model.fit(survey(rows), POPULATION, mse=None).table
    pd.testing.assert_frame_equal(found, model.fit(survey(rows[~out]), POPULATION, mse=None).table)
    everyone = fit_quietly(model, survey(rows, weights=None), POPULATION, mse=None)
    assert everyone.table["n"].sum() == len(rows)


def test_an_outlier_of_weight_0_still_counts_for_itself():
    rows = pd.DataFrame({"area": "a", "y": [1, 3, 500], "huge": [0, 0, 1], "w": [15, 16, 0]})
    known = db.Population(pd.DataFrame({"area": ["a"], "N": 32}), area="area", size="N")
    fit = db.WithOutliers(db.Direct("y"), "huge").fit(survey(rows), known, target="total")
    assert_allclose(fit.table["estimate"], 500 + 15 + 48)


def test_replicates_are_not_checked_again(monkeypatch):
    looks, fault = [], covariates._Units.fault
    monkeypatch.setattr(covariates._Units, "fault", lambda *a: looks.append(1) or fault(*a))
    model = eblup.EmpiricalBest("income ~ x", threshold=LINE)
    fit_quietly(model, survey(), POPULATION, mse=db.Bootstrap(3, seed=1))
    assert len(looks) == 2  # the intercept and x
