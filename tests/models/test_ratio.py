"""The MSE of a ratio of models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import design_based as db
import eblup
from eblup.models.core.correlations import of_effects
from tests.synthetic import fit_quietly

MODELS = {
    "units": lambda y: eblup.NestedError(f"{y} ~ x", "moments"),
    "areas": lambda y: eblup.FayHerriot(f"{y} ~ x", "moments"),
}


def census_of(seed, rho_u, rho_e, areas=60, size=60, shared=0.0):
    """Two outcomes whose area effects and unit errors have these correlations."""
    rng, a = np.random.default_rng(seed), np.repeat(np.arange(areas), size)
    u, e = (
        rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], count)
        for rho, count in ((rho_u, areas), (rho_e, len(a)))
    )
    x = rng.normal(size=len(a))
    y, z = (20 + shared * x[:, None] + 0.4 * u[a] + e).T
    return pd.DataFrame({"area": a, "region": a // 10, "x": x, "y": y, "z": z})


def inputs(census, step=10):
    survey = db.Survey(census[::step].assign(w=step), area="area", weights="w")
    return survey, db.Population(census, area="area")


def errors_and_mses(estimator, regions=False, **setting):
    squares, mses = [], []
    for seed in range(25 if regions else 10):
        census = census_of(seed, **setting)
        table = fit_quietly(estimator, *inputs(census)).table
        totals = census.groupby("region" if regions else "area")[["y", "z"]].sum()
        squares.append((table["estimate"] - totals["y"] / totals["z"]) ** 2)
        mses.append(table["mse"])
    return np.mean(squares), np.mean(mses)


@pytest.mark.parametrize(
    ("kind", "setting"),
    [
        ("units", {"rho_u": 0.8, "rho_e": 0.8}),
        ("units", {"rho_u": -0.7, "rho_e": 0.7}),
        ("units", {"rho_u": 0.0, "rho_e": 0.0, "shared": 5.0}),
        ("areas", {"rho_u": -0.8, "rho_e": -0.8}),
    ],
)
def test_the_mse_is_that_of_simulated_populations(kind, setting):
    # Without the correlation it would be off by a factor of 5, 1, 20 and 1.8 in turn.
    squares, mse = errors_and_mses(db.Ratio(*map(MODELS[kind], "yz")), **setting)
    assert mse == pytest.approx(squares, rel=0.2)


def test_a_part_may_be_a_direct_estimator():
    rate = db.Ratio(MODELS["units"]("y"), db.Direct("z"))
    squares, mse = errors_and_mses(rate, rho_u=0.0, rho_e=0.9)
    assert mse == pytest.approx(squares, rel=0.2)


def test_regions_get_the_joint_mse():
    rate = db.Aggregated(db.Ratio(*map(MODELS["units"], "yz")), "region")
    squares, mse = errors_and_mses(rate, regions=True, rho_u=0.7, rho_e=0.7)
    assert mse == pytest.approx(squares, rel=0.3)


@pytest.mark.parametrize("mse", ["analytic", eblup.ParametricBootstrap(20, seed=1)])
def test_a_share_of_complements_has_the_error_of_its_one_model(mse):
    census = census_of(0, 0, 0).assign(z=lambda d: 50 - d["y"])
    y, z = map(MODELS["units"], "yz")
    share, own = (fit_quietly(e, *inputs(census), mse=mse) for e in (db.Ratio(y, [y, z]), y))
    assert share.counts_bias
    columns = ["estimate", "se", "lower", "upper"]
    assert_allclose(50 * share.table[columns], own.table[columns], rtol=2e-3)


def test_the_unemployment_rate_is_covered_in_a_study():
    rates = {}
    for model in (eblup.NestedError, eblup.FayHerriot):
        u, e = (model(f"{y} ~ claimant", "moments") for y in ("unemployed", "employed"))
        rates[model.__name__] = db.Ratio(u, [u, e])
    design = db.MultiStage("psu", 4, take=10, strata="stratum", ssu="dwelling")
    persons = eblup.datasets.labour_force()
    study = db.study(persons, area="area", design=design, estimators=rates, replicates=60, seed=0)
    coverage = study.overall.query("measure == 'coverage'")["value"]
    assert len(coverage) == 2
    assert coverage.between(0.92, 0.97).all()


def test_what_a_part_warns_of_is_passed_on():
    census = census_of(0, 0, 0, size=10)
    census["y"] -= census.groupby("area")["y"].transform("mean") - 20
    survey = db.Survey(census, area="area")
    population = db.Population.from_means(pd.DataFrame({"area": range(60), "x": 0.0}), area="area")
    with pytest.warns(db.EstimationWarning, match="model of 'y': sigma2_u was estimated at 0"):
        db.Ratio(*map(MODELS["units"], "yz")).fit(survey, population)


def test_rows_of_cells_give_the_correlation_of_their_units():
    census = census_of(0, 0.5, -0.9, areas=20, size=120).assign(n=1)
    census = census.assign(
        y=1 * (census["y"] > 20), z=1 * (census["z"] > 20), psu=census.index // 20
    )
    units, population = census[::2], db.Population(census[["area"]], area="area")
    cells = units.groupby(["area", "psu"], as_index=False)[["y", "z", "n"]].sum()

    def se(rows, exposure):
        options = {"exposure": exposure, "clusters": False, "draws": 1000}
        parts = (eblup.Multilevel(f"{y} ~ 1", "binomial", **options) for y in "yz")
        survey = db.Survey(rows, area="area", psu="psu")
        return fit_quietly(db.Ratio(*parts), survey, population).table["se"]

    assert (se(cells, "n") / se(units, None)).mean() == pytest.approx(1, abs=0.02)


def test_two_indicators_of_one_income_are_sent_to_one_model():
    given, line = inputs(census_of(0, 0, 0, areas=8)), 20.5
    options = {"transform": "none", "method": "moments", "draws": 4}
    gap, poor = (eblup.EmpiricalBest("y ~ x", i, line, **options) for i in ("gap", "headcount"))
    with pytest.raises(db.InputError, match="their ratio as its indicator"):
        db.Ratio(gap, poor).fit(*given)

    def depth(y, weights):
        return np.average(1 - y / line, weights=weights * (y < line))

    model = eblup.EmpiricalBest("y ~ x", depth, **options)
    assert (
        fit_quietly(model, *given, mse=eblup.ParametricBootstrap(4, seed=1)).table["se"] > 0
    ).all()


def test_effects_that_say_nothing_are_correlated_as_the_sampling_errors_are():
    sampling, unknown = (
        np.array([[1, -0.4], [-0.4, 1]])[:, :, None, None],
        np.full((2, 1, 9), np.nan),
    )
    assert_allclose(of_effects(unknown, np.zeros((2, 1, 9)), sampling), sampling, atol=1e-3)
