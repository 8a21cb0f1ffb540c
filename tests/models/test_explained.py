"""R², area effects and residuals on a result."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import design_based as db
import eblup
from tests.models.multilevel.cases import CENSUS, SAMPLE
from tests.problems import area_table, fit_areas

pytestmark = pytest.mark.filterwarnings("ignore::design_based.EstimationWarning")

ROWS = SAMPLE.assign(y=SAMPLE["y"].mask(SAMPLE.index == 1), w=2.0 + SAMPLE.index % 3)
USED = ROWS.dropna()
SURVEY = db.Survey(ROWS, area="area", psu="psu", weights="w")
POPULATION = db.Population(CENSUS, area="area")
X = np.column_stack([np.ones(len(USED)), USED["x"]])
AREAS = (
    CENSUS.groupby("area", as_index=False)[["x", "y"]].mean().assign(v=np.linspace(0.1, 0.3, 20))
)
MODELS = {
    "nested": eblup.NestedError("y ~ x"),
    "best": eblup.EmpiricalBest("exp(y) ~ x"),
    "two-fold": eblup.EmpiricalBest("exp(y) ~ x", clusters=True),
    "multilevel": eblup.Multilevel("y ~ x", method="reml"),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_of_units_has_those_of_the_dense_predictor(name):
    fit = MODELS[name].fit(SURVEY, POPULATION, mse=None)
    variances, fixed, y = fit.variance_components, X @ fit.params, USED["y"].to_numpy()
    area, psu = (np.equal.outer(*[USED[c].to_numpy()] * 2) for c in ("area", "psu"))
    shared = variances["sigma2_u"] * area + variances.get("sigma2_psu", 0) * psu
    solved = np.linalg.solve(shared + variances["sigma2_e"] * np.eye(len(y)), y - fixed)
    effects = variances["sigma2_u"] * np.bincount(USED["area"], solved, 20)
    assert_allclose(fit.area_effects[range(20)], effects, atol=1e-8)

    found, own = fit.residuals, fixed + shared @ solved
    assert found["area"].equals(USED["area"])
    expected = [y, own, y - own, (y - own) / variances["sigma2_e"] ** 0.5]
    assert_allclose(found.drop(columns="area").T, expected, atol=1e-8)
    whole = fixed.var(ddof=1) + sum(variances.values())
    assert_allclose(fit.r_squared["marginal"], fixed.var(ddof=1) / whole)
    assert_allclose(fit.r_squared["conditional"], 1 - variances["sigma2_e"] / whole)


def test_with_weights_they_are_the_predictors():
    fit = eblup.NestedError("y ~ x", weighting="pseudo").fit(SURVEY, POPULATION, mse=None)
    assert_allclose(fit.area_effects, fit.table["estimate"] - fit.table["synthetic"], atol=1e-12)


def test_a_binomial_model_has_pearson_residuals():
    model = eblup.Multilevel("passed ~ x", "binomial", exposure="t", clusters=False, method="ml")
    fit = model.fit(SURVEY, POPULATION, mse=None)
    eta = fit.params.iloc[0] + fit.params["x"] * ROWS["x"] + fit.area_effects[ROWS["area"]].values
    p, n = expit(eta), ROWS["t"]
    pearson = (ROWS["passed"] - n * p) / np.sqrt(n * p * (1 - p))
    assert_allclose(fit.residuals["standardised"], pearson, atol=1e-6)
    assert 0 < fit.r_squared["marginal"] < fit.r_squared["conditional"] < 1


def test_a_variance_model_shows_its_coefficients():
    fit = replace(MODELS["two-fold"], variance_model="~ x").fit(SURVEY, POPULATION, mse=None)
    found = fit.residuals
    variance = fit.variance_components["sigma2_e"] * np.exp(X @ fit.variance_params)
    assert_allclose((found["residual"] / found["standardised"]) ** 2, variance)
    assert list(fit.variance_params.index) == ["Intercept", "x"]


def test_a_model_of_areas_keeps_them_when_saved(tmp_path):
    fit = eblup.FayHerriot("y ~ x").fit_areas(AREAS, area="area", variance="v")
    eblup.save(fit, tmp_path / "fit")
    loaded, table = eblup.load(tmp_path / "fit"), fit.table
    assert_allclose(loaded.area_effects, table["gamma"] * (table["direct"] - table["synthetic"]))
    standardised = (AREAS["y"] - table["estimate"]) / AREAS["v"] ** 0.5
    assert_allclose(loaded.residuals["standardised"], standardised)
    plain = AREAS["x"].corr(AREAS["y"]) ** 2
    assert_allclose(loaded.r_squared["adjusted"], 1 - (1 - plain) * 19 / 18)
    assert loaded.r_squared["fay_herriot"] > loaded.r_squared["adjusted"]
    assert loaded.variance_params.empty


def test_neither_a_file_nor_a_pickle_holds_a_unit(tmp_path):
    fit = MODELS["two-fold"].fit(SURVEY, POPULATION, mse=None)
    eblup.save(fit, tmp_path / "fit")
    assert len(fit.residuals) == len(USED)
    for copy in (eblup.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_series_equal(copy.area_effects, fit.area_effects)
        pd.testing.assert_series_equal(copy.r_squared, fit.r_squared)
        assert all(len(USED) not in array.shape for array in copy._evidence.values())
        with pytest.raises(db.InputError, match="holds no unit's own row"):
            _ = copy.residuals


def test_a_result_without_them_says_so():
    fit = eblup.BayesFayHerriot("y ~ x").fit_areas(AREAS, area="area", variance="v")
    for name in ("r_squared", "area_effects", "residuals"):
        with pytest.raises(db.InputError, match="has no R², area effects or residuals"):
            getattr(fit, name)


def test_what_a_result_makes_later_ignores_changes_to_the_table():
    table = area_table()
    expected, result = fit_areas(table.copy()), fit_areas(table)
    table.loc[0, ["y", "v", "x", "area"]] = 99
    pd.testing.assert_frame_equal(result.residuals, expected.residuals)
    pd.testing.assert_frame_equal(result.coefficients, expected.coefficients)
