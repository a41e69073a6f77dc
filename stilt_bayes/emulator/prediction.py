"""The `Prediction`: what an emulator expects at some points, and how sure it is."""

from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from stilt_bayes.emulator import components
from stilt_bayes.emulator.distribution import Distribution
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.models.common.predictor import Batches, covariance
from stilt_bayes.support import limits, printing
from stilt_bayes.support.errors import check_count, counted


class Prediction(Distribution):
    """The predictive distribution at some points. `Emulator.predict` makes it.

    After NUTS it is a mixture over the draws. `mean` and `std` are (point, time).
    """

    def __init__(self, ensemble: Runs, batches: Batches, x: np.ndarray, labels: np.ndarray) -> None:
        self.ensemble, self._batches, self.x, self._labels = ensemble, batches, x, labels
        self._mean, self._std = batches.mean_and_std()
        self.mean, self.std = self._label(self._mean), self._label(self._std)

    def _label(self, values: np.ndarray, units: bool = True, **first: np.ndarray) -> xr.DataArray:
        coords = {**first, "point": self._labels}
        return self.ensemble.columns.label(values, (*first, "point"), coords, units)

    @property
    def points(self) -> pd.DataFrame:
        """The inputs, a row for each point."""
        return self.ensemble.space.table(self.x).set_axis(pd.Index(self._labels, name="point"))

    def quantile(self, q: ArrayLike) -> xr.DataArray:
        levels, predictor = components.check_quantiles(q), self._batches.predictor
        dof, result = predictor.outline.dof, np.empty((len(levels), *self._mean.shape))
        if predictor.draws == 1:
            for whole, level in zip(result, levels):
                whole[:] = self._mean + components.standard_quantile(level, dof) * self._std
        else:
            for rows, means, variances in self._batches.components():
                for whole, level in zip(result, levels):
                    whole[rows] = components.quantile(means, variances, dof, level)
        return self._label(result, quantile=levels) if np.ndim(q) else self._label(result[0])

    def covariance(self) -> xr.DataArray:
        """The covariance along time at each point, (point, time, time2).

        Scalar output gives the variance, (point,).
        """
        points, times = self._mean.shape
        remedy = "Ask for fewer points at a time, or use sample()."
        limits.check_values((points, times, times), "The covariance", remedy)
        result = np.empty((points, times, times))
        for rows, query in self._batches.pieces(times**2):
            result[rows] = self._batches.predictor.run(covariance, query)[: rows.stop - rows.start]
        if "time" not in self.mean.dims:
            return self._label(result[:, 0], units=False)
        coords = {**self.mean.coords, "time2": self.mean["time"].values}
        return xr.DataArray(result, coords, ("point", "time", "time2"), name="covariance")

    def sample(self, count: int = 100, seed: int = 0) -> xr.DataArray:
        """Series that the simulator might give, (sample, point, time).

        Each is correlated along time. The emulator's errors at different points are independent.
        """
        count = check_count("count", count)
        limits.check_values((count, *self._mean.shape), "The sample", "Ask for fewer at a time.")
        drawn = self._batches.sample(count, np.random.default_rng(seed))
        return self._label(drawn, sample=np.arange(count))

    @cached_property
    def parameter_share(self) -> xr.DataArray:
        """The share of the variance that is owed to the emulator's parameters. Zero after MAP."""
        share = np.zeros_like(self._mean)
        if self._batches.predictor.draws > 1:
            for rows, means, _ in self._batches.components():
                between = (means - means[0]).var(axis=0)
                share[rows] = between / np.maximum(self._std[rows] ** 2, 1e-300)
        return self._label(share, units=False).rename("parameter_share")

    def to_dataset(self, level: float = 0.95) -> xr.Dataset:
        """The mean, the standard deviation, an interval and the points, in one dataset."""
        design = self.ensemble.design.isel(run=0, drop=True)
        points = xr.DataArray(self.x, design.coords, ("point", "input"))
        return super().to_dataset(level).assign(points=points)

    def __repr__(self) -> str:
        ensemble, end, when = self.ensemble, 0, ""
        if ensemble.axis is not None:
            end = ensemble.axis.nearest(None)
            when = f" At the last time, {ensemble.axis.text[end]}:"
        rows = zip(self._labels[:10], self._mean[:, end], self._std[:, end])
        lines = [f"  {label}: {mean:.6g} ± {std:.3g} (sd)" for label, mean, std in rows]
        head = f"Prediction of {ensemble.columns.title} at {counted(len(self.x), 'point')}.{when}"
        return "\n".join([head, *lines, *printing.more(len(self.x) - 10)])
