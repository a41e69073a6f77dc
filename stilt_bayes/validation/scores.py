"""The scores and diagnostics of predictions of withheld runs."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.models.common.evenness import DESIGN_EFFECT, quarters
from stilt_bayes.support.archive import Metadata

_OUTLIER = 4.0  # the RMS standardised error that marks an outlier
_APART, _TIMES_THE_REST = 2.5, 10  # so does one this large, and so many times the upper quartile
_NEGLIGIBLE = 1e-3  # of the runs' sd: a smaller miss shows no failure of the simulator
_TRANSFORMED = 1e-13  # relative: the rounding of a transform, at a time at which all runs agree
# Spearman's test of the errors' size takes so many runs, and has this level over all inputs together.
_LEAST_RUNS, _FALSE_ALARM = 10, 0.01
_STRONG = 2.0  # the ratio of that size between an input's outer thirds, from which it matters


def _spearman_p_value(x: np.ndarray, size: np.ndarray) -> float:
    """The chance of so strong a rank correlation, where `DESIGN_EFFECT` runs count as one."""
    from scipy import special, stats

    freedom = len(x) / DESIGN_EFFECT - 2
    unexplained = 1 - stats.spearmanr(x, size).statistic ** 2
    return special.betainc(freedom / 2, 0.5, unexplained)  # both tails of Student's t


@dataclass(eq=False, repr=False)
class Scores:
    """Predictions of withheld runs beside their output.

    Arrays are (run, time), or (run,) for scalar output. Scores are in the output's unit.
    """

    ensemble: Runs
    data: xr.Dataset
    settings: Metadata

    @property
    def level(self) -> float:
        """The probability that the scored interval claims."""
        return self.settings["level"]

    @property
    def among(self) -> int:
        """The number of variables that were scored together. Each is a chance of a false alarm."""
        return self.settings.get("among", 1)

    @property
    def mean(self) -> xr.DataArray:
        """The predicted mean."""
        return self.ensemble.columns.shown(self.data["mean"])

    @property
    def std(self) -> xr.DataArray:
        """The predicted standard deviation."""
        return self.ensemble.columns.shown(self.data["std"])

    @property
    def actual(self) -> xr.DataArray:
        """The simulator's output."""
        return self.ensemble.columns.shown(self.data["actual"])

    def interval(self) -> tuple[xr.DataArray, xr.DataArray]:
        """The lower and upper ends of the scored interval."""
        shown = self.ensemble.columns.shown
        return shown(self.data["lower"]), shown(self.data["upper"])

    def arrays(self, *names: str) -> list[np.ndarray]:
        return [self.data[name].values for name in names]

    def _label(self, values: np.ndarray) -> xr.DataArray:
        return self.ensemble.columns.label(values, ("run",), {"run": self.data["run"]}, False)

    @cached_property
    def known(self) -> np.ndarray:
        """A mask of the values that the runs have. No other is scored."""
        return np.isfinite(self.data["actual"].values)

    def _mean(self, values: np.ndarray, axis: int | None = None) -> Any:
        return np.sum(values, axis, where=self.known) / np.maximum(self.known.sum(axis), 1)

    @cached_property
    def inside(self) -> np.ndarray:
        actual, lower, upper = self.arrays("actual", "lower", "upper")
        rounding = _TRANSFORMED * np.abs(actual)
        return (lower - rounding <= actual) & (actual <= upper + rounding)

    @cached_property
    def _errors(self) -> np.ndarray:
        actual, mean = self.arrays("actual", "mean")
        return actual - mean

    @cached_property
    def standardised(self) -> np.ndarray:
        std = self.data["std"].values
        return np.divide(self._errors, std, out=np.zeros_like(std), where=std > 0)

    @property
    def standardized_errors(self) -> xr.DataArray:
        """(actual − mean) / std, which should look standard normal."""
        return self._label(self.standardised)

    @property
    def coverage(self) -> float:
        """The share of values inside the interval."""
        return float(self._mean(self.inside))

    @property
    def covered(self) -> np.ndarray:
        """`coverage_by_time`, by column."""
        return self._mean(self.inside, 0)

    @property
    def coverage_by_time(self) -> xr.DataArray:
        """The share of runs inside the interval at each time and place."""
        return self.ensemble.columns.label(self.covered, units=False).rename("coverage")

    @cached_property
    def _quarters(self) -> list[np.ndarray]:
        return quarters(self.ensemble) if self.known.all() else []

    @property
    def coverage_by_quarter(self) -> list[float]:
        """The coverage in each quarter of the record, leaving out times at which all runs agree."""
        return [float(self.inside[:, part].mean()) for part in self._quarters]

    @property
    def rmse(self) -> float:
        """The root mean squared error."""
        return float(np.sqrt(self._mean(self._errors**2)))

    @property
    def crps(self) -> float:
        """The mean continuous ranked probability score. Lower is better."""
        return float(self._mean(self.data["crps"].values))

    @property
    def interval_score(self) -> float:
        """The mean interval score: its width, plus a penalty for misses. Lower is better."""
        actual, lower, upper = self.arrays("actual", "lower", "upper")
        miss = np.maximum(lower - actual, 0) + np.maximum(actual - upper, 0)
        return float(self._mean(upper - lower + 2 / (1 - self.level) * miss))

    @property
    def explained(self) -> float:
        """The share of the variance between runs that the predictions explain; in a field's median cell."""
        return 1 - self.ensemble.share_of_variance(np.where(self.known, self._errors**2, np.nan))

    @cached_property
    def by_run(self) -> pd.DataFrame:
        """Each run's RMSE, RMS standardised error and coverage."""
        columns = {
            "rmse": np.sqrt(self._mean(self._errors**2, 1)),
            "rms_standardized_error": np.sqrt(self._mean(self.standardised**2, 1)),
            "coverage": self._mean(self.inside, 1),
        }
        return pd.DataFrame(columns, pd.Index(self.data["run"].values, name="run"))

    @property
    def outliers(self) -> list[Hashable]:
        """The runs that are missed by far more than the rest and the intervals allow, worst first."""
        runs = self.by_run.sort_values("rms_standardized_error", ascending=False)
        size = runs["rms_standardized_error"]
        matters = runs["rmse"] > _NEGLIGIBLE * np.sqrt(self.ensemble.y.var(axis=0).mean())
        # One outlier can inflate a fitted variance until nothing looks large, so the others'
        # errors are a yardstick too.
        apart = (size > _APART) & (size > _TIMES_THE_REST * size.quantile(0.75))
        return size.index[matters & ((size > _OUTLIER * max(1, size.median())) | apart)].tolist()

    @property
    def x(self) -> np.ndarray:
        return self.ensemble.x[self.data["position"].values]

    @cached_property
    def nonstationary_inputs(self) -> list[str]:
        """The inputs along which the size of the standardised errors changes."""
        space, runs = self.ensemble.space, len(self.x)
        columns = [i for i in space.active if not space.text[i] and np.ptp(self.x[:, i])]
        size = self.by_run["rms_standardized_error"].to_numpy()
        if runs < _LEAST_RUNS or not np.ptp(size):
            return []

        def changes(x: np.ndarray) -> bool:
            low, high = np.quantile(x, [1 / 3, 2 / 3])
            small, large = sorted(size[third].mean() for third in (x <= low, x >= high))
            limit = _FALSE_ALARM / len(columns) / self.among
            return large > _STRONG * small and _spearman_p_value(x, size) < limit

        return [space.names[i] for i in columns if changes(self.x[:, i])]

    def scores(self) -> dict[str, float]:
        """The headline scores by name."""
        names = ("coverage", "rmse", "crps", "interval_score", "explained")
        return {name: getattr(self, name) for name in names}

    def to_dataset(self) -> xr.Dataset:
        """The actual and predicted values, the interval and the errors, in one dataset."""
        names = ("actual", "mean", "std", "lower", "upper")
        data = xr.Dataset({name: self.ensemble.columns.shown(self.data[name]) for name in names})
        return data.assign(standardized_error=self.standardized_errors).assign_attrs(self.scores())
