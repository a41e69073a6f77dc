"""A first-order autoregression at uneven times that is seen through noise (Kalman 1960).

Its likelihood and its posterior take time in proportion to the length of the record. Several series that
share the model are filtered at once, as the columns of a matrix.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from stilt_bayes.gp.runtime import Array


class Filtered(NamedTuple):
    """What each row adds to the rows before it."""

    innovations: Float[Array, "row column"]
    precision: Float[Array, " row"]  # of those
    predicted: Float[Array, "row column"]  # the state's mean, given the earlier rows
    variance: Float[Array, " row"]  # and its variance


class Markov(NamedTuple):
    """Each row is load × state + noise, where the state has a variance of one."""

    keep: Float[Array, " row"]  # its correlation with the row before: zero where a chain starts
    load: Float[Array, " row"]
    precision: Float[Array, " row"]  # of the noise: zero where nothing is seen

    def filter(self, columns: Float[Array, "row column"]) -> Filtered:
        """Go forward through the rows."""

        def step(before: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple, tuple]:
            keep, load, precision, seen = row
            mean, variance = keep * before[0], 1 + keep**2 * (before[1] - 1)
            left = variance / (1 + variance * load**2 * precision)
            return (mean + left * load * precision * (seen - load * mean), left), (mean, variance)

        start = jnp.zeros(columns.shape[1]), jnp.ones(())
        predicted, variance = jax.lax.scan(step, start, (*self, columns))[1]
        precision = self.precision / (1 + variance * self.load**2 * self.precision)
        return Filtered(columns - self.load[:, None] * predicted, precision, predicted, variance)

    def smooth(self, filtered: Filtered) -> tuple[Float[Array, "row column"], Float[Array, " row"]]:
        """The mean and the variance of load × state, given all rows (de Jong 1989)."""

        def step(after: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple, tuple]:
            keep, load, innovation, precision, variance = row
            passed = 1 - variance * load**2 * precision
            pull = load * precision * innovation + passed * after[0]
            information = load**2 * precision + passed**2 * after[1]
            return (keep * pull, keep**2 * information), (pull, information)

        innovations, precision, predicted, variance = filtered
        end = jnp.zeros(innovations.shape[1]), jnp.zeros(())
        rows = self.keep, self.load, innovations, precision, variance
        pull, information = jax.lax.scan(step, end, rows, reverse=True)[1]
        mean = self.load[:, None] * (predicted + variance[:, None] * pull)
        return mean, self.load**2 * jnp.maximum(variance - variance**2 * information, 0.0)

    def colour(self, normals: Float[Array, "row column"]) -> Float[Array, "row column"]:
        """Standard normal numbers as paths of load × state, before anything is seen."""

        def step(before: jax.Array, row: tuple[Array, Array]) -> tuple[jax.Array, jax.Array]:
            state = before * row[0] + row[1]
            return state, state

        fresh = jnp.sqrt(1 - self.keep**2)[:, None] * normals
        states = jax.lax.scan(step, jnp.zeros(normals.shape[1]), (self.keep, fresh))[1]
        return self.load[:, None] * states
