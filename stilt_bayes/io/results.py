"""What all results of an analysis share: an emulator, a dataset, notes, and saving."""

import re
from dataclasses import dataclass, fields
from typing import ClassVar, Self

import xarray as xr

from stilt_bayes.emulator.core import Emulator
from stilt_bayes.emulator.joint import JointEmulator
from stilt_bayes.ensemble.stored import unpack_design, unpack_runs
from stilt_bayes.io.ensemble import Ensemble
from stilt_bayes.models.common.options import TrendFunction
from stilt_bayes.support import archive
from stilt_bayes.support.archive import Groups, Metadata
from stilt_bayes.support.notes import Kind, Note
from stilt_bayes.support.summary import Summarised

_STARTS = {Kind.BY_POSITION: "Runs: matched by position", Kind.LEFT_OUT: r"(Wave \d+: )*Left out"}


def _with_kinds(notes: list[str]) -> list[str]:
    """Formats 1 and 2 hold a note's sentence alone."""

    def kind(note: str) -> Kind:
        return next((k for k, start in _STARTS.items() if re.match(start, note)), Kind.REMARK)

    return [Note(note, kind(note)) for note in notes]


def unpack_emulator(
    groups: Groups, metadata: Metadata, trend: TrendFunction | None = None
) -> Emulator:
    """The emulator in a file's groups."""
    if "variables" in metadata:
        each = enumerate(metadata["variables"])
        parts = [
            unpack_emulator(archive.under(f"variable_{i}", groups), own, trend) for i, own in each
        ]
        design, runs = unpack_design(groups["ensemble"]), [part.ensemble for part in parts]
        return JointEmulator(Ensemble.joined(design, runs, _with_kinds(metadata["notes"])), parts)
    levels = [
        unpack_runs(groups[name], _with_kinds(notes), Ensemble)
        for name, notes in metadata["ensembles"].items()
    ]
    return Emulator.unpack(levels, groups, metadata, trend)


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
        self.ensemble = self.emulator.ensemble

    def pack(self) -> tuple[Groups, Metadata]:
        return self.emulator.pack_with(self.data, self.settings, self.notes)

    def save(self, path: archive.PathLike) -> None:
        """Write the result, with its emulator, to one NetCDF file that `load` reads."""
        archive.save(path, self.kind, *self.pack())

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))
