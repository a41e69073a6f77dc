"""NetCDF files are read as the netCDF4 library and the CF conventions read them."""

import warnings

import numpy as np
import pytest
import xarray as xr
from conftest import TIME, X, Y

import stilt_bayes as sb


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize(
    ("kind", "attrs", "bad"),
    [
        ("f4", {}, None),
        ("i4", {}, None),
        ("i2", {"scale_factor": 0.001}, None),
        ("f4", {"missing_value": np.float32(-5)}, None),
        ("f8", {"valid_range": [0.0, 100.0]}, -1),
        ("f4", {"valid_max": np.float32(50)}, 51),
        ("i2", {"scale_factor": 0.001, "valid_min": np.int16(1000)}, 0.5),
    ],
    ids=str,
)
def test_marks_of_missing_data(tmp_path, form, kind, attrs, bad):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        netCDF4 = pytest.importorskip("netCDF4")
        with netCDF4.Dataset(path := tmp_path / "o.nc", "w", format=form) as file:
            file.createDimension("run", 20), file.createDimension("time", 12)
            variable = file.createVariable("y", kind, ("run", "time"))
            variable.setncatts(attrs)
            y = Y * (1000 if kind == "i4" else 1)
            variable[1:], variable[0, :4] = y[1:], y[0, :4]
            if bad is not None:
                variable[0, 4:] = bad
            wanted = variable[:]
    assert wanted.mask.sum() == 8
    np.testing.assert_allclose(sb.read_ensemble(X, path).output, wanted[1:], rtol=1e-6)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_char_arrays_and_a_plain_variable_as_time(tmp_path, engine):
    time = ("step", 30.0 * np.arange(12), {"units": "days since 2000-01-01"})
    bed = ("run", np.array(["rock  ", "sand"] * 10, dtype="S"))
    data = xr.Dataset({"y": (("run", "step"), Y), "time": time, "a": ("run", X[:, 0]), "bed": bed})
    data.to_netcdf(tmp_path / "all.nc", engine=engine)
    found = sb.read_ensemble(tmp_path / "all.nc")
    assert found.categories == {"bed": ["rock", "sand"]}
    assert str(found.output["time"].values[1]).startswith("2000-01-31")


def test_a_run_that_stops_before_2262_among_others_that_do_not(tmp_path):
    for i, y in enumerate(Y):
        count = 5 if i == 3 else 12
        time = ("time", 1e4 * np.arange(count), {"units": "days since 2015-01-01"})
        data = xr.Dataset({"y": ("time", y[:count])}, {"time": time})
        data.to_netcdf(tmp_path / f"run{i}.nc", engine="scipy")
    np.testing.assert_array_equal(sb.read_ensemble(X, tmp_path / "*.nc").output, np.delete(Y, 3, 0))


def test_a_grids_run_files_are_brought_to_one_unit(tmp_path):
    for i, y in enumerate(Y):
        values, unit = (1000 * y, "mm") if i % 2 else (y, "m")
        data = xr.Dataset(
            {"y": (("time", "lat"), np.c_[values, values], {"units": unit})}, {"time": TIME}
        )
        data.to_netcdf(tmp_path / f"run{i}.nc", engine="scipy")
    np.testing.assert_allclose(sb.read_grid(X, tmp_path / "*.nc")[1,].output, Y)
