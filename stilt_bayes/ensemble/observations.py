"""Observations of the real system, each as a linear function of the simulator's series."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int
from scipy import linalg, sparse

from stilt_bayes.ensemble import periods
from stilt_bayes.ensemble.columns import Columns
from stilt_bayes.ensemble.space import InputSpace
from stilt_bayes.support.errors import InputError

_DIMS = {
    "covariance": ("observation", "observation2"),
    "controls": ("control",),
    "settings": ("observation", "control"),
    "baseline": ("baseline_column",),
    "position": ("observation", "direction"),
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
    position: np.ndarray | None = None  # (observation, 3) in a field, as `Places.positions` has it
    owner: np.ndarray | None = None  # the position of its variable, among several

    @classmethod
    def stacked(cls, parts: Mapping[int, Self], columns: Columns) -> Self:
        """Those of several variables, by position, as one set. An sd that is not known is NaN."""
        own = list(parts.values())
        if any(not np.array_equal(part.controls, own[0].controls) for part in own):
            raise InputError(
                "The variables have different control inputs. Give each the same columns."
            )

        def joined(name: str, default: Any) -> np.ndarray | None:
            found = [getattr(part, name) for part in own]
            if all(x is None for x in found):
                return None
            blank = (np.full((len(part.value), *np.shape(default)), default) for part in own)
            return np.concatenate([b if x is None else x for x, b in zip(found, blank)])

        blocks = [
            parts[i].weights if i in parts else sparse.csr_array((0, len(variable)))
            for i, variable in enumerate(columns.variables)
        ]
        baseline, covariance = np.zeros(len(columns)), None
        for i, part in parts.items():
            baseline[columns.slices[i]] = 0.0 if part.baseline is None else part.baseline
        if any(part.covariance is not None for part in own):
            lacking = (np.full((len(part.value),) * 2, np.nan) for part in own)
            each = (
                b if part.covariance is None else part.covariance for part, b in zip(own, lacking)
            )
            covariance = linalg.block_diag(*each)
        defaults = {"value": 0, "elapsed": 0, "settings": 0, "sd": np.nan, "row": 0, "anchor": 0.0}
        return cls(
            weights=sparse.csr_array(sparse.block_diag(blocks)),
            controls=own[0].controls,
            covariance=covariance,
            baseline=baseline if baseline.any() else None,
            position=joined("position", np.zeros(3)),
            owner=np.repeat(list(parts), [len(part.value) for part in own]),
            **{name: joined(name, default) for name, default in defaults.items()},  # type: ignore[arg-type]
        )

    @property
    def owners(self) -> np.ndarray:
        """The position of each one's variable."""
        return np.zeros(len(self.value), dtype=int) if self.owner is None else self.owner

    def split(self, columns: Columns) -> dict[int, Self]:
        """The inverse of `stacked`."""
        if self.owner is None:
            return {0: self}
        found = {}
        for i in map(int, np.unique(self.owner)):
            own, at = self.take(self.owner == i), columns.slices[i]
            baseline = None if self.baseline is None else self.baseline[at]
            changes: dict[str, Any] = {
                "weights": own.weights[:, at],
                "owner": None,
                "baseline": baseline,
            }
            if baseline is None or not baseline.any():
                changes |= {"baseline": None, "anchor": None}
            for name in ("sd", "covariance"):
                if getattr(own, name) is not None and np.isnan(getattr(own, name)).any():
                    changes[name] = None
            found[i] = replace(
                own, **changes, position=own.position if columns.variables[i].is_field else None
            )
        return found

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
        group = self.groups()[1] * (self.owners.max() + 1) + self.owners
        anchored = np.empty(0) if self.anchor is None else np.unique(group[self.anchor > 0])
        return (anchored[:, None] == group).astype(float)

    def noise_variance(self, sd: np.ndarray) -> np.ndarray:
        """The variance of independent errors of these sds, once the baseline's mean is taken off."""
        if self.anchor is None or not self.anchor.any():
            return sd**2
        levels = self.levels()
        return sd**2 * (1 - 2 * self.anchor) + levels.T @ (levels @ (self.anchor * sd) ** 2)

    def bends(self) -> np.ndarray:
        """Second differences along time, within each setting of the controls."""
        group = self.groups()[1]
        order = np.lexsort((self.elapsed, group))
        return np.diff(self.value[order], 2)[group[order][2:] == group[order][:-2]]

    def roughness(self) -> float | None:
        """The noise's sd, from the bends of the series; None where there are too few."""
        bends = self.bends()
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
        rows = np.flatnonzero(keep)
        shared = ("controls", "baseline", "covariance")
        changes = {k: x[rows] for k, x in vars(self).items() if k not in shared and x is not None}
        if self.covariance is not None:
            changes["covariance"] = self.covariance[np.ix_(rows, rows)]
        return replace(self, **changes)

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
        if "observed_weight_row" not in data:
            return cls(
                weights=periods.interpolation(columns.variables[0].elapsed, arrays["elapsed"]),
                **arrays,
            )
        rows, at, shares = (data[f"observed_weight_{name}"].values for name in _ENTRIES)
        weights = sparse.csr_array((shares, (rows, at)), (len(arrays["value"]), len(columns)))
        return cls(weights=weights, **arrays)
