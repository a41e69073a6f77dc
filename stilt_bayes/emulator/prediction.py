"""The `Prediction`: what an emulator expects at some points, and how sure it is."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from stilt_bayes.emulator import interpolation
from stilt_bayes.emulator.distribution import Derived, Index, Mixture
from stilt_bayes.emulator.response import noiseless
from stilt_bayes.ensemble.columns import Columns
from stilt_bayes.ensemble.quantities import Quantity
from stilt_bayes.ensemble.time import TimeAxis
from stilt_bayes.gp.components import Components
from stilt_bayes.models.common.predictor import covariance
from stilt_bayes.support import archive, limits, printing
from stilt_bayes.support.archive import Metadata
from stilt_bayes.support.errors import InputError, counted, warn
from stilt_bayes.support.summary import Summary

if TYPE_CHECKING:
    from stilt_bayes.emulator.core import Emulator


class Prediction(Mixture):
    """The predictive distribution at some points. `Emulator.predict` makes it.

    It is a mixture over any regimes, and after NUTS over the draws. `mean` and `std` are (point, time).
    """

    kind = "prediction"

    def __init__(
        self,
        emulator: "Emulator",
        x: Float[np.ndarray, "point input"],
        labels: np.ndarray,
        axis: TimeAxis | None = None,
        held_out: bool = False,
        noise: bool = True,
    ) -> None:
        """`axis` holds the times that are asked for, if they are not the record's own."""
        self.emulator, self.x, self._request = emulator, x, (labels, axis, held_out, noise)
        predictor = emulator.believed() if held_out else emulator.predictor
        predictor = predictor if noise else noiseless(predictor)
        self.columns, variable = emulator.ensemble.columns, emulator.ensemble.variable
        if axis is not None and variable.axis is not None:
            predictor = interpolation.between(predictor, variable.axis, axis, variable.shape[1])
            self.columns = Columns((replace(variable, axis=axis),))
        self._batches = emulator.batches(x, predictor)
        self._points = labels
        self._settle(*self._batches.mean_and_std())

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        return type(self), (self.emulator, self.x, *self._request)

    def _components(self) -> Iterator[tuple[Index, Components]]:
        return self.mixtures()

    def mixtures(self) -> Iterator[tuple[slice, Components]]:
        """Some of the points at a time, with their mixtures."""
        predictor = self._batches.predictor
        if predictor.draws * predictor.regimes > 1 or predictor.outline.link is not None:
            return self._batches.components()
        moments = self.moments[0][None], self.moments[1][None] ** 2
        return iter([(slice(None), Components(*moments, predictor.outline.dof))])

    @cached_property
    def regimes(self) -> xr.DataArray:
        """The probability of each regime, (point, regime). Most emulators have only one."""
        count = self._batches.predictor.regimes
        found = np.ones((len(self.x), count))
        for rows, mixture in self.mixtures() if count > 1 else ():
            assert mixture.weights is not None
            found[rows] = mixture.weights[:count].T / count
        coords = {"point": self._request[0], "regime": np.arange(1, count + 1)}
        return xr.DataArray(found, coords, tuple(coords), name="probability")

    def first(self, count: int) -> Self:
        """The prediction at the first few points."""
        labels, *request = self._request
        return type(self)(self.emulator, self.x[:count], labels[:count], *request)  # type: ignore[arg-type]

    def by_regime(self) -> list[Components]:
        """The mixture, given each regime in turn."""
        mixture, count = self._batches.mixture(), self._batches.predictor.regimes
        return [mixture.of_regime(regime, count) for regime in range(count)]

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
        labels, axis, held_out, noise = self._request
        source = self if held_out else type(self)(self.emulator, self.x, labels, axis, True, noise)
        return Mixture.derive(source, quantity, samples=samples, seed=seed)

    def covariance(self) -> xr.DataArray:
        """The covariance along time at each point, (point, time, time2).

        Scalar output gives the variance, (point,).
        """
        if len(self.columns.variables) > 1 or self.columns.variables[0].is_field:
            raise InputError(
                "covariance() is for one series. For fields and several variables, use sample()."
            )
        result = self.covariances()
        if "time" not in self.mean.dims:
            return self._like_mean(result).drop_attrs(deep=False)
        self._check_covariance()
        coords = {**self.mean.coords, "time2": self.mean["time"].values}
        return xr.DataArray(result, coords, ("point", "time", "time2"), name="covariance")

    def covariances(self) -> Float[np.ndarray, "point column column"]:
        """`covariance` as plain values, unchecked."""
        points, times = self._shape
        remedy = "Ask for fewer points at a time, or use sample()."
        limits.check_values((points, times, times), "The covariance", remedy)
        result = np.empty((points, times, times))
        for rows, query in self._batches.pieces(times**2):
            result[rows] = self._batches.predictor.run(covariance, query)[: rows.stop - rows.start]
        return result

    @cached_property
    def parameter_share(self) -> xr.DataArray:
        """The share of the variance that is owed to the emulator's parameters. Zero after MAP."""
        share = np.maximum(self.moments[1] ** 2, 1e-300)
        for rows, mixture in self.mixtures():
            means = mixture.each()[0]
            means = means if mixture.weights is None else means * mixture.weights[..., None]
            by_draw = means.reshape(-1, self._batches.predictor.regimes, *means.shape[1:])
            means = by_draw.mean(axis=1)
            share[rows] = (means - means[0]).var(axis=0) / share[rows]
        return self._like_mean(share).drop_attrs(deep=False).rename("parameter_share")

    def to_dataset(self, level: float = 0.95) -> xr.Dataset:
        """The mean, the standard deviation, an interval, the points, and the chance of any regimes."""
        design = self.emulator.ensemble.design.isel(run=0, drop=True)
        points = xr.DataArray(self.x, design.coords, ("point", "input"))
        data = super().to_dataset(level).assign(points=points)
        chances = {f"regime_{i + 1}": ("point", row) for i, row in enumerate(self.regimes.values.T)}
        return data.assign(chances) if len(chances) > 1 else data

    def save(self, path: archive.PathLike) -> None:
        """Write the prediction, with its emulator, to one NetCDF file that `load` reads."""
        labels, axis, held_out, noise = self._request
        data = xr.Dataset({"points": (("point", "input"), self.x)}, {"point": labels})
        if axis is not None:
            data = data.assign_coords(time=axis.coordinate)
        settings = {"held_out": held_out, "noise": noise}
        archive.save(path, self.kind, *self.emulator.pack_with(data, settings, []))

    @classmethod
    def restore(
        cls, emulator: "Emulator", data: xr.Dataset, settings: Metadata, _: object
    ) -> "Prediction":
        """The inverse of `save`."""
        axis = TimeAxis.of(data["time"]) if "time" in data.coords else None
        points = data["points"].values, data["point"].values
        time = None if axis is None else axis.labels
        return emulator.prediction(*points, time, settings["held_out"], settings["noise"])

    def _summary(self) -> Summary:
        if len(self.columns.variables) > 1 or self.columns.variables[0].is_field:
            return super()._summary()
        axis, end, when = self.columns.variables[0].axis, 0, ""
        if axis is not None:
            end = axis.nearest(None)
            when = f" At the last time, {axis.text[end]}:"
        rows = zip(self._request[0][:10], *(a[:, end] for a in self.moments))
        lines = [f"{label}: {mean:.6g} ± {std:.3g} (sd)" for label, mean, std in rows]
        if self.regimes.sizes["regime"] > 1:
            likeliest = zip(self.regimes.idxmax("regime").values, self.regimes.max("regime").values)
            lines = [f"{line}; regime {k} with {p:.0%}" for line, (k, p) in zip(lines, likeliest)]
        head = f"Prediction of {self.columns.title} at {counted(len(self.x), 'point')}.{when}"
        return Summary(head, lines + [line.strip() for line in printing.more(len(self.x) - 10)])
