"""Sensitivity."""

import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr
from conftest import MODELS, fitted, labelled, make

import stilt_bayes as sb


@pytest.mark.slow
def test_the_ishigami_indices_from_300_runs():
    x = sb.latin_hypercube(dict.fromkeys("abc", (-np.pi, np.pi)), runs=300)
    y = np.sin(x["a"]) * (1 + 0.1 * x["c"] ** 4) + 7 * np.sin(x["b"]) ** 2
    found = sb.sensitivity(sb.fit(sb.Ensemble(x, y)))
    np.testing.assert_allclose(found.first_order, [0.3139, 0.4424, 0], atol=0.03)
    np.testing.assert_allclose(found.total, [0.5576, 0.4424, 0.2437], atol=0.03)
    assert found.first_order.dims == ("input",)
    assert 0 < found.total_error.max() < 0.01


def test_a_linear_series_has_exact_indices_effects_and_spread():
    x, _, time = make()
    slopes = np.stack([np.linspace(0, 1, 12), np.linspace(0, 1, 12) ** 2 / 10])
    emulator = sb.fit(labelled(x, x @ slopes, time), model="conjugate")
    laws = {"a": dist.Normal(0.5, 0.1), "b": (12, 18)}
    parts = (slopes * [[0.1], [3**0.5]]) ** 2
    found = sb.sensitivity(emulator, laws)
    for indices in (found.first_order, found.total):
        np.testing.assert_allclose(indices[:, 1:], parts[:, 1:] / parts.sum(axis=0)[1:], atol=0.01)
        assert (indices[:, 0] == 0).all()
    np.testing.assert_allclose(found.overall["total"], parts.sum(axis=1) / parts.sum(), atol=0.01)
    curve = found.main_effects.sel(input="b").isel(time=-1)
    np.testing.assert_allclose(curve, 0.5 + curve["value"] / 10, atol=0.005)
    spread = sb.propagate(emulator, laws)
    np.testing.assert_allclose(
        [spread.mean, spread.std], [[0.5, 15] @ slopes, np.sqrt(parts.sum(axis=0))], atol=0.003
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [*((model, "map") for model in MODELS[1:]), ("stilt", "nuts")], ids=str
)
def test_every_emulator_can_be_analysed(case):
    emulator, ranges = fitted(*case), {"a": (0.2, 0.8), "b": (12, 18)}
    found, wanted = (sb.sensitivity(e, ranges, samples=1024).overall for e in (emulator, fitted()))
    np.testing.assert_allclose(found["total"], wanted["total"], atol=0.03)
    assert len(sb.suggest_runs(emulator, 3).drop_duplicates()) == 3


def test_the_indices_do_not_depend_on_how_the_sample_is_cut_into_pieces(emulator, monkeypatch):
    whole = sb.sensitivity(emulator, samples=256)
    monkeypatch.setattr("stilt_bayes.analysis.sobol._BATCH", 2 * 12)  # two base points in each
    pieces = sb.sensitivity(emulator, samples=256)
    xr.testing.assert_allclose(pieces.to_dataset(), whole.to_dataset())
