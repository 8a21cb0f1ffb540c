"""`AreaMultilevel` and BYM2, against R, NUTS and dense matrices."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import design_based as db
import eblup
from eblup import AreaMultilevel
from eblup.models.multilevel import effects
from tests.models.multilevel import cases
from tests.models.multilevel.area_cases import (
    AGAINST_NUTS,
    LAGS,
    against_nuts,
    borders,
    map_covariance,
    mapped,
    panel,
)

HERE = Path(__file__).parent
PANEL, MAPPED, BORDERS = panel(), mapped(), borders(6)
PERIODS = {"area": "area", "time": "time", "variance": "psi"}


def dense(table, covariance, beta):
    """The log-likelihood, the best predictions, and each row's gap from the others' prediction."""
    seen, mean = table["y"].notna().to_numpy(), beta.iloc[0] + beta.iloc[1] * table["x"].to_numpy()
    v = (covariance + np.diag(table["psi"]))[np.ix_(seen, seen)]
    residual = (table["y"].to_numpy() - mean)[seen]
    solved = np.linalg.solve(v, residual)
    llf = stats.multivariate_normal(cov=v).logpdf(residual)
    return llf, mean + covariance[:, seen] @ solved, solved / np.linalg.inv(v).diagonal()


@pytest.mark.parametrize("name", ["metafor-reml", "metafor-ml", "sae2-reml"])
def test_correlated_errors_agree_with_r(name):
    wanted = pd.read_csv(HERE / "r_panel.csv").query("fit == @name").set_index("quantity")["value"]
    model = AreaMultilevel("y ~ x + C(time)", method=name.split("-")[1])
    fit = model.fit_areas(PANEL, **PERIODS, error_correlation=LAGS, mse=None)
    assert fit.estimator == f"{model!r} with error_correlation={list(LAGS)}"
    found = dict(fit.variance_components)
    columns = {
        "beta": fit.params,
        "se": np.sqrt(np.diag(fit.cov_params)),
        "estimate": fit.table["estimate"],
    }
    found |= {f"{k}{i + 1}": v for k, values in columns.items() for i, v in enumerate(values)}
    assert_allclose(pd.Series(found)[wanted.index], wanted, atol=1e-5)


@pytest.mark.parametrize("name", AGAINST_NUTS)
def test_a_map_agrees_with_a_long_run_of_nuts(name):
    nuts = pd.read_csv(HERE / "nuts_map.csv").query("case == @name")
    found = cases.gaps(against_nuts(name).table, nuts).abs()
    assert (found.max() < 0.1).all()


def test_a_map_in_parts_with_an_island_agrees_with_dense_matrices():
    model = AreaMultilevel("y ~ x", neighbours=BORDERS, method="ml")
    fit = model.fit_areas(MAPPED, area="area", variance="psi", mse=None)
    whole, phi = fit.variance_components.values()

    def at(whole, phi):
        return dense(MAPPED, whole * (phi * map_covariance(6) + (1 - phi) * np.eye(37)), fit.params)

    llf, estimates, left_out = at(whole, phi)
    assert_allclose(fit.llf, llf, atol=1e-5)
    assert_allclose(fit.table["estimate"], estimates, atol=1e-5)
    assert_allclose(fit._evidence["residual"][MAPPED["y"].notna()], left_out, atol=1e-5)
    assert all(at(whole + a, phi + b)[0] < llf for a, b in np.r_[np.eye(2), -np.eye(2)] / 100)


def test_a_random_walk_forecasts_as_dense_matrices_do():
    table = panel(trend=0.7).query("time != 3").sample(frac=1, random_state=0)
    table = table.assign(y=table["y"].where((table["time"] < 5) & (table["area"] != 4)))
    model = AreaMultilevel("y ~ x", time_effects="random_walk", method="ml")
    with pytest.warns(db.EstimationWarning, match="not evenly spaced"):
        fit = model.fit_areas(table, **PERIODS, mse=None)
    area, trend, own = fit.variance_components.values()
    a, t = table["area"].to_numpy(), table["time"].to_numpy()
    walk, same = np.minimum(t[:, None], t), a[:, None] == a
    llf, estimates, _ = dense(table, trend * walk + same * (area + own * walk), fit.params)
    assert_allclose(fit.llf, llf, atol=1e-8)
    assert_allclose(fit.table["estimate"], estimates, atol=1e-8)
    assert (fit.table["flag"].str.contains("no_sample") == table["y"].isna().to_numpy()).all()


def test_without_a_map_or_time_it_is_fay_herriot():
    ours, theirs = (
        kind("y ~ x", method="reml").fit_areas(MAPPED, area="area", variance="psi", mse=None).table
        for kind in (AreaMultilevel, eblup.FayHerriot)
    )
    columns = ["estimate", "synthetic", "gamma"]
    assert_allclose(ours[columns], theirs[columns], atol=1e-6)


def test_proportions_of_0_and_1_are_taken_as_they_are():
    counts = MAPPED.assign(ill=np.r_[0, MAPPED["n"][1], MAPPED["ill"][2:]]).eval("p = ill / n")
    shares = AreaMultilevel("p ~ x", "binomial").fit_areas(counts, area="area", effective_n="n")
    whole = AreaMultilevel("ill ~ x", "binomial").fit_areas(counts, area="area", exposure="n")
    columns = ["estimate", "lower", "upper"]
    assert_allclose(shares.table[columns], whole.table[columns], rtol=1e-6)
    assert ((shares.table[columns] > 0) & (shares.table[columns] < 1)).all(axis=None)


def test_a_survey_gives_effective_sizes_that_allow_for_its_clusters():
    sample, census = cases.clustered(areas=60, sd_v=1.5, sd_u=0.3)
    population, model = db.Population(census, area="area"), AreaMultilevel("ill ~ 1", "binomial")
    sizes = []
    for psu in (None, "psu"):
        table = model.fit(db.Survey(sample, area="area", psu=psu, weights="w"), population).table
        sizes.append(sample["ill"].var() / table["direct_variance"].mean())
    assert 24 <= sizes[0] < 24 * 4 / 3 * 1.2  # a quarter of the units were taken
    assert sizes[1] < sizes[0] * 0.7


def test_the_bootstrap_draws_a_map_and_comes_near_the_posterior():
    fits = [
        AreaMultilevel("y ~ x", neighbours=BORDERS, method=method).fit_areas(
            MAPPED, area="area", variance="psi", mse=mse
        )
        for method, mse in [("reml", eblup.ParametricBootstrap(30, seed=0)), ("bayes", "analytic")]
    ]
    assert (fits[0].table["mse"] / fits[1].table["mse"]).mean() == pytest.approx(1, abs=0.15)


def test_units_on_a_map_agree_with_their_areas_counts():
    seen = MAPPED.dropna()
    population = db.Population(MAPPED[["area", "x"]].assign(N=10**8), area="area", size="N")
    model = eblup.Multilevel("ill ~ 1", "binomial", exposure="n", neighbours=BORDERS)
    units = model.fit(db.Survey(seen, area="area"), population)
    areas = AreaMultilevel("ill ~ 1", "binomial", neighbours=BORDERS).fit_areas(
        MAPPED, area="area", exposure="n"
    )
    assert cases.gaps(units.table, areas.table).abs().mean().max() < 0.05
    assert units.variance_components == pytest.approx(areas.variance_components, rel=0.01)


def test_an_estimate_without_variance_is_kept_and_given_no_error():
    table = MAPPED.assign(psi=np.r_[0, MAPPED["psi"][1:]])
    with pytest.warns(db.EstimationWarning):
        first = AreaMultilevel("y ~ x").fit_areas(table, area="area", variance="psi").table.iloc[0]
    assert (first["estimate"], first["flag"]) == (pytest.approx(table["y"][0]), "zero_variance")
    assert first[["mse", "lower", "upper"]].isna().all()


@pytest.mark.parametrize(
    ("model", "columns", "words"),
    [
        (AreaMultilevel("ill ~ x", "binomial"), {"variance": "psi"}, "effective_n= or exposure="),
        (AreaMultilevel("ill ~ x", "binomial"), {"effective_n": "n"}, "A proportion lies from 0"),
        (AreaMultilevel("psi ~ x", "poisson"), {"exposure": "n"}, "not a whole number"),
        (AreaMultilevel("y ~ x", "poisson"), {"exposure": "n"}, "is negative"),
        (AreaMultilevel("y ~ x", time_effects="ar1"), {"variance": "psi"}, "name time="),
        (AreaMultilevel("y ~ x"), {"variance": "psi", "time": "n"}, "in 2 periods"),
    ],
)
def test_a_table_that_does_not_suit_the_model_is_refused(model, columns, words):
    with pytest.raises(db.InputError, match=words):
        model.fit_areas(MAPPED, area="area", **columns)


def test_impossible_correlations_and_too_large_a_map_are_refused(monkeypatch):
    with pytest.raises(db.InputError, match="impossible"):
        AreaMultilevel("y ~ x").fit_areas(PANEL, **PERIODS, error_correlation=[0.9, -0.9])
    monkeypatch.setattr(effects, "LARGEST_MAP", 30)
    with pytest.raises(db.InputError, match="up to 30 areas"):
        AreaMultilevel("y ~ x", neighbours=BORDERS).fit_areas(MAPPED, area="area", variance="psi")


@pytest.mark.filterwarnings("ignore:.*estimated at 0")
def test_the_residuals_of_a_large_panel_are_exact():
    table = panel(areas=100)
    fit = AreaMultilevel("y ~ x", method="ml").fit_areas(table, **PERIODS, mse=None)
    area, trend, own, rho = fit.variance_components.values()
    a, t = table["area"].to_numpy(), table["time"].to_numpy()
    within = area + own / (1 - rho**2) * rho ** np.abs(t[:, None] - t)
    covariance = trend * np.minimum(t[:, None], t) + (a[:, None] == a) * within
    assert_allclose(fit._evidence["residual"], dense(table, covariance, fit.params)[2], atol=1e-4)


def test_the_diagnostics_find_a_map_that_was_left_out_and_no_fault_in_one_that_was_not():
    table, pairs = mapped(0, side=12, phi=0.95), borders(12)
    concerns = []
    for given in (None, pairs):
        model = AreaMultilevel("y ~ x", neighbours=given, draws=100)
        tests = eblup.diagnose(
            model.fit_areas(table, area="area", variance="psi"), neighbours=pairs
        ).tests
        assert "Centred area residuals" not in tests["test"].tolist()
        concerns.append(tests.set_index("test")["concern"]["Moran's I"])
    assert concerns == [True, False]
