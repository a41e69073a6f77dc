"""Cholesky factors that `vmap` does not batch, and whose derivatives need only matrix products.

JAX shares out a batch of factorisations or of triangular solves among its threads, and waits. Where each of
those threads runs a program that does so, they wait for ever.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.lax.linalg import cholesky, triangular_solve

from stilt_bayes.gp.runtime import Array

Pair = tuple[Array, Array]


@jax.custom_jvp
@sequential_vmap
def root_and_inverse(matrix: Array) -> Pair:
    """L and Lᵀ⁻¹, where the matrix is L Lᵀ."""
    root = cholesky(jnp.asarray(matrix), symmetrize_input=False)
    # XLA's fast products cannot transpose their left factor, which Lᵀ⁻¹ most often is.
    return root, triangular_solve(root, jnp.eye(len(root)), lower=True, transpose_a=True)


@root_and_inverse.defjvp
def _root_and_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    root, upper = root_and_inverse(*primals)
    # L⁻¹ dL is the lower half of this symmetric matrix.
    relative = (upper.T @ tangents[0] @ upper) * (np.tri(len(root)) - np.eye(len(root)) / 2)
    return (root, upper), (root @ relative, -upper @ relative.T)


@jax.custom_jvp
@sequential_vmap
def root_and_whitened(matrix: Array, errors: Array) -> Pair:
    """L, and the errors of the matrix's first rows as independent standard normals."""
    root, count = cholesky(jnp.asarray(matrix), symmetrize_input=False), len(errors)
    return root, jax.scipy.linalg.solve_triangular(root[:count, :count], errors, lower=True)


@root_and_whitened.defjvp
def _root_and_whitened_jvp(primals: Pair, tangents: Pair) -> tuple[Pair, Pair]:
    def by_inverse(matrix: Array, errors: Array) -> Pair:
        root, upper = root_and_inverse(matrix)
        return root, errors @ upper[: len(errors), : len(errors)]

    return jax.jvp(by_inverse, primals, tangents)
