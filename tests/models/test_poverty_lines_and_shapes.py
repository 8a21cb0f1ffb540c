"""Poverty lines that vary or are estimated, and the bootstrap that draws from the residuals."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import design_based as db
from eblup import EmpiricalBest, NestedError, NonparametricBootstrap, ParametricBootstrap
from eblup.kernels.transforms import Log
from eblup.models.empirical_best.replicates import Replicates
from eblup.models.empirical_best.shapes import Mixture, Shape
from tests.incomes import (
    CENSUS,
    FORMULA,
    LINE,
    POPULATION,
    SAMPLE,
    SURVEY,
    households,
    plain,
    with_incomes,
)
from tests.models.test_empirical_best_mse import MODEL, predicted

BOOTSTRAP = ParametricBootstrap(32, seed=1)
RELATIVE = EmpiricalBest(FORMULA, refit_threshold=True)


def with_lines(lines):
    survey = db.Survey(SAMPLE.assign(line=lines), area="area", weights="w")
    return survey, db.Population(CENSUS.assign(line=lines), area="area")


@pytest.mark.parametrize("options", [{}, {"transform": "box_cox", "power": 0.1}])
def test_an_area_with_its_own_line_is_as_if_all_had_it(options):
    east, model = CENSUS["region"] == "east", replace(MODEL, indicator="gap", **options)
    found = replace(model, threshold="line").fit(*with_lines(600 + 300 * east), mse=BOOTSTRAP).table
    for line, rows in ((900, found.index % 3 == 0), (600, found.index % 3 != 0)):
        alike = replace(model, threshold=line).fit(SURVEY, POPULATION, mse=BOOTSTRAP).table
        columns = ["estimate", "mse", "direct"]
        assert_allclose(found.loc[rows, columns], alike.loc[rows, columns], rtol=1e-8)


@pytest.mark.parametrize("slope", [0, 0.1])
def test_a_census_whose_lines_are_in_other_units_is_warned_of(slope):
    lines = LINE * np.exp(slope * CENSUS["x"])
    model = replace(MODEL, threshold="line")
    assert not model.fit(*with_lines(lines), mse=None).warnings
    with pytest.warns(db.EstimationWarning, match="poverty line 'line'.*same units"):
        model.fit(with_lines(lines)[0], with_lines(12 * lines)[1], mse=None)


def test_each_unit_with_its_own_line_is_its_income_over_that_line():
    lines = LINE * np.exp(0.1 * CENSUS["x"])
    survey, population = with_lines(lines)
    relative = db.Survey(SAMPLE.assign(income=SAMPLE["income"] / lines), area="area", weights="w")
    for kind, given in ((EmpiricalBest, FORMULA), (db.DirectIndicator, "income")):
        ours = kind(given, "severity", "line").fit(survey, population).table
        theirs = kind(given, "severity", 1).fit(relative, population).table
        assert_allclose(ours["estimate"], theirs["estimate"], rtol=1e-6)
        assert_allclose(ours["mse"].mean(), theirs["mse"].mean(), rtol=0.02)  # the draws differ


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": "x"}, "'x' of the sample is not positive, as a poverty line must be"),
        ({"threshold": "w"}, "no column 'w' in the population"),
        ({"threshold": "700"}, "positive number or the name of a column"),
        ({"refit_threshold": True}, "median_share= in place of threshold="),
    ],
)
def test_bad_lines_are_refused(options, message):
    with pytest.raises(db.InputError, match=message):
        replace(MODEL, **options).fit(SURVEY, POPULATION, mse=None)


def test_a_replicate_finds_the_median_of_its_population():
    prediction = predicted(RELATIVE)
    replicates = Replicates.of(prediction, [(0, 0)], 1)
    world = replicates.world(range(4))[0]
    x = np.column_stack([np.ones(len(CENSUS)), CENSUS["x"], CENSUS["kind"] == "tenant"])
    t = x @ prediction.beta + world.effects[:, CENSUS["area"]]
    y = np.exp(t + prediction.sigma_e * np.random.default_rng(0).normal(size=(200, *t.shape)))
    y[:, :, SAMPLE.index] = world.y
    found = replicates.truth.median(world, None, np.median(world.y, axis=1, keepdims=True))
    assert_allclose(found[:, 0], np.median(y, axis=(0, 2)), rtol=3e-3)


def test_the_mse_under_a_relative_line_is_that_of_simulated_populations():
    """For the whole population, the level cancels from the true rate, and the line's error adds."""
    census, errors, mses = households(24, 200), [], []
    population = db.Population(census, area="area")
    for seed in range(80):
        units = with_incomes(census, seed)
        survey, mse = db.Survey(units[::10], area="area"), BOOTSTRAP if seed < 8 else None
        whole = RELATIVE.fit_many(survey, population, ["headcount"], regions=None, mse=mse)
        table, y = whole["headcount", None].table, units["income"]
        errors.append(table["estimate"][0] - plain("headcount", y, 0.6 * y.median()))
        mses.append(table["mse"][0])
    assert_allclose(np.nanmean(mses), np.mean(np.square(errors)), rtol=0.35)


def test_a_shape_stands_in_for_its_residuals():
    rng = np.random.default_rng(0)
    residuals = -rng.gamma(2, size=20_000)
    z, shape = (residuals - residuals.mean()) / residuals.std(), Shape.of(residuals)
    m = np.linspace(6.5, 7.5, 9)
    y = np.exp(m + 0.5 * z[:, None])
    for power, values in ((None, y), (0, y < LINE), (1, np.maximum(1 - y / LINE, 0))):
        found = Mixture(shape, m, 0.0, 0.5).moments(Log(0.0), LINE, power)
        assert_allclose(np.sum(found, 1), [values.mean(0).sum(), values.var(0).sum()], rtol=0.01)
    assert_allclose(np.mean(shape.draw(rng, 100_000) ** 3), np.mean(z**3), rtol=0.08)


def test_only_the_residuals_show_the_bias_that_skewed_errors_leave():
    census = with_incomes(households(24, 400), skewed=True)
    given = db.Survey(census[::3], area="area"), db.Population(census, area="area")
    normal, resampled = (
        replace(MODEL, threshold=1100).fit_many(*given, ["headcount"], regions=None, mse=mse)
        for mse in (BOOTSTRAP, NonparametricBootstrap(32, seed=1))
    )
    normal, resampled = (found["headcount", None].table.iloc[0] for found in (normal, resampled))
    error = normal["estimate"] - (census["income"] < 1100).mean()
    assert error > 4 * normal["se"]
    assert_allclose(resampled["se"], error, rtol=0.3)


def test_under_normal_errors_the_two_bootstraps_agree():
    kinds = ParametricBootstrap, NonparametricBootstrap
    found = (MODEL.fit(SURVEY, POPULATION, mse=kind(800, seed=1)).table for kind in kinds)
    assert_allclose(*(table["mse"].mean() for table in found), rtol=0.1)


def test_a_model_without_residuals_to_draw_says_so():
    with pytest.raises(db.InputError, match="is for SpatialFayHerriot and EmpiricalBest"):
        NestedError(FORMULA).fit(SURVEY, POPULATION, mse=NonparametricBootstrap())
