"""Digests, by which a folder knows whether it is asked to go on with the same study."""

import functools
import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

PLAIN = (bool, int, float, complex, str, bytes, range, np.generic, os.PathLike, type(None))
FILE = "the file "  # how the words for one start
_DEEPEST = 12  # containers within each other, of which one may hold itself
_MOST_VALUES, _ALONG_EACH = 10_000_000, 40  # a larger dataset may lie on disk, and is only sampled


@dataclass(frozen=True)
class Identity:
    """A simulator's digests, each under the words that a message has for it."""

    code: dict[str, str]
    data: dict[str, str]  # the files and the variables that it uses
    reading: str = ""  # of how its output is read, which can be done again
    written: list[str] = field(default_factory=list)  # what it changes itself, such as a log

    def changes(self, now: "Identity") -> list[str]:
        """What differs since, in code or in data."""
        return list(dict.fromkeys(self.changes_in_code(now) + self.changes_in_data(now)))

    def changes_in_code(self, now: "Identity") -> list[str]:
        """What differs since."""
        names = (name for name in self.code | now.code if name not in self.written)
        return [name for name in names if self.code.get(name) != now.code.get(name)]

    def changes_in_data(self, now: "Identity") -> list[str]:
        """What differs since, of all that both have."""
        shared = (name for name in self.data if name in now.data and name not in self.written)
        return [name for name in shared if self.data[name] != now.data[name]]


def stamp(path: Path) -> tuple[int, int]:
    """What changes whenever a file is written: its time and its size. A run may just have deleted it."""
    with suppress(OSError):
        return (status := path.stat()).st_mtime_ns, status.st_size
    return 0, 0


@functools.lru_cache(maxsize=256)
def _of_file(path: Path, _stamp: tuple[int, int]) -> bytes:
    with suppress(OSError), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()
    return b""


def _sampled(data: xr.Dataset | xr.DataArray) -> xr.Dataset | xr.DataArray:
    steps = {
        dim: slice(None, None, max(size // _ALONG_EACH, 1)) for dim, size in data.sizes.items()
    }
    return data.isel(steps) if data.nbytes > 8 * _MOST_VALUES else data


def _pieces(thing: Any, depth: int = 0) -> Iterator[bytes]:
    """The content of something, which is the same in every process."""
    if depth > _DEEPEST and not isinstance(thing, PLAIN):
        return
    if isinstance(thing, Path) and thing.is_file():
        yield _of_file(thing.absolute(), stamp(thing))
    elif isinstance(thing, CodeType):
        # Neither its comments nor its place in its file count.
        yield from _pieces([thing.co_code, thing.co_consts, thing.co_names], depth - 2)
    elif isinstance(thing, pd.DataFrame | pd.Series):
        yield thing.to_csv().encode(errors="replace")
    elif isinstance(thing, xr.Dataset | xr.DataArray):
        yield from _pieces(_sampled(thing).to_dict(data="array"))
    elif isinstance(thing, Mapping):
        yield from _pieces(sorted(thing.items(), key=lambda item: str(item[0])), depth)
    elif isinstance(thing, list | tuple | set | frozenset):
        for item in thing if isinstance(thing, list | tuple) else sorted(thing, key=repr):
            yield from (*_pieces(item, depth + 1), b",")
    elif hasattr(type(thing), "__array__"):
        try:
            values = np.asarray(thing)
        except (TypeError, RuntimeError):  # such as a random key, or a tensor on a GPU
            return
        yield repr(values.tolist()).encode() if values.dtype.kind == "O" else values.tobytes()
    elif isinstance(thing, PLAIN):
        yield repr(thing).encode()
    else:
        yield type(thing).__qualname__.encode()


def digest(thing: object) -> str:
    """Of data, of code, or of the file at a `Path`. Other objects count by their type alone."""
    hashed = hashlib.sha256()
    for piece in _pieces(thing):
        hashed.update(piece)
    return hashed.hexdigest()[:16]


def files_among(paths: Iterable[str | os.PathLike[str]]) -> dict[str, Path]:
    """Those that are files with content, each under the words that a message has for it."""
    files: dict[str, Path] = {}
    for path in map(Path, filter(os.path.isfile, dict.fromkeys(map(os.path.abspath, paths)))):
        if stamp(path)[1] and os.access(path, os.R_OK):
            name = FILE + path.name
            files[f"{FILE}{path.parent.name}/{path.name}" if name in files else name] = path
    return files
