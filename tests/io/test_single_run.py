"""Whatever a simulator returns or writes becomes the ensemble that the same data would be as a whole."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import TIME, X, Y, quietly

import stilt_bayes as sb
from stilt_bayes.io import single_run
from stilt_bayes.io.layout.hints import Hints
from stilt_bayes.io.single_run import RunReading

DESIGN = pd.DataFrame(X, pd.RangeIndex(1, 21, name="run"), ["a", "b"])
DATES = pd.date_range("2000-01-01", periods=12, freq="MS")
NO_LEAP = xr.date_range("2300-01-01", periods=12, freq="MS", calendar="noleap")


def stored(output):
    return single_run.decode(single_run.encode(single_run.as_dataset(output)))


def gathered(outputs, hints=None):
    runs = {i: stored(output) for i, output in enumerate(outputs, 1)}
    return sb.Ensemble(DESIGN, single_run.stacked(runs, hints or Hints()).reindex(run=DESIGN.index))


SERIES = {
    "series": lambda y: pd.Series(y, TIME, name="heat (K)"),
    "years": lambda y: pd.Series(y, pd.Index(TIME, name="year"), name="heat (K)"),
    "array": lambda y: xr.DataArray(y, {"time": TIME}, "time", "heat", {"units": "K", "odd": None}),
    "dataset": lambda y: xr.Dataset({"heat": ("time", y, {"units": "K"})}, {"time": TIME}),
    "table": lambda y: pd.DataFrame({"time": TIME, "heat (K)": y}),
    "indexed": lambda y: pd.DataFrame({"heat (K)": y}, TIME),
    "dict": lambda y: {"time": TIME, "heat (K)": y},
}


@pytest.mark.parametrize("form", SERIES)
def test_a_series_in_any_form(form):
    found = gathered(map(SERIES[form], Y))
    assert (found.variable.name, found.variable.unit) == ("heat", "K")
    assert np.array_equal(found.y, Y)
    assert np.array_equal(found.axis.labels, TIME)


@pytest.mark.parametrize("times", [DATES, NO_LEAP], ids=["dates", "noleap"])
def test_dates_and_their_bounds_are_kept(times):
    ends = np.stack([times.values, times.shift(1, "MS").values], axis=1)

    def run(y, dims=("time",)):
        data = xr.Dataset({"a/b": (dims, y), "time_bnds": (("time", "nv"), ends)}, {"time": times})
        return data.rename({"a/b": "rain/day"})

    found, whole = gathered(map(run, Y)), sb.Ensemble(DESIGN, run(Y, ("run", "time")))
    assert found.variables == ["rain/day"]
    assert found.axis.text == whole.axis.text
    assert np.array_equal(found.axis.offsets, whole.axis.offsets)


def test_numbers_several_variables_and_maps():
    assert np.array_equal(gathered(Y[:, 0]).y, Y[:, :1])
    both = gathered({"heat": pd.Series(y, TIME), "peak (m)": y.max()} for y in Y)
    assert both.variables == ["heat", "peak"]
    assert np.array_equal(both["peak"].y[:, 0], Y.max(axis=1))
    assert gathered(pd.Series({"low": y.min(), "high": y.max()}) for y in Y).variables == [
        "low",
        "high",
    ]
    grid = {"lat": [50.0, 60, 70], "lon": [0.0, 10, 20, 30]}
    maps = gathered(xr.DataArray(y.reshape(3, 4), grid, name="ice") for y in Y)
    assert np.array_equal(maps.output.transpose("run", "lat", "lon"), Y.reshape(20, 3, 4))


def test_runs_that_end_early_or_are_unlike_the_rest_have_failed():
    outputs, hints = [pd.Series(y, TIME, name="heat (K)") for y in Y], Hints()
    outputs[0], outputs[5] = outputs[0].iloc[:4], outputs[5].rename("heat (mK)")
    found = gathered(outputs, hints)
    assert list(found.failed.index) == [1, 6]
    assert np.array_equal(found.y, np.delete(Y, [0, 5], axis=0))
    assert "run 6, whose output is heat (mK)" in hints.doubts[0]


def test_runs_with_their_own_steps_are_interpolated():
    steps = [np.r_[0, np.sort(np.random.default_rng(i).random(60)), 1] for i in range(20)]
    with quietly():
        found = gathered(pd.Series(x[0] + x[1] * t, t) for x, t in zip(X, steps))
    assert np.allclose(found.y, X[:, :1] + X[:, 1:] * found.axis.labels)


@pytest.mark.parametrize(
    ("output", "words"),
    [
        (None, "not None"),
        (np.ones((3, 4)), "names its dimensions"),
        (np.full(3, np.nan), "no finite value"),
        (pd.Series([1.0, 2], [5.0, 5.0]), "5"),
    ],
)
def test_output_that_cannot_be_used(output, words):
    with pytest.raises(sb.InputError, match=words):
        stored(output)


def test_files_are_read_as_read_ensemble_reads_them(put, tmp_path):
    named = put("a.csv", "year;heat (K);ice;status\n2000;1,5;3;ok\n2001;-999;4;ok\n2002;2,5;5;ok\n")
    found = RunReading(missing=-999).read({"": named})
    assert np.array_equal(found["heat"], [1.5, np.nan, 2.5], equal_nan=True)
    assert (list(found), found["heat"].units) == (["heat", "ice"], "K")
    assert list(RunReading(variable="ice").read({"": named})) == ["ice"]
    fortran = put("b.txt", "  0.0  1.0D+00\n  0.5  2.5D-01\n  1.0  3.0D+00\n")
    assert RunReading().read({"flow": fortran})["flow"].sel(time=0.5) == 0.25
    assert RunReading().read({"": put("c.txt", "3.25\n")})["output"] == 3.25
    data = xr.Dataset({"t": (("time", "depth"), Y[:3, :2])}, {"time": TIME[:3], "depth": [0, 50]})
    data.to_netcdf(tmp_path / "d.nc", engine="h5netcdf")
    deep = RunReading(select={"depth": 50}).read({"": tmp_path / "d.nc"})
    assert np.array_equal(deep["t"], Y[:3, 1])
