"""An input's `Marginal` as a NumPyro distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from stilt_bayes.ensemble.inputs.marginal import Marginal
from stilt_bayes.support.errors import InputError

_MOST_VALUES = 100_000  # of a discrete input, each of which has a probability of its own


class TabulatedDensity(dist.Distribution):
    """A density between two ends, whose logarithm is linear between knots."""

    pytree_data_fields = ("knots", "shares", "logs")

    def __init__(self, knots: np.ndarray, shares: np.ndarray, logs: np.ndarray) -> None:
        self.knots, self.shares = knots, shares
        self.logs = logs - np.log(np.exp(logs) @ np.diff(knots))
        super().__init__(validate_args=False)

    @dist.constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> dist.constraints.Constraint:
        return dist.constraints.interval(self.knots[0], self.knots[-1])

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return self.icdf(jax.random.uniform(key, sample_shape))

    def log_prob(self, value: jax.Array) -> jax.Array:
        inside = jnp.interp(value, (self.knots[1:] + self.knots[:-1]) / 2, self.logs)
        return jnp.where(self.support(value), inside, -jnp.inf)

    def cdf(self, value: jax.Array) -> jax.Array:
        return jnp.interp(value, self.knots, self.shares)

    def icdf(self, q: jax.Array) -> jax.Array:
        return jnp.interp(q, self.shares, self.knots)


def distribution_of(marginal: Marginal, name: str) -> dist.Distribution:
    """A text input's is over the positions of its categories."""
    if marginal.levels is None and not marginal.whole:
        if marginal.table is not None:
            return TabulatedDensity(
                marginal.table.knots, marginal.table.shares, marginal.table.logs
            )
        return (dist.LogUniform if marginal.log else dist.Uniform)(marginal.lower, marginal.upper)
    steps = marginal.levels is None or np.array_equal(
        marginal.levels, np.arange(marginal.lower, marginal.upper + 1)
    )
    if steps and marginal.table is None and not marginal.log and marginal.lower % 1 == 0:
        return dist.DiscreteUniform(int(marginal.lower), int(marginal.upper))
    if (
        marginal.lower < 0
        or marginal.upper > _MOST_VALUES
        or (marginal.levels is not None and (marginal.levels % 1).any())
    ):
        raise InputError(
            f"NumPyro has no distribution for the separate values that {name} takes. Hold it with "
            "fixed=, or give it a range (lower, upper) in priors=."
        )
    values = (
        np.arange(marginal.lower, marginal.upper + 1)
        if marginal.levels is None
        else marginal.levels
    )
    chances = np.zeros(int(marginal.upper) + 1)
    chances[values.astype(int)] = marginal.share(values, 1.0) - marginal.share(values, 0.0)
    return dist.Categorical(chances / chances.sum())
