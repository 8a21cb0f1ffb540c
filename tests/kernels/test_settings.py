import multiprocessing
import signal
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import design_based as db
import eblup
from eblup.kernels.compiling import compiled
from tests.problems import area_table, assert_same, fit_areas
from tests.synthetic import POPULATION, SAMPLE, fit_quietly, survey_of


def test_the_users_settings_make_no_difference():
    expected = fit_areas(area_table())
    with jax.default_matmul_precision("F32_F32_F32"), jax.transfer_guard("disallow"):
        assert_same(fit_areas(area_table()), expected, rtol=1e-14)
        x = np.full((2, 2), 1 + 1e-12)
        assert compiled(jnp.matmul)(x, x) == pytest.approx(x @ x, rel=1e-15, abs=0)


def test_kernels_are_compiled_although_the_user_turned_that_off():
    with jax.disable_jit():
        assert compiled(lambda x: isinstance(x, jax.core.Tracer))(1.0)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_raises_and_does_not_hang():
    inputs = eblup.NestedError("y ~ z"), survey_of(SAMPLE), POPULATION
    fit_quietly(*inputs)
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork"), signal.alarm, (60,)) as pool,
        pytest.raises(RuntimeError, match="forked after a model was fitted.*spawn"),
    ):
        fit_quietly(*inputs, mse=db.Jackknife(executor=pool))
