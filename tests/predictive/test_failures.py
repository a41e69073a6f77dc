"""Failed runs as information."""

import numpy as np
import pytest
from conftest import HELD, TIME, labelled, make

import stilt_bayes as sb
from stilt_bayes.predictive.failures import Failures

X, Y, _ = make(60)
CORNER = X[:, 0] + (X[:, 1] - 10) / 10 > 1.35


def losing(failed):
    return labelled(X, np.where(failed[:, None], np.nan, Y), TIME)


def test_a_failing_corner_is_found_warned_of_and_kept_out_of(tmp_path):
    sb.fit(losing(CORNER), parameters=HELD).save(tmp_path / "e.nc")
    emulator, inside = sb.load(tmp_path / "e.nc"), {"a": 0.88, "b": 18.8}
    chance = emulator.failure_probability(
        {"a": [0.88, 0.3], "b": [18.8, 14], "case": ["hot", "mild"]}
    )
    assert chance.sel(point="hot") > 0.8
    assert chance.sel(point="mild") < 0.05
    assert chance.attrs["skill"] > 0.5
    assert "depends on" in repr(emulator)
    with pytest.warns(sb.StiltBayesWarning, match="probably fail at 1 point"):
        emulator.predict(inside)
    new = sb.suggest_runs(emulator, 10)
    assert (new["a"] + (new["b"] - 10) / 10).max() < 1.35
    assert new.index[0] == 60


def test_random_failures_change_nothing():
    draws = np.random.default_rng(0).random((40, 60)) < 0.15
    found = [Failures.learn(losing(failed)) for failed in draws]
    assert sum(failures.classifier is not None for failures in found) <= 1
    emulator = sb.fit(losing(draws[0]), parameters=HELD)
    assert "look random" in repr(emulator)
    np.testing.assert_allclose(emulator.failure_probability(X), draws[0].mean())
    without = sb.fit(labelled(X[~draws[0]], Y[~draws[0]], TIME), parameters=HELD)
    np.testing.assert_array_equal(sb.suggest_runs(emulator, 3), sb.suggest_runs(without, 3))


def test_good_runs_near_a_blurred_edge_are_seldom_warned_of():
    shares = []
    for seed in range(5):
        random = np.random.default_rng(seed)
        x = random.random((1100, 2))
        fails = x.sum(axis=1) + 0.2 * random.standard_normal(len(x)) > 1.2
        found = Failures.learn(sb.Ensemble(x[:100], np.where(fails, np.nan, x[:, 0] ** 2)[:100]))
        assert not found.likely(found.runs.x).any()
        assert found.likely(np.array([[0.95, 0.95]])).all()
        shares.append(found.likely(x[100:][~fails[100:]]).mean())
    assert np.mean(shares) < 0.025
