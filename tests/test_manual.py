"""The code of the README, the first study and the guides runs as it is written, and is right."""

import contextlib
import io
import json
import os
import re
import runpy
import shlex
import shutil
import sys
import tomllib
from pathlib import Path

import guides
import pandas as pd
import pytest
from conftest import ROOT, quietly

import stilt_bayes as sb
from stilt_bayes.cli import main

DOCS = ROOT / "docs"
SCRIPT = str(ROOT / "examples" / "tutorial.py")
BLOCK = re.compile(r"(<!-- not run: .+? -->\n)?```(python|sh|toml)\n(.*?)```", re.S)


def blocks(page, *kinds):
    """A page's code. What says why it cannot be run here is only compiled."""
    found = []
    for excuse, kind, code in BLOCK.findall(page.read_text("utf-8")):
        if excuse and kind == "python":
            compile(code, page.name, "exec")
        elif not excuse and kind in kinds:
            found.append((kind, code))
    return found


def command(*arguments):
    with pytest.raises(SystemExit, match="0"):
        main(arguments)


def run(page, *kinds):
    """Run a page's blocks in order. Returns the names that its Python has made."""
    names = {}
    for kind, code in blocks(page, *kinds):
        if kind == "python":
            exec(compile(code, page.name, "exec"), names)
        elif kind == "toml":
            assert {"program", "ranges", "observations"} <= set(tomllib.loads(code))
            Path("spring.toml").write_text(code)
        else:
            for line in code.splitlines():
                run_line(shlex.split(line, comments=True))
    return names


def run_line(words):
    if words[:1] == ["python"]:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("sys.argv", words[1:])
            runpy.run_path(words[1], run_name="__main__")
    elif words:
        assert words[0] == "stilt-bayes"
        command(*words[1:])


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The demo's folder, and what it printed."""
    folder, out, err = tmp_path_factory.mktemp("demo"), io.StringIO(), io.StringIO()
    with (
        pytest.MonkeyPatch.context() as patch,
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        patch.setattr("stilt_bayes.cli.demo._BATCH", 22)  # two rounds
        command("demo", "-o", str(folder))
    return folder, out.getvalue(), err.getvalue()


@pytest.fixture
def in_demo(demo, tmp_path, monkeypatch):
    shutil.copytree(demo[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_the_demo(demo):
    folder, out, err = demo
    assert {"report.html", "surface.png", "stilt.nc"} <= {p.name for p in folder.iterdir()}
    assert len(out.splitlines()) <= 14
    assert "Round 2: after 37 runs" in err
    assert out.index("The chance of more than 3 K") < out.index("Trust: ") < out.index("Next: ")
    assert out.endswith(f"{folder / 'report.html'}\n")


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted(DOCS.glob("guides/*.md")), ids=lambda page: page.stem)
def test_a_guide(page, in_demo):
    with quietly():
        getattr(guides, page.stem)(run(page, "python", "sh", "toml"))


@pytest.mark.slow
def test_the_readme():
    found = run(ROOT / "README.md", "python", "sh")
    assert found["study"].calibration.converged


@pytest.fixture
def first_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    shutil.copy(SCRIPT, tmp_path)
    return DOCS / "first-study.md"


def check(calibration):
    world, summary = runpy.run_path(SCRIPT), calibration.summary()
    for name, value in world["TRUTH"].items():
        assert abs(summary.loc[name, "mean"] - value) < 3 * summary.loc[name, "sd"]
    lower, upper = calibration.predict().derive("max(4:6)").interval()
    assert lower < world["real"]().loc[4:].max() < upper


@pytest.mark.slow
def test_the_first_study_in_python(first_study, tmp_path):
    study = run(first_study, "python")["study"]
    check(study.calibration)
    assert study.score.coverage > 0.9
    assert study.calibration.best_run.words in " ".join(str(study).split())
    assert all("the spring broke" in why for why in study.failures.values())
    page = (tmp_path / "report.html").read_text("utf-8")
    for words in (
        "The posterior after each round",
        "runs nearest to",
        "The first 18 runs",
        "Cohn, D",
        "We withheld 24 observations",
    ):
        assert words in page


@pytest.mark.slow
def test_the_first_study_on_the_command_line_and_then_by_hand(first_study, capsys):
    run(first_study, "toml", "sh")
    out, err = capsys.readouterr()
    assert "The chance that it is above 1.4" in out.splitlines()[1]
    assert "Round 2: after 32 runs" in err
    assert "of 24 withheld observations" in " ".join(out.split())
    check(sb.load(saved := "spring-runs/calibration.nc"))
    command("study", "spring.toml", "--json")
    assert json.loads(capsys.readouterr().out)["rounds"]["1"]["runs"] == 18

    command("design", saved, "--runs", "3", "-o", "next.csv")
    pushes = pd.read_csv("next.csv")["push"].to_numpy()[:, None]
    assert (abs(pushes - sb.load(saved).to_dataframe()["push"].to_numpy()).min(axis=1) < 1e-6).all()
    command("fit", "spring-runs/ensemble.nc", "--within", saved, "--model", "stilt", "-o", "e.nc")
    assert sb.load("e.nc").ensemble.space.ends(2) == (0.5, 2)


def test_only_the_pages_that_are_run_have_code():
    for page in [DOCS / "index.md", *DOCS.glob("methods/*.md"), *DOCS.glob("reference/*.md")]:
        assert not blocks(page, "python", "sh"), page


def test_every_link_leads_to_a_file_of_the_repository():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("data/*.md"), *DOCS.glob("**/*.md")]:
        for link in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / link).exists(), (page, link)


def test_the_reference_names_every_export():
    text = (DOCS / "reference" / "api.md").read_text("utf-8")
    assert [name for name in sb.__all__ if f"`{name}" not in text] == []


def test_every_paper_that_is_cited_is_listed():
    listed = (DOCS / "methods" / "references.md").read_text("utf-8")
    text = " ".join(" ".join(page.read_text("utf-8").split()) for page in DOCS.glob("methods/*.md"))
    cited = re.findall(
        r"([A-Z][\w'-]+)(?: et al\.| and [A-Z][\w']+)? \(?((?:19|20)\d\d)[);,]", text
    )
    assert len(set(cited)) > 25
    for author, year in cited:
        assert re.search(rf"{author}.*\({year}\)", listed), (author, year)
    cited_by_reports = tomllib.loads(
        (ROOT / "stilt_bayes/report/references.toml").read_text("utf-8")
    )
    assert all(entry in listed for entry in cited_by_reports.values())
