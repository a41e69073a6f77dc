"""`Places`: where the values of a profile or a map lie."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from jaxtyping import Float

from stilt_bayes.ensemble.gaps import LEAST_RUNS
from stilt_bayes.ensemble.labels.alignment import on_sphere
from stilt_bayes.ensemble.labels.roles import Role
from stilt_bayes.support.arrays import TINY
from stilt_bayes.support.errors import InputError

_APART = 100.0  # the distance between cells that have only names, at which none is like another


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

    def plane(self, values: np.ndarray) -> tuple[xr.DataArray, str]:
        """Values (cell,) on the grid, cut down to its last two dimensions; and the cut in words."""
        whole = np.full(self.mask.size, np.nan)
        whole[self.cells] = values
        grid = self.mask.copy(data=whole.reshape(self.mask.shape))
        cut = dict.fromkeys(grid.dims[:-2], 0)
        grid, words = grid.isel(cut), "".join(f", {dim} {grid[dim].values[0]}" for dim in cut)
        across = Role.LONGITUDE.match(grid.dims[0]) or str(grid.dims[0]).lower() in ("x", "xc")
        return grid.T if across else grid, words

    def describe(self, cell: int) -> str:
        """Where a cell lies, in words."""
        values = ((dim, self.values_of(dim)[cell]) for dim in self.mask.dims)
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
