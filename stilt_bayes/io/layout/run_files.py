"""Output that is kept as one file a run, with the run's id in the file's name."""

import glob
import os
import re
from collections.abc import Hashable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble import labels
from stilt_bayes.ensemble.dates import parse_times
from stilt_bayes.ensemble.frames import as_numbers, has_header
from stilt_bayes.ensemble.time import TimeAxis
from stilt_bayes.io.formats import detect
from stilt_bayes.io.formats.detect import Content
from stilt_bayes.io.formats.sheet import Reading
from stilt_bayes.io.layout import arrays, tables
from stilt_bayes.io.layout.hints import Hints, Output
from stilt_bayes.support import limits
from stilt_bayes.support.errors import InputError, MissingFileError, listing
from stilt_bayes.support.progress import task


def expand(source: object) -> list[Path] | None:
    """The files of a pattern, a folder or a list of paths. None for anything else."""
    if isinstance(source, list | tuple) and source and isinstance(source[0], str | os.PathLike):
        return [Path(path).expanduser() for path in source]
    if not isinstance(source, str | os.PathLike):
        return None
    path = Path(source).expanduser()
    if path.is_dir():
        found = [child for child in path.iterdir() if not child.name.startswith(".")]
    elif not path.exists() and glob.has_magic(str(path)):
        found = [Path(name) for name in glob.glob(str(path), recursive=True)]  # noqa: PTH207
    else:
        return None
    if not (found := sorted(child for child in found if child.is_file())):
        raise MissingFileError(f"No file matches {source}. Check the path.")
    return found


def ids_from_names(paths: Sequence[Path], pattern: str | None) -> np.ndarray:
    """Each file's run id: what the user's pattern captures, or the part of the path that varies."""
    names = [str(path) for path in paths]
    if pattern is not None:
        try:
            matches = [re.search(pattern, name) for name in names]
        except re.error as error:
            raise InputError(f"id_pattern= is not a regular expression: {error}.") from None
        if lacking := [name for name, match in zip(names, matches) if not match]:
            raise InputError(f"id_pattern={pattern!r} does not match {lacking[0]}. Correct it.")
        return labels.tidy_ids(match[match.re.groups and 1] for match in matches if match)
    tokens = [re.findall(r"\d+|[^\W\d_]+|.", name) for name in names]
    if len(names) > 1 and len({len(parts) for parts in tokens}) == 1:
        columns = {column for column in zip(*tokens) if len(set(column)) == len(names)}
        if len({tuple(map(labels.id_key, column)) for column in columns}) == 1:
            return labels.tidy_ids(min(columns))
    marked = [re.search(r"(?i)(?<![a-z])(?:id|run|member|ens)[_=-]?(\d+)", p.name) for p in paths]
    if all(marked):
        return labels.tidy_ids(match[1] for match in marked if match)
    if len({path.stem for path in paths}) == len(paths):
        return labels.tidy_ids(path.stem for path in paths)
    raise InputError(
        f"The run ids cannot be told from file names such as {paths[0].name}. Give a regular "
        r'expression that captures them, such as id_pattern="run(\d+)".'
    )


def run_array(data: xr.Dataset, hints: Hints) -> tuple[xr.DataArray, Hashable]:
    """One run's variable after `select=`, and its time dimension."""
    array = arrays.select(arrays.pick_variable(data, hints), hints)
    time = arrays.time_dimension(array, hints)
    return array, array.dims[0] if time is None and array.ndim == 1 else time


def _series(content: Content, hints: Hints) -> Output:
    """One run's file as an `Output` of values (time,)."""
    if isinstance(content, xr.Dataset):
        array, time = run_array(content, hints)
        array = arrays.drop_further(array, [time])
        limits.check_values(array.shape, "The output")
        output = Output(as_numbers(np.array(array.values), "The output").reshape(-1))
        output.name, output.unit = str(array.name), str(array.attrs.get("units", ""))
        if time in array.coords:
            output.times = array[hints.time_name or time].values
            output.time_unit = str(array[time].attrs.get("units", ""))
            output.offsets = arrays.period_offsets(content, array, hints.time_name or time)
        return output
    if isinstance(content, dict):
        content = pd.DataFrame(content[tables.choose_variable(list(content), hints)].value)
        hints = replace(hints, variable=None)
    names = list(content.columns)
    if not has_header(content) and len(content) == 1 and len(names) > 2:
        return Output(as_numbers(content, "The output")[0])
    at = tables.time_column(content, hints, 1)
    at = 0 if at is None and len(names) > 1 and len(content) > 1 else at
    rest = [n for i, n in enumerate(names) if i != at and not labels.is_id_name(n) and n != ""]
    if not has_header(content) and len(rest) == 1:
        column, (name, unit) = rest[0], (hints.variable or "output", "")
    else:
        column = tables.choose_variable(rest, hints)
        name, unit = labels.split_unit(column)
    output = Output(as_numbers(content[column], "The output"), name=name, unit=unit)
    if at is not None:
        output.times = parse_times(content.iloc[:, at], hints.date_format)
        output.time_unit = labels.split_unit(names[at])[1]
    return output


def read_runs(paths: list[Path], pattern: str | None, reading: Reading, hints: Hints) -> Output:
    """Read every run's file and line them up by time. What a run lacks is NaN."""
    limits.check_runs(len(paths))
    ids = ids_from_names(paths, pattern)
    labels.check_unique_ids(ids, "set of run files")
    hints.notes.append(
        f"Output layout: a file for each run, with ids from the names ({paths[0].name} is run "
        f"{ids[0]}; id_pattern= overrides)."
    )
    found: dict[int, Output] = {}
    with task("Reading runs", len(paths)) as advance:
        for i, path in enumerate(paths):
            advance(1)
            if path.is_file() and not path.stat().st_size:
                continue  # a run that has not written anything yet
            # Only the first file's notes are kept: the others' would repeat them.
            if found:
                reading, hints = replace(reading, notes=[]), replace(hints, notes=[])
            with ExitStack() as stack, detect.guarded(path):
                run = found[i] = _series(detect.decode(path, reading, "output", stack), hints)
                first = next(iter(found.values()))
                if run.times is not None:
                    TimeAxis(np.asarray(run.times))  # refuses a repeated time
                limits.check_values((len(paths), len(run.values)), "The output")
                if (run.unit, run.time_unit) != (first.unit, first.time_unit):
                    units = listing(
                        sorted({run.unit, run.time_unit} ^ {first.unit, first.time_unit})
                    )
                    raise InputError(
                        f"Its units differ from the first file's ({units}). Convert them."
                    )
    if not found:
        raise InputError("Every run's file is empty. Check that the runs have written output.")
    times, slots = _common_times(list(found.values()))
    length = max(int(slot.max(initial=-1)) for slot in slots) + 1
    limits.check_values((len(paths), length), "The output")
    values = np.full((len(paths), length), np.nan)
    offsets = np.full((length, 2), np.nan)
    for (i, run), slot in zip(found.items(), slots):
        values[i, slot] = run.values
        if run.offsets is not None:
            offsets[slot] = run.offsets
    first.offsets = None if np.isnan(offsets).any() else offsets
    scalar = length == 1 and times is None
    return replace(first, values=values[:, 0] if scalar else values, ids=ids, times=times)


def _common_times(runs: list[Output]) -> tuple[np.ndarray | None, list[np.ndarray]]:
    """All times that occur, and for each run the positions of its own among them."""
    if all(run.times is None for run in runs):
        return None, [np.arange(len(run.values)) for run in runs]
    try:
        times = np.unique(np.concatenate([run.times for run in runs if len(run.values)]))
        slots = [np.searchsorted(times, np.asarray(run.times)) for run in runs]
    except (TypeError, ValueError):
        raise InputError(
            "The run files do not share one kind of time axis (numbers, dates, or a calendar). "
            "Convert them to one."
        ) from None
    if len(runs) > 1 and np.bincount(np.concatenate(slots)).max() <= len(runs) / 2:
        raise InputError(
            "The run files have few times in common. Interpolate them to one time axis."
        )
    return times, slots
