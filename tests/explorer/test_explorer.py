"""The explorer's page, with no browser."""

from urllib.parse import parse_qsl

import habits
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from bokeh.document import Document
from bokeh.events import ButtonClick
from choices import calibration_of_warming
from conftest import HELD, SEEN, TIME, X, Y, quietly, saved
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import means_by, numbers_of, of_every_shape, of_layers, printed_by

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
    page.cursors[2].choose(1)
    page.cursors[3].choose(2)
    page.cursors[4].choose(3)
    page.redraw()

    prediction = emulator.predict({"a": 0.3, "b": 15, "bed": "rock"})
    mean, *ends = (
        x.isel(point=0).sel(time=2004) for x in (prediction.mean, *prediction.interval())
    )
    np.testing.assert_allclose(model("band: record of number").data["mean"], float(mean["number"]))
    np.testing.assert_allclose(model("band: profile of profile").data["mean"], mean["profile"])
    np.testing.assert_allclose(model("dots: Mean of gauges").data["value"], mean["gauges"])
    # The cells at 0, 1 and 9 reach from -0.5 to 0.5, to 5 and to 13.
    image, edges = model("image: Mean of map").data["image"][0], [0.5, 5]
    east = np.digitize(np.linspace(-0.5, 13, 2 * image.shape[1] + 1)[1::2], edges)
    np.testing.assert_allclose(image, mean["map"].sortby("x").values[:, east])

    places = {"profile": {"depth": 5}, "gauges": {"station": "C"}, "map": {"depth": 5, "x": 9}}
    for i, name in enumerate(mean):
        wanted = [float(x[name].sel(places.get(name, {}))) for x in (mean, *ends)]
        shown = numbers_of(model(f"readout {i}").text)
        np.testing.assert_allclose(shown, wanted, rtol=1e-5, atol=np.ptp(wanted) / 30)


def test_every_layer_of_a_grid_can_be_read_and_an_empty_one_is_not_offered():
    scene = Predictions(emulator := of_layers())
    page, model = opened(scene, a="0.3", b="15")
    mean = emulator.predict({"a": 0.3, "b": 15}).mean.isel(point=0)
    menu = model("level 0")
    assert [words for _, words in menu.options] == ["layer 2", "layer 3", "layer 4"]
    for level, words in menu.options:
        menu.value = level
        page.redraw()
        shown = model("image: Mean of head").data["image"][0]
        np.testing.assert_allclose(shown, mean.sel(layer=int(words[-1])))
        assert f"y 10, x 20, {words}: " in model("readout 0").text
        assert opened(scene, **dict(parse_qsl(page.query())))[1]("level 0").value == level


def test_a_figure_of_a_grid_shows_its_fullest_layer():
    panel = np.ravel(sb.plots.prediction(of_layers().predict([0.3, 15])))[0]
    assert panel.get_title().endswith("layer 3")
    assert np.isfinite(panel.collections[0].get_array()).all()


def test_the_observations_of_a_field_are_drawn_where_and_when_they_were_made():
    emulator, point = of_every_shape(), {"a": 0.3, "b": 15, "bed": "rock"}
    mean = emulator.predict(point).mean.isel(point=0)
    where = {"time": [2002, 2004, 2004], "depth": [5, 5, 1]}
    at = {name: xr.DataArray(values) for name, values in where.items()}
    of_profile = mean["profile"].interp(at).values
    of_map = mean["map"].sel(x=1).interp(at).values + np.array([1, 2, -3])
    seen = {
        "profile": pd.DataFrame({**where, "value": of_profile, "sd": 1.0}),
        "map": pd.DataFrame({**where, "x": 1, "value": of_map, "sd": 1.0}),
    }
    with quietly():
        scene = Predictions(emulator, sb.history_match(emulator, seen))
    _, model = opened(scene, **{".time2": "2004"}, **{k: str(x) for k, x in point.items()})

    def drawn(name, *columns):
        return [model(name).data[column] for column in columns]

    profile = drawn("observations: profile of profile", "x", "y")
    np.testing.assert_allclose(profile, [[5, 1], of_profile[1:]])
    record = drawn("observations: record of map", "x", "y")
    np.testing.assert_allclose(record, [[2002, 2004], of_map[:2]])
    misfits = drawn("dots: Misfit of map", "x", "y", "value")
    np.testing.assert_allclose(misfits, [[1, 1], [0, 5], [-3, 1.5]])
    np.testing.assert_allclose(
        model("band: record of map").data["mean"], mean["map"].sel(x=1, depth=5)
    )


def test_observations_at_another_setting_are_not_drawn_as_if_they_were_at_this_one(emulator):
    values = np.asarray(emulator.predict([[0.4, 13], [0.4, 18]]).mean)
    seen = {"time": np.tile(TIME, 2), "b": np.repeat([13, 18], len(TIME)), "value": values.ravel()}
    scene = Predictions(emulator, sb.history_match(emulator, seen, sd=0.1))
    for b, setting, wanted in zip(("14", "17"), (13, 18), values):
        _, model = opened(scene, b=b)
        np.testing.assert_allclose(model("observations: record of heat").data["y"], wanted)
        assert f"The observations shown are for b = {setting}" in model("lines").text


def test_a_maps_colours_follow_it_out_of_the_runs_range():
    page, model = opened(Predictions(of_every_shape()), b="40")
    colours, image = (
        page.panels[4].drawings[0].mean.colours,
        model("image: Mean of map").data["image"][0],
    )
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
    assert again.cursors[4].cell == 4

    _, model = opened(scene, **{"bed": "mud", ".time1": "1066", ".cell4": "99", "unknown": "1"})
    assert "mud" in model("input 2 complaint").text
    assert "2000 to 2011" in model("time 1 complaint").text


@pytest.mark.parametrize("names", [["a b; rm x", "$(touch y)'"], ["=SUM(A1)", "--온도"]])
@pytest.mark.parametrize("value", ["0.3", "1.05"])
def test_the_command_and_the_call_give_what_is_shown(names, value, tmp_path, capsys):
    emulator = sb.fit(sb.Ensemble(X, Y, TIME, inputs=names), parameters=HELD)
    emulator.save(file := tmp_path / "my emulator.nc")
    page, model = opened(Predictions(emulator, file=str(file)), **{names[0]: value})
    shown = model("band: record of output").data["mean"]
    np.testing.assert_allclose(means_by(page.command.text, capsys), shown)
    np.testing.assert_allclose(eval(page.python.text).mean[0], shown)
    assert (page.frame.verdict.grade is Grade.BAD) == (value == "1.05")


def test_anomalies_are_drawn_beside_their_observations(emulator):
    seen = SEEN.assign(value=SEEN["value"] - SEEN["value"][:4].mean())
    match = sb.history_match(emulator, seen, baseline=(2000, 2003))
    page, model = opened(Predictions(emulator, match), a="0.4", b="16")
    np.testing.assert_allclose(
        model("band: record of heat").data["mean"],
        model("observations: record of heat").data["y"],
        atol=0.1,
    )
    np.testing.assert_allclose(
        model("band: record of heat").data["mean"], emulator.predict([0.4, 16]).mean[0]
    )

    page, model = opened(Forecasts(saved("controlled")))
    assert "as an anomaly" in model("readout 0").text
    assert page.cursors[0].ends.max() < 0.5 * Y.max()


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
    np.testing.assert_allclose(model("band: record of output").data["upper"], wanted.interval()[1])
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
    shown = model("band: record of output").data["mean"]
    np.testing.assert_allclose(means_by(page.command.text, capsys), shown)
