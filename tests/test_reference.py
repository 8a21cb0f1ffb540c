"""Agreement with established R packages on public data, at their optimisers' precision."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import design_based as db
import eblup

MILK = "yi ~ factor(MajorArea)"
CORN = "CornHec ~ CornPix + SoyBeansPix"


def assert_columns(result, expected, columns, rtol):
    table = result.table.set_index("area").loc[expected["area"]]
    for column in columns:
        assert_allclose(table[column], expected[column], rtol=rtol, err_msg=column)


@pytest.mark.parametrize("method", ["reml", "ml", "fh", "moments"])
def test_milk(reference, method):
    model = eblup.FayHerriot(MILK, method)
    fit = model.fit_areas(reference.data("milk"), area="SmallArea", variance="var")
    expected, r = reference.expected(f"milk_{method}"), reference.json("fits")[f"milk_{method}"]
    assert_columns(fit, expected, expected.columns[1:], 1e-7)
    assert_allclose(fit.variance_components["sigma2_u"], r["sigma2_u"], rtol=1e-7)
    assert_allclose(fit.params, r["params"], rtol=1e-7)
    if method != "moments":
        assert_allclose(fit.bse, r["bse"], rtol=1e-7)
        goodness = [r["goodness"][name] for name in ("loglike", "AIC", "BIC")]
        assert_allclose([fit.llf, fit.aic, fit.bic], goodness, rtol=1e-7)


def test_milk_with_unsampled_areas(reference):
    milk, expected = reference.data("milk"), reference.expected("milk_unsampled")
    milk.loc[milk["SmallArea"].isin(expected["area"]), "yi"] = np.nan
    fit = eblup.FayHerriot(MILK).fit_areas(milk, area="SmallArea", se="SD")
    assert_columns(fit, expected, ["estimate", "mse"], 1e-7)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_corn(reference, method):
    survey = db.Survey(reference.data("corn"), area="County")
    population = db.Population(reference.data("corn_counties"), area="County", size="N")
    bootstrap = eblup.ParametricBootstrap(4000, seed=1)
    fit = eblup.NestedError(CORN, method).fit(survey, population, mse=bootstrap)
    expected, r = reference.expected(f"corn_{method}"), reference.json("fits")[f"corn_{method}"]
    assert_columns(fit, expected, ["estimate"], 1e-5)
    assert fit.variance_components == pytest.approx(
        {name: r[name] for name in ("sigma2_u", "sigma2_e")}, rel=1e-5
    )
    assert_allclose(fit.params, r["params"], rtol=1e-5)
    assert_allclose(fit.llf, r["llf"], rtol=1e-8)
    # Two runs of 4,000 replicates differ by about 3.5% in an area, and by 1.3% on average.
    ratio = fit.table["mse"] / expected["bootstrap_mse"]
    assert_allclose(ratio, 1, atol=0.11)
    assert_allclose(ratio.mean(), 1, atol=0.04)


def test_corn_prasad_rao(reference):
    survey = db.Survey(reference.data("corn"), area="County")
    population = db.Population.from_means(reference.data("corn_counties"), area="County")
    fit = eblup.NestedError(CORN).fit(survey, population)
    expected = reference.expected("corn_prasad_rao")
    assert_columns(fit, expected, expected.columns[1:], 1e-5)


def test_income_design(reference):
    survey = db.Survey(reference.data("income"), area="prov", weights="weight")
    population = db.Population(reference.data("income_cells"), area="prov", size="N")
    expected = reference.expected("income_design")
    synthetic = db.Synthetic("poor", groups="educ", denominator="known")
    composite = db.Composite(db.Expansion("poor"), synthetic, weight="sample_size")
    for name, estimator in [
        ("expansion", db.Expansion("poor")),
        ("synthetic", synthetic),
        ("composite", composite),
    ]:
        table = estimator.fit(survey, population).table
        assert_allclose(table["estimate"], expected[name], rtol=1e-7)
    assert_allclose(table["weight"], expected["composite_weight"], rtol=1e-7)
    poisson = db.Expansion("poor").fit(survey, population, mse=db.Poisson())
    assert_allclose(poisson.table["se"], expected["expansion_se"], rtol=1e-7)


@pytest.fixture(scope="module")
def schools(reference):
    sample = reference.data("schools_sample")
    survey = db.Survey(sample, area="cnum", weights="w", strata="stratum", psu="dnum")
    return survey, db.Population(reference.data("schools_population"), area="cnum")


def test_schools_taylor(reference, schools):
    with pytest.warns(db.EstimationWarning, match="one PSU in 13 areas"):
        result = db.Direct("api00").fit(schools[0])
    expected = reference.expected("schools_taylor")
    one_psu = result.table["flag"] == "one_psu"
    assert_columns(result, expected, ["estimate"], 1e-7)
    assert_columns(result, expected[~one_psu], ["se"], 1e-7)
    assert (expected["se"][one_psu] < 1e-9).all()
    assert result.table["se"][one_psu].isna().all()


def test_schools_eblup(reference, schools):
    with pytest.warns(db.EstimationWarning, match="The PSUs matter"):
        fit = eblup.NestedError("api00 ~ meals + ell").fit(*schools)
    assert_columns(fit, reference.expected("schools_eblup"), ["estimate", "n"], 1e-5)
    r = reference.json("fits")["schools_eblup"]
    assert_allclose(list(fit.variance_components.values()), [r["sigma2_u"], r["sigma2_e"]], 1e-5)
    assert (fit.table["flag"] == "no_sample").sum() == 17
    assert (fit.table["mse"] > 0).all()


@pytest.mark.filterwarnings("ignore::design_based.EstimationWarning")
def test_schools_papers(reference, schools):
    expected, cases = reference.expected("schools_papers"), reference.json("schools_papers")
    assert len(cases["columns"]) == 20
    for name, options in cases["columns"].items():
        estimator = getattr(db, options.pop("estimator"))("api00", groups="stype", **options)
        table = estimator.fit(*schools, target="total").table
        assert_allclose(table["estimate"], expected[name], rtol=1e-9, err_msg=name)


@pytest.mark.parametrize("case", ["jackknife", "calibrated_taylor", "calibrated_jackknife"])
def test_schools_design_variance(reference, schools, case):
    survey, population = schools
    if "calibrated" in case:
        survey = survey.calibrate("~ stype", population)
    mse = db.Jackknife() if "jackknife" in case else "analytic"
    with pytest.warns(db.EstimationWarning, match="one PSU in 13 areas"):
        result = db.Direct("api00").fit(survey, mse=mse)
    expected = reference.expected(f"schools_{case}")
    several = result.table["area"][result.table["flag"] == ""]
    assert len(several) == 27
    assert_columns(result, expected, ["estimate"], 1e-7)
    assert_columns(result, expected[expected["area"].isin(several)], ["se"], 1e-7)


@pytest.mark.parametrize("method", ["amrl", "ampl", "amrl_yl", "ampl_yl", "log"])
def test_districts(reference, method):
    districts, name = reference.data("districts"), f"districts_{method}"
    if method == "log":
        model, rtol = eblup.FayHerriot("Mean ~ cash + self_empl", transform="log"), 2e-3
    else:
        model, rtol = eblup.FayHerriot("Mean ~ cash + self_empl", method), 2e-5
        districts[["Mean", "Var_Mean"]] /= [1e3, 1e6]
    fit = model.fit_areas(districts, area="Domain", variance="Var_Mean")
    assert_columns(fit, reference.expected(name), ["estimate", "mse"], rtol)
    sigma2_u = reference.json("fits")[name]["sigma2_u"]
    assert_allclose(fit.variance_components["sigma2_u"], sigma2_u, rtol=rtol)


def test_corn_bayes(reference):
    survey = db.Survey(reference.data("corn"), area="County")
    population = db.Population(reference.data("corn_counties"), area="County", size="N")
    fit = eblup.BayesNestedError(CORN).fit(survey, population)
    assert_columns(fit, reference.expected("corn_bayes"), ["estimate", "mse"], 1e-4)
