"""Fay-Herriot from a survey: its smoothed variances, and the errors that rest on them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import design_based as db
import eblup
from tests.synthetic import fit_quietly

MODEL = eblup.FayHerriot("y ~ x", "moments")


def fit(rows, areas, model=MODEL, mse="analytic", **design):
    size = {"size": "N"} if "N" in areas else {}
    population = (db.Population if size else db.Population.from_means)(areas, area="a", **size)
    return fit_quietly(
        model, db.Survey(pd.DataFrame(rows), area="a", **design), population, mse=mse
    )


def rare(seed, n=200, slope=0.7, sd=0.3):
    """Counts of a rate near 5%, and the areas with their true `rate`."""
    rng = np.random.default_rng(seed)
    x = 0.04 * np.exp(0.7 * np.linspace(-1.8, 1.8, 60))
    rate = 0.04 * (x / 0.04) ** (slope / 0.7) * rng.lognormal(0, sd, 60)
    a = np.repeat(np.arange(60), n)
    areas = pd.DataFrame({"a": range(60), "x": x, "rate": rate})
    return {"a": a, "y": 1.0 * (rng.random(len(a)) < rate[a])}, areas


def spread_of_means(a, rng):
    return pd.DataFrame({"a": range(a.max() + 1), "x": rng.normal(size=a.max() + 1)})


@pytest.mark.parametrize("design", [{"strata": "a", "fpc": "N"}, {}])
def test_the_variances_keep_the_sampling_fraction(design):
    rng, a, size = np.random.default_rng(0), np.repeat(np.arange(40), 30), np.tile([33, 900], 20)
    rows = {"a": a, "N": size[a], "w": size[a] / 30, "y": rng.normal(size=len(a))}
    table = fit(rows, spread_of_means(a, rng).assign(N=size), weights="w", **design).table
    assert_allclose(table["direct_variance"], (1 - 30 / size) / 30, rtol=0.1)


def test_the_variances_keep_the_clusters_and_the_weights():
    rng, a, unit = np.random.default_rng(0), np.repeat(np.arange(60), 600), np.arange(36_000)
    psu, w = np.where(a % 3 == 0, unit // 12 * 12, unit), np.where(a % 3 == 1, 1 + unit % 2 * 8, 1)
    y = 0.4**0.5 * rng.normal(size=36_000)[psu] + 0.6**0.5 * rng.normal(size=36_000)
    rows = {"a": a, "psu": psu, "w": w, "y": y}
    table = fit(rows, spread_of_means(a, rng), weights="w", psu="psu").table
    assert_allclose(table["direct_variance"], np.tile([5.4, 1.64, 1], 20) / 600, rtol=0.15)


@pytest.mark.parametrize(("slope", "sd"), [(0.7, 0.3), (0.0, 0.7)])
def test_the_highest_rare_rates_are_covered_and_none_is_pulled_down(slope, sd):
    drawn = [rare(seed, slope=slope, sd=sd) for seed in range(20)]
    table = pd.concat([fit(*one).table.assign(rate=one[1]["rate"]) for one in drawn])
    high = table[table["rate"] > table["rate"].quantile(0.8)]
    assert high["rate"].between(high["lower"], high["upper"]).mean() > 0.89
    assert high["mse"].mean() > 0.7 * ((high["estimate"] - high["rate"]) ** 2).mean()
    assert table["estimate"].sum() == pytest.approx(table["direct"].sum(), rel=0.01)


def test_an_area_whose_units_vary_more_gets_its_own_error():
    rng, a = np.random.default_rng(0), np.repeat(np.arange(40), 100)
    sd = np.where(np.arange(40) < 8, 3.0, 1.0)
    rows = {"a": a, "y": 2 * rng.normal(size=40)[a] + sd[a] * rng.normal(size=len(a))}
    for mse in ("analytic", eblup.ParametricBootstrap(400, seed=1)):
        table = fit(rows, spread_of_means(a, rng), mse=mse).table
        assert_allclose(table["se"], sd / 10, rtol=0.3)


def test_effects_that_follow_the_level_equal_dense_generalised_least_squares():
    rows, areas = rare(0)
    result = fit(rows, areas, eblup.FayHerriot("y ~ x"))
    y, psi, gamma = (result.table[c].to_numpy() for c in ("direct", "direct_variance", "gamma"))
    x, effect = np.column_stack([np.ones(60), areas["x"]]), psi * gamma / (1 - gamma)
    assert effect[-1] > 10 * effect[0]
    assert np.exp(np.log(effect).mean()) == pytest.approx(result.variance_components["sigma2_u"])

    def restricted(factor):
        v = factor * effect + psi
        information = (x.T / v) @ x
        beta = np.linalg.solve(information, (x.T / v) @ y)
        llf = norm.logpdf(y, x @ beta, np.sqrt(v)).sum()
        return llf - np.linalg.slogdet(information)[1] / 2, llf, beta

    best, llf, beta = restricted(1.0)
    assert best > max(restricted(0.999)[0], restricted(1.001)[0])
    assert_allclose([result.llf, *result.params], [llf, *beta])
    assert_allclose(result.table["estimate"], gamma * y + (1 - gamma) * (x @ beta))


def test_the_bayesian_form_follows_the_level_too():
    rows, areas = rare(0)
    plain, bayes = fit(rows, areas), fit(rows, areas, eblup.BayesFayHerriot("y ~ x"))
    assert_allclose(bayes.table["direct_variance"], plain.table["direct_variance"])
    assert_allclose(bayes.draws(4000).std(), bayes.table["se"], rtol=0.08)
    drawn, gamma = bayes._draw(2000, 0)[0], bayes.table["gamma"]
    variance = bayes.table["direct_variance"] / (1 - gamma)
    assert_allclose(drawn.variance.mean(axis=0), variance, rtol=0.1)


def test_a_tiny_unsampled_areas_interval_holds_its_own_units_chance():
    rng, a = np.random.default_rng(0), np.repeat(np.arange(39), 200)
    areas = pd.DataFrame({"a": range(40), "x": rng.normal(size=40), "N": [10**5] * 39 + [4]})
    row = fit({"a": a, "y": rng.normal(size=len(a))}, areas).table.iloc[-1]
    assert row["upper"] - row["lower"] == pytest.approx(2 * 1.96 / 2, rel=0.05)


def test_a_studys_batch_equals_single_fits():
    rows, areas = rare(0)
    census = pd.DataFrame(rows).assign(
        x=lambda d: areas["x"].to_numpy()[d["a"]], psu=lambda d: d.index // 10
    )
    design, population = db.MultiStage("psu", 400, take=6), db.Population(census, area="a")
    study = db.study(
        census, area="a", design=design, estimators={"FH": MODEL}, replicates=3, seed=0
    )
    table = fit_quietly(MODEL, study.survey(2), population).table
    assert_allclose(study.estimates("FH").query("replicate == 2")["estimate"], table["estimate"])


def test_the_variances_keep_a_second_stage():
    rng, psu = np.random.default_rng(0), np.repeat(np.arange(200), 10)
    a, y = psu // 5, rng.normal(size=200)[psu] + rng.normal(size=2000)
    # Half of the areas have all their PSUs in the sample, and a quarter of the units in each.
    rows = {"a": a, "psu": psu, "unit": range(2000), "y": y, "M": 5 + a % 2 * 45, "K": 40}
    design = {"strata": "a", "psu": "psu", "ssu": "unit", "fpc": ["M", "K"]}
    table = fit(rows, spread_of_means(a, rng), **design).table
    expected = [0.75 / 50, 0.9 / 5 + 0.975 / 50]
    assert_allclose(table["direct_variance"], np.tile(expected, 20), rtol=0.2)
