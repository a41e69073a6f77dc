"""The cores that a process may use, and how its threads and BLAS share them.

Work is cut into pieces that do not depend on the number of cores, so that no result does.
"""

import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from typing import TypeVar

import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it can be limited)
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
T = TypeVar("T")

# Our threads spend a share of their time in Python, which runs one at a time. More would only queue.
_MOST_THREADS = 8
XLA_THREADS = "PJRT_NPROC"  # the variable from which JAX takes the size of its own pool


# Set once the tasks of a `side_by_side`, and of any inside it, are no longer wanted.
_stop: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("stop", default=None)
_share: contextvars.ContextVar[int | None] = contextvars.ContextVar("share", default=None)


def cores() -> int:
    """The number of cores to use: within any quota of a container, and any share of a worker."""
    import loky

    return _share.get() or loky.cpu_count()


@contextmanager
def share_of_cores(count: int) -> Iterator[None]:
    """Use so many cores inside the block, since other workers have the rest."""
    token = _share.set(count)
    try:
        yield
    finally:
        _share.reset(token)


@functools.cache
def keep_to_quota() -> None:
    """Tell JAX of a quota, before it starts. By itself it counts all the machine's cores."""
    with share_of_cores(0):
        if cores() < (os.cpu_count() or 1):
            os.environ.setdefault(XLA_THREADS, str(cores()))


def check_stopped() -> None:
    """End this thread's task, if another has failed or the user has interrupted."""
    if (stop := _stop.get()) is not None and stop.is_set():
        raise CancelledError


def side_by_side(function: Callable[[Item], T], items: Iterable[Item]) -> list[T]:
    """The results of independent tasks, in order. The threads divide the cores, so calls may nest."""
    items, outer_stop, usable = list(items), _stop.get(), min(cores(), _MOST_THREADS)
    threads, stop = min(usable, len(items)), outer_stop or threading.Event()

    def run(item: Item) -> T:
        _stop.set(stop)
        check_stopped()
        with share_of_cores(usable // threads):
            return function(item)

    with one_blas_thread():
        if threads < 2:
            return list(map(function, items))
        with ThreadPoolExecutor(threads) as pool:
            try:
                tasks = [pool.submit(contextvars.copy_context().run, run, item) for item in items]
                for task in as_completed(tasks):
                    task.result()  # which raises the first failure at once
            finally:
                if outer_stop is None:
                    stop.set()
    return [task.result() for task in tasks]


class _OneThread:
    """Holds BLAS to one thread while any caller asks for it. The setting is process-wide."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.limit: contextlib.AbstractContextManager[object] = contextlib.nullcontext()

    @functools.cached_property
    def controller(self) -> ThreadpoolController:
        return ThreadpoolController()

    @contextmanager
    def hold(self) -> Iterator[None]:
        with self.lock:
            if not self.users:
                self.limit = self.controller.limit(limits=1, user_api="blas")
                # threadpoolctl 3.8 ignores all other threads until this one leaves a `with` block.
                with self.controller.limit():
                    pass
            self.users += 1
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                if not self.users:
                    with self.limit:  # leaving it restores the earlier setting
                        pass


_blas = _OneThread()
one_blas_thread = _blas.hold


@contextmanager
def blas_within_cores() -> Iterator[None]:
    """Let BLAS use threads inside the block, but no more of them than `cores`."""
    pools = _blas.controller.select(user_api="blas")
    too_many = any(pool["num_threads"] > cores() for pool in pools.info())
    with pools.limit(limits=cores()) if too_many else contextlib.nullcontext():
        yield
