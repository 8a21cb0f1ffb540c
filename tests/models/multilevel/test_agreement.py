"""Against lme4, glmmTMB, a long run of NUTS, and dense integrals."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logsumexp

import design_based as db
import eblup
from tests.models.multilevel.cases import AGAINST_NUTS, CENSUS, SAMPLE, against_nuts, fit, gaps

HERE = Path(__file__).parent
R = pd.read_csv(HERE / "r_fits.csv").set_index(["fit", "quantity"])["value"]
X, AGE, TRIALS = " ~ x + sex", " + (1 | age)", {"exposure": "t"}


def assert_as_r(result, name, rtol, atol):
    expected = R[name]
    for prefix, values in (("beta", result.params), ("se", result.bse)):
        assert_allclose(values, expected[[f"{prefix}{j}" for j in (1, 2, 3)]], rtol, atol)
    variances = result.variance_components
    assert_allclose(list(variances.values()), expected[list(variances)], rtol, atol)
    return result.llf - expected["llf"] - expected.get("saturated", 0)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("crossed", [False, True])
def test_normal_fits_equal_lmer(method, crossed):
    result = fit("y" + X + AGE * crossed, method=method)
    assert abs(assert_as_r(result, method + "-crossed" * crossed, 1e-5, 0)) < 1e-6


@pytest.mark.parametrize(
    ("outcome", "family", "options"), [("ill", "binomial", {}), ("visits", "poisson", TRIALS)]
)
def test_one_level_equals_glmer_with_25_nodes(outcome, family, options):
    result = fit(outcome + X, family, method="ml", clusters=False, **options)
    assert abs(assert_as_r(result, f"{family}-area", 0, 1e-3)) < 1e-3


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("binomial", "ill" + X, {}),
        ("binomial-crossed", "sick" + X + AGE, {}),
        ("poisson", "visits" + X, TRIALS),
        ("negative_binomial", "claims" + X, TRIALS),
        ("beta_binomial", "passed" + X, TRIALS),
        ("gamma", "spent" + X, {}),
    ],
)
def test_two_levels_are_near_glmmtmb(name, formula, options):
    # glmmTMB has Laplace's approximation for the PSUs too, which puts their variance low: by
    # 0.06 for six 0/1 outcomes. The next test shows which is right.
    result = fit(formula, name.removesuffix("-crossed"), method="ml", **options)
    expected, psu = R[name], result.variance_components["sigma2_psu"]
    assert_allclose(result.params, expected[["beta1", "beta2", "beta3"]], atol=0.01)
    assert_allclose(result.bse, expected[["se1", "se2", "se3"]], rtol=0.025)
    for key, value in result.variance_components.items():
        assert key == "sigma2_psu" or value == pytest.approx(expected[key], abs=0.005)
    assert 0 < psu - expected["sigma2_psu"] < (0.08 if name.startswith("bin") else 0.02)


LAWS = {
    "binomial": ("ill", lambda eta, t, d: stats.bernoulli(expit(eta))),
    "negative_binomial": (
        "claims",
        lambda e, t, d: stats.nbinom(1 / d, 1 / (1 + d * t * np.exp(e))),
    ),
    "beta_binomial": ("passed", lambda e, t, d: stats.betabinom(t, expit(e) / d, expit(-e) / d)),
}


@pytest.mark.parametrize("family", LAWS)
def test_the_likelihood_is_nearer_the_dense_integral_than_glmmtmbs(family):
    outcome, law = LAWS[family]
    result = fit(outcome + X, family, method="ml", **({} if family == "binomial" else TRIALS))
    v, z = result.variance_components, np.linspace(-5, 5, 41)
    weights = stats.norm.logpdf(z) - logsumexp(stats.norm.logpdf(z))
    eta = np.column_stack([np.ones(len(SAMPLE)), SAMPLE["x"], SAMPLE["sex"] == "m"]) @ result.params
    eta = eta[:, None, None] + v["sigma2_u"] ** 0.5 * z[:, None] + v["sigma2_psu"] ** 0.5 * z
    y, t = (SAMPLE[column].to_numpy()[:, None, None] for column in (outcome, "t"))
    rows = law(eta, t, v.get("dispersion")).logpmf(y).reshape(19, 4, 6, 41, 41)
    exact = logsumexp(logsumexp(rows.sum(axis=2) + weights, axis=3).sum(axis=1) + weights, axis=1)
    assert abs(result.llf - exact.sum()) < min(0.1, abs(R[family, "llf"] - exact.sum()) / 3)


@pytest.mark.parametrize("name", AGAINST_NUTS)
def test_posteriors_equal_a_long_run_of_nuts(name):
    nuts = pd.read_csv(HERE / "nuts.csv").query("case == @name")
    found = gaps(against_nuts(name).table, nuts).abs()
    assert found["estimate"].max() < 0.1
    assert (found.mean() < 0.1).all()
    # With a rare outcome, the step of one count is itself a tenth.
    assert found[["lower", "upper"]].max(axis=None) < 0.12


def test_without_psus_the_normal_model_is_the_nested_error_model():
    survey = db.Survey(SAMPLE, area="area")
    means = CENSUS.groupby("area").agg(x=("x", "mean"), N=("x", "size")).reset_index()
    for population in (
        db.Population(CENSUS, area="area"),
        db.Population(means, area="area", size="N"),
    ):
        ours = eblup.Multilevel("y ~ x", method="reml").fit(survey, population, mse=None)
        theirs = eblup.NestedError("y ~ x").fit(survey, population)
        columns = ["estimate", "gamma", "direct"]
        assert_allclose(ours.table[columns], theirs.table[columns], rtol=1e-6, atol=1e-9)
        assert_allclose([ours.llf, ours.aic, ours.bic], [theirs.llf, theirs.aic, theirs.bic])


@pytest.mark.parametrize("crossed", [False, True])
def test_normal_predictions_and_their_bootstrap_equal_the_dense_blup(crossed):
    bootstrap = {"mse": eblup.ParametricBootstrap(60, seed=1) if not crossed else None}
    result, seen = fit("y ~ x" + AGE * crossed, method="reml", fitting=bootstrap), SAMPLE.index
    v = result.variance_components["sigma2_e"] * np.eye(len(CENSUS))
    for column, name in (("area", "u"), ("psu", "psu"), ("age", "age"))[: 2 + crossed]:
        labels = CENSUS[column].to_numpy()
        v += result.variance_components[f"sigma2_{name}"] * (labels[:, None] == labels)
    x, means = np.column_stack([np.ones(len(v)), CENSUS["x"]]), np.eye(20)[CENSUS["area"]].T / 96
    gain = np.linalg.solve(v[np.ix_(seen, seen)], v[seen] @ means.T).T
    blup = means @ x @ result.params + gain @ (SAMPLE["y"] - x[seen] @ result.params)
    assert_allclose(result.table["estimate"], blup, rtol=1e-8)
    d = means @ x - gain @ x[seen]
    mse = np.diag(
        means @ v @ means.T - gain @ v[seen] @ means.T + d @ result.cov_params.values @ d.T
    )
    assert crossed or (result.table["mse"] / mse).mean() == pytest.approx(1, abs=0.1)
