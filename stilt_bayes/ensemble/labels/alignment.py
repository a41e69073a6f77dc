"""Labelled things meet by label: in any order, unit, calendar or convention of longitude."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble.axes import zones
from stilt_bayes.ensemble.axes.time import TimeAxis
from stilt_bayes.ensemble.frames import Table, has_index
from stilt_bayes.ensemble.labels import spelling, units
from stilt_bayes.ensemble.labels.roles import Role
from stilt_bayes.support.errors import InputError, listing

# Of the spacing: labels that are nearer are the same, since decimal years are rounded in print.
_SAME = 0.06
_FLOAT32 = 1e-6  # relative: the same, for a lone label


def counterpart(name: Hashable, names: Iterable[Hashable]) -> Hashable | None:
    """The name among others that means the same coordinate."""
    names = list(names)
    if (at := spelling.locate(name, names)) is not None:
        return names[at]
    roles = (role for role in (Role.LATITUDE, Role.LONGITUDE, Role.TIME) if role.match(name))
    return next((other for role in roles for other in role.among(names)), None)


def on_sphere(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Degrees as points (..., 3) of the unit sphere."""
    north, east = np.radians(latitude), np.radians(longitude)
    flat = np.cos(north)
    return np.stack([flat * np.cos(east), flat * np.sin(east), np.sin(north)], axis=-1)


def in_unit_of(coordinate: xr.DataArray, values: np.ndarray, unit: str) -> np.ndarray:
    """Values of a numeric coordinate, given in some unit."""
    wanted = str(coordinate.attrs.get("units", ""))
    if Role.LATITUDE.match(coordinate.name) or Role.LONGITUDE.match(coordinate.name):
        unit, wanted = ("radian" if x.startswith("rad") else "degree" for x in (unit, wanted))
    refusal = (
        f"{coordinate.name} is given in {unit}, but the runs have it in {wanted}, and no conversion is "
        "known. Convert it, or correct the unit."
    )
    return values * units.factor(unit, wanted, refusal)


def nearest(wanted: np.ndarray, known: np.ndarray) -> np.ndarray:
    """For each wanted point (point, coordinate), the position of the same among the known; or -1."""
    from scipy.spatial import KDTree

    wanted, known = (np.nan_to_num(x.reshape(len(x), -1).astype(float)) for x in (wanted, known))
    distance, at = KDTree(known).query(wanted)
    spacing = np.inf
    for points in (np.unique(x, axis=0) for x in (wanted, known)):
        spacing = np.minimum(spacing, KDTree(points).query(wanted, [2])[0][:, 0])
    slack = np.where(np.isfinite(spacing), _SAME * spacing, _FLOAT32 * np.abs(known).max())
    return np.where(distance <= slack, at, -1)


def same_times(axis: TimeAxis, other: TimeAxis) -> np.ndarray:
    """For each time, its position on another axis or -1. Periods go by their ends, not their stamps."""
    labels = other.labels
    if axis.clock != other.clock and labels.dtype.kind == "M":
        labels = zones.shifted(labels, np.full(len(labels), other.clock), axis.clock)
    elapsed, placed = axis.elapsed(axis.labels), axis.place(labels, unit=other.unit)
    if axis.offsets is None or other.offsets is None:
        return nearest(elapsed, placed)
    stretch = np.ptp(placed) / np.ptp(other.elapsed(other.labels)) if len(other) > 1 else 1.0
    ends = elapsed[:, None] + axis.offsets, placed[:, None] + stretch * other.offsets
    return nearest(*(np.sort(x, axis=1) for x in ends))


def same_labels(coordinate: xr.DataArray, other: xr.DataArray) -> np.ndarray:
    """For each label of a coordinate, its position in another or -1."""
    unit = str(other.attrs.get("units", "")) or spelling.split_unit(other.name)[1]
    if Role.TIME.match(coordinate.name) or coordinate.dtype.kind in "Mm":
        axis = TimeAxis.of(coordinate)
        return nearest(axis.elapsed(axis.labels), axis.place(other.values, unit=unit))
    if coordinate.dtype.kind not in "iuf" or other.dtype.kind not in "iuf":
        return spelling.find_ids(
            spelling.tidy_ids(coordinate.values), spelling.tidy_ids(other.values)
        )
    both = [coordinate.values, in_unit_of(coordinate, other.values, unit)]
    if Role.LONGITUDE.match(coordinate.name):
        both = [on_sphere(0 * x, x) for x in both]
    positions, exact = nearest(*both), pd.Index(other.values).is_unique and coordinate.equals(other)
    return np.arange(len(positions)) if exact else positions


def _by_place(given: xr.DataArray, like: xr.DataArray) -> dict[Hashable, xr.Variable]:
    """Indexers for cells that are told apart by a name, or by latitude and longitude."""
    names = [name for name in like.coords if like[name].ndim and name not in like.dims]
    others = {name: counterpart(name, given.coords) for name in names}
    shared = {
        name: given[other]
        for name, other in others.items()
        if other is not None and given[other].ndim
    }
    for name, other in shared.items():
        coordinate = like[name]
        unique = pd.Index(coordinate.values.ravel()).is_unique
        if coordinate.ndim == other.ndim == 1 and coordinate.dtype.kind in "OU" and unique:
            return {other.dims[0]: xr.Variable(coordinate.dims, same_labels(coordinate, other))}
    pair = Role.LATITUDE.among(shared)[:1] + Role.LONGITUDE.among(shared)[:1]
    if len(pair) < 2:
        return {}
    wanted = xr.broadcast(*(like[name] for name in pair))
    known = xr.broadcast(*(shared[name] for name in pair))
    at = nearest(*(on_sphere(*(x.values.ravel() for x in side)) for side in (wanted, known)))
    each = zip(known[0].dims, np.unravel_index(np.maximum(at, 0), known[0].shape))
    shape, dims = wanted[0].shape, wanted[0].dims
    return {dim: xr.Variable(dims, np.where(at < 0, -1, i).reshape(shape)) for dim, i in each}


def aligned(given: xr.DataArray, like: xr.DataArray, what: str) -> xr.DataArray:
    """An array on the labels of another, with NaN where it lacks one. Its values keep their unit.

    It may have fewer dimensions. One that either side leaves unlabelled goes by position.
    """
    given = given.squeeze(
        [d for d in given.dims if counterpart(d, like.dims) is None and given.sizes[d] == 1]
    )
    indexers = _by_place(given, like)
    for dim in (dim for dim in given.dims if dim not in indexers):
        if (target := counterpart(dim, like.dims)) is None:
            raise InputError(
                f"{what} has the dimension {dim}, which is none of: {listing(like.dims) or 'none'}. "
                "Rename it, or pick one value of it."
            )
        if dim in given.coords and target in like.coords:
            indexers[dim] = xr.Variable((target,), same_labels(like[target], given[dim]))
        elif given.sizes[dim] == like.sizes[target]:
            indexers[dim] = xr.Variable((target,), np.arange(like.sizes[target]))
        else:
            raise InputError(
                f"{what} has {given.sizes[dim]} values of {dim}, and not {like.sizes[target]}. Label them."
            )
    picked = given.variable.astype(float).isel(indexers)
    for at in indexers.values():
        picked = picked.where(at >= 0)
    values = picked.set_dims(like.sizes).transpose(*like.dims).values
    return like.copy(data=np.array(values)).drop_attrs(deep=False).assign_attrs(given.attrs)


def as_labelled(given: Table) -> xr.DataArray | None:
    """An array that has labels or a unit as a DataArray. An unnamed index is the time."""
    if isinstance(given, pd.Series) and has_index(given.to_frame()):
        unit = spelling.split_unit(given.name)[1]
        given = given.rename_axis([name or "time" for name in given.index.names]).to_xarray()
        given.attrs = {"units": unit}
    return given if isinstance(given, xr.DataArray) else None
