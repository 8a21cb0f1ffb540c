"""The state of JAX in which every kernel runs, whatever the caller has set."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import jax

# Each setting with the values that will do. Any other gives way to the first.
_WANTED: list[tuple[Any, tuple[Any, ...]]] = [
    (jax.enable_x64, (True,)),
    (jax.default_matmul_precision, (None,)),
    (jax.debug_nans, (False,)),
    (jax.debug_infs, (False,)),
    (jax.numpy_rank_promotion, ("allow",)),
    (jax.numpy_dtype_promotion, ("standard",)),
    (jax.transfer_guard_host_to_device, ("allow", None)),
    (jax.transfer_guard_device_to_device, ("allow", None)),
    (jax.transfer_guard_device_to_host, ("allow", None)),
]


@contextmanager
def kernel_settings() -> Iterator[None]:
    """Float64 throughout, compiled, and none of the caller's checks. It binds this thread only."""
    if _first_process() != os.getpid():
        # Not an InputError, which would count as one more failed replicate.
        raise RuntimeError(
            "This process was forked after a model was fitted, and JAX would hang in it. Start the "
            "workers with mp_context=multiprocessing.get_context('spawn')."
        )
    with ExitStack() as stack:
        for setting, allowed in _WANTED:
            if setting.value not in allowed:  # entering all would take as long as a small kernel
                stack.enter_context(setting(allowed[0]))
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            stack.enter_context(jax.disable_jit(False))
        yield


@cache
def _first_process() -> int:
    return os.getpid()
