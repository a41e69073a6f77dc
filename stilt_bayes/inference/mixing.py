"""Whether particles have forgotten where they were, and whether their population has stopped changing.

Both compare two tables (particle, feature).
"""

import numpy as np
from scipy import special

_FEATURES = 10  # a drift is as rare by chance as the greatest of so many


def _rank_scores(table: np.ndarray) -> np.ndarray:
    """Each column's ranks as normal scores, so that no few strays make a correlation or a drift."""
    ranks = np.argsort(np.argsort(table, axis=0, kind="stable"), axis=0)
    return special.ndtri((np.arange(len(table)) + 0.5) / len(table))[ranks]


def memory_of(before: np.ndarray, after: np.ndarray) -> float:
    """The greatest correlation of a feature with its earlier self, less the standard error of that."""
    greatest = np.mean(_rank_scores(before) * _rank_scores(after), axis=0).max()
    return float(greatest - (1 - greatest**2) / np.sqrt(len(before)))


def drift_of(before: np.ndarray, after: np.ndarray) -> float:
    """The greatest change of a feature's mean, in standard errors, with an allowance for many features."""
    scores = _rank_scores(np.vstack([before, after]))
    greatest = np.abs(scores[: len(before)].mean(axis=0)).max() * np.sqrt(len(scores))
    log_chance = special.log_ndtr(-greatest) + np.log(max(scores.shape[1] / _FEATURES, 1))
    return float(-special.ndtri_exp(min(log_chance, np.log(0.5))))
