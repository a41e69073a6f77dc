"""A result for each of several variables, read as one."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import pandas as pd
import xarray as xr

from stilt_bayes.emulator.results import Result
from stilt_bayes.support.notes import by_variable


class Each(Result):
    """`result[name]` is one variable's own. Its attributes are gathered over the variables.

    Arrays become a Dataset, numbers a Series and lists a dict. Tables get a level `variable`.
    """

    member: ClassVar[type[Result]]

    @classmethod
    def of(cls, emulator: Any, members: Sequence[Result]) -> Any:
        """From each variable's result. That of the only variable stays as it is."""
        if len(members) == 1:
            return members[0]
        data = xr.Dataset()
        for i, own in enumerate(members):
            names = {*own.data.dims, *own.data.variables}
            data = data.merge(own.data.rename({name: f"{i}_{name}" for name in names}))
        settings = {"each": [{"settings": own.settings, "notes": own.notes} for own in members]}
        return cls(
            emulator,
            data,
            settings,
            by_variable(emulator.ensemble.variables, [own.notes for own in members]),
        )

    def __post_init__(self) -> None:
        super().__post_init__()
        self.members = []
        for i, (part, own) in enumerate(zip(self.emulator.parts, self.settings["each"])):
            data = self.data[
                [name for name in self.data.variables if str(name).startswith(f"{i}_")]
            ]
            data = data.rename({n: str(n).split("_", 1)[1] for n in {*data.dims, *data.variables}})
            self.members.append(self.member(part, data, own["settings"], own["notes"]))

    def __getitem__(self, name: str) -> Any:
        """One variable's result."""
        return self.members[self.emulator.parts.index(self.emulator[name])]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "members":
            raise AttributeError(name)
        found = [getattr(own, name) for own in self.members]
        if callable(found[0]):
            return lambda *given, **named: self._gathered([call(*given, **named) for call in found])
        return self._gathered(found)

    def _gathered(self, found: list[Any]) -> Any:
        names, first, columns = self.ensemble.variables, found[0], self.ensemble.columns
        if isinstance(first, xr.DataArray):
            return columns.gathered(found)
        if isinstance(first, xr.Dataset):
            each = {key: columns.gathered([own[key] for own in found]) for key in first}
            return xr.Dataset({f"{n}_{key}": own[n] for key, own in each.items() for n in names})
        if isinstance(first, tuple):
            return tuple(map(self._gathered, map(list, zip(*found))))
        if isinstance(first, pd.DataFrame):
            return columns.stacked(found)
        if isinstance(first, Mapping):
            return pd.DataFrame(found, pd.Index(names, name="variable"))
        if isinstance(first, float):
            return pd.Series(found, pd.Index(names, name="variable"))
        if isinstance(first, list) or any(value != first for value in found):
            return dict(zip(names, found))
        return first
