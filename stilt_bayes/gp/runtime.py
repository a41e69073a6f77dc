"""How JAX is run: in float64, on pytrees, with BLAS threads that suit the size."""

import dataclasses
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from types import ModuleType
from typing import Any, Generic, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from stilt_bayes.support import cache
from stilt_bayes.support.threads import one_blas_thread

T = TypeVar("T")
Array = jax.Array | np.ndarray
Either = TypeVar("Either", jax.Array, np.ndarray, Array)  # where a result is of its argument's kind
Seed = int | tuple[int, ...]
Numeric = Array | np.floating | float  # a number, or an array of them

# Below this many runs, waking a second BLAS thread costs more than it saves.
THREADED_RUNS = 300
_KEPT_PROGRAMS = 24  # of each function: more shapes than one study has
# NumPyro keeps one stack of handlers for the whole process, so one thread traces at a time.
_TRACING = threading.RLock()


def static(**options: Any) -> Any:
    """A field of a `pytree` that is part of the compiled program rather than of its data."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class an immutable record that JAX can trace."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def to_arrays(prefix: str, record: Any) -> dict[str, np.ndarray]:
    """A record of arrays and further records, with each field's name behind a prefix."""
    found: dict[str, np.ndarray] = {}
    for field in dataclasses.fields(record):
        name, value = f"{prefix}_{field.name}", getattr(record, field.name)
        if dataclasses.is_dataclass(value):
            found |= to_arrays(name, value)
        elif value is not None:
            found[name] = np.asarray(value)
    return found


def from_arrays(kind: type[T], prefix: str, arrays: Mapping[str, np.ndarray], **given: object) -> T:
    """The inverse of `to_arrays`. The fields that are no arrays must be `given`."""
    names = [field.name for field in dataclasses.fields(kind) if field.name not in given]  # type: ignore[arg-type]
    return kind(**{name: arrays[f"{prefix}_{name}"] for name in names}, **given)


@contextmanager
def numerics(runs: int = 0) -> Iterator[None]:
    """Compute in float64 inside the block, and leave the caller's settings as they were."""
    with jax.enable_x64(True):
        if runs < THREADED_RUNS:
            with one_blas_thread():
                yield
        else:
            yield


def module_of(array: object) -> ModuleType:
    """NumPy for its own arrays, so that nothing is compiled for them; or else JAX's."""
    return np if isinstance(array, np.ndarray) else jnp


def total(parts: Iterable[Array]) -> Array:
    """The sum of one or more arrays."""
    return functools.reduce(jnp.add, parts)


def to_numpy(tree: PyTree) -> PyTree:
    """Wait for a result and return it as NumPy arrays."""
    return jax.tree.map(np.asarray, tree)


@functools.cache
def _compiler_options() -> dict[str, str | bool] | None:
    """XLA's older code generator compiles these programs in half the time, where it still exists."""
    cache.enable_if_asked()  # this runs once, before the first program
    options: dict[str, str | bool] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return None
    return options


class compiled(Generic[T]):
    """`jax.jit` that keeps only the latest programs, so that memory stays flat over many shapes.

    All arguments are pytrees; what must be static sits in their `static` fields.
    """

    def __init__(self, function: Callable[..., T]) -> None:
        self._function, self._lock = function, threading.Lock()
        self._programs: OrderedDict[Hashable, Any] = OrderedDict()
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: PyTree) -> T:
        program, leaves = self._look_up(arguments)
        return program(*leaves)

    def bound(self, first: PyTree, like: PyTree) -> Callable[[PyTree], T]:
        """A function of the second of two arguments, for hot loops: `first` is flattened once."""
        program, leaves = self._look_up((first, like))
        fixed = leaves[: -len(jax.tree.leaves(like))]
        return lambda second: program(*fixed, *jax.tree.leaves(second))

    def _look_up(self, arguments: tuple[PyTree, ...]) -> tuple[Callable[..., T], list[Array]]:
        leaves, structure = jax.tree.flatten(arguments)
        key = structure, tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        with self._lock:
            if key not in self._programs:
                self._programs[key] = self._jit(structure)
                if len(self._programs) > _KEPT_PROGRAMS:
                    self._programs.popitem(last=False)[1].clear_cache()
            self._programs.move_to_end(key)
            return self._programs[key], leaves

    def _jit(self, structure: jax.tree_util.PyTreeDef) -> Callable[..., T]:
        # A new function for each program, since JAX keys its caches on the function.
        def traced(*leaves: Array) -> T:
            with _TRACING:
                return self._function(*jax.tree.unflatten(structure, leaves))

        traced.__name__ = self._function.__name__
        return jax.jit(traced, compiler_options=_compiler_options())
