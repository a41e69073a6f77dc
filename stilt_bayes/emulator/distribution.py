"""Distributions of output: what they all offer, and that of one series."""

from abc import ABC, abstractmethod

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stilt_bayes.emulator import components
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.forecast import total_moments
from stilt_bayes.support.errors import check_level


class Distribution(ABC):
    """What predictions, projections and propagations share. Scalar output has no `time`."""

    mean: xr.DataArray
    std: xr.DataArray

    @abstractmethod
    def quantile(self, q: ArrayLike) -> xr.DataArray:
        """Quantiles like `mean` for one probability, and led by `quantile` for several."""

    def interval(self, level: float = 0.95) -> tuple[xr.DataArray, xr.DataArray]:
        """The lower and upper ends of the central interval that holds `level`."""
        tail = check_level(level)
        lower, upper = self.quantile([tail, 1 - tail]).drop_vars("quantile")
        return lower, upper

    def to_dataset(self, level: float = 0.95) -> xr.Dataset:
        """The mean, the standard deviation and an interval, in one dataset."""
        lower, upper = self.interval(level)
        parts = {"mean": self.mean, "std": self.std, "lower": lower, "upper": upper}
        return xr.Dataset(parts, attrs={"level": level})


class Spread(Distribution):
    """The distribution of one series: an equal mixture of normals or Student-t's."""

    def __init__(
        self, ensemble: Runs, means: np.ndarray, variances: np.ndarray, dof: float | None = None
    ) -> None:
        self.ensemble, self._components = ensemble, (means, variances, dof)
        mean, variance = total_moments(means, variances)
        self.mean, self.std = map(ensemble.columns.label, (mean, np.sqrt(variance)))

    def quantile(self, q: ArrayLike) -> xr.DataArray:
        levels = components.check_quantiles(q)
        found = np.stack([components.quantile(*self._components, level) for level in levels])
        labelled = self.ensemble.columns.label(found, ("quantile",), {"quantile": levels})
        return labelled if np.ndim(q) else labelled.isel(quantile=0, drop=True)

    def last(self) -> str:
        """The distribution at the last time, in words."""
        axis, data, when = self.ensemble.axis, self.to_dataset(), ""
        if axis is not None:
            data, when = data.isel(time=axis.nearest(None)), f" at {axis.text[axis.nearest(None)]}"
        return (
            f"{self.ensemble.columns.title}{when}: {float(data['mean']):.6g}, with a 95% interval of "
            f"{float(data['lower']):.6g} to {float(data['upper']):.6g}"
        )

    __repr__ = last
