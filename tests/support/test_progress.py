"""Long work is never silent, and quick work says nothing."""

import io
import re
import threading
import time

import pytest

from stilt_bayes.support import progress
from stilt_bayes.support.progress import task, working


class Screen(io.StringIO):
    """Standard error, on which a test can wait for some words."""

    def __init__(self, terminal):
        super().__init__()
        self.isatty = lambda: terminal

    def wait_for(self, words):
        deadline = time.monotonic() + 30
        while words not in self.getvalue():
            assert time.monotonic() < deadline, self.getvalue()
            time.sleep(0.005)


@pytest.fixture
def screen(monkeypatch):
    def open_one(terminal=False, first=0.001):
        monkeypatch.setattr("sys.stderr", found := Screen(terminal))
        monkeypatch.delenv("STILT_BAYES_PROGRESS", raising=False)
        monkeypatch.setenv("TERM", "xterm")
        for name in ("_FIRST_BAR", "_FIRST_LINE", "_PAUSE"):
            monkeypatch.setattr(progress, name, first)
        return found

    return open_one


def work(shown):
    with working("Reading"):
        shown.wait_for("Reading")
        with task("Fitting [all]", 4) as advance, task("Inner", 2):
            advance(1)
            shown.wait_for("Fitting [all]: 25%")


def test_a_log_gets_plain_lines_even_where_no_step_ends(screen):
    work(shown := screen())
    for line in shown.getvalue().splitlines():
        assert re.fullmatch(r"(Reading|Fitting \[all\]: \d+%) \(\d+ s\)", line)


def test_a_terminal_gets_a_bar(screen):
    work(shown := screen(terminal=True))
    assert "\r" in shown.getvalue()
    assert "Inner" not in shown.getvalue()


@pytest.mark.parametrize("terminal", [False, True])
def test_quick_work_shows_nothing_and_leaves_no_thread(screen, terminal):
    shown, before = screen(terminal, first=60), set(threading.enumerate())
    with pytest.raises(KeyError), task("Fitting", 1):
        raise KeyError
    assert shown.getvalue() == ""
    assert set(threading.enumerate()) <= before


def test_it_can_be_switched_off(screen, monkeypatch):
    shown = screen()
    with working("By a keyword", False):
        time.sleep(0.05)
    monkeypatch.setenv("STILT_BAYES_PROGRESS", "off")
    with working("By the environment"):
        time.sleep(0.05)
    assert shown.getvalue() == ""
    with working("Asked for", True):
        shown.wait_for("Asked for")
