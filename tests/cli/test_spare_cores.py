import os
import time
from contextlib import suppress
from functools import partial
from multiprocessing import active_children
from multiprocessing.connection import wait

import pytest

from eblup.cli import spare_cores


def _only_in(process):
    if os.getpid() != process:
        os._exit(1)
    return "here"


@pytest.mark.parametrize("cores", [1, 2])
def test_results_come_in_order_although_a_worker_is_lost(monkeypatch, cores):
    monkeypatch.setattr(spare_cores, "cores", lambda: cores)
    tasks = [partial(abs, -1), partial(_only_in, os.getpid()), partial(abs, -3)]
    with spare_cores.begun(tasks) as finish:
        assert finish() == [1, "here", 3]


def test_the_work_is_done_here_if_no_process_can_start(monkeypatch):
    def refuse(*arguments):
        raise OSError

    monkeypatch.setattr(spare_cores, "cores", lambda: 2)
    monkeypatch.setattr(spare_cores, "ProcessPoolExecutor", refuse)
    with spare_cores.begun([os.getpid]) as finish:
        assert finish() == [os.getpid()]


def _once_there(path):
    deadline = time.monotonic() + 60
    while not path.exists() and time.monotonic() < deadline:
        time.sleep(0.01)
    return path.exists()


def test_a_busy_worker_holds_back_no_other_task(monkeypatch, tmp_path):
    monkeypatch.setattr(spare_cores, "cores", lambda: 2)
    with spare_cores.begun(
        [partial(_once_there, tmp_path / "x"), (tmp_path / "x").touch]
    ) as finish:
        assert finish() == [True, None]


def _touch_and_wait(path):
    path.touch()
    time.sleep(600)


def test_a_failure_does_not_wait_for_the_workers(monkeypatch, tmp_path):
    monkeypatch.setattr(spare_cores, "cores", lambda: 2)
    before = set(active_children())
    with suppress(KeyError), spare_cores.begun([partial(_touch_and_wait, tmp_path / "x")]):
        assert _once_there(tmp_path / "x")
        (worker,) = set(active_children()) - before
        raise KeyError
    assert wait([worker.sentinel], timeout=60)
