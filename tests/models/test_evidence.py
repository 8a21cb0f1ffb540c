"""The evidence of a fit, against dense generalised least squares."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import design_based as db
import eblup
from eblup.models.core.normality import thinned_quantiles
from tests.synthetic import CENSUS, POPULATION, SAMPLE, fit_quietly, survey_of


def gls(x, y, v):
    information = x.T @ np.linalg.solve(v, x)
    return np.linalg.solve(information, x.T @ np.linalg.solve(v, y)), information


def assert_dense(evidence, x, y, v, area, precision):
    """Residuals of area means, their covariance, and Cook's distance by leaving each area out."""
    beta, information = gls(x, y, v)
    areas = np.unique(area)
    average = (area == areas[:, None]) * precision
    average /= average.sum(axis=1, keepdims=True)
    assert_allclose(evidence["residual"][areas], average @ (y - x @ beta), rtol=1e-7)
    assert_allclose(evidence["fitted"][areas], average @ x @ beta, rtol=1e-7)
    z, sd = evidence["loadings"][areas], np.sqrt(evidence["residual_variance"][areas])
    covariance = average @ (v - x @ np.linalg.solve(information, x.T)) @ average.T
    assert_allclose(np.eye(len(z)) - z @ z.T, covariance / np.outer(sd, sd), atol=1e-8)
    changes = [gls(x[k], y[k], v[k][:, k])[0] - beta for k in area != areas[:, None]]
    return [change @ information @ change / len(beta) for change in changes]


def test_fay_herriot():
    rng = np.random.default_rng(0)
    areas = pd.DataFrame({"area": range(12), "x": rng.normal(size=12), "v": rng.uniform(1, 3, 12)})
    areas["y"] = (areas["x"] + rng.normal(0, 3, 12)).mask(areas.index >= 10)
    fit = eblup.FayHerriot("y ~ x").fit_areas(areas, area="area", variance="v")
    own, evidence = areas.dropna(), fit._evidence
    x, v = np.c_[np.ones(10), own["x"]], np.diag(own["v"] + fit.variance_components["sigma2_u"])
    cook = assert_dense(evidence, x, own["y"].to_numpy(), v, np.arange(10), 1.0)
    assert_allclose(evidence["cook"], [*cook, np.nan, np.nan])
    assert_allclose(evidence["covariate_sample"], own["x"].mean())
    assert_allclose(evidence["covariate_population"], areas["x"].mean())


@pytest.mark.parametrize(
    ("weighting", "scale"), [("none", None), ("pseudo", "z"), ("precision", "z"), ("means", None)]
)
def test_nested_error(weighting, scale):
    sample = SAMPLE.assign(y=SAMPLE["y"].mask(SAMPLE.index % 9 == 0))
    model = eblup.NestedError("y ~ z", weighting=weighting, error_scale=scale)
    fit, own = fit_quietly(model, survey_of(sample), POPULATION), sample.dropna()
    precision = own["z"].to_numpy() ** (-2.0 if scale else 0)
    precision *= own["w"].to_numpy() if weighting == "precision" else 1
    area, (sigma2_u, sigma2_e) = (
        pd.factorize(own["area"], sort=True)[0],
        fit.variance_components.values(),
    )
    v = sigma2_u * (area == area[:, None]) + np.diag(sigma2_e / precision)
    x, y, evidence = np.c_[np.ones(len(own)), own["z"]], own["y"].to_numpy(), fit._evidence
    assert_allclose(evidence["cook"][:6], assert_dense(evidence, x, y, v, area, precision))

    root = np.sqrt(precision)
    values, vectors = np.linalg.eigh(v * np.outer(root, root))
    errors = (vectors / np.sqrt(values)) @ vectors.T @ (root * (y - x @ gls(x, y, v)[0]))
    expected = [*stats.shapiro(errors), stats.skew(errors), stats.kurtosis(errors)]
    assert_allclose(evidence["unit_normality"], expected, rtol=1e-6)
    known = own["area"].map(CENSUS.groupby("area")["z"].mean())
    assert_allclose(evidence["covariate_sample"], np.average(own["z"], weights=own["w"]))
    assert_allclose(evidence["covariate_population"], np.average(known, weights=own["w"]))
    assert all(a.dtype.kind in "fiU" and len(a) <= len(own) / 3 for a in evidence.values())


def test_fuller_harter():
    fit = fit_quietly(eblup.FullerHarter("y", "z"), survey_of(SAMPLE), POPULATION)
    area, root = pd.factorize(SAMPLE["area"], sort=True)[0], np.sqrt(SAMPLE["z"].to_numpy())
    sigma2_u, sigma2_e = fit.variance_components.values()
    v = sigma2_u * (area == area[:, None]) + sigma2_e * np.eye(len(area))
    assert_dense(fit._evidence, root[:, None], SAMPLE["y"].to_numpy() / root, v, area, 1.0)
    without = [SAMPLE["y"][area != a].sum() / SAMPLE["z"][area != a].sum() for a in range(6)]
    assert_allclose(fit._evidence["cook"][:6], ((without - fit.params["z"]) / fit.bse["z"]) ** 2)


def test_a_lone_units_covariates_cannot_be_read_from_the_loadings():
    lone = CENSUS[CENSUS["area"] == "g"][:1]
    survey = db.Survey(pd.concat([SAMPLE, lone]), area="area")
    evidence = fit_quietly(eblup.NestedError("y ~ z"), survey, POPULATION)._evidence
    rows = evidence["loadings"] * np.sqrt(evidence["residual_variance"])[:, None]
    decode = np.linalg.lstsq(rows[:6], SAMPLE.groupby("area")["z"].mean(), rcond=None)[0]
    assert rows[6] @ decode == pytest.approx(CENSUS["z"][CENSUS["area"] == "g"].mean())


@pytest.mark.parametrize("count", [4, 50, 100_000])
def test_thinned_quantiles_follow_the_line_and_are_no_units_value(count):
    values = stats.norm.ppf((np.arange(count) + 0.625) / (count + 0.25))
    scores, means = thinned_quantiles(np.exp(values)).T
    assert len(means) <= min(200, count / 3)
    assert not np.isin(means, np.exp(values)).any()
    assert_allclose(thinned_quantiles(values[::-1])[:, 1], scores, atol=1e-12)
