"""Observations of the real system, placed on an ensemble's time axis."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr
from jaxtyping import Float


@dataclass(frozen=True, eq=False)
class Observations:
    """Observations that are placed on an ensemble's time axis."""

    value: Float[np.ndarray, " observation"]
    elapsed: Float[np.ndarray, " observation"]  # on the scale of `TimeAxis.elapsed`
    sd: np.ndarray | None  # (o,)
    covariance: np.ndarray | None  # (o, o)
    controls: np.ndarray  # the positions of the control inputs
    settings: Float[np.ndarray, "observation control"]

    def groups(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct settings of the controls, and each observation's position among them."""
        if not self.controls.size:
            return np.empty((1, 0)), np.zeros(len(self.value), dtype=int)
        distinct, group = np.unique(self.settings, axis=0, return_inverse=True)
        return distinct, group.ravel()

    def to_dataset(self) -> xr.Dataset:
        """The fields as variables whose names start with `observed_`."""
        dims = {"covariance": ("observation", "observation2"), "controls": ("control",)}
        dims["settings"] = ("observation", "control")
        fields = {name: value for name, value in vars(self).items() if value is not None}
        return xr.Dataset(
            {f"observed_{k}": (dims.get(k, "observation"), v) for k, v in fields.items()}
        )

    @classmethod
    def from_dataset(cls, data: xr.Dataset) -> Self:
        """The inverse of `to_dataset`."""
        found = (data.get(f"observed_{name}") for name in cls.__dataclass_fields__)
        return cls(*(None if array is None else array.values for array in found))  # type: ignore[arg-type]


def brackets(grid: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Linear interpolation from a grid in any order: positions and weights, each (2, len(at))."""
    order = np.argsort(grid)
    place = np.interp(at, grid[order], np.arange(len(grid)))
    left = np.floor(place).astype(int)
    return order[[left, np.minimum(left + 1, len(grid) - 1)],], np.stack(
        [1 - place + left, place - left]
    )
