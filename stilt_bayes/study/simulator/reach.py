"""All that a function can reach by name: the code that it calls, its data and its random generators."""

import argparse
import functools
import inspect
import site
import sys
import sysconfig
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

_MOST = 20_000  # objects: far more than a simulator's own code names, and still quick
_MOST_ITEMS = 200  # of a container. A longer one is plain data
_LIBRARIES = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())


class Reached(NamedTuple):
    """Something, and the way to it."""

    name: str  # such as "config.forcing"
    value: Any
    is_item: bool  # of a container, which holds its data already
    in_library: bool  # it is an attribute of a library's object or module


def _module_name(thing: Any) -> str:
    return thing.__name__ if isinstance(thing, ModuleType) else str(thing.__module__ or "__main__")


def is_users(thing: Any) -> bool:
    """Whether a module, a class or a function is the user's, and no installed library's."""
    name = _module_name(thing)
    if name == "__main__":  # which in a worker is a library's file
        return True
    if (package := name.partition(".")[0]) == "stilt_bayes" or package in sys.builtin_module_names:
        return False
    return not (getattr(sys.modules.get(name), "__file__", None) or "").startswith(_LIBRARIES)


def is_standard(thing: Any) -> bool:
    """Whether a module, a class or a function belongs to Python itself."""
    return _module_name(thing).partition(".")[0] in sys.stdlib_module_names


def codes_in(code: CodeType) -> Iterator[CodeType]:
    """A function's code, and that of the functions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from codes_in(constant)


def names_in(function: Any) -> set[str]:
    """The global variables and the attributes that a function's code names."""
    return {name for code in codes_in(function.__code__) for name in code.co_names}


def variables_of(function: Any) -> dict[str, Any]:
    """The global and the enclosing variables that a function uses."""
    names = names_in(function)
    values = {name: value for name, value in function.__globals__.items() if name in names}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        with suppress(ValueError):  # it has no value yet
            values[name] = cell.cell_contents
    return values


def _attributes(thing: Any) -> dict[str, Any]:
    slots = [name for name in getattr(type(thing), "__slots__", ()) if hasattr(thing, name)]
    return {**getattr(thing, "__dict__", {}), **{name: getattr(thing, name) for name in slots}}


def _of_function(function: Any) -> dict[str, Any]:
    parameters = inspect.signature(function, follow_wrapped=False).parameters
    defaults = {name: x.default for name, x in parameters.items() if x.default is not x.empty}
    # A module that the function imports for itself.
    imported = {name: sys.modules[name] for name in names_in(function) if name in sys.modules}
    users = {name: module for name, module in imported.items() if module and is_users(module)}
    return users | defaults | variables_of(function)


def _parts(at: Reached, names: set[str]) -> Iterator[Reached]:
    """What something leads to. Of a module or a namespace, only the `names` that code has used."""
    thing = at.value

    def named(parts: dict[str, Any], within: str, in_library: bool = False) -> Iterator[Reached]:
        for name in sorted(map(str, parts)):
            if not name.startswith("__") or name == "__call__":
                yield Reached(f"{within}.{name}".lstrip("."), parts[name], False, in_library)

    if isinstance(thing, functools.partial):
        arguments = {f"argument {i}": x for i, x in enumerate(thing.args, 1)} | thing.keywords
        yield from (*named(arguments, at.name), at._replace(value=thing.func))
    elif inspect.ismethod(thing):
        yield from (at._replace(value=part) for part in (thing.__func__, thing.__self__))
    elif isinstance(thing, staticmethod | classmethod | property):
        yield at._replace(value=thing.fget if isinstance(thing, property) else thing.__func__)
    elif inspect.isfunction(thing) and is_users(thing):
        yield from named(_of_function(thing), "")
    elif isinstance(thing, dict | list | tuple) and len(thing) <= _MOST_ITEMS:
        for key, item in thing.items() if isinstance(thing, dict) else enumerate(thing):
            yield Reached(f"{at.name}[{key!r:.40}]", item, True, at.in_library)
    elif isinstance(thing, ModuleType | SimpleNamespace | argparse.Namespace):
        if not isinstance(thing, ModuleType) or is_users(thing):
            yield from named({k: x for k, x in vars(thing).items() if k in names}, at.name)
    elif inspect.isclass(thing):
        for ancestor in filter(is_users, thing.__mro__):
            yield from named(dict(vars(ancestor)), ancestor.__name__)
    elif is_users(type(thing)):
        yield from (*named(_attributes(thing), at.name), at._replace(value=type(thing)))
    elif "__wrapped__" in getattr(thing, "__dict__", ()):  # under a library's decorator
        yield at._replace(value=thing.__wrapped__)
    elif not is_standard(type(thing)) and not hasattr(type(thing), "__array__"):
        # Such as an interpolator, or a frozen distribution.
        yield from named(_attributes(thing), at.name, in_library=True)


def reached(function: Any) -> list[Reached]:
    """From the nearest on, in the same order in every process."""
    names: set[str] = set()
    while True:  # code that is reached late may name more of a module that was reached early
        known, everything, entered = len(names), list[Reached](), set[int]()
        queue = deque([Reached("", function, False, False)])
        while queue and len(everything) < _MOST:
            everything.append(at := queue.popleft())
            if id(at.value) not in entered:
                entered.add(id(at.value))
                if inspect.isfunction(at.value) and is_users(at.value):
                    names |= names_in(at.value)
                queue.extend(_parts(at, names))
        if len(names) == known:
            return everything
