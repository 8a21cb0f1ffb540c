"""Running a kernel on one problem at a time, in small steps that threads would only slow."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

import jax
import numpy as np
import scipy.linalg  # noqa: F401 (loads the BLAS that JAX uses, so that it can be limited)
from threadpoolctl import ThreadpoolController  # type: ignore[import-untyped]

from eblup.kernels.settings import kernel_settings

# These about halve the compilation, and keep small arrays off the thread pool. They change no
# formula, so a release of JAX that lacks one goes without.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}
_lock, _limit, _users = threading.Lock(), ExitStack(), 0


@cache
def compiled(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel for one problem at a time, in float64, from NumPy arrays and to them."""
    jitted = cache(lambda: jax.jit(kernel, compiler_options=_known_options()))

    def run(*arguments: Any) -> Any:
        with kernel_settings():
            return jax.tree.map(np.array, jitted()(*arguments))

    return run


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS threads stall on small blocks when another process is busy.

    The limit is the whole process's, so it lasts until the last caller has left.
    """
    global _users
    with _lock:
        if _users == 0:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limit.close()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _known_options() -> dict[str, Any]:
    known = {}
    for name, value in _OPTIONS.items():
        with suppress(RuntimeError, ValueError):
            jax.jit(lambda x: x, compiler_options={name: value}).lower(0.0).compile()
            known[name] = value
    return known
