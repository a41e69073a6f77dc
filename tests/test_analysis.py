"""Sensitivity, propagation and design."""

import numpy as np
import numpyro.distributions as dist
import pytest
from conftest import HELD, MODELS, fitted, labelled, make
from scipy.stats import qmc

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


def test_propagation_includes_the_emulators_uncertainty(emulator, points):
    found, wanted = sb.propagate(emulator, {"a": 0.3, "b": 12}), emulator.predict(points)
    np.testing.assert_allclose(found.interval()[1], wanted.interval()[1][0])
    np.testing.assert_allclose(found.samples.std("sample"), wanted.std[0], rtol=0.1)
    np.testing.assert_allclose(found.emulator_share, 1)
    assert len(sb.propagate(emulator, points).points) == 3
    with pytest.warns(sb.StiltBayesWarning, match="cut off"):
        assert sb.propagate(emulator, {"b": dist.Normal(19, 3)}).points["b"].max() <= 19.75


def test_a_latin_hypercube_fills_its_ranges():
    table = sb.latin_hypercube(
        {"a": (0, 1), "k": (1e-6, 1e-2), "bed": ["ice", "rock"]}, runs=20, log=["k"]
    )
    cube = np.c_[table["a"], (np.log10(table["k"]) + 6) / 4]
    np.testing.assert_array_equal(np.sort((cube * 20).astype(int), axis=0).T, [np.arange(20)] * 2)
    assert (table["bed"] == "ice").sum() == 10
    plain = [qmc.discrepancy(qmc.LatinHypercube(2, rng=seed).random(20)) for seed in range(20)]
    assert qmc.discrepancy(cube) < np.median(plain)
    for ranges, options in (({"a": (1, 0)}, {}), ({"a": (0, 1)}, {"log": ["a"]}), ({}, {})):
        with pytest.raises(sb.InputError):
            sb.latin_hypercube(ranges, 5, **options)


def test_suggested_runs_lower_the_variance_more_than_any_random_batch(runs):
    x, y, time = make()
    test, random = make(200, seed=1)[0], np.random.default_rng(0)
    few = runs.subset(slice(16))
    suggested = sb.suggest_runs(sb.fit(few, parameters=HELD), runs=4)
    assert list(suggested.index) == [16, 17, 18, 19]
    batches = [
        suggested.to_numpy(),
        *random.uniform(x[:16].min(axis=0), x[:16].max(axis=0), (10, 4, 2)),
    ]
    fits = [
        sb.fit(labelled(np.vstack([x[:16], batch]), y, time), parameters=HELD) for batch in batches
    ]
    assert np.argmin([(fit.predict(test, extrapolate=True).std ** 2).mean() for fit in fits]) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [*((model, "map") for model in MODELS[1:]), ("stilt", "nuts")], ids=str
)
def test_every_emulator_can_be_analysed(case):
    emulator, ranges = fitted(*case), {"a": (0.2, 0.8), "b": (12, 18)}
    found, wanted = (sb.sensitivity(e, ranges, samples=1024).overall for e in (emulator, fitted()))
    np.testing.assert_allclose(found["total"], wanted["total"], atol=0.03)
    assert len(sb.suggest_runs(emulator, 3).drop_duplicates()) == 3
