"""The adaptive model: a mean for each time, and a Gaussian process for each feature of the series.

The runs' principal components are cut into blocks. Each block blends two kernels, a plain one and
a rich one, and takes the predicted leading components as further inputs.
"""

import numpy as np
import xarray as xr

from stilt_bayes.models.adaptive import fitting
from stilt_bayes.models.adaptive.process import AdaptiveSurrogate
from stilt_bayes.models.common.model import Model


class Adaptive(Model):
    """The most accurate model. It has no options of its own."""

    name = "adaptive"
    surrogate = AdaptiveSurrogate
    tuned_on_errors = True
    if_narrow = "Add runs."
    if_uneven = "More runs would help."
    fit = staticmethod(fitting.fit)

    def held_out_errors(self, constants: xr.Dataset) -> np.ndarray | None:
        return constants["errors"].values if "errors" in constants else None
