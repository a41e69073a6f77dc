"""Compiled programs: each is traced and compiled once, and where there is a cache, once for good."""

import functools
import hashlib
import io
import os
import pickle
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any, Generic, TypeVar

import jax
import jaxlib
import numpy as np
import numpyro
from jax.experimental import serialize_executable
from jaxtyping import PyTree
from numpyro.distributions import Distribution

from stilt_bayes.support import cache
from stilt_bayes.support.threads import check_stopped

T = TypeVar("T")
_Key = tuple[
    Any, tuple[Hashable, ...]
]  # the structure of the arguments, and the kinds of their leaves

_KEPT_PROGRAMS = 24  # of each function: more shapes than one study has
# NumPyro keeps one stack of handlers for the whole process, so one thread traces at a time.
_TRACING = threading.RLock()
_COMPILER_OPTIONS: dict[str, Any] = {
    # XLA's older code generator compiles these programs in half the time.
    "xla_cpu_use_fusion_emitters": False,
    # The library's sums round differently with each number of threads. Its products do not.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_prefer_vector_width": 512,  # where the processor has vectors so wide
}
_NOT_PICKLED = (pickle.PicklingError, AttributeError, TypeError, ValueError, RuntimeError)
# The packages whose code `_versions` vouches for.
_KNOWN_CODE = ("stilt_bayes", "numpyro", "jax", "jaxlib", "numpy", "builtins", "copyreg")


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """Those that this version of XLA knows."""

    def known(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda: None).lower().compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if known(_COMPILER_OPTIONS):
        return _COMPILER_OPTIONS
    return {name: value for name, value in _COMPILER_OPTIONS.items() if known({name: value})}


@functools.cache
def _versions() -> str:
    """All that shapes a program, beside its function and its arguments."""
    files = sorted(Path(__file__).parent.parent.rglob("*.py"))
    source = hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    libraries = [own.__version__ for own in (jax, jaxlib, numpyro, np)]
    return repr((source, sys.version, libraries, settings, jax.devices()))


class _KnownCodeOnly(pickle.Pickler):
    """Refuses a user's own functions and classes, whose code may have changed under the same name."""

    def reducer_override(self, own: object) -> Any:
        if isinstance(own, type | FunctionType) and own.__module__.split(".")[0] not in _KNOWN_CODE:
            raise pickle.PicklingError
        return NotImplemented


def _holds_distribution(structure: Any) -> bool:
    """NumPyro flattens one in an order that changes between processes, and that no key shows."""
    kind = (structure.node_data() or [object])[0]
    return issubclass(kind, Distribution) or any(map(_holds_distribution, structure.children()))


def _place(function: Callable[..., object], key: _Key) -> Path | None:
    """A program's file, if there is a cache and nothing can have changed unseen."""
    if (folder := cache.folder()) is None or _holds_distribution(key[0]):
        return None
    pickler = _KnownCodeOnly(described := io.BytesIO())
    pickler.fast = True  # so that equal things give equal bytes, whether or not they are one object
    try:
        pickler.dump((_versions(), function.__module__, function.__qualname__, key))
    except _NOT_PICKLED:
        return None
    return folder / f"{function.__name__}-{hashlib.sha256(described.getvalue()).hexdigest()}-cache"


@functools.cache
def _load_lapack() -> None:
    """JAX does so only on lowering a factorisation, which a stored program skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1)))


class _Program:
    """A function for arguments of one structure and shape, which takes their leaves."""

    def __init__(self, function: Callable[..., object], key: _Key) -> None:
        self._function, self._key = function, key
        self._lock, self._ready = threading.Lock(), None

    def ready(self, leaves: Sequence[object]) -> Callable[..., Any]:
        """Compiled. Other threads wait while the first does that."""
        with self._lock:
            if self._ready is None:
                place = _place(self._function, self._key)
                self._ready = self._stored(place) or self._compiled(leaves, place)
        return self._ready

    def _stored(self, place: Path | None) -> Any:
        if place is None or (content := cache.read(place)) is None:
            return None
        _load_lapack()
        with suppress(jax.errors.JaxRuntimeError):
            program, arguments, results = pickle.loads(content)
            return serialize_executable.deserialize_and_load(
                program, arguments, results, execution_devices=jax.devices()[:1]
            )
        return None

    def _compiled(self, leaves: Sequence[object], place: Path | None) -> Any:
        # A new function for each program, since JAX keys its own caches on the function.
        def traced(*leaves: object) -> object:
            with _TRACING:
                return self._function(*jax.tree.unflatten(self._key[0], leaves))

        traced.__name__ = self._function.__name__
        found = jax.jit(traced).lower(*leaves).compile(_compiler_options())
        if place is not None:
            # A program that calls back into Python cannot be stored.
            with suppress(*_NOT_PICKLED):
                cache.write(place, pickle.dumps(serialize_executable.serialize(found)))
        return found


def _kind(leaf: object) -> Hashable:
    own = jax.typeof(leaf)
    return own.shape, own.dtype, own.weak_type


class compiled(Generic[T]):
    """`jax.jit` that keeps only the latest programs, so that memory stays flat over many shapes.

    All arguments are pytrees; what must be static sits in their `static` fields.
    """

    def __init__(self, function: Callable[..., T]) -> None:
        self._function, self._lock = function, threading.Lock()
        self._programs: OrderedDict[Hashable, _Program] = OrderedDict()
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: PyTree) -> T:
        check_stopped()
        program, leaves = self._look_up(arguments)
        return program(*leaves)

    def bound(self, first: PyTree, like: PyTree) -> Callable[[PyTree], T]:
        """A function of the second of two arguments, for hot loops: `first` is flattened once."""
        program, leaves = self._look_up((first, like))
        fixed = leaves[: -len(jax.tree.leaves(like))]

        def call(second: PyTree) -> T:
            check_stopped()
            return program(*fixed, *jax.tree.leaves(second))

        return call

    def _look_up(self, arguments: tuple[PyTree, ...]) -> tuple[Callable[..., T], list[object]]:
        leaves, structure = jax.tree.flatten(arguments)
        key = structure, tuple(map(_kind, leaves))
        with self._lock:
            if key not in self._programs:
                self._programs[key] = _Program(self._function, key)
                if len(self._programs) > _KEPT_PROGRAMS:
                    self._programs.popitem(last=False)
            self._programs.move_to_end(key)
            program = self._programs[key]
        return program.ready(leaves), leaves
