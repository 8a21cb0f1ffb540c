import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import design_based as db
import eblup
from tests import dense
from tests.problems import area_means, area_table, assert_same, design_matrix, fit_areas, units

METHODS = ["reml", "ml", "fh", "moments"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unsampled", [(), (3, 17)])
def test_equals_the_dense_model(method, unsampled):
    table = area_table(unsampled=unsampled)
    x = design_matrix(table, "x")
    model = dense.fay_herriot(x, table["y"].to_numpy(), table["v"].to_numpy())
    theta, covariance, bias = dense.fay_herriot_components(model, method)
    _, q, beta, _ = model.gls(theta)
    g = model.mse_terms(theta, covariance, bias, x)
    mse = g["g1"] + g["g2"] + 2 * g["g3"] + g["correction"]
    estimate, se, llf = model.prediction(theta, x), np.sqrt(np.diag(q)), model.llf(theta)

    estimator = eblup.FayHerriot("y ~ x + g", method, interval="normal")
    fit = estimator.fit_areas(table, area="area", variance="v", level=0.9)
    assert fit.variance_components == pytest.approx({"sigma2_u": theta[0]}, rel=1e-8)
    assert_allclose([fit.params, fit.bse], [beta, se], rtol=1e-8)
    assert_allclose(fit.pvalues, 2 * norm.sf(abs(beta / se)), rtol=1e-6)
    criteria = [llf, 10 - 2 * llf, 5 * np.log(len(model.y)) - 2 * llf]
    assert_allclose([fit.llf, fit.aic, fit.bic], criteria, rtol=1e-9)
    expected = g | {"estimate": estimate, "mse": mse, "synthetic": x @ beta, "g4": 0}
    expected["lower"], expected["upper"] = norm.interval(0.9, estimate, np.sqrt(mse))
    for column, values in expected.items():
        assert_allclose(fit.table[column], values, rtol=1e-8, atol=1e-14, err_msg=column)
    assert tuple(np.flatnonzero(fit.table["flag"] == "no_sample")) == unsampled


def test_totals_are_means_times_sizes():
    table = area_table()
    totals = fit_areas(table, target="total", size="N")
    assert_same(totals, fit_areas(table), table["N"])
    assert_allclose(totals.table["direct"], table["y"] * table["N"])


def test_the_iterations_climb_to_the_estimate():
    fit = fit_areas(area_table())
    assert fit.iterations["sigma2_u"].iloc[-1] == fit.variance_components["sigma2_u"]
    assert (np.diff(fit.iterations["objective"]) > -1e-12).all()
    assert 1 < len(fit.iterations) < 10


@pytest.mark.filterwarnings("ignore:The sampling variance is 0")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("smooth", [True, False])
def test_from_a_survey_equals_the_fit_to_its_direct_estimates(method, smooth):
    sample, census = units(n=(0, 2, 2, 3, 5, 8, 12, 4, 6, 2, 7, 0, 9, 5))
    survey, population = (
        db.Survey(sample, area="area", weights="w"),
        db.Population(census, area="area"),
    )
    fit = eblup.FayHerriot("y ~ x", method, smooth=smooth).fit(survey, population)
    table = area_means(census).assign(y=fit.table["direct"], v=fit.table["direct_variance"])
    assert_same(fit, fit_areas(table, "y ~ x", method))

    direct = db.Direct("y").fit(survey, population).table.drop(index=4)
    assert_allclose(table["y"].drop(index=4), direct["estimate"])
    assert np.allclose(table["v"].drop(index=4), direct["mse"], equal_nan=True) != smooth
    whole = fit.table.loc[4]
    assert (whole["flag"], whole["mse"]) == ("fully_enumerated", 0)
    assert whole["estimate"] == pytest.approx(sample["y"][sample["area"] == 4].mean())


@pytest.mark.parametrize("mse", ["analytic", eblup.ParametricBootstrap(20, seed=1)])
def test_a_variance_that_the_survey_cannot_show_never_gives_an_mse_of_zero(mse):
    sample, census = units()
    sample.loc[sample["area"] == 2, "y"] = 15.0
    data = db.Survey(sample, area="area", weights="w"), db.Population(census, area="area")
    assert (eblup.FayHerriot("y ~ x").fit(*data, mse=mse).table["mse"].drop(index=4) > 0.1).all()
    with pytest.warns(db.EstimationWarning):
        raw = eblup.FayHerriot("y ~ x", smooth=False).fit(*data, mse=mse).table
    assert raw["flag"][[1, 2]].tolist() == ["one_psu", "zero_variance"]
    assert np.flatnonzero(raw["mse"].isna()).tolist() == [1, 2]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("zero", [0.0, 1e-16, 1e-30])
def test_a_variance_of_zero_or_rounding_noise_fits_and_is_flagged(method, zero):
    table = area_table()
    table.loc[[0, 1], "v"] = zero
    with pytest.warns(db.EstimationWarning, match="smooth_variances"):
        fit = fit_areas(table, method=method)
    assert np.flatnonzero(fit.table["flag"] == "zero_variance").tolist() == [0, 1]
    assert_allclose(fit.table["estimate"][:2], table["y"][:2])
    table.loc[[0, 1], "v"] = 1e-7
    nearly = fit_areas(table, method=method)
    assert fit.variance_components == pytest.approx(nearly.variance_components, rel=1e-6)


def test_a_vast_variance_is_as_good_as_no_sample():
    table = area_table(unsampled=())
    table.loc[[3, 17], "v"] = 1e30
    assert_same(fit_areas(table), fit_areas(area_table()))


@pytest.mark.parametrize("method", METHODS)
def test_the_boundary_is_a_converged_fit_with_one_warning(method):
    table = area_table(seed=1, sd_u=0)
    with pytest.warns(db.EstimationWarning, match="amrl") as caught:
        fit = fit_areas(table, method=method)
    assert len(caught) == len(fit.warnings) == 1
    assert (fit.converged, fit.variance_components) == (True, {"sigma2_u": 0})
    assert (fit.table["mse"] > 0).all()
    x = design_matrix(table, "x")
    model = dense.fay_herriot(x, table["y"].to_numpy(), table["v"].to_numpy())
    assert_allclose(fit.table["estimate"], model.prediction([0.0], x), rtol=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_zero_variances_at_the_boundary_do_not_collapse_the_other_mses(method):
    table = area_table(seed=1, sd_u=0)
    table.loc[[0, 1], "v"] = 0
    with pytest.warns(db.EstimationWarning):
        fit = fit_areas(table, method=method)
    assert "left out of the fit" in fit.warnings[0]
    assert (fit.table["mse"][2:] > 0.05).all()


def test_thousands_of_areas_do_not_underflow():
    table = area_table(areas=9000, unsampled=())
    table = table.assign(y=table["y"] * 1e-6, v=table["v"] * 1e-12)
    fit = fit_areas(table, method="ml")
    v = fit.variance_components["sigma2_u"] + table["v"]
    residual = table["y"] - design_matrix(table, "x") @ fit.params.to_numpy()
    assert (residual**2 / v**2).sum() == pytest.approx((1 / v).sum(), rel=1e-9)
    assert fit.llf == pytest.approx(norm.logpdf(residual, scale=np.sqrt(v)).sum(), rel=1e-12)


@pytest.mark.parametrize("seed", range(30))
def test_an_exact_area_beside_tiny_residuals_still_fits(seed):
    table = area_table(seed)
    table["y"] = table["x"] + 1e-3 * np.sin(table["y"])
    table.loc[0, "v"] = 0
    with pytest.warns(db.EstimationWarning):
        fit = fit_areas(table, "y ~ x")
    assert_allclose(fit.table["estimate"], table["x"], atol=2e-3)


def test_later_changes_to_the_table_do_not_reach_the_result():
    table = area_table().astype({"N": float})
    fit = fit_areas(table, size="N")
    regions = dict(zip(table["area"], table["g"], strict=True))
    before = eblup.aggregate(fit, regions).table
    table.loc[0, "N"] = 1e6  # pandas 3 writes in place once no other frame shares the column
    assert eblup.aggregate(fit, regions).table.equals(before)
