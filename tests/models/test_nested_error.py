import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import design_based as db
from tests import dense
from tests.problems import area_means, assert_same, design_matrix, fit_units, units

METHODS = ["reml", "ml", "moments"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [None, "k"])
@pytest.mark.parametrize("finite", [True, False])
def test_equals_the_dense_model(method, scale, finite):
    sample, census = units()
    k = census["k"] ** (scale is not None)
    x, area = design_matrix(sample, "x", "level"), sample["area"].to_numpy()
    model = dense.nested_error(x, sample["y"].to_numpy(), area, 14, k[census["sampled"]].to_numpy())
    theta, covariance, bias = dense.nested_error_components(model, method)
    _, q, beta, _ = model.gls(theta)

    member = np.eye(14)[census["area"]].T
    size, rest = member.sum(axis=1), member * ~(census["sampled"].to_numpy() & finite)
    share = rest.sum(axis=1) / size
    rows = rest @ design_matrix(census, "x", "level") / np.maximum(rest.sum(axis=1), 1)[:, None]
    g = {
        name: v * (share > 0) for name, v in model.mse_terms(theta, covariance, bias, rows).items()
    }
    g["g4"] = finite * theta[1] * (rest @ k**2) / size**2
    mse = share**2 * (g["g1"] + g["g2"] + 2 * g["g3"] + g["correction"]) + g["g4"]
    estimate = finite * model.y @ model.z / size + share * model.prediction(theta, rows)

    sample, census = (t.assign(b=t["g"] == "b", c=t["g"] == "c") for t in (sample, census))
    population = census if finite else db.Population.from_means(area_means(census), area="area")
    fit = fit_units(sample, population, "y ~ x + level + b + c", method, scale)
    assert_allclose(list(fit.variance_components.values()), theta, rtol=1e-8)
    assert_allclose([fit.params, fit.bse], [beta, np.sqrt(np.diag(q))], rtol=1e-8)
    full = model.llf(theta)
    criteria = [model.llf(theta, method == "reml"), 14 - 2 * full, 7 * np.log(len(x)) - 2 * full]
    assert_allclose([fit.llf, fit.aic, fit.bic], criteria, rtol=1e-9)
    for column, values in (g | {"estimate": estimate, "mse": mse}).items():
        assert_allclose(fit.table[column], values, rtol=1e-8, atol=1e-14, err_msg=column)
    flags = ["no_sample", "", "fully_enumerated" * finite]
    assert fit.table["flag"][[0, 1, 4]].tolist() == flags


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_equals_statsmodels(method):
    from statsmodels.regression.mixed_linear_model import MixedLM

    sample, census = units()
    peer = MixedLM(sample["y"].to_numpy(), design_matrix(sample, "x"), sample["area"])
    peer = peer.fit(reml=method == "reml", method="bfgs", gtol=1e-8)
    fit = fit_units(sample, census, method=method)
    assert_allclose(list(fit.variance_components.values()), [peer.cov_re[0, 0], peer.scale], 1e-6)
    assert_allclose(fit.params, peer.fe_params, rtol=1e-6)
    assert fit.llf == pytest.approx(peer.llf, rel=1e-10)


def test_totals_are_means_times_sizes():
    sample, census = units()
    totals = fit_units(sample, census, target="total")
    assert_same(totals, fit_units(sample, census), area_means(census)["N"])


def test_a_census_its_cells_and_its_totals_are_one_population():
    sample, census = units()
    cells = census.assign(k_squared=census["k"] ** 2).groupby(["area", "g"], as_index=False)
    cells = cells.agg(x=("x", "sum"), k_squared=("k_squared", "mean"), N=("x", "size"))
    population = db.Population(cells, area="area", size="N", totals="x")
    expected = fit_units(sample, census, "y ~ x * g", scale="k")
    assert_same(fit_units(sample, population, "y ~ x * g", scale="k"), expected)


def test_the_mean_of_an_error_scale_is_not_taken_for_the_mean_of_its_square():
    sample, census = units()
    population = db.Population(area_means(census), area="area", size="N")
    with pytest.raises(db.InputError, match="k_squared"):
        fit_units(sample, population, "y ~ x", scale="k")


@pytest.mark.parametrize("method", METHODS)
def test_the_boundary_is_least_squares_with_one_warning(method):
    sample, census = units(sd_u=0)
    residual = sample["y"] - 2 * sample["x"]
    sample["y"] -= 0.9 * (residual.groupby(sample["area"]).transform("mean") - residual.mean())
    with pytest.warns(db.EstimationWarning, match="BayesNestedError") as caught:
        fit = fit_units(sample, census, method=method)
    assert (len(caught), fit.converged, fit.variance_components["sigma2_u"]) == (1, True, 0)
    assert_allclose(fit.params, np.linalg.lstsq(design_matrix(sample, "x"), sample["y"])[0])
    assert (fit.table["mse"].drop(index=4) > 0).all()


@pytest.mark.parametrize("sd_u", [1e3, 1e4, 3e4])
@pytest.mark.parametrize("seed", range(4))
def test_vast_area_effects_give_the_regression_within_areas(seed, sd_u):
    sample, census = units(seed, sd_u=sd_u)
    x = np.column_stack([design_matrix(sample, "x")[:, 1:], pd.get_dummies(sample["area"])])
    beta, squares, rank, _ = np.linalg.lstsq(x.astype(float), sample["y"])
    for method, df in (("reml", len(x) - rank), ("ml", len(x) - rank + 3)):
        fit = fit_units(sample, census, method=method)
        assert fit.variance_components["sigma2_e"] == pytest.approx(squares[0] / df, rel=1e-5)
        assert_allclose(fit.params[1:], beta[:3], atol=1e-2)


def test_missing_outcomes_are_left_out_and_counted():
    sample, census = units()
    missing = sample.index.isin([0, 7, 20])
    holed = sample.assign(y=sample["y"].mask(missing), x=sample["x"].mask(missing))
    with pytest.warns(db.EstimationWarning, match="Left out 3 units"):
        fit = fit_units(holed, census, scale="k")
    expected = fit_units(sample[~missing], census, scale="k")
    assert_same(fit, expected)
    assert fit.table[["n", "flag"]].equals(expected.table[["n", "flag"]])


@pytest.mark.parametrize("scale", [None, "k"])
def test_units_may_be_reduced_in_pieces(scale, monkeypatch):
    whole = fit_units(*units(), scale=scale)
    monkeypatch.setattr("eblup.models.core.unit_data._UNITS_AT_ONCE", 10)
    assert_same(fit_units(*units(), scale=scale), whole)


def test_a_plain_fit_makes_no_matrix_of_the_units(monkeypatch):
    sample, census = units()
    expected = fit_units(sample, census, "y ~ x").table
    monkeypatch.delattr("design_based.sample.Covariates.units")
    assert fit_units(sample, census, "y ~ x").table.equals(expected)
