"""The package's errors and warnings, and the checks that raise them."""

import difflib
import importlib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterable
from types import ModuleType

_OUR_FRAMES = ("stilt_bayes.", "contextlib")  # the latter runs our decorators


class StiltBayesError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(StiltBayesError, ValueError):
    """Data, a file or an option cannot be used. The message names the cause and a remedy."""


class ExtrapolationError(InputError):
    """A point lies outside the range of the runs."""


class MissingFileError(InputError, FileNotFoundError):
    """A path or a pattern names no file."""


class MissingExtraError(StiltBayesError, ImportError):
    """An optional dependency is not installed."""


class FitError(StiltBayesError, RuntimeError):
    """The computation failed on data that passed the checks."""


class RunError(StiltBayesError, RuntimeError):
    """The simulator failed."""


class StiltBayesWarning(UserWarning):
    """The work is done, but its result deserves a second look."""


def warn(message: str) -> None:
    """Issue a `StiltBayesWarning`, at the line of the user's code that led to it."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_OUR_FRAMES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, StiltBayesWarning, stacklevel=level)


class ResultWarning(str):
    """A warning that a finished result also lists. A command tells it after the answer."""


def warn_of_result(messages: Iterable[str]) -> None:
    """Issue the warnings of a finished result."""
    for message in messages:
        warn(ResultWarning(message))


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        module = module.partition(".")[0]
        raise MissingExtraError(
            f"{purpose} needs the package {module}. Install it with `pip install {module}`, "
            f'or with `pip install ".[{extra}]"` in a clone of stilt_bayes.'
        ) from error


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join items for a message, and count those past the first `most`."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def in_prose(items: Iterable[object]) -> str:
    """'a, b and c', with every item."""
    *others, last = map(str, items)
    return f"{', '.join(others)} and {last}" if others else last


def counted(count: int, noun: str) -> str:
    """'1 run', '2 runs'."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def unknown(kind: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among the known ones."""
    words = [str(word) for word in known]
    close = difflib.get_close_matches(str(name), words, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return InputError(f"There is no {kind} {name!r}.{hint} Choose from: {listing(words, 40)}.")


def check_choice(option: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a value that is not one of an option's choices."""
    choices = list(choices)
    if value not in choices:
        raise unknown(option, value, [choice for choice in choices if choice is not None])


def check_count(option: str, value: object, least: int = 1) -> int:
    """Return a whole number of at least `least`, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_positive(option: str, value: float | None) -> None:
    """Refuse a number that is given, but is not positive and finite."""
    if value is not None and not 0 < value < math.inf:
        raise InputError(f"{option} must be a positive number, not {value!r}.")


def check_level(level: float) -> float:
    """Return the probability in one tail of a central interval."""
    if not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return (1 - float(level)) / 2
