"""The `Prediction`: what an emulator expects at some points, and how sure it is."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from stilt_bayes.emulator import interpolation
from stilt_bayes.emulator.distribution import Derived, Mixture
from stilt_bayes.ensemble.columns import unlabelled
from stilt_bayes.ensemble.quantities import Quantity
from stilt_bayes.ensemble.time import TimeAxis
from stilt_bayes.models.common.predictor import covariance
from stilt_bayes.support import archive, limits, printing
from stilt_bayes.support.archive import Metadata
from stilt_bayes.support.errors import counted, warn

if TYPE_CHECKING:
    from stilt_bayes.emulator.core import Emulator


class Prediction(Mixture):
    """The predictive distribution at some points. `Emulator.predict` makes it.

    After NUTS it is a mixture over the draws. `mean` and `std` are (point, time).
    """

    kind = "prediction"

    def __init__(
        self,
        emulator: "Emulator",
        x: Float[np.ndarray, "point input"],
        labels: np.ndarray,
        axis: TimeAxis | None = None,
        held_out: bool = False,
    ) -> None:
        """`axis` holds the times that are asked for, if they are not the record's own."""
        self.emulator, self.x, self._request = emulator, x, (labels, axis, held_out)
        predictor = emulator.believed() if held_out else emulator.predictor
        self.columns = columns = emulator.ensemble.columns
        if axis is not None and columns.axis is not None:
            predictor = interpolation.between(predictor, columns.axis, axis)
            self.columns = replace(columns, axis=axis)
        self._batches = emulator.batches(x, predictor)
        label = functools.partial(self.columns.label, dims=("point",), coords={"point": labels})
        self.mean, self.std = map(label, self._batches.mean_and_std())

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        return type(self), (self.emulator, self.x, *self._request)

    @property
    def _dof(self) -> float | None:  # type: ignore[override]
        return self._batches.predictor.outline.dof

    def _components(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        if self._batches.predictor.draws > 1:
            return self._batches.components()
        return iter([(slice(None), unlabelled(self.mean)[None], unlabelled(self.std)[None] ** 2)])

    def _draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        return self._batches.sample(count, random)

    def _check_covariance(self) -> None:
        if not self._request[2] and self.emulator.contradiction:
            warn(self.emulator.contradiction)

    @property
    def points(self) -> pd.DataFrame:
        """The inputs, a row for each point."""
        table = self.emulator.ensemble.space.table(self.x)
        return table.set_axis(pd.Index(self._request[0], name="point"))

    def sample(self, count: int = 100, seed: int = 0) -> xr.DataArray:
        """Series that the simulator might give, (sample, point, time).

        Each is correlated along time. The emulator's errors at different points are independent.
        """
        drawn = super().sample(count, seed)
        self._check_covariance()
        return drawn

    def derive(self, quantity: Quantity, *, samples: int = 4000, seed: int = 0) -> Derived:
        """As `Distribution.derive`. The samples always have the emulator's held-out errors."""
        labels, axis, held_out = self._request
        source = self if held_out else Prediction(self.emulator, self.x, labels, axis, True)
        return Mixture.derive(source, quantity, samples=samples, seed=seed)

    def covariance(self) -> xr.DataArray:
        """The covariance along time at each point, (point, time, time2).

        Scalar output gives the variance, (point,).
        """
        result = self.covariances()
        if "time" not in self.mean.dims:
            return self._like_mean(result).drop_attrs(deep=False)
        self._check_covariance()
        coords = {**self.mean.coords, "time2": self.mean["time"].values}
        return xr.DataArray(result, coords, ("point", "time", "time2"), name="covariance")

    def covariances(self) -> Float[np.ndarray, "point column column"]:
        """`covariance` as plain values, unchecked."""
        points, times = unlabelled(self.mean).shape
        remedy = "Ask for fewer points at a time, or use sample()."
        limits.check_values((points, times, times), "The covariance", remedy)
        result = np.empty((points, times, times))
        for rows, query in self._batches.pieces(times**2):
            result[rows] = self._batches.predictor.run(covariance, query)[: rows.stop - rows.start]
        return result

    @cached_property
    def parameter_share(self) -> xr.DataArray:
        """The share of the variance that is owed to the emulator's parameters. Zero after MAP."""
        share = np.maximum(unlabelled(self.std) ** 2, 1e-300)
        for rows, means, _ in self._components():
            share[rows] = (means - means[0]).var(axis=0) / share[rows]
        return self._like_mean(share).drop_attrs(deep=False).rename("parameter_share")

    def to_dataset(self, level: float = 0.95) -> xr.Dataset:
        """The mean, the standard deviation, an interval and the points, in one dataset."""
        design = self.emulator.ensemble.design.isel(run=0, drop=True)
        points = xr.DataArray(self.x, design.coords, ("point", "input"))
        return super().to_dataset(level).assign(points=points)

    def save(self, path: archive.PathLike) -> None:
        """Write the prediction, with its emulator, to one NetCDF file that `load` reads."""
        labels, axis, held_out = self._request
        data = xr.Dataset({"points": (("point", "input"), self.x)}, {"point": labels})
        if axis is not None:
            data = data.assign_coords(time=self.mean["time"])
        self.emulator.save_with(path, self.kind, data, {"held_out": held_out}, [])

    @classmethod
    def restore(cls, emulator: "Emulator", data: xr.Dataset, settings: Metadata, _: object) -> Self:
        """The inverse of `save`."""
        axis = TimeAxis.of(data["time"]) if "time" in data.coords else None
        return cls(
            emulator, data["points"].values, data["point"].values, axis, settings["held_out"]
        )

    def __repr__(self) -> str:
        axis, end, when = self.columns.axis, 0, ""
        if axis is not None:
            end = axis.nearest(None)
            when = f" At the last time, {axis.text[end]}:"
        rows = zip(self._request[0][:10], *(unlabelled(a)[:, end] for a in (self.mean, self.std)))
        lines = [f"  {label}: {mean:.6g} ± {std:.3g} (sd)" for label, mean, std in rows]
        head = f"Prediction of {self.columns.title} at {counted(len(self.x), 'point')}.{when}"
        return "\n".join([head, *lines, *printing.more(len(self.x) - 10)])
