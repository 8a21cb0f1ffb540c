import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import design_based as db
import eblup
from design_based.sample import Sample


def noisy_variances(areas=40, slope=-0.8):
    rng = np.random.default_rng(0)
    n = rng.integers(4, 80, areas)
    return pd.DataFrame({"n": n, "df": n // 2, "v": 3 * n**slope * rng.chisquare(n - 1) / (n - 1)})


@pytest.mark.parametrize("df", [None, "df"])
def test_equals_a_gamma_regression(df):
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    table = noisy_variances()
    table.loc[[0, 1], "v"] = [0, np.nan]
    x = np.column_stack([np.ones(40), np.log(table["n"])])
    weights = table["n"] - 1 if df is None else table["df"]
    family = families.Gamma(families.links.Log())
    peer = GLM(table["v"][2:], x[2:], family, var_weights=weights[2:]).fit(tol=1e-14)
    found = eblup.smooth_variances(table, variance="v", n="n", df=df)
    assert_allclose(found, peer.predict(x), rtol=1e-7)


@pytest.mark.parametrize(("areas", "slope", "kept"), [(4, -0.3, -1), (40, 1.0, 0), (40, -3.0, -2)])
def test_the_slope_stays_plausible(areas, slope, kept):
    table = noisy_variances(areas, slope)
    shape = table["n"] ** float(kept)
    level = np.average(table["v"] / shape, weights=table["n"] - 1)
    assert_allclose(eblup.smooth_variances(table, variance="v", n="n"), level * shape, rtol=1e-10)


def test_keeps_the_index_and_gives_no_variance_without_a_sample():
    table = pd.DataFrame({"n": [0, 5, 5], "v": [np.nan, 1, 3]}, index=list("zyx"))
    found = eblup.smooth_variances(table, variance="v", n="n")
    pd.testing.assert_series_equal(found, pd.Series([np.nan, 2, 2], table.index, name="v"))


@pytest.mark.parametrize(("v", "message"), [(-1.0, "is negative"), (0.0, "nothing to smooth")])
def test_refuses_what_cannot_be_smoothed(v, message):
    with pytest.raises(db.InputError, match=message):
        eblup.smooth_variances(noisy_variances().assign(v=v), variance="v", n="n")


@pytest.mark.parametrize("binary", [False, True])
def test_a_surveys_smoothed_variances_are_near_the_true_ones(binary):
    rng = np.random.default_rng(0)
    n = rng.integers(1, 9, 3000)
    area = np.repeat(np.arange(3000), n)
    y = rng.random(len(area)) < 0.2 if binary else 0.4 * rng.normal(size=len(area))
    survey = db.Survey(pd.DataFrame({"area": area, "y": y}), area="area")
    population = db.Population.from_means(pd.DataFrame({"area": range(3000)}), area="area")
    sample = Sample(survey, population)
    found = eblup.FayHerriot("y ~ 1", "moments").plan(sample, "mean")(sample.totals)
    assert_allclose(found.columns["direct_variance"][0], 0.16 / n, rtol=0.1)


def test_sizes_psus_and_levels_join_the_gamma_regression():
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    rng, table = np.random.default_rng(1), noisy_variances()
    n, k, mu = table["n"], table["n"] // rng.integers(1, 3, 40), rng.lognormal(size=40)
    fraction = rng.uniform(0, 0.9, 40)
    v = table["v"] * (1 - fraction) * (n / k) ** 0.5 * mu
    table = table.assign(v=v, k=k, mu=mu, N=n / fraction)
    x = np.column_stack([np.ones(40), np.log(n), np.log(n / k), np.log(mu)])
    family, offset = families.Gamma(families.links.Log()), np.log1p(-fraction)
    peer = GLM(v, x, family, offset=offset, var_weights=k - 1).fit(tol=1e-14)
    found = eblup.smooth_variances(table, variance="v", n="n", size="N", psus="k", expected="mu")
    assert_allclose(found, peer.fittedvalues, rtol=1e-6)


@pytest.mark.parametrize(
    ("option", "value", "message"),
    [("size", 3, "is below 'n'"), ("psus", 99, "from 1 to 'n'"), ("expected", 0, "floor")],
)
def test_refuses_impossible_sizes_psus_and_levels(option, value, message):
    table = noisy_variances().assign(other=value)
    with pytest.raises(db.InputError, match=message):
        eblup.smooth_variances(table, variance="v", n="n", **{option: "other"})
