"""Tasks in other processes, and BLAS in threads."""

from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_info

from stilt_bayes.support.executors import run_all
from stilt_bayes.support.threads import one_blas_thread


def test_a_task_that_kills_its_process_does_not_stop_the_rest():
    tasks = [
        ("a", ("1 + 1",)),
        ("b", ("__import__('os')._exit(1)",)),
        ("c", ("1 / 0",)),
        ("d", ("4",)),
    ]
    found = dict(run_all(eval, tasks, None, 2))
    assert (found["a"], found["d"]) == (2, 4)
    assert isinstance(found["b"], RuntimeError)
    assert isinstance(found["c"], ZeroDivisionError)


def test_any_thread_can_hold_blas_to_one_thread_and_the_last_to_leave_restores_it():
    def threads():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    before, first, other = threads(), one_blas_thread(), one_blas_thread()
    with one_blas_thread():
        pass
    with ThreadPoolExecutor(1) as pool:
        pool.submit(other.__enter__).result()
        assert set(threads()) == {1}
        with first:
            pool.submit(other.__exit__, None, None, None).result()
            assert set(threads()) == {1}
        assert threads() == before
