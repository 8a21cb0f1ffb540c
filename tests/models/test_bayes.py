import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import design_based as db
import eblup
from tests import dense_posterior
from tests.problems import area_table, assert_same, design_matrix, units
from tests.synthetic import POPULATION, SAMPLE, fit_quietly, survey_of

CAUCHY, BOUNDED = stats.halfcauchy(scale=2), stats.uniform(0, 1)
PRIORS = {
    "flat": ("flat", lambda ratio: 1),
    "flat_sd": ("flat_sd", lambda ratio: ratio**-0.5),
    "jeffreys": ("jeffreys", "jeffreys"),
    "cauchy": (CAUCHY, lambda ratio: CAUCHY.pdf(ratio**0.5) * ratio**-0.5),
}


def design(frame):
    return design_matrix(frame, "x")


def fit_areas(table, formula="y ~ x + g", prior="flat", **options):
    model = eblup.BayesFayHerriot(formula, prior=prior)
    return model.fit_areas(table, area="area", variance="v", **options)


def fit_units(prior="flat", scale=None, **options):
    sample, census = units()
    model = eblup.BayesNestedError("y ~ x + g", prior=prior, error_scale=scale)
    return model.fit(db.Survey(sample, area="area"), db.Population(census, area="area"), **options)


def assert_posterior(fit, dense):
    table = fit.table
    assert_allclose(table["estimate"], dense.mean, rtol=1e-8)
    assert_allclose(table["mse"], np.diag(dense.covariance), rtol=1e-6, atol=1e-25)
    assert_allclose(fit.params, dense.beta, rtol=1e-7)
    assert_allclose(fit.cov_params, dense.beta_covariance, rtol=1e-6, atol=1e-9)
    for name, value in fit.variance_components.items():
        assert_allclose(value, getattr(dense, name), rtol=1e-6)
    for area in (0, 3, 6):
        limits = table.loc[area, ["lower", "upper"]].to_numpy(float)
        assert_allclose(limits, dense.interval(area, fit.level), rtol=1e-7)
        threshold = dense.mean[area] + 0.4
        assert_allclose(fit.exceedance(threshold)[area], 1 - dense.below(area, threshold), 1e-6)


@pytest.mark.parametrize("sd_u", [0, 1.5])
@pytest.mark.parametrize("name", PRIORS)
def test_areas_equal_the_dense_posterior(name, sd_u):
    table, (prior, density) = area_table(sd_u=sd_u), PRIORS[name]
    dense = dense_posterior.of_areas(table, design(table), density)
    assert_posterior(fit_areas(table, prior=prior, level=0.999), dense)


@pytest.mark.parametrize(("name", "scale"), [("flat", None), ("jeffreys", "k"), ("cauchy", "k")])
def test_units_equal_the_dense_posterior(name, scale):
    prior, density = PRIORS[name]
    fit = fit_units(prior, scale)
    assert_posterior(fit, dense_posterior.of_units(*units(), design, density, scale))
    whole = fit.table.iloc[4]
    assert (whole["mse"], whole["lower"], whole["upper"]) == (0, *[whole["estimate"]] * 2)


def test_a_bounded_prior_bounds_the_draws():
    sigma2_u = fit_areas(area_table(), prior=BOUNDED).to_arviz().posterior["sigma2_u"]
    assert 0.99 < sigma2_u.max() <= 1


@pytest.mark.parametrize("kind", ["areas", "units"])
def test_draws_and_sums_follow_the_joint_posterior(kind):
    if kind == "areas":
        table = area_table()
        fit, size = fit_areas(table, target="total", size="N"), table["N"].to_numpy()
        dense = dense_posterior.of_areas(table, design(table), PRIORS["flat"][1])
    else:
        fit, size = fit_units(target="total"), np.bincount(units()[1]["area"])
        dense = dense_posterior.of_units(*units(), design, PRIORS["flat"][1])
    assert_allclose(eblup.aggregate(fit, None).table["mse"], size @ dense.covariance @ size, 1e-6)
    draws = fit.draws(40_000, seed=1) / size
    sd = np.sqrt(np.diag(dense.covariance)) + 1e-9
    assert np.abs((draws.mean() - dense.mean) / sd).max() < 4 / 200
    assert np.abs((draws.cov() - dense.covariance) / sd / sd[:, None]).max(axis=None) < 0.04
    assert draws.equals(fit.draws(40_000, seed=1) / size)


def test_ranks_are_quantiles_of_the_draws_ranks():
    fit = fit_areas(area_table(), level=0.8)
    ranks, found = stats.rankdata(fit.draws(1001, seed=2), axis=1), fit.ranks(draws=1001, seed=2)
    assert (np.sort(ranks, axis=0)[[100, 500, 900]] == found[["lower", "rank", "upper"]].T).all(
        axis=None
    )


@pytest.mark.filterwarnings("ignore:Estimated shape parameter", "ignore::FutureWarning")
@pytest.mark.parametrize("kind", ["areas", "units"])
def test_arviz_takes_the_posterior_as_it_is(kind):
    az = pytest.importorskip("arviz")
    table = area_table().assign(area=lambda t: "a" + t["area"].astype(str))
    fit = fit_areas(table) if kind == "areas" else fit_units()
    data, seen = fit.to_arviz(), fit.table[fit.table["n"] != 0]
    assert data.posterior["area"].values.tolist() == fit.table["area"].tolist()
    assert_allclose(data.observed_data["y"], seen["direct"])
    summary = az.summary(data, var_names=["beta", "sigma2_u"], round_to=6)
    expected = [*fit.params, fit.variance_components["sigma2_u"]]
    assert (np.abs(summary["mean"] - expected) < 4 * summary["sd"] / 4000**0.5).all()
    assert az.loo(data, pointwise=True).pareto_k["area"].values.tolist() == seen["area"].tolist()
    az.plot_forest(data, var_names=["theta"])
    (az.plot_ppc if hasattr(az, "plot_ppc") else az.plot_ppc_dist)(
        data.isel(draw=slice(15), missing_dims="ignore")
    )
    plt.close("all")

    rows = table.dropna() if kind == "areas" else units()[0]
    x = pd.DataFrame(design(rows)).groupby(rows["area"].to_numpy(), sort=False).mean()
    draw = data.posterior.isel(chain=1, draw=7)
    noise = rows["v"] if kind == "areas" else float(draw["sigma2_e"]) / seen["n"]
    law = stats.norm(x @ draw["beta"].values, np.sqrt(float(draw["sigma2_u"]) + noise))
    assert_allclose(data.log_likelihood["y"][1, 7], law.logpdf(seen["direct"]))
    replicates = data.posterior_predictive["y"].values.reshape(4000, -1)
    assert np.abs((replicates.mean(0) - x @ fit.params.values) / replicates.std(0)).max() < 0.07


def test_without_arviz_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match="extra 'bayes'"):
        fit_areas(area_table()).to_arviz()


def test_a_saved_posterior_answers_as_before(tmp_path):
    fit = fit_units(CAUCHY)
    eblup.save(fit, tmp_path / "fit.eblup")
    loaded = eblup.load(tmp_path / "fit.eblup")
    assert loaded.draws(50).equals(fit.draws(50))
    assert loaded.exceedance(15).equals(fit.exceedance(15))
    assert len(eblup.diagnose(loaded).tests) > 2


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_units_of_measure_do_not_matter(factor):
    table = area_table()
    scaled = table.assign(y=table["y"] * factor, v=table["v"] * factor**2)
    assert_same(fit_areas(scaled), fit_areas(table), factor)


def test_thousands_of_areas_come_close_to_the_eblup():
    table = area_table(areas=5000)
    expected = eblup.FayHerriot("y ~ x + g", "moments").fit_areas(table, area="area", variance="v")
    found = fit_areas(table).table
    assert ((found["estimate"] - expected.table["estimate"]).abs() < 0.05 * found["se"]).all()
    assert_allclose(found["mse"], expected.table["mse"], rtol=0.03)


@pytest.mark.parametrize(
    ("areas", "unsampled", "message"),
    [(4, (), "is improper"), (7, (0,), "variance of unsampled areas")],
)
def test_too_few_areas_for_the_prior_are_refused(areas, unsampled, message):
    table = area_table(areas=areas, unsampled=unsampled)
    with pytest.raises(db.InputError, match=message):
        fit_areas(table, "y ~ x")
    assert np.isfinite(fit_areas(table, "y ~ x", "jeffreys").table["upper"]).all()


def test_a_mean_that_does_not_exist_is_infinite():
    fit = fit_areas(area_table(areas=4, unsampled=()), "y ~ 1")
    assert (fit.variance_components["sigma2_u"], fit.bse.iloc[0]) == (np.inf, np.inf)


def test_exact_areas_keep_their_values_unless_they_leave_no_posterior():
    table = area_table()
    table.loc[:1, "v"] = 0
    with pytest.warns(db.EstimationWarning, match="zero_variance"):
        fit = fit_areas(table, "y ~ x")
    x = design(table)[:, :2]
    dense = dense_posterior.of_areas(table.assign(v=table["v"] + 1e-9), x, PRIORS["flat"][1])
    assert_allclose(fit.table["estimate"], dense.mean, rtol=1e-6)
    table.loc[:1, "y"] = 12
    with pytest.raises(db.InputError, match="improper.*Smooth"):
        fit_areas(table, "y ~ 1")


@pytest.mark.parametrize("model", [eblup.BayesFayHerriot, eblup.BayesNestedError])
def test_a_survey_gives_a_posterior_and_a_jackknife_but_no_parametric_bootstrap(model):
    estimator, inputs = model("y ~ z", prior="jeffreys"), (survey_of(SAMPLE), POPULATION)
    own, jackknife = (fit_quietly(estimator, *inputs, mse=m) for m in ("analytic", db.Jackknife()))
    assert_allclose(jackknife.table["estimate"], own.table["estimate"])
    assert (jackknife.table["mse"][:6] > 0).all()
    with pytest.raises(db.InputError, match="mse='analytic'"):
        estimator.fit(*inputs, mse=eblup.ParametricBootstrap())


@pytest.mark.parametrize("prior", ["jefreys", 3, stats.uniform(-2, 1)])
def test_a_bad_prior_is_refused(prior):
    with pytest.raises(db.InputError, match="prior"):
        eblup.BayesFayHerriot("y ~ 1", prior=prior)


def test_a_prior_is_recorded_by_name_and_one_far_from_the_data_is_blamed():
    assert "prior=halfcauchy(scale=2)" in fit_areas(area_table(), prior=CAUCHY).estimator
    with pytest.raises(db.InputError, match="the prior has no mass"):
        fit_areas(area_table(), prior=stats.uniform(1e9, 1e9))


@pytest.mark.parametrize("model", [eblup.BayesFayHerriot, eblup.BayesNestedError])
def test_an_enumerated_area_of_zeros_is_exactly_0(model):
    sample, census = units()
    sample["y"] *= sample["area"] != 4
    inputs = db.Survey(sample, area="area"), db.Population(census, area="area")
    fit = fit_quietly(model("y ~ x"), *inputs, mse=db.Jackknife())
    assert [*fit.table.loc[4, ["estimate", "mse"]], fit.exceedance(0)[4]] == [0, 0, 0]


def test_a_part_of_another_estimator_says_why_it_has_no_posterior():
    both = db.Composite(db.Direct("y"), eblup.BayesFayHerriot("y ~ z"), 0.5)
    with pytest.raises(db.InputError, match="variance of unsampled areas"):
        both.fit(survey_of(SAMPLE), POPULATION, mse=None)
