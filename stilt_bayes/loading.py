"""`load`: open anything that was saved. It knows every kind of result, so it stands above them."""

import pkgutil
from pathlib import Path
from typing import Any

from stilt_bayes.models.common.options import TrendFunction
from stilt_bayes.support import archive
from stilt_bayes.support.errors import InputError

# By name, so that opening an emulator imports no analysis.
_KINDS = {
    "emulator": "io.results:unpack_emulator",
    "cross_validation": "validation.cross:CrossValidation.unpack",
    "calibration": "calibration.posterior:Calibration.unpack",
    "history_match": "calibration.history:HistoryMatch.unpack",
    "sensitivity": "analysis.sobol:Sensitivity.unpack",
    "propagation": "analysis.propagation:Propagation.unpack",
}


def load(path: archive.PathLike, *, trend: TrendFunction | None = None) -> Any:
    """Open a saved emulator, or the saved result of an analysis.

    Args:
        path: The file that `save` or the command line wrote, or the folder of a grid's fits.
        trend: For a conjugate emulator whose trend is a function, that function.
    """
    if Path(path).expanduser().is_dir():
        from stilt_bayes.parallel.results import GridEmulator

        return GridEmulator.open(Path(path).expanduser(), trend)
    kind, groups, metadata = archive.read(path)
    if kind == "grid":
        return load(Path(path).parent, trend=trend)
    if kind not in _KINDS:
        raise InputError(
            f"{path} holds a {kind}, which this stilt_bayes does not know. Upgrade it."
        )
    try:
        return pkgutil.resolve_name(f"stilt_bayes.{_KINDS[kind]}")(groups, metadata, trend)
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged: it lacks {error}. Write it again.") from error
