"""One emulator of a map."""

import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import BRIEF, TRUTH, X, quietly

import stilt_bayes as sb

NORTH, EAST = np.linspace(0, 5, 6), np.linspace(0, 14, 8)


def dome(x):
    """A map whose margin moves with the inputs."""
    a, b = x[:, :1, None], (x[:, 1:, None] - 10) / 10
    values = 3 + np.sin(2 * a + EAST / 6) + b**2 * NORTH[:, None] / 3
    values[:, 0, 0], values[x[:, 0] < 0.3, 0, 1] = np.nan, np.nan
    coords = {"y": ("y", NORTH, {"units": "km"}), "x": ("x", EAST, {"units": "km"})}
    return xr.DataArray(values, coords, ("run", "y", "x"), "speed", {"units": "m/s"})


@functools.cache
def mapped():
    noise = 0.003 * np.random.default_rng(0).standard_normal((20, 1, 8))
    with xr.set_options(keep_attrs=True):
        return sb.fit(sb.Ensemble(X, dome(X) + noise, inputs=["a", "b"]))


def test_a_map_comes_back_with_its_coordinates_mask_and_unit(points, tmp_path):
    emulator, wanted = mapped(), dome(points)
    found = emulator.predict(points)
    assert emulator.model == "adaptive"
    assert "stilt's model is for series" in emulator.notes[0]
    assert (found.mean.dims, found.mean.units, found.mean.x.units) == (
        ("point", "y", "x"),
        "m/s",
        "km",
    )
    np.testing.assert_allclose(found.mean, wanted, atol=0.03)
    emulator.save(tmp_path / "e.nc")
    again = sb.load(tmp_path / "e.nc")
    xr.testing.assert_identical(again.ensemble.output, emulator.ensemble.output)
    xr.testing.assert_identical(again.predict(points).std, found.std)
    drawn = found.sample(500).isel(point=0)
    assert xr.corr(drawn[:, 3, 4], drawn[:, 4, 4]) > 0.5  # the noise is the same along y
    with pytest.raises(sb.InputError, match="Leave out model="):
        sb.fit(emulator.ensemble, model="stilt")


def test_a_value_that_a_run_lacks_is_not_scored():
    found = sb.cross_validate(mapped(), refit=False)
    errors = (found.mean - mapped().ensemble.output).values
    assert np.isnan(errors[:, 0, 1]).sum() == 6
    assert found.rmse == pytest.approx(np.sqrt(np.nanmean(errors**2)))


@pytest.mark.parametrize("form", ["netcdf", "files", "zarr", "long"])
def test_a_field_is_read_from_any_layout(form, tmp_path):
    field = dome(X).assign_coords(run=np.arange(20))
    design = pd.DataFrame(X, pd.RangeIndex(20, name="run"), ["a", "b"])
    path = (
        tmp_path / {"netcdf": "f.nc", "files": "run_*.nc", "zarr": "f.zarr", "long": "f.csv"}[form]
    )
    if form == "files":
        for run in range(20):
            one_run = field[run].drop_vars("run").assign_coords(lat=field.y + field.x / 9)
            one_run.to_netcdf(tmp_path / f"run_{run}.nc", engine="h5netcdf")
    elif form == "long":
        field.to_dataframe().dropna().sample(frac=1, random_state=0).to_csv(path)
    elif form == "zarr":
        field.to_zarr(path, zarr_format=2, consolidated=False)
    else:
        field.transpose("y", "run", "x").to_netcdf(path, engine="h5netcdf")
    found = sb.read_ensemble(design, str(path)).output
    np.testing.assert_allclose(found.transpose(*field.dims), field)


def test_a_map_through_time_is_interpolated_and_derived(points):
    field = (dome(X) * xr.DataArray([1.0, 2, 3], {"time": [2000, 2010, 2020]})).rename("speed")
    emulator = sb.fit(sb.Ensemble(X, field), model="conjugate")
    found = emulator.predict(points, time=[2005])
    np.testing.assert_allclose(found.mean.isel(time=0), 1.5 * dome(points), atol=0.05)
    assert emulator.ensemble.derive("max()").output.dims == ("run", "y", "x")


@pytest.mark.slow
def test_a_study_of_a_map(tmp_path):
    emulator, truth = mapped(), dome(TRUTH)[0]
    stations = pd.DataFrame({"x": [1.0, 7.3, 13, 4], "y": [4.5, 2.2, 1, 3]})
    at = {name: xr.DataArray(column.to_numpy()) for name, column in stations.items()}
    stations["value"] = truth.interp(at).values
    for seen in (stations, truth):
        with quietly():
            found = sb.calibrate(emulator, seen, sd=0.02, **BRIEF)
        table = found.summary()[:2]
        assert (np.abs(table["mean"] - TRUTH[0]) < 3 * table["sd"]).all()
        assert (table["narrowed"] < 0.6).all()
    assert np.abs(found.predict().mean - truth).max() < 0.1
    match = sb.history_match(emulator, truth, sd=0.02)
    assert match.implausibility(TRUTH) < match.cutoff < match.implausibility([0.8, 16])
    indices = sb.sensitivity(emulator, samples=256)
    assert indices.total.sel(input="b", y=0).max() < 0.02 < indices.total.sel(input="b", y=5).min()
    results = {"calibration": found, "sensitivity": indices, "propagation": sb.propagate(emulator)}
    validation = sb.cross_validate(emulator, refit=False)
    page = sb.report(emulator, tmp_path / "r.html", validation=validation, **results)
    assert page.read_text("utf-8").count("<img") == 15
    mesh = sb.plots.prediction(emulator.predict(TRUTH))[0].collections[0]
    np.testing.assert_allclose(mesh.get_array().filled(np.nan), truth, atol=0.03)


@pytest.mark.parametrize("wrong", ["about 2", np.inf])
def test_a_damaged_coordinate_makes_no_new_place(wrong):
    table = dome(X).assign_coords(run=np.arange(20)).to_dataframe().dropna().reset_index()
    table["x"] = table["x"].astype(object).where(table.index != 5, wrong)
    with pytest.raises(sb.InputError, match="about 2|rows lack"):
        sb.Ensemble(X, table)
