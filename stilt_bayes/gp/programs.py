"""Compiled programs: each is traced and compiled once in a process."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Generic, TypeVar

import jax
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from stilt_bayes.support import cache
from stilt_bayes.support.threads import check_stopped

T = TypeVar("T")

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
_OPTIMISED = {"xla_backend_optimization_level": 3}  # XLA's default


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


class _Program:
    """A function for arguments of one structure and shape, which takes their leaves."""

    def __init__(self, function: Callable[..., object], structure: PyTreeDef, hot: bool) -> None:
        self._function, self._structure, self._hot = function, structure, hot
        self._lock = threading.Lock()
        self._ready: Callable[..., Any] | None = None

    def ready(self, leaves: Sequence[object]) -> Callable[..., Any]:
        """Compiled. Other threads wait while the first does that."""
        with self._lock:
            if self._ready is None:
                self._ready = self._compiled(leaves)
        return self._ready

    def _compiled(self, leaves: Sequence[object]) -> Callable[..., Any]:
        # A new function for each program, since JAX keys its own caches on the function.
        def traced(*leaves: object) -> object:
            with _TRACING:
                return self._function(*jax.tree.unflatten(self._structure, leaves))

        traced.__name__ = self._function.__name__
        cache.start()
        options = _compiler_options() | (_OPTIMISED if self._hot else {})
        return jax.jit(traced).lower(*leaves).compile(options)


def _kind(leaf: object) -> Hashable:
    abstract = jax.typeof(leaf)
    return abstract.shape, abstract.dtype, abstract.weak_type


class compiled(Generic[T]):
    """`jax.jit` that keeps only the latest programs, so that memory stays flat over many shapes.

    All arguments are pytrees; what must be static sits in their `static` fields.

    A call waits for its result. Otherwise the work could go on after the block that limits BLAS's
    threads, and round differently from one time to the next.
    """

    def __init__(self, function: Callable[..., T], hot: bool = False) -> None:
        self._function, self._hot, self._lock = function, hot, threading.Lock()
        self._programs: OrderedDict[Hashable, _Program] = OrderedDict()
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: PyTree) -> T:
        check_stopped()
        program, leaves = self._look_up(arguments)
        return jax.block_until_ready(program(*leaves))

    def bound(self, first: PyTree, like: PyTree) -> Callable[[PyTree], T]:
        """A function of the second of two arguments, for hot loops: `first` is flattened once."""
        program, leaves = self._look_up((first, like))
        fixed = leaves[: -len(jax.tree.leaves(like))]

        def call(second: PyTree) -> T:
            check_stopped()
            return jax.block_until_ready(program(*fixed, *jax.tree.leaves(second)))

        return call

    def _look_up(self, arguments: tuple[PyTree, ...]) -> tuple[Callable[..., T], list[object]]:
        leaves, structure = jax.tree.flatten(arguments)
        key = structure, tuple(map(_kind, leaves))
        with self._lock:
            if key not in self._programs:
                self._programs[key] = _Program(self._function, structure, self._hot)
                if len(self._programs) > _KEPT_PROGRAMS:
                    self._programs.popitem(last=False)
            self._programs.move_to_end(key)
            program = self._programs[key]
        return program.ready(leaves), leaves


def compiled_hot(function: Callable[..., T]) -> compiled[T]:
    """For what a search or a sampler calls thousands of times.

    It is optimised even where JAX is told to compile quickly, since that would double its time.
    """
    return compiled(function, hot=True)
