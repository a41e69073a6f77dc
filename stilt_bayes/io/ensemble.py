"""The `Ensemble`: from arrays, tables and labelled data in any layout to checked runs."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble import labels
from stilt_bayes.ensemble.columns import Columns
from stilt_bayes.ensemble.dates import parse_times
from stilt_bayes.ensemble.frames import Table, as_numbers
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.ensemble.space import Design
from stilt_bayes.ensemble.time import TimeAxis
from stilt_bayes.io.layout import arrays, bookkeeping, screening, tables
from stilt_bayes.io.layout.design import recognise_design
from stilt_bayes.io.layout.hints import Hints, Output
from stilt_bayes.io.layout.matching import match_runs
from stilt_bayes.support import limits
from stilt_bayes.support.errors import InputError, check_choice, warn


class Ensemble(Runs):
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
        layout: "rows" or "columns", whichever a run takes up; "long"; or "times" for a file each.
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
        design: Table,
        output: Table = None,
        time: Table = None,
        *,
        inputs: Sequence[str] | None = None,
        variable: str | None = None,
        select: Mapping[str, Hashable] | None = None,
        units: Mapping[str, str] | None = None,
        layout: str | None = None,
        id_column: str | bool | None = None,
        match: str = "id",
        missing: float | Sequence[float] | None = None,
        incomplete: str = "auto",
        date_format: str | None = None,
    ) -> None:
        hints = Hints(time, inputs, variable, select, layout, id_column, match, date_format)
        super().__init__(*checked_parts(design, output, hints, units, missing, incomplete))


def checked_parts(
    design: Table,
    output: Table,
    hints: Hints,
    units: Mapping[str, str] | None,
    missing: Table,
    incomplete: str,
) -> tuple[Design, np.ndarray, Columns, list[str]]:
    """What `Runs` is made of, from a design and its output in any layout."""
    check_choice("incomplete", incomplete, ["auto", "runs", "times"])
    table, series = _recognise(design, output, hints)
    axis = _time_axis(series, hints)
    table.ids, source = match_runs(table, series, hints)
    matched, notes = source >= 0, hints.notes
    limits.check_runs(int(matched.sum()))
    values = series.values.reshape(len(series.values), -1)[source[matched]]
    if missing is not None:
        fills = list(np.atleast_1d(as_numbers(missing, "missing=")))
        values[screening.is_fill(values, fills)] = np.nan
        table.values[screening.is_fill(table.values, fills)] = np.nan
    table, values, axis = screening.complete(table, values, matched, axis, incomplete, notes)
    columns = _set_units(units or {}, table, Columns(axis, series.name, series.unit))
    table = bookkeeping.without_output(table, values, columns, hints)
    suspect = screening.suspicions(table.values, values, np.asarray(table.ids))
    for message in dict.fromkeys(hints.doubts + screening.alike_categories(table) + suspect):
        notes.append(message)
        warn(message)
    return table, values, columns, notes


def _recognise(design: Table, output: Table, hints: Hints) -> tuple[Design, Output]:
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
        found = tables.recognise_table(output, table, hints)
        return table, replace(found, from_file="file" in output.attrs)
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
    offsets = output.offsets if hints.times is None else None
    if offsets is not None:
        hints.notes.append(
            "The values are means over the file's time bounds, and are compared as such."
        )
    return TimeAxis(times, "" if times.dtype.kind in "MOm" else unit, offsets)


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
