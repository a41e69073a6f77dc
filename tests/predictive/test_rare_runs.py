"""One run of 60 tips. Its chance stays in every answer, and the fit elsewhere is not spoilt."""

import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import BRIEF, fitted, quietly
from habits import TIME, S, smooth, square

import stilt_bayes as sb
from stilt_bayes.views.search import outliers_among

U = square(60)
EDGE = np.sort(U.sum(axis=1))[-2:].mean()  # beyond which just one run lies
RISK = (2 - EDGE) ** 2 / 2
TIPPED, FAR = U[[U.sum(axis=1).argmax()]], np.array([[0.3, 0.3]])
BESIDE = TIPPED + np.array([0.1, -0.05])  # which tips too


def simulate(u):
    return smooth(u) + 8 * (u.sum(axis=1, keepdims=True) > EDGE) / (1 + np.exp(12 - 24 * S))


@functools.cache
def emulator_of(model="adaptive"):
    return sb.fit(sb.Ensemble(U, simulate(U), TIME, inputs=["a", "b"]), model=model)


def observed(u):
    return pd.DataFrame({"time": TIME[::5], "value": simulate(u)[0, ::5], "sd": 0.05})


def test_a_rare_run_is_named_and_keeps_its_chance_near_its_inputs():
    emulator = emulator_of()
    assert f"Run {U.sum(axis=1).argmax()} is unlike all the others" in str(emulator.notes)
    prediction = emulator.predict(np.vstack([TIPPED, BESIDE, FAR]), extrapolate=True)
    chances = prediction.probability(above=10)[:, -1]
    assert chances[0] > 0.9
    assert chances[1] > 0.3
    assert chances[2] < 0.01
    sampled = (prediction.sample(2000)[..., -1] > 10).mean("sample")
    np.testing.assert_allclose(sampled, chances, atol=0.04)
    assert "rare regime with 100%" in str(prediction)
    np.testing.assert_allclose(prediction.quantile(0.5)[2], smooth(FAR)[0], atol=0.005)


@pytest.mark.parametrize("count", [2, 4, 7])
@pytest.mark.parametrize("times", [slice(None), -1], ids=["series", "number"])
def test_neighbours_that_tip_together_do_not_hide_each_other(count, times):
    tipped = np.isin(np.arange(60), np.argsort(U[:, 0] - U[:, 1])[-count:])
    y = smooth(U) * (1 - 0.9 * tipped[:, None] * S)
    np.testing.assert_array_equal(outliers_among(sb.Ensemble(U, y[:, times])), tipped)


def test_a_fit_without_rare_runs_has_no_such_regime(points):
    assert fitted("adaptive").predict(points).regimes.sizes["regime"] == 1
    assert fitted().predict(points, held_out=True).regimes.sizes["regime"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("model", ["adaptive", "stilt"])
def test_a_propagation_and_a_history_match_keep_the_chance(model):
    risk = sb.propagate(emulator_of(model), samples=2048).probability(above=10)[-1]
    assert RISK / 3 < risk < 3 * RISK
    match = sb.history_match(emulator_of(model), observed(BESIDE))
    assert match.implausibility(BESIDE) < match.cutoff < match.implausibility(FAR)
    assert not match.warnings


@pytest.mark.slow
def test_a_calibration_finds_a_world_that_tipped_and_is_not_drawn_to_it_otherwise():
    with quietly():
        tipped, usual = (sb.calibrate(emulator_of(), observed(u), **BRIEF) for u in (BESIDE, FAR))
    assert tipped.drawn_inputs.sum(axis=1).mean() > EDGE - 0.1
    lower, upper = np.quantile(tipped.drawn_inputs, [0.02, 0.98], axis=0)
    assert ((lower < BESIDE) & (upper > BESIDE)).all()
    assert tipped.predict().probability(above=10)[-1] > 0.95
    assert usual.predict().probability(above=10)[-1] < 0.01
    assert "do not match" not in str(tipped.warnings + usual.warnings)


@pytest.mark.slow
def test_a_field_beside_another_variable_keeps_it_through_a_file(tmp_path):
    cells = simulate(U)[:, ::6, None] * np.array([1, 0.5, 2])
    field = xr.DataArray(cells, {"time": TIME[::6], "x": [0.0, 1, 2]}, ("run", "time", "x"))
    output = xr.Dataset({"height": field, "rain": ("run", U[:, 0] ** 2 + U[:, 1])})
    sb.fit(sb.Ensemble(U, output)).save(tmp_path / "e.nc")
    drawn = sb.load(tmp_path / "e.nc").predict(np.vstack([TIPPED, FAR])).sample(200)
    np.testing.assert_allclose((drawn["height"][..., -1, 0] > 10).mean("sample"), [1, 0], atol=0.1)
    np.testing.assert_allclose(drawn["rain"][:, 1], 0.39, atol=0.02)


@pytest.mark.slow
def test_a_validation_and_a_figure_name_it_and_raise_no_false_alarm():
    warnings = " ".join(sb.cross_validate(emulator_of()).warnings)
    assert "is unlike all the others" in warnings
    assert "by position" not in warnings
    legend = sb.plots.regimes(emulator_of())[0].get_legend()
    assert [text.get_text() for text in legend.texts] == ["usual runs", "rare runs"]
