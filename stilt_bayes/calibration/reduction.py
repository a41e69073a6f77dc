"""Reduce observations to the few linear summaries that a calibration can learn from.

The likelihood of the summaries is exact, so nothing is overstated; a long record then costs no
more than a short one. The summaries span the directions in which the emulator's mean, its errors
and the discrepancy vary most, measured against the noise.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.linalg import solve_triangular

from stilt_bayes.emulator.core import Emulator
from stilt_bayes.ensemble.observations import Observations, brackets
from stilt_bayes.models.common.predictor import Predictor

SUMMARIES = 40
_KNOTS = 40  # times at which the discrepancy is defined; it is linear between them


@dataclass(frozen=True)
class Survey:
    """The emulator at the observations, for points (point, input) drawn from the prior."""

    x: np.ndarray
    mean: Float[np.ndarray, "point observation"]
    errors: Float[np.ndarray, "some_points observation"]  # sampled errors of the emulator

    @classmethod
    def of(
        cls, emulator: Emulator, predictor: Predictor, seen: Observations, x: np.ndarray
    ) -> Self:
        """Run the emulator at each point and each setting of the controls."""
        where, weights = brackets(emulator.ensemble.columns.elapsed, seen.elapsed)
        (settings, group), few = seen.groups(), min(len(x), 128)
        found = [np.empty((count, len(group))) for count in (len(x), few)]
        for g, setting in enumerate(settings):
            points, own = x.copy(), group == g
            points[:, seen.controls] = setting
            mean = emulator.batches(points, predictor).mean_and_std()[0]
            paths = emulator.batches(points[:few], predictor).sample(1, np.random.default_rng(g))
            for whole, series in zip(found, (mean, paths[0] - mean[:few])):
                whole[:, own] = sum(series[:, at[own]] * w[own] for at, w in zip(where, weights))
        return cls(x, *found)


def control_features(emulator: Emulator, seen: Observations, settings: np.ndarray) -> np.ndarray:
    """Settings of the controls as features whose range is 1, with a column for each category."""
    space, columns = emulator.ensemble.space, [np.empty((len(settings), 0))]
    for i, values in zip(seen.controls, settings.T):
        if space.text[i]:
            columns.append((values[:, None] == np.arange(space.upper[i] + 1)) * 0.5**0.5)
        else:
            columns.append(
                (values[:, None] - space.lower[i]) / (space.upper[i] - space.lower[i] or 1.0)
            )
    return np.hstack(columns)


def discrepancy_knots(
    emulator: Emulator, seen: Observations
) -> tuple[np.ndarray, sparse.csr_array]:
    """The knots (s, 1 + control), and the weights (o, s) that interpolate between them."""
    times, (settings, group) = np.unique(seen.elapsed), seen.groups()
    if len(times) > _KNOTS:
        times = np.linspace(times[0], times[-1], _KNOTS)
    where, weights = brackets(times, seen.elapsed)
    where = np.where(weights > 0, where, where[0])
    used, columns = np.unique(group * len(times) + where, return_inverse=True)
    rows = np.tile(np.arange(len(group)), 2)
    matrix = sparse.csr_array((weights.ravel(), (rows, columns.ravel())), (len(group), len(used)))
    controls = control_features(emulator, seen, settings)[used // len(times)]
    return np.column_stack([times[used % len(times)], controls]), matrix


def reduce(
    seen: Observations, survey: Survey, patterns: np.ndarray, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """The summaries' weights (r, o), under which the noise is white; and `CalibrationData.rest`.

    `patterns` (k, o) are typical discrepancies, and `floor` is the least sd of any observation.
    """
    count = len(seen.value)
    if seen.covariance is not None:
        values, vectors = np.linalg.eigh(seen.covariance)
        root = np.linalg.qr((vectors * np.sqrt(np.maximum(values, floor**2))).T, mode="r").T
    else:
        sd = np.ones(count) if seen.sd is None else np.maximum(seen.sd, floor)

    def whiten(rows: np.ndarray, transposed: bool = False) -> np.ndarray:
        if seen.covariance is None:
            return rows / sd
        return solve_triangular(root, rows.T, lower=True, trans=int(transposed)).T

    if count <= SUMMARIES:
        return whiten(np.eye(count), transposed=True), np.array([0.0, 0.0, floor**2])
    centre, means = survey.mean.mean(axis=0), survey.mean[:256]
    parts = [(means - centre) / np.sqrt(len(means)), survey.errors / np.sqrt(len(survey.errors))]
    _, sizes, directions = np.linalg.svd(
        whiten(np.vstack([*parts, patterns, centre])), full_matrices=False
    )
    directions, error = directions[:SUMMARIES], whiten(seen.value - centre)
    squares = np.sum((error - error @ directions.T @ directions) ** 2)
    left = count - len(directions)
    least = np.sum(sizes[SUMMARIES:] ** 2) / left + floor**2
    return whiten(directions, transposed=True), np.array([left, squares, least])


def series_maps(emulator: Emulator, seen: Observations, weights: np.ndarray) -> np.ndarray:
    """The summaries (r, o) as maps of the simulator's series, (setting, r, time)."""
    times, (settings, group) = emulator.ensemble.columns.elapsed, seen.groups()
    maps = np.zeros((len(settings), len(times), len(weights)))
    for at, share in zip(*brackets(times, seen.elapsed)):
        np.add.at(maps, (group, at), (weights * share).T)
    return np.ascontiguousarray(maps.swapaxes(1, 2))
