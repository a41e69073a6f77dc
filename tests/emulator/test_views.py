"""Everything works through every view."""

import pickle

import habits
import jax
import numpy as np
import pandas as pd
import pytest
from conftest import BRIEF, SHORT, quietly

import stilt_bayes as sb

NEW = 0.05 + 0.9 * habits.square(200, 1)
WORDS = {
    habits.tipping: "fall into two regimes",
    habits.melting: "never below 0, and may be exactly that",
    habits.growing: "on a log scale",
    habits.pulse: "in time, so they are aligned",
    habits.cycling: "the phase and the shape",
}
each_habit = pytest.mark.parametrize("habit", WORDS, ids=lambda habit: habit.__name__)


@each_habit
@pytest.mark.slow
def test_the_adaptive_model_says_what_it_found_and_predicts_well(habit, tmp_path):
    emulator, truth = habits.adaptive(habit), habit(NEW)
    assert WORDS[habit] in str(emulator)
    found = emulator.predict(NEW)
    lower, upper = (end.values for end in found.interval())
    assert np.mean((lower - 1e-9 <= truth) & (truth <= upper + 1e-9)) > 0.85
    assert np.median(np.abs(found.quantile(0.5).values - truth).mean(axis=1)) < 0.01 * truth.std()
    emulator.save(tmp_path / "e.nc")
    for copy in (sb.load(tmp_path / "e.nc"), pickle.loads(pickle.dumps(emulator))):
        np.testing.assert_array_equal(copy.predict(NEW).interval()[0], lower)


@pytest.mark.parametrize("size", [1.5e-9, 3e-9, 6e-9, 1e-8, 2.1e-8, 3e-8])
@pytest.mark.slow
def test_intervals_hold_what_is_too_small_for_a_component(size):
    """Several sizes, since rounding decides how far the folds overstate the kernels' errors."""

    def simulate(u):
        """Half of the times vary by less than the smallest component that is kept."""
        return np.where(habits.S < 0.5, u[:, :1], size * u[:, 1:])

    with quietly():
        found = sb.fit(habits.runs_of(simulate), model="adaptive").predict(NEW)
    lower, upper = (end.values[:, -1] for end in found.interval())
    assert np.mean((lower <= simulate(NEW)[:, -1]) & (simulate(NEW)[:, -1] <= upper)) > 0.85


def test_a_prediction_at_a_border_is_a_mixture_of_regimes():
    emulator = habits.adaptive(habits.tipping)
    line = np.column_stack([np.linspace(0.05, 0.95, 200), np.full(200, 0.5)])
    found = emulator.predict(line)
    chance = found.regimes.sel(regime=1).values
    assert chance[0] < 0.01 < 0.99 < chance[-1]
    at = np.abs(chance - 0.5).argmin()
    assert line[at, 0] == pytest.approx(0.55, abs=0.05)
    last = found.sample(400).values[:, at, -1]
    assert not ((last > 5) & (last < 9)).any()
    assert np.mean(last < 7) == pytest.approx(chance[at], abs=0.1)
    assert found.probability(below=7).values[at, -1] == pytest.approx(chance[at], abs=1e-3)
    np.testing.assert_array_equal(found.to_dataset()["regime_1"], chance)
    legend = sb.plots.prediction(emulator.predict(line[at])).get_legend()
    assert sum("regime" in text.get_text() for text in legend.get_texts()) == 2
    assert len(sb.plots.regimes(emulator)) == 2


def test_a_floor_holds_a_point_mass():
    found = habits.adaptive(habits.melting).predict(NEW)
    assert found.quantile(0.001).min() == 0
    gone = habits.melting(NEW)[:, -1] == 0
    assert np.mean((found.probability(above=0).values[:, -1] < 0.5) == gone) > 0.97


def test_output_that_levels_off_is_put_on_a_logit_scale_between_its_levels(tmp_path):
    emulator, truth = habits.adaptive(habits.levelling), habits.levelling(NEW)
    assert "levels off near -2 and 11" in emulator.notes[0]
    assert len(emulator.notes) == 1  # neither limits nor regimes
    emulator.save(tmp_path / "e.nc")
    assert np.abs(sb.load(tmp_path / "e.nc").predict(NEW).mean - truth).mean() < 0.01
    with quietly():
        notes = " ".join(sb.fit(habits.runs_of(habits.levelling)).notes)
    assert 'levels off at both ends, which this model follows poorly. Try model="adapt' in notes


@pytest.mark.parametrize("columns", [slice(None), 30], ids=["series", "scalar"])
@pytest.mark.slow
def test_clipped_output_is_followed_whichever_run_comes_first(columns):
    u = habits.square(40)
    for order in (np.argsort(u[:, 0]), np.argsort(np.abs(u[:, 0] - 0.5))):
        runs = sb.Ensemble(u[order], habits.clipped(u[order])[:, columns])
        found, truth = sb.fit(runs, model="adaptive").predict(NEW), habits.clipped(NEW)[:, columns]
        assert np.abs(found.mean - truth).mean() < 0.002
        lower, upper = (end.values for end in found.interval())
        assert np.mean(((lower <= truth) & (truth <= upper))[(truth > 0) & (truth < 1)]) > 0.85


@pytest.mark.slow
@each_habit
def test_analyses_work_through_a_view(habit):
    emulator, truth = habits.adaptive(habit), np.array([0.75, 0.4])
    series = habit(truth[None])[0]
    sd = 0.02 * np.ptp(series)
    value = np.random.default_rng(0).normal(series, sd)
    seen = pd.DataFrame({"time": habits.TIME, "value": value, "sd": sd})
    with quietly():
        assert sb.cross_validate(emulator, refit=False).explained > 0.8
        match = sb.history_match(emulator, seen, discrepancy=0, samples=10)
        found = sb.calibrate(emulator, seen, **BRIEF)
    assert match.implausibility(truth).item() <= match.cutoff
    assert match.fraction < (
        0.6 if habit is habits.tipping else 0.3
    )  # its regime is half the space
    table = found.summary()[:2]
    assert (np.abs(table["mean"] - truth) < 4 * table["sd"]).all()
    assert table.loc["a", "narrowed"] < 0.6
    assert np.abs(found.predict().mean.values - series).max() < 5 * sd
    assert sb.sensitivity(emulator, samples=128).overall["total"].idxmax() == "a"
    spread = sb.propagate(emulator, samples=256).mean.values
    np.testing.assert_allclose(spread, habit(habits.square(4000)).mean(axis=0), 0.15, 0.05)
    function = emulator.as_function()
    np.testing.assert_allclose(function(truth)[0], emulator.predict(truth).mean[0], 1e-4, 1e-5)
    assert np.isfinite(jax.grad(lambda x: function(x)[0].sum())(truth)).all()
    assert len(sb.suggest_runs(emulator, 2)) == 2


@pytest.mark.slow
def test_nuts_works_through_regimes():
    with quietly():
        emulator = sb.fit(habits.runs_of(habits.tipping), model="adaptive", **SHORT)
    found, wanted = emulator.predict(NEW), habits.adaptive(habits.tipping).predict(NEW)
    np.testing.assert_allclose(found.regimes, wanted.regimes, atol=1e-9)
    assert np.median(np.abs(found.mean - wanted.mean)) < 0.01
    assert np.isfinite(emulator.to_arviz().log_likelihood["output"]).all()


@pytest.mark.parametrize("model", ["stilt", "conjugate"])
def test_a_forced_view_equals_a_fit_to_changed_runs(model):
    u = habits.square(20)
    x, y, new = 10 ** (3 * u), habits.growing(u) + 0.1 * np.sin(5 * u[:, :1]), NEW[:3]
    with quietly():
        forced = sb.fit(sb.Ensemble(x, y), model=model, log_inputs=["x1", "x2"], transform="log")
        by_hand = sb.fit(sb.Ensemble(np.log(x), np.log(y)), model=model)
    found = forced.predict(10 ** (3 * new)).quantile([0.1, 0.5])
    wanted = by_hand.predict(np.log(10) * 3 * new).quantile([0.1, 0.5])
    np.testing.assert_allclose(found, np.exp(wanted), rtol=1e-6)


@pytest.mark.parametrize(
    ("runs", "option"),
    [
        (habits.decades(), {"log_inputs": ["a"]}),
        (habits.runs_of(habits.growing), {"transform": "log"}),
        (habits.runs_of(habits.melting), {"limits": (0, None)}),
    ],
    ids=["log_inputs", "transform", "limits"],
)
def test_stilt_changes_nothing_but_names_the_option_that_helps(runs, option):
    ((name, value),) = option.items()
    words = f"{name}={value!r}".replace("'", '"')
    with quietly():
        plain, told = sb.fit(runs), sb.fit(runs, **option)
    assert not plain.fit.view.to_dataset()
    assert words in " ".join(plain.notes)
    assert words not in " ".join(told.notes)


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ({"transform": "log"}, "positive, but run"),
        ({"transform": "cube"}, "asinh"),
        ({"limits": (1, None)}, "Widen"),
        ({"limits": 0}, "floor, ceiling"),
        ({"log_inputs": ["c"]}, "'c'"),
        ({"model": "adaptive", "regimes": 2}, "True"),
    ],
)
def test_a_view_that_cannot_hold_is_refused(option, words):
    with pytest.raises(sb.InputError, match=words):
        sb.fit(habits.runs_of(habits.melting), **option)


@pytest.mark.slow
@pytest.mark.parametrize("repeats", [1, 3])
def test_noise_follows_the_inputs_and_the_mean_response_lacks_it(repeats):
    u, random = np.repeat(habits.square(120 // repeats), repeats, axis=0), np.random.default_rng(0)
    y = habits.smooth(u) + 0.02 * 10 ** u[:, 1:] * random.standard_normal((120, 60))
    emulator = sb.fit(sb.Ensemble(u, y), model="adaptive")
    one, mean = emulator.predict(NEW), emulator.predict(NEW, noise=False)
    ratio = one.std.values.mean(axis=1) / (0.02 * 10 ** NEW[:, 1])
    assert 0.7 < np.quantile(ratio, 0.05) < np.quantile(ratio, 0.95) < 1.6
    assert (mean.std / one.std).mean() < 0.5
    lower, upper = mean.interval()
    assert np.mean((lower <= habits.smooth(NEW)) & (habits.smooth(NEW) <= upper)) > 0.85
