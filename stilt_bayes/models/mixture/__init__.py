"""Volodina and Williamson's (2020) diagnostic-driven mixture of kernels.

A stationary emulator's leave-one-out errors are modelled as a mixture over the inputs. Its weights
λ(x) then blend a kernel for each region.
"""

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.models.common.model import Model
from stilt_bayes.models.common.options import Options
from stilt_bayes.models.mixture import fitting
from stilt_bayes.models.mixture.process import MixtureSurrogate
from stilt_bayes.support.errors import check_count, counted


class KernelMixture(Model):
    """For output that is rough in one part of the input space and smooth in another."""

    name = "mixture"
    surrogate = MixtureSurrogate
    options = ("trend", "regions")
    words = {"priors": ["paper"]}
    tuned_on_errors = samples_in_fit = True
    if_nonstationary = "More runs there would help."
    fit = staticmethod(fitting.fit)

    def check(self, options: Options) -> None:
        super().check(options)
        check_count("regions", options.of_model.get("regions", 1))

    def in_words(self, runs: Runs, constants: xr.Dataset) -> str:
        regions = counted(constants["weights"].shape[1], "region")
        return f"a Gaussian process with a mixture of kernels over {regions} (Volodina and Williamson 2020)"

    def tables(self, constants: xr.Dataset) -> dict[str, pd.Series]:
        return {"WAIC": constants["waic"].to_series()}

    def regions(self, constants: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
        return constants["errors"].values, constants["weights"].values.argmax(axis=1)
