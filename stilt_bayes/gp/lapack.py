"""Linear algebra through LAPACK itself, for routines that JAX does not expose.

JAX has no `potri` or `syrk`, and general products in their place cost three times the flops.
"""

from collections.abc import Sequence

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import blas, lapack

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


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor of a covariance, in Fortran order, with jitter if it needs any."""
    for jitter in _JITTERS:
        root = np.asfortranarray(np.triu(matrix).T)
        root[np.diag_indices(len(root))] *= 1 + jitter
        root, failed = lapack.dpotrf(root, lower=True, clean=False, overwrite_a=True)
        if not failed and np.isfinite(root.diagonal()).all():
            return root
    raise FitError(
        "The covariance between the runs is not positive definite. Check the runs for extreme "
        "values, or try another model=."
    )


def whitener(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """L⁻¹ and log|K|, where K = L Lᵀ."""
    root = _cholesky(matrix)
    log_det = 2 * np.log(root.diagonal()).sum()
    return lapack.dtrtri(root, lower=True, overwrite_c=True)[0], log_det


def inverse(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """K⁻¹ and log|K|."""
    half = _cholesky(matrix)
    log_det = 2 * np.log(half.diagonal()).sum()
    half = lapack.dpotri(half, lower=True, overwrite_c=True)[0]
    return half + np.tril(half, -1).T, log_det


def available() -> bool:
    """Whether `factorise` can be used. A user's own model may run on a GPU."""
    device = jax.config.jax_default_device or jax.default_backend()
    return buffer_callback is not None and getattr(device, "platform", device) == "cpu"


def _factorise(context: object, outputs: Sequence[ArrayLike], *inputs: ArrayLike) -> None:
    # Transposed views are in Fortran order, so LAPACK works in the output buffers themselves.
    log_det, inverse, sandwich, solved = (np.asarray(buffer).T for buffer in outputs)
    matrix, scatter, columns, split = (np.asarray(buffer).T for buffer in inputs)
    inverse[...], solved[...] = matrix, columns
    if lapack.dpotrf(inverse, lower=True, clean=False, overwrite_a=True)[1]:
        log_det[...] = inverse[...] = sandwich[...] = solved[...] = np.nan
        return
    log_det[...] = 2 * np.log(inverse.diagonal()).sum()
    if solved.size:
        lapack.dpotrs(inverse, solved, lower=True, overwrite_b=True)
    lapack.dpotri(inverse, lower=True, overwrite_c=True)
    if scatter.size:
        half = blas.dsymm(1.0, inverse, scatter, lower=True)
        blas.dsymm(1.0, inverse, half, c=sandwich, side=1, lower=True, overwrite_c=True)
    elif split:
        blas.dsyrk(1.0, solved[:, : int(split)], c=sandwich, lower=True, overwrite_c=True)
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
