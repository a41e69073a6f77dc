"""The explorer, in a real browser."""

import numpy as np
import pytest
import xarray as xr
from bokeh.document import Document
from conftest import HELD, SEEN, TIME, X, Y

import stilt_bayes as sb
from stilt_bayes.explorer.scene import Scene
from stilt_bayes.explorer.sliders import Page

FIND = "return Bokeh.documents[0].get_model_by_name(arguments[0])"
NAME = "<img src=x onerror=document.title='run'>$$a$$"


@pytest.mark.slow
def test_a_slider_moves_the_real_emulator(browser):
    from selenium.webdriver import ActionChains
    from selenium.webdriver.support.ui import WebDriverWait

    def read(name, what):
        return browser.execute_script(f"{FIND}.{what}", name)

    def drag(pixels):
        before = read("band of output", "data.mean[11]")
        view = "Bokeh.index.get_one(Bokeh.documents[0].get_model_by_name('input 0')).shadow_el"
        handle = browser.execute_script(f"return {view}.querySelector('.noUi-handle')")
        ActionChains(browser).drag_and_drop_by_offset(handle, pixels, 0).perform()
        wait.until(lambda _: read("band of output", "data.mean[11]") != before)
        return [read(f"input {i}", "value") for i in range(2)]

    emulator = sb.fit(sb.Ensemble(X, Y, TIME, inputs=[NAME, "b"]), parameters=HELD)
    wait = WebDriverWait(browser, 60, 0.05)
    with sb.explore(emulator, SEEN) as explorer:
        assert explorer.url.startswith("http://127.0.0.1:")
        assert explorer.url in explorer._repr_html_()
        browser.get(explorer.url)
        wait.until(lambda _: browser.execute_script("return window.Bokeh?.documents[0]?.is_idle"))
        assert "not ruled out" in read("lines", "text")
        point = drag(110)
        wanted = emulator.predict(point)
        for name, values in zip(("mean", "lower", "upper"), (wanted.mean, *wanted.interval())):
            shown = read("band of output", f"data.{name}.join(' ')").split()
            np.testing.assert_allclose(np.array(shown, float), values[0], rtol=1e-9)
        assert ": ruled out" in read("lines", "text")
        assert not read("warnings", "text")
        drag(200)
        wait.until(lambda _: "outside the range of the runs" in read("warnings", "text"))
        assert browser.title == "Explorer"
        loaded = browser.execute_script("return performance.getEntriesByType('resource')")
        assert loaded
        assert all(entry["name"].startswith(explorer.url) for entry in loaded)
        with pytest.raises(sb.InputError, match="port="):
            sb.explore(emulator, port=int(explorer.url.split(":")[-1].strip("/")))


def test_every_kind_of_variable_gets_a_panel():
    series = xr.DataArray(Y, {"time": TIME}, ("run", "time"))
    depth, east = xr.DataArray([1.0, 2], {"depth": [0, 5]}), xr.DataArray([3.0, 1], {"x": [9, 4]})
    output = {
        "number": series.mean("time"),
        "profile": series * depth,
        "map": series * depth * east,
    }
    design = {"a": X[:, 0], "b": X[:, 1], "bed": ["ice", "rock"] * 10}
    emulator = sb.fit(sb.Ensemble(design, xr.Dataset(output)), model="conjugate")
    Page(Scene(emulator, None)).show_in(document := Document())
    document.get_model_by_name("input 0").value = 0.3
    document.get_model_by_name("input 2").value = "1"
    wanted = emulator.predict({"a": 0.3, "b": 15, "bed": "rock"}).mean.isel(point=0, time=-1)
    shown = {name: document.get_model_by_name(f"band of {name}") for name in output}
    np.testing.assert_allclose(shown["number"].data["mean"], float(wanted["number"]))
    np.testing.assert_allclose(shown["profile"].data["mean"], wanted["profile"])
    image = document.get_model_by_name("Mean of map").data["image"][0]
    np.testing.assert_allclose(image, wanted["map"].sortby("x"))
