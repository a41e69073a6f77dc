"""The `Surrogate`, through which every model predicts, and what its makers share."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, Protocol, Self, runtime_checkable

import numpy as np
import numpyro
import xarray as xr
from jaxtyping import PyTree
from numpyro.distributions import Distribution

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.conditioning import Query
from stilt_bayes.gp.forecast import Forecast
from stilt_bayes.gp.kernels import Features
from stilt_bayes.gp.runtime import Array
from stilt_bayes.models.common.narrowing import Narrowing

Parameters = Mapping[str, Array]
Priors = Mapping[str, Distribution]


class Forecaster(Protocol):
    """A pytree that predicts: a surrogate, or something that is wrapped around one."""

    def forecast(self, state: PyTree, query: Query) -> Forecast:
        """Predict from the state of one draw of the parameters."""


class Surrogate(Forecaster, Protocol):
    """A model with its data, as a pytree. It holds nothing that depends on the parameters."""

    parameters: ClassVar[tuple[str, ...]]  # those that `condition` reads

    @classmethod
    def build(cls, ensemble: Runs, constants: xr.Dataset, *lower: Runs) -> Self:
        """Rebuild from what is saved: the runs, what the fit settled, and any cheaper levels."""

    def condition(self, values: Parameters) -> PyTree:
        """The state: the work that all predictions with these parameters share."""


@runtime_checkable
class Narrowable(Protocol):
    """A surrogate that has a cheaper form, for the means and variances of new points."""

    @property
    def dof(self) -> float | None:
        """The degrees of freedom of its errors, or None if they are normal."""

    def narrowing(self, columns: np.ndarray, products: Sequence[Array]) -> Narrowing | None:
        """One that keeps some columns, their variances and some products. None keeps all."""

    def narrowed(self, states: PyTree, narrowing: Narrowing | None) -> tuple[Forecaster, PyTree]:
        """That form, padded, with its states. Its errors have normal tails and no patterns."""


def draw(priors: Priors) -> dict[str, Array]:
    """Declare a NumPyro sample site for each prior."""
    return {name: numpyro.sample(name, prior) for name, prior in priors.items()}


def design_of(ensemble: Runs) -> tuple[np.ndarray, Features]:
    """The inputs that vary, (p, m), and the features that span them."""
    space = ensemble.space
    x = ensemble.x[:, space.active]
    return x, Features.spanning(x, space.text[space.active])


def standardise(output: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Output (p, n) less each time's mean and over the pooled sd; and that mean and sd.

    A time at which all runs agree becomes exactly zero.
    """
    centre = np.where(np.ptp(output, axis=0) > 0, output.mean(axis=0), output[0])
    anomalies = output - centre
    scale = float(np.sqrt(np.mean(anomalies**2)))
    return anomalies / scale, centre, scale
