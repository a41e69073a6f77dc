"""A stochastic simulator's scatter in a forecast, against dense matrices."""

import numpy as np

from stilt_bayes.gp.forecast import Forecast, Patterns, Term
from stilt_bayes.gp.runtime import numerics


def test_white_noise_completes_a_correlation_and_each_part_takes_its_own_factor():
    random = np.random.default_rng(0)
    rows, maps = 0.3 * random.uniform(-1, 1, (3, 7)), random.standard_normal((2, 4, 7))
    correlation = rows.T @ rows
    np.fill_diagonal(correlation, 1)
    between, share, sd = (
        np.array([[1, 0.1], [0.1, 1]]),
        np.array([0.8, 0.6]),
        random.uniform(1, 2, (2, 7)),
    )
    with numerics():
        along = Patterns.of(rows, with_white=True)
        root = along.colour(np.eye(along.rank))
        term, scatter = Term(between, share, along), np.tile(share[:, None], 7)
        forecast = Forecast(0 * sd, (term,), sd, scatter=scatter).resized(5.0, 1.3)
        covariance = forecast.project(maps)[1]
        assert np.allclose([root.T @ root, along.matrix()], correlation)
    points = 5.0 * (between - np.diag(share)) + 1.3 * np.diag(share)
    dense = np.kron(points, correlation) * np.outer(sd, sd)
    assert np.allclose(covariance, np.hstack(maps) @ dense @ np.hstack(maps).T)
