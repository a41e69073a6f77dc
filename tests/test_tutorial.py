"""The tutorial runs as it is written."""

import json
import os
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
from conftest import ROOT

import stilt_bayes as sb
from stilt_bayes.cli import main

pytestmark = pytest.mark.slow
SCRIPT = str(ROOT / "examples" / "tutorial.py")


@pytest.fixture
def blocks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    shutil.copy(SCRIPT, tmp_path)
    text = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
    return lambda kind: "".join(re.findall(rf"```{kind}\n(.*?)```", text, re.S))


def check(calibration):
    world, summary = runpy.run_path(SCRIPT), calibration.summary()
    for name, value in world["TRUTH"].items():
        assert abs(summary.loc[name, "mean"] - value) < 3 * summary.loc[name, "sd"]
    lower, upper = calibration.predict().derive("max(4:6)").interval()
    assert lower < world["simulate"](world["TRUTH"]).loc[4:].max() < upper


def command(*arguments):
    with pytest.raises(SystemExit, match="0"):
        main(arguments)


def test_in_python(blocks, tmp_path):
    exec(blocks("python"), found := {})
    check(found["done"].calibration)
    assert all("the spring broke" in why for why in found["done"].failures.values())
    assert "The posterior after each round" in (tmp_path / "report.html").read_text("utf-8")


def test_on_the_command_line_and_then_by_hand(blocks, monkeypatch, capsys, tmp_path):
    (tmp_path / "spring.toml").write_text(blocks("toml"))
    for program, *arguments in map(shlex.split, filter(None, blocks("sh").splitlines())):
        if program == "python":
            monkeypatch.setattr("sys.argv", arguments)
            runpy.run_path(SCRIPT, run_name="__main__")
        else:
            command(*arguments)
    out, err = capsys.readouterr()
    assert "The chance that it is above 1.4" in out
    assert "Round 2: after 32 runs" in err
    check(sb.load(saved := "spring-runs/calibration.nc"))
    command("study", "spring.toml", "--json")
    assert json.loads(capsys.readouterr().out)["rounds"]["1"]["runs"] == 18

    command("design", saved, "--runs", "3", "-o", "next.csv")
    pushes = pd.read_csv("next.csv")["push"].to_numpy()[:, None]
    assert (abs(pushes - sb.load(saved).to_dataframe()["push"].to_numpy()).min(axis=1) < 1e-6).all()
    command("fit", "spring-runs/ensemble.nc", "--within", saved, "--model", "stilt", "-o", "e.nc")
    assert sb.load("e.nc").ensemble.space.ends(2) == (0.5, 2)
