"""The size of a stochastic simulator's scatter, which must be a smooth function of the inputs.

A long record tells sizes apart that differ by a tenth. So any roughness in a learnt size would pass for
information about the inputs, and where scatter makes most of the errors, only two covariates count:

    log sd = a level for each column + a × log(the model's own sd, pooled) + b × log(the predicted value)
"""

from dataclasses import replace
from typing import Self

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import minimize

from stilt_bayes.ensemble.run_scatter import RunScatter
from stilt_bayes.gp.runtime import Array, Numeric, module_of, pytree
from stilt_bayes.support.arrays import ROUNDING, TINY, strided

_UNEVEN = 4.0  # times its variance at the repeats: so much a scatter may have elsewhere
# Of the usual run's squared error. Few repeats may understate a scatter that makes most of it so far.
_DOMINANT = 0.1
_LEAST_VALUE = 0.1  # of a column's typical value: added, so that a zero cannot promise no scatter
_PRIOR, _PRIOR_SD = np.array([1.0, 0.0]), 0.5  # of a and b. Counts have b = 1/2, and growth b = 1
_WORTH = 8  # independent values: as much as one run's record counts, however long it is
_MOST_COLUMNS = 500  # that give a and b


@pytree
class ScatterSize:
    """What an `ErrorModel` knows of a stochastic simulator."""

    most: Float[Array, " kept"]  # the most variance that the repeats allow to be scatter
    dominates: Bool[Array, ""]  # it makes most of the errors
    typical: Float[Array, " kept"]  # the size of the output
    power: Numeric  # b

    @classmethod
    def of(cls, repeats: RunScatter, actual: np.ndarray, errors: np.ndarray) -> Self:
        """With a size that does not yet follow the output."""
        usual = np.median(np.mean(errors**2, axis=1))
        dominates = np.asarray(repeats.variance.mean() > _DOMINANT * usual)
        typical = np.abs(actual).mean(axis=0) + TINY
        return cls(_UNEVEN * repeats.most, dominates, typical, np.float64(0))

    def at(self, columns: np.ndarray) -> Self:
        """Of some columns alone."""
        return replace(self, most=self.most[columns], typical=self.typical[columns])

    def pooled(self, relative: Array, live: Array) -> Array:
        """The model's own relative variance (point, kept), as one number for each point."""
        xp = module_of(relative)
        logs = xp.sum(live * xp.log(relative), axis=1, keepdims=True) / xp.maximum(live.sum(), 1)
        return xp.where(self.dominates, xp.exp(logs), relative)

    def growth(self, mean: Array) -> Array:
        """The factor on the sd, at predicted values (point, kept)."""
        return (module_of(mean).abs(mean) / self.typical + _LEAST_VALUE) ** self.power

    def learn(
        self, actual: np.ndarray, errors: np.ndarray, relative: np.ndarray, live: np.ndarray
    ) -> tuple[Self, float, Float[np.ndarray, "run live"]]:
        """With its power; also a, and the errors over what the covariates make of them.

        The `live` columns are in order of time. Each error is set against the one before it, since in a
        likelihood the size of the steps counts most.
        """
        own_sd = 0.5 * np.log(self.pooled(relative, np.isin(range(errors.shape[1]), live)))
        value = np.log(replace(self, power=1.0).growth(actual - errors)) * (actual.min() >= 0)
        covariates = np.stack([own_sd, value], axis=-1)[:, live]
        some = strided(len(live), _MOST_COLUMNS)
        centred, sample = (covariates - covariates.mean(axis=0))[:, some], errors[:, live][:, some]

        def loss(powers: np.ndarray) -> float:
            scaled = sample * np.exp(-centred @ powers)
            squares = np.mean(scaled**2, axis=0)
            lagged = np.mean(scaled[:, 1:] * scaled[:, :-1], axis=0)
            steps = squares - np.r_[0, lagged**2 / squares[:-1]] + ROUNDING * squares
            weight = len(scaled) * min(_WORTH, len(steps))
            return weight * np.log(steps).mean() + np.sum(((powers - _PRIOR) / _PRIOR_SD) ** 2)

        powers = minimize(loss, _PRIOR, method="L-BFGS-B", bounds=[(0, 1.5)] * 2).x
        scaled = errors[:, live] * np.exp(-covariates @ powers)
        return replace(self, power=powers[1]), powers[0], scaled
