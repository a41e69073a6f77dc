"""Output that is kept in many files: one for each run, or one for each time."""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble.axes.dates import parse_times
from stilt_bayes.ensemble.axes.time import LEAST_YEAR, TimeAxis
from stilt_bayes.ensemble.frames import as_numbers, has_header
from stilt_bayes.ensemble.labels import spelling, units
from stilt_bayes.ensemble.labels.roles import Role
from stilt_bayes.io.formats import detect
from stilt_bayes.io.formats.detect import Content
from stilt_bayes.io.formats.sheet import Reading
from stilt_bayes.io.layout import aligning, arrays, stacking, variables
from stilt_bayes.io.layout.columns import (
    id_names,
    is_text,
    named_id_column,
    numbers_in,
    time_column,
)
from stilt_bayes.io.layout.hints import Hints, Output, choose_variable
from stilt_bayes.io.layout.paths import ids_from_names, times_from_names
from stilt_bayes.io.layout.time_parts import with_one_time
from stilt_bayes.support import limits
from stilt_bayes.support.errors import InputError
from stilt_bayes.support.notes import Kind, of_kind
from stilt_bayes.support.progress import task

_PEEKED = 3  # files that show the layout, since the first run may have failed early
_SAME_GRID, _SAME_TIME = 1e-5, 1e-6  # relative: single precision, with and without sums in it
_STEADY = 0.8  # the mean sign of the steps of times, which a restart may turn back a few of


def run_array(data: xr.Dataset, hints: Hints) -> tuple[xr.DataArray, Hashable]:
    """One run's variable after `select=`, and its time dimension."""
    array = arrays.select(
        arrays.pick_variable(arrays.with_time_coordinate(data, hints), hints), hints
    )
    time = arrays.time_dimension(array, hints)
    if time is None and array.ndim == 1 and arrays.is_like_time(array, array.dims[0], hints):
        time = array.dims[0]
    return array, time


def _is_field(content: pd.DataFrame | xr.Dataset, hints: Hints) -> bool:
    if not isinstance(content, xr.Dataset):
        return False
    array, time = run_array(content, hints)
    return any(size > 1 for dim, size in array.sizes.items() if dim != time)


def stack_runs(
    paths: list[Path], pattern: str | None, reading: Reading, hints: Hints
) -> xr.DataArray:
    """Files that each hold one run's field, as one array."""
    limits.check_runs(len(paths))
    parts: list[xr.DataArray] = []
    kept = []
    for i, quiet, quieter in _in_turn(paths, reading, hints):
        with opened(paths[i], quiet, quieter) as (content, file_hints):
            if not isinstance(content, xr.Dataset):
                raise InputError("Output on a grid must be NetCDF. Convert it.")
            array, time = run_array(content, file_hints)
            limits.check_values((len(paths), *array.shape), "The output", arrays.LESS)
            if time is not None and array.sizes[time] == 1:
                array = array.squeeze(time, drop=True)
            array = array.reset_coords(drop=True) if parts else array.load()
            parts.append(in_unit_of(array, parts, hints))
            kept.append(i)
            for dim in array.dims:
                if dim != time and not _same_grid(array[dim], parts[0][dim]):
                    raise InputError(f"Its {dim} differs from the first file's. Regrid it.")
            parts[-1] = parts[-1].assign_coords(
                {d: parts[0][d] for d in array.indexes if d != time}
            )
    extra = {name: x for name, x in parts[0].coords.items() if x.ndim and name not in parts[0].dims}
    parts[0] = parts[0].reset_coords(drop=True)
    stacked = xr.concat(parts, "run", join="outer", coords="minimal", compat="override")
    return stacked.assign_coords({**extra, "run": ids_from_names(paths, pattern)[kept]})


def _same_grid(coordinate: xr.DataArray, first: xr.DataArray) -> bool:
    if coordinate.shape != first.shape or coordinate.dtype.kind != "f":
        return np.array_equal(coordinate, first)
    return np.allclose(coordinate, first, 0, _SAME_GRID * np.abs(first.values).max())


def factor_to(unit: str, wanted: str, hints: Hints) -> float:
    """The factor that brings a file's values to the first file's unit."""
    if unit == wanted:
        return 1.0
    both = f"{unit or 'none'} against {wanted or 'none'}"
    refusal = f"Its units differ from the first file's ({both}). Convert them."
    if not (unit and wanted):
        raise InputError(refusal)
    hints.notes.append(f"Converted some files from {unit} to {wanted}.")
    return units.factor(unit, wanted, refusal)


@contextmanager
def opened(
    path: Path, reading: Reading, hints: Hints
) -> Iterator[tuple[pd.DataFrame | xr.Dataset, Hints]]:
    """A file as a table or a dataset, and the hints that are left for that."""
    with ExitStack() as stack, detect.guarded(path):
        content: Content = detect.decode(path, reading, "output", stack)
        if isinstance(content, dict):
            content, hints = variables.pick_run(content, hints)
        if isinstance(content, pd.DataFrame) and hints.layout != "times":
            hints = replace(hints)  # whose time= may name a column that is joined with others
            run = named_id_column(content, hints)
            is_key = run is not None and not Role.COUNTER.match(content.columns[run])
            content = with_one_time(content, hints, run if is_key else None)
        yield content, hints


def _in_turn(
    paths: list[Path], reading: Reading, hints: Hints
) -> Iterator[tuple[int, Reading, Hints]]:
    """The files that are not empty. Only the first one's notes are kept: the others' would repeat them."""
    with task("Reading files", len(paths)) as advance:
        for i, path in enumerate(paths):
            advance(1)
            if not _is_empty(path):
                yield i, reading, hints
                reading, hints = replace(reading, notes=[]), replace(hints, notes=[])


def _is_empty(path: Path) -> bool:
    return path.is_file() and not path.stat().st_size


def series_of(content: pd.DataFrame | xr.Dataset, hints: Hints, first_is_time: bool) -> Output:
    """One run's file as an `Output` of values (time,)."""
    if isinstance(content, xr.Dataset):
        array, time = run_array(content, hints)
        array = array.squeeze([dim for dim in array.dims if dim != time], drop=True)
        limits.check_values(array.shape, "The output")
        output = Output(as_numbers(np.array(array.values), "The output").reshape(-1))
        output.name, output.unit = str(array.name), str(array.attrs.get("units", ""))
        if time in array.coords:
            output.times = parse_times(array[hints.time_name or time].values, hints.date_format)
            output.time_unit = str(array[time].attrs.get("units", ""))
            output.offsets = arrays.period_offsets(content, array, hints.time_name or time)
            output.summed = arrays.cell_method(array, time) == "sum"
        return output
    names = list(content.columns)
    if not has_header(content) and len(content) == 1 and len(names) > 2:
        return Output(as_numbers(content, "The output")[0])
    at = time_column(content, hints, 1)
    at = 0 if at is None and first_is_time and len(names) > 1 else at
    rest = [n for i, n in enumerate(names) if i != at and n not in id_names(content) and n != ""]
    if not has_header(content) and len(rest) == 1:
        column, (name, unit) = rest[0], (hints.variable or "output", "")
    else:
        column = choose_variable(rest, hints)
        unnamed = f"output_{column}" if hints.several else "output"
        name, unit = spelling.split_unit(column) if isinstance(column, str) else (unnamed, "")
    output = Output(
        as_numbers(content.iloc[:, names.index(column)], "The output"), name=name, unit=unit
    )
    if at is not None:
        output.times = parse_times(content.iloc[:, at], hints.date_format)
        output.time_unit = spelling.split_unit(names[at])[1]
    return output


def _holds_many_runs(content: pd.DataFrame | xr.Dataset, hints: Hints) -> bool:
    if isinstance(content, xr.Dataset):
        run = arrays.run_dimension(content, hints)
        many = run is not None and run not in (hints.select or {}) and not Role.COUNTER.match(run)
        return many and run_array(content, hints)[0].sizes.get(run, 1) > 1
    at = named_id_column(content, hints)
    if at is None or content.iloc[:, at].nunique() < 2:
        return False
    time = time_column(content, hints, 2)
    counter = Role.COUNTER.match(content.columns[at]) and hints.layout != "times"
    return not content.iloc[:, time].is_unique if time is not None else not counter


def are_times(columns: list[pd.Series]) -> bool:
    """Whether the first columns of some files, which are not named as times, hold them."""
    if not columns or any(map(is_text, columns)):
        return bool(columns)
    values = [numbers_in(column) for column in columns]
    shortest = min(map(len, values))
    if np.ptp(values[0]) > 0 and all(
        np.allclose(v[:shortest], values[0][:shortest], _SAME_TIME, 0) for v in values
    ):
        return True
    steady = all(abs(np.sign(np.diff(v)).mean()) > _STEADY for v in values)
    return steady and (len({v[0] for v in values}) == 1 or len(set(map(len, values))) > 1)


def check_no_counter(first: pd.Series, alike: Iterable[pd.Series]) -> None:
    """Ask which is the time, if an unnamed first column may only count the steps.

    `alike` are the other columns that are the same in every run.
    """
    values = numbers_in(first)
    counts = (
        not (values % 1).any() and len(np.unique(np.diff(values))) == 1 and values[0] < LEAST_YEAR
    )
    if counts and any((np.diff(numbers_in(column)) > 0).all() for column in alike):
        raise InputError(
            "The first column counts up, and another rises alike in every run. Which is the time? Name it "
            'with time=. Without a header, the first column is "0" and the second is "1".'
        )


def read_files(
    paths: list[Path], pattern: str | None, reading: Reading, hints: Hints
) -> Output | pd.DataFrame | xr.DataArray:
    """The output that some files hold between them."""
    filled = [path for path in paths if not _is_empty(path)]
    if not filled:
        raise InputError("Every run's file is empty. Check that the runs have written output.")
    tables, named = [], False
    for path in filled[:_PEEKED]:
        with opened(path, replace(reading, notes=[]), replace(hints, notes=[])) as (
            content,
            file_hints,
        ):
            many, field = _holds_many_runs(content, file_hints), _is_field(content, file_hints)
            if isinstance(content, pd.DataFrame) and min(content.shape) > 1:
                tables.append(content)
                named = time_column(content, file_hints, 1) is not None
        if many:
            return _read_parts(filled, pattern, reading, hints)
        if field:
            hints.notes.append("Output layout: a file for each run, with ids from the names.")
            return stack_runs(paths, pattern, reading, hints)
    if hints.layout == "times":
        output = _read_runs(filled, np.arange(len(filled)), reading, hints, False)
        hints.notes.append("Output layout: a file for each time, with the times from the names.")
        return replace(
            output,
            values=np.atleast_2d(output.values.T),
            ids=None,
            times=times_from_names(filled, pattern),
            time_unit="",
        )
    limits.check_runs(len(paths))
    ids = ids_from_names(paths, pattern)
    spelling.check_unique_ids(ids, "set of run files")
    hints.notes.append(
        f"Output layout: a file for each run, with ids from the names ({paths[0].name} is run "
        f"{ids[0]}; id_pattern= overrides)."
    )
    firsts = [table.iloc[:, 0] for table in tables]
    if len(tables) > 1 and not named and not hints.timeless and min(x.shape[1] for x in tables) > 2:
        second, other = (table.iloc[: min(map(len, tables)), 1] for table in tables[:2])
        check_no_counter(firsts[0], [second] if second.equals(other) else [])
    output = _read_runs(paths, ids, reading, hints, named or are_times(firsts))
    if firsts and not named and of_kind(hints.notes, Kind.INTERPOLATED):
        hints.doubts.append(
            "The files' first column is taken for the time, though it differs between runs. Confirm it "
            "with time=, or add a column of times."
        )
    return output


def _read_runs(
    paths: list[Path], ids: np.ndarray, reading: Reading, hints: Hints, first_is_time: bool
) -> Output:
    """Read every run's file and line them up by time. What a run lacks is NaN."""
    by_run: dict[int, Output] = {}
    for i, quiet, quieter in _in_turn(paths, reading, hints):
        with opened(paths[i], quiet, quieter) as (content, file_hints):
            run = by_run[i] = series_of(content, file_hints, first_is_time)
            first = next(iter(by_run.values()))
            limits.check_values((len(paths), len(run.values)), "The output")
            run.values = run.values * factor_to(run.unit, first.unit, hints)
            if (run.times is None) != (first.times is None):
                raise InputError(
                    "Of this file and the first, only one has times. Give both a time column."
                )
            if run.times is not None and len(run.times):
                TimeAxis(run.times)  # refuses a repeated time
                if (factor := factor_to(run.time_unit, first.time_unit, hints)) != 1:
                    run.times = run.times * factor
    runs, times = list(by_run.values()), None
    axes = [np.arange(len(run.values)) if run.times is None else run.times for run in runs]
    if not any(map(len, axes)):
        raise InputError("No run's file holds a value. Check that the runs have written output.")
    common, lined = aligning.line_up(axes, [run.values for run in runs], hints)
    values = np.full((len(paths), len(common)), np.nan)
    values[list(by_run)] = lined
    times = None if first.times is None else common
    whole = max(runs, key=lambda run: len(run.values))
    same = whole.offsets is not None and np.array_equal(whole.times, common)
    values = values[:, 0] if len(common) == 1 and times is None else values
    return replace(
        first,
        values=values,
        ids=ids,
        times=times,
        offsets=whole.offsets if same else None,
        from_file=True,
    )


def _read_parts(
    paths: list[Path], pattern: str | None, reading: Reading, hints: Hints
) -> pd.DataFrame | xr.DataArray:
    """Files that each hold many runs: at a time of their own, or for a part of the ensemble."""
    frames: list[pd.DataFrame] = []
    parts: list[xr.DataArray] = []
    total = 0
    for i, quiet, quieter in _in_turn(paths, reading, hints):
        with opened(paths[i], quiet, quieter) as (content, file_hints):
            if isinstance(content, xr.Dataset):
                array = arrays.select(arrays.pick_variable(content, file_hints), file_hints)
                limits.check_values([total := total + array.size], "The output")
                parts.append(in_unit_of(array, parts, hints))
            else:
                limits.check_values([total := total + content.size], "The output")
                frames.append(content)
                if list(content.columns) != list(frames[0].columns):
                    raise InputError(
                        "Its columns or units differ from the first file's. Make them agree."
                    )
    if frames and parts:
        raise InputError("Some of the files are tables and some are not. Narrow the pattern.")
    hints.notes.append("Output layout: files that each hold many runs.")
    hints.layout = None if hints.layout == "times" else hints.layout

    def stamps() -> np.ndarray:
        hints.notes.append("The times are from the files' names (id_pattern= overrides).")
        return parse_times(times_from_names(paths, pattern), hints.date_format)

    with detect.guarded():
        return (
            stacking.tables(frames, stamps, hints)
            if frames
            else stacking.labelled(parts, stamps, hints)
        )


def in_unit_of(array: xr.DataArray, earlier: list[xr.DataArray], hints: Hints) -> xr.DataArray:
    """An array in memory, in the unit of the first that was read."""

    def factor(array: xr.DataArray, other: xr.DataArray) -> float:
        return factor_to(
            str(array.attrs.get("units", "")), str(other.attrs.get("units", "")), hints
        )

    first = earlier[0] if earlier else array
    for name in set(array.coords) & set(first.coords):
        if factor(array[name], first[name]) != 1:
            raise InputError(f"Its {name} is in another unit than the first file's. Convert it.")
    values = factor(array, first) * as_numbers(array.values, "The output")
    return array.copy(data=values).assign_attrs(first.attrs)
