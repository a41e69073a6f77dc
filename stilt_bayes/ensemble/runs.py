"""`Runs`: an ensemble as the models see it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble import labels, quantities
from stilt_bayes.ensemble.columns import Columns, unlabelled
from stilt_bayes.ensemble.quantities import Quantity
from stilt_bayes.ensemble.space import Design, InputSpace
from stilt_bayes.ensemble.time import TimeAxis
from stilt_bayes.support.errors import InputError, counted, listing

BY_POSITION = "Runs: matched by position"  # how the note starts, where no ids paired them
OFFSETS = "time_offset_bounds"  # the name under which a dataset holds `TimeAxis.offsets`
_LEAST_POINTS = 5  # distinct ones, for repeats to be left out together


class Runs:
    """A design and its output, matched and checked. `Ensemble` adds the constructor for users.

    Attributes:
        x: The inputs, (run, input). A text input holds positions in its categories.
        y: The output, (run, column).
        ids: The runs' labels.
        space: The inputs' names, units and ranges.
        columns: What the columns of y are.
    """

    def __init__(
        self, design: Design, y: np.ndarray, columns: Columns, notes: Sequence[str]
    ) -> None:
        assert design.ids is not None
        self._table, self.columns, self.notes = design, columns, list(notes)
        self.x, self.y, self.ids = design.values, np.ascontiguousarray(y), design.ids
        # Emulators keep their ensemble, so it must not change under them.
        self.x.flags.writeable = self.y.flags.writeable = False
        self.space = InputSpace.spanning(design)

    @classmethod
    def of(cls, design: Design, y: np.ndarray, columns: Columns, notes: Sequence[str] = ()) -> Self:
        """Runs of this class from checked parts, whatever its constructor takes."""
        runs = cls.__new__(cls)
        Runs.__init__(runs, design, y, columns, notes)
        return runs

    @property
    def axis(self) -> TimeAxis | None:
        """The times; None for scalar output."""
        return self.columns.axis

    @cached_property
    def design(self) -> xr.DataArray:
        """The inputs, (run, input)."""
        table = self._table
        coords = {"run": self.ids, "input": table.names, "units": ("input", table.units)}
        if table.categories:
            joined = ["\n".join(table.categories.get(name, [])) for name in table.names]
            coords["categories"] = ("input", joined)
        return xr.DataArray(self.x, coords, ("run", "input"), name="design")

    @cached_property
    def output(self) -> xr.DataArray:
        """The output, (run, time) or (run,)."""
        return self.columns.label(self.y, ("run",), {"run": self.ids})

    @cached_property
    def repeats(self) -> np.ndarray | None:
        """For each run, the position of the first at the same inputs. None if no run is repeated."""
        _, first, groups = np.unique(self.x, True, True, axis=0)
        return first[groups.ravel()] if _LEAST_POINTS <= len(first) < len(self) else None

    @property
    def inputs(self) -> list[str]:
        """The names of the inputs."""
        return list(self._table.names)

    @property
    def categories(self) -> dict[str, list[str]]:
        """The categories of each text input."""
        return dict(self._table.categories)

    def __len__(self) -> int:
        return len(self.ids)

    def subset(self, runs: Sequence[int] | np.ndarray | slice) -> Self:
        """The ensemble of some runs, given as positions, a slice or a mask."""
        try:
            keep = np.atleast_1d(np.arange(len(self))[runs])
        except IndexError as error:
            raise InputError(f"Give positions among the {len(self)} runs: {error}.") from None
        if not keep.size or labels.repeated(keep):
            raise InputError("A subset needs at least one run, and each run only once.")
        table = replace(self._table, values=self.x[keep], ids=self.ids[keep])
        return self.of(table, self.y[keep], self.columns)

    def changed(self, x: np.ndarray, y: np.ndarray) -> Self:
        """The same runs, with other values of their inputs and their output."""
        return self.of(replace(self._table, values=x), y, self.columns, self.notes)

    def derive(self, quantity: Quantity, name: str | None = None, unit: str | None = None) -> Self:
        """The ensemble of a quantity of each run's series, to be fitted on its own.

        Args:
            quantity: A function of one labelled series, such as `lambda y: y.max("time")`; or a
                formula, such as "mean(2081:2100) - mean(1995:2014)". It may give a series.
            name, unit: Those of the quantity.
        """
        found = quantities.derive(quantity, self.output, ["run"])
        if found.ndim > 2 or (found.ndim == 2 and found.dims[1] not in found.coords):
            raise InputError(
                f"The quantity has the dimensions {listing(found.dims[1:])}. Let it give one number, "
                "or one series with its times."
            )
        y, axis = np.array(found.values).reshape(len(self), -1), None
        times = np.isfinite(y).any(axis=0)  # a running mean has none at its ends
        if found.ndim == 2:
            axis = TimeAxis.of(found[found.dims[1]]).take(times)
        if (lacking := ~np.isfinite(y[:, times]).all(axis=1)).any():
            raise InputError(
                f"The quantity is not a finite number for run {listing(self.ids[lacking])}. Let it "
                "give one for every run, or leave those out with subset()."
            )
        unit = found.attrs.get("units", "") if unit is None else unit
        own = quantity.strip() if isinstance(quantity, str) else f"derived {self.columns.name}"
        return self.of(self._table, y[:, times], Columns(axis, name or own, unit), self.notes)

    def to_table(self) -> pd.DataFrame:
        """A row for each run: its inputs, and then its output at each time."""
        names = [self.columns.name] if self.axis is None else self.axis.text
        headers = [labels.with_unit(name, self.columns.unit) for name in names]
        inputs = self.space.table(self.x)
        inputs.columns = pd.Index([self.space.title(i) for i in range(len(self.inputs))])
        table = pd.concat([inputs, pd.DataFrame(self.y, columns=headers)], axis=1)
        return table.set_axis(pd.Index(self.ids, name="run"))

    def to_dataset(self) -> xr.Dataset:
        """The variables `design` and `output` in one dataset, which `Ensemble` reads back."""
        output = self.output.assign_attrs(name=self.columns.name)
        data = xr.Dataset({"design": self.design, "output": output})
        if self.axis is not None and self.axis.offsets is not None:
            data[OFFSETS] = ("time", "end"), self.axis.offsets
        return data

    @classmethod
    def restore(cls, data: xr.Dataset, notes: Sequence[str]) -> Self:
        """The inverse of `to_dataset`, for data that has been checked already."""
        design, output = data["design"], data["output"]
        names = [str(name) for name in design["input"].values]
        joined = design["categories"].values.tolist() if "categories" in design.coords else []
        ids = design["run"].values
        table = Design(
            np.array(design.values),
            names,
            [str(unit) for unit in design["units"].values],
            ids if ids.dtype.kind == "i" else np.array([str(label) for label in ids]),
            {name: str(text).split("\n") for name, text in zip(names, joined) if text},
        )
        axis = None
        if "time" in output.dims:
            offsets = data[OFFSETS].values if OFFSETS in data else None
            axis = replace(TimeAxis.of(output["time"]), offsets=offsets)
        columns = Columns(axis, output.attrs["name"], output.attrs.get("units", ""))
        return cls.of(table, unlabelled(output), columns, notes)

    def headline(self) -> str:
        length = "scalar output" if self.axis is None else counted(len(self.axis), "time")
        return f"{counted(len(self), 'run')} × {counted(len(self.inputs), 'input')} × {length}"

    def __repr__(self) -> str:
        rows = [(self.columns.title, f"{self.y.min():.6g} to {self.y.max():.6g}")]
        if self.axis is not None:
            rows.append((self.axis.title, self.axis.span))
        rows += [(self.space.title(i), self.space.describe(i)) for i in range(len(self.inputs))]
        width = max(len(name) for name, _ in rows)
        lines = [f"  {name:<{width}}  {text}" for name, text in rows]
        notes = [f"Note: {note}" for note in self.notes]
        return "\n".join([f"Ensemble: {self.headline()}", *lines, *notes])
