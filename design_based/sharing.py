"""Sharing work out on an executor, so that each worker gets the data once.

A task names the work and some items of it. A worker keeps the last work that it was sent, and one
that lacks it says so. Dask needs no such exchange, since its workers fetch data from each other.
"""

import os
import pickle
import platform
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any, TypeVar

from design_based.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")
Worker = tuple[str, int, int]

_GUESSED_WORKERS = 8
_TASKS_EACH = 3  # on their way to a worker at any time
_held = threading.local()


def shared_out(
    work: Callable[[Item], Result], items: Sequence[Item], executor: Executor
) -> Iterator[Result]:
    """`map`, in order. The tasks get shorter towards the end, so that the workers end together."""
    queue, turn = _Queue(work, items, executor), 0
    try:
        while turn < len(items):
            while turn not in queue.done:
                queue.advance()
            results = queue.done.pop(turn)
            turn += len(results)
            yield from results
    finally:
        for future in queue.running:
            future.cancel()


class _Queue:
    """A task is a range of the items. `done` has the results of each by its start."""

    def __init__(self, work: Callable[..., Any], items: Sequence[Any], executor: Executor) -> None:
        self.items, self.executor, self.name = items, executor, os.urandom(16).hex()
        self.payload: Any = _pickled(work)
        self.done: dict[int, list[Any]] = {}
        self.running: dict[Future[Any], tuple[range, Worker | None]] = {}
        self.returned, self.seen, self.next = deque[range](), set[Worker](), 0
        # Neither kind of executor has a public way to tell how many workers it has.
        known = getattr(executor, "_max_workers", 0)
        self.loaded_tasks = max(known, 1)
        if type(executor).__module__ == "distributed.cfexecutor" and hasattr(executor, "_client"):
            known, self.payload = _on_dask(executor, self.payload)
            self.loaded_tasks = len(items)
        self.workers = known or _GUESSED_WORKERS
        self._fill()

    def advance(self) -> None:
        """Wait for a task to end, and send what follows from it."""
        for future in wait(self.running, return_when=FIRST_COMPLETED).done:
            task, _ = self.running.pop(future)
            worker, results = future.result()
            self.seen.add(worker)
            if results is not None:
                self.done[task.start] = results
                self._fill()
            elif any(worker == meant for _, meant in self.running.values()):
                self.returned.append(task)  # the data is on its way there
            else:
                self._send(task, self.payload, worker)

    def _fill(self) -> None:
        most, count = _TASKS_EACH * max(self.workers, len(self.seen)), len(self.items)
        while self.returned:
            self._send(self.returned.popleft(), None)
        while self.next < count and len(self.running) < most:
            task = range(self.next, self.next + max((count - self.next) // (2 * most), 1))
            self._send(task, self.payload if self.loaded_tasks > 0 else None)
            self.next, self.loaded_tasks = task.stop, self.loaded_tasks - 1

    def _send(self, task: range, payload: Any, meant: Worker | None = None) -> None:
        items = self.items[task.start : task.stop]
        self.running[self.executor.submit(_run, self.name, payload, items)] = task, meant


def _pickled(work: Callable[..., Any]) -> bytes:
    import cloudpickle  # a plan is a closure, which pickle refuses

    try:
        return cloudpickle.dumps(work)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"The work cannot be sent to the executor ({error}). An estimator must hold no open "
            "file or connection. In a study, give executor= to the study, not to its error methods."
        ) from error


def _on_dask(executor: Any, payload: bytes) -> tuple[int, Any]:
    """The cluster's threads, and the payload as a task, which outlives any worker that has it."""
    client, options = executor._client, executor._kwargs | {"pure": False}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return sum(client.nthreads().values()), client.submit(bytes, payload, **options)


def _run(name: str, payload: bytes | None, items: Sequence[Any]) -> tuple[Worker, list[Any] | None]:
    """Each thread has a copy of its own, since work fills caches as it goes."""
    worker = platform.node(), os.getpid(), threading.get_ident()
    if getattr(_held, "name", None) != name:
        if payload is None:
            return worker, None
        _held.name = _held.work = None
        _held.work, _held.name = pickle.loads(payload), name
    return worker, list(map(_held.work, items))
