from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import design_based as db
import eblup
from tests.design.cases import TYPICAL, kind, sizes, tiny
from tests.synthetic import CENSUS, POPULATION, SAMPLE, fit_quietly, flagged, survey_of

SURVEY = survey_of(SAMPLE)
REGION = CENSUS.groupby("area")["region"].first()
SIZE = CENSUS.groupby("area").size()
R = pd.read_csv(Path(__file__).with_name("r_regions.csv"), comment="#", index_col="statistic")
SHARED = ["area", "n", "estimate", "mse", "lower", "upper", "flag"]


@pytest.mark.parametrize(
    ("statistic", "estimator", "population", "target"),
    [
        ("mean", db.Direct("y"), None, "mean"),
        ("total", db.Expansion("y"), POPULATION, "total"),
        ("ratio", db.Ratio(db.Expansion("y"), db.Expansion("z")), POPULATION, "mean"),
        ("ratio", db.Ratio(db.Direct("y"), db.Direct("z")), None, "mean"),
        ("sized", db.Direct("y"), sizes(a=100, b=200, c=300, d=400, e=500, f=600), "mean"),
    ],
)
def test_agrees_with_r_survey(statistic, estimator, population, target):
    table = db.Aggregated(estimator, "region").fit(SURVEY, population, target=target).table
    assert table["area"].tolist() == ["north", "south"]
    assert_allclose(table[["estimate", "se"]], R.loc[statistic, ["estimate", "se"]], rtol=1e-10)


@pytest.mark.parametrize(
    "mse",
    [
        "analytic",
        db.Jackknife(),
        db.Bootstrap(40, seed=1),
        db.Poisson(),
        db.Keyfitz(),
        db.Borrowed(),
    ],
    ids=kind,
)
@pytest.mark.parametrize("calibrated", [False, True])
def test_is_direct_on_the_regions(mse, calibrated):
    surveys = [survey_of(SAMPLE, area=area) for area in ("area", "region")]
    if calibrated:
        surveys = [survey.calibrate("~ sex + z", POPULATION) for survey in surveys]
    got = fit_quietly(db.Aggregated(db.Direct("poor"), "region"), surveys[0], mse=mse)
    expected = fit_quietly(db.Direct("poor"), surveys[1], mse=mse)
    pd.testing.assert_frame_equal(got.table[SHARED], expected.table[SHARED], rtol=1e-9)


def test_published_replicate_weights():
    factors = np.random.default_rng(0).uniform(0.5, 1.5, (6, len(SAMPLE)))
    sample = SAMPLE.assign(**{f"r{i}": SAMPLE["w"] * f for i, f in enumerate(factors)})
    mse = db.ReplicateWeights(r"r\d", "BRR")
    got = db.Aggregated(db.Direct("y"), "region").fit(survey_of(sample), mse=mse)
    expected = db.Direct("y").fit(survey_of(sample, area="region"), mse=mse)
    pd.testing.assert_frame_equal(got.table, expected.table, rtol=1e-9)


@pytest.mark.parametrize("estimator", TYPICAL[2:], ids=kind)
def test_any_estimator_adds_up(estimator):
    areas = fit_quietly(estimator, SURVEY, POPULATION, target="total").table.set_index("area")
    totals, means = (
        fit_quietly(db.Aggregated(estimator, REGION), SURVEY, POPULATION, target=target).table
        for target in ("total", "mean")
    )
    sums = areas["estimate"].groupby(REGION).agg(lambda part: part.sum(skipna=False))
    assert_allclose(totals["estimate"], sums)
    size = SIZE.groupby(REGION).sum().to_numpy()[:, None]
    assert_allclose(means[["estimate", "se"]] * size, totals[["estimate", "se"]])


@pytest.mark.parametrize("mse", ["analytic", db.DesignMse()], ids=kind)
@pytest.mark.parametrize("estimator", [db.Synthetic("y", "sex"), TYPICAL[5]], ids=kind)
def test_regions_of_one_area_change_nothing(estimator, mse):
    got, expected = (
        fit_quietly(e, SURVEY, POPULATION, mse=mse).table[SHARED]
        for e in (db.Aggregated(estimator, "area"), estimator)
    )
    pd.testing.assert_frame_equal(got, expected, rtol=1e-9)


def test_areas_that_share_a_rate_are_not_taken_as_independent():
    areas = fit_quietly(db.Synthetic("y"), SURVEY, POPULATION, target="total").table
    whole = fit_quietly(db.Aggregated(db.Synthetic("y"), None), SURVEY, POPULATION, target="total")
    assert whole.table["area"].tolist() == ["all"]
    assert_allclose(whole.table["se"], areas["se"].sum())


def test_an_eblup_agrees_with_a_jackknife_by_hand():
    model, weights = eblup.NestedError("y ~ z", "moments", "pseudo"), SAMPLE["w"]

    def totals(sample):
        fit = fit_quietly(model, survey_of(sample), POPULATION, target="total", mse=None)
        return fit.table.set_index("area")["estimate"].groupby(REGION).sum().to_numpy()

    full, variance = totals(SAMPLE), 0
    for (stratum, _), rows in SAMPLE.groupby(["stratum", "psu"]).groups.items():
        inside = SAMPLE["stratum"] == stratum
        m = SAMPLE["psu"][inside].nunique()
        again = SAMPLE.assign(w=weights.mask(inside, weights * m / (m - 1))).drop(rows)
        variance += (m - 1) / m * (totals(again) - full) ** 2
    by_region = db.Aggregated(model, "region")
    table = fit_quietly(by_region, SURVEY, POPULATION, target="total", mse=db.Jackknife()).table
    assert_allclose(table["estimate"], full)
    assert_allclose(table["mse"], variance, rtol=1e-8)
    for mse in ("analytic", eblup.ParametricBootstrap(10)):
        with pytest.raises(db.InputError, match="eblup.aggregate"):
            by_region.fit(SURVEY, POPULATION, mse=mse)


def test_means_over_a_current_population_are_weighted_by_it():
    adjusted = db.Aggregated(db.PopulationAdjusted(db.Synthetic("y", "sex"), "z"), "region")
    totals, means = (
        fit_quietly(adjusted, SURVEY, POPULATION, target=target).table["estimate"]
        for target in ("total", "mean")
    )
    assert_allclose(totals / means, CENSUS.groupby("region")["z"].sum())


def test_an_area_without_an_estimate_is_not_skipped():
    result = fit_quietly(db.Aggregated(db.Direct("y"), "region"), SURVEY, POPULATION)
    assert result.table["estimate"].isna().tolist() == [True, False]
    assert flagged(result, "incomplete") == ["north"]
    [warning] = result.warnings
    assert "Areas 'g' have no estimate" in warning
    assert "a Survey whose area= is the region" in warning
    for area in ("region", None):
        remedy = fit_quietly(db.Direct("y"), db.Survey(SAMPLE, area=area, weights="w"), None)
        assert remedy.table["estimate"].notna().all()


def test_what_the_areas_cannot_show_is_flagged():
    survey = tiny("aaabccddd", [1, 2, 4, 9, 3, 5, 1, 5, 7])
    by_region = db.Aggregated(db.Direct("y"), {"a": 1, "b": 1, "c": 2, "d": 2, "e": 3})
    with pytest.raises(db.InputError, match="'e', which are not among the estimates"):
        by_region.fit(survey)
    by_region = db.Aggregated(db.Direct("y"), {"a": 1, "b": 1, "c": 2, "d": 2})
    result = fit_quietly(by_region, survey, sizes(a=30, b=10, c=2, d=3))
    assert result.table["flag"].tolist() == ["thin_cell", "fully_enumerated"]
    assert result.table["mse"][1] == 0


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (db.Aggregated(db.Direct("y"), "sex"), "more than one 'sex'"),
        (db.Aggregated(db.Direct("y"), "regoin"), "Did you mean 'region'"),
        (db.Aggregated(db.Direct("y"), "psus"), "'g' are not in the sample"),
        (db.Aggregated(db.Direct("y"), REGION[1:]), "not in regions: 'a'"),
        (db.Aggregated(db.Direct("y"), list(REGION)), "dict or a pandas Series"),
        (db.Aggregated(db.Statistic(lambda rows, w: 1.0), "region"), "cannot be added up"),
        (db.Composite(db.Direct("y"), db.Aggregated(db.Direct("y"), None)), "outermost"),
    ],
)
def test_refusals(estimator, message):
    with pytest.raises(db.InputError, match=message):
        estimator.fit(SURVEY, POPULATION)


def test_means_need_the_sizes_of_a_population():
    means = db.Population.from_means(REGION.reset_index(), area="area")
    with pytest.raises(db.InputError, match="region's mean needs the areas' population sizes"):
        db.Aggregated(db.Direct("y"), "region").fit(SURVEY, means)
