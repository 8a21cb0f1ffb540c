"""The table, which comes from quadrature, against many draws from the same posterior."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, polygamma

import design_based as db
import eblup
from eblup.models.multilevel.kernel.families import Binomial
from eblup.models.multilevel.kernel.links import Log, hermite
from eblup.models.multilevel.kernel.marginals import Marginals
from eblup.models.multilevel.kernel.prediction import POOLED, Bins, Predictor, Totals
from eblup.models.multilevel.kernel.projection import Projected
from tests.models.multilevel.area_cases import borders, mapped
from tests.models.multilevel.cases import clustered, fit, gaps, hard_problem

TABLES, DRAWS, TRIALS = clustered(3, areas=12, psus=30, sd_u=0.4), 20_000, {"exposure": "t"}


def assert_as_its_draws(result):
    table, draws = result.table, result.draws(DRAWS).to_numpy()
    assert_allclose((draws.mean(axis=0) - table["estimate"]) / table["se"], 0, atol=0.03)
    assert_allclose(draws.std(axis=0), table["se"], rtol=0.04)
    for beyond in (table["lower"].to_numpy() - draws, draws - table["upper"].to_numpy()):
        assert (beyond > 0).mean(axis=0).max() < 0.029
        assert (beyond > -1e-9).mean(axis=0).min() > 0.021


@pytest.mark.parametrize(
    ("outcome", "family", "options"),
    [
        ("y", "normal", {}),
        ("ill", "binomial", {}),
        ("passed", "beta_binomial", TRIALS),
        ("claims", "negative_binomial", TRIALS),
        ("spent", "gamma", {}),
    ],
)
def test_the_table_needs_no_draws_and_agrees_with_them(outcome, family, options):
    sample, census = TABLES[0], TABLES[1].query("area < 11")
    one, other = (
        fit(f"{outcome} ~ x", family, sample, census, draws=DRAWS, seed=seed, **options)
        for seed in (0, 1)
    )
    pd.testing.assert_frame_equal(one.table, other.table, check_exact=True)
    assert_as_its_draws(one)


def test_so_does_that_of_a_map_with_an_unsampled_area():
    model = eblup.AreaMultilevel("ill ~ x", "binomial", neighbours=borders(6), draws=DRAWS)
    assert_as_its_draws(model.fit_areas(mapped(1), area="area", exposure="n"))


def test_well_known_variances_need_only_their_peak(monkeypatch):
    random = np.random.default_rng(0)
    areas = pd.DataFrame({"area": range(2500), "n": 20, "x": random.normal(size=2500)})
    areas["y"] = random.binomial(20, expit(random.normal(-2 + areas["x"] / 2, 0.8)))
    model = eblup.AreaMultilevel("y ~ x", "binomial")
    peak = model.fit_areas(areas, area="area", exposure="n")
    monkeypatch.setattr("eblup.models.multilevel.kernel.estimation._SHARP", 0)
    nodes = model.fit_areas(areas, area="area", exposure="n")
    assert 0 < gaps(peak.table, nodes.table).abs().max(axis=None) < 0.03
    assert_allclose(peak.bse, nodes.bse, rtol=0.01)
    assert peak.variance_components == pytest.approx(nodes.variance_components, rel=0.01)


def test_draws_take_over_where_a_few_large_psus_make_up_an_area():
    tables = clustered(1, areas=8, psus=4, size=40, drawn=2, take=10, sd_v=1.5)
    one, other = (fit("ill ~ x", "binomial", *tables, draws=DRAWS, seed=s) for s in (0, 1))
    assert (one.table["se"] != other.table["se"]).all()
    assert_as_its_draws(one)


@pytest.mark.parametrize("left", [0, 1, 2, 5])
def test_limits_are_whole_counts_when_few_units_are_left(left):
    census = TABLES[1].groupby("area").head(20 + left)
    sample, total = census.groupby("area").head(20).assign(w=1.0), {"target": "total"}
    result = fit("ill ~ x", "binomial", sample, census, total, clusters=False, draws=DRAWS)
    table, draws = result.table, result.draws(DRAWS).to_numpy()
    assert_allclose(table[["lower", "upper"]], table[["lower", "upper"]].round(), atol=1e-9)
    assert (draws < table["lower"].to_numpy()).mean(axis=0).max() < 0.035
    assert (draws > table["upper"].to_numpy()).mean(axis=0).max() < 0.035
    assert_allclose(draws.std(axis=0), table["se"], rtol=0.04, atol=1e-9)


@pytest.mark.parametrize("chances", [[0.3], [0.99, 0.02], [0.9, 0.1, 0.3], [0.97, 0.95, 0.1, 0.05]])
def test_a_count_of_unlike_units_has_their_mean_and_variance(chances):
    p, ones = np.array(chances), np.ones(100_000)
    moments = p.mean() * ones, (p**2).mean() * ones
    counts = Binomial().count(np.random.default_rng(0), *moments, len(p) * ones)
    assert counts.mean() == pytest.approx(p.sum(), abs=0.01)
    assert counts.var() == pytest.approx(p @ (1 - p), rel=0.06)


@pytest.mark.parametrize(("units", "psus"), [(1, 1), (5, 1), (20, 2)])
def test_a_few_units_in_pooled_psus_have_the_exact_variance(units, psus):
    size, one = np.array([float(units)]), np.ones((1, 1))
    bins = Bins(np.array([0]), size, size, one, np.zeros(1), np.array([[POOLED]]), one / psus)
    predictor = Predictor(Binomial(), bins, 1)
    totals = predictor.expected(np.ones(1), -one / 2, np.empty((0, 1)))
    table = Marginals(Binomial(), size, True, [Projected(one[0], totals, 0 * size)], one[0])
    many = Totals(*(np.repeat(values, 100_000, axis=1) for values in totals))

    z, weights = hermite(40)
    first, second = (weights @ expit(z - 0.5) ** power for power in (1, 2))
    exact = units * (first - second) + units**2 / psus * (second - first**2)
    assert table.variance[0] == pytest.approx(exact, rel=0.002)
    assert predictor.drawn(np.random.default_rng(0), many).var() == pytest.approx(exact, rel=0.015)


def test_a_negative_mean_of_an_endless_population_overflows_nothing():
    sample, census = (table.assign(y=table["y"] - 20) for table in TABLES)
    means = db.Population.from_means(
        census.groupby("area", as_index=False)["x"].mean(), area="area"
    )
    assert (fit("y ~ x", "normal", sample, means, clusters=False).table["upper"] < 0).all()


def test_no_mean_comes_from_the_furthest_tail_alone():
    family, sample, census = hard_problem(36)
    with pytest.warns(db.EstimationWarning):
        result = fit("y ~ x", family, sample, census)
    assert_allclose(result.table["estimate"], result.draws(10_000).mean(), rtol=0.5)


def test_the_draws_do_not_depend_on_what_was_asked_first():
    one, other = (fit("ill ~ x", "binomial", *TABLES, draws=200) for _ in range(2))
    eblup.diagnose(other)
    pd.testing.assert_frame_equal(one.draws(200), other.draws(200), check_exact=True)


def test_the_variances_draws_are_smooth_about_their_mean():
    result = fit("ill ~ x", "binomial", *TABLES, draws=2000)
    drawn = np.asarray(result.to_arviz(draws=2000).posterior["sigma2_u"]).ravel()
    assert len(set(drawn)) == 2000
    assert drawn.mean() == pytest.approx(result.variance_components["sigma2_u"], rel=0.08)


def test_the_cumulants_of_a_log_gamma_variable():
    shape = np.geomspace(0.05, 1e4, 30)
    expected = [polygamma(0, shape) - np.log(shape), polygamma(1, shape), polygamma(2, shape)]
    assert_allclose(Log().cumulants(np.ones(30), 1 / shape), expected, rtol=0.005)
