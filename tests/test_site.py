"""The built site, in a real browser. STILT_BAYES_SITE names its folder, as .ci/run does."""

import ast
import html
import json
import os
import re
import zipfile
from pathlib import Path

import pytest
from conftest import ROOT, page_width, resize
from selenium.webdriver.support.ui import WebDriverWait

import stilt_bayes as sb


@pytest.fixture
def site():
    if not (folder := os.environ.get("STILT_BAYES_SITE")):
        pytest.skip("STILT_BAYES_SITE is unset")
    return Path(folder).resolve()


def text_of(page):
    article = re.search(r"<article.*</article>", page.read_text("utf-8"), re.S)[0]
    return html.unescape(re.sub(r"<[^>]+>", "", article))


def test_each_example_asks_a_question_and_draws_a_figure(site, shared):
    pages = set(site.glob("gallery/*.html")) - {site / "gallery" / "index.html"}
    assert len(pages) == 10
    for page in pages:
        assert re.search(r"<h1>[^<]+\?<", source := page.read_text("utf-8")), page
        assert "sphx-glr-single-img" in source, page


def test_each_download_has_run_alone_and_asserts_its_claims(site, shared):
    """The build fails if an example does. It ran them in a folder that holds none of our other files."""
    folder = ROOT / "build" / "examples"
    assert {path.suffix for path in folder.iterdir()} == {".py", ".rst"}
    scripts = list(folder.glob("*.py"))
    assert len(scripts) == 10
    for script in scripts:
        code = script.read_text("utf-8")
        (download,), (notebook,), (archive,) = (
            list(site.glob(f"_downloads/*/{script.stem}.{kind}")) for kind in ("py", "ipynb", "zip")
        )
        assert download.read_text("utf-8") == code
        assert zipfile.ZipFile(archive).read(script.name).decode() == code
        cells = json.loads(notebook.read_text("utf-8"))["cells"]
        of_notebook = "\n".join("".join(x["source"]) for x in cells if x["cell_type"] == "code")
        statements = ast.parse(code).body[1:]  # after the docstring
        assert list(map(ast.dump, ast.parse(of_notebook).body)) == list(map(ast.dump, statements))
        assert any(isinstance(node, ast.Assert) for node in ast.walk(ast.parse(code))), script
        assert "Total running time" in text_of(site / "gallery" / f"{script.stem}.html"), script


def test_the_reference_has_every_function_and_command(site):
    source = (site / "reference" / "functions.html").read_text("utf-8")
    documented = {
        name.rpartition(".")[2] for name in re.findall(r' id="(?:module-)?([\w.]+)"', source)
    }
    wanted = {*sb.__all__, *sb.plots.__all__, *sb.compat.__all__}
    assert {
        name for name in wanted - documented if not name.endswith(("Error", "Warning", "__"))
    } == set()
    assert "--failure-probability" in text_of(site / "reference" / "commands.html")


def test_it_needs_no_network_and_shows_no_raw_latex(site):
    for page in site.glob("**/*.html"):
        assert not re.search(
            r'<(script|link|img)[^>]+(src|href)="(https?:)?//', page.read_text("utf-8")
        ), page
    for page in site.glob("methods/*.html"):
        assert not re.search(r"\$|\\[a-z]", text_of(page)), page
        assert ("<math" in page.read_text("utf-8")) == (page.stem != "references")


def test_search_works_and_no_page_is_wider_than_a_phone(site, browser):
    browser.get(f"{(site / 'search.html').as_uri()}?q=implausibility")
    found = WebDriverWait(browser, 30).until(
        lambda _: browser.find_elements("css selector", "ul.search a")
    )
    assert any("history-matching" in link.get_attribute("href") for link in found)

    resize(browser, 375)
    for page in site.glob("**/*.html"):
        browser.get(page.as_uri())
        assert page_width(browser) <= 375, page
