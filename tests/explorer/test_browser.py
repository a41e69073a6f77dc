"""The explorer, in a real browser."""

import numpy as np
import pandas as pd
import pytest
from choices import calibration_of_warming
from conftest import HELD, SEEN, TIME, X, Y, page_width, resize
from scenes import means_by, numbers_of, of_every_shape, of_layers
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.ui import Select, WebDriverWait

import stilt_bayes as sb

pytestmark = pytest.mark.slow
MODEL = "Bokeh.documents[0].get_model_by_name(arguments[0])"
VIEW = f"Bokeh.index.get_one({MODEL})"
NAME = "<img src=x onerror=document.title='run'>$$a$$"


class Visitor:
    """Does what a user does, and finds things by their names in Bokeh."""

    def __init__(self, browser, folder):
        self.browser, self.folder = browser, folder
        saving = {"behavior": "allow", "downloadPath": str(folder)}
        browser.execute_cdp_cmd("Browser.setDownloadBehavior", saving)

    def until(self, condition):
        return WebDriverWait(self.browser, 60, 0.05).until(lambda _: condition())

    def open(self, url):
        self.browser.get(url)
        self.until(
            lambda: self.browser.execute_script("return window.Bokeh?.documents[0]?.is_idle")
        )

    def read(self, name, what="text"):
        return self.browser.execute_script(f"return {MODEL}.{what}", name)

    def view(self, name, what):
        return self.browser.execute_script(f"return {VIEW}.{what}", name)

    def element(self, name, selector):
        return self.view(name, f"shadow_el.querySelector('{selector}')")

    def change(self, act, watched="command"):
        before = self.read(watched)
        act()
        self.until(lambda: self.read(watched) != before and not self.read("trust", "tags[1]"))

    def type(self, name, text, watched="command"):
        keys = Keys.CONTROL, "a", Keys.NULL, text, Keys.ENTER
        self.change(lambda: self.element(name, "input").send_keys(*keys), watched)

    def drag(self, name, pixels):
        handle = self.element(f"{name} slider", ".noUi-handle")
        self.change(ActionChains(self.browser).drag_and_drop_by_offset(handle, pixels, 0).perform)

    def click(self, figure, x, y, watched):
        """At a point of the data."""
        self.view(figure, "el.scrollIntoView({block: 'center'})")
        left, top = (self.view(figure, f"el.getBoundingClientRect().{side}") for side in ("x", "y"))
        left += self.view(figure, f"frame.x_scale.compute({x})")
        top += self.view(figure, f"frame.y_scale.compute({y})")
        chain = ActionChains(self.browser)
        chain.w3c_actions.pointer_action.move_to_location(round(left), round(top)).click()
        self.change(chain.perform, watched)

    def save(self, file):
        self.element(file, "button").click()
        self.until((self.folder / file).exists)
        return self.folder / file

    def curve(self, name, variable="output"):
        return np.array(
            self.read(f"band: record of {variable}", f"data.{name}.join(' ')").split(), float
        )

    def errors(self):
        return [entry["message"] for entry in self.browser.get_log("browser")]


@pytest.fixture
def visitor(browser, tmp_path):
    (tmp_path / "downloads").mkdir()
    return Visitor(browser, tmp_path / "downloads")


@pytest.fixture
def emulator():
    return sb.fit(sb.Ensemble(X, Y, TIME, inputs=[NAME, "b"]), parameters=HELD)


def test_a_slider_moves_the_real_emulator_and_says_what_is_ruled_out(emulator, visitor):
    def badge():
        script = f"return getComputedStyle({VIEW}.el).backgroundColor"
        colour = visitor.browser.execute_script(script, "finding")
        assert visitor.view("finding", "el.offsetHeight") < 2 * 17  # one line
        return visitor.read("finding"), colour

    with sb.explore(emulator, SEEN) as explorer:
        assert explorer.url.startswith("http://127.0.0.1:")
        assert explorer.url in explorer._repr_html_()
        visitor.open(explorer.url)
        assert visitor.read("verdict") == f"Trust: {explorer.verdict.words}"
        kept = badge()
        visitor.drag("input 0", 100)
        wanted = emulator.predict([float(visitor.read(f"input {i}", "value")) for i in range(2)])
        for name, values in zip(("mean", "lower", "upper"), (wanted.mean, *wanted.interval())):
            np.testing.assert_allclose(visitor.curve(name), values[0], rtol=1e-9)
        ruled_out = badge()
        assert (kept[0], ruled_out[0]) == ("✓ Not ruled out", "✗ Ruled out")
        assert kept[1] != ruled_out[1]

        assert "outside" not in visitor.read("verdict")
        visitor.drag("input 0", 100)
        assert f"outside the range of the runs, as here for {NAME}" in visitor.read("verdict")
        assert visitor.browser.title == "Explorer"
        loaded = visitor.browser.execute_script("return performance.getEntriesByType('resource')")
        assert loaded
        assert all(entry["name"].startswith(explorer.url) for entry in loaded)
        assert not visitor.errors()
        with pytest.raises(sb.InputError, match="port="):
            sb.explore(emulator, port=int(explorer.url.split(":")[-1].strip("/")))


def test_the_curve_and_its_band_stay_in_the_frame(emulator, visitor):
    with sb.explore(emulator) as explorer:
        visitor.open(explorer.url)
        visitor.type("input 1", "35")
        lower, upper = visitor.curve("lower").min(), visitor.curve("upper").max()
        assert upper > Y.max() + 0.1 * np.ptp(Y)
        visitor.until(lambda: visitor.read("record of output", "y_range.end") > upper)
        assert visitor.read("record of output", "y_range.start") < lower


def test_typed_inputs_are_read_off_survive_a_reload_and_can_be_taken_away(
    emulator, visitor, tmp_path, capsys
):
    emulator.save(file := tmp_path / "e.nc")
    match, point = sb.history_match(emulator, SEEN), [0.4012345, 16.0]
    wanted = emulator.predict(point)
    with sb.explore(match, file=file) as explorer:
        visitor.open(explorer.url)
        visitor.type("input 0", "0.4012345")
        visitor.type("input 1", "16")
        visitor.click("record of output", 2004.1, 6, "readout 0")
        visitor.until(lambda: "time0=2004" in visitor.browser.current_url)
        visitor.open(visitor.browser.current_url)
        assert [float(visitor.read(f"input {i}", "value")) for i in range(2)] == point
        assert " at 2004: " in (readout := visitor.read("readout 0"))
        band = [x[0, 4] for x in (wanted.mean, *wanted.interval())]
        np.testing.assert_allclose(numbers_of(readout), band, atol=np.ptp(band) / 30)

        inputs = visitor.save("explored-inputs.csv")
        for command in (visitor.read("command"), f"stilt-bayes predict {file} {inputs}"):
            np.testing.assert_allclose(means_by(command, capsys), wanted.mean[0])
        output = pd.read_csv(visitor.save("explored-output.csv"))
        np.testing.assert_allclose(output["upper"], wanted.interval()[1][0])
        matching = pd.read_csv(visitor.save("matching-inputs.csv"))
        assert len(matching) == len(match.samples)
        assert (match.implausibility(matching) <= match.cutoff).all()


def test_choices_are_explored_with_their_risk(visitor):
    calibration = calibration_of_warming()
    with sb.explore(calibration, limit="max() > 5") as explorer:
        visitor.open(f"{explorer.url}?cut=0.1&scenario=high")
        visitor.drag("input 2", 100)
        visitor.type("limit", "at(2025) > 4.8")
        cut = float(visitor.read("input 2", "value"))
        wanted = calibration.predict({"cut": cut, "scenario": "high"})
        assert 0.3 < cut < 0.6
        np.testing.assert_allclose(visitor.curve("mean"), wanted.mean)
        risk = float(wanted.derive("at(2025)").probability(above=4.8))
        assert visitor.read("finding") == f"Risk: {risk:.1%}"
        assert not visitor.errors()


def test_maps_and_several_variables_fit_a_phone_with_the_sliders_in_sight(visitor):
    resize(visitor.browser, 390)
    with sb.explore(of_every_shape()) as explorer:
        visitor.open(explorer.url)
        assert page_width(visitor.browser) == 390
        for figure in (
            "record of series",
            "Mean of map",
            "Standard deviation of map",
        ):
            assert visitor.view(figure, "el.offsetWidth") > 340
        visitor.click("Mean of map", 1.5, 4, "readout 4")
        assert "depth 5, x 1: " in visitor.read("readout 4")
        assert 0 < visitor.view("input 0 slider", "el.getBoundingClientRect().y") < 800
        assert not visitor.errors()


def test_a_layer_and_an_observed_well_can_be_chosen(visitor):
    mean = of_layers().predict([0.4, 16]).mean.isel(point=0).sel(layer=3, y=0)
    wells = {"layer": 3, "y": 0, "x": [0, 20], "value": mean.values[::2], "sd": 1.0}
    with sb.explore(of_layers(), pd.DataFrame(wells)) as explorer:
        visitor.open(explorer.url)
        visitor.click("Misfit of head", 8, 9, "readout 0")
        assert "y 0, x 0, layer 3: " in visitor.read("readout 0")
        menu = Select(visitor.element("level 0", "select"))
        visitor.change(lambda: menu.select_by_visible_text("layer 4"), "readout 0")
        assert "y 0, x 0, layer 4: " in visitor.read("readout 0")
        assert not visitor.errors()
