"""The AR(1) covariance along time, Σ[j, k] = ρ^|tⱼ − tₖ| / (1 − ρ²), never as a matrix.

Whitening turns a series into its innovations. Everything is written in u = 1 − ρ^gap and in
first differences, which stay accurate as ρ nears 1.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from stilt_bayes.gp.likelihood import Scatter
from stilt_bayes.gp.runtime import THREADED_RUNS, Array, Numeric, pytree
from stilt_bayes.support.arrays import TINY
from stilt_bayes.support.threads import side_by_side

_CHUNK = 256  # times in one pass, so that the pass stays in the processor's cache
_STRETCH = 64 * _CHUNK  # times for one thread
_MOST_GAPS = 32  # distinct ones, each of which keeps its own moments


def _steps(rho: Numeric, gaps: Array) -> tuple[Array, Array, Array]:
    """For each gap u and the innovation's variance; and 1 − ρ²."""
    u = -jnp.expm1(gaps * jnp.log(jnp.maximum(rho, TINY)))
    first = jnp.asarray((1 - rho) * (1 + rho))
    return u, u * (2 - u) / first, first


@pytree
class AR1:
    """Σ as an `Invertible`, for times that `order` sorts and that then lie `gaps` apart."""

    rho: Numeric
    gaps: Float[Array, " column-1"]
    order: Int[Array, " column"]

    @property
    def rank(self) -> int:
        return self.order.shape[-1]

    def diagonal(self) -> Array:
        return jnp.full(self.rank, 1 / ((1 - self.rho) * (1 + self.rho)))

    def log_det(self) -> Array:
        _, variances, first = _steps(self.rho, self.gaps)
        return jnp.log(variances).sum() - jnp.log(first)

    def matrix(self) -> Array:
        times = self._unsort(jnp.concatenate([jnp.zeros(1), jnp.cumsum(self.gaps)]))
        return self.rho ** jnp.abs(times[:, None] - times) * self.diagonal()

    def whiten(self, series: Array) -> Array:
        u, variances, first = _steps(self.rho, self.gaps)
        series = series[..., self.order]
        later = (jnp.diff(series) + u * series[..., :-1]) / jnp.sqrt(variances)
        return jnp.concatenate([jnp.sqrt(first) * series[..., :1], later], axis=-1)

    def colour(self, noise: Array) -> Array:
        carry, sizes = self._recursion()
        return self._unsort(_accumulate(carry, noise * sizes, reverse=False))

    def project(self, rows: Array) -> Array:
        carry, sizes = self._recursion()
        return _accumulate(jnp.roll(carry, -1), rows[..., self.order], reverse=True) * sizes

    def _recursion(self) -> tuple[Array, Array]:
        u, variances, first = _steps(self.rho, self.gaps)
        sizes = jnp.sqrt(jnp.concatenate([1 / first[None], variances]))
        return jnp.concatenate([jnp.zeros(1), 1 - u]), sizes

    def _unsort(self, series: Array) -> Array:
        return jnp.zeros_like(series).at[..., self.order].set(series, unique_indices=True)


def _accumulate(carry: Array, shocks: Array, reverse: bool) -> Array:
    def step(state: jax.Array, now: tuple[Array, Array]) -> tuple[jax.Array, jax.Array]:
        state = state * now[0] + now[1]
        return state, state

    shocks = jnp.moveaxis(shocks, -1, 0)
    series = jax.lax.scan(step, jnp.zeros_like(shocks[0]), (carry, shocks), reverse=reverse)[1]
    return jnp.moveaxis(series, 0, -1)


@pytree
class Moments:
    """Sums over time from which R Σ⁻¹ Rᵀ follows for any ρ, at a cost that is free of n."""

    gaps: Float[Array, " gap"]  # the distinct gaps
    counts: Float[Array, " gap"]
    # D Dᵀ, D Lᵀ + L Dᵀ and L Lᵀ of differences D and lagged rows L.
    products: Float[Array, "gap 3 term term"]
    first: Float[Array, " term"]

    def whitened(self, rho: Array, runs: int) -> tuple[Scatter, Array, Array]:
        """The scatter of the first `runs` rows, R Σ⁻¹ Rᵀ's other columns, and log|Σ|."""
        u, variances, first = _steps(rho, self.gaps)
        weights = jnp.stack([jnp.ones_like(u), u, u**2], axis=1) / variances[:, None]
        full = first * (self.first[:, None] * self.first)
        for group, term in np.ndindex(*weights.shape):
            full += weights[group, term] * self.products[group, term]
        log_det = jnp.sum(self.counts * jnp.log(variances)) - jnp.log(first)
        return Scatter(matrix=full[:runs, :runs]), full[:, runs:], log_det


@pytree
class Rows:
    """The rows themselves, whitened afresh for each ρ: for short or irregular series."""

    gaps: Float[Array, " column-1"]
    rows: Float[Array, "term column"]  # in order of time

    def whitened(self, rho: Array, runs: int) -> tuple[Scatter, Array, Array]:
        """As `Moments.whitened`."""
        along = AR1(rho, self.gaps, np.arange(self.rows.shape[1]))
        white = along.whiten(self.rows)
        return Scatter(columns=white[:runs]), white @ white[runs:].T, along.log_det()


def summarise(parts: Sequence[Array], gaps: Array) -> Moments | Rows:
    """The cheaper summary of rows (r, n) in order of time. They come in parts, to spare a copy."""
    distinct, group, counts = np.unique(gaps, return_inverse=True, return_counts=True)
    size, length = sum(map(len, parts)), len(gaps) + 1
    if length <= size or len(distinct) > min(length / 4, _MOST_GAPS):
        return Rows(gaps, np.vstack(parts))
    even = len(distinct) == 1

    def sums(begin: int) -> np.ndarray:
        products = np.zeros((len(distinct), 3, size, size))
        for start in range(begin, min(begin + stretch, length - 1), _CHUNK):
            piece = np.vstack([part[:, start : start + _CHUNK + 1] for part in parts])
            members = group[start : start + _CHUNK]
            for index in np.unique(members):
                chosen = slice(None) if even else members == index
                lagged = piece[:, :-1][:, chosen]
                steps = piece[:, 1:][:, chosen] - lagged
                products[index, 0] += steps @ steps.T
                products[index, 2] += lagged @ lagged.T
                if not even:
                    cross = steps @ lagged.T
                    products[index, 1] += cross + cross.T
        return products

    # Stretches of time share the cores. Their length is fixed, so the sum is the same on any number.
    if size < THREADED_RUNS:
        stretch = _STRETCH
        products = functools.reduce(np.add, side_by_side(sums, range(0, length - 1, stretch)))
    else:  # BLAS has the threads
        stretch = length
        products = sums(0)
    first, last = (np.concatenate([part[:, end] for part in parts]) for end in (0, -1))
    if even:  # (L + D)(L + D)ᵀ and L Lᵀ then differ only in their end columns
        products[0, 1] = np.outer(last, last) - np.outer(first, first) - products[0, 0]
    return Moments(distinct, counts.astype(float), products, first)
