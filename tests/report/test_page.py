"""The HTML page."""

import re
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from choices import calibration_of_warming
from conftest import BRIEF, SEEN, make, page_width, quietly, resize, saved

import stilt_bayes as sb
from stilt_bayes.io.writing import write_csv
from stilt_bayes.report import projected, sections, style


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "srcset", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize(
    ("name", "words", "figures"),
    [("nuts", "Do not rely", 11), ("mixture", "WAIC", 8)],
)
def test_the_page_is_self_contained_and_leads_with_a_verdict(name, words, figures, tmp_path):
    emulator = saved(name)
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
    style.render(
        sb.plots.sensitivity(sb.sensitivity(emulator, samples=64))
    )  # whose legend has them
    drawn = style.render(sb.plots.surface(emulator), "svg")[0].decode()
    assert names[1] in drawn
    assert names[2] in drawn
    with (path := tmp_path / "d.csv").open("w", encoding="utf-8") as file:
        write_csv(runs.design.to_pandas(), file)
    assert not re.search(r"(^|,)=", path.read_text(encoding="utf-8"))
    assert sb.read_ensemble(path, y).inputs == names[:2]


def test_choices_are_projected_as_numbers_and_no_table_repeats_another():
    calibration = calibration_of_warming(discrepancy=True)
    wanted = calibration.predict(calibration.usual_controls())
    (table,) = projected.tables(wanted).values()
    assert list(table.index) == ["2015", "2020", "2025", "2029"]
    assert list(table.columns) == wanted.cases.words
    shown = table.map(lambda text: np.array(re.findall(r"-?[\d.]+", text), float))
    for k, values in enumerate((wanted.mean, *wanted.interval())):
        at_times = values.sel(time=table.index.astype(float)).T
        np.testing.assert_allclose(shown.map(lambda three, k=k: three[k]), at_times, atol=0.03)
    assert projected.looks_ahead(calibration)
    assert not projected.looks_ahead(saved("calibration"))

    rows = [row[0] for table in sections.calibration(calibration).page_tables for row in table.rows]
    assert {"rate", "discrepancy_sd"} <= set(rows)
    assert len(rows) == len(set(rows))


def test_a_failed_verdict_comes_before_the_numbers(emulator, tmp_path):
    with quietly():
        calibration = sb.calibrate(emulator, SEEN.assign(value=SEEN["value"] * 50), **BRIEF)
    text = Page(sb.report(emulator, tmp_path / "r.html", calibration=calibration)).text
    verdict = text.index("Do not rely on the calibration: the observations do not match")
    assert verdict < text.index("times the runs") < text.index("Projected heat (K) at 2011: ")
    assert "the variance explained near 100%" in text


# For each figure, how much it is shrunk. For each cell that shows, the screen's room to its right.
MEASURES = """
document.querySelectorAll("details").forEach(folded => folded.open = true)
const cells = [...document.querySelectorAll("td")].filter(cell => cell.offsetWidth)
return [
  [...document.images].map(image => image.width / image.naturalWidth),
  cells.map(cell => innerWidth - cell.getBoundingClientRect().right),
]
"""


@pytest.mark.slow
def test_on_any_screen_every_label_can_be_read_and_no_number_is_cut(browser, tmp_path):
    calibration = saved("calibration")
    emulator, wide = calibration.emulator, np.random.default_rng(0).normal(size=(3, 12))
    comparison = pd.DataFrame(wide, columns=[f"Score_{i}" for i in range(12)])
    results = {"calibration": calibration, "comparison": comparison}
    results["sensitivity"] = sb.sensitivity(emulator, samples=64)
    path = sb.report(emulator, tmp_path / "r.html", **results)
    small_type = 8.33 / 72 * 110  # px, in an image of 110 dots an inch
    for width in (390, 600, 800, 1100):
        resize(browser, width)
        browser.get(path.as_uri())
        scales, room = browser.execute_script(MEASURES)
        assert len(scales) > 12
        assert min(scales) * small_type > 8.5, width
        assert min(room) >= 0, width
        assert page_width(browser) <= width
    opening = browser.find_element("id", "verdict").text
    assert f"Projected {calibration.predict().last()[0]}" in opening
