"""R stilt's model: a separable AR(1) × squared-exponential Gaussian process.

Olson, Ruckert, Chang, Keller, Haran and An (2018), The R Journal 10(2).
"""

from collections.abc import Callable

import numpy as np
import xarray as xr

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.components import standard_quantile
from stilt_bayes.models.common.batches import Batches
from stilt_bayes.models.common.evenness import quarters, uneven_intervals
from stilt_bayes.models.common.model import Model
from stilt_bayes.models.common.options import Options
from stilt_bayes.models.common.predictor import Predictor
from stilt_bayes.models.stilt import fitting
from stilt_bayes.models.stilt.process import StiltSurrogate
from stilt_bayes.support.errors import check_positive, in_prose

_LEVEL = 0.95  # that of the default interval


class Stilt(Model):
    """The default for a series."""

    name = "stilt"
    takes_fields = False
    surrogate = StiltSurrogate
    options = ("trend", "fix_trend", "time_step")
    words = {"bounds": ["stilt", "scaled"]}
    one_variance = True
    fit = staticmethod(fitting.fit)

    def check(self, options: Options) -> None:
        super().check(options)
        check_positive("time_step", options.of_model.get("time_step"))

    def in_words(self, runs: Runs, constants: xr.Dataset) -> str:
        terms = [runs.space.active_names[i] for i in constants["trend_inputs"].values]
        terms += ["time"] if constants["trend_time"] else []
        trend = f"a linear trend in {in_prose(terms)}" if terms else "a constant mean"
        return (
            "a Gaussian process whose covariance is separable, AR(1) in time and squared exponential in "
            f"the inputs, with a nugget and {trend} (Olson et al. 2018)"
        )

    def advice(self, runs: Runs, predictor: Callable[[], Predictor]) -> list[str]:
        """A quick leave-one-out check of the one variance for all times."""
        if runs.axis is None:
            return []
        mean, std = Batches.withheld(
            predictor(), np.arange(len(runs)), as_fitted=True
        ).mean_and_std()
        errors = (runs.y - mean) / std
        fault = uneven_intervals(
            errors,
            np.abs(errors) < standard_quantile((1 + _LEVEL) / 2, None),
            quarters(runs),
            _LEVEL,
            self,
        )
        return [fault] if fault else []
