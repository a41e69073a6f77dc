"""The tutorial runs as it is written."""

import re
import runpy
import shlex

import pytest
from conftest import ROOT, quietly

import stilt_bayes as sb
from stilt_bayes.cli import main

pytestmark = pytest.mark.slow
SCRIPT = str(ROOT / "examples" / "tutorial.py")


@pytest.fixture
def blocks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    text = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
    return lambda kind: "".join(re.findall(rf"```{kind}\n(.*?)```", text, re.S))


def check(match, calibration):
    world = runpy.run_path(SCRIPT)
    first, second, third = (wave.fraction for wave in match.waves)
    assert first > second >= third > 0
    assert match.implausibility(world["TRUTH"]) <= match.cutoff
    lower, upper = calibration.predict().derive("max(4:6)").interval()
    assert lower < world["simulate"](world["TRUTH"]).loc[0, 4:].max() < upper


def test_in_python(blocks):
    exec(blocks("python"), found := {})
    check(found["match"], found["calibration"])


def test_on_the_command_line(blocks, monkeypatch, capsys, tmp_path):
    for program, *arguments in map(shlex.split, filter(None, blocks("sh").splitlines())):
        if program == "python":
            monkeypatch.setattr("sys.argv", arguments)
            runpy.run_path(SCRIPT, run_name="__main__")
            continue
        with pytest.raises(SystemExit, match="0"):
            main(arguments)
    assert "The chance that it is above 1.4" in capsys.readouterr().out
    check(sb.load("m3.nc"), sb.load("calibration.nc"))
    assert "in 3 waves" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(SystemExit, match="0"):
        main(["combine", "d1.csv", "o1.csv", "d1.csv", "o1.csv", "d2.csv", "o2.csv"])
    with quietly():
        joined, second = sb.read_ensemble("ensemble.nc"), sb.load("m2.nc").ensemble
    assert joined.output.equals(second.output)
