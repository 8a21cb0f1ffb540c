import jax
import numpy as np
import pytest

from eblup.kernels import compiling
from eblup.kernels.compiling import Compiled


@pytest.fixture
def options(monkeypatch):
    """The options of each attempt to compile."""
    seen, real = [], jax.stages.Lowered.compile
    monkeypatch.setattr(
        jax.stages.Lowered, "compile", lambda self, given: seen.append(given) or real(self, given)
    )
    return seen


def test_the_effort_follows_the_size_of_the_arguments_alone(options, monkeypatch):
    for others in ("_ALWAYS", "_ONE_THREAD"):  # one that this JAX lacks would cost another attempt
        monkeypatch.setattr(compiling, others, {})
    double = Compiled(lambda x: 2 * x, optimise_from=10)
    for size in [9] * 50 + [10, 9, 8, 10]:
        assert np.array(double(np.ones(size))).tolist() == [2] * size
    assert [given.get("xla_backend_optimization_level") for given in options] == [0, None, 0]


@pytest.mark.parametrize("odd", [{"xla_of_tomorrow": 1}, {"xla_cpu_enable_fast_math": "perhaps"}])
def test_an_option_that_jax_does_not_take_is_dropped_and_the_rest_stay(monkeypatch, options, odd):
    monkeypatch.setattr(compiling, "_ALWAYS", odd)
    assert float(Compiled(lambda x: 2 * x)(1.5)) == 3
    assert odd.keys() <= options[0].keys() - options[-1].keys()
    assert options[-1]["xla_backend_optimization_level"] == 0


def test_any_other_failure_to_compile_is_raised():
    unknown = jax.ffi.ffi_call("no_such_target", jax.ShapeDtypeStruct((), np.float32))
    with pytest.raises(RuntimeError, match="no_such_target"):
        Compiled(unknown)(1.0)
