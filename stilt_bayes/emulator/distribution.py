"""The distribution of one series, such as a projection."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stilt_bayes.emulator import components
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.forecast import total_moments
from stilt_bayes.support.errors import check_level


class Spread:
    """A distribution of output: an equal mixture of normals or Student-t's.

    Attributes:
        mean, std: DataArray (time,); a single value for scalar output.
    """

    def __init__(
        self, ensemble: Runs, means: np.ndarray, variances: np.ndarray, dof: float | None = None
    ) -> None:
        self.ensemble, self._components = ensemble, (means, variances, dof)
        mean, variance = total_moments(means, variances)
        self.mean, self.std = (
            ensemble.columns.label(mean),
            ensemble.columns.label(np.sqrt(variance)),
        )

    def quantile(self, q: ArrayLike) -> xr.DataArray:
        """Quantiles: (time,) for one probability, (quantile, time) for several."""
        levels = components.check_quantiles(q)
        found = np.stack([components.quantile(*self._components, level) for level in levels])
        labelled = self.ensemble.columns.label(found, ("quantile",), {"quantile": levels})
        return labelled if np.ndim(q) else labelled.isel(quantile=0, drop=True)

    def interval(self, level: float = 0.95) -> tuple[xr.DataArray, xr.DataArray]:
        """The lower and upper ends of the central interval that holds `level`."""
        tail = check_level(level)
        return self.quantile(tail), self.quantile(1 - tail)

    def to_dataset(self, level: float = 0.95) -> xr.Dataset:
        """The mean, the standard deviation and an interval, in one dataset."""
        lower, upper = self.interval(level)
        parts = {"mean": self.mean, "std": self.std, "lower": lower, "upper": upper}
        return xr.Dataset(parts, attrs={"level": level})

    def __repr__(self) -> str:
        return self.last()

    def last(self) -> str:
        axis, data = self.ensemble.axis, self.to_dataset()
        when = ""
        if axis is not None:
            data, when = data.isel(time=axis.nearest(None)), f" at {axis.text[axis.nearest(None)]}"
        return (
            f"{self.ensemble.columns.title}{when}: {float(data['mean']):.6g}, with a 95% interval of "
            f"{float(data['lower']):.6g} to {float(data['upper']):.6g}"
        )
