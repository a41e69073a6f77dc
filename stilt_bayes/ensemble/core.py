"""The `Ensemble`: a design and its output, matched and checked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble import arrays, labels, screening, tables
from stilt_bayes.ensemble.columns import Columns, unlabelled
from stilt_bayes.ensemble.design import recognise_design
from stilt_bayes.ensemble.records import Design, Hints, Output, as_numbers
from stilt_bayes.ensemble.space import InputSpace
from stilt_bayes.ensemble.time import TimeAxis, parse_times
from stilt_bayes.support import limits
from stilt_bayes.support.errors import InputError, check_choice, counted, listing, warn


class Ensemble:
    """A simulator's runs.

    Args:
        design: The inputs: an array (run, input), a dict of columns, or a pandas or xarray
            object. Alone, a DataFrame or a Dataset that holds the output as well.
        output: An array (run, time) or (run,), or a pandas or xarray object in any layout.
        time: The times, or the name of the column or dimension that holds them.
        inputs: The design's columns to use, or names for unnamed columns.
        variable: The output variable to use, or a name for unnamed output.
        select: One value for each further dimension or column, as in `{"lat": 60}`.
        units: Units by name: an input's, the output variable's, "output" or "time".
        layout: "rows" or "columns", whichever a run takes up, or "long".
        id_column: The column or dimension of run ids; False if the design has none.
        match: "id", or "position" to ignore the ids.
        missing: Values that mark a gap, such as -999.
        incomplete: What to leave out where there are gaps: "runs", "times", or "auto" for
            whatever loses the least data.
        date_format: The `strftime` format of dates that are given as text.

    Attributes:
        design: DataArray (run, input). A text input holds positions in `categories`.
        output: DataArray (run, time), or (run,) for scalar output.
        notes: What was guessed and what was left out.
    """

    def __init__(
        self,
        design: Any,
        output: Any = None,
        time: Any = None,
        *,
        inputs: Sequence[str] | None = None,
        variable: str | None = None,
        select: Mapping[str, Any] | None = None,
        units: Mapping[str, str] | None = None,
        layout: str | None = None,
        id_column: str | bool | None = None,
        match: str = "id",
        missing: float | Sequence[float] | None = None,
        incomplete: str = "auto",
        date_format: str | None = None,
    ) -> None:
        check_choice("layout", layout, [None, "rows", "columns", "long"])
        check_choice("match", match, ["id", "position"])
        check_choice("incomplete", incomplete, ["auto", "runs", "times"])
        inputs = [inputs] if isinstance(inputs, str) else inputs
        hints = Hints(time, inputs, variable, select, layout, id_column, match, date_format)
        table, series = _recognise(design, output, hints)
        axis = _time_axis(series, hints)
        table.ids, source = screening.match_runs(table, series, hints)
        limits.check_runs(int((source >= 0).sum()))

        values = series.values.reshape(len(series.values), -1)[source[source >= 0]]
        if missing is not None:
            fills = list(np.atleast_1d(as_numbers(missing, "missing=")))
            values[screening.is_fill(values, fills)] = np.nan
            table.values[screening.is_fill(table.values, fills)] = np.nan
        table, values, axis = _complete(table, values, source >= 0, axis, incomplete, hints.notes)
        columns = _set_units(units or {}, table, Columns(axis, series.name, series.unit))
        self._store(table, values, columns, hints.notes)
        for message in screening.suspicions(self.x, self.y, self.ids):
            self.notes.append(message)
            warn(message)

    def _store(self, design: Design, y: np.ndarray, columns: Columns, notes: Sequence[str]) -> None:
        assert design.ids is not None
        self._table, self.columns, self.notes = design, columns, list(notes)
        self.x, self.y, self.ids = design.values, np.ascontiguousarray(y), design.ids
        # Emulators keep their ensemble, so it must not change under them.
        self.x.flags.writeable = self.y.flags.writeable = False
        self.space = InputSpace.spanning(design)

    @classmethod
    def of(cls, design: Design, y: np.ndarray, columns: Columns, notes: Sequence[str] = ()) -> Self:
        """Runs from parts that have been checked already."""
        runs = cls.__new__(cls)
        runs._store(design, y, columns, notes)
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

    def to_dataset(self) -> xr.Dataset:
        """The variables `design` and `output` in one dataset, which `Ensemble` reads back."""
        output = self.output.assign_attrs(name=self.columns.name)
        return xr.Dataset({"design": self.design, "output": output})

    @classmethod
    def restore(cls, data: xr.Dataset, notes: Sequence[str]) -> Self:
        """The inverse of `to_dataset`, for data that has been checked already."""
        design, output = data["design"], data["output"]
        names = [str(name) for name in design["input"].values]
        joined: Any = design["categories"].values if "categories" in design.coords else []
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
            axis = TimeAxis(output["time"].values, output["time"].attrs.get("units", ""))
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


def _recognise(design: Any, output: Any, hints: Hints) -> tuple[Design, Output]:
    if output is None:
        if isinstance(design, pd.DataFrame):
            design, output = tables.split_table(design, hints)
        elif isinstance(design, xr.Dataset):
            design, output = arrays.split_dataset(design, hints)
        else:
            raise InputError("Give the output as well as the design: Ensemble(design, output).")
    table = recognise_design(design, hints)
    if isinstance(output, pd.Series):
        output = output.to_frame("output" if output.name is None else output.name)
    if isinstance(output, pd.DataFrame):
        return table, tables.recognise_table(output, table, hints)
    if isinstance(output, xr.DataArray | xr.Dataset):
        return table, arrays.recognise_labelled(output, table, hints)
    if not isinstance(output, Output):
        if hints.select or hints.time_name:
            raise InputError("select= and a name in time= need labelled output, not a bare array.")
        output = arrays.recognise_array(output, table, hints)
        output.name = hints.variable or output.name
    return table, output


def _time_axis(output: Output, hints: Hints) -> TimeAxis | None:
    if output.values.ndim == 1:
        if hints.times is not None and np.size(hints.times) != 1:
            raise InputError("time= was given, but the output has one value a run. Leave it out.")
        return None
    length = output.values.shape[1]
    limits.check_values(output.values.shape, "The output")
    if not length:
        raise InputError("The output has no times. It needs a value for each run and time.")
    given = output.times if hints.times is None else hints.times
    if given is None:
        hints.notes.append("No times were given, so they count 0, 1, 2, ... (time= gives them).")
        return TimeAxis(np.arange(length))
    times = np.array(parse_times(given, hints.date_format))
    if len(times) != length:
        raise InputError(
            f"There are {len(times)} times, but each run has {length} values. Give a time for "
            "each value."
        )
    unit = getattr(hints.times, "attrs", {}).get("units", output.time_unit)
    return TimeAxis(times, "" if times.dtype.kind in "MOm" else unit)


def _complete(
    design: Design,
    values: np.ndarray,
    matched: np.ndarray,
    axis: TimeAxis | None,
    incomplete: str,
    notes: list[str],
) -> tuple[Design, np.ndarray, TimeAxis | None]:
    """Leave out failed runs and gaps. `values` has a row for each `matched` row of the design."""
    assert design.ids is not None
    present = np.isfinite(values)
    ran = matched.copy()
    ran[matched] = present.any(axis=1)
    known = np.isfinite(design.values).all(axis=1)
    present &= known[matched, None]
    runs, times = screening.largest_block(present, incomplete)
    if not runs.any() or not times.any():
        raise InputError(
            "No run is complete: each lacks an input or some of its output. Check the data, "
            "missing= and incomplete=, or leave out an input that has gaps with inputs=."
        )
    keep = matched.copy()
    keep[matched] = runs
    reasons = {
        "with no output (failed or not finished)": ~ran,
        "with a missing input": ran & ~known,
        'with gaps or an early end (incomplete="times" cuts the times instead)': (
            ran & known & ~keep
        ),
    }
    for reason, lost in reasons.items():
        if lost.any():
            ids = listing(design.ids[lost], 50)
            notes.append(f"Left out {counted(int(lost.sum()), 'run')} {reason}: {ids}.")
    if axis is not None and not times.all():
        lost_times = listing(np.array(axis.text)[~times], 6)
        short = design.ids[keep][~present[runs][:, present.any(axis=0)].all(axis=1)]
        cause = f'run {listing(short)} (incomplete="runs" leaves out runs instead)'
        notes.append(
            f"Left out {counted(int((~times).sum()), 'time')} missing in "
            f"{cause if short.size else 'every run'}: {lost_times}."
        )
        axis = replace(axis, labels=axis.labels[times])
    design = screening.take_runs(design, keep)
    for name, spread in zip(design.names, np.ptp(design.values, axis=0)):
        if not spread:
            notes.append(f"The input {name!r} never varies, so emulators leave it out.")
        elif name in design.categories:
            notes.append(f"The input {name!r} is text, so its values are treated as categories.")
            if alike := labels.repeated(word.casefold() for word in design.categories[name]):
                notes.append(
                    f"Its category {listing(alike)} has several spellings, which are kept apart."
                )
    whole = runs.all() and times.all()
    return design, values if whole else values[np.ix_(runs, times)], axis


def _set_units(units: Mapping[str, str], design: Design, columns: Columns) -> Columns:
    """The columns with the user's units. Those of the inputs go into `design`."""
    for name, unit in units.items():
        if name == "time" and columns.axis is not None:
            columns = replace(columns, axis=replace(columns.axis, unit=unit))
        elif name in ("output", columns.name) and name not in design.names:
            columns = replace(columns, unit=unit)
        else:
            design.units[labels.position("input, for units=, named", name, design.names)] = unit
    return columns
