"""How JAX is run: in float64, on pytrees, with BLAS threads that suit the size."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from types import ModuleType
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PyTree

from stilt_bayes.support import threads
from stilt_bayes.support.devices import float64_on_cpu

Item = TypeVar("Item")
T = TypeVar("T")
Array = jax.Array | np.ndarray
Either = TypeVar("Either", jax.Array, np.ndarray, Array)  # where a result is of its argument's kind
Seed = int | tuple[int, ...]
Numeric = Array | np.floating | float  # a number, or an array of them

# Below this many runs, waking a second BLAS thread costs more than it saves.
THREADED_RUNS = 300
_SHORT = 256  # columns, up to which a square matrix of them is quick to multiply by


def static(**options: Any) -> Any:
    """A field of a `pytree` that is part of the compiled program rather than of its data."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class an immutable record that JAX can trace."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def to_arrays(prefix: str, record: Any) -> dict[str, np.ndarray]:
    """A record of arrays and further records, with each field's name behind a prefix."""
    arrays: dict[str, np.ndarray] = {}
    for field in dataclasses.fields(record):
        name, value = f"{prefix}_{field.name}", getattr(record, field.name)
        if dataclasses.is_dataclass(value):
            arrays |= to_arrays(name, value)
        elif value is not None:
            arrays[name] = np.asarray(value)
    return arrays


def from_arrays(kind: type[T], prefix: str, arrays: Mapping[str, np.ndarray], **given: object) -> T:
    """The inverse of `to_arrays`. The fields that are no arrays must be `given`."""
    names = [field.name for field in dataclasses.fields(kind) if field.name not in given]  # type: ignore[arg-type]
    return kind(**{name: arrays[f"{prefix}_{name}"] for name in names}, **given)


@contextmanager
def numerics(runs: int = 0) -> Iterator[None]:
    """Compute in float64 on the CPU inside the block, and leave the caller's settings as they were."""
    threads.keep_to_quota()
    blas = threads.one_blas_thread if runs < THREADED_RUNS else threads.blas_within_cores
    with float64_on_cpu(), blas():
        yield


def side_by_side(function: Callable[[Item], T], items: Iterable[Item]) -> list[T]:
    """`threads.side_by_side`, for tasks that call JAX. Each thread needs its own `numerics`."""

    def run(item: Item) -> T:
        with numerics():
            return function(item)

    return threads.side_by_side(run, items)


def in_batches(program: Callable[[PyTree], PyTree], rows: PyTree, size: int) -> PyTree:
    """A program that takes so many rows at once, for any number of them. Any spare cores share them."""
    count = len(jax.tree.leaves(rows)[0])

    def batch(start: int) -> PyTree:
        taken = np.arange(start, start + size) % count
        return to_numpy(program(jax.tree.map(operator.itemgetter(taken), rows)))

    results = side_by_side(batch, range(0, count, size))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def module_of(*arrays: object) -> ModuleType:
    """NumPy for its own arrays, so that nothing is compiled for them; or else JAX's."""
    return np if all(isinstance(array, np.ndarray | np.generic) for array in arrays) else jnp


@jax.custom_jvp
def _picked(array: Array, positions: Array) -> Array:
    return array[..., positions]


@_picked.defjvp
def _picked_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    array, positions = primals
    return _picked(*primals), tangents[0] @ (np.arange(array.shape[-1])[:, None] == positions)


def picked(array: Array, positions: Int[Array, " picked"]) -> Any:
    """`array[..., positions]`. A short one's gradient is a product, in place of XLA's slow loop."""
    is_plain = isinstance(array, np.ndarray) or array.shape[-1] > _SHORT
    return (array[..., positions]) if is_plain else _picked(array, positions)


def with_columns(array: Array, positions: Int[Array, " column"], columns: Array) -> Array:
    """A copy of an array with some of its few columns set, by a product for the same reason."""
    is_set = positions[:, None] == np.arange(array.shape[-1])
    return module_of(array, positions, columns).where(is_set.any(axis=0), columns @ is_set, array)


def mapped(function: Callable[[PyTree], PyTree], stacked: PyTree) -> PyTree:
    """`jax.lax.map`, or for NumPy's arrays a plain loop."""
    leaves = jax.tree.leaves(stacked)
    if module_of(*leaves) is jnp:
        return jax.lax.map(function, stacked)
    count, results = len(leaves[0]), None
    for i in range(count):
        result = function(jax.tree.map(operator.itemgetter(i), stacked))
        if count == 1:
            return jax.tree.map(lambda leaf: np.asarray(leaf)[None], result)
        if results is None:  # filled in place, since a stack would hold each result twice
            results = jax.tree.map(
                lambda x: np.empty((count, *np.shape(x)), np.result_type(x)), result
            )
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(result)):
            whole[i] = part
        del result, part  # before the next is made
    return results


def total(parts: Iterable[Array]) -> Array:
    """The sum of one or more arrays."""
    return functools.reduce(jnp.add, parts)


def to_numpy(tree: PyTree) -> PyTree:
    """Wait for a result and return it as NumPy arrays."""
    return jax.tree.map(np.asarray, tree)
