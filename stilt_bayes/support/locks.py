"""Locks on files. The system frees them when their process ends, however it ends."""

import math
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from stilt_bayes.support.errors import InputError

_RETRY = 0.1  # seconds
# The system's locks are held by a whole process, so its threads need their own.
_here: dict[Path, threading.Lock] = {}


def _take(file: IO[bytes]) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            # Unlike `flock`, this is not handed down to a forked worker that outlives its parent.
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError as error:
        raise InputError(
            f"{file.name} cannot be locked ({error.strerror}), so two processes could spoil each "
            "other's work. Choose a folder on a file system that has locks."
        ) from None
    return True


@contextmanager
def locked(path: Path, patience: float = math.inf) -> Iterator[bool]:
    """Hold a file's lock inside the block. Yields whether it was had within so many seconds."""
    own, end = _here.setdefault(path.resolve(), threading.Lock()), time.monotonic() + patience
    with ExitStack() as stack:
        if had := own.acquire(timeout=min(patience, threading.TIMEOUT_MAX)):
            stack.callback(own.release)
            file = stack.enter_context(path.open("ab"))
            while not (had := _take(file)) and time.monotonic() < end:
                time.sleep(_RETRY)
        yield had
