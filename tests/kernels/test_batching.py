from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import eblup
from eblup.kernels import batching
from eblup.kernels.batching import area_bucket, batched
from eblup.models.fay_herriot import kernel as fay_herriot
from eblup.models.nested_error import kernel as nested_error
from tests.problems import (
    area_table,
    assert_same,
    design_matrix,
    fit_areas,
    fit_units,
    unit_statistics,
    units,
)


@pytest.fixture
def together(monkeypatch):
    """Any batch counts as large."""
    monkeypatch.setattr(batching, "_WORTH_COMPILING", 65)


@pytest.mark.usefixtures("together")
@pytest.mark.parametrize("method", ["reml", "ml", "fh", "moments"])
def test_a_batch_of_area_problems_equals_single_fits(method):
    rng = np.random.default_rng(0)
    x, psi = design_matrix(area_table(), "x"), rng.uniform(0.3, 3, (37, 24))
    y = np.where(rng.random(psi.shape) < 0.1, np.nan, rng.normal(0, np.sqrt(psi + 0.3)))
    y[5, ::3] = y[6, 3:] = y[7] = np.nan  # a lost category, too few areas, none
    psi[8, :2] = 0
    batch = fay_herriot.fit(x, y, psi, method)
    assert np.flatnonzero(~batch.components.converged).tolist() == [5, 6, 7]
    assert np.isnan(batch.estimate[5:8]).all()
    singles = [fay_herriot.fit(x, y[[i]], psi[[i]], method).estimate[0] for i in range(37)]
    assert_allclose(batch.estimate, singles, atol=1e-8)


@pytest.mark.usefixtures("together")
@pytest.mark.parametrize("method", ["reml", "ml", "moments"])
def test_a_batch_of_unit_problems_equals_single_fits(method):
    rng, (sample, _) = np.random.default_rng(0), units()
    x, area, k = design_matrix(sample, "x"), sample["area"].to_numpy(), sample["k"].to_numpy()
    y = 0.4 * rng.normal(size=(37, 14))[:, area] + k * rng.normal(size=(37, len(x)))
    y[5] = 0
    batch = nested_error.fit(unit_statistics(x, y, area, 14, k), method)
    assert np.flatnonzero(~batch.components.converged).tolist() == [5]
    singles = [nested_error.fit(unit_statistics(x, row[None], area, 14, k), method) for row in y]
    assert_allclose(batch.effect, [single.effect[0] for single in singles], atol=1e-8)


def watch(monkeypatch, module):
    """The traces of a model's kernel, which may be cached already, and of a new one beside it."""
    of_kernel, of_new, kernel, maximise = [], [], module.maximum_likelihood, module.maximise
    new = batched(lambda *arguments: of_new.append(1))
    monkeypatch.setattr(module, "maximise", lambda *a: of_kernel.append(1) or maximise(*a))
    monkeypatch.setattr(module, "maximum_likelihood", lambda *a: new(*a) or kernel(*a))
    return of_kernel, of_new


def test_many_sizes_of_problem_share_one_trace(monkeypatch):
    traces = [watch(monkeypatch, module) for module in (fay_herriot, nested_error)]
    for areas in range(20, 65, 4):
        formula, method = ("y ~ x", "ml") if areas % 8 else ("y ~ x * g", "reml")
        fit_areas(area_table(areas=areas, sd_u=5), formula, method)
        fit_units(*units(n=[3] * areas), formula, method)
    for of_kernel, of_new in traces:
        assert len(of_kernel) <= len(of_new) == 1
    assert len({area_bucket(areas) for areas in range(1, 30_000)}) <= 9


def test_a_small_bootstrap_runs_on_the_code_of_the_fit(monkeypatch):
    _, traces = watch(monkeypatch, fay_herriot)
    fit_areas(area_table(), mse=eblup.ParametricBootstrap(200, seed=1))
    assert len(traces) == 1


@pytest.mark.parametrize("x64", [False, True])
def test_the_users_precision_is_untouched_and_makes_no_difference(x64):
    def run(_):
        with jax.enable_x64(x64):
            fits = fit_areas(area_table()), fit_units(*units())
            assert jax.config.jax_enable_x64 == x64
        return fits

    before, expected = jax.config.jax_enable_x64, (fit_areas(area_table()), fit_units(*units()))
    with ThreadPoolExecutor(3) as pool:
        for fits in pool.map(run, range(6)):
            for fit, wanted in zip(fits, expected, strict=True):
                assert_same(fit, wanted, rtol=1e-13)
    assert jax.config.jax_enable_x64 == before
