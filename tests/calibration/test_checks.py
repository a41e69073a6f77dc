"""Observations that do not belong to the runs are called so, and sound ones are not."""

import numpy as np
import pandas as pd
import pytest
from conftest import BRIEF, SEEN, TIME, X, fitted, labelled, quietly, simulate

import stilt_bayes as sb


def changed(value):
    return SEEN.assign(value=value)


@pytest.mark.parametrize(
    ("seen", "words"),
    [
        (changed(SEEN["value"] + 273.15), "kelvin and °C"),
        (changed(SEEN["value"] - 20), "steady offset.*baseline="),
        (changed(SEEN["value"] * 10), "times the runs"),
        (changed(SEEN["value"].mask(TIME == 2006, -999)), "Row 7.*missing=-999"),
        (changed(SEEN["value"].mask(TIME == 2006, 61.5)), "Row 7.*far outside every run"),
        (changed(5 + 9 * (-1) ** np.arange(12)), "do not match"),
    ],
)
def test_misfits_are_named_before_any_sampling(emulator, seen, words):
    for analyse in (sb.calibrate, sb.history_match):
        with pytest.raises(sb.StiltBayesWarning, match=words):  # warnings are errors here
            analyse(emulator, seen)


def test_the_remedy_for_an_offset_works(emulator):
    match = sb.history_match(emulator, changed(SEEN["value"] - 20), baseline=(2000, 2003))
    assert match.implausibility([0.4, 16]) < match.cutoff
    assert 0 < match.fraction < 0.5


@pytest.mark.parametrize("model", ["stilt", "adaptive"])
@pytest.mark.slow
def test_sound_observations_get_no_warning_and_keep_their_truth(model):
    random, emulator = np.random.default_rng(1), fitted(model)
    for truth in random.uniform(X.min(axis=0), X.max(axis=0), (12, 1, 2)):
        seen = changed(random.normal(simulate(truth, TIME)[0], 0.03))
        match = sb.history_match(emulator, seen, samples=10)
        assert not match.warnings
        assert match.implausibility(truth) <= match.cutoff


def test_a_truth_beyond_the_runs_piles_on_the_bound(emulator):
    options = BRIEF | {"draws": 1000}  # enough to show the density's shape
    with quietly():
        inside = sb.calibrate(emulator, SEEN, **options)
        beyond = sb.calibrate(
            emulator, changed(simulate(np.array([[0.4, 21]]), TIME)[0]), **options
        )
    assert "piles" not in str(inside.warnings)
    assert "piles up against the bound of b (upper" in str(beyond.warnings)


def test_an_emulator_that_cannot_tell_inputs_apart_is_blamed():
    y = np.random.default_rng(0).standard_normal((20, 12)).cumsum(axis=1)
    emulator, seen = sb.fit(labelled(X, y, TIME)), changed(y[0])
    with quietly():
        results = sb.history_match(emulator, seen), sb.calibrate(emulator, seen, **BRIEF)
    for result in results:
        assert "too poor to tell inputs apart" in str(result.warnings)


def test_a_cutoff_that_loses_the_truth_is_warned_of(emulator):
    with pytest.warns(sb.StiltBayesWarning, match="rules out the true inputs of"):
        sb.history_match(emulator, SEEN, cutoff=1.5)


def test_differences_between_settings_of_the_controls_are_not_taken_for_noise(emulator):
    value = simulate(np.array([[0.4, 11.0], [0.4, 19.0]]), TIME).ravel()
    value[5] += 3.5
    seen = pd.DataFrame({"time": np.tile(TIME, 2), "b": np.repeat([11, 19], 12), "value": value})
    with pytest.raises(sb.StiltBayesWarning, match="Row 6.*far outside every run"):
        sb.history_match(emulator, seen)
