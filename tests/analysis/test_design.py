"""A first design, and the next runs."""

import numpy as np
import pytest
from conftest import HELD, labelled, make
from scipy.stats import qmc

import stilt_bayes as sb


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
