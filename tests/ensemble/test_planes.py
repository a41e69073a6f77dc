"""The planes of a grid, which figures and the explorer show as maps."""

import itertools

import numpy as np
import pytest
import xarray as xr

from stilt_bayes.ensemble.axes.places import Places


@pytest.mark.parametrize(("north", "east"), [("lat", "lon"), ("y", "x")])
def test_a_map_is_horizontal_and_has_the_right_values_however_the_grid_is_stored(north, east):
    sizes, random = {"band": 2, "depth": 5, north: 3, east: 4}, np.random.default_rng(0)
    coords = {dim: 10.0 * np.arange(size) for dim, size in sizes.items()}
    field = xr.DataArray(random.normal(size=list(sizes.values())), coords).where(lambda x: x > -1)
    for order in itertools.permutations(sizes):
        stored = field.transpose(*order)
        places, values = Places(stored.notnull()), stored.values[stored.notnull().values]
        cell = random.integers(len(places))
        level = {dim: places.values_of(dim)[cell] for dim in order if dim in ("band", "depth")}
        plane, words = places.plane(values, cell)
        xr.testing.assert_equal(plane, field.sel(level))
        assert words == ", ".join(f"{dim} {value:g}" for dim, value in level.items())
        assert np.sum(places.levels == places.levels[cell]) == plane.count()
        assert places.plane(values)[0].count() == field.count([north, east]).max()


def test_where_no_name_is_horizontal_a_map_spans_the_longest_dimensions():
    places = Places(xr.DataArray(np.ones((6, 7, 2), dtype=bool), dims=("row", "column", "layer")))
    assert places.plane(np.zeros(len(places)))[0].dims == ("row", "column")
