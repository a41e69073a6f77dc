"""Progress of long work, on standard error."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_wanted: ContextVar[bool | None] = ContextVar("progress", default=None)


@contextmanager
def show_progress(wanted: bool | None) -> Iterator[None]:
    """Turn progress on or off inside the block. None leaves it as it is."""
    token = _wanted.set(_wanted.get() if wanted is None else wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


def _is_live() -> bool:
    return (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules


def _is_shown() -> bool:
    return _is_live() if (wanted := _wanted.get()) is None else wanted


def say(line: str) -> None:
    """Write a line that stays, wherever progress shows."""
    if _is_shown():
        print(line, file=sys.stderr, flush=True)


@contextmanager
def task(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a thread-safe function that counts finished steps.

    A terminal or a notebook gets a bar. Where progress was asked for and standard error is a
    log, it gets a line for each quarter. Tasks inside this one stay silent.
    """
    if not _is_shown():
        yield lambda steps: None
        return
    with show_progress(False), (_bar if _is_live() else _lines)(description, total) as advance:
        yield advance


@contextmanager
def _bar(description: str, total: int) -> Iterator[Callable[[int], None]]:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        job = bar.add_task(description, total=total)
        yield lambda steps: bar.advance(job, steps)


@contextmanager
def _lines(description: str, total: int) -> Iterator[Callable[[int], None]]:
    lock, done = threading.Lock(), 0

    def advance(steps: int) -> None:
        nonlocal done
        with lock:
            if 4 * (done + steps) // total > 4 * done // total:
                print(f"{description}: {min((done + steps) / total, 1):.0%}", file=sys.stderr)
            done += steps

    yield advance
