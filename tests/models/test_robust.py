from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import design_based as db
import eblup
from benchmarks import outliers

R = pd.read_csv(Path(__file__).with_name("r_robust.csv"))
COLUMNS = {"area": "area", "variance": "v", "mse": None}
BOOTSTRAP = eblup.ParametricBootstrap(40, seed=1)

RANDOM = np.random.default_rng(3)
AREA = np.repeat(np.arange(22), 50)
CENSUS = pd.DataFrame({"area": AREA, "x": RANDOM.normal(size=1100)}, index=np.arange(1100) + 5000)
CENSUS["k"] = RANDOM.uniform(0.5, 2, 1100)
ERRORS = RANDOM.normal(size=1100) + 15 * (RANDOM.random(1100) < 0.05)
CENSUS["y"] = (
    3 + CENSUS["x"] + RANDOM.normal(size=22)[AREA] + 9 * (AREA == 7) + CENSUS["k"] * ERRORS
)
# Area 0 is taken whole, area 1 has one unit, and area 21 has none.
SAMPLE = CENSUS[np.arange(1100) % 50 < np.r_[50, 1, RANDOM.integers(2, 12, 19), 0][AREA]]
POPULATION = db.Population(CENSUS, area="area")
UNITS = eblup.NestedError("y ~ x", robust=True)


def fit_units(model=UNITS, sample=SAMPLE, population=POPULATION, mse=None, **options):
    return model.fit(db.Survey(sample, area="area"), population, mse=mse, **options)


@pytest.mark.parametrize(("robust", "k"), [(True, 1.345), (1.8, 1.8)])
def test_areas_agree_with_saerobust(robust, k):
    fit = eblup.FayHerriot("wild ~ x + z", robust=robust).fit_areas(R, **COLUMNS)
    found = [*fit.params, fit.variance_components["sigma2_u"]]
    assert_allclose(found, R[f"parameters_{k}"].dropna(), rtol=1e-8)
    assert_allclose(fit.table["uncorrected"], R[f"reblup_{k}"], atol=1e-7)
    assert_allclose(fit.table["estimate"], R[f"reblupbc_{k}"], atol=1e-7)
    lightest = fit.table.nsmallest(3, "area_weight")
    assert set(lightest["area"]) == {1, 2, 3}
    assert (lightest["flag"] == "weighted_down").all()


@pytest.mark.parametrize("scale", [None, "k"])
def test_units_solve_the_dense_equations(scale):
    fit, c = fit_units(replace(UNITS, error_scale=scale)), 1.345
    table, (sigma2_u, sigma2_e) = fit.table, fit.variance_components.values()
    x, z = np.c_[np.ones(len(SAMPLE)), SAMPLE["x"]], np.eye(22)[SAMPLE["area"]]
    k = SAMPLE["k"].to_numpy() if scale else np.ones(len(x))
    slopes = z @ z.T, np.diag(k**2)
    v, r = (
        sigma2_u * slopes[0] + sigma2_e * slopes[1],
        SAMPLE["y"].to_numpy() - x @ fit.params.values,
    )
    q = np.linalg.solve(v, np.sqrt(v.diagonal()) * np.clip(r / np.sqrt(v.diagonal()), -c, c))
    expected = stats.norm.expect(np.square, lb=-c, ub=c) + 2 * c**2 * stats.norm.sf(c)
    assert_allclose(x.T @ q, 0, atol=1e-8)
    for slope in slopes:
        assert_allclose(q @ slope @ q, expected * np.trace(np.linalg.solve(v, slope)), rtol=1e-8)

    # Fellner's equations, for the effects that the uncorrected estimates imply.
    rest = np.maximum(50 - table["n"], 1).to_numpy()
    u = (50 * (table["uncorrected"] - table["synthetic"]).to_numpy() - z.T @ r) / rest
    sd, sd_u, part = np.sqrt(sigma2_e) * k, np.sqrt(sigma2_u), SAMPLE["area"].to_numpy() > 0
    errors = r - z @ u
    of_units = z.T @ (np.clip(errors / sd, -c, c) / sd)
    assert_allclose(of_units[1:], np.clip(u / sd_u, -c, c)[1:] / sd_u, atol=1e-8)

    weights = pd.Series(c * sd / np.abs(errors), SAMPLE.index)[part]
    named = fit.weighted_down.query("area > 0")["weight"]
    pd.testing.assert_series_equal(named, weights[weights < 1].sort_values(), check_names=False)
    assert table["units_weighted_down"].sum() == len(fit.weighted_down)
    assert table["area_weight"].idxmin() == 7


def test_a_huge_constant_gives_the_fit_by_ml():
    units = fit_units(replace(UNITS, robust=100)), fit_units(eblup.NestedError("y ~ x", "ml"))
    models = eblup.FayHerriot("y ~ x", robust=100), eblup.FayHerriot("y ~ x", "ml")
    gap = R.assign(y=R["y"].mask(R["area"] == 4))
    for robust, ml in units, [model.fit_areas(gap, **COLUMNS) for model in models]:
        assert_allclose(robust.table["estimate"], ml.table["estimate"], rtol=1e-6)
        assert_allclose(robust.cov_params, ml.cov_params, rtol=1e-6)


def test_a_gross_error_and_the_outcomes_level_leave_the_fit_alone():
    def parameters(wrong, level):
        fit = fit_units(
            sample=SAMPLE.assign(y=level + SAMPLE["y"].mask(SAMPLE.index == 5100, wrong))
        )
        assert fit.weighted_down.index[0] == 5100
        return [*(fit.params - [level, 0]), *fit.variance_components.values()]

    assert_allclose(parameters(1e9, 1e7), parameters(1e3, 0), rtol=1e-6)


def test_totals_ignore_row_order_and_an_area_taken_whole_is_exact():
    means = fit_units(mse=BOOTSTRAP).table
    totals = fit_units(sample=SAMPLE[::-1], mse=BOOTSTRAP, target="total").table
    columns = ["estimate", "se", "uncorrected"]
    assert_allclose(totals[columns], 50 * means[columns], rtol=1e-7)
    assert_allclose(means.loc[0, ["estimate", "mse"]].tolist(), [CENSUS["y"][:50].mean(), 0])
    assert means["mse"].idxmax() == 21


@pytest.mark.filterwarnings("ignore:sigma2_u was estimated at 0")
@pytest.mark.parametrize("case", ["3% of units outlying", "2 outlying, σ²_u = 0.25"])
def test_real_outliers_leave_little_bias_and_an_honest_mse(case):
    tables = [outliers.CASES[case](np.random.default_rng(seed)) for seed in range(15)]
    robust, plain = (pd.concat([outliers.fit(t, r) for t in tables]) for r in (True, False))
    error = robust["estimate"] - robust["truth"]
    assert abs(error.mean()) < abs((robust["uncorrected"] - robust["truth"]).mean()) / 2
    assert (error**2).mean() < 0.85 * ((plain["estimate"] - plain["truth"]) ** 2).mean()
    assert 0.8 < robust["mse"].mean() / (error**2).mean() < 1.3


def test_an_area_with_many_outliers_of_its_own_gets_them_back():
    random = np.random.default_rng(0)
    area = np.repeat(range(10), 300)
    y = random.normal(size=3000) + 30 * (random.random(3000) < 0.15 * (area == 0))
    sample = pd.DataFrame({"area": area, "y": y})
    sizes = db.Population(pd.DataFrame({"area": range(10), "N": 1e6}), area="area", size="N")
    table = fit_units(eblup.NestedError("y ~ 1", robust=True), sample, sizes).table
    assert table.loc[0, "uncorrected"] < 1
    assert_allclose(table["estimate"], table["direct"], atol=0.3)


def test_a_saved_result_names_areas_but_no_units(tmp_path):
    fit = fit_units()
    eblup.save(fit, tmp_path / "fit")
    loaded = eblup.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.table, fit.table)
    with pytest.raises(db.InputError, match="holds no unit's own row"):
        _ = loaded.weighted_down


def test_an_exact_area_keeps_its_estimate():
    model, exact = (
        eblup.FayHerriot("wild ~ x", robust=True),
        R.assign(v=R["v"].mask(R.index == 0, 0)),
    )
    with pytest.warns(db.EstimationWarning, match="sampling variance is 0"):
        fit = model.fit_areas(exact, **COLUMNS | {"mse": BOOTSTRAP})
    assert_allclose(fit.table.loc[0, ["estimate", "mse"]].tolist(), [R["wild"][0], 0])
    assert fit.warnings[0].startswith("Left 1 area")
    assert_allclose(fit.params, model.fit_areas(R[1:], **COLUMNS).params)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (eblup.NestedError, {"robust": "huber"}, "Huber's constant from"),
        (eblup.NestedError, {"robust": 0.01}, "Huber's constant from"),
        (eblup.NestedError, {"weighting": "pseudo"}, "no survey weights"),
        (eblup.NestedError, {"method": "moments"}, "its own equations"),
        (eblup.FayHerriot, {"method": "amrl"}, "its own equations"),
        (eblup.FayHerriot, {"transform": "log"}, "Leave out one of the two"),
        (eblup.FayHerriot, {"interval": "yoshimori_lahiri"}, "needs a likelihood"),
        (eblup.FayHerriot, {"covariate_variances": {"x": "v"}}, "covariates to be exact"),
    ],
)
def test_refused_options(kind, options, message):
    with pytest.raises(db.InputError, match=message):
        kind("y ~ x", **{"robust": True} | options)


@pytest.mark.filterwarnings("ignore:sigma2_u was estimated at 0")
def test_refused_data_and_their_remedies():
    with pytest.raises(db.InputError, match="0 or 1"):
        fit_units(sample=SAMPLE.assign(y=SAMPLE["y"] > 5))
    zeros = SAMPLE.assign(y=SAMPLE["y"].abs() * (np.arange(len(SAMPLE)) % 5 == 0))
    with pytest.raises(eblup.ConvergenceError, match="many zeros.*larger constant"):
        fit_units(sample=zeros)
    assert fit_units(replace(UNITS, robust=3), zeros).variance_components["sigma2_e"] > 0.1

    model = replace(UNITS, error_scale="k")
    means = CENSUS.assign(k_squared=CENSUS["k"] ** 2).groupby("area", as_index=False).mean()
    lacking, enough = (
        db.Population(table.assign(N=50), area="area", size="N")
        for table in (means.drop(columns="k"), means)
    )
    with pytest.raises(db.InputError, match="needs 'k' in the population"):
        fit_units(model, population=lacking)
    found, expected = (fit_units(model, SAMPLE, p, BOOTSTRAP).table for p in (enough, POPULATION))
    assert_allclose(found[["estimate", "mse"]], expected[["estimate", "mse"]])
