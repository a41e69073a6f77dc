"""The areas of a map's cells, by which its means and sums are weighted."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from stilt_bayes.ensemble.labels.alignment import on_sphere
from stilt_bayes.ensemble.labels.roles import Role

_RADIUS = 6_371_000.0  # of the Earth, in metres


class Areas(NamedTuple):
    """Of each cell."""

    values: xr.DataArray
    unit: str
    source: str  # in words


def eastward(longitudes: np.ndarray) -> np.ndarray:
    """The same longitudes, counted on from the far side of their widest gap."""
    ordered = np.sort(longitudes % 360)
    first = ordered[(np.diff(ordered, append=ordered[0] + 360).argmax() + 1) % len(ordered)]
    return first + (longitudes % 360 - first) % 360


def _edges(centres: np.ndarray) -> np.ndarray:
    """(2, cell): halfway to each neighbour, and as far again at the ends."""
    order = np.argsort(centres)
    padded = np.pad(centres[order].astype(float), 1, "reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2 if len(centres) > 1 else centres + np.array([-0.5, 0.5])
    return np.stack([edges[:-1], edges[1:]])[:, np.argsort(order)]


def _widths(centres: np.ndarray) -> np.ndarray:
    return np.diff(_edges(centres), axis=0)[0]


def areas(field: xr.DataArray, dims: Sequence[Hashable]) -> Areas | None:
    """From a coordinate of areas, or else from where the cells lie. None where neither tells."""
    coords = {k: x for k, x in field.coords.items() if x.ndim and set(x.dims) <= set(dims)}
    coords = {k: x.reset_coords(drop=True) for k, x in coords.items() if x.dtype.kind in "iuf"}
    for name in Role.AREA.among(coords):
        unit = str(coords[name].attrs.get("units", ""))
        return Areas(coords[name].fillna(0), unit, f"the coordinate {name}")
    north, east = (
        [coords[k] for k in role.among(coords)] for role in (Role.LATITUDE, Role.LONGITUDE)
    )
    if north and north[0].name in dims:
        bands = np.diff(np.sin(np.radians(np.clip(_edges(north[0].values), -90, 90))), axis=0)[0]
        across = xr.DataArray(360.0)
        if east and east[0].name in dims:
            across = east[0].copy(data=_widths(eastward(east[0].values)))
        values = _RADIUS**2 * north[0].copy(data=bands) * np.radians(across)
        return Areas(values, "m2", "latitude and longitude")
    planar = [coords[name] for name in Role.PROJECTED.among(dims) if "units" in field[name].attrs]
    if north and east and north[0].ndim == 2 and min(north[0].shape) > 1:
        points = on_sphere(north[0].values, east[0].transpose(*north[0].dims).values)
        sizes = np.linalg.norm(np.cross(*np.gradient(points, axis=(0, 1))), axis=-1)
        return Areas(
            north[0].copy(data=np.nan_to_num(_RADIUS**2 * sizes)), "m2", "latitude and longitude"
        )
    if len(planar) == 2:
        x, y = (coordinate.copy(data=_widths(coordinate.values)) for coordinate in planar)
        first, second = (coordinate.attrs["units"] for coordinate in planar)
        unit = f"{first}2" if first == second else f"{first} {second}"
        return Areas(x * y, unit, f"{planar[0].name} and {planar[1].name}")
    return None
