"""The state of JAX in which every kernel runs, whatever the caller has set."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import jax

_thread = threading.local()


@contextmanager
def kernel_settings() -> Iterator[None]:
    """Float64 throughout, compiled, and none of the caller's checks. It binds this thread only."""
    if _first_process() != os.getpid():
        # Not an InputError, which would count as one more failed replicate.
        raise RuntimeError(
            "This process was forked after a model was fitted, and JAX would hang in it. Start the "
            "workers with mp_context=multiprocessing.get_context('spawn')."
        )
    if getattr(_thread, "inside", False):  # entering takes as long as a small kernel does
        yield
        return
    with (
        jax.enable_x64(True),
        jax.default_matmul_precision(None),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        _thread.inside = True
        try:
            yield
        finally:
            _thread.inside = False


@cache
def _first_process() -> int:
    return os.getpid()
