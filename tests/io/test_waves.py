"""Several waves of runs as one ensemble."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import TIME, X, Y, labelled

import stilt_bayes as sb


def test_waves_are_joined_by_name_whatever_their_ids(tmp_path):
    first = labelled(X[:10], Y[:10], TIME)
    output = np.where(np.arange(10)[:, None] == 4, np.nan, Y[10:])
    second = sb.Ensemble({"B": X[10:, 1], "a": X[10:, 0]}, output[:, :0:-1], TIME[:0:-1])
    found, ran = sb.combine([first, second, first]), np.arange(20) != 14
    np.testing.assert_array_equal(found.design, X[ran])
    np.testing.assert_array_equal(found.output, Y[ran, 1:])
    assert (found.output.name, found.output.units, found.space.units) == ("heat", "K", ["", "m"])
    assert list(found.ids[9:11]) == ["9", "0_wave2"]
    assert found.failed.to_dict("index") == {"4_wave2": {"a": X[14, 0], "b": X[14, 1]}}
    assert "10 runs that an earlier wave has too" in repr(found)
    found.with_failed().to_netcdf(tmp_path / "all.nc", engine="h5netcdf")
    again = sb.read_ensemble(tmp_path / "all.nc")
    xr.testing.assert_identical(again.output, found.output)
    pd.testing.assert_frame_equal(again.failed, found.failed)


def test_categories_and_masks_are_united():
    def wave(rows, beds, hole):
        field = xr.DataArray(Y[rows].reshape(-1, 3, 4).copy(), dims=("run", "y", "x"))
        field[:, 0, hole] = np.nan
        both = xr.Dataset({"speed": field, "mass": field.sum(["y", "x"])})
        return sb.Ensemble({"a": X[rows, 0], "bed": beds * 5}, both)

    waves = wave(slice(10), ["rock", "till"], 0), wave(slice(10, 20), ["ice", "rock"], 1)
    found = sb.combine(waves)
    assert list(found.space.table(found.x)["bed"][8:12]) == ["rock", "till", "ice", "rock"]
    for name in ("speed", "mass"):
        wanted = np.concatenate([wave.output[name] for wave in waves])
        np.testing.assert_array_equal(found.output[name], wanted)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"inputs": ["a", "c"]}, "has the inputs a, c"),
        ({"units": {"b": "kg"}}, "b in kg.*no conversion"),
        ({"variable": "mass"}, "has the variable mass"),
        ({"time": TIME + 100}, "no time"),
    ],
)
def test_waves_that_differ_are_refused(runs, options, words):
    other = sb.Ensemble(X + 0.01, Y, **({"time": TIME, "inputs": ["a", "b"]} | options))
    with pytest.raises(sb.InputError, match=words):
        sb.combine([runs, other])


def test_a_wave_whose_new_runs_all_failed_keeps_its_failures():
    output = np.where(np.arange(12)[:, None] < 10, Y[:12], np.nan)
    found = sb.combine([labelled(X[:10], Y[:10], TIME), labelled(X[:12], output, TIME)])
    np.testing.assert_array_equal(found.design, X[:10])
    np.testing.assert_array_equal(found.failed, X[10:12])
