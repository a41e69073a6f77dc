"""The search finds each habit, and no needless view."""

import habits
import numpy as np
import pytest

import stilt_bayes as sb
from stilt_bayes.views.options import TransformOptions
from stilt_bayes.views.search import search


def parts(trial):
    found = {
        "log": trial.origins.any(),
        "transform": trial.link.transform is not None,
        "continued": trial.view.output is not None,
        "regimes": trial.regimes is not None,
        "clock": trial.registration is not None,
        "idle": trial.live is not None,
    }
    return {name for name, used in found.items() if used}


@pytest.mark.parametrize(
    ("habit", "wanted", "off"),
    [
        (habits.tipping, "regimes", {"regimes": False}),
        (habits.melting, "continued", {"limits": (-np.inf, np.inf)}),
        (habits.growing, "transform", {"transform": "none"}),
        (habits.pulse, "clock", {"align": False}),
    ],
)
def test_a_habit_is_found_unless_it_is_switched_off(habit, wanted, off):
    runs = habits.runs_of(habit)
    assert wanted in parts(search([runs], TransformOptions()))
    assert wanted not in parts(search([runs], TransformOptions(**off)))


def test_log_scales_and_idle_inputs_are_found():
    assert list(search([habits.decades()], TransformOptions()).origins > 0) == [True, False]
    live = search([habits.runs_of(habits.smooth, 60, 20)], TransformOptions()).live
    assert list(np.flatnonzero(live)) == [0, 1]


@pytest.mark.parametrize("noise", [0, 0.01, 0.3])
@pytest.mark.parametrize("seed", range(3))
def test_smooth_runs_get_no_view(seed, noise):
    u = habits.square(30, seed)
    y = habits.smooth(u) + noise * np.random.default_rng(seed).standard_normal((30, 60))
    assert not parts(search([sb.Ensemble(u, y)], TransformOptions()))


def test_an_input_that_sets_only_the_noise_stays_on():
    u = habits.square(120, inputs=3)
    noise = 0.2 * u[:, 2:] ** 2 * np.random.default_rng(0).standard_normal((120, 60))
    assert "idle" not in parts(
        search([sb.Ensemble(u, habits.smooth(u) + noise)], TransformOptions())
    )


def test_the_order_of_times_does_not_matter():
    u, order = habits.square(40), np.random.default_rng(0).permutation(60)
    for habit in (habits.pulse, habits.melting):
        plain = search([habits.runs_of(habit)], TransformOptions())
        shuffled = search(
            [sb.Ensemble(u, habit(u)[:, order], habits.TIME[order])], TransformOptions()
        )
        assert shuffled.score == pytest.approx(plain.score, rel=0.05)


def test_cycles_are_found_where_they_first_look_like_noise():
    u, time = habits.square(80, 3, inputs=4), np.linspace(0, 1, 300)
    y = (1 + u[:, 1:2]) * np.sin(2 * np.pi * (20 + 40 * u[:, :1]) * time + u[:, 2:3])
    found = search([sb.Ensemble(u, y)], TransformOptions())
    assert parts(found) <= {"clock", "idle"}
    assert found.score < 1e-3
