"""The Kalman filter and smoother, against dense matrices."""

import numpy as np
import pytest

from stilt_bayes.gp.markov import Markov


@pytest.mark.parametrize("seed", range(3))
def test_they_equal_the_dense_ones(seed, float64):
    """With uneven gaps, a repeated time, a second chain, and rows at which nothing is seen."""
    random = np.random.default_rng(seed)
    time, chain = np.sort(random.uniform(0, 9, 14)), np.arange(14) >= 9
    time[4] = time[3]
    load, precision = random.uniform(0.2, 3, (2, 14))
    precision[[2, 13]] = 0
    keep = np.r_[0, np.exp(-np.diff(time) / 2) * (chain[1:] == chain[:-1])]
    markov, columns, seen = (
        Markov(keep, load, precision),
        random.normal(size=(14, 3)),
        precision > 0,
    )
    prior = (
        np.outer(load, load) * np.exp(-abs(time[:, None] - time) / 2) * (chain[:, None] == chain)
    )
    inverse = np.linalg.inv(prior[seen][:, seen] + np.diag(1 / precision[seen]))

    filtered = markov.filter(columns)
    gram = (filtered.innovations.T * filtered.precision) @ filtered.innovations
    np.testing.assert_allclose(gram, columns[seen].T @ inverse @ columns[seen])
    assert np.log(filtered.precision[seen]).sum() == pytest.approx(np.linalg.slogdet(inverse)[1])
    mean, variance = markov.smooth(filtered)
    np.testing.assert_allclose(mean, prior[:, seen] @ inverse @ columns[seen])
    np.testing.assert_allclose(variance, np.diag(prior - prior[:, seen] @ inverse @ prior[seen]))
    root = markov.colour(np.eye(14))
    np.testing.assert_allclose(root @ root.T, prior, atol=1e-12)
