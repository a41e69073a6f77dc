"""A station's value, and a map's mean and sum, on every kind of grid."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import X

import stilt_bayes as sb
from stilt_bayes.io.observations import read_observations

EARTH = 4 * np.pi * 6.371e6**2


def field(lat, lon):
    return 3 + np.sin(np.radians(lat)) + np.cos(np.radians(lat)) * np.sin(np.radians(lon + 20))


def runs_on(coords, values=field, unit="m"):
    grid = xr.Dataset(coords=coords)
    pattern = values(grid["lat"], grid["lon"]) + 0 * grid["lon"]
    output = xr.DataArray(X[:, 0], dims="run") * pattern
    return sb.Ensemble(X, output.rename("snow").assign_attrs(units=unit))


def turned(lat, lon):
    """A grid of 2° around a point, whose axes are not north and east."""
    i, j = 2.0 * np.mgrid[-10:11, -12:13]
    return lat + 0.8 * i + 0.6 * j, (lon - 0.6 * i + 0.8 * j + 180) % 360 - 180


CELLS = np.array(turned(40, 0)).reshape(2, -1) + np.random.default_rng(0).uniform(-0.5, 0.5, 525)
GLOBE = {"lat": np.arange(-89.0, 90, 2), "lon": np.arange(1.0, 360, 2)}
# Each with the longitude of its middle, which lies on a seam.
GRIDS = {
    "global": (GLOBE, 0),
    "global from the date line": ({"lat": GLOBE["lat"][::-1], "lon": GLOBE["lon"] - 180}, 180),
    "regional": ({"lat": np.arange(20.0, 60, 2), "lon": np.arange(-19.0, 20, 2) % 360}, 0),
    "curvilinear": (dict(zip(("lat", "lon"), ((("j", "i"), x) for x in turned(40, 180)))), 180),
    "unstructured": ({"lat": ("cell", CELLS[0]), "lon": ("cell", CELLS[1] % 360)}, 0),
}


@pytest.mark.parametrize("first", [0, -180])
@pytest.mark.parametrize("grid", GRIDS)
def test_a_station_is_interpolated_by_its_place(grid, first):
    (coords, middle), random = GRIDS[grid], np.random.default_rng(1)
    lat, lon = random.uniform(32, 48, 40), middle + np.r_[random.uniform(-8, 8, 38), -0.3, 0.4]
    table = pd.DataFrame({"latitude": lat, "longitude": (lon - first) % 360 + first, "value": 1.0})
    runs = runs_on(coords)
    seen = read_observations(table, runs)[0]
    np.testing.assert_allclose(seen.weights @ runs.y[0] / X[0, 0], field(lat, lon), atol=1e-3)


@pytest.mark.parametrize("grid", ["regional", "curvilinear", "unstructured"])
def test_a_station_outside_a_region_is_left_out(grid):
    coords, middle = GRIDS[grid]
    table = pd.DataFrame({"lat": [40, 40, -40], "lon": [middle, middle + 90, middle], "value": 1.0})
    seen, notes = read_observations(table, runs_on(coords))
    assert list(seen.parts[0].row) == [1]
    assert "2 observations where the runs have no values" in " ".join(notes)


def test_a_mean_and_a_sum_over_the_globe_are_weighted_by_area():
    runs = runs_on(GLOBE, lambda lat, lon: np.sin(np.radians(lat)) ** 2, "kg m-2")
    mean, total = runs.derive("mean()"), runs.derive("sum()")
    np.testing.assert_allclose(mean.output, X[:, 0] / 3, rtol=1e-3)
    np.testing.assert_allclose(total.output, EARTH * X[:, 0] / 3, rtol=1e-3)
    assert total.output.units == "kg"
    assert "area" in " ".join(mean.notes)


def test_the_areas_of_cells_are_used_where_they_are_given():
    areas = np.arange(1.0, 526)
    runs = runs_on(GRIDS["unstructured"][0] | {"cell_area": ("cell", areas)})
    exact = X[:, 0] * np.average(field(*CELLS), weights=areas)
    np.testing.assert_allclose(runs.derive("mean()").output, exact)
