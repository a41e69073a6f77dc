"""A simulator that is a Python function."""

import datetime as dt
import functools
import inspect
import os
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from stilt_bayes.study.simulator import generators
from stilt_bayes.study.simulator.identity import PLAIN, Identity, digest, files_among
from stilt_bayes.study.simulator.program import LOG
from stilt_bayes.study.simulator.reach import codes_in, is_users, reached, variables_of
from stilt_bayes.support.errors import InputError, RunError

_CONTAINERS = list, tuple, dict, set, frozenset, xr.Dataset


@dataclass(frozen=True)
class Function:
    """Gives a function the methods that a study calls on a `Program`."""

    function: Callable[..., Any]

    @cached_property
    def _seed_parameter(self) -> inspect.Parameter | None:
        try:
            _, *others = inspect.signature(self.function).parameters.values()
        except (TypeError, ValueError):  # compiled code may not say
            return None
        return next((parameter for parameter in others if parameter.name == "seed"), None)

    def is_seeded(self, names: Sequence[str]) -> bool:
        """Whether it is plain, before any run, that it may draw random numbers."""
        return self._seed_parameter is not None or bool(generators.held_by(self.function))

    def check(self, names: Sequence[str]) -> None:
        """Refuse a function whose runs could not each have their own noise."""
        if not callable(self.function):
            raise InputError("The simulator must be a function of a dict of inputs, or a Program.")
        if self._seed_parameter is None:
            generators.check_seedable(self.function)

    def formats(self, names: Sequence[str]) -> dict[str, list[str]]:
        """It gets its inputs as they are."""
        return {}

    def output(
        self, inputs: Mapping[str, Any], run: int, seed: int, folder: Path, token: Path | None
    ) -> Any:
        """What one run returns. If it raises an exception, the traceback is its log."""
        generators.reseed(self.function, seed)
        parameter, call = self._seed_parameter, functools.partial(self.function, dict(inputs))
        try:
            if parameter is None:
                return call()
            return call(seed) if parameter.kind is parameter.POSITIONAL_ONLY else call(seed=seed)
        except (Exception, SystemExit) as error:
            folder.mkdir(parents=True, exist_ok=True)
            (folder / LOG).write_text(traceback.format_exc(), "utf-8", "replace")
            raise RunError(f"raised {error!r:.200}") from None

    def files(self) -> dict[str, Path]:
        """Those that its code or its variables name, also as a folder and a name apart."""
        paths: list[Any] = []
        for _, value, _, in_library in reached(self.function):
            if inspect.isfunction(value) and is_users(value):
                paths += [text for code in codes_in(value.__code__) for text in code.co_consts]
            elif not in_library:
                paths.append(value)
        texts = [os.fspath(path) for path in paths if isinstance(path, str | Path)]
        texts = [os.path.expanduser(text) for text in texts if text and "\0" not in text]  # noqa: PTH111
        folders = ["", *dict.fromkeys(filter(os.path.isdir, texts))]
        inside = (f"{folder}/{text}" if folder else text for folder in folders for text in texts)
        return files_among(inside)

    def identity(self) -> Identity:
        """By which a folder tells it from another function. Installed libraries do not count."""
        data: dict[str, list[Any]] = {}
        for name, value, is_item, in_library in reached(self.function):
            is_array = hasattr(type(value), "__array__")
            if inspect.isfunction(value) and is_users(value):
                data.setdefault(f"the function {value.__name__}", []).append(value.__code__)
            elif is_item or not name or (in_library and not isinstance(value, np.ndarray)):
                continue
            elif is_array or isinstance(value, (*PLAIN, *_CONTAINERS, dt.date, dt.timedelta)):
                # A file counts by its content, under its own name.
                plain = str(value) if isinstance(value, Path | dt.date | dt.timedelta) else value
                data.setdefault(f"the variable {name}", []).append(plain)
        digests = {name: digest(values[0]) for name, values in data.items()}
        for name, values in data.items():  # several functions may each have their own
            others = [x for x in dict.fromkeys(map(digest, values[1:])) if x != digests[name]]
            digests |= {f"{name} ({i})": other for i, other in enumerate(others, 2)}
        files = {name: digest(path) for name, path in self.files().items()}
        return Identity(_code_of(self.function), digests | files)


def _code_of(simulator: Callable[..., Any]) -> dict[str, str]:
    """Its code and its arguments, and those of the functions of its module that it calls."""
    code: dict[str, str] = {}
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
            function = getattr(function, "__func__", type(function).__call__)
        if not inspect.isfunction(function):
            return None
        code[label] = digest([function.__code__, function.__defaults__, function.__kwdefaults__])
        for name, value in variables_of(function).items():
            if (name in function.__code__.co_freevars and callable(value)) or (
                inspect.isfunction(value) and value.__module__ == function.__module__
            ):
                add(value, f"the function {name}")
        return None

    add(simulator, "the simulator's function")
    return code
