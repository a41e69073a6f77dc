"""Tasks that share the cores."""

import os
import threading
import time

import pytest

from stilt_bayes.support import threads
from stilt_bayes.support.executors import run_all
from stilt_bayes.support.threads import check_stopped, cores, share_of_cores, side_by_side


@pytest.mark.parametrize("count", [1, 2, 3])
def test_nested_tasks_keep_their_order_and_to_their_cores(count):
    lock, working, most = threading.Lock(), set(), []

    def leaf(number):
        with lock:
            working.add(number)
            most.append(len(working))
        time.sleep(0.002)
        with lock:
            working.remove(number)
        return number

    with share_of_cores(count):
        found = side_by_side(lambda i: side_by_side(leaf, range(4 * i, 4 * i + 4)), range(5))
    assert [number for part in found for number in part] == list(range(20))
    assert max(most) <= count


def test_two_cores_run_two_tasks_at_once():
    meeting = threading.Barrier(2, timeout=60)
    with share_of_cores(2):
        assert sorted(side_by_side(lambda _: meeting.wait(), range(2))) == [0, 1]


def test_a_failure_stops_the_other_tasks_and_is_the_one_raised():
    def task(i):
        while i == 0:
            check_stopped()
            time.sleep(0.001)
        raise ValueError("the cause")

    with share_of_cores(2), pytest.raises(ValueError, match="the cause"):
        side_by_side(task, range(2))


def test_workers_divide_the_cores(monkeypatch):
    monkeypatch.delenv(threads.XLA_THREADS, raising=False)

    def report():
        return cores(), os.environ[threads.XLA_THREADS]

    with share_of_cores(6):
        assert dict(run_all(report, [(0, ()), (1, ())], None, 2)) == {0: (3, "3"), 1: (3, "3")}
