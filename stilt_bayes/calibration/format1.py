"""Calibrations saved in format 1 hold no held-out errors. They project as they did when made."""

from dataclasses import replace

import xarray as xr
from jaxtyping import Float, PyTree

from stilt_bayes.emulator.core import Emulator
from stilt_bayes.gp.conditioning import Query
from stilt_bayes.gp.forecast import Forecast, Patterns
from stilt_bayes.gp.runtime import Array, pytree
from stilt_bayes.models.common.predictor import Predictor
from stilt_bayes.models.common.surrogate import Forecaster

_DRAWS = 8  # of an emulator's own posterior


@pytree
class _Corrected:
    """stilt's emulator, with the features that it cannot predict shrunk, and further errors."""

    inner: Forecaster
    centre: Float[Array, " column"]
    unskilled: Float[Array, "pattern column"]
    patterns: Float[Array, "pattern column"]

    def forecast(self, state: PyTree, query: Query) -> Forecast:
        found = self.inner.forecast(state, query)
        extra = replace(found.terms[0], along=Patterns(self.patterns))
        mean = found.mean - (found.mean - self.centre) @ self.unskilled.T @ self.unskilled
        return replace(found, mean=mean, terms=(*found.terms, extra))


def predictor_of(emulator: Emulator, saved: xr.Dataset) -> Predictor:
    """The predictor that a saved calibration believed."""
    predictor = emulator.fit.predictor(_DRAWS)
    if "correction_centre" not in saved:
        return predictor
    parts = (saved[f"correction_{name}"].values for name in ("centre", "unskilled", "patterns"))
    return predictor.through(_Corrected(predictor.surrogate, *parts))
