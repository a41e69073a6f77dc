"""Linear algebra through LAPACK itself, for routines that JAX does not expose.

JAX has no `potri` or `syrk`, and general products in their place cost three times the flops. SciPy's
wrappers hold Python's lock, so that threads would take turns. Its routines for Cython do not.
"""

import ctypes
import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cython_blas, cython_lapack

from stilt_bayes.gp.runtime import Array
from stilt_bayes.support.errors import FitError

try:
    # Unlike `pure_callback`, this hands over the buffers as they are, so they stay float64.
    from jax.experimental.buffer_callback import buffer_callback
except ImportError:
    buffer_callback = None  # type: ignore[assignment]

# With fewer runs, the call into Python costs more than the flops that it saves.
LEAST_RUNS = 180

# Shares of the diagonal that are added in turn, where rounding has made a covariance singular.
_JITTERS = (0.0, 1e-12, 1e-10, 1e-8)


@functools.cache
def _routine(name: str) -> Callable[..., None]:
    capsule = (cython_lapack.__pyx_capi__ | cython_blas.__pyx_capi__)[name]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = name_of(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    address = address_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return ctypes.CFUNCTYPE(None)(address)


def _call(name: str, *arguments: str | float | np.ndarray) -> bool:
    """Call a routine, which works in place. Returns whether it failed.

    A matrix stands for itself and its leading dimension. LAPACK's last argument, `info`, is added.
    """
    passed: list[object] = []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            assert (argument.flags.f_contiguous, argument.dtype) == (True, np.float64)
            passed += [
                ctypes.c_void_p(argument.ctypes.data),
                ctypes.byref(ctypes.c_int64(len(argument))),
            ]
        elif isinstance(argument, str):
            passed.append(argument.encode())
        else:  # a narrower integer reads the same, on the little-endian machines that JAX runs on
            kind = ctypes.c_double if isinstance(argument, float) else ctypes.c_int64
            passed.append(ctypes.byref(kind(argument)))
    info = ctypes.c_int64(0)
    _routine(name)(*passed, *[ctypes.byref(info)] * (name in cython_lapack.__pyx_capi__))
    return bool(info.value)


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor of a covariance, in Fortran order, with jitter if it needs any."""
    for jitter in _JITTERS:
        root = np.asfortranarray(np.triu(matrix).T)
        root[np.diag_indices(len(root))] *= 1 + jitter
        if not _call("dpotrf", "L", len(root), root) and np.isfinite(root.diagonal()).all():
            return root
    raise FitError(
        "The covariance between the runs is not positive definite. Check the runs for extreme "
        "values, or try another model=."
    )


def whitener(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """L⁻¹ and log|K|, where K = L Lᵀ."""
    root = _cholesky(matrix)
    log_det = 2 * np.log(root.diagonal()).sum()
    _call("dtrtri", "L", "N", len(root), root)
    return root, log_det


def inverse(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """K⁻¹ and log|K|."""
    half = _cholesky(matrix)
    log_det = 2 * np.log(half.diagonal()).sum()
    _call("dpotri", "L", len(half), half)
    return half + np.tril(half, -1).T, log_det


def available() -> bool:
    """Whether `factorise` can be used."""
    return buffer_callback is not None and jax.default_backend() == "cpu"


def _factorise(context: object, outputs: Sequence[ArrayLike], *inputs: ArrayLike) -> None:
    # Transposed views are in Fortran order, so LAPACK works in the output buffers themselves.
    log_det, inverse, sandwich, solved = (np.asarray(buffer).T for buffer in outputs)
    matrix, scatter, columns, split = (np.asarray(buffer).T for buffer in inputs)
    inverse[...], solved[...] = matrix, columns
    runs = len(matrix)
    if _call("dpotrf", "L", runs, inverse):
        log_det[...] = inverse[...] = sandwich[...] = solved[...] = np.nan
        return
    log_det[...] = 2 * np.log(inverse.diagonal()).sum()
    if solved.size:
        _call("dpotrs", "L", runs, solved.shape[1], inverse, solved)
    _call("dpotri", "L", runs, inverse)
    if scatter.size:
        half = np.empty_like(inverse)
        _call("dsymm", "L", "L", runs, runs, 1.0, inverse, scatter, 0.0, half)
        _call("dsymm", "R", "L", runs, runs, 1.0, inverse, half, 0.0, sandwich)
    elif split:
        _call("dsyrk", "L", "N", runs, int(split), 1.0, solved, 0.0, sandwich)
    else:
        sandwich[...] = 0


def factorise(matrix: Array, scatter: Array, columns: Array, split: int) -> tuple[Array, ...]:
    """log|K|, K⁻¹, K⁻¹ S K⁻¹ and K⁻¹ `columns`. Of the two squares only the upper half holds.

    S is `scatter`, or where that is empty, the product of the first `split` columns.
    """
    shapes = [(), matrix.shape, matrix.shape, columns.shape[::-1]]
    results = [jax.ShapeDtypeStruct(shape, matrix.dtype) for shape in shapes]
    call = buffer_callback(_factorise, results, vmap_method="sequential")
    log_det, inverse, sandwich, solved = call(matrix, scatter, columns.T, np.int32(split))
    return log_det, inverse, sandwich, solved.T
