import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.stats import norm

import design_based as db
import eblup
from benchmarks import coverage
from design_based.intervals import interval
from tests import dense_posterior
from tests.dense import MixedModel
from tests.problems import area_table, design_matrix, fit_areas, fit_units, units
from tests.synthetic import fit_quietly

LIMITS = ["lower", "upper"]
pytestmark = pytest.mark.filterwarnings("ignore:sigma2_u was estimated at 0")


def design(frame):
    return design_matrix(frame, "x")


def fit_with(table, kind, formula="y ~ x + g", **options):
    model = eblup.FayHerriot(formula, interval=kind)
    return model.fit_areas(table, area="area", variance="v", **options).table


def assert_limits(table, dense, level, tolerance):
    for area in (0, 3, 6):
        gaps = table.loc[area, LIMITS].to_numpy(float) - dense.interval(area, level)
        assert np.abs(gaps).max() < tolerance * table["se"][area]


@pytest.mark.parametrize(("areas", "sd_u"), [(9, 1.5), (24, 0), (24, 1.5), (24, 300)])
def test_the_default_for_areas_is_the_posterior_under_jeffreys_prior(areas, sd_u):
    table = area_table(areas=areas, sd_u=sd_u, unsampled=(3,))
    dense = dense_posterior.of_areas(table, design(table), "jeffreys")
    assert_limits(fit_areas(table, level=0.9).table, dense, 0.9, 1e-3)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_limits_count_a_second_peak_of_the_likelihood(method):
    """The precise areas agree, and the others are far apart."""
    table = area_table(areas=24, sd_u=0, unsampled=(3,))
    precise, noise = table.index >= 12, np.random.default_rng(1).normal(size=24)
    table["v"] = np.where(precise, 0.02, 1.0)
    table["y"] = 0 * table["y"] + noise * np.where(precise, 0.02**0.5, 4.2)
    dense = dense_posterior.of_areas(table, design(table), "jeffreys")
    assert (np.diff(np.sign(np.diff(np.log(dense.weights[300:600])))) < 0).sum() == 2
    assert_limits(fit_areas(table, method=method).table, dense, 0.95, 1e-3)


def test_areas_taken_whole_do_not_pull_the_posterior_into_their_spike():
    y = [10.00141, 10.00073, 10.00003, 9.99974, 11.84, 6.85, 9.83]
    y += [10.28, 9.07, 12.01, 9.3, 6.89, 11.38, 13.18]
    areas = pd.DataFrame({"area": range(14), "y": y, "N": [2] * 4 + [1000] * 10})
    sample = pd.concat([areas.assign(y=areas["y"] + gap, w=areas["N"] / 2) for gap in (-1, 1)])
    survey = db.Survey(sample, area="area", weights="w", strata="area", fpc="N")
    population = db.Population(areas, area="area", size="N")
    table = fit_quietly(eblup.FayHerriot("y ~ 1", smooth=False), survey, population).table
    # From a separate quadrature of 6,000 nodes.
    assert_allclose(table.loc[8, LIMITS].to_numpy(float), [8.344, 10.498], atol=0.01)


def test_the_limits_do_not_depend_on_what_found_the_range():
    table = area_table(areas=50)
    by_grid, by_search = (fit_areas(table, method=method).table for method in ("reml", "fh"))
    assert (by_grid[LIMITS] - by_search[LIMITS]).abs().max(axis=None) < 1e-4 * by_grid["se"].min()


@pytest.mark.parametrize(("sd_u", "scale"), [(0, None), (1.5, "k")])
def test_the_default_for_units_is_too(sd_u, scale):
    sample, census = units(sd_u=sd_u)
    dense = dense_posterior.of_units(sample, census, design, "jeffreys", scale)
    assert_limits(fit_units(sample, census, scale=scale).table, dense, 0.95, 5e-3)


def test_limits_follow_the_target_and_ignore_the_kind_of_model_mse():
    table, bootstrap = area_table(), eblup.ParametricBootstrap(20, seed=1)
    totals = fit_areas(table, target="total", size="N", mse=bootstrap).table[LIMITS]
    assert_allclose(totals, fit_areas(table).table[LIMITS].mul(table["N"], axis=0))
    assert fit_areas(table, mse=None).table[LIMITS].isna().all(axis=None)


def test_a_well_known_variance_gets_the_normal_interval_which_is_then_as_good():
    table = area_table(areas=600)
    found, normal = fit_with(table, "posterior"), fit_with(table, "normal")
    assert_allclose(found[LIMITS], normal[LIMITS])
    bayes = eblup.BayesFayHerriot("y ~ x + g", prior="jeffreys")
    exact = bayes.fit_areas(table, area="area", variance="v").table
    assert_allclose(found["upper"] - found["lower"], exact["upper"] - exact["lower"], rtol=0.01)


def test_yoshimori_lahiri_solves_each_areas_adjusted_score():
    table = area_table()
    seen, x, z = table["y"].notna().to_numpy(), design(table), norm.ppf(0.975)
    v, member = table["v"].to_numpy(), np.eye(len(table))[seen]
    model = MixedModel(
        x[seen], table["y"][seen].values, member, [member @ member.T], np.diag(v[seen])
    )
    found = fit_with(table, "yoshimori_lahiri")
    for area in (0, 5, 11):

        def score(a, i=area):
            w, q, _, _ = model.gls([a])
            adjustment = 2 / (a + v[i]) + (1 + z**2) * v[i] / (4 * a * (a + v[i]))
            return model.score([a], True)[0] + adjustment + np.trace(w @ w) * x[i] @ q @ x[i] / 2

        theta = [brentq(score, 1e-3, 1e3)]
        limits = norm.interval(0.95, model.prediction(theta, x)[area], model.g1(theta)[area] ** 0.5)
        assert_allclose(found.loc[area, LIMITS].to_numpy(float), limits, atol=1e-4)


def test_where_that_score_has_no_root_the_default_stands_in():
    table = area_table(areas=5, unsampled=())
    own, default = (fit_with(table, kind, "y ~ x") for kind in ("yoshimori_lahiri", "posterior"))
    assert_allclose(own[LIMITS], default[LIMITS])


def test_bootstrap_limits_are_quantiles_of_the_pivot():
    table, random = area_table(areas=12, unsampled=()), np.random.default_rng(0)
    bootstrap = eblup.ParametricBootstrap(20_000, seed=1, intervals=True)
    fit = fit_areas(table, "y ~ 1", "moments", mse=bootstrap)
    v, sigma2_u = table["v"].to_numpy(), fit.variance_components["sigma2_u"]
    truth = random.normal(0, sigma2_u**0.5, (200_000, 12))
    y = truth + random.normal(0, v**0.5, truth.shape)
    a = np.maximum(y.var(axis=1, ddof=1, keepdims=True) - v.mean(), 0)
    w, gamma = 1 / (a + v), a / (a + v)
    total = w.sum(axis=1, keepdims=True)
    estimate = gamma * y + (1 - gamma) * (w * y).sum(axis=1, keepdims=True) / total
    pivots = (truth - estimate) / np.sqrt(gamma * v + (1 - gamma) ** 2 / total)
    found = fit.table[LIMITS].sub(fit.table["estimate"], axis=0)
    found = found.div(np.sqrt(fit.table["g1"] + fit.table["g2"]), axis=0)
    assert_allclose(found, np.quantile(pivots, [0.025, 0.975], axis=0).T, rtol=0.035)


@pytest.mark.parametrize("draw", [coverage.fay_herriot, coverage.nested_error])
def test_the_default_covers_in_every_group(draw):
    fit, truth, _ = draw(0.25, 1500, 7)
    lower, upper = interval(
        *coverage.analytic(fit(slice(None), "moments", "posterior")), 0.95, None
    )
    covered = ((lower <= truth) & (truth <= upper)).mean(axis=0).reshape(-1, 3).mean(axis=1)
    assert ((covered > 0.93) & (covered < 0.97)).all()


def test_a_batch_gives_what_single_fits_give():
    batch = coverage.fay_herriot(0.25, 6, 0)[0](slice(None), "reml", "posterior")
    limits = np.stack(interval(*coverage.analytic(batch), 0.95, None), axis=2)
    for y, expected in zip(batch.y, limits, strict=True):
        table = pd.DataFrame({"area": range(15), "y": y, "v": coverage.PSI})
        assert_allclose(fit_with(table, "posterior", "y ~ 1")[LIMITS], expected, atol=1e-7)


def test_a_design_variance_keeps_its_own_interval():
    sample, census = units()
    inputs = db.Survey(sample, area="area"), db.Population(census, area="area")
    table = fit_quietly(eblup.NestedError("y ~ x"), *inputs, mse=db.Jackknife()).table.dropna()
    assert_allclose(table["lower"] + table["upper"], 2 * table["estimate"])


def test_too_few_replicates_for_the_level_are_refused():
    bootstrap = eblup.ParametricBootstrap(200, seed=1, intervals=True)
    with pytest.raises(db.InputError, match="at least 1,999"):
        fit_areas(area_table(), method="moments", mse=bootstrap, level=0.999)
