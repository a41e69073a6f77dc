"""Variability beyond a stated sd. That sd is the instrument's, and the real system has swings of its own."""

from typing import ClassVar

from stilt_bayes.calibration.model.errors.term import (
    Circumstances,
    ErrorTerm,
    LogNormalPrior,
    Simulated,
    of_variables,
)
from stilt_bayes.gp.runtime import Array, Numeric
from stilt_bayes.inference.problem import Values
from stilt_bayes.models.common.surrogate import Parameters
from stilt_bayes.support.arrays import SMALL

_SD, _SPREAD = 0.03, 2.0  # in yardsticks, and hardly known: there may be none to speak of


class Variability(ErrorTerm):
    """An error that is independent from one time of the output to the next."""

    size = "variability_sd"
    method = "independent variability beyond the stated noise"
    idle: ClassVar = {size: SMALL}

    def priors(self, case: Circumstances) -> dict[str, LogNormalPrior]:
        # It cannot be told from noise that is learnt, from that of counts, or from a field's scatter.
        noise = case.seen.noise
        is_known = noise.sd is not None or not (
            noise.positive or case.premises.noise_follows[case.index]
        )
        if not (case.is_learnt and is_known) or case.discrepancy.has_places:
            return {}
        return {self.size: LogNormalPrior(_SD * case.yardstick, _SPREAD)}

    def variance(self, values: Parameters, output: Simulated) -> Array:
        sd = of_variables(values, self.size, output.at.variable, 0.0)
        return output.averaging * (sd * output.size) ** 2

    def sd(self, draws: Values) -> Numeric:
        return draws[self.size]

    def words(self, draws: Values, case: Circumstances) -> str:
        return f"{case.amount(self.sd(draws))} is variability beyond the stated sd"
