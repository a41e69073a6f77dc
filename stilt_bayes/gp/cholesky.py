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


def factorised(matrix: Array) -> Pair:
    """Lᵀ⁻¹ and the matrix's log-determinant, where it is L Lᵀ. This plain form is not for `vmap`."""
    root = cholesky(jnp.asarray(matrix), symmetrize_input=False)
    # XLA's fast products cannot transpose their left factor, which Lᵀ⁻¹ most often is.
    upper = triangular_solve(root, jnp.eye(len(root)), lower=True, transpose_a=True)
    return upper, 2 * jnp.log(jnp.diagonal(root)).sum()


def _relative(upper: Array, change: Array) -> Array:
    """L⁻¹ dL, from Lᵀ⁻¹ and the change of L Lᵀ."""
    return (upper.T @ change @ upper) * (np.tri(len(upper)) - np.eye(len(upper)) / 2)


inverse_and_log_det = jax.custom_jvp(sequential_vmap(factorised))


@inverse_and_log_det.defjvp
def _inverse_and_log_det_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    upper, log_det = inverse_and_log_det(*primals)
    relative = _relative(upper, *tangents)
    return (upper, log_det), (-upper @ relative.T, 2 * jnp.sum(relative * np.eye(len(upper))))


@jax.custom_jvp
@sequential_vmap
def root_and_whitened(matrix: Array, errors: Array) -> Pair:
    """L, and the errors of the matrix's first rows as independent standard normals."""
    root, count = cholesky(jnp.asarray(matrix), symmetrize_input=False), len(errors)
    return root, jax.scipy.linalg.solve_triangular(root[:count, :count], errors, lower=True)


@root_and_whitened.defjvp
def _root_and_whitened_jvp(primals: Pair, tangents: Pair) -> tuple[Pair, Pair]:
    (root, white), upper = root_and_whitened(*primals), inverse_and_log_det(primals[0])[0]
    relative, first = _relative(upper, tangents[0]), slice(len(white))
    moved = tangents[1] @ upper[first, first] - relative[first, first] @ white
    return (root, white), (root @ relative, moved)
