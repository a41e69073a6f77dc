"""The HTML page."""

import re
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import pytest
from conftest import make, saved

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
    drawn = style.render(sb.plots.surface(emulator), "svg")[0].decode()
    assert names[1] in drawn
    assert names[2] in drawn
    with (path := tmp_path / "d.csv").open("w", encoding="utf-8") as file:
        write_csv(runs.design.to_pandas(), file)
    assert not re.search(r"(^|,)=", path.read_text(encoding="utf-8"))
    assert sb.read_ensemble(path, y).inputs == names[:2]
