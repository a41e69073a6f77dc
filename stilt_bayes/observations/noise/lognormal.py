"""Noise by a factor."""

from typing import Self

import numpy as np

from stilt_bayes.observations.noise.kind import Noise
from stilt_bayes.support.arrays import SMALL


class LogNormalNoise(Noise):
    """An observation is true × exp(sd × N(0, 1))."""

    kind, title = "lognormal", "log-normal"
    positive = relative = True

    def cannot_give(self, value: np.ndarray) -> tuple[np.ndarray, str]:
        return value <= 0, (
            'Write a value under a detection limit as a bound, such as "<0.01", or choose another '
            "noise=."
        )

    def scaled(self, factors: np.ndarray) -> Self:
        return self

    def sd_at(self, true: np.ndarray) -> np.ndarray | None:
        return None if self.sd is None else true * np.sinh(self.sd)

    def sample(self, true: np.ndarray, random: np.random.Generator) -> np.ndarray:
        assert self.sd is not None
        return np.maximum(true, SMALL) * np.exp(self.sd * random.standard_normal(true.shape))

    def confidence_limit(self, value: np.ndarray, z: float) -> np.ndarray:
        assert self.sd is not None
        return value * np.exp(z * self.sd)
