"""The variance given the realised sample sizes."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import design_based as db
from tests.synthetic import CENSUS, POPULATION, SAMPLE, fit_quietly, flagged, survey_of

pytestmark = pytest.mark.filterwarnings("ignore::design_based.EstimationWarning")

ROWS = CENSUS.sample(200, random_state=0).query("area != 'g'")
CONDITIONAL = db.Conditional()


def fit(estimator, rows=ROWS, population=POPULATION, target="total", **design):
    survey = db.Survey(rows, area="area", **design)
    return estimator.fit(survey, population, target=target, mse=CONDITIONAL)


@pytest.mark.parametrize("auxiliary", [None, "z"])
@pytest.mark.parametrize("groups", [[], ["sex"]])
def test_it_is_the_textbook_formula(groups, auxiliary):
    rows, cells = ROWS.assign(y=ROWS["y"].mask(ROWS.index % 11 == 0)), ["area", *groups]
    census, expected, df = dict(iter(CENSUS.groupby(cells))), np.zeros(6), np.zeros(6)
    for key, own in rows.dropna().groupby(cells):
        n, size, area = len(own), len(census[key]), "abcdef".index(key[0])
        z, total = (own["z"], census[key]["z"].sum()) if auxiliary else (np.ones(n), size)
        residuals = own["y"] - own["y"].sum() / z.sum() * z
        expected[area] += (total / z.mean()) ** 2 * (1 / n - 1 / size) * residuals.var()
        df[area] += n - 1
    table = fit(db.PostStratified("y", groups or None, auxiliary), rows).table[:6]
    assert_allclose(table["mse"], expected)
    assert_allclose(table["upper"] - table["estimate"], stats.t.ppf(0.975, df) * expected**0.5)


@pytest.mark.parametrize("n", [2, 3])
def test_it_is_exactly_unbiased_over_all_samples_of_one_size(n):
    census = pd.DataFrame({"area": list("aaaaaabbb"), "y": [1, 2, 4, 8, 16, 50, 3, 4, 5]})
    population = db.Population(census, area="area")
    found = pd.DataFrame(
        fit(db.Direct("y"), census.iloc[[*rows, 6, 7]], population, "mean").table.iloc[0]
        for rows in combinations(range(6), n)
    )
    assert found["mse"].mean() == pytest.approx(found["estimate"].var(ddof=0))


def test_its_intervals_cover_at_a_small_size_where_the_default_falls_short():
    y = np.random.default_rng(0).normal(size=6000)
    census = pd.DataFrame({"area": np.arange(6000) % 200, "y": y})
    options = {"area": "area", "estimators": {"POS": db.PostStratified("y")}, "seed": 1}
    methods = {"Taylor": "analytic", "Conditional": CONDITIONAL}
    study = db.study(census, design=db.SimpleRandom(1200), mse=methods, replicates=200, **options)
    few = study.conditional.query("n == 3").groupby(["measure", "method"])["value"].mean()
    assert few["estimated_sd", "Conditional"] == pytest.approx(few["rmse", ""], rel=0.06)
    assert few["estimated_sd", "Taylor"] < 0.85 * few["rmse", ""]
    assert few["coverage", "Conditional"] == pytest.approx(0.95, abs=0.015)
    assert few["coverage", "Taylor"] < few["coverage", "Conditional"] - 0.015

    alone = db.PostStratified("y").fit(
        study.survey(7), db.Population(census, area="area"), mse=CONDITIONAL
    )
    batched = study.estimates("POS", "Conditional").query("replicate == 7")
    assert_allclose(batched[["mse", "lower"]], alone.table[["mse", "lower"]])


def test_units_that_were_sure_to_be_drawn_do_not_pass_for_a_large_fraction():
    y = np.random.default_rng(0).normal(size=750)
    census = pd.DataFrame({"area": np.arange(750) % 5, "large": np.arange(750) < 250, "y": y})
    design, estimators = db.Stratified("large", {True: 250, False: 40}), {"D": db.Direct("y")}
    study = db.study(
        census, area="area", design=design, estimators=estimators, mse=CONDITIONAL, seed=1
    )
    assert study.overall.set_index("measure")["value"]["mse_ratio"] == pytest.approx(1, abs=0.12)


def test_what_a_sample_cannot_show_is_flagged():
    lone = pd.concat([ROWS.query("area != 'a'"), ROWS.query("area == 'a'")[:1], CENSUS[:6]])
    result = fit(db.Direct("y"), lone)
    assert (flagged(result, "one_psu"), flagged(result, "fully_enumerated")) == (["a"], ["g"])
    assert_allclose(result.table["mse"][[0, 6]], [np.nan, 0])
    borrowed = db.Direct("y").fit(
        db.Survey(lone, area="area"), POPULATION, mse=db.Borrowed(CONDITIONAL)
    )
    assert borrowed.table["mse"][0] > 0


def test_regions_add_up_their_areas():
    regions = CENSUS.groupby("area")["region"].last().drop("g")
    population = db.Population(CENSUS.query("area != 'g'"), area="area")
    areas = fit(db.PostStratified("y"), population=population).table
    found = fit(db.Aggregated(db.PostStratified("y"), regions), population=population).table
    assert_allclose(found["mse"], areas["mse"].groupby(regions.to_numpy()).sum())


@pytest.mark.parametrize(
    ("estimator", "survey", "message"),
    [
        (db.PostStratified("y"), survey_of(SAMPLE), "has clusters"),
        (db.Expansion("y"), db.Survey(ROWS, area="area"), "PostStratified or Direct"),
        (db.SampleDependent("y"), db.Survey(ROWS, area="area"), "PostStratified or Direct"),
    ],
)
def test_what_it_cannot_measure_is_refused_with_a_remedy(estimator, survey, message):
    with pytest.raises(db.InputError, match=f"{message}.*mse='analytic' or mse=Jackknife"):
        estimator.fit(survey, POPULATION, mse=CONDITIONAL)
    for mse in ("analytic", db.Jackknife()):
        assert (fit_quietly(estimator, survey, POPULATION, mse=mse).table["mse"][:6] > 0).all()


def test_it_needs_the_sizes():
    with pytest.raises(db.InputError, match="Conditional needs the areas' population sizes"):
        fit(db.Direct("y"), population=None, target="mean")
