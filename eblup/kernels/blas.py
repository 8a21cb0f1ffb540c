"""Keeping BLAS to one thread, for work in small steps that threads would only slow."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import scipy.linalg  # noqa: F401 (loads the BLAS that JAX uses, so that it can be limited)
from threadpoolctl import ThreadpoolController  # type: ignore[import-untyped]

_lock, _limit, _users = threading.Lock(), ExitStack(), 0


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
