"""EmpiricalBest with PSU effects and a variance model, against lmer and brute force."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

import design_based as db
from design_based.sample import Sample
from eblup import EmpiricalBest, NonparametricBootstrap, ParametricBootstrap
from tests.incomes import FORMULA, LINE, households, plain, with_incomes
from tests.models import poverty_study
from tests.models.multilevel import cases
from tests.models.multilevel.test_agreement import assert_as_r

CENSUS = with_incomes(households(12, 80), sigma_psu=0.3, slope=0.5)
CENSUS["psu"] = CENSUS.index // 10
DRAWN = (CENSUS["psu"] % 8 < 3) & (CENSUS.index % 10 < 6) & (CENSUS["area"] < 11)
SAMPLE = CENSUS[DRAWN].assign(w=lambda rows: 2.0 + rows.index % 3 + rows["psu"] % 4)
MODEL = EmpiricalBest(FORMULA, threshold=LINE, clusters=True)
FULL = replace(MODEL, variance_model="~ x", weighting="pseudo")
BOOTSTRAP = ParametricBootstrap(8, seed=1)
X = np.column_stack([np.ones(len(CENSUS)), CENSUS["x"], CENSUS["kind"] == "tenant"])


def inputs(sample=SAMPLE, census=CENSUS, psu="psu"):
    return db.Survey(sample, area="area", psu=psu, weights="w"), db.Population(census, area="area")


def predicted(model, sample=SAMPLE):
    own = Sample(*inputs(sample))
    return model.plan(own, "mean").fit(own.totals).prediction


def dense(model, labelled=True):
    """The mean and the covariance of new log incomes for the census, given the sample."""
    prediction = predicted(model)
    sigma2_u, sigma2_psu, sigma2_e = prediction.fit.deviations**2
    relative = np.ones(len(CENSUS))
    if model.variance_model:
        own = prediction.fit.variance.sampled
        line = np.polyfit(SAMPLE["x"], np.log(own), 1)
        relative = np.exp(np.polyval(line, CENSUS["x"])).clip(own.min(), own.max())
    area, psu = (np.equal.outer(*[CENSUS[c].to_numpy()] * 2) for c in ("area", "psu"))
    shared, errors = sigma2_u * area + sigma2_psu * psu, np.diag(sigma2_e * relative)
    inverse = np.linalg.inv((shared + errors)[DRAWN][:, DRAWN])
    x, t = X[DRAWN], np.log(SAMPLE["income"])
    beta = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ t)
    cross = (shared if labelled else sigma2_u * area)[:, DRAWN]
    return X @ beta + cross @ inverse @ (t - x @ beta), shared + errors - cross @ inverse @ cross.T


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_fit_equals_lmer(method):
    model = EmpiricalBest("y ~ x + sex", "mean", transform="none", method=method, clusters=True)
    result = model.fit(*inputs(cases.SAMPLE, cases.CENSUS), mse=None)
    assert abs(assert_as_r(result, method, 1e-5, 0)) < 1e-6


@pytest.mark.filterwarnings("ignore:The PSUs matter")
@pytest.mark.parametrize(
    ("options", "labelled"),
    [
        ({}, True),
        ({"psu_size": 10}, False),
        ({"variance_model": "~ x"}, True),
        ({"variance_model": "~ x", "clusters": False}, True),
    ],
)
def test_every_indicator_is_its_expectation_given_the_sample(options, labelled):
    model, names = replace(MODEL, draws=1500, **options), ["gini", "q10"]
    mean, covariance = dense(model, labelled)
    census = CENSUS if labelled else CENSUS.drop(columns="psu")
    found = model.fit_many(*inputs(census=census), ["mean", "headcount", *names], mse=None)
    poor = ndtr((np.log(LINE) - mean) / covariance.diagonal() ** 0.5)
    for name, values in (("headcount", poor), ("mean", np.exp(mean + covariance.diagonal() / 2))):
        assert_allclose(found[name].table["estimate"], values.reshape(12, -1).mean(1), rtol=1e-8)
    z = np.random.default_rng(0).standard_normal((1500, len(mean)))
    y = np.exp(mean + z @ np.linalg.cholesky(covariance).T).reshape(1500, 12, -1)
    for name in names:
        values, table = plain(name, y), found[name].table
        se = values.std(axis=0) / np.sqrt(1500)
        assert_allclose(table["monte_carlo_se"], se, rtol=0.15)
        assert (abs(table["estimate"] - values.mean(axis=0)) < 4 * 2**0.5 * se).all()


@pytest.mark.parametrize("options", [{}, {"psu_size": 10}])
def test_the_bootstrap_mse_is_near_the_true_mse(options):
    world = {"sigma_psu": 0.25}
    found = poverty_study.run(["headcount"], 25, 25, 8, world, clusters=True, **options)
    assert_allclose(found.loc["area", "ratio"], 1, atol=0.12)


@pytest.mark.parametrize(
    ("options", "kind"), [({}, NonparametricBootstrap), ({"psu_size": 10}, ParametricBootstrap)]
)
def test_known_noise_agrees_with_simulated_populations(options, kind):
    def poor(values, weights):
        return weights @ (values < LINE) / weights.sum()

    census = CENSUS.drop(columns="psu") if options else CENSUS
    model, mse = replace(FULL, draws=400, **options), kind(100, seed=1)
    found = model.fit_many(*inputs(census=census), ["headcount", poor], mse=mse)
    assert_allclose(*(one.table["mse"].mean() for one in found.values()), rtol=0.1)


@pytest.mark.parametrize("options", [{}, {"method": "ml"}, {"weighting": "pseudo"}])
def test_a_refit_to_the_sample_itself_stays_at_the_maximum(options):
    prediction = predicted(replace(MODEL, variance_model="~ x", **options))
    residuals = np.log(SAMPLE["income"].to_numpy()) - prediction.sampled.location
    law = prediction.fit.refit(residuals[None]).law
    assert_allclose(law.beta, 0, atol=1e-5)
    for ours, theirs in zip(law[1:], prediction.law[1:], strict=True):
        assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5)


def test_in_a_balanced_sample_one_step_reaches_the_maximum():
    model = replace(MODEL, formula="income ~ 1")
    other = with_incomes(CENSUS, 3, sigma_psu=0.5)["income"][DRAWN]
    law = predicted(model).fit.refit(np.log(other.to_numpy())[None]).law
    for ours, theirs in zip(
        law[1:], predicted(model, SAMPLE.assign(income=other)).law[1:], strict=True
    ):
        assert_allclose(np.sort(ours), np.sort(theirs), rtol=1e-3, atol=1e-4)


def test_weights_correct_an_informative_choice_within_psus():
    census = with_incomes(households(30, 200), sigma_psu=0.2).assign(psu=np.arange(6000) // 20)
    low = np.log(census["income"]) - 0.3 * census["x"] < 7
    rows = census.assign(w=np.where(low, 2.0, 6.0))
    rows = rows[np.random.default_rng(0).random(6000) < 1 / rows["w"]]
    with pytest.warns(db.EstimationWarning, match="informative"):
        plain_fit = replace(FULL, weighting="none").fit(*inputs(rows, census), mse=None)
    weighted = FULL.fit(*inputs(rows, census), mse=None)
    truth = (census["income"] < LINE).mean()
    biases = [fit.table["estimate"].mean() - truth for fit in (plain_fit, weighted)]
    assert abs(biases[1]) < biases[0] / 3


def test_neither_labels_nor_the_order_of_rows_nor_a_file_change_the_result(tmp_path):
    def renamed(rows):
        return rows.assign(psu="p" + (500 - rows["psu"]).astype(str))[::-1]

    renamed(CENSUS).to_parquet(tmp_path / "census.parquet")
    one, other = (
        replace(FULL, draws=4).fit_many(*given, ["gap", "gini"], mse=BOOTSTRAP)
        for given in (inputs(), inputs(renamed(SAMPLE), tmp_path / "census.parquet"))
    )
    for name in one:
        pd.testing.assert_frame_equal(one[name].table, other[name].table, rtol=1e-5)


def test_a_transform_is_estimated_under_the_two_fold_model():
    rows = SAMPLE.assign(income=(np.log(SAMPLE["income"]) - 4) ** 2)
    model = EmpiricalBest(FORMULA, "mean", transform="box_cox", method="ml", clusters=True)
    best = model.fit(*inputs(rows), mse=None)
    for factor in (0.99, 1.01):
        near = replace(model, power=best.table["power"][0] * factor).fit(*inputs(rows), mse=None)
        assert near.llf < best.llf


def test_the_one_fold_model_warns_and_its_remedy_works():
    with pytest.warns(db.EstimationWarning, match="The PSUs matter.*Give clusters=True"):
        replace(MODEL, clusters=False).fit(*inputs(), mse=None)
    assert not MODEL.fit(*inputs(), mse=None).warnings


def test_a_census_without_labels_is_told_to_give_the_size():
    census = CENSUS.drop(columns="psu")
    with pytest.warns(db.EstimationWarning, match="a guess from the weights.*psu_size="):
        guessed = MODEL.fit(*inputs(census=census), mse=None)
    given = replace(MODEL, psu_size=10).fit(*inputs(census=census), mse=None)
    assert_allclose(guessed.table["estimate"], given.table["estimate"])


def test_psus_that_were_taken_whole_may_be_absent_from_the_unsampled_units():
    whole = CENSUS["psu"] % 8 < 3
    given = inputs(CENSUS[whole].assign(w=8 / 3), CENSUS[~whole])
    with pytest.warns(db.EstimationWarning, match="no unit of 36 sampled PSUs"):
        found = replace(MODEL, unsampled_only=True).fit(*given, mse=BOOTSTRAP)
    assert (found.table["mse"] > 0).all()


@pytest.mark.parametrize(
    ("psu", "why"), [(None, "has no PSUs"), ("area", "has one PSU"), ("unit", "has one unit")]
)
def test_an_effect_that_cannot_be_told_apart_is_left_out(psu, why):
    given = inputs(SAMPLE.assign(unit=SAMPLE.index), psu=psu)
    with pytest.warns(db.EstimationWarning, match=f"added no effect.*{why}"):
        found = MODEL.fit(*given, mse=None)
    assert found.table.equals(replace(MODEL, clusters=False).fit(*given, mse=None).table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "moments"}, "method='reml' or 'ml'"),
        ({"clusters": False, "psu_size": 10}, "clusters=True too"),
        ({"variance_model": "income ~ x"}, "no left side"),
        ({"variance_model": "~ w"}, "no column 'w' in the population"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(db.InputError, match=message):
        replace(MODEL, **options).fit(*inputs(), mse=None)


def test_rows_of_means_cannot_give_a_variance_or_a_line():
    means = CENSUS.groupby("area", as_index=False)[["x", "persons"]].mean().assign(N=80)
    population = db.Population(means, area="area", size="N")
    for options in ({"variance_model": "~ x"}, {"threshold": "persons"}):
        with pytest.raises(db.InputError, match="may differ in.*identical=True"):
            EmpiricalBest("income ~ 1", **options).fit(inputs()[0], population, mse=None)
