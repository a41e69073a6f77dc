"""The adaptive model."""

from types import SimpleNamespace

import numpy as np
import pytest
from conftest import labelled, make, simulate

import stilt_bayes as sb
from stilt_bayes.gp import lapack
from stilt_bayes.gp.runtime import numerics
from stilt_bayes.models import adaptive
from stilt_bayes.models.adaptive import blocks, process
from stilt_bayes.models.common import error_size
from stilt_bayes.views import screening


def test_adaptive_is_the_same_in_any_units_and_exact_where_runs_agree(points):
    x, y, time = make()
    y[:, 0] = 5.0
    wanted = sb.fit(labelled(x, y, time), model="adaptive").predict(points)
    found = sb.fit(
        labelled(x * [1e-6, 1e6], y * 1e12 + 1e13, time * 3e7), model="adaptive"
    ).predict(points * [1e-6, 1e6])
    assert (wanted.mean[:, 0] == 5).all()
    assert (wanted.std[:, 0] == 0).all()
    np.testing.assert_allclose(
        (found.mean - 1e13) / 1e12, wanted.mean, atol=0.05 * wanted.std.mean().item()
    )
    np.testing.assert_allclose(found.std / 1e12, wanted.std, rtol=0.05)


def test_rounding_on_a_plateau_does_not_widen_the_intervals():
    random = np.random.default_rng(0)
    predicted = np.cumsum(random.standard_normal((20, 12)) * (np.arange(12) < 8), axis=1)
    errors = 0.1 * random.standard_normal((20, 12)) * (np.abs(np.gradient(predicted, axis=1)) + 0.1)
    spread, trusted = np.ones(20), np.ones(20, dtype=bool)
    with numerics():
        size = error_size.learn(predicted, errors, spread, trusted, np.zeros(12), np.arange(12))[0]
        exact, rounded = (size(predicted + e * errors, spread, 1.0) for e in (0, 1e-14))
    assert size.coefficients[2] > 0.1  # the slope counts
    np.testing.assert_allclose(rounded, exact, rtol=1e-6)


def test_one_wild_run_spoils_nothing_and_is_pointed_to(points):
    x, y, time = make()
    y[7] += 40 * np.cos(time)
    emulator = sb.fit(labelled(x, y, time), model="adaptive")
    prediction = emulator.predict(points)
    assert np.abs(prediction.quantile(0.5) - simulate(points, time)).max() < 0.06
    assert (prediction.regimes[:, -1] < 0.01).all()
    assert any(note.startswith("Run 7 ") for note in emulator.notes)
    assert sb.cross_validate(emulator, refit=False).outliers == [7]


@pytest.mark.slow
def test_adaptive_follows_a_front_with_seasons_better_than_stilt():
    def front(x):
        s = np.linspace(0, 1, 12)
        return np.tanh(12 * (s - 0.2 - 0.6 * x[:, :1])) * s + np.sin(20 * s) * x[:, 1:] / 20

    x, test = make()[0], make(200, seed=1)[0]
    errors, covered = [], []
    for model in ("adaptive", "stilt"):
        found = sb.fit(labelled(x, front(x), make()[2]), model=model).predict(
            test, extrapolate=True
        )
        lower, upper = (end.values for end in found.interval())
        errors.append(np.abs(found.mean.values - front(test)).mean())
        covered.append(np.mean((lower <= front(test) + 1e-12) & (front(test) <= upper + 1e-12)))
    assert errors[0] < errors[1]
    assert covered[0] > 0.88


@pytest.mark.slow
def test_many_runs_are_thinned_and_their_kernels_fitted_to_a_subset(monkeypatch, tmp_path):
    x, y, time = make(120)
    test = np.random.default_rng(1).uniform([0.05, 10.5], [0.95, 19.5], (200, 2))
    truth = simulate(test, time)

    def error(emulator):
        return float(np.abs(emulator.predict(test).mean - truth).mean())

    exact = sb.fit(labelled(x[:80], y[:80], time), model="adaptive")
    monkeypatch.setattr(adaptive, "KEPT_RUNS", 80)
    monkeypatch.setattr(screening, "_KNOWN", 50)
    monkeypatch.setattr(blocks, "EXACT_RUNS", 60)
    monkeypatch.setattr(blocks, "_SUBSET", 50)
    sb.fit(labelled(x, y, time), model="adaptive").save(tmp_path / "e.nc")
    thinned = sb.load(tmp_path / "e.nc")
    assert (len(thinned.ensemble), len(thinned.fit.held_out().errors)) == (120, 80)
    assert "80 of the 120 runs" in repr(thinned)
    assert error(thinned) < 1.2 * error(exact)
    assert len(sb.cross_validate(thinned, holdout=np.arange(0, 120, 5)).quantities) == 4


@pytest.mark.parametrize("groups", [None, np.arange(7)])
def test_leaving_out_in_closed_form_equals_the_dense_way(groups):
    random = np.random.default_rng(0)
    root, scores = random.standard_normal((2, 7, 7))
    matrix = root @ root.T + np.eye(7)
    block = SimpleNamespace(white=lapack.whitener(matrix)[0], z=np.zeros((7, 1)))
    errors, spread = process.leave_one_out(block, np.linalg.solve(matrix, scores), groups)
    predicted = scores - errors
    weights = np.linalg.solve(matrix[1:, 1:], matrix[0, 1:])
    np.testing.assert_allclose(predicted[0], weights @ scores[1:])
    assert spread[0] == pytest.approx(matrix[0, 0] - weights @ matrix[0, 1:])
