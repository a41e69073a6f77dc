"""Which files may be replaced. Every reader reports here, and every writer asks here.

A command never replaces a file that it reads. And where the name is the package's own choice, only a
file that the package wrote is replaced, in Python too.
"""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from stilt_bayes.support.errors import InputError

MARK = "Written by stilt_bayes"  # near the start of each figure and page
_HEAD = 8192  # bytes, within which a file has its mark


@dataclass
class _Command:
    """The files of the command that is running."""

    inputs: set[Path] = field(default_factory=set)
    outputs: list[Path] = field(default_factory=list)


_running: list[_Command] = []


@contextmanager
def as_one_command() -> Iterator[None]:
    """Meanwhile no file is both read and written. Whichever comes second is refused."""
    _running.append(_Command())
    try:
        yield
    finally:
        _running.pop()


@contextmanager
def own_files() -> Iterator[None]:
    """What is read meanwhile is the command's own work so far, which it may replace."""
    with as_one_command():
        yield


def _replaces(output: Path, source: Path) -> bool:
    """Also through a link, and inside a folder that is read as a whole."""
    if not (output.exists() and source.exists()):
        return False
    return output.samefile(source) or source in output.parents


def _refusal(path: Path) -> InputError:
    return InputError(
        f"{path} is an input of this command, and would be lost. Choose another name."
    )


def reads(path: Path) -> None:
    """Report a file that is about to be read."""
    for command in _running[-1:]:
        if any(_replaces(output, path.resolve()) for output in command.outputs):
            raise _refusal(path)
        command.inputs.add(path.resolve())


def check_unread(path: Path) -> None:
    """Refuse to write over an input."""
    for command in _running[-1:]:
        if any(_replaces(path.resolve(), source) for source in command.inputs):
            raise _refusal(path)


def will_write(path: Path) -> None:
    """Report an output beforehand, so that a clash is refused before any work."""
    check_unread(path)
    for command in _running[-1:]:
        if path.resolve() in command.outputs:
            raise InputError(f"Two results would be written to {path}. Give each its own name.")
        command.outputs.append(path.resolve())


def is_free(path: Path, kind: str | None = None) -> bool:
    """Whether a name is unused, or holds what the package wrote: a figure, a page or a `kind` of NetCDF."""
    if not path.is_file():
        return not path.exists()
    with path.open("rb") as file:
        head = file.read(_HEAD)
    if kind is None:
        return MARK.encode() in head
    import h5netcdf

    try:
        with h5netcdf.File(path, "r") as saved:
            return "stilt_bayes_version" in saved.attrs and saved.attrs.get("kind") == kind
    except (OSError, ValueError, KeyError):  # another format, or one of ours that is cut short
        return b"stilt_bayes_format" in head


def check_free(path: Path, kind: str, remedy: str) -> None:
    """Refuse a name of the package's choosing, if another file has it."""
    check_unread(path)
    if not is_free(path, kind):
        raise InputError(f"{path} is a file of yours, which would be replaced. {remedy}")


def names_like(name: str) -> Iterator[Path]:
    """A name, and then that with a number: report.html, report-2.html, ..."""
    yield (path := Path(name))
    yield from (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
