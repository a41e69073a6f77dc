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


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor of a covariance, in Fortran order, with jitter if it needs any."""
    for jitter in _JITTERS:
        copy = np.array(matrix, order="F")
        copy[np.diag_indices(len(copy))] *= 1 + jitter
        root, failed = lapack.dpotrf(copy, lower=1, clean=1, overwrite_a=1)
        if not failed and np.isfinite(root.diagonal()).all():
            return root
    raise FitError(
        "The covariance between the runs is not positive definite. Check the runs for extreme "
        "values, or try another model=."
    )


def available() -> bool:
    """Whether `factorise` can be used."""
    return buffer_callback is not None and jax.default_backend() == "cpu"


def _factorise(context: object, outputs: Sequence[ArrayLike], *inputs: ArrayLike) -> None:
    # Transposed views are in Fortran order, so LAPACK works in the output buffers themselves.
    log_det, inverse, sandwich, solved = (np.asarray(buffer).T for buffer in outputs)
    matrix, scatter, columns, split = (np.asarray(buffer).T for buffer in inputs)
    inverse[...], solved[...] = matrix, columns
    _, failed = lapack.dpotrf(inverse, lower=1, clean=1, overwrite_a=1)
    if failed:
        log_det[...] = inverse[...] = sandwich[...] = solved[...] = np.nan
        return
    log_det[...] = 2 * np.log(inverse.diagonal()).sum()
    if solved.size:
        lapack.dpotrs(inverse, solved, lower=1, overwrite_b=1)
    lapack.dpotri(inverse, lower=1, overwrite_c=1)
    if scatter.size:
        half = blas.dsymm(1.0, inverse, scatter, lower=1)
        blas.dsymm(1.0, inverse, half, c=sandwich, side=1, lower=1, overwrite_c=1)
    elif split:
        blas.dsyrk(1.0, solved[:, : int(split)], c=sandwich, lower=1, overwrite_c=1)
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
