"""How the errors' size follows the output (Schoups and Vrugt 2010)."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from stilt_bayes.calibration.model.errors.memory import Memory
from stilt_bayes.calibration.model.errors.premises import Premises
from stilt_bayes.calibration.model.errors.term import (
    BetaPrior,
    Circumstances,
    ErrorTerm,
    LogNormalPrior,
    of_variables,
)
from stilt_bayes.gp.runtime import Array, Numeric
from stilt_bayes.inference.problem import Values
from stilt_bayes.models.common.surrogate import Parameters
from stilt_bayes.observations.discrepancy import Locations

# Errors are most often either constant or proportional. The latter is the likelier where the output cannot
# be negative, and rare where it can.
_IF_NONNEGATIVE, _IF_SIGNED = BetaPrior(0.6, 0.4), BetaPrior(0.2, 1.0)
_FLOOR = 0.1, 1.0  # errors stop shrinking at about a tenth of the usual level
# By the power up to which each holds. None does, if 80% of the draws span more than `_UNKNOWN`.
_WORDS = {
    0.25: "Errors are about as large at every level of the output.",
    0.75: "Errors grow about as the root of the output.",
    np.inf: "Errors grow about in proportion to the output.",
}
_UNKNOWN = 0.5


class Size(ErrorTerm):
    """The sds of the other terms are multiplied by ((floor + |output|) / (floor + usual))^power."""

    method = "a size that follows a power of the output (Schoups and Vrugt 2010)"
    idle: ClassVar = {"error_power": 0.0, "error_floor": 0.0}

    def priors(self, case: Circumstances) -> dict[str, LogNormalPrior | BetaPrior]:
        # An anomaly's level is arbitrary, and the errors of a count or a factor are relative already.
        if not case.is_learnt or case.seen.baseline is not None or case.seen.noise.positive:
            return {}
        premises, (median, spread) = case.premises, _FLOOR
        return {
            "error_power": _IF_NONNEGATIVE if premises.floor[case.index] == 0 else _IF_SIGNED,
            "error_floor": LogNormalPrior(median * float(premises.usual[case.index]), spread),
        }

    @classmethod
    def at(cls, values: Parameters, premises: Premises, at: Locations, output: Array) -> Array:
        """On the error's scale, for the output at some places. It is zero where nothing is learnt."""
        owners, scale = at.variable, premises.scale
        usual, learnt, offset, of_scale = (
            jnp.asarray(by_variable)[owners]
            for by_variable in (premises.usual, premises.learnt, scale.offset, scale.powers)
        )
        every = np.arange(len(premises.usual))
        resting, remembered = premises.resting_power, of_variables(values, Memory.size, every, 0.0)
        is_relative = resting == 1  # as counts and factors are, for which no power is learnt
        stated = jnp.where(is_relative, 1.0, of_variables(values, "error_power", every, 0.0))
        power = _power(stated, remembered, premises.misleading, resting)[owners]
        floor = offset + of_variables(values, "error_floor", owners, 0.0)
        ratio = (floor + jnp.abs(output) / at.amplitude) / (floor + usual)
        return (
            learnt * premises.rescaled(at).amplitude * jnp.exp((power - of_scale) * jnp.log(ratio))
        )

    def words(self, draws: Values, case: Circumstances) -> str:
        premises, i = case.premises, case.index
        remembered = draws.get(Memory.size, 0.0)
        powers = _power(
            draws["error_power"], remembered, premises.misleading[i], premises.resting_power[i]
        )
        low, middle, high = np.quantile(powers, [0.1, 0.5, 0.9])
        if high - low > _UNKNOWN:
            return ""
        return next(words for end, words in _WORDS.items() if middle < end)


def _power(learnt: Array, remembered: Numeric, misleading: Numeric, resting: Numeric) -> Array:
    """The learnt power counts less as the simulator is more wrong, since its level then says less."""
    return resting + (learnt - resting) / (1 + (remembered / misleading) ** 2)
