"""Progress of long work, on standard error: a bar in a terminal, and plain lines in a log.

Work says what it is doing with `task`. One thread watches the clock and does all the showing, so a
quick task shows nothing, and a long one is never silent, even while JAX compiles.
"""

import importlib.util
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

# Seconds. A bar leaves no trace, so it may come sooner than a line does.
_FIRST_BAR, _FIRST_LINE = 0.5, 3.0
_REDRAW = 0.1  # seconds between two drawings of a bar
# Lines are so many seconds apart, or this share of the time so far: a day's work writes about 80.
_PAUSE, _PAUSE_SHARE = 10.0, 0.1


@dataclass(eq=False)
class _Task:
    description: str
    total: int | None  # of its steps, where they can be counted
    steps: list[int] = field(default_factory=list)  # any thread may append to a list

    @property
    def done(self) -> int:
        return sum(self.steps)

    def line(self, seconds: float) -> str:
        share = f": {min(self.done / self.total, 1):.0%}" if self.total else ""
        minutes, rest = divmod(round(seconds), 60)
        clock = f"{minutes} min {rest} s" if minutes else f"{rest} s"
        return f"{self.description}{share} ({clock})"


_wanted: ContextVar[bool | None] = ContextVar("progress", default=None)
# The tasks under way, with the innermost last.
_tasks: ContextVar[list[_Task] | None] = ContextVar("tasks", default=None)


@contextmanager
def show_progress(wanted: bool | None) -> Iterator[None]:
    """Turn progress on or off inside the block. None leaves it as it is."""
    token = _wanted.set(_wanted.get() if wanted is None else wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


def _is_shown() -> bool:
    by_default = os.environ.get("STILT_BAYES_PROGRESS") != "off"
    return sys.stderr is not None and (by_default if (wanted := _wanted.get()) is None else wanted)


def _has_bar() -> bool:
    in_notebook = "ipykernel" in sys.modules and importlib.util.find_spec("ipywidgets")
    return bool(in_notebook) or (sys.stderr.isatty() and os.environ.get("TERM") != "dumb")


def say(line: str) -> None:
    """Write a line that stays, wherever progress shows."""
    if _is_shown():
        print(line, file=sys.stderr, flush=True)


@contextmanager
def working(description: str, progress: bool | None = None) -> Iterator[None]:
    """Work whose steps cannot be counted, as a block or a decorator. It shows between its tasks."""
    with show_progress(progress), task(description, None):
        yield


@contextmanager
def task(description: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Yield a thread-safe function that counts finished steps. Tasks inside this one stay silent."""
    if not _is_shown():
        yield lambda steps: None
        return
    this_task = _Task(description, total)
    with ExitStack() as stack:
        if (tasks := _tasks.get()) is None:
            stack.enter_context(_watched(this_task))
        else:
            tasks.append(this_task)
            stack.callback(tasks.remove, this_task)
        stack.enter_context(show_progress(None if total is None else False))
        yield this_task.steps.append


@contextmanager
def _watched(outermost: _Task) -> Iterator[None]:
    tasks, ended = [outermost], threading.Event()
    show = _draw_bar if _has_bar() else _write_lines
    watcher = threading.Thread(target=show, args=(tasks, ended), daemon=True)
    token = _tasks.set(tasks)
    watcher.start()
    try:
        yield
    finally:
        ended.set()
        watcher.join()
        _tasks.reset(token)


def _write_lines(tasks: list[_Task], ended: threading.Event) -> None:
    start, pause = time.monotonic(), _FIRST_LINE
    while not ended.wait(pause):
        seconds = time.monotonic() - start
        print(f"{tasks[-1].line(seconds)}\n", end="", file=sys.stderr, flush=True)
        pause = max(_PAUSE, _PAUSE_SHARE * seconds)


def _draw_bar(tasks: list[_Task], ended: threading.Event) -> None:
    start = time.monotonic()
    if ended.wait(_FIRST_BAR):
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    columns = BarColumn(bar_width=20), TextColumn("{task.description}", markup=False)
    options = {"auto_refresh": False, "transient": True, "redirect_stdout": False}
    with Progress(*columns, console=Console(stderr=True), **options) as bar:  # type: ignore[arg-type]
        shown, job = None, None
        while not ended.is_set():
            if (innermost := tasks[-1]) is not shown or job is None:
                if job is not None:
                    bar.remove_task(job)
                shown, job = innermost, bar.add_task("", total=innermost.total)
            line = innermost.line(time.monotonic() - start)
            bar.update(job, description=line, completed=innermost.done, refresh=True)
            ended.wait(_REDRAW)
