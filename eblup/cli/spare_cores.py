"""Work that other processes begin while this one is busy, and that all then finish together."""

import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import active_children, get_context, parent_process
from multiprocessing.process import BaseProcess
from typing import TypeVar

from design_based.errors import EstimationWarning
from eblup.cli.startup import tune
from eblup.kernels.threads import cores

Result = TypeVar("Result")

_MOST_WORKERS = 3  # each takes a second to start, and a third of a gigabyte


@contextmanager
def begun(tasks: Sequence[Callable[[], Result]]) -> Iterator[Callable[[], list[Result]]]:
    """Gives a function that waits for the results, in order.

    The workers take the tasks from the first, and that function takes them from the last. It also
    does whatever they cannot, so without a spare core it does them all.
    """
    futures: dict[int, Future[Result]] = {}

    def result(i: int) -> Result:
        if i in futures and not futures[i].cancel():
            with suppress(OSError, BrokenExecutor):
                return futures[i].result()
        return tasks[i]()

    def finish() -> list[Result]:
        found = [result(i) for i in reversed(range(len(tasks)))][::-1]
        stack.close()
        return found

    with ExitStack() as stack:
        if workers := min(cores() - 1, _MOST_WORKERS):
            with suppress(OSError, NotImplementedError):
                pool = ProcessPoolExecutor(workers, get_context("spawn"), _prepare)
                # That pool would take more tasks than it has workers, and not give them back.
                gate = ThreadPoolExecutor(workers, initializer=_start_deaf)
                stack.callback(_stop, gate, pool, set(active_children()))
                for i, task in enumerate(tasks):
                    futures[i] = gate.submit(lambda task: pool.submit(task).result(), task)
        yield finish


def _stop(gate: ThreadPoolExecutor, pool: ProcessPoolExecutor, others: set[BaseProcess]) -> None:
    """At once, since nobody will read what the workers are still at."""
    gate.shutdown(wait=False, cancel_futures=True)
    pool.shutdown(wait=False)
    for worker in set(active_children()) - others:
        worker.terminate()


def _start_deaf() -> None:
    """A worker that this thread starts is deaf to Ctrl-C even while it imports."""
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})


def _prepare() -> None:
    """Leave Ctrl-C and the warnings to the command."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    warnings.simplefilter("ignore", EstimationWarning)
    tune()
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """A worker whose command was killed would wait for tasks for ever."""
    if parent := parent_process():
        parent.join()
        os._exit(1)
