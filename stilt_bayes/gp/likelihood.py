"""The likelihood of a block: k columns that share one covariance K between runs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from stilt_bayes.gp import lapack
from stilt_bayes.gp.cholesky import factorised, inverse_and_log_det
from stilt_bayes.gp.runtime import Array, Numeric

LOG_2PI = float(np.log(2 * np.pi))


class Scatter(NamedTuple):
    """The scatter S = W Wᵀ of a block's columns: as the matrix S (p, p), or as W (p, k)."""

    matrix: Array | None = None
    columns: Array | None = None


class Solved(NamedTuple):
    """All that a likelihood needs of K."""

    log_det: Array  # log|K|
    trace: Array  # tr(K⁻¹ S)
    gram: Array  # Uᵀ K⁻¹ U, for the extra columns U


def whitener(matrix: Array) -> tuple[Array, Array]:
    """L⁻¹ and log|K|, where K = L Lᵀ."""
    if isinstance(matrix, np.ndarray):
        return lapack.whitener(matrix)
    upper, log_det = inverse_and_log_det(matrix)
    return upper.T, log_det


def _forward(matrix: Array, scatter: Scatter, extra: Array) -> tuple[Solved, PyTree]:
    runs = len(matrix)
    scatter_columns = jnp.zeros((runs, 0)) if scatter.columns is None else scatter.columns
    columns, split = jnp.hstack([scatter_columns, extra]), scatter_columns.shape[1]
    if runs >= lapack.LEAST_RUNS and lapack.available():
        square = jnp.zeros((0, 0)) if scatter.matrix is None else scatter.matrix
        log_det, inverse, sandwich, solved = lapack.factorise(matrix, square, columns, split)
        # K and S are symmetric, so twice their upper half serves as their gradient.
        row, column = jnp.arange(runs)[:, None], jnp.arange(runs)
        inverse, sandwich = (
            jnp.where(row < column, 2 * half, jnp.where(row == column, half, 0.0))
            for half in (inverse, sandwich)
        )
    else:
        white, log_det = whitener(matrix)
        inverse, solved = white.T @ white, (columns.T @ white.T @ white).T
        if scatter.matrix is None:
            sandwich = solved[:, :split] @ solved[:, :split].T
        else:
            sandwich = inverse @ scatter.matrix @ inverse
    own_solved, extra_solved = solved[:, :split], solved[:, split:]
    trace = jnp.sum(
        scatter_columns * own_solved if scatter.matrix is None else inverse * scatter.matrix
    )
    kept = inverse, sandwich, own_solved, extra_solved, scatter
    return Solved(log_det, trace, extra.T @ extra_solved), kept


def _backward(kept: PyTree, bar: Solved) -> tuple[Array, Scatter, Array]:
    inverse, sandwich, own_solved, extra_solved, scatter = kept
    matrix = bar.log_det * inverse - bar.trace * sandwich
    if extra_solved.shape[1]:
        matrix -= extra_solved @ bar.gram @ extra_solved.T
    spread = Scatter(
        None if scatter.matrix is None else bar.trace * inverse,
        None if scatter.columns is None else 2 * bar.trace * own_solved,
    )
    return matrix, spread, extra_solved @ (bar.gram + bar.gram.T)


@jax.custom_vjp
def solve(matrix: Array, scatter: Scatter, extra: Array) -> Solved:
    """Factorise K (p, p) once, for a scatter and extra columns U (p, r). NaN if K is singular."""
    return _forward(matrix, scatter, extra)[0]


solve.defvjp(_forward, _backward)


def log_likelihood(solved: Solved, columns: Numeric, runs: int) -> Array:
    """The log-density of `columns` independent draws from N(0, K)."""
    return -0.5 * (columns * (runs * LOG_2PI + solved.log_det) + solved.trace)


def integrate_trend(
    matrix: Array, columns: Array, basis: Array, ridge: Array
) -> tuple[Array, Array]:
    """Integrate out the coefficients of a trend with `basis` H (p, r).

    Their prior has mean zero and precision ridgeᵀ ridge, so a ridge of zeros is a flat prior.
    Returns log|K| + log|Hᵀ K⁻¹ H + precision|, and the columns' summed squared residuals.
    """
    terms = basis.shape[1]
    solved = solve(matrix, Scatter(), jnp.hstack([basis, columns]))
    upper, log_det = factorised(solved.gram[:terms, :terms] + ridge.T @ ridge)
    explained = jnp.sum((upper.T @ solved.gram[:terms, terms:]) ** 2)
    return solved.log_det + log_det, jnp.trace(solved.gram[terms:, terms:]) - explained


def compress(columns: Array) -> Array:
    """At most p columns with the same scatter as `columns` (p, k)."""
    if columns.shape[1] <= len(columns):
        return columns
    return np.transpose(np.linalg.qr(columns.T, mode="r"))


def effective_columns(columns: Array) -> float:
    """How many independent columns would vary as much as these: the participation ratio."""
    power = np.linalg.svd(columns, compute_uv=False) ** 2
    return float(power.sum() ** 2 / np.sum(power**2)) if power.sum() > 0 else 1.0
