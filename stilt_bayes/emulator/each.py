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
        for i, member in enumerate(members):
            names = {*member.data.dims, *member.data.variables}
            data = data.merge(member.data.rename({name: f"{i}_{name}" for name in names}))
        settings = {
            "each": [{"settings": member.settings, "notes": member.notes} for member in members]
        }
        return cls(
            emulator,
            data,
            settings,
            by_variable(emulator.ensemble.variables, [member.notes for member in members]),
        )

    def __post_init__(self) -> None:
        super().__post_init__()
        self.members = []
        for i, (part, saved) in enumerate(zip(self.emulator.parts, self.settings["each"])):
            data = self.data[
                [name for name in self.data.variables if str(name).startswith(f"{i}_")]
            ]
            data = data.rename({n: str(n).split("_", 1)[1] for n in {*data.dims, *data.variables}})
            self.members.append(self.member(part, data, saved["settings"], saved["notes"]))

    def __getitem__(self, name: str) -> Any:
        """One variable's result."""
        return self.members[self.emulator.parts.index(self.emulator[name])]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "members":
            raise AttributeError(name)
        attributes = [getattr(member, name) for member in self.members]
        if callable(attributes[0]):
            return lambda *given, **named: self._gathered(
                [call(*given, **named) for call in attributes]
            )
        return self._gathered(attributes)

    def _gathered(self, values: list[Any]) -> Any:
        names, first, columns = self.ensemble.variables, values[0], self.ensemble.columns
        if isinstance(first, xr.DataArray):
            return columns.gathered(values)
        if isinstance(first, xr.Dataset):
            each = {key: columns.gathered([dataset[key] for dataset in values]) for key in first}
            return xr.Dataset(
                {f"{n}_{key}": gathered[n] for key, gathered in each.items() for n in names}
            )
        if isinstance(first, tuple):
            return tuple(map(self._gathered, map(list, zip(*values))))
        if isinstance(first, pd.DataFrame):
            return columns.stacked(values)
        if isinstance(first, Mapping):
            return pd.DataFrame(values, pd.Index(names, name="variable"))
        if isinstance(first, float):
            return pd.Series(values, pd.Index(names, name="variable"))
        if isinstance(first, list) or any(value != first for value in values):
            return dict(zip(names, values))
        return first
