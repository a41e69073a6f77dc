"""The explorer's page, with no browser."""

from urllib.parse import parse_qsl

import habits
import numpy as np
import pytest
from bokeh.document import Document
from bokeh.events import ButtonClick
from choices import calibration_of_warming
from conftest import HELD, SEEN, TIME, X, Y, quietly, saved
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import means_by, numbers_of, of_every_shape, printed_by

import stilt_bayes as sb
from stilt_bayes.explorer.forecasts import Forecasts
from stilt_bayes.explorer.page import Page
from stilt_bayes.explorer.predictions import Predictions
from stilt_bayes.explorer.scales import InputScale
from stilt_bayes.support.summary import Grade


def opened(scene, **query):
    (page := Page(scene, query)).show_in(document := Document())
    return page, document.get_model_by_name


def test_every_kind_of_variable_gets_a_panel_and_a_readout():
    emulator = of_every_shape()
    page, model = opened(Predictions(emulator), a="0.3", b="15", bed="rock")
    for i in range(1, 5):
        model(f"time {i}").value = "2004"
    page.panels[2].choose(1)
    page.panels[3].choose(2)
    page.panels[4].choose(3)
    page.redraw()

    prediction = emulator.predict({"a": 0.3, "b": 15, "bed": "rock"})
    mean, *ends = (
        x.isel(point=0).sel(time=2004) for x in (prediction.mean, *prediction.interval())
    )
    np.testing.assert_allclose(model("band of number").data["mean"], float(mean["number"]))
    np.testing.assert_allclose(model("band of profile").data["mean"], mean["profile"])
    np.testing.assert_allclose(model("Mean of gauges").data["value"], mean["gauges"])
    # The cells at 0, 1 and 9 reach from -0.5 to 0.5, to 5 and to 13.
    image, edges = model("Mean of map").data["image"][0], [0.5, 5]
    east = np.digitize(np.linspace(-0.5, 13, 2 * image.shape[1] + 1)[1::2], edges)
    np.testing.assert_allclose(image, mean["map"].sortby("x").values[:, east])

    places = {"profile": {"depth": 5}, "gauges": {"station": "C"}, "map": {"depth": 5, "x": 9}}
    for i, name in enumerate(mean):
        wanted = [float(x[name].sel(places.get(name, {}))) for x in (mean, *ends)]
        shown = numbers_of(model(f"readout {i}").text)
        np.testing.assert_allclose(shown, wanted, rtol=1e-5, atol=np.ptp(wanted) / 30)


def test_a_maps_colours_follow_it_out_of_the_runs_range():
    page, model = opened(Predictions(of_every_shape()), b="40")
    colours, image = page.panels[4].mean.colours, model("Mean of map").data["image"][0]
    assert image.max() > of_every_shape().ensemble.y.max()
    assert colours.high > 0.95 * image.max()


@pytest.mark.parametrize(
    ("typed", "complaint"),
    [("0,4", "no number"), ("", "no number"), ("nan", "Nothing can"), ("1e9", "Nothing can")],
)
def test_what_cannot_be_read_is_named_and_not_shown_as_if_it_were_used(typed, complaint, emulator):
    page, model = opened(Predictions(emulator), a="0.25")
    model("input 0").value = typed
    assert complaint in model("input 0 complaint").text
    assert model("input 0").value == "0.25"
    assert "a=0.25" in page.query()
    model("input 0").value = " 3e-1 "
    assert (model("input 0").value, model("input 0 complaint").visible) == ("0.3", False)


def test_an_address_opens_the_page_as_it_was_and_a_damaged_one_says_so():
    scene = Predictions(of_every_shape())
    first, _ = opened(scene, **{"a": "0.123456789", "bed": "rock", ".time2": "2003", ".cell4": "4"})
    again, _ = opened(scene, **dict(parse_qsl(first.query())))
    assert again.command.text == first.command.text
    assert "a=0.123456789" in again.command.text
    assert [x.readout.text for x in again.panels] == [x.readout.text for x in first.panels]
    assert " at 2003" in again.panels[2].readout.text
    assert again.panels[4].cell == 4

    _, model = opened(scene, **{"bed": "mud", ".time1": "1066", ".cell4": "99", "unknown": "1"})
    assert "mud" in model("input 2 complaint").text
    assert "2000 to 2011" in model("time 1 complaint").text


@pytest.mark.parametrize("names", [["a b; rm x", "$(touch y)'"], ["=SUM(A1)", "--온도"]])
@pytest.mark.parametrize("value", ["0.3", "1.05"])
def test_the_command_and_the_call_give_what_is_shown(names, value, tmp_path, capsys):
    emulator = sb.fit(sb.Ensemble(X, Y, TIME, inputs=names), parameters=HELD)
    emulator.save(file := tmp_path / "my emulator.nc")
    page, model = opened(Predictions(emulator, file=str(file)), **{names[0]: value})
    shown = model("band of output").data["mean"]
    np.testing.assert_allclose(means_by(page.command.text, capsys), shown)
    np.testing.assert_allclose(eval(page.python.text).mean[0], shown)
    assert (page.frame.verdict.grade is Grade.BAD) == (value == "1.05")


def test_anomalies_are_drawn_beside_their_observations(emulator):
    seen = SEEN.assign(value=SEEN["value"] - SEEN["value"][:4].mean())
    match = sb.history_match(emulator, seen, baseline=(2000, 2003))
    page, model = opened(Predictions(emulator, match), a="0.4", b="16")
    np.testing.assert_allclose(
        model("band of heat").data["mean"], page.panels[0].seen.data["y"], atol=0.1
    )
    np.testing.assert_allclose(
        model("band of heat").data["mean"], emulator.predict([0.4, 16]).mean[0]
    )

    page, model = opened(Forecasts(saved("controlled")))
    assert "as an anomaly" in model("readout 0").text
    assert page.panels[0].ends.max() < 0.5 * Y.max()


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.floats(-1e9, 1e9), st.integers(-6, 6), st.floats(0, 1))
def test_a_slider_gives_short_values_within_its_range(offset, power, share):
    x = (offset + X[:, :1]) * 10.0**power
    runs = sb.Ensemble(x, Y, TIME)
    scale = InputScale.of(runs, 0, whole=False, beyond=0.0)
    low, high, step = scale.slider
    value = scale.value_at(position := low + share * (high - low))
    assert x.min() <= value <= x.max()
    assert scale.logged or abs(value - position) <= 1.01 * step
    assert scale.read(scale.text_of(value)) == value


def test_choices_get_sliders_a_forecast_and_the_risk_that_the_command_gives(tmp_path, capsys):
    calibration = calibration_of_warming()
    calibration.save(file := tmp_path / "c.nc")
    scene = Forecasts(calibration, "max() > 5.7", str(file))
    page, model = opened(scene, cut="0.4", scenario="high")
    assert [dial.scale.title for dial in page.dials.values()] == ["cut", "scenario"]
    wanted = calibration.predict({"cut": 0.4, "scenario": "high"})
    np.testing.assert_allclose(model("band of output").data["upper"], wanted.interval()[1])
    risk = float(wanted.derive("max()").probability(above=5.7))
    assert 0.05 < risk < 0.95
    assert page.finding.text == f"Risk: {risk:.1%}"
    assert f"above 5.7, for cut = 0.4, scenario = high: {risk:.1%}" in printed_by(
        page.command.text, capsys
    )

    model("limit").value = "highest > 5"
    page.redraw()
    assert "highest" in model("limit complaint").text
    assert not page.finding.visible


def test_a_calibration_with_no_controls_starts_with_a_limit_that_can_be_passed():
    page, _ = opened(Forecasts(calibration := saved("calibration")))
    assert not page.dials
    assert 5 < float(page.finding.text.removeprefix("Risk: ").rstrip("%")) < 50
    assert page.frame.verdict.words == calibration.verdict().words


def test_what_it_cannot_show_is_refused_before_it_serves(emulator):
    with pytest.raises(sb.InputError, match="limit= is for a calibration"):
        sb.explore(emulator, limit="max() > 5")
    with pytest.raises(sb.InputError, match="cannot read 'high'"), quietly():
        sb.explore(saved("calibration"), limit="high")
    with pytest.raises(sb.InputError, match="sd= is for observations"):
        sb.explore(emulator, sd=0.1)
    with pytest.raises(sb.InputError, match="needs a fitted emulator"):
        sb.explore(emulator.ensemble)


def test_near_a_tipping_point_the_verdict_says_that_the_mean_is_no_outcome():
    emulator = habits.adaptive(habits.tipping)
    x = habits.square(200, seed=1)
    chances = emulator.predict(x, extrapolate=True).regimes.values[:, 0]
    scene = Predictions(emulator)
    assert "The mean lies between regime 1" in str(scene.at(x[abs(chances - 0.5).argmin()]).verdict)
    assert "between" not in str(scene.at(x[chances.argmax()]).verdict)


def test_a_download_has_the_value_that_was_typed_a_moment_before(emulator):
    _, model = opened(Predictions(emulator))
    model("input 0").value = "0.2345"
    (button := model("explored-inputs.csv"))._trigger_event(ButtonClick(button))
    assert button.tags[-1].splitlines()[1].startswith("0,0.2345,")


@pytest.mark.parametrize("category", ["1:2", "Fine(3)", ">=5", "clay, wet"])
def test_the_command_takes_a_category_that_looks_like_something_else(category, tmp_path, capsys):
    design = {"a": X[:, 0], "b": X[:, 1], "mix": [category, "plain"] * 10}
    sb.fit(sb.Ensemble(design, Y + np.arange(20)[:, None] % 2, TIME)).save(
        file := tmp_path / "e.nc"
    )
    page, model = opened(Predictions(sb.load(file), file=str(file)), mix=category)
    assert f"mix={category}" in page.command.text
    shown = model("band of output").data["mean"]
    np.testing.assert_allclose(means_by(page.command.text, capsys), shown)
