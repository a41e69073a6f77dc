"""Emulate a slow simulator whose output is a time series, with uncertainty you can trust.

Names are imported when they are first used, so that importing the package is instant and loads
neither JAX, Matplotlib nor ArviZ.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from stilt_bayes.support.errors import (
    ExtrapolationError,
    FitError,
    InputError,
    StiltBayesError,
    StiltBayesWarning,
)
from stilt_bayes.support.version import __version__

if TYPE_CHECKING:
    from stilt_bayes import compat, datasets
    from stilt_bayes.analysis.calibration import calibrate
    from stilt_bayes.analysis.comparison import compare_models
    from stilt_bayes.analysis.design import latin_hypercube, suggest_runs
    from stilt_bayes.analysis.history import history_match
    from stilt_bayes.analysis.many import fit_many
    from stilt_bayes.analysis.propagation import propagate
    from stilt_bayes.analysis.sobol import sensitivity
    from stilt_bayes.analysis.validation import cross_validate
    from stilt_bayes.emulator import Emulator
    from stilt_bayes.ensemble import Ensemble
    from stilt_bayes.fitting import fit, fit_levels
    from stilt_bayes.fitting.stilt import stilt_model
    from stilt_bayes.io.grid import read_grid
    from stilt_bayes.io.reader import read_ensemble
    from stilt_bayes.io.writing import write_predictions
    from stilt_bayes.loading import load
    from stilt_bayes.reporting import plots
    from stilt_bayes.reporting.page import report

__all__ = [
    "Emulator",
    "Ensemble",
    "ExtrapolationError",
    "FitError",
    "InputError",
    "StiltBayesError",
    "StiltBayesWarning",
    "__version__",
    "calibrate",
    "compare_models",
    "compat",
    "cross_validate",
    "datasets",
    "fit",
    "fit_levels",
    "fit_many",
    "history_match",
    "latin_hypercube",
    "load",
    "plots",
    "propagate",
    "read_ensemble",
    "read_grid",
    "report",
    "sensitivity",
    "stilt_model",
    "suggest_runs",
    "write_predictions",
]

_HOMES = {
    "Emulator": "emulator",
    "Ensemble": "ensemble",
    "calibrate": "analysis.calibration",
    "compare_models": "analysis.comparison",
    "cross_validate": "analysis.validation",
    "fit": "fitting",
    "fit_levels": "fitting",
    "fit_many": "analysis.many",
    "history_match": "analysis.history",
    "latin_hypercube": "analysis.design",
    "load": "loading",
    "propagate": "analysis.propagation",
    "read_ensemble": "io.reader",
    "read_grid": "io.grid",
    "report": "reporting.page",
    "sensitivity": "analysis.sobol",
    "stilt_model": "fitting.stilt",
    "suggest_runs": "analysis.design",
    "write_predictions": "io.writing",
}
_MODULES = {"compat": "compat", "datasets": "datasets", "plots": "reporting.plots"}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
