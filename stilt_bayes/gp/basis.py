"""Quadratic forms in a tall matrix that stays the same for a whole batch of parameters."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from stilt_bayes.gp.runtime import Array, pytree


@pytree
class Basis:
    """A matrix B, with the product of each pair of its columns that share a row.

    Under `vmap` a quadratic form is then one matrix product for the whole batch, which is several
    times faster than one for each member.
    """

    matrix: Float[Array, "row term"]
    products: Float[Array, "row pair"]
    first: Int[Array, " pair"]  # its two columns, of which the first is not the later one
    second: Int[Array, " pair"]
    pair: Int[Array, "term term"]  # that of two columns, or one past the last where they have none

    @classmethod
    def of(cls, matrix: np.ndarray) -> Self:
        used = (matrix != 0).astype(float)
        first, second = np.nonzero(np.triu(used.T @ used))
        pair = np.full((matrix.shape[1],) * 2, len(first))
        pair[first, second] = pair[second, first] = np.arange(len(first))
        return cls(matrix, matrix[:, first] * matrix[:, second], first, second, pair)

    def gram(self, weights: Float[Array, " row"]) -> Float[Array, "term term"]:
        """Bᵀ diag(weights) B."""
        return jnp.append(weights @ self.products, 0.0)[self.pair]

    def variances(self, covariance: Float[Array, "term term"]) -> Float[Array, " row"]:
        """The diagonal of B covariance Bᵀ."""
        halves = jnp.where(self.first == self.second, 1.0, 2.0)
        both = halves * jnp.asarray(covariance)[self.first, self.second]
        return jnp.maximum(both @ self.products.T, 0.0)
