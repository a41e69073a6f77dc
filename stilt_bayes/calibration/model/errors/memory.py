"""The error that is remembered from one observation to the next.

It is an autoregression of the errors over their own size, since that of the raw errors carries a flood's
error into the low flow after it (Evin et al. 2013). With a long range it is a random walk.
"""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from stilt_bayes.calibration.model.errors.term import (
    Circumstances,
    ErrorTerm,
    LogNormalPrior,
    Simulated,
    of_variables,
)
from stilt_bayes.gp.runtime import Array, Numeric, pytree
from stilt_bayes.inference.problem import Values
from stilt_bayes.models.common.surrogate import Parameters
from stilt_bayes.observations.discrepancy import Locations
from stilt_bayes.support.arrays import SMALL

# Its sd in yardsticks and its range in observed spans are hardly known: each to a factor of seven.
_SD, _RANGE, _SPREAD = 0.05, 0.2, 2.0
_SHORT = 1e-4  # of the range: a mean over a shorter period is as good as an instant
PLACE_DIGITS = 6  # to which two places must agree, to be the same


@pytree
class Chains:
    """Places in order of time, within each variable, setting of the controls and position."""

    order: Int[Array, " row"]  # of the places. The other arrays are in this order
    gaps: Float[Array, " row"]  # in time, from the place before
    follows: Bool[Array, " row"]  # whether that is of the same chain
    owners: Int[Array, " row"]

    @classmethod
    def of(cls, at: Locations, lanes: Array | None = None) -> Self:
        """With each variable's `lanes`, its places are dealt out in turn to so many chains."""
        keys = np.round(np.column_stack([at.variable, at.controls, at.position]), PLACE_DIGITS)
        chain = np.unique(keys, return_inverse=True, axis=0)[1].ravel()
        order = np.lexsort([at.time, chain])
        if lanes is not None:
            chain = chain * lanes.max() + np.argsort(order) % lanes[at.variable]
            order = np.lexsort([at.time, chain])
        follows = np.r_[False, np.diff(chain[order]) == 0]
        return cls(order, follows * np.r_[0, np.diff(at.time[order])], follows, at.variable[order])


class Memory(ErrorTerm):
    """An Ornstein-Uhlenbeck process: its correlation falls by a factor of e over `memory_range`."""

    size = "memory_sd"
    method = "a first-order autoregression of the standardised errors (Evin et al. 2013)"
    idle: ClassVar = {size: SMALL, "memory_range": 1.0}

    def priors(self, case: Circumstances) -> dict[str, LogNormalPrior]:
        if not case.is_timed:
            return {}
        return {
            self.size: LogNormalPrior(_SD * case.yardstick, _SPREAD),
            "memory_range": LogNormalPrior(_RANGE * float(case.premises.span[case.index]), _SPREAD),
        }

    @classmethod
    def keep(cls, values: Parameters, chains: Chains) -> Array:
        """The correlation of each place with the one before."""
        ranges = of_variables(values, "memory_range", chains.owners)
        return chains.follows * jnp.exp(-chains.gaps / ranges)

    @classmethod
    def sd_at(cls, values: Parameters, output: Simulated) -> Array:
        """At each row. It is less for a mean over a period."""
        owners = output.at.variable
        ranges = jnp.maximum(output.period / of_variables(values, "memory_range", owners), _SHORT)
        share = 2 * (ranges + jnp.expm1(-ranges)) / ranges**2
        return of_variables(values, cls.size, owners) * output.size * jnp.sqrt(share)

    def sd(self, draws: Values) -> Numeric:
        return draws[self.size]

    def words(self, draws: Values, case: Circumstances) -> str:
        lasts = case.discrepancy.duration(float(np.median(draws["memory_range"])))
        return f"{case.amount(self.sd(draws))} is remembered for about {lasts}"
