from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import design_based as db
import eblup
from eblup.models.core.neighbours import read_neighbours
from eblup.models.spatial import model as spatial
from eblup.models.spatial.kernel import intervals
from eblup.models.spatial.kernel.layout import Layout
from tests.dense_spatial import Dense, draw, lattice, proximity
from tests.models.spatial_cases import AREAS, BORDERS, W, fit_table
from tests.synthetic import fit_quietly, flagged

R = pd.read_csv(Path(__file__).with_name("r_spatial.csv"), index_col="case")
MODEL = eblup.SpatialFayHerriot("y ~ x", BORDERS)
GAPPY = AREAS.assign(y=AREAS["y"].mask(AREAS["area"].isin([11, 12])))


def theta_of(result):
    return list(result.variance_components.values())


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_it_agrees_with_r(method):
    result = fit_table(eblup.SpatialFayHerriot("y ~ x", BORDERS, method), AREAS)
    assert_allclose(result.table[["estimate", "mse"]], R.loc[method], rtol=1e-6)
    assert result.warnings == ()


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_it_agrees_with_r_on_the_grapes(reference, method):
    formula, links = "grapehect ~ surface + workdays - 1", reference.data("grapes_links")
    model = eblup.SpatialFayHerriot(formula, links, method)
    result = model.fit_areas(reference.data("grapes"), area="id", variance="var")
    expected, fit = (
        reference.expected(f"grapes_{method}"),
        reference.json("fits")[f"grapes_{method}"],
    )
    assert_allclose(result.table[expected.columns], expected, rtol=1e-6)
    assert_allclose(theta_of(result), [fit["sigma2_u"], fit["rho"]], rtol=1e-6)
    assert_allclose(result.params, fit["params"], rtol=1e-6)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_unsampled_areas_an_island_and_an_exact_area_follow_the_dense_formulas(method):
    borders = BORDERS[BORDERS["neighbour"] != 15]
    table = GAPPY.assign(v=GAPPY["v"].mask(GAPPY["area"] == 2, 0))
    result = fit_table(eblup.SpatialFayHerriot("y ~ x", borders, method), table)
    dense = Dense(table, proximity(borders, 16), method == "reml")
    expected = dense.results(theta_of(result), [0, 1])
    expected |= {"g3": expected["short_g3"], "correction": expected["bias"] + expected["curvature"]}
    for name in ("estimate", "gamma", "g1", "g2", "g3", "correction"):
        assert_allclose(result.table[name], expected[name], rtol=1e-5, atol=1e-7, err_msg=name)
    assert_allclose(result.cov_params, expected["q"], rtol=1e-8)
    assert result.llf == pytest.approx(expected["llf"], rel=1e-9)
    assert dense.deviance(theta_of(result)) < dense.least_deviance([1, 1], [0.4]) + 1e-7
    assert flagged(result, "no_sample") == [11, 12]
    assert result.table.loc[2, ["estimate", "mse"]].tolist() == [table["y"][2], 0]


def test_weak_effects_reach_the_global_maximum_and_say_when_it_is_on_a_bound():
    kinds = set()
    for seed in range(8):
        table = draw(seed, W, [0.1, 0.3])
        result, dense = fit_table(MODEL, table), Dense(table, W)
        sigma2, rho = theta_of(result)
        grid = [
            dense.deviance([s * (1 - abs(r)) ** 2, r])
            for r in np.tanh(np.linspace(-3.8, 3.8, 15))
            for s in np.geomspace(0.01, 100, 12)
        ]
        assert dense.deviance([sigma2, rho]) < min(grid) + 1e-7
        assert (result.table["mse"] > 0).all()
        assert result.table["mse"].mean() < table["v"].mean()
        said = " ".join(result.warnings)
        assert ("rho was estimated at its bound" in said) == (abs(rho) == 0.999)
        assert ("sigma2_u was estimated at 0" in said) == (sigma2 == 0)
        kinds.add("zero" if sigma2 == 0 else "bound" if abs(rho) == 0.999 else "inside")
    assert kinds == {"zero", "bound", "inside"}


@pytest.mark.parametrize("exact", [[], [3]])
def test_without_area_effects_it_is_a_regression(exact):
    table = AREAS.assign(y=AREAS["x"] + 1e-3 * AREAS["y"])
    table.loc[exact, "v"] = 0
    result = fit_table(MODEL, table)
    plain = fit_table(eblup.FayHerriot("y ~ x"), table.drop(exact))
    assert result.variance_components == {"sigma2_u": 0, "rho": 0}
    columns = ["estimate", "g1", "g2"]
    assert_allclose(result.table[columns].drop(exact), plain.table[columns], rtol=1e-9, atol=1e-12)
    assert (result.table["estimate"][exact] == table["y"][exact]).all()
    assert any("left out of the fit" in note for note in result.warnings) == bool(exact)


def test_a_tiny_sampling_variance_does_not_blow_up_the_bias_correction_of_ml():
    table, found = AREAS.assign(y=AREAS["x"] + 0.1 * AREAS["y"]), []
    for psi in (1e-4, 1e-8):
        table.loc[3, "v"] = psi
        for model in (replace(MODEL, method="ml"), eblup.FayHerriot("y ~ x", "ml")):
            result = fit_table(model, table)
            assert any("sigma2_u was estimated at 0" in note for note in result.warnings)
            assert result.table["mse"].max() < table["v"].max()
            found.append(result.table["mse"].drop(3))
    assert_allclose(found[0], found[2], rtol=0.01)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_tiny_sampling_variances_and_no_area_effects_give_the_maximum(method):
    for seed in range(12):
        v = np.where(np.arange(len(AREAS)) < 3 + seed % 3, 1e-8, 1.0)
        errors = np.sqrt(v) * np.random.default_rng(seed).standard_normal(len(v))
        table = AREAS.assign(v=v, y=AREAS["x"] + errors)
        result = fit_table(replace(MODEL, method=method), table)
        assert (np.abs(result.table["estimate"] - table["x"]) < 4 * result.table["se"]).all()
        assert result.table["mse"].between(0, 1e-3).all()
        if method == "ml":  # independent effects are a special case
            assert result.llf > fit_table(eblup.FayHerriot("y ~ x", "ml"), table).llf - 1e-5


def test_with_equal_variances_the_interval_is_nearly_the_exact_posterior_of_fay_herriot():
    for scale in (0.65, 1):
        table = AREAS.assign(y=scale * AREAS["y"].mask(AREAS["area"] == 0), v=1.0)
        exact = fit_table(eblup.FayHerriot("y ~ 1"), table)
        found, total = exact.table, exact.variance_components["sigma2_u"] + 1
        assert total > 1
        # g1 + g2 is 1 − (14/15)/V with a sample, and V − 1 + V/15 without.
        slope = np.where(table["y"].isna(), 16 / 15, 14 / 15 / total**2)
        rows = found["direct"] - found["estimate"], found["direct_variance"].fillna(np.inf)
        rows += found["g1"], found["g2"], found["g3"], 0 * slope, slope**2 * 2 * total**2 / 14
        gaps = intervals.about_estimates(intervals.Rows(*map(np.asarray, rows)), 14, 0.95)
        assert_allclose(gaps.T, found[["lower", "upper"]].sub(found["estimate"], axis=0), rtol=0.01)


def test_without_area_effects_the_default_interval_still_allows_for_them():
    table = GAPPY.assign(y=GAPPY["x"] + 0.1 * GAPPY["y"], v=1.0)
    found, normal = (
        fit_table(replace(MODEL, interval=k), table).table for k in ("posterior", "normal")
    )
    assert found["mse"].equals(normal["mse"])
    assert_allclose(normal["upper"] - normal["estimate"], 1.959964 * normal["se"], rtol=1e-6)
    assert ((found["upper"] - found["lower"]) > 1.3 * (normal["upper"] - normal["lower"]))[
        [11, 12]
    ].all()


def test_order_labels_and_units_do_not_matter():
    order = np.random.default_rng(0).permutation(16)
    table = GAPPY.assign(area="a" + GAPPY["area"].astype(str), y=GAPPY["y"] * 1e6 + 1e9)
    model = eblup.SpatialFayHerriot("y ~ x", "a" + BORDERS.astype(str))
    moved = fit_table(model, table.assign(v=table["v"] * 1e12).iloc[order]).table
    expected = fit_table(MODEL, GAPPY).table.iloc[order]
    assert_allclose((moved["estimate"] - 1e9) / 1e6, expected["estimate"], rtol=1e-7)
    assert_allclose(moved["mse"] / 1e12, expected["mse"], rtol=1e-6)


def test_the_blocks_hold_the_whole_precision_matrix():
    areas = pd.Index(np.random.default_rng(0).permutation(90))
    layout = Layout(np.arange(90), np.zeros(90, int), read_neighbours(lattice(18, 5), areas))
    (place, width), blocks = layout.band, layout.blocks
    assert width <= 16
    whole = np.zeros((7, 16, 7, 16))
    for i, (own, below) in enumerate(0.7 * blocks[:, 0] + 0.49 * blocks[:, 1]):
        whole[i, :, i], whole[i + 1, :, i], whole[i, :, i + 1] = own + np.eye(16), below, below.T
    a = layout.filter(0.7).toarray()
    assert_allclose(whole.reshape(112, 112)[np.ix_(place, place)], a.T @ a, atol=1e-14)


def test_a_survey_gives_the_fit_to_its_direct_estimates():
    units = AREAS.loc[GAPPY.dropna().index.repeat(6)].reset_index(drop=True)
    units["y"] += np.random.default_rng(1).standard_normal(len(units))
    survey, population = db.Survey(units, area="area"), AREAS[["area", "x"]].assign(N=500)
    result = fit_quietly(MODEL, survey, db.Population(population, area="area", size="N"))
    table = AREAS.assign(y=result.table["direct"], v=result.table["direct_variance"])
    assert_allclose(table["y"].dropna(), units.groupby("area")["y"].mean())
    columns = ["estimate", "mse"]
    assert_allclose(result.table[columns], fit_table(MODEL, table).table[columns], rtol=1e-6)


@pytest.mark.parametrize("kind", [eblup.ParametricBootstrap, eblup.NonparametricBootstrap])
def test_a_bootstrap_is_near_the_analytic_mse(kind):
    result = fit_table(MODEL, GAPPY, mse=kind(40, seed=1))
    ratio = result.table["mse"] / result.table.eval("g1 + g2 + g3")
    assert ratio.mean() == pytest.approx(1, abs=0.15)
    assert result.mse_method.startswith(kind.__name__.lower().replace("boot", " boot"))


def test_the_nonparametric_bootstrap_keeps_an_outlier_and_is_for_this_model_only(monkeypatch):
    drawn, refitted = [], spatial.FittedSpatial.refitted

    def watched(self, member, shocks, errors):
        drawn.extend([shocks, errors])
        return refitted(self, member, shocks, errors)

    monkeypatch.setattr(spatial.FittedSpatial, "refitted", watched)
    table, mse = (
        AREAS.assign(y=AREAS["y"] + 30 * (AREAS["area"] == 6)),
        eblup.NonparametricBootstrap(4, seed=0),
    )
    fit_table(MODEL, table, mse=mse)
    assert all(len(np.unique(pool)) <= 16 and 3 < pool.max() < np.sqrt(15) for pool in drawn)
    with pytest.raises(db.InputError, match="is for SpatialFayHerriot"):
        fit_table(eblup.FayHerriot("y ~ x"), AREAS, mse=mse)


def test_sums_of_areas_count_the_errors_that_neighbours_share(tmp_path):
    eblup.save(fit_table(MODEL, GAPPY.assign(N=10), size="N"), tmp_path / "fit.eblup")
    result = eblup.load(tmp_path / "fit.eblup")
    errors = Dense(GAPPY, W).results(theta_of(result), [0, 1])["errors"]
    np.fill_diagonal(errors, result.table["mse"])
    halves = eblup.aggregate(result, {area: area // 8 for area in range(16)}).table
    assert_allclose(halves["mse"], [errors[:8, :8].mean(), errors[8:, 8:].mean()], rtol=1e-8)
    assert eblup.benchmark(result, 8.5).table["estimate"].mean() == pytest.approx(8.5)


def test_the_diagnostics_see_uncorrelated_residuals():
    result = fit_table(MODEL, GAPPY)
    dense, evidence, seen = Dense(GAPPY, W), result._evidence, GAPPY["y"].notna()
    _, _, q, p, _ = dense.parts(theta_of(result))
    squares = np.nansum(evidence["residual"] ** 2 / evidence["residual_variance"])
    assert squares == pytest.approx(dense.y @ p @ dense.y)
    assert_allclose(evidence["loadings"].T @ evidence["loadings"], np.eye(2), atol=1e-9)
    without = Dense(GAPPY.assign(y=GAPPY["y"].where(seen & (GAPPY["area"] != 9))), W)
    change = without.results(theta_of(result), [0])["beta"] - result.params.to_numpy()
    assert evidence["cook"][9] == pytest.approx(change @ np.linalg.solve(q, change) / 2)
    tests = eblup.diagnose(result, neighbours=BORDERS).tests.set_index("test")
    assert tests.loc["Moran's I", "pvalue"] > 0.1
    assert "Centred area residuals" not in tests.index


def test_the_repr_leaves_out_the_neighbours():
    assert repr(MODEL) == "SpatialFayHerriot(formula='y ~ x', neighbours=<DataFrame>)"


def test_what_cannot_be_fitted_is_refused():
    many = pd.DataFrame({"area": range(5001), "x": np.arange(5001) % 7, "v": 1.0}).eval("y = area")
    star = pd.DataFrame({"area": 0, "neighbour": range(1, 1500)})
    for borders, table, message in [
        (BORDERS, many, "up to 5,000 areas.* 5,001"),
        (star, many[:1500], "link too many areas"),
        (BORDERS, AREAS[1:], "in the neighbours but not in the data: 0"),
        (BORDERS[:2], AREAS[:3], "3 direct estimates cannot give this model's 4"),
        (pd.DataFrame({"area": [11], "neighbour": [12]}), GAPPY, "No sampled area has a neighbour"),
        (None, AREAS, "needs neighbours"),
    ]:
        with pytest.raises(db.InputError, match=message):
            fit_table(eblup.SpatialFayHerriot("y ~ x", borders), table)
