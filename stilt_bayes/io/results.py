"""What all results of an analysis share: an emulator, a dataset, notes, and saving."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from stilt_bayes.emulator.core import Emulator
from stilt_bayes.support import archive


def rows_of(array: xr.DataArray) -> np.ndarray:
    """Labelled series as plain values with a last axis of time, which scalar output lacks."""
    return array.values if "time" in array.dims else array.values[..., None]


class Result:
    """The outcome of an analysis. All of its state is in its four attributes.

    Attributes:
        emulator: The emulator that was analysed.
        notes: What was assumed or left out.
    """

    _kind: ClassVar[str]

    def __init__(
        self,
        emulator: Emulator,
        data: xr.Dataset,
        settings: Mapping[str, Any],
        notes: Sequence[str] = (),
    ) -> None:
        self.emulator, self.notes = emulator, list(notes)
        self._data, self._settings = data, dict(settings)

    def save(self, path: archive.PathLike) -> None:
        """Write the result, with its emulator, to one NetCDF file that `load` reads."""
        groups, metadata = self.emulator._pack()
        own = {"emulator": metadata, "settings": self._settings, "notes": self.notes}
        archive.save(
            path, self._kind, {"result": self._data, **archive.nest("emulator", groups)}, own
        )

    @classmethod
    def _unpack(
        cls, groups: archive.Groups, metadata: Mapping[str, Any], trend: Any = None
    ) -> Self:
        emulator = Emulator._unpack(archive.under("emulator", groups), metadata["emulator"], trend)
        return cls(emulator, groups["result"], metadata["settings"], metadata["notes"])
