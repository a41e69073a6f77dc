"""Correct stilt's emulator for calibration, where its leave-one-out errors contradict it.

A calibration believes every detail of an emulator. Two details of stilt's are often wrong. Its
AR(1) errors wander, while real errors drift steadily. And its one kernel makes the series' minor
features vary with the inputs even where it cannot predict them. Either passes for information.
"""

from __future__ import annotations

import copy
from dataclasses import fields, replace
from typing import Any

import jax
import numpy as np
import xarray as xr

from stilt_bayes.emulator.core import Emulator
from stilt_bayes.gp.ar1 import AR1
from stilt_bayes.gp.conditioning import Query
from stilt_bayes.gp.forecast import Forecast, Patterns, Term
from stilt_bayes.gp.runtime import Array, compiled, pytree
from stilt_bayes.models.base import Surrogate
from stilt_bayes.predictor import Batches, Predictor

_PATTERNS = 40
_MARGIN = 1.5  # beyond the largest eigenvalue that chance gives
_whiten, _colour = compiled(AR1.whiten), compiled(AR1.colour)


@pytree
class Correction:
    """Shrinks the features that the emulator cannot predict, and adds the errors that it lacks."""

    centre: Array  # (n,)
    unskilled: Array  # (k, n) principal components, each times the root of its shrinkage
    patterns: Array  # (k, n) of further errors, which scale as the emulator's own do

    def shrink(self, mean: Array) -> Array:
        """Predicted series (q, n), corrected."""
        return mean - (mean - self.centre) @ self.unskilled.T @ self.unskilled

    def apply(self, predictor: Predictor) -> Predictor:
        """The corrected predictor."""
        corrected = copy.copy(predictor)
        corrected.__dict__.pop("outline", None)
        corrected.surrogate = _Corrected(predictor.surrogate, jax.tree.map(np.asarray, self))
        return corrected

    def to_dataset(self) -> xr.Dataset:
        """The fields as variables whose names start with `correction_`."""
        dims = ("pattern", "model_time")
        return xr.Dataset({f"correction_{k}": (dims[-v.ndim :], v) for k, v in vars(self).items()})

    @classmethod
    def from_dataset(cls, data: xr.Dataset) -> Correction | None:
        """The inverse of `to_dataset`; None where there is no correction."""
        names = [f"correction_{field.name}" for field in fields(cls)]
        return cls(*(data[name].values for name in names)) if names[0] in data else None


@pytree
class _Corrected:
    inner: Surrogate
    correction: Correction

    def forecast(self, state: Any, query: Query) -> Forecast:
        found = self.inner.forecast(state, query)
        extra = Term(
            found.terms[0].spread, found.terms[0].noise, Patterns(self.correction.patterns)
        )
        return replace(found, mean=self.correction.shrink(found.mean), terms=(*found.terms, extra))


def find_correction(emulator: Emulator, predictor: Predictor) -> Correction | None:
    """The correction that the leave-one-out errors call for, if they contradict the AR(1) model.

    The other models take their covariance along time from the runs, so they get none.
    """
    output, axis = emulator.ensemble.y, emulator.ensemble.axis
    runs, times = output.shape
    if emulator.model != "stilt" or axis is None or times == 1:
        return None
    mean, std = Batches.withheld(predictor, np.arange(runs)).mean_and_std()
    rho = np.float64(emulator.parameters["rho"].mean())
    along = AR1(rho, emulator.constants["gaps"].values, axis.order)
    size = np.sqrt(runs * (1 - rho**2) * np.mean(std**2, axis=1, keepdims=True))

    def spectrum(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, sizes, directions = np.linalg.svd(_whiten(along, errors / size), full_matrices=False)
        return sizes[:_PATTERNS] ** 2, directions[:_PATTERNS]

    # Under the model these variances are all 1, and scatter up to Marchenko and Pastur's edge.
    if spectrum(output - mean)[0][0] < _MARGIN * (1 + np.sqrt(times / runs)) ** 2:
        return None
    centre = output.mean(axis=0)
    axes = np.linalg.svd(output - centre, full_matrices=False)[2][:_PATTERNS]
    predicted, actual = (mean - centre) @ axes.T, (output - centre) @ axes.T
    slopes = np.sum(predicted * actual, axis=0) / (np.sum(predicted**2, axis=0) + 1e-300)
    correction = Correction(centre, np.sqrt(1 - slopes.clip(0, 1))[:, None] * axes, None)
    variances, directions = spectrum(output - correction.shrink(mean))
    patterns = _colour(along, np.sqrt(np.maximum(variances - 1, 0))[:, None] * directions)
    return replace(correction, patterns=np.asarray(patterns))
