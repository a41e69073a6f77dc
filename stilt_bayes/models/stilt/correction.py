"""Correct stilt's emulator for calibration, where its leave-one-out errors contradict it.

A calibration believes every detail of an emulator. Two details of stilt's are often wrong. Its
AR(1) errors wander, while real errors drift steadily. And its one kernel makes the series' minor
features vary with the inputs even where it cannot predict them. Either passes for information.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.runtime import compiled
from stilt_bayes.models.common.correction import Correction
from stilt_bayes.models.common.predictor import Batches, Predictor
from stilt_bayes.models.stilt.ar1 import AR1

_PATTERNS = 40
_MARGIN = 1.5  # beyond the largest eigenvalue that chance gives
_whiten, _colour = compiled(AR1.whiten), compiled(AR1.colour)


def find_correction(
    runs: Runs, parameters: xr.Dataset, constants: xr.Dataset, predictor: Predictor
) -> Correction | None:
    """The correction that the leave-one-out errors call for, if they contradict the AR(1) model."""
    output, axis = runs.y, runs.axis
    count, times = output.shape
    if axis is None or times == 1:
        return None
    mean, std = Batches.withheld(predictor, np.arange(count)).mean_and_std()
    rho = np.float64(parameters["rho"].mean())
    along = AR1(rho, constants["gaps"].values, axis.order)
    size = np.sqrt(count * (1 - rho**2) * np.mean(std**2, axis=1, keepdims=True))

    def spectrum(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, sizes, directions = np.linalg.svd(_whiten(along, errors / size), full_matrices=False)
        return sizes[:_PATTERNS] ** 2, directions[:_PATTERNS]

    # Under the model these variances are all 1, and scatter up to Marchenko and Pastur's edge.
    if spectrum(output - mean)[0][0] < _MARGIN * (1 + np.sqrt(times / count)) ** 2:
        return None
    centre = output.mean(axis=0)
    axes = np.linalg.svd(output - centre, full_matrices=False)[2][:_PATTERNS]
    predicted, actual = (mean - centre) @ axes.T, (output - centre) @ axes.T
    slopes = np.sum(predicted * actual, axis=0) / (np.sum(predicted**2, axis=0) + 1e-300)
    correction = Correction(centre, np.sqrt(1 - slopes.clip(0, 1))[:, None] * axes, axes[:0])
    variances, directions = spectrum(output - correction.shrink(mean))
    patterns = _colour(along, np.sqrt(np.maximum(variances - 1, 0))[:, None] * directions)
    return replace(correction, patterns=np.asarray(patterns))
