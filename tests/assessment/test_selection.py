from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit
from statsmodels.stats.outliers_influence import variance_inflation_factor

import design_based as db
import eblup
from eblup.kernels import lasso
from tests.synthetic import POPULATION, SAMPLE, fit_quietly, survey_of, with_missing_outcomes

RANDOM = np.random.RandomState(0)
AREAS = pd.DataFrame(RANDOM.normal(size=(40, 3)), columns=["x", "tax rate", "noise"])
AREAS = AREAS.assign(area=range(40), v=RANDOM.uniform(0.5, 1, 40))
AREAS["y"] = AREAS["x"] + AREAS["tax rate"] + RANDOM.normal(0, 1.5, 40)
COLUMNS = {"area": "area", "variance": "v"}
MODEL = eblup.FayHerriot("y ~ x + `tax rate` + noise")


def assert_refits(tried, fit):
    fits = [fit(formula) for formula in tried["formula"]]
    assert_allclose(tried[["llf", "aic", "bic"]], [(f.llf, f.aic, f.bic) for f in fits], rtol=1e-9)


def test_finds_the_true_model_and_agrees_with_fits_by_ml():
    tried = eblup.select_covariates(MODEL, AREAS, **COLUMNS, criterion="bic")
    assert tried.loc[0, ["formula", "step", "change"]].tolist() == [
        "y ~ x + `tax rate`",
        1,
        "- noise",
    ]
    assert tried["bic"].is_monotonic_increasing
    assert_refits(tried, lambda f: eblup.FayHerriot(f, "ml").fit_areas(AREAS, **COLUMNS))


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize(
    "model",
    [
        eblup.NestedError("y ~ z * sex + age + log(z)"),
        eblup.NestedError("y ~ z + C(sex)", weighting="precision", error_scale="z"),
        eblup.FayHerriot("y ~ z + region"),
    ],
)
def test_from_a_survey(model):
    survey = survey_of(with_missing_outcomes(SAMPLE))
    tried = eblup.select_covariates(model, survey, POPULATION)
    assert_refits(
        tried, lambda f: fit_quietly(replace(model, formula=f, method="ml"), survey, POPULATION)
    )
    for terms in tried["formula"].str[4:].str.split(" + ", regex=False):
        assert "z:sex" not in terms or {"z", "sex"} <= set(terms)


def test_a_chosen_formula_can_be_fitted_whatever_its_columns_are_called():
    table = AREAS.rename(columns={"x": "in", "tax rate": "if", "noise": "TRUE"})
    tried = eblup.select_covariates(eblup.FayHerriot("y ~ `in` + `if` + `TRUE`"), table, **COLUMNS)
    assert_allclose(tried["aic"], eblup.select_covariates(MODEL, AREAS, **COLUMNS)["aic"])


def test_kept_terms_stay():
    tried = eblup.select_covariates(MODEL, AREAS, **COLUMNS, criterion="bic", keep="noise")
    assert tried["formula"].str.contains("noise").all()


def test_exact_areas_are_left_out_of_every_model():
    exact = AREAS.assign(v=AREAS["v"].mask(AREAS.index < 2, 0))
    with pytest.warns(db.EstimationWarning, match="Left out 2 areas"):
        tried = eblup.select_covariates(MODEL, exact, **COLUMNS)
    pd.testing.assert_frame_equal(tried, eblup.select_covariates(MODEL, AREAS[2:], **COLUMNS))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (MODEL, {"criterion": "AIC"}, "Did you mean 'aic'"),
        (MODEL, {"keep": "log(x)"}, "not a term of the formula"),
        (MODEL, {"area": None}, "or a table of areas with area="),
        (eblup.FayHerriot("y ~ x - 1"), {}, "beside an intercept"),
        (eblup.FayHerriot("y ~ x:noise"), {}, "needs its lower terms"),
        (eblup.NestedError("y ~ x"), {}, "area= is for FayHerriot"),
        (db.Direct("y"), {}, "not a Direct"),
        (MODEL, {"max_vif": 0.5}, "above 1"),
        (MODEL, {"exposure": "v"}, "columns that FayHerriot.fit_areas takes"),
        (replace(MODEL, robust=True), {}, "maximises no likelihood"),
        (eblup.BayesFayHerriot("y ~ x"), {}, "maximises no likelihood"),
        (eblup.FayHerriot("y ~ 1"), {"criterion": "lasso"}, "a term that is not in keep="),
        (eblup.AreaMultilevel("y ~ x", "poisson"), {}, "name one column as exposure="),
        (
            eblup.AreaMultilevel("y ~ x", "binomial"),
            {"criterion": "lasso", "variance": None, "effective_n": "v"},
            "outside the binomial family's range",
        ),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(db.InputError, match=message):
        eblup.select_covariates(model, AREAS, **COLUMNS | options)


def test_a_missing_candidate_is_refused_so_that_rows_cannot_differ():
    with pytest.raises(db.InputError, match="'noise'.* is missing"):
        eblup.select_covariates(MODEL, AREAS.assign(noise=AREAS["noise"][1:]), **COLUMNS)


def wide(columns, psus=120, size=8):
    """Units whose outcomes depend on x0 and x1. Each later covariate is constant in a PSU."""
    random, psu = np.random.default_rng(1), np.repeat(np.arange(psus), size)
    table = pd.DataFrame(random.normal(size=(psus, columns))[psu]).add_prefix("x")
    table[["x0", "x1"]] = random.normal(size=(len(psu), 2))
    eta = table["x0"] - 0.8 * table["x1"] + random.normal(0, 0.5, psus)[psu]
    y = eta + random.normal(0, 0.5, len(psu))
    counts = {"ill": 1 * (eta > random.logistic(size=len(psu))), "t": 1 + psu % 5}
    counts["visits"] = random.poisson(counts["t"] * np.exp(eta / 2))
    labels = {"psu": psu, "area": psu // 6, "region": psu // 30, "unit": range(len(psu))}
    more = pd.DataFrame({"y": y, "income": np.exp(2 * y), **counts, **labels})
    return table.join(more), " + ".join(table)


def choose(model, table, psu="psu", **options):
    census = db.Population(pd.concat([table, table]), area="area")
    return eblup.select_covariates(model, db.Survey(table, area="area", psu=psu), census, **options)


def test_folds_of_whole_psus_keep_the_lasso_from_learning_their_effects():
    table, terms = wide(200)
    model = eblup.NestedError(f"y ~ {terms}")
    tried = choose(model, table, criterion="lasso")
    assert tried.loc[0, "formula"].startswith("y ~ x0 + x1")
    assert tried.loc[0, "terms"] < 10
    assert (
        tried.loc[0, "deviance"] <= tried.loc[tried["deviance"].idxmin(), ["deviance", "se"]].sum()
    )
    assert choose(model, table, psu="unit", criterion="lasso").loc[0, "terms"] > 40


@pytest.mark.parametrize(
    "model",
    [
        eblup.Multilevel("ill ~ {} + (1 | region)", "binomial"),
        eblup.Multilevel("visits ~ {}", "negative_binomial", exposure="t"),
        eblup.EmpiricalBest("income ~ {}"),
    ],
)
def test_the_lasso_serves_other_models(model):
    table, terms = wide(12)
    tried = choose(
        replace(model, formula=model.formula.format(terms)),
        table,
        criterion="lasso",
        keep="x5",
        folds=4,
    )
    assert tried.loc[0, "formula"] == model.formula.format("x0 + x1 + x5")


def test_the_lasso_takes_more_terms_than_areas():
    table, terms = wide(100, psus=80, size=1)
    table = table.assign(
        twin=table["x0"], same=1.0, v=0.25, seen=table["visits"].mask(table.index < 2)
    )
    terms += " + twin + same"
    for model, column in [
        (eblup.FayHerriot(f"y ~ {terms}"), {"variance": "v"}),
        (eblup.AreaMultilevel(f"seen ~ {terms}", "poisson"), {"exposure": "t"}),
    ]:
        tried = eblup.select_covariates(model, table, criterion="lasso", area="psu", **column)
        chosen = set(tried.loc[0, "formula"].split()[2::2])
        assert "x1" in chosen
        assert len(chosen & {"x0", "twin"}) == 1
        assert len(chosen) < 15


@pytest.mark.parametrize("family", ["normal", "binomial", "poisson", "gamma"])
def test_the_lasso_meets_its_conditions_of_optimality(family):
    table, weights = wide(6)[0], np.random.default_rng(0).uniform(1, 3, 960)
    y = table[{"binomial": "ill", "poisson": "visits"}.get(family, "y")].to_numpy(float)
    y, x = np.exp(y) if family == "gamma" else y, np.c_[np.ones(960), table.iloc[:, :6]]
    path = lasso.cross_validate(x, y, weights, family, np.arange(7) < 1, np.arange(960) % 2)
    assert not path.beta[0].any()
    assert path.beta[1].any()
    weights, beta, penalty = weights / weights.sum(), path.beta[20], path.penalty[20]
    x = x[:, 1:] - weights @ x[:, 1:]
    x /= np.sqrt(weights @ x**2)

    def residuals(intercept):
        mean = {"normal": lambda t: t, "binomial": expit}.get(family, np.exp)(intercept + x @ beta)
        return weights * (y - mean) / (mean if family == "gamma" else 1)

    score = residuals(brentq(lambda a: residuals(a).sum(), -9, 9)) @ x / penalty
    assert_allclose(score[beta != 0], np.sign(beta[beta != 0]), atol=0.02)
    assert (np.abs(score[beta == 0]) < 1.02).all()


def test_pruning_agrees_with_statsmodels_and_precedes_the_steps():
    table = AREAS.assign(
        near=AREAS["x"] + AREAS["noise"] + 0.1 * np.cos(AREAS.index), twin=AREAS["x"]
    )
    model = eblup.FayHerriot("y ~ x + `tax rate` + noise + near + twin")
    options = {"area": "area", "variance": "one", "max_vif": 5}
    tried = eblup.select_covariates(model, table.assign(one=1), **options, criterion="vif")
    assert tried["change"].tolist() == ["- near", "- twin", ""]
    x = table[["near", "x", "tax rate", "noise"]].assign(one=1).to_numpy()
    assert_allclose(tried["vif"][:2], [variance_inflation_factor(x, 0), np.inf], rtol=1e-6)
    steps = eblup.select_covariates(model, table.assign(one=1), **options, keep="near")
    assert steps["formula"].str.contains("near").all()
    assert not steps["formula"].str.contains("twin").any()
    assert_refits(
        steps, lambda f: eblup.FayHerriot(f, "ml").fit_areas(table.assign(v=1), **COLUMNS)
    )


def test_steps_serve_other_models():
    expected = eblup.select_covariates(MODEL, AREAS, **COLUMNS)
    found = eblup.select_covariates(eblup.AreaMultilevel(MODEL.formula), AREAS, **COLUMNS)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6)

    table, terms = wide(3, psus=36)
    expected = choose(eblup.NestedError(f"y ~ {terms}"), table)
    found = choose(eblup.Multilevel(f"y ~ {terms}", clusters=False), table)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6)
    found = choose(eblup.EmpiricalBest(f"income ~ {terms}"), table)
    assert_allclose(found["aic"].diff()[1:], expected["aic"].diff()[1:], rtol=1e-6)
