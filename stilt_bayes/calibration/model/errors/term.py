"""What every term of the error has: parameters with priors, a covariance, and a description."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from stilt_bayes.calibration.model.errors.premises import Premises
from stilt_bayes.gp.runtime import Array, Numeric
from stilt_bayes.inference.problem import Values
from stilt_bayes.models.common.surrogate import Parameters
from stilt_bayes.observations.discrepancy import Discrepancy, Locations
from stilt_bayes.observations.observed import Observations
from stilt_bayes.support import printing


def of_variables(values: Parameters, name: str, owners: Array, default: Numeric = 1.0) -> Array:
    """A parameter at each of some variables' positions; the default where the model lacks it."""
    parameter = jnp.asarray(values.get(name, default))
    return parameter[owners] if parameter.ndim else jnp.full(len(owners), parameter)


class LogNormalPrior(NamedTuple):
    """That of a positive number."""

    median: float
    spread: float  # the sd of its logarithm
    shared: bool = False  # by all variables


class BetaPrior(NamedTuple):
    """That of a number between 0 and 1. With both exponents under 1 it favours the ends."""

    towards_one: float
    towards_zero: float


class Held(NamedTuple):
    """A positive number that no observation informs, and that a user may still state."""

    value: float


Prior = LogNormalPrior | BetaPrior | Held


@dataclass(frozen=True)
class Circumstances:
    """One observed variable, and what the user allows."""

    seen: Observations
    discrepancy: Discrepancy
    premises: Premises
    is_imperfect: bool  # whether the simulator may be wrong
    is_scaled: bool
    is_stochastic: bool

    @property
    def index(self) -> int:
        """The variable's position."""
        return self.discrepancy.index

    @property
    def yardstick(self) -> float:
        """The size by which the priors are measured."""
        return float(self.premises.yardstick[self.index])

    @property
    def is_learnt(self) -> bool:
        """Whether its error has more terms than the slow one."""
        return bool(self.premises.learnt[self.index])

    @property
    def is_timed(self) -> bool:
        """Whether those include the terms that need a time."""
        return self.index in self.premises.timed

    def amount(self, draws: Numeric) -> str:
        """The median of a size of the output, in words."""
        return f"{printing.two_digits(np.median(draws))} {self.discrepancy.variable.unit}".strip()


class Simulated(NamedTuple):
    """Some places, with what the terms need of the simulator's output there."""

    at: Locations
    size: Float[Array, " row"]  # turns a term's sd into one on the error's scale
    # Where a row is a mean of several columns: the sum of their squared weights, and their period.
    averaging: Numeric = 1.0
    period: Numeric = 0.0


class ErrorTerm(ABC):
    """A term that is absent from the model has no parameters among the values."""

    # By name, the value of each parameter for a variable that does not need it.
    idle: ClassVar[Mapping[str, float]]
    size: ClassVar[str] = ""  # the parameter that says how large it is. It may be held at zero
    method: ClassVar[str] = ""  # how a paragraph of methods names it, beside the slow error
    of_simulator: ClassVar[bool] = True  # whether an exact simulator is without it

    @abstractmethod
    def priors(self, case: Circumstances) -> Mapping[str, Prior]:
        """Those of the parameters that a variable needs. docs/methods/calibration.md lists them."""

    def variance(self, values: Parameters, output: Simulated) -> Numeric:
        """Of its part that is independent from row to row."""
        return 0.0

    def sd(self, draws: Values) -> Numeric:
        """What it adds to the simulator's error at the usual level, where that was observed."""
        return 0.0

    def words(self, draws: Values, case: Circumstances) -> str:
        """What was found of it, from one variable's draws. Nothing, if that says nothing."""
        return ""
