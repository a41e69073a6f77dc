"""Digests, by which a folder knows whether it is asked to go on with the same study."""

import functools
import hashlib
import inspect
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_PLAIN = (bool, int, float, str, tuple, np.ndarray, np.number, type(None))


@dataclass(frozen=True)
class Identity:
    """A simulator's digests, each under the words that a message has for it."""

    code: dict[str, str]  # with any change of which it is another simulator
    data: dict[str, str]  # which may change its output, or may only be its bookkeeping
    reading: str = ""  # of how its files are read, which can be done again


def _pieces(thing: Any) -> Iterator[bytes]:
    """The content of something, which is the same in every process."""
    if isinstance(thing, Path) and thing.is_file():
        with thing.open("rb") as file:
            yield hashlib.file_digest(file, "sha256").digest()
    elif isinstance(thing, CodeType):
        # Neither its comments nor its place in its file count.
        yield from _pieces([thing.co_code, thing.co_consts, thing.co_names])
    elif isinstance(thing, pd.DataFrame | pd.Series):
        yield thing.to_csv().encode(errors="replace")
    elif isinstance(thing, xr.Dataset | xr.DataArray):
        yield from _pieces(thing.to_dict(data="array"))
    elif isinstance(thing, Mapping):
        yield from _pieces(sorted(thing.items(), key=lambda item: str(item[0])))
    elif isinstance(thing, list | tuple | set | frozenset):
        for item in thing if isinstance(thing, list | tuple) else sorted(thing, key=repr):
            yield from (*_pieces(item), b",")
    elif hasattr(thing, "__array__"):
        values = np.asarray(thing)
        yield repr(values.tolist()).encode() if values.dtype.kind == "O" else values.tobytes()
    elif isinstance(thing, (*_PLAIN, bytes, complex, range, os.PathLike)):
        yield repr(thing).encode()
    else:
        yield type(thing).__qualname__.encode()


def digest(thing: object) -> str:
    """Of data, of code, or of the file at a `Path`. Other objects count by their type alone."""
    hashed = hashlib.sha256()
    for piece in _pieces(thing):
        hashed.update(piece)
    return hashed.hexdigest()[:16]


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _values_of(function: Any) -> dict[str, Any]:
    """The global and the enclosing variables that a function uses."""
    values = {k: v for k, v in function.__globals__.items() if k in _names_in(function.__code__)}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        with suppress(ValueError):  # it has no value yet
            values[name] = cell.cell_contents
    return values


def of_function(simulator: Callable[..., Any]) -> Identity:
    """Its code and its arguments, those of the functions of its module that it calls, and their variables."""
    code: dict[str, str] = {}
    data: dict[str, str] = {}
    seen: set[int] = set()

    def add(function: Any, label: str) -> None:
        if id(function) in seen:
            return None
        seen.add(id(function))
        if isinstance(function, functools.partial):
            code[f"the arguments of {label}"] = digest([function.args, function.keywords])
            return add(function.func, label)
        function = inspect.unwrap(function)
        if not inspect.isfunction(function):  # a method, an object, or compiled code
            owner = getattr(function, "__self__", function)
            for name, value in getattr(owner, "__dict__", {}).items():
                data.update(
                    {f"the attribute {name}": digest(value)} if isinstance(value, _PLAIN) else {}
                )
            function = getattr(function, "__func__", type(function).__call__)
        if not inspect.isfunction(function):
            return None
        code[label] = digest([function.__code__, function.__defaults__, function.__kwdefaults__])
        for name, value in _values_of(function).items():
            if isinstance(value, _PLAIN):
                data[f"the variable {name}"] = digest(value)
            elif (name in function.__code__.co_freevars and callable(value)) or (
                inspect.isfunction(value) and value.__module__ == function.__module__
            ):
                add(value, f"the function {name}")
        return None

    add(simulator, "the simulator's function")
    return Identity(code, data)
