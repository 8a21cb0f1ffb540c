"""The nested-error model with survey weights, and the Fuller-Harter model."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import t

import design_based as db
import eblup
from design_based.sample import Sample
from design_based.totals import Stack
from eblup.kernels import posterior
from tests import dense
from tests.models.test_plans import setting, stack_of
from tests.problems import area_means, assert_same, design_matrix, units

WEIGHTINGS = ["precision", "means", "pseudo"]
RATIO = eblup.FullerHarter("y", "x")


def survey(sample):
    return db.Survey(sample, area="area", weights="w")


def uneven():
    sample, census = units()
    return sample.assign(w=np.random.default_rng(1).uniform(1, 9, len(sample))), census


@pytest.mark.parametrize("weighting", WEIGHTINGS)
@pytest.mark.parametrize("scale", [None, "k"])
def test_weighted_fits_equal_dense_ones(weighting, scale):
    sample, census = uneven()
    x, y, w = design_matrix(sample, "x"), sample["y"].to_numpy(), sample["w"].to_numpy()
    s = (sample["k"].to_numpy() ** 2 if scale else 1 + 0 * w) / w ** (weighting == "precision")
    model = dense.nested_error(x, y, sample["area"], 14, np.sqrt(s))
    theta = dense.nested_error_components(model, "reml")[0]
    mean = model.z.T * (1 / s if weighting == "precision" else w)
    mean /= np.maximum(mean.sum(axis=1, keepdims=True), 1e-300)
    gamma, (inverse, q, _, _) = np.diag(model.weights(theta) @ model.z), model.gls(theta)
    to_beta = q @ x.T @ inverse
    if weighting == "pseudo":
        gamma = mean.any(axis=1) * theta[0] / (theta[0] + theta[1] * mean**2 @ s)
        z = w[:, None] * (x - model.z @ (gamma[:, None] * mean @ x))
        to_beta = np.linalg.solve(z.T @ x, z.T)
    rows = pd.DataFrame(design_matrix(census, "x")).groupby(census["area"]).mean().to_numpy()
    own, v = gamma[:, None] * mean, model.v(theta)
    shared = (rows - own @ x) @ to_beta

    def variance(linear):
        return np.diag(linear @ v @ linear.T - 2 * theta[0] * linear @ model.z) + theta[0]

    estimator = eblup.NestedError("y ~ x + g", "reml", weighting, scale)
    fit = estimator.fit(survey(sample), db.Population(census, area="area"))
    table, rest = fit.table.drop(index=4), np.arange(14) != 4
    expected = {
        "estimate": (own + shared) @ y,
        "gamma": gamma,
        "g1": variance(own),
        "g2": np.diag(shared @ v @ shared.T),
    }
    for name, values in expected.items():
        assert_allclose(table[name], values[rest], rtol=1e-7, atol=1e-10, err_msg=name)
    assert_allclose(fit.cov_params, to_beta @ v @ to_beta.T, rtol=1e-7)
    if weighting != "pseudo":
        cross = variance(own + shared) - expected["g1"] - expected["g2"]
        means = db.Population.from_means(
            area_means(census.join(pd.get_dummies(census["g"], dtype=float))), area="area"
        )
        coded = survey(sample.join(pd.get_dummies(sample["g"], dtype=float)))
        large = eblup.NestedError("y ~ x + b + c", "reml", weighting, scale).fit(coded, means)
        assert_allclose(large.table["correction"], cross, atol=1e-9)
    assert fit.llf == pytest.approx(model.llf(theta, restricted=True))
    assert fit.table.loc[4, "estimate"] == pytest.approx(sample.query("area == 4")["y"].mean())
    assert fit.table.loc[4, "mse"] == 0


@pytest.mark.parametrize("weighting", WEIGHTINGS)
@pytest.mark.parametrize("method", ["ml", "moments"])
def test_equal_weights_change_nothing(weighting, method):
    sample, census = units()
    data = survey(sample.assign(w=7e4)), db.Population.from_means(area_means(census), area="area")
    weighted, plain = (eblup.NestedError("y ~ x", method, w) for w in (weighting, "none"))
    found, expected = weighted.fit(*data), plain.fit(*data)
    assert_same(found, expected)
    assert_allclose(found.table[["lower", "upper"]], expected.table[["lower", "upper"]], rtol=1e-7)


@pytest.mark.parametrize("weighting", WEIGHTINGS)
def test_the_interval_tends_to_the_normal_one_as_the_variances_become_known(weighting, monkeypatch):
    sample, census = uneven()
    data = survey(sample), db.Population(census, area="area")
    model = eblup.NestedError("y ~ x + g", weighting=weighting)
    fit, normal = model.fit(*data), replace(model, interval="normal").fit(*data).table
    assert_allclose(normal["upper"] - normal["estimate"], 1.959964 * normal["se"], rtol=1e-6)
    assert not np.allclose(fit.table["upper"], normal["upper"], rtol=1e-3)

    def known(hierarchy, *_):
        sigma2_u, sigma2_e = fit.variance_components.values()
        return posterior.condition(hierarchy, np.array([[sigma2_u / sigma2_e]])), np.ones((1, 1))

    monkeypatch.setattr(posterior, "integrate", known)
    table = model.fit(*data).table
    half = t.ppf(0.975, len(sample) - len(fit.params)) * table.eval("g1 + g2 + g4") ** 0.5
    assert_allclose(table["upper"] - table["estimate"], half, rtol=1e-6, atol=1e-12)
    assert_allclose(table["estimate"] - table["lower"], half, rtol=1e-6, atol=1e-12)


def test_pseudo_totals_add_up_to_the_regression_estimate():
    sample, census = units(n=(3, 1, 2, 3, 5, 8, 12, 4, 6, 2, 7, 2, 9, 5))
    sample, census = sample.query("area != 4"), census.query("area != 4")
    size = sample["area"].map(census.groupby("area").size())
    sample = sample.assign(w=sample["w"] * size / sample.groupby("area")["w"].transform("sum"))
    model = eblup.NestedError("y ~ x + g", weighting="pseudo")
    fit = model.fit(survey(sample), db.Population(census, area="area"), target="total")
    gap = design_matrix(census, "x").sum(axis=0) - sample["w"] @ design_matrix(sample, "x")
    expected = sample["w"] @ sample["y"] + gap @ fit.params
    assert fit.table["estimate"].sum() == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(
    "model", [*(eblup.NestedError("y ~ x", "reml", w, "k") for w in WEIGHTINGS), RATIO], ids=repr
)
def test_batches_equal_single_fits(model):
    sample, population = setting()
    frequencies = np.random.default_rng(0).integers(0, 3, (3, len(sample)))
    frequencies[0, sample["area"] == 3] = 0
    plan = model.plan(Sample(survey(sample), population), "mean")
    fitted = plan.fit(stack_of(frequencies, sample))
    bootstrap = eblup.ParametricBootstrap(8, seed=1, bias_corrected=True)
    assert np.isfinite(bootstrap.model_error(fitted).mse).all()
    estimates, mse = fitted.evaluation().estimate, fitted.analytic_error().mse
    for i, row in enumerate(frequencies):
        table = model.fit(survey(sample.loc[sample.index.repeat(row)]), population).table
        assert_allclose([estimates[i], mse[i]], table[["estimate", "mse"]].T, rtol=1e-7)


@pytest.mark.parametrize("kind", [*WEIGHTINGS, "ratio"])
def test_each_mse_is_near_the_true_one(kind):
    """Whole populations are drawn unit by unit, and laid end to end as one batch."""
    rng, count, areas, size = np.random.default_rng(3), 4000, 40, 16
    census = pd.DataFrame({"area": np.repeat(np.arange(areas), size)})
    census["x"] = x = rng.uniform(1, 9, len(census))
    taken = np.tile(np.arange(size), areas) < np.repeat(np.arange(areas) % 8, size)
    w = pd.Series(rng.choice([1.0, 7.0], len(x))).where(taken)
    w = w.fillna(w.groupby(census["area"]).transform("mean")).fillna(w.mean()).to_numpy()
    sd = 2 / np.sqrt(w) if kind == "precision" else 1.3
    noise = rng.normal(size=(count, areas))[:, census["area"]] + rng.normal(0, sd, (count, len(x)))
    y = 2 * x + noise * (np.sqrt(x) if kind == "ratio" else 1)
    sample = pd.concat([census.assign(w=w)[taken]] * count).assign(y=y[:, taken].ravel())
    # The plan is made on all the draws at once, which no population of this size could hold.
    population = db.Population(census, area="area")
    matched = Sample(survey(sample), population, check_sizes=False)
    member, ones = np.repeat(np.arange(count), taken.sum()), np.ones(len(sample))
    model = RATIO if kind == "ratio" else eblup.NestedError("y ~ x", "moments", kind)
    stack = Stack(count, slice(None), member, sample["w"].to_numpy(), ones, None)
    fitted = model.plan(matched, "mean").fit(stack)
    errors = fitted.evaluation().estimate - y.reshape(count, areas, size).mean(axis=2)

    def by_size(mse):
        return mse.reshape(-1, 8).mean(axis=0)

    true = by_size(errors**2)
    draws = [fitted.simulate(i, 20, rng.spawn(4)) for i in range(400)]
    bootstrap = by_size(np.array([draw.errors**2 + draw.known_mse for draw in draws]))
    analytic = by_size(fitted.analytic_error().mse)
    # Each true MSE is from 20,000 errors, so its standard error is 1%.
    assert_allclose(analytic, true, rtol=0.08)
    assert_allclose(bootstrap, true, rtol=0.08)


def test_fuller_harter_follows_the_appendix():
    sample, census = units(sd_u=3)
    beta = sample["y"].sum() / sample["x"].sum()
    u = (sample["y"] - beta * sample["x"]) / sample["x"] ** 0.5
    n, means = u.groupby(sample["area"]).size(), u.groupby(sample["area"]).mean()
    m, d_e = len(n), len(u) - len(n) - 1
    ee = ((u - sample["area"].map(means)) ** 2).sum() / d_e
    star, msa = (len(u) - n @ n / len(u)) / (m - 1), n @ (means - u.mean()) ** 2 / (m - 1)
    vv = (msa - ee) / star
    d_v = msa**2 * m * (m - 1) / (n**2 @ (vv + ee / n) ** 2)
    fit = RATIO.fit(survey(sample), db.Population(census, area="area"))
    for a in n.index:
        theta, alpha = min((d_v - 2) / d_v * star / msa * ee / n[a], star / n[a]), 1 - n[a] / star
        second = 2 * alpha * (1 + alpha * theta) ** -3 * theta**2 * (1 / d_e + 1 / d_v)
        d = 1 - min(1, d_e / (d_e + 2) * (theta / (1 + alpha * theta) + second))
        rows = census[census["area"] == a]
        rest = beta * rows["x"][~rows["sampled"]] + d * (rows["x"] ** 0.5).mean() * means[a]
        total = sample["y"][sample["area"] == a].sum() + rest.sum()
        assert_allclose(fit.table.loc[a, ["estimate", "gamma"]].tolist(), [total / len(rows), d])
    assert fit.variance_components == pytest.approx({"sigma2_u": vv, "sigma2_e": ee})
    rows = area_means(census.assign(x_sqrt=census["x"] ** 0.5))
    assert_same(RATIO.fit(survey(sample), db.Population(rows, area="area", size="N")), fit)


def test_bad_input_is_refused():
    sample, census = units()
    population = db.Population(census, area="area")
    with pytest.raises(db.InputError, match="x_sqrt"):
        RATIO.fit(survey(sample), db.Population(area_means(census), area="area", size="N"))
    with pytest.raises(db.InputError, match="not positive"):
        RATIO.fit(survey(sample.assign(x=0)), population)
    with pytest.raises(db.InputError, match="no variation"):
        RATIO.fit(survey(sample.assign(y=0.3 * sample["x"])), population)
    with pytest.raises(db.InputError, match="two sampled areas"):
        RATIO.fit(survey(sample.query("area == 6")), population)
    with pytest.raises(db.InputError, match="weighting"):
        eblup.NestedError("y ~ x", "reml", "k")
