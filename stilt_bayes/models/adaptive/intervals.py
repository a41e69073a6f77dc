"""The adaptive model's own intervals: normal, and sized to hold 95% of held-out errors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from stilt_bayes.gp.likelihood import effective_columns
from stilt_bayes.models.common import error_size
from stilt_bayes.models.common.error_size import ErrorSize

# The 95% interval is sized to hold 96% of the held-out errors, since new points often lie beyond
# the runs' edge. In a larger design fewer do, so from so many runs up that margin shrinks.
_MARGIN, _DENSE_RUNS = 0.01, 200
_NORMAL_REACH = 1.959964


def learn(
    predicted: np.ndarray,
    errors: np.ndarray,
    spread: np.ndarray,
    trusted: np.ndarray,
    drift: np.ndarray,
    order: np.ndarray,
) -> tuple[ErrorSize, np.ndarray]:
    """The errors' sd, and patterns (run, column) whose products give their correlation."""
    size, live, scaled = error_size.learn(predicted, errors, spread, trusted, drift, order)
    level = np.array(size.level)
    standardised = scaled / level[live]
    level[live] *= _stretch(standardised)
    patterns = np.zeros(errors.shape)
    shapes = standardised / (np.linalg.norm(standardised, axis=1, keepdims=True) + 1e-100)
    patterns[np.ix_(trusted, live)] = shapes / np.linalg.norm(shapes, axis=0)
    return replace(size, level=level), patterns


def _stretch(standardised: np.ndarray) -> np.ndarray:
    """The factor (n,) that makes normal 95% intervals hold, in each part of the record."""
    runs, times = standardised.shape
    # As in conformal prediction, few independent errors call for a higher quantile.
    count = runs * effective_columns(standardised)
    least = 0.95 + _MARGIN * min(_DENSE_RUNS / runs, 1)
    level, sizes = np.clip(0.95 * (1 + 1 / count), least, 1.0), np.abs(standardised)
    parts = np.array_split(np.arange(times), min(times, 6))
    pooled = max(np.quantile(sizes, level), 1.0)
    local = np.maximum([np.quantile(sizes[:, part], level) for part in parts], 1.0)
    trust = runs / (runs + 50)
    reach = np.interp(
        np.arange(times), [part.mean() for part in parts], local**trust * pooled ** (1 - trust)
    )
    return reach * np.quantile(sizes / reach, level).clip(0.5) / _NORMAL_REACH
