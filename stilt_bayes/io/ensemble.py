"""The `Ensemble`: from arrays, tables and labelled data in any layout to checked runs."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble.axes import zones
from stilt_bayes.ensemble.axes.dates import parse_times
from stilt_bayes.ensemble.axes.time import TimeAxis
from stilt_bayes.ensemble.columns import Columns, Variable
from stilt_bayes.ensemble.frames import Table, as_numbers, as_table
from stilt_bayes.ensemble.gaps import filled
from stilt_bayes.ensemble.inputs.relations import Where
from stilt_bayes.ensemble.inputs.space import Design
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.labels.roles import Role
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.io.layout import arrays, bookkeeping, constraints, results, screening, tables
from stilt_bayes.io.layout.design import recognise_design
from stilt_bayes.io.layout.hints import Hints, Output
from stilt_bayes.io.layout.matching import match_runs
from stilt_bayes.io.layout.several import Matched, each_variable, joined_variables
from stilt_bayes.support import limits
from stilt_bayes.support.errors import InputError, check_choice, warn


class Ensemble(Runs):
    """A simulator's runs.

    Args:
        design: The inputs: an array (run, input), a dict of columns, or a pandas or xarray
            object. Alone, a DataFrame or a Dataset that holds the output as well.
        output: An array (run, time) or (run,), or a pandas or xarray object in any layout. Further
            dimensions make a field: a profile, a map, or a map through time.
        time: The times, or the name of the column or dimension that holds them. False says that
            there are none, so that a dimension or a column such as `ward` holds places.
        inputs: The design's columns to use, or names for unnamed columns.
        variable: The output variable to use, a list of them, or "all"; or a name for unnamed output.
            By default, all that a Dataset has.
        select: One value for each further dimension or column, as in `{"lat": 60}`.
        units: Units by name: an input's, the output variable's, "output" or "time".
        layout: "rows" or "columns", whichever a run takes up; "long"; or "times" for a file each.
        id_column: The column or dimension of run ids; False if the design has none.
        match: "id", or "position" to ignore the ids.
        missing: Values that mark a gap, such as -999. False keeps every number, also of a run that
            seems to have crashed.
        incomplete: What to leave out where there are gaps: "runs", "times", or "auto" for
            whatever loses the least data. "fill" keeps all, as "auto" does for fields and several
            variables.
        date_format: The `strftime` format of dates that are given as text.
        where: What the inputs keep to, such as "base < top", "sand + clay == 1" or "whole(layers)";
            or a list of these. What every run plainly obeys is kept too, unless this is False.

    Attributes:
        design: DataArray (run, input). A text input holds positions in `categories`.
        output: DataArray led by `run`; a Dataset for several variables, each of which is `ens[name]`.
        variables: Their names.
        where: The relations that designs and analyses keep to.
        notes: What was guessed and what was left out.
    """

    def __init__(
        self,
        design: Table,
        output: Table = None,
        time: Table = None,
        *,
        inputs: Sequence[str] | None = None,
        variable: str | Sequence[str] | None = None,
        select: Mapping[str, Hashable] | None = None,
        units: Mapping[str, str] | None = None,
        layout: str | None = None,
        id_column: str | bool | None = None,
        match: str = "id",
        missing: float | Sequence[float] | None = None,
        incomplete: str = "auto",
        date_format: str | None = None,
        where: Where = None,
    ) -> None:
        hints = Hints(time, inputs, select, layout, id_column, match, date_format)
        hints.screens = missing is not False
        if missing is not None and missing is not False:
            hints.fills = list(np.atleast_1d(as_numbers(missing, "missing=")))
        if variable is None and isinstance(output, xr.Dataset):
            variable = _every_variable(design, output, hints)
        variables = each_variable(
            lambda variable_hints: matched(design, output, variable_hints), hints, variable
        )
        vars(self).update(vars(checked(variables, hints, units, incomplete, where)))


def _every_variable(design: Table, output: xr.Dataset, hints: Hints) -> list[str] | None:
    """The variables of a dataset that are neither inputs nor records of the job, if there are several."""
    inputs = [spelling.split_unit(name)[0] for name in as_table(design).columns]
    candidates = arrays.candidates(output, replace(hints, several=True))
    names = [str(n) for n in candidates if n not in inputs and not Role.RECORD.match(n)]
    timed = arrays.with_time_coordinate(output, hints)
    names = [name for name in names if name in timed.data_vars]
    return names if len(names) > 1 else None


def matched(design: Table, output: Table, hints: Hints) -> Matched:
    """One variable beside its design, from any layout."""
    table, series = _recognise(design, output, hints)
    axis = _time_axis(series, hints)
    table.ids, source = match_runs(table, series, hints)
    limits.check_runs(int(np.sum(source >= 0)))
    values = series.values.reshape(len(series.values), -1)[source]
    values[(source < 0)[:, None] | ~np.isfinite(values)] = np.nan
    if hints.fills:
        values[screening.is_fill(values, hints.fills)] = np.nan
        table.values[screening.is_fill(table.values, hints.fills)] = np.nan
    variable = Variable(series.name, series.unit, axis, series.places, series.dim)
    return Matched(table, values, variable, one_table=output is None and "design" not in design)


def checked(
    variables: list[Matched],
    hints: Hints,
    units: Mapping[str, str] | None,
    incomplete: str,
    where: Where,
) -> Ensemble:
    """The variables as one ensemble, without what cannot be used and with notes on all that is odd."""
    check_choice("incomplete", incomplete, ["auto", "runs", "times", "fill"])
    if hints.screens:
        _mark_failures(variables, hints)
    notes, table = hints.notes, variables[0].design
    values, first = variables[0].values, variables[0].variable
    if len(variables) == 1 and not first.is_field and incomplete != "fill":
        table, values, axis = screening.complete(table, values, first.axis, incomplete, notes)
        columns = Columns((replace(first, axis=axis),))
    else:
        table, values, columns = joined_variables(variables, incomplete, notes)
    columns = _set_units(units or {}, table, columns)
    suspect, gaps = screening.alike_categories(table), np.isnan(values)
    for variable, at in columns.items():
        rows = ~gaps[:, at].all(axis=1)
        if not variable.is_field and not gaps[:, at].any():
            table = bookkeeping.without_output(table, values[:, at], variable, hints)
        suspect += screening.suspicions(
            table.values[rows], values[rows, at], np.asarray(table.ids)[rows]
        )
        if gaps[:, at].any():
            values[rows, at] = filled(values[rows, at], gaps[rows, at])
            values[~rows, at] = values[rows, at].mean(axis=0)
    if variables[0].one_table and hints.inputs is None and not where:
        results.check_no_results(table)
    runs = Ensemble.of(constraints.constrained(table, where), values, columns, gaps=gaps)
    kept, broken = constraints.remarks(runs)
    for message in dict.fromkeys(hints.doubts + suspect + broken):
        notes.append(message)
        warn(message)
    runs.notes = list(dict.fromkeys(notes + kept))
    return runs


def _mark_failures(variables: list[Matched], hints: Hints) -> None:
    """A run that has crashed in any variable loses its output in all."""
    failures = []
    for part in variables:
        ids = np.asarray(part.design.ids)
        crashed, messages = screening.mark_failures(part.values, part.variable, ids)
        failures += list(ids[crashed])
        hints.doubts += messages
    for part in variables:
        part.values[np.isin(np.asarray(part.design.ids), failures)] = np.nan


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
        recognised = tables.recognise_table(output, table, hints)
        if isinstance(recognised, Output):
            return table, replace(recognised, from_file="file" in output.attrs)
        output, hints = recognised, replace(hints, select=None, time=None, id_column=None)
    if isinstance(output, xr.DataArray | xr.Dataset):
        return table, arrays.recognise_labelled(output, table, hints)
    if not isinstance(output, Output):
        if hints.select or hints.time_name:
            raise InputError("select= and a name in time= need labelled output, not a bare array.")
        output = arrays.recognise_array(output, table, hints)
        output.name = hints.variable or output.name
    return table, output


def _time_axis(output: Output, hints: Hints) -> TimeAxis | None:
    if output.values.ndim == 1 or (output.places and len(output.places) == output.values.shape[1]):
        if hints.times is not None and np.size(hints.times) != 1:
            raise InputError("time= was given, but the output has one value a run. Leave it out.")
        return None
    length = output.values.shape[1] // len(output.places or [0])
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
            "The values are means or sums over the file's time bounds, and are compared as such."
        )
    zone = zones.zone_in(unit) if times.dtype.kind == "M" else ""
    if unit == zones.CONVERTED or zones.has_offset(np.ravel(given)[0]):
        zone = zones.CONVERTED
    unit = "" if times.dtype.kind in "MOm" else unit
    return TimeAxis(times, unit, offsets, output.summed and offsets is not None, zone)


def _set_units(units: Mapping[str, str], design: Design, columns: Columns) -> Columns:
    """The columns with the user's units. Those of the inputs go into `design`."""
    parts = list(columns.variables)
    for name, unit in units.items():
        timed = [i for i, part in enumerate(parts) if part.axis is not None and name == "time"]
        named = [i for i, part in enumerate(parts) if name in ("output", part.name)]
        for i in timed:
            parts[i] = replace(parts[i], axis=replace(parts[i].axis, unit=unit))  # type: ignore[type-var]
        if named and name not in design.names:
            parts[named[0]] = replace(parts[named[0]], unit=unit)
        elif not timed:
            design.units[spelling.position("input, for units=, named", name, design.names)] = unit
    return Columns(tuple(parts))
