"""What every model offers to the emulator, and the pieces that models share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, Protocol, Self

import numpy as np
import numpyro
import xarray as xr
from numpyro.distributions import Distribution

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.conditioning import Query
from stilt_bayes.gp.forecast import Forecast
from stilt_bayes.gp.kernels import Features
from stilt_bayes.gp.runtime import Array, pytree

Values = Mapping[str, Array]
Priors = Mapping[str, Distribution]


class Surrogate(Protocol):
    """A model with its data, as a pytree. It holds nothing that depends on the parameters."""

    parameters: ClassVar[tuple[str, ...]]  # those that `condition` reads

    @classmethod
    def build(cls, ensemble: Runs, constants: xr.Dataset, *lower: Runs) -> Self:
        """Rebuild from what is saved: the runs, what the fit settled, and any cheaper levels."""

    def condition(self, values: Values) -> Any:
        """Do the work that all predictions with these parameters share."""

    def forecast(self, state: Any, query: Query) -> Forecast:
        """Predict from the result of `condition`."""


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


@pytree
class Basis:
    """Trend terms (x[:, columns] − centre) / width, after a column of ones."""

    columns: Array
    centre: Array
    width: Array

    @classmethod
    def of(cls, x: np.ndarray, columns: Any) -> Basis:
        """Terms for some columns of a design, each with mean 0 and range 1 over the runs."""
        columns = np.asarray(columns, dtype=int).reshape(-1)
        return cls(columns, x[:, columns].mean(axis=0), np.ptp(x[:, columns], axis=0))

    def __call__(self, x: Array) -> Array:
        """(q, m) to (q, 1 + terms), for NumPy and for JAX arrays alike."""
        terms = (x[:, self.columns] - self.centre) / self.width
        xp = terms.__array_namespace__()
        return xp.concat([xp.ones((len(x), 1)), terms], axis=1)


def to_raw_units(centre: np.ndarray, width: np.ndarray) -> np.ndarray:
    """The matrix that turns coefficients of 1 and (x − centre) / width into those of 1 and x."""
    matrix = np.diag(np.r_[1.0, 1 / width])
    matrix[0, 1:] = -centre / width
    return matrix
