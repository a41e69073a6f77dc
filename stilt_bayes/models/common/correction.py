"""A change to an emulator's mean and errors, for a calibration to believe in its place."""

import copy
from dataclasses import fields, replace
from typing import Self

import jax
import numpy as np
import xarray as xr
from jaxtyping import Float, PyTree

from stilt_bayes.gp.conditioning import Query
from stilt_bayes.gp.forecast import Forecast, Patterns, Term
from stilt_bayes.gp.runtime import Array, pytree
from stilt_bayes.models.common.predictor import Predictor
from stilt_bayes.models.common.surrogate import Surrogate


@pytree
class Correction:
    """Shrinks the features that the emulator cannot predict, and adds the errors that it lacks."""

    centre: Float[Array, " column"]
    # Principal components, each times the root of its shrinkage.
    unskilled: Float[Array, "block_column column"]
    # Of further errors, which scale as the emulator's own do.
    patterns: Float[Array, "block_column column"]

    def shrink(self, mean: Array) -> Array:
        """Predicted series (q, n), corrected."""
        return mean - (mean - self.centre) @ self.unskilled.T @ self.unskilled

    def apply(self, predictor: Predictor) -> Predictor:
        """The corrected predictor."""
        corrected = copy.copy(predictor)
        corrected.__dict__.pop("outline", None)
        corrected.surrogate = _Corrected(predictor.surrogate, jax.tree.map(np.asarray, self))
        return corrected

    def to_dataset(self) -> xr.Dataset:
        """The fields as variables whose names start with `correction_`."""
        dims = ("pattern", "model_time")
        return xr.Dataset({f"correction_{k}": (dims[-v.ndim :], v) for k, v in vars(self).items()})

    @classmethod
    def from_dataset(cls, data: xr.Dataset) -> Self | None:
        """The inverse of `to_dataset`; None where there is no correction."""
        names = [f"correction_{field.name}" for field in fields(cls)]
        return cls(*(data[name].values for name in names)) if names[0] in data else None


@pytree
class _Corrected:
    inner: Surrogate
    correction: Correction

    def forecast(self, state: PyTree, query: Query) -> Forecast:
        found = self.inner.forecast(state, query)
        extra = Term(
            found.terms[0].spread, found.terms[0].noise, Patterns(self.correction.patterns)
        )
        return replace(found, mean=self.correction.shrink(found.mean), terms=(*found.terms, extra))
