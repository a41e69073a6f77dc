"""The cores that a process may use, and how many of them BLAS takes."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it can be limited)
from threadpoolctl import ThreadpoolController


def cores() -> int:
    """The number of cores that this process may use, within any quota of its container."""
    import loky

    return loky.cpu_count()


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


one_blas_thread = _OneThread().hold
