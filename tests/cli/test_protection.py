"""No command replaces what it reads or did not write, and none loses a costly result."""

import shlex
import shutil
from pathlib import Path

import pytest
import xarray as xr
from conftest import SAVED, SEEN, TIME, X, Y
from matplotlib.figure import Figure

import stilt_bayes as sb
from stilt_bayes.cli import main

STUDY = """observations = "seen.csv"
[program]
command = ["sh", "-c", "exit 1"]
[ranges]
a = [0, 1]"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, runs):
    """Gives a command's status and messages, once it has checked that no earlier file has changed."""
    monkeypatch.chdir(tmp_path)
    runs.design.to_pandas().to_csv("design.csv")
    for i, series in runs.output.to_pandas().iterrows():
        series.rename("heat").to_csv(f"run_{i}.csv")
    SEEN.to_csv("seen.csv", index=False)
    Path("groups.csv").write_text("run,group\n" + "".join(f"{i},{i % 4}\n" for i in range(20)))
    Path("study.toml").write_text(STUDY)
    Path("link.csv").symlink_to("seen.csv")
    shutil.copy(SAVED / "stilt.nc", "e.nc")
    shutil.copy(SAVED / "calibration.nc", "c.nc")

    def call(line):
        before = {path: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()}
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(line))
        assert {path: path.read_bytes() for path in before} == before
        return stop.value.code, capsys.readouterr().err

    return call


@pytest.mark.parametrize(
    "line",
    [
        "inspect design.csv run_*.csv -o run_3.csv",
        "fit design.csv run_*.csv --within c.nc -o c.nc",
        "validate e.nc --groups groups.csv -o groups.csv",
        "predict e.nc design.csv -o ./design.csv",
        "calibrate e.nc seen.csv --priors c.nc -o c.nc",
        "calibrate e.nc link.csv --projection seen.csv",
        "history-match e.nc seen.csv -o link.csv",
        "propagate e.nc c.nc -o c.nc",
        "study study.toml -o seen.csv",
    ],
)
def test_an_input_is_never_an_output(run, line):
    status, said = run(line)
    assert status == 1
    assert "is an input of this command" in " ".join(said.split())


def test_a_name_that_was_not_given_spares_a_users_file_and_replaces_our_own(run):
    Path("ensemble.nc").write_text("mine")
    assert run("combine design.csv run_*.csv")[0] == 0
    with pytest.raises(SystemExit):
        main(["combine", "design.csv", "run_*.csv"])
    assert sorted(map(str, Path().glob("ensemble*"))) == ["ensemble-2.nc", "ensemble.nc"]
    Path("ensemble.png").write_text("mine")
    assert run("inspect design.csv run_*.csv")[0] == 0
    assert Path("ensemble-2.png").read_bytes().startswith(b"\x89PNG")


def test_a_folder_with_a_users_files_is_refused(run):
    assert "would replace design.csv" in run("demo -o .")[1]
    output = xr.DataArray(Y[..., None] * [1, 2], {"time": TIME, "x": [0, 1]}, ("run", "time", "x"))
    output.to_netcdf("grid.nc", engine="h5netcdf")
    assert run("fit design.csv grid.nc --grid -o . --jobs 1")[0] == 1
    with pytest.raises(sb.InputError, match=r"grid\.nc is a file of yours"):
        sb.fit_many([sb.Ensemble(X, Y)], folder=".", jobs=1)


@pytest.mark.parametrize(("more", "saved"), [("-o p.nc", "p.nc"), ("", "propagation.nc")])
def test_a_result_is_saved_though_a_later_step_fails(run, monkeypatch, more, saved):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(Figure, "savefig", interrupt)
    status, said = run(f"propagate e.nc --samples 64 -o p.png {more}")
    assert status != 0
    assert f"saved in {saved}" in said
    assert sb.load(saved).kind == "propagation"
