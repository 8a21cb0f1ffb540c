import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import design_based as db
import eblup
from benchmarks import noisy_covariates
from eblup.models.fay_herriot import measured
from tests.models.test_robust import R

BOTH = {"x": "x_var", "z": "z_var"}


def fit(variances, table=R, formula="y ~ x + z", **options):
    model = eblup.FayHerriot(formula, covariate_variances=variances)
    return model.fit_areas(table, area="area", variance="v", **options)


@pytest.mark.parametrize(("case", "variances"), [("one", {"x": "x_var"}), ("both", BOTH)])
def test_agrees_with_saeme(case, variances):
    result = fit(variances)
    found = [*result.params, result.variance_components["sigma2_u"]]
    assert_allclose(found, R[f"parameters_{case}"].dropna(), rtol=1e-7)
    assert_allclose(result.table["estimate"], R[f"eblup_{case}"], atol=1e-7)
    assert_allclose(result.table["mse"], R[f"mended_{case}"], rtol=1e-6)
    assert_allclose(result.table["mse"], R[f"mse_{case}"], rtol=0.055)  # r_robust.R says why


def test_covariances_and_units_follow_a_change_of_variables():
    mixed = R.assign(z=1e4 * (R["z"] + R["x"]), z_var=1e8 * (R["z_var"] + R["x_var"]))
    mixed = mixed.assign(both=1e4 * R["x_var"], y=1e-6 * R["y"], v=1e-12 * R["v"])
    columns = ["estimate", "se"]
    found = fit(BOTH | {"x, z": "both"}, mixed).table
    assert_allclose(found[columns], 1e-6 * fit(BOTH).table[columns], rtol=1e-7)


def test_an_area_without_a_sample_counts_its_covariates_error():
    twins = R.loc[[0, 0]].assign(area=[98, 99], y=np.nan, x_var=[0, 2])
    result = fit({"x": "x_var"}, pd.concat([R, twins]))
    exact, noisy = result.table.tail(2).itertuples()
    assert_allclose(noisy.estimate, result.params @ [1, R["x"][0], R["z"][0]])
    assert_allclose(noisy.mse - exact.mse, 2 * result.params["x"] ** 2, rtol=0.05)


@pytest.mark.filterwarnings("ignore::design_based.EstimationWarning")
def test_the_slope_and_the_errors_are_honest(monkeypatch):
    monkeypatch.setattr(measured, "_MOST_GROUPS", 20)
    tables = [noisy_covariates.draw(np.random.default_rng(seed), 60) for seed in range(60)]
    results = [fit({"x": "x_var"}, table, "y ~ x") for table in tables]
    slopes, se = np.transpose([(r.params["x"], r.bse["x"]) for r in results])
    assert_allclose(slopes.mean(), noisy_covariates.SLOPE, rtol=0.03)
    assert_allclose(se.mean(), slopes.std(), rtol=0.25)
    found, truth = pd.concat(r.table for r in results), pd.concat(tables)["truth"]
    assert_allclose(found["mse"].mean(), ((found["estimate"] - truth) ** 2).mean(), rtol=0.1)
    covered = (found["lower"] <= truth) & (truth <= found["upper"])
    assert covered.groupby(covered.index % 2).mean().between(0.92, 0.98).all()


@pytest.mark.parametrize(
    ("variances", "formula", "message"),
    [
        ("x_var", "y ~ x", "maps each covariate"),
        ({"z": "z_var"}, "y ~ x", "names 'z'.*covariates \\('x'\\)"),
        ({"x": "x_var", "x, z": "z_var"}, "y ~ x + z", "two that have variances"),
        ({"x": "nothing"}, "y ~ x", "'nothing'"),
        ({"x": "x_var"}, "y ~ x * z", "also enters 'x:z'"),
        ({"x": "x_var"}, "y ~ x + I(x^2)", "also enters"),
        ({"x": "wild"}, "y ~ x", "variance is negative"),
        (BOTH | {"x, z": "v"}, "y ~ x + z", "larger than the variances allow"),
        ({"x": "area"}, "y ~ x", "as large as all that those covariates vary"),
    ],
)
def test_refusals(variances, formula, message):
    with pytest.raises(db.InputError, match=message):
        fit(variances, formula=formula)


def test_without_errors_the_interval_is_the_ordinary_one():
    gap = R.assign(none=0.0, y=R["y"].mask(R.index == 3))
    found, expected = (fit(given, gap).table for given in ({"x": "none"}, None))
    assert_allclose(found[["lower", "upper"]], expected[["lower", "upper"]], atol=0.02)


def test_an_exact_area_keeps_its_estimate():
    with pytest.warns(db.EstimationWarning, match="sampling variance is 0"):
        table = fit(BOTH, R.assign(v=R["v"].mask(R.index == 0, 0))).table
    assert_allclose(table.loc[0, ["estimate", "lower", "upper"]].tolist(), R["y"][0])
    assert_allclose(table[1:].filter(["mse", "upper"]), fit(BOTH, R[1:]).table[["mse", "upper"]])
