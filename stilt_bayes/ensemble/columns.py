"""Every output is runs × columns. `Columns` knows what the columns are, and labels them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from stilt_bayes.ensemble import labels
from stilt_bayes.ensemble.time import TimeAxis


@dataclass(frozen=True, eq=False)
class Columns:
    """One variable: a column for each time, or a single one where there is no `axis`."""

    axis: TimeAxis | None
    name: str
    unit: str

    @property
    def title(self) -> str:
        """The variable's name with its unit."""
        return labels.with_unit(self.name, self.unit)

    @property
    def order(self) -> np.ndarray:
        """The positions that sort the columns in time."""
        return np.zeros(1, dtype=int) if self.axis is None else self.axis.order

    @property
    def elapsed(self) -> np.ndarray:
        """Each column's time, on the scale of `TimeAxis.elapsed`."""
        return np.zeros(1) if self.axis is None else self.axis.elapsed(self.axis.labels)

    def label(
        self,
        values: np.ndarray,
        dims: tuple[str, ...] = (),
        coords: Mapping[str, object] | None = None,
        units: bool = True,
    ) -> xr.DataArray:
        """Label an array whose last axis is the columns. Scalar output loses that axis."""
        coords = dict(coords or {})
        if self.axis is None:
            values = values[..., 0]
        else:
            dims = (*dims, "time")
            attrs = {"units": self.axis.unit} if self.axis.unit else {}
            coords["time"] = ("time", self.axis.labels, attrs)
        attrs = {"units": self.unit} if units and self.unit else {}
        return xr.DataArray(values, coords, dims, name=self.name, attrs=attrs)


def unlabelled(array: xr.DataArray) -> np.ndarray:
    """The inverse of `Columns.label`."""
    return array.values if "time" in array.dims else array.values[..., None]
