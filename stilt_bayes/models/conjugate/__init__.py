"""Oakley and O'Hagan's (2002) conjugate emulator, as in BACCO (Hankin 2005).

The trend's coefficients and the variance are integrated out, so predictions are Student-t. Each
time of a series has its own coefficients and variance, and all share the scales.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from stilt_bayes.ensemble.inputs.space import InputSpace
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.runtime import Array, module_of
from stilt_bayes.models.common.model import Model
from stilt_bayes.models.common.options import Options, TrendFunction, Unsaved, by_name
from stilt_bayes.models.conjugate import fitting
from stilt_bayes.models.conjugate.fitting import evaluate_basis
from stilt_bayes.models.conjugate.process import ConjugateSurrogate
from stilt_bayes.support.errors import InputError

_SAME = 1e-6  # relative: the same function, though perhaps in single precision


class Conjugate(Model):
    """For few runs that are nearly linear. Its trend may be the user's own function."""

    name = "conjugate"
    surrogate = ConjugateSurrogate
    options = ("trend", "conjugate_prior")
    trend_function = True
    fit = staticmethod(fitting.fit)

    def check(self, options: Options) -> None:
        super().check(options)
        by_name("conjugate_prior", options.of_model.get("conjugate_prior"))

    def in_words(self, runs: Runs, constants: xr.Dataset) -> str:
        return (
            "a Gaussian process with a squared-exponential correlation, whose trend and variance are "
            "integrated out (Oakley and O'Hagan 2002)"
        )

    def extension(self, options: Options, space: InputSpace) -> Callable[[Array], Array] | None:
        """The terms of the user's own trend follow the inputs."""
        if not callable(trend := options.of_model.get("trend")):
            return None

        def extend(x: Array) -> Array:
            steady = space.lower * (space.lower == space.upper)
            full = steady + x @ np.eye(len(space.names))[space.active]
            return module_of(x).hstack([x, evaluate_basis(trend, full)])

        return extend

    def revive(
        self, options: Options, constants: xr.Dataset, runs: Runs, trend: TrendFunction | None
    ) -> Options:
        if not isinstance(unsaved := options.of_model.get("trend"), Unsaved):
            return options
        if trend is not None:
            saved, given = constants["basis"].values, evaluate_basis(trend, runs.x)
            if saved.shape == given.shape and np.allclose(saved, given, _SAME, 0):
                return replace(options, of_model={**options.of_model, "trend": trend})
        raise InputError(
            f"This emulator's trend is {unsaved.description}, and a file holds no code. Give that "
            "same function: load(path, trend=function)."
        )
