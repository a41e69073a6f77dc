"""A short run through every dependency. CI repeats it with the lowest versions that are allowed."""

import pandas as pd
import pytest
import xarray as xr
from conftest import X, Y, quietly

import stilt_bayes as sb
from stilt_bayes.cli import main


def test_fit_save_load_and_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    time = xr.date_range("2000-02-25", periods=12, calendar="360_day", use_cftime=True)
    output = xr.DataArray(Y, {"time": time}, ("run", "time"), "heat", {"units": "K"})
    output.to_netcdf("output.nc", engine="h5netcdf")
    pd.DataFrame(X, columns=["a", "é"]).to_csv("design.csv", index=False, encoding="cp1252")
    with pytest.raises(SystemExit, match="0"):
        main(
            ["fit", "design.csv", "output.nc", "--method", "nuts", "--chains", "2", "--draws", "25"]
        )
    emulator = sb.load("emulator.nc")
    with quietly():
        match = sb.history_match(emulator, {"time": time, "value (mK)": 1000 * Y[0]}, sd=50)
        page = sb.report(emulator, history_match=match).read_text("utf-8")
    assert match.implausibility(X[0]) < match.cutoff
    assert "Verdict" in page
