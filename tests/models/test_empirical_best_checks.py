from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import design_based as db
from eblup import EmpiricalBest, ParametricBootstrap
from tests.incomes import CENSUS, DRAWN, FORMULA, LINE, POPULATION, SAMPLE, SURVEY

MODEL = EmpiricalBest(FORMULA, threshold=LINE, draws=4)
BOOTSTRAP = ParametricBootstrap(4, seed=3)
WHOLE = DRAWN | (CENSUS["area"] == 0)


@pytest.mark.filterwarnings("ignore:sigma2_u was estimated at 0")
@pytest.mark.parametrize(("step", "message"), [(100, "skewness of -"), (12, "a headcount of")])
def test_zero_incomes_under_a_small_shift_are_reported(step, message):
    rows = SAMPLE.assign(income=SAMPLE["income"] * (np.arange(len(SAMPLE)) % step > 0))
    survey = db.Survey(rows, area="area")
    with pytest.warns(db.EstimationWarning, match=f"does not fit.*{message}"):
        replace(MODEL, shift=1).fit(survey, POPULATION, mse=None)
    remedied = replace(MODEL, transform="shifted_log").fit(survey, POPULATION, mse=None)
    assert "does not fit" not in remedied.summary()


@pytest.mark.parametrize("indicator", ["mean", "gini"])
@pytest.mark.parametrize("code", [99, 9999, -99])
def test_a_stray_covariate_is_reported_with_its_area(indicator, code):
    rows = CENSUS.assign(x=CENSUS["x"].mask(CENSUS.index == 301, code))
    model = replace(MODEL, indicator=indicator)
    with pytest.warns(db.EstimationWarning) as caught:
        fit = model.fit(SURVEY, db.Population(rows, area="area"), mse=BOOTSTRAP)
    assert "In 1 area (2) the population has units" in fit.warnings[0]
    assert {warning.category for warning in caught} == {db.EstimationWarning}
    assert (fit.table["mse"].drop(2) > 0).all()


@pytest.mark.parametrize(("indicator", "target"), [("gap", "total"), ("gini", "mean")])
def test_an_area_taken_whole_has_no_error_under_a_replicate_method(indicator, target):
    model, survey = replace(MODEL, indicator=indicator), db.Survey(CENSUS[WHOLE], area="area")
    mse = model.fit(survey, POPULATION, target=target, mse=db.Bootstrap(3, seed=1)).table["mse"]
    assert mse[0] == 0
    assert (mse[1:] > 0).all()


@pytest.mark.parametrize("options", [{}, {"unsampled_only": True, "weighting": "pseudo"}])
def test_seeded_results_ignore_the_order_of_rows_and_the_type_of_labels(options):
    def tables(sample, census):
        found = replace(MODEL, household_size="persons", **options).fit_many(
            db.Survey(sample, area="area", weights="w"),
            db.Population(census, area="area"),
            ["gap", "gini"],
            regions="region",
            mse=ParametricBootstrap(40, seed=1, intervals=True),
        )
        whole = pd.concat(result.table.astype({"area": str}) for result in found.values())
        return whole.sort_values("area", kind="stable")[["estimate", "mse", "lower"]]

    def backwards(column):
        return pd.Categorical(column.astype(str), column.astype(str).unique()[::-1])

    # Rounding makes ties, which must not be broken by the order of the rows.
    sample, census = (rows.round({"x": 0, "income": -2}) for rows in (SAMPLE, CENSUS))
    other = census.assign(area=backwards(census["area"]), region=backwards(census["region"]))
    shuffled = sample.sample(frac=1, random_state=1)
    assert_allclose(tables(shuffled, other), tables(sample, census), rtol=1e-6)


@pytest.mark.parametrize("function", [np.median, lambda values: values.mean()])
def test_a_function_must_take_values_and_weights(function):
    for estimator in (replace(MODEL, indicator=function), db.DirectIndicator("income", function)):
        with pytest.raises(db.InputError, match=r"\(values, weights\)"):
            estimator.fit(SURVEY, POPULATION, mse=None)


def test_an_area_with_no_unsampled_unit_is_sent_to_the_whole_census():
    survey, rest = db.Survey(CENSUS[WHOLE], area="area"), db.Population(CENSUS[~WHOLE], area="area")
    with pytest.raises(db.InputError, match="none in 0.*whole census.*unsampled_only=False"):
        replace(MODEL, unsampled_only=True).fit(survey, rest)


def test_mean_household_sizes_are_refused():
    cells = CENSUS.groupby(["area", "kind"])["persons"].agg(N="size", persons="mean").reset_index()
    model = replace(MODEL, formula="income ~ C(kind)", household_size="persons")
    with pytest.raises(db.InputError, match="may differ in 'persons'"):
        model.fit(SURVEY, db.Population(cells, area="area", size="N"))


def test_an_indicator_undefined_in_an_unsampled_area_is_reported():
    def only_if_equal(values, weights):
        return np.nan if np.ptp(weights) else 1.0

    census, sample = (t.assign(persons=t["persons"] ** (t["area"] == 11)) for t in (CENSUS, SAMPLE))
    model = replace(MODEL, indicator=only_if_equal, household_size="persons")
    with pytest.warns(db.EstimationWarning, match="undefined in 11, and not for lack of a sample"):
        model.fit(db.Survey(sample, area="area"), db.Population(census, area="area"), mse=None)


@pytest.mark.filterwarnings("ignore:A bias correction")
def test_some_undefined_draws_lose_no_area():
    census = CENSUS.assign(income=CENSUS["income"] - 300)  # the poorest fifth has losses
    survey, tables = db.Survey(census[DRAWN], area="area"), []
    for draws in (200, 1000):
        model = replace(MODEL, indicator="quintile_share_ratio", shift=300, draws=draws)
        with pytest.warns(db.EstimationWarning, match="no value in some simulated populations"):
            tables.append(model.fit(survey, POPULATION, mse=ParametricBootstrap(60, seed=1)).table)
        assert tables[-1][["estimate", "se"]].notna().all(axis=None)
    assert tables[1]["flag"][3] == "undefined_draws"
    assert (
        abs(tables[0]["estimate"][3] - tables[1]["estimate"][3])
        < 3 * tables[0]["monte_carlo_se"][3]
    )
