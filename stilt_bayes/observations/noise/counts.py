"""The noise of counts. An observation is step × a count, whose mean m is true / step."""

from abc import abstractmethod
from dataclasses import replace
from typing import Self

import numpy as np
from scipy import sparse, special

from stilt_bayes.observations.noise.kind import Noise
from stilt_bayes.support.arrays import SMALL

_MOST_COUNT = 1e15  # a mean up to which floats hold whole numbers


class _CountNoise(Noise):
    counted = positive = summable = True

    def mixed(self, matrix: sparse.csr_array) -> Self:
        return replace(self, step=matrix.power(2) @ self.step)

    def cannot_give(self, value: np.ndarray) -> tuple[np.ndarray, str]:
        return (value < 0) | ~np.isclose(value, np.round(value), 1e-9), (
            "It needs whole numbers from zero up. Correct the row, declare a fill value with "
            "missing=, or choose another noise=."
        )

    def scaled(self, factors: np.ndarray) -> Self:
        return replace(self, step=self.unit * factors)

    def sd_at(self, true: np.ndarray) -> np.ndarray:
        dispersion = self.usual_shape if self.shape is None else self.shape
        # One count is added, since even a tiny mean now and then gives one.
        return np.sqrt(self.unit * (true + self.unit) + dispersion * true**2)

    def sample(self, true: np.ndarray, random: np.random.Generator) -> np.ndarray:
        rate = self._rate(np.maximum(true, 0) / self.unit, random)
        return self.unit * random.poisson(np.minimum(rate, _MOST_COUNT))

    def confidence_limit(self, value: np.ndarray, z: float) -> np.ndarray:
        """These are the exact limits of Garwood (1936)."""
        above = not np.signbit(z)
        count = np.round(value / self.unit) + above
        mean = self._limit(np.maximum(count, 1), special.ndtr(-abs(z)), above)
        return np.where(count > 0, self.unit * mean, 0.0)

    @abstractmethod
    def _rate(self, mean: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The mean of the Poisson count that is drawn."""

    @abstractmethod
    def _limit(self, count: np.ndarray, tail: float, above: bool) -> np.ndarray:
        """The mean under which fewer than `count`, or if not `above` at least so many, have a chance."""


class PoissonNoise(_CountNoise):
    """The count's variance is m."""

    kind, title = "poisson", "Poisson"

    def _rate(self, mean: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return mean

    def _limit(self, count: np.ndarray, tail: float, above: bool) -> np.ndarray:
        return (special.gammainccinv if above else special.gammaincinv)(count, tail)


class NegativeBinomialNoise(_CountNoise):
    """The count's variance is m + dispersion × m², and `shape` is the dispersion."""

    kind, title = "negative_binomial", "negative binomial"
    shape_name = "noise_dispersion"
    usual_shape = 0.1  # counts that scatter by a third beyond Poisson's

    def _rate(self, mean: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return mean * random.gamma(1 / self.shape, self.shape, mean.shape)

    def _limit(self, count: np.ndarray, tail: float, above: bool) -> np.ndarray:
        size = 1 / self.shape
        share = special.betaincinv(*((size, count) if above else (count, size)), tail)
        return size * ((1 - share) / (share + SMALL) if above else share / (1 - share))
