"""What all results of an analysis share: an emulator, a dataset, notes, and saving."""

from dataclasses import dataclass, fields
from typing import ClassVar, Self

import xarray as xr

from stilt_bayes.emulator.core import Emulator
from stilt_bayes.support import archive
from stilt_bayes.support.archive import Groups, Metadata
from stilt_bayes.support.summary import Summarised


@dataclass(eq=False, repr=False)
class Result(Summarised):
    """The outcome of an analysis. All of its state is in its four attributes.

    Attributes:
        emulator: The emulator that was analysed.
        notes: What was assumed or left out.
    """

    kind: ClassVar[str]
    emulator: Emulator
    data: xr.Dataset
    settings: Metadata
    notes: list[str]

    def __post_init__(self) -> None:
        self.ensemble, self.predictive = self.emulator.ensemble, self.emulator.predictive

    def pack(self) -> tuple[Groups, Metadata]:
        return self.predictive.pack_with(self.data, self.settings, self.notes)

    def save(self, path: archive.PathLike) -> None:
        """Write the result, with its emulator, to one NetCDF file that `load` reads."""
        archive.save(path, self.kind, *self.pack())

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))
