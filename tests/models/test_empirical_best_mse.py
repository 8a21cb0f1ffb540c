from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import design_based as db
from design_based.sample import Sample
from eblup import EmpiricalBest, NestedError, ParametricBootstrap
from eblup.models.empirical_best import replicates as empirical_best_bootstrap
from eblup.models.empirical_best.replicates import Replicates
from eblup.models.empirical_best.transform import Law, refitted
from tests.incomes import CENSUS, FORMULA, LINE, POPULATION, SAMPLE, SURVEY
from tests.models import poverty_study

MODEL = EmpiricalBest(FORMULA, threshold=LINE)
X = np.column_stack([np.ones(len(CENSUS)), CENSUS["x"], CENSUS["kind"] == "tenant"])


def predicted(model):
    sample = Sample(SURVEY, POPULATION)
    return model.plan(sample, "mean").fit(sample.totals).prediction


def test_the_bootstrap_mse_is_near_the_true_mse():
    found = poverty_study.run(["headcount", "gap"], 50, 25, 16).loc["area"]
    assert_allclose(found["ratio"], 1, atol=0.1)
    assert_allclose(found["coverage"], 0.94, atol=0.03)


@pytest.mark.parametrize("weighting", ["none", "pseudo"])
def test_a_refit_is_the_fit_to_the_drawn_units(weighting):
    prediction = predicted(replace(MODEL, weighting=weighting))
    rng = np.random.default_rng(1)
    residuals = rng.normal(0, 0.4, (2, 12))[:, SAMPLE["area"]] + rng.normal(size=(2, len(SAMPLE)))
    law, data = Law.of(refitted(prediction.fitted, residuals)), prediction.fitted.data
    survey = db.Survey(SAMPLE.assign(income=residuals[1]), area="area", weights="w")
    fit = NestedError(FORMULA, weighting=weighting).fit(survey, POPULATION, mse=None)
    assert_allclose(data.spread * data.basis.transform @ law.beta[1], fit.params, rtol=1e-7)
    assert_allclose(law.sigma2_e[1], fit.variance_components["sigma2_e"])
    assert_allclose(
        law.doubt[1], fit.variance_components["sigma2_u"] * (1 - fit.table["gamma"]), rtol=1e-7
    )


@pytest.mark.parametrize("power", [0, 1, 2])
def test_bins_stand_in_for_their_units(power):
    prediction, area = predicted(MODEL), CENSUS["area"].to_numpy()
    bins, law, data = prediction.bins, prediction.law, prediction.fitted.data

    def by_units(m, s):
        return np.bincount(area, prediction.transform.shortfall(m, s, LINE, power)) / 150

    def by_bins(m, variance):
        values = prediction.transform.shortfall(m, np.sqrt(variance), LINE, power)
        return np.bincount(bins.area, values * bins.weight) / 150

    assert len(bins.area) < len(area) / 8
    exact = by_units(X @ prediction.beta, prediction.sigma_e)
    assert_allclose(by_bins(bins.location, bins.spread + law.sigma2_e[0]), exact, atol=2e-5)

    # Under a refit's β a bin's units spread further, which is allowed for on average.
    world = Replicates.of(prediction, [(0, 0)], 1).world(range(32))[0]
    residuals = world.effects[:, SAMPLE["area"]] + prediction.sigma_e * world.errors
    laws, gaps = Law.of(refitted(prediction.fitted, residuals)), []
    for b in range(32):
        beta = prediction.beta + data.spread * data.basis.transform @ laws.beta[b]
        s = np.sqrt(laws.doubt[b, area] + laws.sigma2_e[b])
        ours = by_bins(world.location[b], world.variance[b] + world.doubt[b, bins.area])
        gaps.append(ours - by_units(X @ beta + laws.effect[b, area], s))
    assert np.sqrt(np.mean(np.square(gaps))) < 5e-4


@pytest.mark.parametrize("unsampled_only", [False, True])
def test_known_noise_agrees_with_simulated_populations(unsampled_only):
    def poor(values, weights):
        return weights @ (values < LINE) / weights.sum()

    # With half of each area sampled, both the sampled and the other units weigh in the error.
    drawn = CENSUS.index % 2 == 0
    population = db.Population(CENSUS[~drawn] if unsampled_only else CENSUS, area="area")
    model = replace(MODEL, household_size="persons", unsampled_only=unsampled_only)
    survey, bootstrap = db.Survey(CENSUS[drawn], area="area"), ParametricBootstrap(128, seed=1)
    found = model.fit_many(survey, population, ["headcount", poor], mse=bootstrap)
    assert_allclose(
        found[poor].table["mse"].mean(), found["headcount"].table["mse"].mean(), rtol=0.1
    )


def test_an_estimated_transform_adds_to_the_mse():
    options = {"regions": None, "mse": ParametricBootstrap(32, seed=1)}
    free = replace(MODEL, transform="shifted_log").fit_many(
        SURVEY, POPULATION, ["severity"], **options
    )
    shift = free["severity"].table["shift"][0]
    fixed = replace(MODEL, shift=shift).fit_many(SURVEY, POPULATION, ["severity"], **options)
    for key in free:
        assert_allclose(free[key].table["estimate"], fixed[key].table["estimate"])
        assert (free[key].table["mse"] > fixed[key].table["mse"]).all()


@pytest.mark.filterwarnings("ignore:A bias correction")  # six replicates are that noisy
def test_neither_an_executor_nor_the_batches_change_the_result(monkeypatch):
    def fit(**options):
        bootstrap = ParametricBootstrap(6, seed=2, **options)
        return replace(MODEL, draws=4).fit_many(SURVEY, POPULATION, ["gap", "gini"], mse=bootstrap)

    here = fit()
    monkeypatch.setattr(empirical_best_bootstrap, "_VALUES_AT_ONCE", 2 * len(SAMPLE))
    with ThreadPoolExecutor(2) as executor:
        shared = fit(executor=executor)
    for name in here:
        pd.testing.assert_frame_equal(shared[name].table, here[name].table, rtol=1e-9)


def test_intervals_from_the_replicates_follow_the_skew_of_the_errors():
    bootstrap = ParametricBootstrap(400, seed=1, intervals=True)
    last = (
        replace(MODEL, indicator="severity").fit(SURVEY, POPULATION, mse=bootstrap).table.iloc[-1]
    )
    assert last["upper"] - last["estimate"] > 2 * last["se"] > last["estimate"] - last["lower"] > 0
