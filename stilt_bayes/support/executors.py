"""Run independent tasks here, in local processes, on any executor, or on Dask."""

import itertools
import os
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import ExitStack, suppress
from typing import Any, TypeVar

from stilt_bayes.support.errors import InputError, check_count, require
from stilt_bayes.support.progress import show_progress
from stilt_bayes.support.threads import (
    XLA_THREADS,
    cores,
    one_blas_thread,
    share_of_cores,
    side_by_side,
)

Key = TypeVar("Key")
T = TypeVar("T")
Task = tuple[Key, tuple[object, ...]]  # a key, and the function's arguments
Pool = Any  # an executor, a Dask client or a scheduler's address

# Tasks that are handed over at once: enough for a cluster, few enough to bound the memory.
_WINDOW = 256
_WATCH = 0.1  # seconds between a worker's looks at its parent
# Seconds that a task's processes get to end by themselves. A program's supervisor may need four.
PATIENCE = 5.0
# A local worker whose parent is gone takes this for good, so that its task is its last.
_ENDING = threading.Lock()
# Through these, a worker's libraries and programs learn how many threads to start.
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", XLA_THREADS)
LIMITED = (
    "STILT_BAYES_LIMITED"  # in a local worker: which of those were set for it, and not by the user
)


def _attempt(function: Callable[..., T], share: int, *arguments: object) -> T | BaseException:
    """A task's result on so many cores, or its exception.

    One BLAS thread makes it the same wherever it runs.
    """
    try:
        with share_of_cores(share), one_blas_thread(), show_progress(False):
            return function(*arguments)
    except Exception as error:
        return error
    finally:
        with _ENDING:  # which holds an orphaned worker here until it has ended
            pass


def _resolve(executor: Pool, stack: ExitStack) -> Executor:
    if isinstance(executor, str):
        distributed = require("distributed", "dask", "Running on a Dask scheduler")
        try:
            executor = stack.enter_context(distributed.Client(executor, timeout=10))
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {executor} ({error}). Start one with `dask "
                "scheduler`, and give the address that it prints."
            ) from None
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise InputError(
            "executor= takes a concurrent.futures executor, a Dask client or a scheduler's "
            "address. For a number of local processes, use jobs=."
        )
    return executor


def _drain(
    executor: Executor,
    function: Callable[..., T],
    tasks: Iterator[Task[Key]],
    window: int,
    share: int = 1,
) -> Iterator[tuple[Task[Key], T | BaseException]]:
    """Each task with its outcome. Takes no further task once the executor has broken."""
    running: dict[Future[T | BaseException], Task[Key]] = {}
    broken = False
    try:
        while True:
            for item in itertools.islice(tasks, 0 if broken else window - len(running)):
                try:
                    running[executor.submit(_attempt, function, share, *item[1])] = item
                except BrokenExecutor as error:
                    broken = True
                    yield item, error
                    break
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                outcome = future.exception() or future.result()
                broken = broken or isinstance(outcome, BrokenExecutor)
                yield running.pop(future), outcome
    finally:
        for future in running:
            future.cancel()


def _end_descendants() -> None:
    """Only this process's own children are asked first, since they may end theirs more gently."""
    import psutil

    this_process = psutil.Process()
    children, family = this_process.children(), this_process.children(recursive=True)
    for child in children:
        with suppress(psutil.Error):
            child.terminate()
    psutil.wait_procs(children, PATIENCE)
    for member in [*family, *this_process.children(recursive=True)]:
        with suppress(psutil.Error):
            member.kill()


def _follow(parent: int) -> None:
    """Make a worker leave Ctrl-C to its parent, and end with it if that is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH)
        _ENDING.acquire()
        try:
            _end_descendants()
        finally:
            os._exit(1)

    signal.signal(signal.SIGINT, lambda *_: None)
    threading.Thread(target=watch, daemon=True).start()


def _in_processes(
    function: Callable[..., T],
    tasks: Iterator[Task[Key]],
    jobs: int,
    wind_down: Callable[[], None],
    retry: bool = True,
) -> Iterator[tuple[Key, T | BaseException]]:
    """A worker that dies takes its pool down, so the tasks in hand are tried again one by one."""
    # loky starts fresh interpreters, as JAX needs, without running the user's script again.
    from loky import ProcessPoolExecutor

    share = max(cores() // jobs, 1)
    limits = {name: str(share) for name in _THREAD_VARIABLES if name not in os.environ}
    limits[LIMITED] = " ".join(limits)
    while (first := next(tasks, None)) is not None:
        pool = ProcessPoolExecutor(jobs, initializer=_follow, initargs=(os.getpid(),), env=limits)
        try:
            window, lost = 2 * jobs if retry else 1, []
            for item, outcome in _drain(
                pool, function, itertools.chain([first], tasks), window, share
            ):
                if retry and isinstance(outcome, BrokenExecutor):
                    lost.append(item)
                else:
                    yield item[0], outcome
        except BaseException:
            wind_down()
            raise
        finally:
            pool.shutdown(kill_workers=True)
        yield from _in_processes(function, iter(lost), 1, wind_down, retry=False)


def run_all(
    function: Callable[..., T],
    tasks: Iterable[Task[Key]],
    executor: Pool | None,
    jobs: int,
    wind_down: Callable[[], None] = lambda: None,
) -> Generator[tuple[Key, T | BaseException], None, None]:
    """Yield each task's key with its result or its exception, as they finish.

    If that is broken off, local workers are killed with all that they have started. `wind_down` is
    called first, and may end their tasks more gently.
    """
    tasks = iter(tasks)
    if executor is not None:
        with ExitStack() as stack:
            for item, outcome in _drain(_resolve(executor, stack), function, tasks, _WINDOW):
                yield item[0], outcome
        for key, _ in tasks:
            yield key, BrokenExecutor("the executor broke before this task could start")
    elif check_count("jobs", jobs) > 1:
        yield from _in_processes(function, tasks, jobs, wind_down)
    else:
        for key, arguments in tasks:
            yield key, _attempt(function, cores(), *arguments)


def results_of(
    function: Callable[..., T],
    tasks: Sequence[tuple[object, ...]],
    executor: Pool | None,
    jobs: int,
    advance: Callable[[int], None],
) -> list[T]:
    """Each task's result, or the first exception. In this process, the tasks share its threads."""

    def here(arguments: tuple[object, ...]) -> T:
        with show_progress(False):
            result = function(*arguments)
        advance(1)
        return result

    if executor is None and check_count("jobs", jobs) == 1:
        return side_by_side(here, tasks)
    results = {}
    for i, outcome in run_all(function, enumerate(tasks), executor, jobs):
        if isinstance(outcome, BaseException):
            raise outcome
        results[i] = outcome
        advance(1)
    return [results[i] for i in range(len(tasks))]
