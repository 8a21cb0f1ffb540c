import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import design_based as db
import eblup
from tests.incomes import CENSUS, LINE, POPULATION, SAMPLE, SURVEY, households, plain, with_incomes
from tests.synthetic import fit_quietly

NAMES = ["mean", "headcount", "gap", "severity", "gini", "quintile_share_ratio", "median", "q10"]


def by_repeating(rows, name, line=LINE):
    return plain(name, np.repeat(rows["income"], (rows["w"] * rows["persons"]).astype(int)), line)


@pytest.mark.parametrize("name", NAMES)
def test_a_weight_is_so_many_repeated_persons(name):
    estimator = db.DirectIndicator("income", name, LINE, household_size="persons")
    table = estimator.fit(SURVEY, POPULATION, mse=None).table
    expected = [by_repeating(rows, name) for _, rows in SAMPLE.groupby("area")]
    assert_allclose(table["estimate"], [*expected, np.nan])
    assert table["flag"].iloc[-1] == "no_sample"


def test_a_headcount_is_the_direct_mean_of_being_poor():
    survey = db.Survey(SAMPLE.assign(poor=SAMPLE["income"] < 1000), area="area", weights="w")
    for target in ("mean", "total"):
        ours = db.DirectIndicator("income", threshold=1000).fit(survey, POPULATION, target=target)
        theirs = db.Direct("poor").fit(survey, POPULATION, target=target)
        pd.testing.assert_frame_equal(ours.table.drop(columns="threshold"), theirs.table)


def test_the_line_is_a_share_of_the_weighted_median_and_totals_count_persons():
    estimator = db.DirectIndicator("income", median_share=0.9, household_size="persons")
    mean, total = (estimator.fit(SURVEY, POPULATION, target=t).table for t in ("mean", "total"))
    assert_allclose(mean["threshold"], 0.9 * by_repeating(SAMPLE, "median"))
    persons = CENSUS.groupby("area")["persons"].sum().to_numpy()
    assert_allclose(total[["estimate", "se"]], mean[["estimate", "se"]] * persons[:, None])


@pytest.mark.parametrize("name", ["gap", "gini", "quintile_share_ratio"])
def test_the_linearised_variance_is_near_a_naive_jackknife(name):
    rows = with_incomes(households(1, 3000)).assign(psu=lambda r: r.index % 60)
    rows["w"] = 1 + rows.index % 3 * (rows["psu"] % 2)
    values = np.array([by_repeating(rows[rows["psu"] != k], name) for k in range(60)])
    survey = db.Survey(rows, area="area", weights="w", psu="psu")
    table = db.DirectIndicator("income", name, LINE, household_size="persons").fit(survey).table
    assert_allclose(table["se"], np.sqrt(59 * values.var()), rtol=0.02)


def test_replicates_compute_the_indicator_and_a_relative_line_again():
    rows = SAMPLE.assign(psu=np.arange(len(SAMPLE)) % 5, area=0, persons=1)
    survey = db.Survey(rows, area="area", weights="w", psu="psu")

    def value(part, name):
        return by_repeating(part, name, 0.6 * by_repeating(part, "median"))

    for name in ("gap", "gini"):
        gaps = [value(rows[rows["psu"] != k], name) - value(rows, name) for k in range(5)]
        table = db.DirectIndicator("income", name).fit(survey, mse=db.Jackknife()).table
        assert_allclose(table["mse"], 4 / 5 * np.square(gaps).sum())


def test_the_variance_of_a_quantile_is_near_its_variance_over_samples():
    incomes = np.random.default_rng(2).lognormal(7, 0.6, 400 * 300)
    survey = db.Survey(pd.DataFrame({"area": np.arange(120_000) % 400, "y": incomes}), area="area")
    table = db.DirectIndicator("y", "q25").fit(survey).table
    assert_allclose(table["se"].mean(), table["estimate"].std(), rtol=0.1)


def test_an_area_that_was_taken_whole_is_exact():
    survey = db.Survey(CENSUS[(CENSUS["area"] == 0) | (CENSUS.index % 3 == 0)], area="area")
    for name in ("gap", "gini"):
        first = db.DirectIndicator("income", name, LINE).fit(survey, POPULATION).table.iloc[0]
        assert (first["mse"], first["flag"]) == (0, "fully_enumerated")


def test_a_function_needs_replicates_and_must_return_a_number():
    with pytest.raises(db.InputError, match="Bootstrap"):
        db.DirectIndicator("income", lambda y, w: y.max()).fit(SURVEY)
    with pytest.raises(db.InputError, match="one number"):
        db.DirectIndicator("income", lambda y, w: y).fit(SURVEY, mse=None)


def test_a_line_in_other_units_is_warned_about():
    with pytest.warns(db.EstimationWarning, match="No sampled value is below the threshold 0.6"):
        db.DirectIndicator("income", threshold=0.6).fit(SURVEY, mse=None)


def test_the_lower_limit_of_a_gini_coefficient_is_not_negative():
    survey = db.Survey(pd.DataFrame({"area": 1, "income": [1, 8, 9]}), area="area")
    row = db.DirectIndicator("income", "gini").fit(survey).table.iloc[0]
    assert row["lower"] == 0
    assert_allclose(row["upper"], row["estimate"] + 4.302653 * row["se"], rtol=1e-6)


@pytest.mark.parametrize("name", ["gini", "quintile_share_ratio", "q90", "severity"])
def test_intervals_cover_or_are_flagged(name):
    rng = np.random.default_rng(0)
    truth = plain(name, rng.lognormal(7, 0.6, 10**5))
    area = np.repeat(np.arange(600), np.repeat([15, 120], 300))
    rows = pd.DataFrame({"area": area, "y": rng.lognormal(7, 0.6, len(area))})
    table = fit_quietly(db.DirectIndicator("y", name, LINE), db.Survey(rows, area="area")).table
    table = table.dropna(subset="se")
    covers = (table["lower"] <= truth) & (truth <= table["upper"])
    few = table["flag"].str.contains("few_units")
    assert (few == (table["n"] == 15)).all()
    assert covers[few].mean() < 0.88 < covers[~few].mean()


def test_unequal_weights_make_few_units_and_a_median_needs_few():
    rows = pd.DataFrame({"area": np.arange(120) // 60, "y": np.arange(1, 121), "w": 2.0})
    survey = db.Survey(rows.assign(w=rows["w"].mask(rows.index < 6, 20)), area="area", weights="w")
    table = db.DirectIndicator("y", "gini").fit(survey).table
    assert table["flag"].tolist() == ["few_units", ""]
    assert eblup.Quality(1, 1).classify(table).tolist() == ["caution", "release"]
    assert db.DirectIndicator("y", "median").fit(survey).table["flag"].tolist() == ["", ""]
