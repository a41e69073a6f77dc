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


def distribution_of(own: Marginal, name: str) -> dist.Distribution:
    """A text input's is over the positions of its categories."""
    if own.levels is None and not own.whole:
        if own.table is not None:
            return TabulatedDensity(own.table.knots, own.table.shares, own.table.logs)
        return (dist.LogUniform if own.log else dist.Uniform)(own.lower, own.upper)
    steps = own.levels is None or np.array_equal(own.levels, np.arange(own.lower, own.upper + 1))
    if steps and own.table is None and not own.log and own.lower % 1 == 0:
        return dist.DiscreteUniform(int(own.lower), int(own.upper))
    if (
        own.lower < 0
        or own.upper > _MOST_VALUES
        or (own.levels is not None and (own.levels % 1).any())
    ):
        raise InputError(
            f"NumPyro has no distribution for the separate values that {name} takes. Hold it with "
            "fixed=, or give it a range (lower, upper) in priors=."
        )
    values = np.arange(own.lower, own.upper + 1) if own.levels is None else own.levels
    chances = np.zeros(int(own.upper) + 1)
    chances[values.astype(int)] = own.share(values, 1.0) - own.share(values, 0.0)
    return dist.Categorical(chances / chances.sum())
