"""`load`: open anything that was saved. It knows every kind of result, so it stands above them."""

import pkgutil
from pathlib import Path
from typing import Any

from stilt_bayes.models.common.options import TrendFunction
from stilt_bayes.predictive.distribution import Derived
from stilt_bayes.predictive.prediction import Prediction
from stilt_bayes.store.emulators import unpack_emulator
from stilt_bayes.store.folders import open_grid
from stilt_bayes.support import archive
from stilt_bayes.support.archive import Groups, Metadata
from stilt_bayes.support.errors import InputError

# What is saved with its emulator: by name, so that opening an emulator imports no analysis.
_RESULTS = {
    "cross_validation": "validation.cross:CrossValidation",
    "calibration": "calibration.posterior:Calibration",
    "projection": "calibration.projection:Projection",
    "history_match": "calibration.match:HistoryMatch",
    "sensitivity": "analysis.sensitivity:Sensitivity",
    "propagation": "analysis.propagation:Propagation",
}
_EACH = {
    "cross_validation": "validation.cross:CrossValidations",
    "sensitivity": "analysis.sensitivity:Sensitivities",
}


def load(path: archive.PathLike, *, trend: TrendFunction | None = None) -> Any:
    """Open a saved emulator, or the saved result of an analysis.

    Args:
        path: The file that `save` or the command line wrote, or the folder of a grid's fits.
        trend: For a conjugate emulator whose trend is a function, that function.
    """
    if Path(path).expanduser().is_dir():
        return open_grid(Path(path).expanduser(), trend)
    kind, groups, metadata = archive.read(path)
    if kind == "grid":
        return load(Path(path).parent, trend=trend)
    if kind not in ("emulator", Derived.kind, Prediction.kind, *_RESULTS):
        raise InputError(
            f"{path} holds a {kind}, which this stilt_bayes does not know. Upgrade it."
        )
    try:
        if kind == "emulator":
            return unpack_emulator(groups, metadata, trend)
        if kind == Derived.kind:
            return Derived(groups["result"]["samples"].rename(metadata["name"]))
        return _result(kind, groups, metadata, trend)
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged: it lacks {error}. Write it again.") from error


def _result(kind: str, groups: Groups, metadata: Metadata, trend: TrendFunction | None) -> Any:
    emulator = unpack_emulator(archive.under("emulator", groups), metadata["emulator"], trend)
    if kind == Prediction.kind:
        return Prediction.restore(emulator.predictive, groups["result"], metadata["settings"])
    name = _EACH[kind] if "each" in metadata["settings"] else _RESULTS[kind]
    parts = [emulator, groups["result"], metadata["settings"], metadata["notes"]]
    if "earlier" in metadata:
        parts.append(_result(kind, archive.under("earlier", groups), metadata["earlier"], trend))
    return pkgutil.resolve_name(f"stilt_bayes.{name}")(*parts)
