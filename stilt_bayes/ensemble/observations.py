"""Observations of the real system, each as a linear function of the simulator's series."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int
from scipy import sparse

from stilt_bayes.ensemble import periods
from stilt_bayes.ensemble.columns import Columns
from stilt_bayes.ensemble.space import InputSpace

_DIMS = {
    "covariance": ("observation", "observation2"),
    "controls": ("control",),
    "settings": ("observation", "control"),
    "baseline": ("baseline_column",),
}
_ENTRIES = ("row", "column", "share")


@dataclass(frozen=True, eq=False)
class Observations:
    """value ≈ weights @ series, with the controls at their settings."""

    value: Float[np.ndarray, " observation"]
    weights: sparse.csr_array  # (observation, column)
    elapsed: Float[np.ndarray, " observation"]  # its middle, on the scale of `TimeAxis.elapsed`
    controls: Int[np.ndarray, " control"]  # the positions of the control inputs
    settings: Float[np.ndarray, "observation control"]
    sd: np.ndarray | None = None
    covariance: np.ndarray | None = None
    row: np.ndarray | None = None  # in the user's table, counted from 1
    baseline: np.ndarray | None = None  # the weights of its mean, if both sides are anomalies
    anchor: np.ndarray | None = None  # its share in the mean that is taken off its own group

    def groups(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct settings of the controls, and each observation's position among them."""
        if not self.controls.size:
            return np.empty((1, 0)), np.zeros(len(self.value), dtype=int)
        distinct, group = np.unique(self.settings, axis=0, return_inverse=True)
        return distinct, group.ravel()

    @property
    def columns(self) -> np.ndarray:
        """The columns on which any observation depends."""
        return np.unique(self.weights.indices) if self.weights.nnz else np.zeros(1, dtype=int)

    def with_controls(self, space: InputSpace, x: np.ndarray) -> pd.DataFrame:
        """Points as a table. It has the control inputs only if a single setting was observed."""
        table, settings = space.table(x), self.groups()[0]
        return table.drop(columns=[space.names[i] for i in self.controls if len(settings) > 1])

    def levels(self) -> Float[np.ndarray, "group observation"]:
        """A mask for each group whose own mean was taken off, so that its level tells nothing."""
        group = self.groups()[1]
        anchored = np.empty(0) if self.anchor is None else np.unique(group[self.anchor > 0])
        return (anchored[:, None] == group).astype(float)

    def noise_variance(self, sd: np.ndarray) -> np.ndarray:
        """The variance of independent errors of these sds, once the baseline's mean is taken off."""
        if self.anchor is None:
            return sd**2
        levels = self.levels()
        return sd**2 * (1 - 2 * self.anchor) + levels.T @ (levels @ (self.anchor * sd) ** 2)

    def roughness(self) -> float | None:
        """The noise's sd, from the bends of the series; None where there are too few."""
        group = self.groups()[1]
        order = np.lexsort((self.elapsed, group))
        bends = np.diff(self.value[order], 2)[group[order][2:] == group[order][:-2]]
        return float(np.sqrt(np.mean(bends**2) / 6)) if len(bends) >= 5 else None

    def mixed(self, matrix: sparse.csr_array) -> Self:
        """Means of the observations, by a matrix whose rows each keep to one group."""
        first = matrix.indices[matrix.indptr[:-1]]
        changes = {name: matrix @ getattr(self, name) for name in ("value", "weights", "elapsed")}
        changes |= {"settings": self.settings[first], "row": np.asarray(self.row)[first]}
        if self.covariance is not None:
            changes["covariance"] = matrix @ (matrix @ self.covariance).T
            changes["sd"] = np.sqrt(np.abs(np.diag(changes["covariance"])))
        elif self.sd is not None:
            changes["sd"] = np.sqrt(matrix.power(2) @ self.sd**2)
        return replace(self, **changes)

    def take(self, keep: np.ndarray) -> Self:
        """Some of the observations, by a mask."""
        return self.mixed(sparse.eye_array(len(keep), format="csr")[np.flatnonzero(keep)])

    def to_dataset(self) -> xr.Dataset:
        """The fields as variables whose names start with `observed_`."""
        arrays = {name: x for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        data = {f"observed_{k}": (_DIMS.get(k, "observation"), x) for k, x in arrays.items()}
        entries = zip(_ENTRIES, sparse.find(self.weights))
        return xr.Dataset(data | {f"observed_weight_{k}": ("weight", x) for k, x in entries})

    @classmethod
    def from_dataset(cls, data: xr.Dataset, columns: Columns) -> Self:
        """The inverse of `to_dataset`. Format 1 holds no weights, since it always interpolates."""
        names = [name for name in cls.__dataclass_fields__ if f"observed_{name}" in data]
        arrays = {name: data[f"observed_{name}"].values for name in names}
        weights = periods.interpolation(columns.elapsed, arrays["elapsed"])
        if "observed_weight_row" in data:
            rows, at, shares = (data[f"observed_weight_{name}"].values for name in _ENTRIES)
            weights = sparse.csr_array((shares, (rows, at)), weights.shape)
        return cls(weights=weights, **arrays)
