"""What a calibration has learnt of the simulator's own error: its size at some observations, and in words."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from stilt_bayes.calibration.model.errors import TERMS
from stilt_bayes.calibration.model.errors.memory import Memory
from stilt_bayes.calibration.model.errors.premises import Premises
from stilt_bayes.calibration.model.errors.size import Size
from stilt_bayes.calibration.model.errors.slow import Slow
from stilt_bayes.calibration.model.errors.term import Circumstances
from stilt_bayes.calibration.model.errors.variability import Variability
from stilt_bayes.calibration.model.parameters import circumstances
from stilt_bayes.calibration.posterior import saved
from stilt_bayes.gp.programs import compiled
from stilt_bayes.gp.runtime import Array, numerics
from stilt_bayes.inference.problem import Values
from stilt_bayes.models.common.surrogate import Parameters
from stilt_bayes.observations.discrepancy import Locations
from stilt_bayes.observations.model import ObservationModel
from stilt_bayes.observations.noise import NormalNoise
from stilt_bayes.observations.observed import Observations
from stilt_bayes.support import printing
from stilt_bayes.support.errors import in_prose
from stilt_bayes.support.notes import by_variable

_WORTH_NAMING = 0.1  # a term's share of the variance


class ErrorSizes(NamedTuple):
    """Sds at some observations, in the output's unit."""

    lasting: np.ndarray  # of the slow and the remembered error
    variability: np.ndarray
    noise: np.ndarray | None  # where that follows the output


@compiled
def _size(values: Parameters, premises: Premises, at: Locations, level: Array) -> Array:
    return Size.at(values, premises.on_plain_scale(), at, level)


@dataclass(frozen=True, eq=False)
class LearntError:
    """That of a calibration's data."""

    data: xr.Dataset
    seen: ObservationModel

    @cached_property
    def premises(self) -> Premises:
        return saved.premises_of(self.data)

    @cached_property
    def _draws(self) -> Values:
        return {k: x for k, x in saved.draws_of(self.data).items() if k != "theta"}

    def _of_variable(self, i: int) -> Values:
        return {name: saved.of_variable(self._draws, name, i)[:, 0] for name in self._draws}

    def sizes(
        self, i: int, part: Observations, level: np.ndarray, quantile: float = 0.5
    ) -> ErrorSizes:
        """At some observations of one variable, where the output has a given level."""
        draws, at = self._of_variable(i), self.seen.discrepancies[i].at(part)
        medians = {name: np.median(values, axis=0) for name, values in self._draws.items()}
        with numerics():
            size = np.asarray(_size(medians, self.premises, at, level))

        def sd(name: str) -> float:
            return float(np.quantile(draws.get(name, 0.0), quantile))

        return ErrorSizes(
            lasting=np.hypot(sd(Slow.size) * at.amplitude, sd(Memory.size) * size),
            variability=sd(Variability.size) * size,
            noise=sd("noise_sd") * size if self.premises.noise_follows[i] else None,
        )

    def words(self) -> list[str]:
        """A few sentences for each observed variable. Among several, its name leads them."""
        if Slow.size not in self._draws:
            return []
        cases = {
            case.index: case for case in circumstances(self.seen, self.premises, True, False, ())
        }
        names = self.seen.runs.variables
        return by_variable(
            names, [[self._words(cases[i])] if i in cases else [] for i in range(len(names))]
        )

    def _words(self, case: Circumstances) -> str:
        draws, i = self._of_variable(case.index), case.index
        terms = [term for term in TERMS if term.of_simulator and term.priors(case)]
        variances = [np.square(term.sd(draws)) + 0 * draws[Slow.size] for term in terms]
        total, noise = np.sqrt(np.sum(variances, axis=0)), self._noise(case, draws)
        low, middle, high = np.quantile(total, [0.05, 0.5, 0.95])
        follows = case.is_learnt and case.seen.baseline is None
        where = f" at the usual level of {case.amount(self.premises.usual[i])}" * follows
        if low < noise:
            sentences = [
                f"No error of the simulator stands out from the noise: its sd{where} is under "
                f"{case.amount(high)} (95%)."
            ]
        else:
            shares = np.median(variances / total**2, axis=1)
            named = [k for k in np.argsort(-shares) if shares[k] > _WORTH_NAMING]
            parts = in_prose([terms[k].words(draws, case) for k in named])
            sentences = [
                f"The simulator's own error has an sd of {case.amount(middle)}{where} (90%: "
                f"{printing.two_digits(low)} to {printing.two_digits(high)}).",
                f"Of that, {parts}." * bool(named and case.is_learnt),
            ]
        others = [term for term, variance in zip(terms, variances) if not variance.any()]
        sentences += [term.words(draws, case) for term in others]
        if self.premises.floor[i] == 0 and case.seen.baseline is None:
            sentences.append("No forecast is negative.")
        return " ".join(filter(None, sentences))

    def _noise(self, case: Circumstances, draws: Values) -> float:
        """The noise's typical sd, or zero where a field's scatter stands in for it."""
        noise = saved.noise_of(
            self.seen, case.index, {k: np.median(x)[None] for k, x in draws.items()}
        )
        sd = NormalNoise.like(noise, case.seen.value).sd
        return 0.0 if sd is None else float(np.median(sd))
