import time
from concurrent.futures import Executor, ThreadPoolExecutor

import pytest

from design_based.sharing import shared_out


class Counting(Executor):
    """A pool that does not say how many workers it has, unless it is `told` to."""

    def __init__(self, workers, told):
        self.pool, self.tasks, self.with_data = ThreadPoolExecutor(workers), 0, 0
        if told:
            self._max_workers = workers

    def submit(self, function, name, payload, items):
        self.tasks, self.with_data = self.tasks + 1, self.with_data + (payload is not None)
        return self.pool.submit(function, name, payload, items)

    def shutdown(self, *_, **__):
        self.pool.shutdown()


def slow_square(item):
    time.sleep(0.004)
    return item**2


@pytest.mark.parametrize("told", [False, True])
def test_a_worker_gets_the_data_about_once_however_many_tasks_there_are(told):
    with Counting(2, told) as executor:
        found = list(shared_out(slow_square, range(200), executor))
    assert found == [item**2 for item in range(200)]
    assert executor.with_data <= 8 < 32 < executor.tasks


def test_more_than_32_workers_run_at_once(tmp_path):
    def meet(item):
        (tmp_path / str(item)).touch()
        for _ in range(3000):
            if len(list(tmp_path.iterdir())) == 40:
                return True
            time.sleep(0.02)

    with ThreadPoolExecutor(40) as pool:
        assert all(shared_out(meet, range(40), pool))


def test_runs_that_take_turns_on_one_worker_keep_their_own_work():
    with ThreadPoolExecutor(1) as pool:
        runs = [shared_out(lambda item, k=k: k * item, range(30), pool) for k in (2, 3)]
        assert list(zip(*runs, strict=True)) == [(2 * i, 3 * i) for i in range(30)]


def test_an_error_in_a_task_is_raised():
    with Counting(2, True) as executor, pytest.raises(ZeroDivisionError):
        list(shared_out(lambda item: 1 / item, range(100), executor))
