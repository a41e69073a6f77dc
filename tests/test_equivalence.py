"""Every shape of output × every operation that takes labels × every way to say the same thing.

Each cell states an input twice, and asserts the same answer. A new shape, operation or restatement
is one more entry in its table, and is then crossed with all the others.
"""

import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import TRUTH, X

import stilt_bayes as sb
from stilt_bayes.io.observations import read_observations

YEARS = np.arange(2000, 2006)
LAT = xr.DataArray([-60.0, -10, 25, 70], dims="lat", attrs={"units": "degrees_north"})
LON = xr.DataArray([20.0, 140, 260], dims="lon", attrs={"units": "degrees_east"})
TIME = xr.DataArray(pd.to_datetime([f"{year}-07-01" for year in YEARS]), dims="time")
DEPTH = xr.DataArray([100.0, 400, 1500], dims="depth", attrs={"units": "m"})
SITE = xr.DataArray(["Oslo", "Lima", "Cork"], dims="station")
SHAPES = {
    "scalar": {"level": []},
    "series": {"level": [TIME]},
    "profile": {"level": [DEPTH]},
    "stations": {"level": [TIME, SITE]},
    "map": {"level": [LAT, LON]},
    "map through time": {"level": [TIME, LAT, LON]},
    "several variables": {"level": [TIME], "snow": [LAT, LON], "rain": []},
    "waves": {"level": [TIME, LAT, LON]},
}


def simulate(shape, x):
    """No two values are alike, so that any mix-up shows."""
    random, found = np.random.default_rng(0), xr.Dataset()
    for name, axes in SHAPES[shape].items():
        a, b, c = random.uniform(1, 2, (3, *(axis.size for axis in axes)))
        values = [c + np.sin(a * one[0]) + b * one[1] / 10 for one in x]
        coords = {axis.dims[0]: axis for axis in axes}
        found[name] = xr.DataArray(values, coords, ("run", *coords), attrs={"units": "m"})
    return found


def ensemble(output, rows=slice(None)):
    design = pd.DataFrame(X, pd.RangeIndex(len(X), name="run"), ["a", "b"])[rows]
    if isinstance(output, xr.Dataset):
        return sb.Ensemble(design, output)
    return sb.read_ensemble(design, output, variable="all")


@functools.cache
def output_of(shape):
    return simulate(shape, X).assign_coords(run=np.arange(len(X)))


def wave(shape, rows, restate=lambda x: x):
    return ensemble(restate(output_of(shape).isel(run=rows)), rows)


@functools.cache
def runs_of(shape):
    if shape != "waves":
        return ensemble(output_of(shape))
    later = wave(shape, slice(12, None), lambda x: in_millimetres(shuffled(from_the_date_line(x))))
    return sb.combine([wave(shape, slice(12)), later])


@functools.cache
def emulator_of(shape):
    return sb.fit(runs_of(shape), model="conjugate")


def truth_of(shape, factor=1.0):
    """One run's output, times some factor."""
    truth = simulate(shape, TRUTH).isel(run=0)
    return truth.map(lambda array: array.copy(data=factor * array.values), keep_attrs=True)


# Restatements. Each takes a Dataset.


def in_millimetres(data):
    return data.assign(
        {k: x.copy(data=1000 * x.values).assign_attrs(units="mm") for k, x in data.items()}
    )


def shuffled(data):
    return data.isel({dim: np.roll(range(size), 1)[::-1] for dim, size in data.sizes.items()})


def transposed(data):
    return data[list(data)[::-1]].transpose(*list(data.dims)[::-1])


def from_the_date_line(data):
    return data.assign_coords(lon=data.lon.copy(data=(data.lon.values + 180) % 360 - 180)).sortby(
        "lon"
    )


def with_long_names(data):
    return data.rename(lat="latitude", lon="longitude")


def in_kilometres(data):
    return data.assign_coords(depth=("depth", data.depth.values / 1000, {"units": "km"}))


def in_single_precision(data):
    return data.assign_coords(lat=data.lat.copy(data=data.lat.values + 2e-6).astype("float32"))


def without_leap_days(data):
    return data.convert_calendar("noleap")


def in_capitals(data):
    return data.rename({name: name.upper() for name in data})


def as_netcdf(data, folder):
    """With its times counted in hours from another epoch."""
    encoding = {"time": {"units": "hours since 1950-01-01"}} if "time" in data.dims else {}
    data.to_netcdf(folder / "data.nc", engine="h5netcdf", encoding=encoding)
    return folder / "data.nc"


def as_csv(data, folder):
    """With a row for each value, and units in the header."""
    (name,) = data
    table = (
        data[name].to_dataframe().reset_index()
        if data.dims
        else pd.DataFrame({name: [data[name].item()]})
    )
    table = table.rename(columns={name: f"{name} (m)", "depth": "depth (m)"})
    table.sample(frac=1, random_state=0).to_csv(folder / "data.csv", index=False)
    return folder / "data.csv"


def in_a_udunits_spelling(data):
    return data.assign(
        {
            k: x.copy(data=x.values / 0.3048e-3).assign_attrs(units="1e-3 ft")
            for k, x in data.items()
        }
    )


def with_copied_rows(data, folder):
    table = pd.read_csv(path := as_csv(data, folder))
    pd.concat([table, table[::2]]).to_csv(path, index=False)
    return path


def with_a_column_of_units(data, folder):
    """Every other row is in centimetres."""
    (name,), table = data, pd.read_csv(path := as_csv(data, folder))
    values, odd = table.pop(f"{name} (m)"), table.index % 2 == 1
    table[name], table["unit"] = values * np.where(odd, 100, 1), np.where(odd, "cm", "m")
    table.to_csv(path, index=False)
    return path


def on_a_twelve_hour_clock(data, folder):
    table = pd.read_csv(path := as_csv(data, folder))
    table.rename(columns={"time": "date"}).assign(time="12:00 AM").to_csv(path, index=False)
    return path


# Each with the dimension that it needs: None for no need, and ... for any.
RESTATEMENTS = {
    in_millimetres: None,
    shuffled: ...,
    transposed: ...,
    from_the_date_line: "lon",
    with_long_names: "lon",
    in_kilometres: "depth",
    in_single_precision: "lat",
    without_leap_days: "time",
    in_capitals: None,
    in_a_udunits_spelling: None,
}
FILES = {as_netcdf: None, as_csv: None}
TABLES = {with_copied_rows: None, with_a_column_of_units: None, on_a_twelve_hour_clock: "time"}


# Operations. Each takes a shape and a restatement, and gives numbers.


def misfits(shape, observations, **options):
    """Each run's log-likelihood, which any value, weight or error that is out of place changes."""
    runs = runs_of(shape)
    seen, found = read_observations(observations, runs, **options)[0], 0
    assert len(seen) == len(runs.columns)
    for i, part in seen.parts.items():
        misses = part.value - runs.y[:, runs.columns.slices[i]] @ part.weights.T
        covariance = (
            np.diag(part.noise.sd**2) if part.noise.covariance is None else part.noise.covariance
        )
        found += np.sum(misses * np.linalg.solve(covariance, misses.T).T, axis=1)
    return found


def by_variable(data):
    return dict(data) if len(data) > 1 else data[next(iter(data))]


def observations(shape, restate):
    """Their sd is given apart, with its own unit."""
    return misfits(shape, restate(truth_of(shape)), sd=xr.DataArray(0.1, attrs={"units": "m"}))


def sds(shape, restate):
    return misfits(shape, truth_of(shape), sd=by_variable(restate(truth_of(shape, 0.1))))


def covariances(shape, restate):
    def matrix(sd):
        sds = sd.to_series() if sd.ndim else pd.Series([sd.item()])
        table = pd.DataFrame(np.outer(sds, sds) * (1 + np.eye(len(sds))), sds.index, sds.index)
        table.attrs["units"] = f"{sd.units}2"
        if "depth" in sd.dims:
            table = table.rename_axis(f"depth ({sd.depth.units})")
        return table

    each = {name: matrix(sd) for name, sd in restate(truth_of(shape, 0.1)).items()}
    return misfits(shape, truth_of(shape), covariance=each)


def thresholds(shape, restate):
    prediction = emulator_of(shape).predict(TRUTH)
    found = prediction.probability(above=by_variable(restate(truth_of(shape))))
    chances = np.concatenate(
        [x.values.ravel() for x in (found.values() if len(SHAPES[shape]) > 1 else [found])]
    )
    assert np.ptp(np.r_[chances, 0.5]) > 0.01
    assert 0 < np.median(chances) < 1
    return chances


def discrepancies(shape, restate):
    stated = by_variable(restate(truth_of(shape, 0.1)))
    match = sb.history_match(
        emulator_of(shape), truth_of(shape), sd=0.01, discrepancy=stated, cutoff=9, samples=1
    )
    return match.implausibility(X).values


def matches_within(shape, restate):
    """The earlier wave's runs are restated. They size the default discrepancy of the later one."""
    options = {"sd": xr.DataArray(0.01, attrs={"units": "m"}), "cutoff": 9, "samples": 1}
    earlier = sb.fit(ensemble(restate(output_of(shape))), model="conjugate")
    within = sb.history_match(earlier, truth_of(shape), discrepancy=1e9, **options)
    match = sb.history_match(emulator_of(shape), truth_of(shape), within=within, **options)
    return match.implausibility(X).values


def later_waves(shape, restate):
    runs = sb.combine([wave(shape, slice(8)), wave(shape, slice(8, None), restate)])
    return runs.y[np.argsort(runs.ids)]


def formulas(shape, restate):
    """Means and sums, over time and then over places."""
    runs, found = ensemble(restate(output_of(shape))), []
    for name in runs.variables:
        for kind in ("mean", "sum"):
            variable = runs[name]
            if "time" in variable.output.dims:
                variable = variable.derive(f"{kind}(2001:2004)")
            variable = variable.derive(f"{kind}()") if variable.output.ndim > 1 else variable
            size = {"m": 1, "mm": 1000, "1e-3 ft": 1 / 0.3048e-3}[runs[name].output.units]
            found.append(variable.output.sortby("run").values / size)
    return np.sort(found, axis=0)


OPERATIONS = {
    observations: RESTATEMENTS | FILES | TABLES,
    sds: RESTATEMENTS,
    covariances: RESTATEMENTS,
    thresholds: RESTATEMENTS,
    discrepancies: RESTATEMENTS,
    matches_within: {in_millimetres: None, shuffled: ...},
    later_waves: RESTATEMENTS | FILES,
    formulas: RESTATEMENTS | FILES,
}
SLOW = thresholds, discrepancies, matches_within


def cells():
    for shape, variables in SHAPES.items():
        dims = {axis.dims[0] for axes in variables.values() for axis in axes}
        for operation, restatements in OPERATIONS.items():
            for restate, needs in restatements.items():
                applies = needs is None or needs in dims or (needs is ... and dims)
                if applies and (restate not in (as_csv, *TABLES) or len(variables) == 1):
                    name = f"{shape}: {operation.__name__} {restate.__name__}"
                    marks = [pytest.mark.slow] if operation in SLOW else []
                    yield pytest.param(shape, operation, restate, id=name, marks=marks)


@functools.cache
def as_first_stated(shape, operation):
    return operation(shape, lambda data: data)


@pytest.mark.parametrize(("shape", "operation", "restate"), list(cells()))
def test_the_same_thing_said_another_way_has_the_same_answer(shape, operation, restate, tmp_path):
    if restate in FILES | TABLES:
        restate = functools.partial(restate, folder=tmp_path)
    np.testing.assert_allclose(operation(shape, restate), as_first_stated(shape, operation), 1e-6)


@pytest.mark.parametrize("shape", ["series", "stations", "map through time"])
@pytest.mark.parametrize("times", [range(0, 101, 10), [0, 1, 2, 5, 10, 20, 50, 100], [100, 0, 70]])
def test_the_mean_of_a_line_is_its_middle_at_any_times(shape, times):
    start = output_of(shape)["level"].isel(time=0, drop=True)
    line = start + xr.DataArray(np.array(times), {"time": list(times)})
    middle = ensemble(line.to_dataset(name="level")).derive("mean(0:100)").output
    np.testing.assert_allclose(middle, start + 50)
