"""Every output is runs × columns. `Columns` knows each column's variable, time and place."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble.axes.places import Places
from stilt_bayes.ensemble.axes.time import TimeAxis
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.support.errors import counted, listing

Labelled = Any  # a DataArray; for several variables, a Dataset
Dims = tuple[str, ...]
Coords = Mapping[str, object] | None


@dataclass(frozen=True, eq=False)
class Variable:
    """A column for each time and, within that, for each place.

    A series has one place, a map has one time, and a number has one of each.
    """

    name: str
    unit: str
    axis: TimeAxis | None = None
    places: Places | None = None
    dim: str = "time"  # the name of its times, beside other variables

    @property
    def is_field(self) -> bool:
        """Whether its places are labelled, as those of a profile or a map are."""
        return self.places is not None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of times and of places."""
        return len(self.axis or [0]), len(self.places or [0])

    def __len__(self) -> int:
        return int(np.prod(self.shape))

    @property
    def title(self) -> str:
        """The name with its unit."""
        return spelling.with_unit(self.name, self.unit)

    @property
    def text(self) -> str:
        """Its extent in words."""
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
    def series(self) -> np.ndarray:
        """`order`, where the columns make one series. A field has none."""
        return self.order[:0] if self.is_field else self.order

    @property
    def times(self) -> np.ndarray:
        """Its times, on the scale of `TimeAxis.elapsed`."""
        return np.zeros(1) if self.axis is None else self.axis.elapsed(self.axis.labels)

    @property
    def elapsed(self) -> np.ndarray:
        """Each column's time, on that scale."""
        return np.repeat(self.times, self.shape[1])

    @property
    def positions(self) -> np.ndarray:
        """Each column's place, (column, 3), as `Places.positions` has it."""
        of_cells = np.zeros((1, 3)) if self.places is None else self.places.positions
        return np.tile(of_cells, (self.shape[0], 1))

    @cached_property
    def layout(self) -> xr.DataArray:
        """One run's output as the user sees it, holding each value's column; -1 outside the mask."""
        dims: Dims = () if self.axis is None else ("time",)
        coords = {} if self.axis is None else {"time": self.axis.coordinate}
        mask = xr.DataArray(True) if self.places is None else self.places.mask
        whole = np.full((self.shape[0], *mask.shape), -1)
        whole[:, mask.values] = np.arange(len(self)).reshape(self.shape)
        values = whole[0] if self.axis is None else whole
        return xr.DataArray(values, coords | dict(mask.coords.variables), (*dims, *mask.dims))

    def unfold(self, values: Any) -> Any:
        """(..., column) as (..., *layout.shape), in NumPy or JAX. A cell outside the mask is NaN."""
        at = self.layout.values
        if at.size == len(self):
            return values.reshape((*values.shape[:-1], *at.shape))
        return values[..., at] * np.where(at < 0, np.nan, 1.0)

    def label(
        self, values: np.ndarray, dims: Dims = (), coords: Coords = None, units: bool = True
    ) -> xr.DataArray:
        """Label an array whose last axis is the columns, and whose others are `dims`."""
        layout = self.layout
        dims = tuple(f"{dim}_" if dim in layout.dims else dim for dim in dims)
        coords = {**(coords or {}), **layout.coords.variables}
        attrs = {"units": self.unit} if units and self.unit else {}
        return xr.DataArray(self.unfold(values), coords, (*dims, *layout.dims), self.name, attrs)

    def flat(self, array: xr.DataArray) -> np.ndarray:
        """The inverse of `label`."""
        return array.values[..., self.layout.values >= 0]


@dataclass(frozen=True, eq=False)
class Columns:
    """The columns of one variable or of several, side by side."""

    variables: tuple[Variable, ...]

    def __len__(self) -> int:
        return sum(map(len, self.variables))

    @cached_property
    def slices(self) -> list[slice]:
        """Where each variable's columns lie."""
        ends = np.cumsum([0, *map(len, self.variables)])
        return [slice(int(start), int(end)) for start, end in zip(ends, ends[1:])]

    def items(self) -> Iterator[tuple[Variable, slice]]:
        """Each variable, with its columns."""
        return zip(self.variables, self.slices)

    @property
    def owners(self) -> np.ndarray:
        """The position of each column's variable."""
        return np.repeat(
            np.arange(len(self.variables)), [len(variable) for variable in self.variables]
        )

    @property
    def is_series(self) -> bool:
        """Whether they are of one variable at one place: a series, or a number."""
        return len(self.variables) == 1 and not self.variables[0].is_field

    @property
    def title(self) -> str:
        """The variables' names with their units."""
        return listing(variable.title for variable in self.variables)

    @property
    def text(self) -> str:
        """Their extent in words."""
        first, *others = self.variables
        return f"{len(self.variables)} variables" if others else first.text

    def latest(self, mask: np.ndarray) -> str:
        """In words, the last time among some columns of each variable that has any."""
        times = []
        for variable, at in self.items():
            if variable.axis is not None and mask[at].any():
                last = np.where(mask[at], variable.elapsed, -np.inf).argmax() // variable.shape[1]
                of = f" in {variable.name}" * (len(self.variables) > 1)
                times.append(f"{variable.axis.text[last]}{of}")
        return listing(times, 4)

    def each(self, given: Any, option: str) -> list[Any]:
        """An option for each variable: the same for all, or from a dict by name. None where it lacks one."""
        if not isinstance(given, Mapping):
            return [given] * len(self.variables)
        names = [variable.name for variable in self.variables]
        keys = {
            spelling.position(f"output variable, for {option}, named", k, names): k for k in given
        }
        return [given[keys[i]] if i in keys else None for i in range(len(names))]

    def as_anomalies(self) -> "Columns":
        """With a name that says so. Several variables keep theirs, by which they are picked."""
        first, *others = self.variables
        return self if others else Columns((replace(first, name=f"{first.name} anomaly"),))

    def label(
        self, values: np.ndarray, dims: Dims = (), coords: Coords = None, units: bool = True
    ) -> Labelled:
        """As `Variable.label`, for all of them."""
        return self.gathered(
            [variable.label(values[..., at], dims, coords, units) for variable, at in self.items()]
        )

    def shown(self, stored: xr.DataArray, units: bool = True) -> Labelled:
        """`label`, for an array with the dimension `column` that is labelled along its others."""
        lead = tuple(map(str, stored.dims[:-1]))
        return named(self.label(stored.values, lead, stored.coords.variables, units), stored.name)

    def gathered(self, arrays: Sequence[xr.DataArray]) -> Labelled:
        """One variable's array as it is, or those of several as a dataset.

        There, axes that cannot be joined get separate names.
        """
        if len(arrays) == 1:
            return arrays[0]
        dataset = xr.Dataset()
        for variable, array in zip(self.variables, arrays):
            array = array.rename(variable.name)
            array = (
                array.rename(time=variable.dim) if variable.dim != "time" in array.dims else array
            )
            for dim in set(array.dims) & set(dataset.dims):
                indexed = dim in array.indexes and dim in dataset.indexes
                alike = array[dim].dtype.kind == dataset[dim].dtype.kind
                if not (alike if indexed else array.sizes[dim] == dataset.sizes[dim]):
                    array = array.rename({dim: f"{dim}_{variable.name}"})
            dataset = xr.merge(
                [dataset, array], join="outer", compat="override", combine_attrs="override"
            )
        return dataset.drop_attrs(deep=False)

    def stacked(self, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """One variable's table as it is, or those of several with a level `variable`."""
        names = [variable.name for variable in self.variables]
        return pd.concat(tables, keys=names, names=["variable"]) if len(names) > 1 else tables[0]


def arrays_of(labelled: Labelled) -> list[xr.DataArray]:
    """Each variable's array."""
    return list(labelled.values()) if isinstance(labelled, xr.Dataset) else [labelled]


def as_dataset(parts: Mapping[str, Labelled]) -> xr.Dataset:
    """Statistics by name. Those of several variables get names such as `mass_mean`."""
    arrays = {}
    for statistic, part in parts.items():
        for array in arrays_of(part):
            name = f"{array.name}_{statistic}" if isinstance(part, xr.Dataset) else statistic
            arrays[name] = array
    return xr.Dataset(arrays)


def named(labelled: Labelled, name: object) -> Labelled:
    """An array under another name. A dataset keeps the names of its variables."""
    return labelled.rename(name) if isinstance(labelled, xr.DataArray) else labelled
