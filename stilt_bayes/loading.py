"""`load`: open anything that was saved."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from stilt_bayes.support import archive
from stilt_bayes.support.errors import InputError

_KINDS = {
    "emulator": ("emulator", "Emulator"),
    "cross_validation": ("analysis.validation", "CrossValidation"),
    "calibration": ("analysis.posterior", "Calibration"),
    "history_match": ("analysis.history", "HistoryMatch"),
    "sensitivity": ("analysis.sobol", "Sensitivity"),
    "propagation": ("analysis.propagation", "Propagation"),
}


def load(path: archive.PathLike, *, trend: Callable[[Any], Any] | None = None) -> Any:
    """Open a saved emulator, or the saved result of an analysis.

    Args:
        path: The file that `save` or the command line wrote, or the folder of a grid's fits.
        trend: For a conjugate emulator whose trend is a function, that function.
    """
    if Path(path).expanduser().is_dir():
        from stilt_bayes.analysis.many import GridEmulator

        return GridEmulator._open(Path(path).expanduser(), trend)
    kind, groups, metadata = archive.read(path)
    if kind == "grid":
        return load(Path(path).parent, trend=trend)
    if kind not in _KINDS:
        raise InputError(
            f"{path} holds a {kind}, which this stilt_bayes does not know. Upgrade it."
        )
    module, name = _KINDS[kind]
    try:
        return getattr(importlib.import_module(f"stilt_bayes.{module}"), name)._unpack(
            groups, metadata, trend
        )
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged: it lacks {error}. Write it again.") from error
