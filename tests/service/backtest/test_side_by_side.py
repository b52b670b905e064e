import gc
import os
import time

import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from allotment import backtest
from service.backtest.side_by_side import side_by_side
from tests.support.backtests import problem_of
from tests.support.outcomes import bookings
from tests.support.waiting import wait_for


class Relay:
    """The first task lasts until a helper has begun the second, which `then` describes."""

    def __init__(self, folder, then):
        self.begun, self.then, self.parent = folder / "begun", then, os.getpid()

    def __call__(self, task, progress):
        if task == "first":
            wait_for(self.begun.exists)
            if self.then == "hangs":
                raise KeyboardInterrupt
        elif os.getpid() != self.parent:
            print("a solver's chatter", flush=True)
            progress(0.5)
            self.begun.touch()
            if self.then == "dies":
                os._exit(1)
            time.sleep(600 * (self.then == "hangs"))
        return os.getpid()


@pytest.mark.parametrize("then", ["ends", "dies"])
def test_a_helper_takes_a_task_and_one_that_dies_loses_nothing(tmp_path, then):
    shares = []
    found = side_by_side(Relay(tmp_path, then), {"second": 1, "first": 2}, 2, shares.append)
    assert list(found) == ["second", "first"]
    assert (found["second"] == found["first"] == os.getpid()) == (then == "dies")
    assert (shares == sorted(shares), shares[-1]) == (True, 1)


def test_an_interruption_leaves_no_helper(tmp_path):
    before = psutil.Process().children()
    with pytest.raises(KeyboardInterrupt):
        side_by_side(Relay(tmp_path, "hangs"), {"first": 2, "second": 1}, 2, lambda share: None)
    assert psutil.Process().children() == before


def test_the_results_do_not_depend_on_the_number_of_processes(monkeypatch):
    monkeypatch.setattr("service.backtest.run.SIDE_BY_SIDE_FROM_REQUESTS", 0)
    spec = {"resources": {"night:*": 8}, "season_days": 7, "seed": 1}
    logs, only = (bookings(1, -7, 7), bookings(2, 0, 7)), ["paced", "learning", "greedy", "plan_tracking"]
    assert backtest(spec, *logs, only=only, processes=1) == backtest(spec, *logs, only=only, processes=2)


def test_a_backtest_computes_on_one_thread_and_leaves_its_callers_settings_alone():
    def settings():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    during, thresholds = [], gc.get_threshold()
    backtest(*problem_of("allocation", 20), only=[])  # loads every BLAS
    with threadpool_limits(2, "blas"):
        backtest(*problem_of("allocation", 20), only=[], progress=lambda share: during.append(settings()))
        assert (during[0], settings(), gc.get_threshold()) == ({1}, {2}, thresholds)
