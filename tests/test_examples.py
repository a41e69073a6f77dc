"""The examples give the right answers. Those of the gallery assert theirs, when the site is built."""

import runpy
import warnings

import pytest
from conftest import ROOT
from numpyro.infer import MCMC


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("matplotlib.pyplot.show", lambda: None)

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
def test_the_models(example):
    found = example("models.py")
    assert found["conjugate"].parameters["beta"].sel(term="a") == pytest.approx(2, abs=0.3)


@pytest.mark.slow
def test_three_sites(example, monkeypatch, float64):
    def one_chain(kernel, **options):  # the second would double the time, and run no other code
        return MCMC(kernel, **options | {"num_chains": 1})

    monkeypatch.setattr("numpyro.infer.MCMC", one_chain)
    # The fixture's 64 bits, unlike the example's, do not outlast the test.
    monkeypatch.setattr("numpyro.enable_x64", lambda: None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ's, of its next version
        found = example("three_sites.py")
    draws, truth = found["sampler"].get_samples(), found["truth"]
    wanted = {"decay": truth["decay"]} | {f"flushing_{k}": v for k, v in truth["flushing"].items()}
    for name, value in wanted.items():
        assert abs(draws[name].mean() - value) < 3 * draws[name].std()
    assert draws["flushing_south"].std() > 2 * draws["flushing_north"].std()
    assert set(wanted) <= set(found["summary"].index)
