"""What is unknown of the observations' noise, and how each kind of it enters the likelihood."""

from abc import ABC, abstractmethod
from typing import ClassVar

import jax.numpy as jnp

from stilt_bayes.calibration.model import tilted
from stilt_bayes.calibration.model.errors.term import Circumstances, ErrorTerm, LogNormalPrior
from stilt_bayes.calibration.model.tilted import LikeObservations, Tilted
from stilt_bayes.gp.runtime import Array

# An sd is hardly known: it is a tenth of the yardstick, or for log-normal noise a fifth of each value.
_SD, _LOG_SD, _SD_SPREAD = 0.1, 0.2, 2.0
_SHAPES = {
    "noise_dof": LogNormalPrior(5.0, 0.7),  # tails from nearly Cauchy's to nearly normal
    "noise_dispersion": LogNormalPrior(0.1, 1.5),  # counts that scatter by a third beyond Poisson's
}


class UnknownNoise(ErrorTerm):
    """The noise's sd where none is stated, and any further parameter of its kind."""

    of_simulator = False
    idle: ClassVar = dict.fromkeys(["noise_sd", *_SHAPES], 1.0)

    def priors(self, case: Circumstances) -> dict[str, LogNormalPrior]:
        noise = case.seen.noise
        priors = {noise.shape_name: _SHAPES[noise.shape_name]} if noise.shape_name else {}
        if case.discrepancy.learns_noise(case.seen):
            median = _LOG_SD if noise.relative else _SD * case.yardstick
            priors["noise_sd"] = LogNormalPrior(median, _SD_SPREAD)
        return priors


class NoiseLikelihood(ABC):
    """One kind of noise, as expectation propagation needs it. `shape` is its further parameter."""

    @abstractmethod
    def tilted(
        self, rows: LikeObservations, mean: Array, sd: Array, noise: Array, shape: Array
    ) -> Tilted:
        """For true values that are N(mean, sd²), and noise of a given sd."""

    def width(self, value: Array, noise: Array, shape: Array) -> Array:
        """The noise's size at the observed values."""
        return noise

    def first_precision(self, value: Array, mean: Array, width: Array, shape: Array) -> Array:
        """The weights of least squares, from which the sweeps start."""
        return 1 / width**2


class _Normal(NoiseLikelihood):
    def tilted(
        self, rows: LikeObservations, mean: Array, sd: Array, noise: Array, shape: Array
    ) -> Tilted:
        moments, factor = tilted.with_normal_noise(rows, mean, sd, 1 / (sd**2 + noise**2))
        return moments.weighted(jnp.log(factor))


class _Student(NoiseLikelihood):
    def tilted(
        self, rows: LikeObservations, mean: Array, sd: Array, noise: Array, shape: Array
    ) -> Tilted:
        return tilted.with_student_noise(rows, mean, sd, noise, shape)

    def first_precision(self, value: Array, mean: Array, width: Array, shape: Array) -> Array:
        return (shape + 1) / (shape * width**2 + (value - mean) ** 2)


class _LogNormal(NoiseLikelihood):
    def tilted(
        self, rows: LikeObservations, mean: Array, sd: Array, noise: Array, shape: Array
    ) -> Tilted:
        return tilted.with_positive_noise(rows, mean, sd, tilted.ByFactor(noise))

    def width(self, value: Array, noise: Array, shape: Array) -> Array:
        return value * noise

    def first_precision(self, value: Array, mean: Array, width: Array, shape: Array) -> Array:
        return value / jnp.maximum(value, mean) / width**2  # it is wider about a greater mean


class _Poisson(NoiseLikelihood):
    def tilted(
        self, rows: LikeObservations, mean: Array, sd: Array, noise: Array, shape: Array
    ) -> Tilted:
        return tilted.with_positive_noise(rows, mean, sd, tilted.ByCounting(None))

    def width(self, value: Array, noise: Array, shape: Array) -> Array:
        return jnp.sqrt(value + 1)

    def first_precision(self, value: Array, mean: Array, width: Array, shape: Array) -> Array:
        return (value + 1) / jnp.maximum(value + 1, mean) / width**2  # a count may be zero


class _NegativeBinomial(_Poisson):
    def tilted(
        self, rows: LikeObservations, mean: Array, sd: Array, noise: Array, shape: Array
    ) -> Tilted:
        return tilted.with_positive_noise(rows, mean, sd, tilted.ByCounting(shape))

    def width(self, value: Array, noise: Array, shape: Array) -> Array:
        return jnp.sqrt(value + 1 + shape * value**2)


LIKELIHOODS = {
    "normal": _Normal(),
    "student": _Student(),
    "lognormal": _LogNormal(),
    "poisson": _Poisson(),
    "negative_binomial": _NegativeBinomial(),
}
