"""The MSE estimators against the true MSE, on data drawn unit by unit from the models."""

from copy import copy
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import design_based as db
import eblup
from design_based.inputs.basis import Basis
from design_based.sample import Sample
from design_based.totals import Stack
from eblup.models.core import linear
from eblup.models.core.unit_data import UnitData
from eblup.models.fay_herriot.fitted import FittedFayHerriot
from eblup.models.nested_error.fitted import FittedNestedError
from tests.problems import (
    area_table,
    assert_same,
    fit_areas,
    fit_units,
    unit_statistics,
    units,
)

DRAWS = 4000


@cache
def area_study(method):
    """A function that fits the first so many draws, and the true MSE."""
    rng, table = np.random.default_rng(1), area_table(areas=30)
    x, psi = np.column_stack([np.ones(30), table["x"]]), table["v"].where(table["y"] > 0).to_numpy()
    truth = x @ [10, 2] + 1.3 * rng.normal(size=(DRAWS, 30))
    y, basis = truth + np.sqrt(psi) * rng.normal(size=truth.shape), Basis.of(x, ["1", "x"], "")

    @cache
    def fit(count):
        variances = np.tile(psi, (count, 1))
        return FittedFayHerriot(basis, x @ basis.transform, y[:count], variances, method)

    return fit, ((fit(DRAWS).evaluation().estimate - truth) ** 2).mean(axis=0)


@cache
def unit_study(method):
    rng, (sample, census) = np.random.default_rng(2), units(n=(0, 1, 2, 3, 5, 8, 4, 6) * 4)
    area, taken, k = (census[column].to_numpy() for column in ("area", "sampled", "k"))
    y = 10 + 2 * census["x"].to_numpy() + 0.7 * rng.normal(size=(DRAWS, 32))[:, area]
    y += k * rng.normal(size=y.shape)
    truth = y @ np.eye(32)[area] / np.bincount(area)
    matched = Sample(db.Survey(sample, area="area"), db.Population(census, area="area"))
    data, n = UnitData.read(matched, "y ~ x", "k"), len(sample)
    x = np.column_stack([np.ones(n), sample["x"]])

    @cache
    def fit(count):
        rows = x @ data.basis.transform
        outcomes = (y[:count, taken] - rows @ data.origin) / data.spread
        statistics = unit_statistics(rows, outcomes, area[taken], 32, k[taken])
        means = unit_statistics(rows, outcomes, area[taken], 32, np.ones(n)).means
        member, ones = np.repeat(np.arange(count), n), np.ones(count * n)
        stack = Stack(count, np.tile(np.arange(n), count), member, ones, ones, None)
        return FittedNestedError(data, stack, statistics, means, method)

    return fit, ((fit(DRAWS).evaluation().estimate - truth) ** 2).mean(axis=0)


def relative_to_truth(error, true):
    predicted = true > 1e-20
    assert (error.mse[:, ~predicted] == 0).all()
    return error.mse.mean(axis=0)[predicted] / true[predicted]


@pytest.mark.parametrize(
    ("study", "method"),
    [(area_study, method) for method in ("reml", "ml", "fh", "moments")]
    + [(unit_study, method) for method in ("reml", "ml", "moments")],
)
def test_prasad_rao_is_close_to_the_true_mse(study, method):
    fit, true = study(method)
    fitted = fit(DRAWS)
    assert fitted.components.converged.all()
    ratio = relative_to_truth(fitted.analytic_error(), true)
    # The true MSE has a Monte Carlo error of 2.2% in an area, and about 0.5% on average.
    assert_allclose(ratio, 1, atol=0.09)
    assert ratio.mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("study", [area_study, unit_study])
def test_the_bootstrap_is_close_to_the_true_mse_and_closer_when_corrected(study):
    fit, true = study("moments")
    errors = {False: [], True: []}
    fitted, streams = fit(400), np.random.default_rng(3)
    for member in range(400):
        # Each sample needs a seed of its own, or the bootstrap's noise would not average out.
        seed = int(streams.integers(2**32))
        for bias_corrected, found in errors.items():
            bootstrap = eblup.ParametricBootstrap(25, seed=seed, bias_corrected=bias_corrected)
            found.append(bootstrap.model_error(only(fitted, member)).mse[member])
    plain, corrected = (
        np.mean(errors[b], axis=0)[true > 1e-20] / true[true > 1e-20] for b in errors
    )
    assert 0.9 < plain.mean() < corrected.mean()
    assert corrected.mean() == pytest.approx(1, abs=0.03)
    assert_allclose(corrected, 1, atol=0.1)


def only(fitted, member):
    """The same batch, with every other fit marked as one to pass over."""
    alone = copy(fitted)
    converged = np.arange(len(fitted.components.converged)) == member
    alone.components = fitted.components._replace(converged=converged)
    return alone


def fit_model(model, mse):
    return fit_areas(area_table(), mse=mse) if model == "areas" else fit_units(*units(), mse=mse)


@pytest.mark.parametrize("model", ["areas", "units"])
def test_a_seed_fixes_the_result_whatever_the_batch_size(model, monkeypatch):
    bootstrap = eblup.ParametricBootstrap(50, seed=7, bias_corrected=True)
    whole = fit_model(model, bootstrap)
    monkeypatch.setattr(linear, "_AREAS_AT_ONCE", 170)
    assert_same(fit_model(model, bootstrap), whole)
    other = fit_model(model, eblup.ParametricBootstrap(50, seed=8, bias_corrected=True))
    assert not np.allclose(other.table["mse"], whole.table["mse"], rtol=0.01)


def test_a_drawn_seed_is_recorded():
    fit = fit_model("areas", eblup.ParametricBootstrap(20))
    seed = int(fit.mse_method.split()[-1])
    assert_same(fit_model("areas", eblup.ParametricBootstrap(20, seed=seed)), fit)


@pytest.mark.parametrize("order", range(4))
def test_a_seed_fixes_the_result_whatever_the_order_of_the_units(order):
    sample, census = units()
    options = {"formula": "y ~ x + level + g", "mse": eblup.ParametricBootstrap(20, seed=1)}
    shuffled = sample.sample(frac=1, random_state=order)
    assert_same(fit_units(shuffled, census, **options), fit_units(sample, census, **options))
