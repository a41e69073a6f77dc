"""`Places`: where the values of a profile or a map lie."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy import sparse

from stilt_bayes.ensemble.gaps import LEAST_RUNS
from stilt_bayes.ensemble.periods import interpolation
from stilt_bayes.ensemble.roles import Role
from stilt_bayes.support.arrays import TINY
from stilt_bayes.support.errors import InputError, listing

_DIGITS = 3  # of a weight: rounding in a file's coordinates must not mix neighbouring cells in
# A point counts as a cell's within this share of the cells' spacing: on a curvilinear grid up to a
# cell's corner, and among scattered stations only at the station itself.
_NEAR_CELL, _NEAR_STATION = 0.75, 0.1
_APART = 100.0  # the distance between cells that have only names, at which none is like another


def _on_sphere(latitude: np.ndarray, longitude: np.ndarray) -> Float[np.ndarray, "point 3"]:
    north, east = np.radians(latitude), np.radians(longitude)
    flat = np.cos(north)
    return np.column_stack([flat * np.cos(east), flat * np.sin(east), np.sin(north)])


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

    def _geographic(self, names: Iterable[Hashable]) -> list[Hashable] | None:
        found = [word.among(names) for word in (Role.LATITUDE, Role.LONGITUDE)]
        return [each[0] for each in found] if all(found) else None

    @property
    def scattered(self) -> list[Hashable] | None:
        """For cells along one dimension that lie on the globe, the names of latitude and longitude."""
        return self._geographic(self.mask.coords) if self.mask.ndim == 1 else None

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
        dims, pair = list(self.mask.dims), self._geographic(self.mask.coords)
        if pair and (len(dims) == 1 or set(pair) == set(dims)):
            found = _on_sphere(*map(self.values_of, pair))
        elif all(self.mask[dim].dtype.kind in "iuf" for dim in dims):
            found = np.column_stack([self.values_of(dim) for dim in dims[-3:]]).astype(float)
            if len({self.mask[dim].attrs.get("units") for dim in dims}) > 1 or len(dims) > 2:
                found /= np.ptp(found, axis=0) + TINY
        else:
            return np.outer(np.arange(len(self)), [_APART, 0, 0])
        found = (found - found.min(axis=0)) / (np.ptp(found, axis=0).max() or 1.0)
        return np.pad(found, ((0, 0), (0, 3 - found.shape[1])))

    def weights(self, at: Mapping[Hashable, np.ndarray]) -> sparse.csr_array:
        """(point, cell): the value at some points, given by coordinate. A row outside the mask is empty.

        Along the grid's own dimensions the value is linear. By other coordinates it is the nearest.
        """
        if set(self.mask.dims) <= set(at):
            return self._interpolation(at)
        names = self._geographic(at) or list(at)
        if not names or {d for name in names for d in self.mask[name].dims} != set(self.mask.dims):
            raise InputError(
                f"The observations need columns that say where they are: {listing(self.mask.dims)}."
            )
        own, wanted = [self.values_of(name) for name in names], [at[name] for name in names]
        if own[0].dtype.kind not in "iuf":
            return sparse.csr_array(1.0 * (wanted[0].astype(str)[:, None] == own[0].astype(str)))
        from scipy.spatial import KDTree

        place = _on_sphere if self._geographic(names) else lambda *x: np.column_stack(x)
        tree = KDTree(place(*own))
        distance, nearest = tree.query(place(*(x.astype(float) for x in wanted)))
        spacing = tree.query(tree.data[nearest], 2)[0][:, 1]
        near = distance <= spacing * (_NEAR_CELL if self.mask.ndim > 1 else _NEAR_STATION)
        entries = np.ones(near.sum()), (np.flatnonzero(near), nearest[near])
        return sparse.csr_array(entries, (len(near), len(self)))

    def _interpolation(self, at: Mapping[Hashable, np.ndarray]) -> sparse.csr_array:
        first, *rest = (_along(self.mask[dim], at[dim]) for dim in self.mask.dims)
        for other in rest:
            first = rowwise(first, other)
        inside = sparse.csr_array(first[:, self.cells])
        share = inside.sum(axis=1)
        scaled = sparse.csr_array(inside * np.where(share >= 0.5, 1 / (share + TINY), 0)[:, None])
        scaled.eliminate_zeros()
        return scaled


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


def _along(axis: xr.DataArray, wanted: np.ndarray) -> sparse.csr_array:
    """(point, value): linear weights along one dimension. Half a step beyond it, the end holds."""
    own = axis.values
    if own.dtype.kind not in "iuf":
        return sparse.csr_array(1.0 * (wanted.astype(str)[:, None] == own.astype(str)))
    wanted, order = wanted.astype(float), np.argsort(own)
    slack = np.diff(own[order])[[0, -1]] / 2 if len(own) > 1 else np.zeros(2)
    if Role.LONGITUDE.match(axis.name):
        wanted = (wanted - own.min() + slack[0]) % 360 + own.min() - slack[0]
    inside = (wanted >= own.min() - slack[0]) & (wanted <= own.max() + slack[1])
    found = sparse.csr_array(interpolation(own, wanted, _DIGITS) * inside[:, None])
    found.eliminate_zeros()
    return found


def rowwise(a: sparse.csr_array, b: sparse.csr_array) -> sparse.csr_array:
    """The Kronecker product of each row of one matrix with the same row of another."""
    rows, columns, shares = sparse.find(a)
    inner = sparse.coo_array(b[rows])
    at = rows[inner.row], columns[inner.row].astype(np.int64) * b.shape[1] + inner.col
    shape = a.shape[0], a.shape[1] * b.shape[1]
    return sparse.csr_array((shares[inner.row] * inner.data, at), shape)
