"""`Places`: where the values of a profile or a map lie."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from stilt_bayes.ensemble.gaps import LEAST_RUNS
from stilt_bayes.ensemble.labels.alignment import on_sphere
from stilt_bayes.ensemble.labels.roles import Role
from stilt_bayes.support.arrays import TINY
from stilt_bayes.support.errors import InputError

_APART = 100.0  # the distance between cells that have only names, at which none is like another


def _is_east(dim: Hashable) -> bool:
    return bool(Role.LONGITUDE.match(dim)) or str(dim).lower() in ("x", "xc")


def _is_north(dim: Hashable) -> bool:
    return bool(Role.LATITUDE.match(dim)) or str(dim).lower() in ("y", "yc")


@dataclass(frozen=True, eq=False)
class Places:
    """A grid, and the cells of it that have values."""

    mask: xr.DataArray  # with the grid's dimensions and coordinates

    @cached_property
    def cells(self) -> np.ndarray:
        """The positions of those cells in the flattened grid."""
        return np.flatnonzero(self.mask.values)

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def text(self) -> str:
        """The grid's size in words."""
        return " × ".join(f"{size} {dim}" for dim, size in self.mask.sizes.items())

    def values_of(self, name: Hashable) -> np.ndarray:
        """A coordinate at each cell."""
        spread = self.mask[name].variable.set_dims(self.mask.sizes).transpose(*self.mask.dims)
        return spread.values.ravel()[self.cells]

    def geographic(self, names: Iterable[Hashable]) -> list[Hashable] | None:
        """The names of latitude and longitude, if both are among some."""
        matches = [word.among(names) for word in (Role.LATITUDE, Role.LONGITUDE)]
        return [each[0] for each in matches] if all(matches) else None

    @property
    def scattered(self) -> list[Hashable] | None:
        """For cells along one dimension that lie on the globe, the names of latitude and longitude."""
        return self.geographic(self.mask.coords) if self.mask.ndim == 1 else None

    @cached_property
    def level_dims(self) -> list[Hashable]:
        """The dimensions beside the two that a map spans: the horizontal ones, or else the longest."""
        sizes = self.mask.sizes
        spanned = sorted(sizes, key=lambda dim: (_is_east(dim) or _is_north(dim), sizes[dim]))[-2:]
        return [dim for dim in sizes if dim not in spanned]

    @cached_property
    def levels(self) -> np.ndarray:
        """For each cell, which of the grid's planes it lies in."""
        at, levels = self._indices(np.arange(len(self))), np.zeros(len(self), dtype=int)
        for dim in self.level_dims:
            levels = levels * self.mask.sizes[dim] + at[dim]
        return levels

    def _indices(self, cells: int | np.ndarray) -> dict[Hashable, Any]:
        """The positions of some cells along each dimension."""
        return dict(zip(self.mask.dims, np.unravel_index(self.cells[cells], self.mask.shape)))

    def plane(self, values: np.ndarray, cell: int | None = None) -> tuple[xr.DataArray, str]:
        """Values (cell,) on the plane through a cell, and its level in words.

        By default it is the plane with the most cells, since one such as a dry top layer has none.
        """
        if cell is None:
            cell = int(np.argmax(self.levels == np.bincount(self.levels).argmax()))
        whole = np.full(self.mask.size, np.nan)
        whole[self.cells] = values
        grid = self.mask.copy(data=whole.reshape(self.mask.shape))
        grid = grid.isel({dim: self._indices(cell)[dim] for dim in self.level_dims})
        return grid.T if _is_east(grid.dims[0]) else grid, self.level_of(cell)

    def level_of(self, cell: int) -> str:
        """The plane that a cell lies in, in words. There are none, if the grid is one plane."""
        return self.describe(cell, self.level_dims)

    def describe(self, cell: int, dims: Iterable[Hashable] | None = None) -> str:
        """Where a cell lies, in words: along some dimensions, or all."""
        at = self._indices(cell)
        values = ((dim, self.mask[dim].values[at[dim]]) for dim in (at if dims is None else dims))
        return ", ".join(
            f"{dim} {x if isinstance(x, str) else format(x, '.6g')}" for dim, x in values
        )

    @cached_property
    def positions(self) -> Float[np.ndarray, "cell 3"]:
        """Coordinates in which distances mean something, and whose largest range is 1.

        Cells that have only names lie far apart.
        """
        dims, pair = list(self.mask.dims), self.geographic(self.mask.coords)
        if pair and (len(dims) == 1 or set(pair) == set(dims)):
            points = on_sphere(*map(self.values_of, pair))
        elif all(self.mask[dim].dtype.kind in "iuf" for dim in dims):
            points = np.column_stack([self.values_of(dim) for dim in dims[-3:]]).astype(float)
            if len({self.mask[dim].attrs.get("units") for dim in dims}) > 1 or len(dims) > 2:
                points /= np.ptp(points, axis=0) + TINY
        else:
            return np.outer(np.arange(len(self)), [_APART, 0, 0])
        points = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1.0)
        return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def flattened(array: xr.DataArray, run: Hashable, time: Hashable) -> tuple[np.ndarray, Places]:
    """A field as (run, column), at the cells that enough runs have at every time; and those cells."""
    lead = [run] if time is None else [run, time]
    array = array.transpose(*lead, ...)
    grid = array.isel(dict.fromkeys(lead, 0), drop=True)
    values = np.asarray(array.values).reshape(len(array), -1, grid.size)
    present = np.isfinite(values)
    least = min(LEAST_RUNS, max(present.any(axis=(1, 2)).sum(), 1))
    kept = (present.sum(axis=0) >= least).all(axis=0)
    if not kept.any():
        raise InputError(
            f"No cell has a value at every time in {least} runs. Check the variable and missing=, or "
            "leave out the times that are empty."
        )
    coords = {name: x.variable for name, x in grid.coords.items() if x.ndim}
    coords = {
        name: xr.Variable(x.dims, _storable(x.values), _described(x)) for name, x in coords.items()
    }
    y = np.where(present[..., kept], values[..., kept], np.nan).astype(float, copy=False)
    return y.reshape(len(y), -1), Places(xr.DataArray(kept.reshape(grid.shape), coords, grid.dims))


def _storable(values: np.ndarray) -> np.ndarray:
    return np.array(values) if values.dtype.kind in "iuf" else values.astype(str)


def _described(variable: xr.Variable) -> dict[str, str]:
    kept = ("units", "long_name", "standard_name", "positive", "axis")
    return {key: str(value) for key, value in variable.attrs.items() if key in kept}
