"""Figures and the HTML page."""

import re
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from conftest import fitted, make, quietly

import stilt_bayes as sb
from stilt_bayes.io.writing import write_csv
from stilt_bayes.report import style


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("scalar", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_every_figure_names_its_axes(scalar, points):
    emulator = fitted(scalar=scalar)
    runs, check = emulator.ensemble, sb.cross_validate(emulator)
    with quietly():
        calibration = sb.calibrate(emulator, runs.output[0], sd=0.1, chains=1, draws=25, warmup=100)
    indices = sb.sensitivity(emulator, samples=64)
    subjects = {
        "ensemble": runs,
        "prediction": emulator.predict(points),
        "surface": emulator,
        "regions": fitted("mixture", scalar=scalar),
        **dict.fromkeys(
            ["withheld", "predicted_vs_actual", "errors_by_input", "coverage", "validation"], check
        ),
        **dict.fromkeys(["calibration", "projection"], calibration),
        **dict.fromkeys(["sensitivity", "main_effects"], indices),
        "history_match": sb.history_match(emulator, runs.output[0], sd=0.1),
        "propagation": sb.propagate(emulator, samples=64),
        "design": pd.DataFrame(points, columns=["a", "b"]),
    }
    assert set(subjects) == set(sb.plots.__all__)
    for name, subject in subjects.items():
        own = plt.subplots()[1]
        axes = np.ravel(getattr(sb.plots, name)(subject, ax=own))
        assert axes[0] is own, name
        assert axes[-1].get_xlabel(), name
        assert axes[0].get_ylabel(), name
        own.figure.canvas.draw()
        plt.close("all")
    ax = sb.plots.surface(emulator, "b", "a")[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b (m)", "a")
    assert np.ravel(sb.plots.ensemble(runs))[0].get_ylabel() == "heat (K)"


def test_a_surface_does_not_blend_categories():
    x, y, time = make()
    design = {"a": x[:, 0], "b": x[:, 1], "bed": ["ice", "rock"] * 10}
    emulator = sb.fit(sb.Ensemble(design, y + np.arange(20)[:, None] % 2, time))
    mesh = sb.plots.surface(emulator, "a", "bed", at={"b": 15}, limits=(0, 9))[0].collections[0]
    wanted = emulator.predict({"a": x[:, 0].min(), "b": 15, "bed": ["ice", "rock"]}).mean[:, -1]
    np.testing.assert_allclose(mesh.get_array()[:, 0], wanted)
    assert mesh.get_clim() == (0, 9)


@pytest.mark.parametrize(
    ("case", "words", "figures"),
    [(("stilt", "nuts"), "Do not rely", 10), (("mixture", "map"), "WAIC", 7)],
)
def test_the_page_is_self_contained_and_leads_with_a_verdict(case, words, figures, tmp_path):
    emulator = fitted(*case)
    page = Page(
        sb.report(
            emulator, tmp_path / "r.html", validation=sb.cross_validate(emulator, refit=False)
        )
    )
    assert page.tags.count("img") == figures
    assert words in page.text
    assert not plt.get_fignums()
    assert all(link.startswith(("data:image/", "#")) for link in page.links)
    order = [
        page.text.rindex(f"\n  {title}")
        for title in ("Verdict", "Data", "Parameters", "Validation", "Response surface")
    ]
    assert order == sorted(order)


@pytest.mark.parametrize(
    "names", [["<script>alert(1)</script>", "=SUM(A1)", "$x^$"], ["a/b", "온도", "_y"]]
)
def test_names_stay_text(names, tmp_path):
    x, y, time = make()
    runs = sb.Ensemble(x, y, time, inputs=names[:2], variable=names[2])
    sb.fit(runs).save(tmp_path / "e.nc")
    emulator = sb.load(tmp_path / "e.nc")
    page = Page(sb.report(emulator, tmp_path / "r.html"))
    assert "script" not in page.tags
    assert all(name in page.text for name in names)
    drawn = style.render(sb.plots.surface(emulator), "svg")[0].decode()
    assert names[1] in drawn
    assert names[2] in drawn
    with (path := tmp_path / "d.csv").open("w", encoding="utf-8") as file:
        write_csv(runs.design.to_pandas(), file)
    assert not re.search(r"(^|,)=", path.read_text(encoding="utf-8"))
    assert sb.read_ensemble(path, y).inputs == names[:2]
