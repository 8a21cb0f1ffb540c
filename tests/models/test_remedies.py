"""Errors that are too small are flagged, and what the messages about them advise works."""

import numpy as np
import pandas as pd
import pytest

import design_based as db
import eblup
from tests.models.test_ratio import MODELS, census_of, inputs
from tests.synthetic import fit_quietly

JACKKNIFE = db.Jackknife(groups=10)
CENSUS = census_of(0, 0.5, 0.5, areas=20)
Y, Z = map(MODELS["units"], "yz")


def refusal(estimator, *given, **options):
    with pytest.raises(db.InputError) as raised:
        fit_quietly(estimator, *given, **options)
    return str(raised.value)


def has_errors(result):
    return bool((result.table["mse"] > 0).all())


def from_areas(model, table, **columns):
    with db.errors.filtered("ignore", db.EstimationWarning):
        return model.fit_areas(table, area="area", **(columns or {"variance": "v"}))


def test_every_refusal_of_a_ratio_leads_to_an_error_measure():
    given, joint, mixed = inputs(CENSUS), db.Ratio(Y, Z), db.Ratio(Y, db.Synthetic("z"))
    assert "mse='analytic'" in refusal(joint, *given, mse=db.DesignMse())
    assert fit_quietly(joint, *given).counts_bias
    assert "such as Direct. Give it such parts, or use mse=Jackknife()" in refusal(mixed, *given)
    assert has_errors(fit_quietly(mixed, *given, mse=JACKKNIFE))
    assert has_errors(fit_quietly(db.Ratio(Y, db.Direct("z")), *given))

    regions, sizes = CENSUS.groupby("area")["region"].first(), CENSUS.groupby("area")["z"].sum()
    with pytest.raises(db.InputError, match="Aggregated.*for a Ratio of models as it is"):
        eblup.aggregate(fit_quietly(joint, *given), regions, sizes=sizes)
    assert has_errors(fit_quietly(db.Aggregated(joint, regions), *given))


@pytest.mark.parametrize("wrapper", [db.Borrowed, db.DesignMse])
def test_a_wrapper_that_needs_replicates_says_how_to_give_them(wrapper):
    given = inputs(CENSUS)
    assert f"{wrapper.__name__}(Jackknife())" in refusal(Y, *given, mse=wrapper())
    assert has_errors(fit_quietly(Y, *given, mse=wrapper(JACKKNIFE)))


@pytest.mark.parametrize("flag", ["one_psu", "zero_variance"])
def test_every_remedy_for_a_lacking_variance_gives_one(flag):
    rows = CENSUS[::10].assign(psu=lambda d: d.index)
    rows.loc[rows["area"] == 0, "psu" if flag == "one_psu" else "y"] = 19
    given = db.Survey(rows, area="area", psu="psu"), inputs(CENSUS)[1]
    raw, direct = eblup.FayHerriot("y ~ x", "moments", smooth=False), db.Direct("y")
    for estimator in (raw, direct):
        (said,) = (w for w in fit_quietly(estimator, *given).warnings if f"flag {flag}" in w)
        assert all(way in said for way in ("Borrowed()", "Borrowed(Jackknife())", "smooth=False"))
    assert has_errors(fit_quietly(direct, *given, mse=db.Borrowed()))
    assert has_errors(fit_quietly(raw, *given, mse=db.Borrowed(JACKKNIFE)))
    assert has_errors(fit_quietly(MODELS["areas"]("y"), *given))

    table, model = fit_quietly(direct, *given).table, eblup.FayHerriot("estimate ~ 1", "moments")
    with pytest.raises(db.InputError, match="smooth_variances"):
        from_areas(model, table, variance="mse")
    table["v"] = eblup.smooth_variances(table, variance="mse", n="n")
    assert has_errors(from_areas(model, table))


def test_nested_error_is_advised_only_where_it_can_fit():
    model, population = MODELS["areas"]("y"), inputs(CENSUS)[1]
    clusters = db.Survey(CENSUS[::10], area="area", psu="area")
    assert "NestedError" in refusal(model, clusters, population)
    assert has_errors(fit_quietly(Y, clusters, population))
    assert "NestedError" not in refusal(model, db.Survey(CENSUS[::60], area="area"), population)


def on_a_line():
    """Twelve areas that lie close to their regression, and one with no sample."""
    x = np.append(np.arange(12.0), 5.5)
    y = np.append(10 + x[:12] / 10 + 2.2 * (-1) ** x[:12], np.nan)
    return pd.DataFrame({"area": range(13), "x": x, "y": y, "v": 9.0})


@pytest.mark.parametrize("interval", ["posterior", "normal"])
def test_an_unsampled_area_is_not_released_because_sigma2_u_is_zero(interval):
    result = from_areas(eblup.FayHerriot("y ~ x", interval=interval), on_a_line())
    assert result.variance_components["sigma2_u"] == 0
    assert result.table["cv"].idxmin() == 12
    assert result.table["cv"][12] < 0.165
    assert eblup.Quality().classify(result.table)[12] == "caution"


def test_a_class_does_not_depend_on_the_intervals_level():
    table = on_a_line().assign(y=lambda d: 30 + 3 * d["y"])
    result = eblup.FayHerriot("y ~ x").fit_areas(table, area="area", variance="v", level=0.999)
    quality = eblup.Quality(release=1.01 * result.table["cv"][:12].max())
    assert (quality.classify(result.table, 0.999)[:12] == "release").all()
    assert (quality.classify(result.table)[:12] != "release").all()


@pytest.mark.parametrize("method", ["amrl_yl", "ampl_yl", "amrl", "ampl"])
def test_each_advised_method_moves_sigma2_u_off_zero(method):
    (said,) = from_areas(eblup.FayHerriot("y ~ x"), on_a_line()).warnings
    assert f"'{method}'" in said
    result = from_areas(eblup.FayHerriot("y ~ x", method), on_a_line())
    assert result.variance_components["sigma2_u"] > 0


@pytest.mark.parametrize("mse", ["analytic", eblup.ParametricBootstrap(50, seed=0)])
@pytest.mark.parametrize("mirrored", [False, True])
def test_an_arcsin_regression_that_leaves_its_scale_is_flagged_and_has_an_error(mirrored, mse):
    x = np.append(np.linspace(0, 2, 19), 5)
    p = np.sin(0.7 * np.exp(-0.4 * x) + 0.03 * (-1) ** np.arange(20)) ** 2
    true = 1 - p[-1] if mirrored else p[-1]
    table = pd.DataFrame({"area": range(20), "x": x, "y": 1 - p if mirrored else p, "n": 400})
    table.loc[19, "y"] = np.nan
    model = eblup.FayHerriot("y ~ x", "moments", "arcsin")
    with pytest.warns(db.EstimationWarning, match="covariates that level off"):
        found = model.fit_areas(table, area="area", effective_n="n", mse=mse).table
    row = found.iloc[-1]
    assert found["flag"].tolist() == [""] * 19 + ["no_sample,beyond_scale"]
    assert row["lower"] < true < row["upper"]
    assert 2 * row["se"] > abs(row["estimate"] - true)
    assert eblup.Quality().classify(found).iloc[-1] != "release"
    levelling = eblup.FayHerriot("y ~ exp(-0.4 * x)", "moments", "arcsin")
    assert not levelling.fit_areas(table, area="area", effective_n="n").warnings


def test_an_outcome_that_a_transform_cannot_take_fits_as_advised():
    y = np.array([0, 0.2, 0.5, 0.9, 0.1, 0.7])
    table = pd.DataFrame({"area": range(6), "y": y, "v": 0.002, "n": 100})
    with pytest.raises(db.InputError, match="no transform.*'arcsin' admits"):
        from_areas(eblup.FayHerriot("y ~ 1", "moments", "log"), table)
    assert has_errors(from_areas(eblup.FayHerriot("y ~ 1", "moments"), table))
    arcsin = eblup.FayHerriot("y ~ 1", "moments", "arcsin")
    with pytest.raises(db.InputError, match="effective_n="):
        from_areas(arcsin, table)
    assert has_errors(from_areas(arcsin, table, effective_n="n"))


def test_multilevel_fits_where_the_arcsin_regression_leaves_its_scale():
    rng, area = np.random.default_rng(0), np.repeat(np.arange(20), 2000)
    x = np.append(np.linspace(0, 2, 19), 6)
    chance = 1 / (1 + np.exp(0.3 + 0.8 * x + 0.1 * rng.normal(size=20)))
    census = pd.DataFrame(
        {"area": area, "x": x[area], "y": 1 * (rng.random(40_000) < chance[area])}
    )
    given = db.Survey(census[:38_000:8], area="area"), db.Population(census, area="area")
    said = fit_quietly(eblup.FayHerriot("y ~ x", "moments", "arcsin"), *given).warnings
    assert any("flag beyond_scale" in w and "Multilevel with family='binomial'" in w for w in said)
    row = fit_quietly(eblup.Multilevel("y ~ x", "binomial"), *given).table.iloc[-1]
    assert row["flag"] == "no_sample"
    assert 0 < row["lower"] < census["y"][38_000:].mean() < row["upper"] < 0.03


@pytest.mark.parametrize(("name", "p", "n"), [("arcsin", 0.05, 20), ("log", 0.15, 60)])
def test_benchmarking_takes_out_the_bias_of_a_transform(name, p, n):
    rng = np.random.default_rng(0)
    true = p * rng.gamma(16, 1 / 16, 200)
    y = np.maximum(rng.binomial(n, true), name == "log") / n
    table = pd.DataFrame({"area": range(200), "y": y, "n": n, "v": y * (1 - y) / n, "N": 10**5})
    spread = {"effective_n": "n"} if name == "arcsin" else {"variance": "v"}
    fit = from_areas(eblup.FayHerriot("y ~ 1", "moments", name), table, size="N", **spread)
    said = next(said for said in fit.warnings if "benchmark the result" in said)
    method = "difference" if "method='difference'" in said else "ratio"
    with db.errors.filtered("ignore", db.EstimationWarning):
        moved = eblup.benchmark(fit, true.mean(), method=method).table
    before, after = (((t["estimate"] - true) ** 2).mean() for t in (fit.table, moved))
    assert moved["estimate"].mean() == pytest.approx(true.mean())
    assert after < before
    assert (moved["lower"].le(true) & moved["upper"].ge(true)).mean() > 0.9


def test_an_expected_value_that_is_not_positive_serves_once_it_has_a_floor():
    level = np.linspace(-0.5, 6, 14)
    table = pd.DataFrame({"n": np.resize([10, 20, 40], 14), "level": level})
    table["v"] = np.maximum(level, 0.6) / table["n"]
    columns = {"variance": "v", "n": "n", "expected": "level"}
    with pytest.raises(db.InputError, match="floor, such as a quarter of the column's mean"):
        eblup.smooth_variances(table, **columns)
    smoothed = eblup.smooth_variances(table.assign(level=level.clip(level.mean() / 4)), **columns)
    assert smoothed.to_numpy() == pytest.approx(table["v"].to_numpy(), rel=0.15)
