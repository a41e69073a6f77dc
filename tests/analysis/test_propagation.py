"""Uncertain inputs, carried through an emulator."""

import numpy as np
import numpyro.distributions as dist
import pytest
from conftest import TIME, X, Y

import stilt_bayes as sb


def test_propagation_includes_the_emulators_uncertainty(emulator, points):
    found, wanted = sb.propagate(emulator, {"a": 0.3, "b": 12}), emulator.predict(points)
    np.testing.assert_allclose(found.interval()[1], wanted.interval()[1][0])
    np.testing.assert_allclose(found.samples.std("sample"), wanted.std[0], rtol=0.1)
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
