"""Every output is runs × columns. `Columns` knows what the columns are, and labels them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from stilt_bayes.ensemble import labels
from stilt_bayes.ensemble.places import Places
from stilt_bayes.ensemble.time import TimeAxis
from stilt_bayes.support.errors import counted, listing

Labelled = Any  # a DataArray; for several variables, a Dataset
Dims = tuple[str, ...]
Coords = Mapping[str, object] | None


@dataclass(frozen=True, eq=False)
class Columns:
    """One variable: a column for each time and, within that, for each place. Either may be absent."""

    axis: TimeAxis | None
    name: str
    unit: str
    places: Places | None = None
    dim: str = "time"  # the name of its times, beside other variables

    @property
    def parts(self) -> tuple["Columns", ...]:
        """Each variable's columns."""
        return (self,)

    @property
    def plain(self) -> bool:
        """Whether they are one series or one number."""
        return self.places is None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of times and of places."""
        return len(self.axis or [0]), len(self.places or [0])

    def __len__(self) -> int:
        return int(np.prod(self.shape))

    @cached_property
    def slices(self) -> list[slice]:
        """Where each variable's columns lie."""
        ends = np.cumsum([0, *map(len, self.parts)])
        return [slice(int(start), int(end)) for start, end in zip(ends, ends[1:])]

    @property
    def owners(self) -> np.ndarray:
        """The position of each column's variable."""
        return np.repeat(np.arange(len(self.parts)), [len(part) for part in self.parts])

    @property
    def title(self) -> str:
        """The variable's name with its unit."""
        return labels.with_unit(self.name, self.unit)

    @property
    def text(self) -> str:
        """Their extent in words."""
        sizes = [] if self.axis is None else [counted(len(self.axis), "time")]
        if self.places is not None:
            sizes.append(f"{counted(len(self.places), 'cell')} ({self.places.text})")
        return " × ".join(sizes) or "scalar output"

    @property
    def order(self) -> np.ndarray:
        """The positions that sort the columns in time."""
        times = np.zeros(1, dtype=int) if self.axis is None else self.axis.order
        return (times[:, None] * self.shape[1] + np.arange(self.shape[1])).ravel()

    @property
    def elapsed(self) -> np.ndarray:
        """Each column's time, on the scale of `TimeAxis.elapsed`."""
        times = np.zeros(1) if self.axis is None else self.axis.elapsed(self.axis.labels)
        return np.repeat(times, self.shape[1])

    @property
    def positions(self) -> np.ndarray:
        """Each column's place, (column, 3), as `Places.positions` has it."""
        own = np.zeros((1, 3)) if self.places is None else self.places.positions
        return np.tile(own, (self.shape[0], 1))

    def label(
        self, values: np.ndarray, dims: Dims = (), coords: Coords = None, units: bool = True
    ) -> Labelled:
        """Label an array whose last axis is the columns. A cell outside the mask is NaN."""
        coords, lead = dict(coords or {}), values.shape[:-1]
        if self.axis is not None:
            dims, lead = (*dims, "time"), (*lead, len(self.axis))
            attrs = {"units": self.axis.unit} if self.axis.unit else {}
            coords["time"] = ("time", self.axis.labels, attrs)
        if self.places is None:
            values = values.reshape(lead)
        else:
            mask = self.places.mask
            whole = np.full((*lead, mask.size), np.nan)
            whole[..., self.places.cells] = values.reshape(*lead, len(self.places))
            dims = (*(f"{dim}_" if dim in mask.dims else dim for dim in dims), *map(str, mask.dims))
            values, coords = whole.reshape(*lead, *mask.shape), coords | dict(mask.coords.variables)
        attrs = {"units": self.unit} if units and self.unit else {}
        return xr.DataArray(values, coords, dims, name=self.name, attrs=attrs)

    def flat(self, array: Labelled) -> np.ndarray:
        """The inverse of `label`."""
        if self.places is None:
            return unlabelled(array)
        lead = array.shape[: array.ndim - self.places.mask.ndim - (self.axis is not None)]
        cells = array.values.reshape(*lead, self.shape[0], -1)[..., self.places.cells]
        return cells.reshape(*lead, len(self))

    def store(
        self, values: np.ndarray, dims: Dims = (), coords: Coords = None, units: bool = True
    ) -> xr.DataArray:
        """An array as a result holds it: labelled if it is `plain`, and otherwise by column."""
        if self.plain:
            return self.label(values, dims, coords, units)
        return xr.DataArray(values, coords, (*dims, "column"), attrs={"in_unit": int(units)})

    def shown(self, stored: xr.DataArray) -> Labelled:
        """What `store` gave, labelled."""
        if "column" not in stored.dims:
            return stored
        dims, coords = tuple(map(str, stored.dims[:-1])), stored.coords.variables
        found = self.label(stored.values, dims, coords, bool(stored.attrs.get("in_unit")))
        return named(found, stored.name)


@dataclass(frozen=True, eq=False)
class Variables(Columns):
    """The columns of several variables, side by side."""

    members: tuple[Columns, ...] = ()

    @classmethod
    def of(cls, members: tuple[Columns, ...]) -> "Variables":
        """Named after its members."""
        return cls(None, listing(member.name for member in members), "", members=members)

    @property
    def parts(self) -> tuple[Columns, ...]:
        return self.members

    @property
    def plain(self) -> bool:
        return False

    def __len__(self) -> int:
        return sum(map(len, self.members))

    @property
    def text(self) -> str:
        return f"{len(self.members)} variables"

    @property
    def order(self) -> np.ndarray:
        return np.concatenate([at.start + own.order for at, own in zip(self.slices, self.members)])

    @property
    def elapsed(self) -> np.ndarray:
        return np.concatenate([own.elapsed for own in self.members])

    @property
    def positions(self) -> np.ndarray:
        return np.concatenate([own.positions for own in self.members])

    def label(
        self, values: np.ndarray, dims: Dims = (), coords: Coords = None, units: bool = True
    ) -> Labelled:
        pieces = zip(self.members, self.slices)
        return self.gathered(
            [own.label(values[..., at], dims, coords, units) for own, at in pieces]
        )

    def gathered(self, arrays: list[xr.DataArray]) -> xr.Dataset:
        """An array of each variable, as one dataset. Axes that cannot be joined get separate names."""
        found = xr.Dataset()
        for own, array in zip(self.members, arrays):
            array = array.rename(own.name)
            array = array.rename(time=own.dim) if own.dim != "time" in array.dims else array
            for dim in set(array.dims) & set(found.dims):
                indexed = dim in array.indexes and dim in found.indexes
                alike = array[dim].dtype.kind == found[dim].dtype.kind
                if not (alike if indexed else array.sizes[dim] == found.sizes[dim]):
                    array = array.rename({dim: f"{dim}_{own.name}"})
            found = xr.merge(
                [found, array], join="outer", compat="override", combine_attrs="override"
            )
        return found.drop_attrs(deep=False)


def arrays_of(found: Labelled) -> list[xr.DataArray]:
    """Each variable's array."""
    return list(found.values()) if isinstance(found, xr.Dataset) else [found]


def as_dataset(parts: Mapping[str, Labelled]) -> xr.Dataset:
    """Statistics by name. Those of several variables get names such as `mass_mean`."""
    found = {}
    for statistic, part in parts.items():
        for array in arrays_of(part):
            found[f"{array.name}_{statistic}" if isinstance(part, xr.Dataset) else statistic] = (
                array
            )
    return xr.Dataset(found)


def named(found: Labelled, name: object) -> Labelled:
    """An array under another name. A dataset keeps the names of its variables."""
    return found.rename(name) if isinstance(found, xr.DataArray) and name is not None else found


def unlabelled(array: xr.DataArray) -> np.ndarray:
    """The values of what `Columns.store` gave, with the columns as their last axis."""
    return array.values if {"time", "column"} & set(array.dims) else array.values[..., None]
