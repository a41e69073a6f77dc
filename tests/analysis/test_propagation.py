"""Uncertain inputs, carried through an emulator."""

import numpy as np
import numpyro.distributions as dist
import pytest
from conftest import BRIEF, SEEN, TIME, X, Y, quietly

import stilt_bayes as sb


def test_propagation_includes_the_emulators_uncertainty(emulator, points):
    found = sb.propagate(emulator, {"a": 0.3, "b": 12})
    wanted = emulator.predict(points, held_out=True)
    np.testing.assert_allclose(found.interval()[1], wanted.interval()[1][0])
    np.testing.assert_allclose(
        (found.samples < wanted.quantile(0.9)[0]).mean("sample"), 0.9, atol=0.03
    )
    np.testing.assert_allclose(found.emulator_share, 1)
    assert len(sb.propagate(emulator, points).points) == 3
    with pytest.warns(sb.StiltBayesWarning, match="cut off"):
        assert sb.propagate(emulator, {"b": dist.Normal(19, 3)}).points["b"].max() <= 19.75


def test_a_numbered_switch_keeps_to_its_values():
    number = np.arange(20) % 4
    y = (
        Y * np.array([1, -3, 2, -1])[number, None]
        + 9 * np.array([0, 1, -1, 2])[number, None] * X[:, :1] ** 3
    )
    emulator = sb.fit(sb.Ensemble(np.c_[X[:, 0], number], y, TIME), parameters={"phi": [3, 0.01]})
    found = sb.propagate(emulator, samples=64)
    assert set(found.points["x2"]) == {0, 1, 2, 3}
    assert "4 values" in found.notes[0]
    assert sb.propagate(emulator, {"x2": (0, 3)}, samples=64).points["x2"].nunique() == 64


def test_inputs_come_from_a_calibration_with_those_that_it_held(emulator):
    with quietly():
        found = sb.calibrate(emulator, SEEN, fixed={"b": 16}, **BRIEF)
        for given in (found, found.samples):
            points = sb.propagate(emulator, given).points
            np.testing.assert_array_equal(points["a"], found.samples["a"].values.ravel())
            assert (points["b"] == 16).all()


def test_inputs_come_from_a_history_match(emulator):
    match = sb.history_match(emulator, SEEN)
    np.testing.assert_array_equal(sb.propagate(emulator, match).points, match.samples)
    assert sb.sensitivity(emulator, match).measure == "shapley"


def test_only_the_default_number_of_samples_gives_way_to_wide_output(emulator, monkeypatch):
    for module in ("propagate", "sensitivity"):
        monkeypatch.setattr(f"stilt_bayes.analysis.{module}._VALUES", 12 * 1024)
    assert len(sb.propagate(emulator).points) == 1024
    assert len(sb.propagate(emulator, samples=2048).points) == 2048
    assert sb.sensitivity(emulator).settings["samples"] == 1024
    assert sb.sensitivity(emulator, samples=8192).settings["samples"] == 8192
