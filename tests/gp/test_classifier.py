"""The classifier of the inputs."""

import numpy as np
from habits import square

from stilt_bayes.gp.classifier import Classifier, _kernel, _propagate


def test_it_finds_a_curved_border_and_knows_where_it_is_unsure(float64):
    def label(z):
        return z[:, 0] > 2 * z[:, 1] ** 2 - 0.1

    z, new = square(80) - 0.5, square(2000, 1) - 0.5
    chance = np.asarray(Classifier.fit(z, label(z), np.ones(2), np.ones(80, bool))(new))
    sure = np.abs(chance - 0.5) > 0.45
    assert sure.mean() > 0.7
    assert np.mean((chance > 0.5)[sure] == label(new)[sure]) > 0.98


def test_a_held_out_chance_is_close_to_that_of_a_fit_without_the_run():
    z = square(30) - 0.5
    signs = np.sign(z[:, 0] + 0.2 * np.random.default_rng(0).standard_normal(30))
    kernel = _kernel(3 * z, 3 * z, np.array([3.0, 0.1, 0.0]), np)
    found = _propagate(kernel, signs)[2]
    wanted = [_propagate(kernel, signs * (np.arange(30) != i))[2][i] for i in range(30)]
    np.testing.assert_allclose(found, wanted, atol=0.15)


def test_of_many_runs_it_keeps_those_near_the_border(monkeypatch):
    monkeypatch.setattr("stilt_bayes.gp.classifier._MOST_RUNS", 30)
    monkeypatch.setattr("stilt_bayes.gp.classifier._KEPT_RUNS", 80)
    z, test = np.random.default_rng(0).random((2, 400, 2)) - 0.5
    found = Classifier.fit(z, z.sum(axis=1) > 0.2, np.ones(2), np.ones(400, dtype=bool))
    assert (len(found.runs), len(found.held_out)) == (80, 400)
    assert np.mean((found(test, np) > 0.5) == (test.sum(axis=1) > 0.2)) > 0.97
