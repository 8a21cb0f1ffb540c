"""Running batches of work in order: here or on an executor, with a progress bar if it is slow."""

import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack
from importlib.util import find_spec
from typing import Any, TypeVar

import numpy as np

from design_based.errors import InputError
from design_based.sharing import shared_out

Result = TypeVar("Result")

_PATIENCE = 2.0  # seconds before a bar appears
_LONG = 20.0  # seconds between lines of progress, and of work that deserves one
_bar = threading.Lock()
# A log has no use for a bar, so long work is also reported here, at the level INFO.
progress = logging.getLogger("design_based.progress")


def run_batches(
    work: Callable[[range], Result],
    count: int,
    batch: int,
    label: str,
    executor: Executor | None = None,
) -> Iterator[Result]:
    """`work` on consecutive spans of `range(count)`, with the results in the order of the spans."""
    spans = [range(start, min(start + batch, count)) for start in range(0, count, batch)]
    results = map(work, spans) if executor is None else shared_out(work, spans, executor)
    return _with_progress(results, spans, label)


def check_executor(executor: Any) -> None:
    """Refuse anything but a `concurrent.futures` executor."""
    if executor is not None and not isinstance(executor, Executor):
        hint = " Pass client.get_executor()." if hasattr(executor, "get_executor") else ""
        raise InputError(
            f"executor must be a concurrent.futures one, not a {type(executor).__name__}.{hint}"
        )


def settled_seed(seed: int | None) -> int:
    """The user's seed, or a fresh one that the result can record."""
    return int(np.random.default_rng().integers(2**32)) if seed is None else seed


def _with_progress(results: Iterable[Result], spans: list[range], label: str) -> Iterator[Result]:
    started, bar = time.monotonic(), None
    due = started + _PATIENCE
    with ExitStack() as cleanup:
        # Only the outermost of nested runs gets a bar.
        may_show = threading.current_thread() is threading.main_thread() and _bar.acquire(False)
        if may_show:
            cleanup.callback(_bar.release)
        for span, result in zip(spans, results, strict=True):
            if may_show and bar is None and time.monotonic() - started > _PATIENCE:
                from rich.console import Console
                from rich.progress import Progress

                console = Console(stderr=True)
                # In a notebook Rich draws with ipywidgets, and complains at each step without it.
                hidden = not (
                    find_spec("ipywidgets") if console.is_jupyter else console.is_terminal
                )
                bar = cleanup.enter_context(
                    Progress(console=console, transient=True, disable=hidden, redirect_stdout=False)
                )
                task = bar.add_task(label, total=spans[-1].stop)
            if bar is not None:
                bar.update(task, completed=span.stop)
            if may_show and (now := time.monotonic()) > due:
                left = (now - started) * (spans[-1].stop / span.stop - 1)
                if left > _LONG:
                    rest = f"{left / 60:.0f} minutes" if left > 100 else f"{left:.0f} seconds"
                    progress.info(
                        f"{label}: {span.stop:,} of {spans[-1].stop:,}, about {rest} left"
                    )
                due = now + max(_LONG, left / 10)
            yield result
