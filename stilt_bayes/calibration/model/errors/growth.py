"""The error that grows as a forecast leaves what was seen.

A simulator that is fitted to a record may still respond too strongly or too weakly beyond it. So its change
from the observed level is wrong by some share. No observation can show that share. It goes with how wrong
the simulator is seen to be, so that a sound one pays little for it.
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import ops
from jaxtyping import Float

from stilt_bayes.calibration.model.errors.memory import Chains, Memory
from stilt_bayes.calibration.model.errors.premises import Premises
from stilt_bayes.calibration.model.errors.term import Circumstances, ErrorTerm, Held, of_variables
from stilt_bayes.gp.runtime import Array, Numeric
from stilt_bayes.inference.problem import Values
from stilt_bayes.models.common.surrogate import Parameters
from stilt_bayes.support.arrays import SMALL

_GROWTH = 0.4  # the share's sd over that of the remembered error in yardsticks, while that is small
_ONSET = 0.25  # of the observed span: the time in which it sets in
_WORTH_TELLING = 0.02  # a share


class Growth(ErrorTerm):
    """One shape for each variable, which is zero within the observed period."""

    size = "error_growth"
    method = "an assumed growth beyond the observations (an unpublished method of stilt_bayes)"
    idle: ClassVar = {size: SMALL}

    def priors(self, case: Circumstances) -> dict[str, Held]:
        return {self.size: Held(_GROWTH)} if case.is_timed else {}

    @classmethod
    def shapes(
        cls, values: Parameters, premises: Premises, mean: Array, time: Array, series: Chains
    ) -> Float[Array, "variable place"]:
        """Each is multiplied by a standard normal number. `mean` is the output on the error's scale."""
        owners, time = series.owners, jnp.asarray(time)[series.order]
        first, last, span, yardstick = (
            jnp.asarray(by_variable)[owners]
            for by_variable in (premises.first, premises.last, premises.span, premises.yardstick)
        )
        beyond = jnp.abs(time - jnp.clip(time, first, last))
        growth, seen = (of_variables(values, name, owners) for name in (cls.size, Memory.size))
        share = _share(growth, seen, yardstick) * -jnp.expm1(-beyond / (_ONSET * span))
        shape = share * _untested(mean[series.order], beyond, series.follows)
        return ((np.array(premises.timed)[:, None] == owners) * shape)[:, jnp.argsort(series.order)]

    def words(self, draws: Values, case: Circumstances) -> str:
        share = np.median(_share(draws[self.size], draws[Memory.size], case.yardstick))
        words = f"A change beyond any that was observed may be out by a further {share:.0%}."
        return words if share >= _WORTH_TELLING else ""


def _share(growth: Numeric, seen: Numeric, yardstick: Numeric) -> Numeric:
    return growth * seen / (seen**2 + yardstick**2) ** 0.5


def _untested(mean: Array, beyond: Array, follows: Array) -> Array:
    """The change of some series from their observed level, as far as the observations have not tested it.

    Outside its observed range all of it counts. Within that, it counts less for each time that the series
    crossed its level, as a river does with every storm.
    """
    which, count = jnp.cumsum(~follows) - 1, len(mean)
    within = beyond == ops.segment_min(beyond, which, count)[which]

    def total(terms: Array) -> Array:
        return ops.segment_sum(1.0 * within * terms, which, count)[which]

    change = mean - total(mean) / total(jnp.ones(count))
    least, greatest = (
        extreme(within * change, which, count)[which]
        for extreme in (ops.segment_min, ops.segment_max)
    )
    crossings = total(follows & jnp.roll(within, 1) & (change * jnp.roll(change, 1) < 0))
    seen = jnp.clip(change, least, greatest)
    return change - seen + seen / jnp.sqrt(jnp.maximum(crossings, 1))
