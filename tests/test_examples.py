"""The examples, the README's code and the demo run, and the docs name all that is exported."""

import re
import runpy
import shutil
import subprocess
import warnings

import pandas as pd
import pytest
from conftest import ROOT

import stilt_bayes as sb
from stilt_bayes.cli import main


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        monkeypatch.setattr("sys.argv", [name, *map(str, arguments)])
        return runpy.run_path(str(ROOT / "examples" / name))

    return run


def test_the_papers_toy(example):
    assert example("paper_toy.py")["emulator"].log_likelihood == pytest.approx(-464.4824, abs=1e-4)


@pytest.mark.slow
def test_the_papers_korea_and_sicopolis(example, shared):
    korea = example("paper_korea.py", shared / "ensembles" / "korea" / "original")
    assert korea["prediction"].mean[0, 0] == pytest.approx(5.09, abs=0.1)
    sicopolis = example("paper_sicopolis.py", shared / "ensembles" / "sicopolis" / "original")
    assert sicopolis["validation"].coverage == pytest.approx(0.9768, abs=5e-5)


@pytest.mark.slow
def test_warming(example):
    found = example("warming.py")
    lower, upper = found["after"].interval()
    assert found["calibration"].converged
    assert lower[-1] < found["truth"][-1] < upper[-1]
    assert found["after"].std[-1] < found["before"].std[-1]


@pytest.mark.slow
def test_the_models(example):
    found = example("models.py")
    assert found["conjugate"].parameters["beta"].sel(term="a") == pytest.approx(2, abs=0.3)


@pytest.mark.slow
def test_three_sites(example, monkeypatch, float64):
    monkeypatch.setattr(
        "numpyro.enable_x64", lambda: None
    )  # the fixture's does not outlast the test
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ's, of its next version
        found = example("three_sites.py")
    draws, truth = found["sampler"].get_samples(), found["truth"]
    wanted = {"decay": truth["decay"]} | {f"flushing_{k}": v for k, v in truth["flushing"].items()}
    for name, value in wanted.items():
        assert abs(draws[name].mean() - value) < 3 * draws[name].std()
    assert draws["flushing_south"].std() > 2 * draws["flushing_north"].std()
    assert set(wanted) <= set(found["summary"].index)


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_the_lakes_program(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples" / "lake", tmp_path, dirs_exist_ok=True)
    subprocess.run(["cc", "-o", "lake", "lake.c"], cwd=tmp_path, check=True)
    called = {}

    def study(simulator, ranges, observations, **options):
        called.update(output=simulator({"load": 0.12, "loss": 0.3, "recycling": 0.35}))
        called.update(seen=pd.read_csv(observations), design=sb.latin_hypercube(ranges, 50))
        raise sb.RunError("enough")  # the tutorial's test takes a program through a whole study

    monkeypatch.setattr(sb, "study", study)
    with pytest.raises(SystemExit, match="1"):
        main(["study", str(tmp_path / "study.toml")])
    true = called["output"]["phosphorus"].sel(time=called["seen"]["time"].values)
    assert (called["seen"]["value"] - true.values).std() == pytest.approx(0.01, rel=0.3)
    assert called["design"]["load"].median() == pytest.approx((0.02 * 0.3) ** 0.5, rel=0.1)


def test_the_readmes_code(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    exec(code, found := {})
    assert found["prediction"].mean.shape == (1, 250)
    assert (tmp_path / "warming.nc").exists()


@pytest.mark.slow
def test_the_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("stilt_bayes.cli.demo._BATCH", 22)  # two rounds
    with pytest.raises(SystemExit, match="0"):
        main(["demo", "-o", str(tmp_path)])
    assert {"report.html", "surface.png", "stilt.nc", "adaptive.nc"} <= {
        p.name for p in tmp_path.iterdir()
    }
    out, err = capsys.readouterr()
    assert len(out.splitlines()) <= 14
    assert "Round 2: after 36 runs" in err
    assert "The chance of more than 3 K" in out
    assert out.endswith(f"{tmp_path / 'report.html'}\n")


def test_the_reference_names_every_export():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in [*sb.__all__, *sb.plots.__all__] if f"`{name}" not in text] == []
