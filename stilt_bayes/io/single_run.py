"""The output of runs that end one at a time: each as a Dataset, and then all as an ensemble."""

import functools
import io
from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble.axes.time import TimeAxis
from stilt_bayes.ensemble.frames import Table, as_numbers, has_index
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.labels.roles import Role
from stilt_bayes.io.formats import cf
from stilt_bayes.io.formats.sheet import SPELLING, Reading
from stilt_bayes.io.layout import aligning, arrays, run_files, screening
from stilt_bayes.io.layout.columns import is_text, time_column
from stilt_bayes.io.layout.hints import Hints, Output
from stilt_bayes.io.layout.several import Wanted, each_variable
from stilt_bayes.io.layout.time_parts import with_one_time
from stilt_bayes.io.reader import Missing, split_missing
from stilt_bayes.support import archive, limits
from stilt_bayes.support.errors import InputError, check_choice, listing
from stilt_bayes.support.notes import left_out

UNTIMED = "step"  # the dimension of a bare array, whose times are not known
_SAME = 1e-6  # relative: the rounding of single precision
GUESSED = "guessed"  # marks times that are from a first column which is not named as such


@dataclass(frozen=True)
class RunReading:
    """The options of `read_ensemble` that apply to the files of one run."""

    variable: Wanted = None
    select: Mapping[str, Hashable] | None = None
    time: Table = None
    missing: Missing = None
    date_format: str | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Self:
        """From keywords, which are checked."""
        for name in options:
            check_choice("option named", name, [option.name for option in fields(cls)])
        return cls(**options)

    def read(self, paths: Mapping[str, Path]) -> xr.Dataset:
        """A run's files, each under the name of its variable or under ""."""
        fills, words = split_missing(self.missing)
        hints = Hints(self.time, select=self.select, date_format=self.date_format)
        reading = Reading(gaps=words, **{name: getattr(self, name) for name in SPELLING})

        def one(path: Path, file_hints: Hints) -> xr.Dataset:
            with run_files.opened(path, reading, file_hints) as (content, file_hints):
                if isinstance(content, pd.DataFrame):
                    return _column(content, file_hints)
                return _variable(content, file_hints)

        variables = {}
        for key, path in paths.items():
            wanted = self.variable or "all"
            parts = each_variable(functools.partial(one, path), hints, wanted)
            variables[key] = _merged(parts)
            if key:
                names = variables_of(variables[key])
                renamed = {name: key if len(names) == 1 else f"{name}_{key}" for name in names}
                variables[key] = variables[key].rename(renamed)
        data = _merged(list(variables.values()))
        for name in variables_of(data) if fills else ():
            data[name] = data[name].where(~screening.is_fill(data[name].values, fills))
        return data


def variables_of(data: xr.Dataset) -> list[Hashable]:
    """Those that are output, and not the edges of its periods or cells."""
    return [name for name in data if name not in arrays.bounds_in(data)]


def _merged(parts: list[xr.Dataset]) -> xr.Dataset:
    return xr.merge(parts, join="outer", compat="no_conflicts", combine_attrs="override")


def _variable(data: xr.Dataset, hints: Hints) -> xr.Dataset:
    """One variable of a file, in memory, with the bounds that belong to it."""
    if hints.variable is None and not any(array.ndim for array in data.values()):
        return data.load()
    array, time = run_files.run_array(data, hints)
    limits.check_values(array.shape, "The output", arrays.LESS)
    edges = {
        name: data[name]
        for name in arrays.bounds_in(data)
        if set(data[name].dims) & set(array.dims)
    }
    dataset = array.to_dataset().assign(edges).load()
    return (
        dataset.rename({time: "time"}) if time is not None and time == hints.time_name else dataset
    )


def _column(frame: pd.DataFrame, hints: Hints) -> xr.Dataset:
    """One variable of a table."""
    if frame.empty:
        raise InputError("It has no values.")
    first = frame.iloc[:, 0]
    rising = is_text(first) or first.is_monotonic_increasing
    at = time_column(frame, hints, 1)
    timed = at is not None or (len(frame) > 1 and rising)
    if hints.variable is None:  # a column of words, such as a status, is no output
        kept = [
            i == (at or 0) or not is_text(column) for i, (_, column) in enumerate(frame.items())
        ]
        frame = frame.loc[:, kept]
    data = _labelled(run_files.series_of(frame, hints, timed and not hints.timeless))
    if at is None and "time" in data.coords:
        data["time"].attrs[GUESSED] = "yes"
    return data


def _labelled(output: Output) -> xr.Dataset:
    array = xr.DataArray(output.values, dims=UNTIMED, attrs={"units": output.unit})
    if output.times is not None:
        time = "time", output.times, {"units": output.time_unit} if output.time_unit else {}
        array = array.rename({UNTIMED: "time"}).assign_coords(time=time)
    elif array.size == 1:
        array = array[0]
    return array.to_dataset(name=output.name)


def as_dataset(output: object, name: Hashable = None) -> xr.Dataset:
    """What a simulator's function returned. `name` is that of its variable, with any unit."""
    if isinstance(output, xr.Dataset):
        return arrays.with_places(arrays.with_time_coordinate(output, Hints()), Hints()).compute()
    if isinstance(output, pd.DataFrame):
        if has_index(output):
            # Beside a column of times, an unnamed index only shows that rows were left out.
            is_idle = not any(output.index.names) and bool(Role.TIME.among(output))
            names = [name or "time" for name in output.index.names]
            output = output.reset_index(names=names, drop=is_idle)
        output = with_one_time(output, Hints())
        return _merged(
            each_variable(lambda variable_hints: _column(output, variable_hints), Hints(), "all")
        )
    if isinstance(output, pd.Series):
        unnamed = not any(output.index.names)
        if output.index.nlevels > 1 and all(map(_is_part_of_date, output.index.names)):
            return as_dataset(output.to_frame(name or output.name or "output"))
        if unnamed and is_text(output.index.to_series()):
            return as_dataset(output.to_dict())
        if has_index(output.to_frame()) or not unnamed:
            return as_dataset((output.rename_axis("time") if unnamed else output).to_xarray(), name)
    if isinstance(output, Mapping):
        counted = any(np.ndim(output[name]) for name in Role.STEP.among(output))
        if Role.TIME.among(output) or (counted and Role.ELAPSED.among(output)):
            return as_dataset(pd.DataFrame(dict(output)))
        return _merged([as_dataset(part, key) for key, part in output.items()])
    name, unit = spelling.split_unit(str(name or getattr(output, "name", None) or "output"))
    if isinstance(output, xr.DataArray):
        return output.assign_attrs({"units": unit} if unit else {}).to_dataset(name=name).compute()
    if output is None or (values := np.squeeze(as_numbers(output, "It"))).ndim > 1:
        raise InputError(
            "It must be a number, a series, or an xarray object that names its dimensions; not "
            f"{'None' if output is None else f'an array of the shape {values.shape}'}."
        )
    return _labelled(Output(values.reshape(-1), name=str(name), unit=unit))


def _is_part_of_date(name: Hashable) -> bool:
    return any(role.match(name) for role in (Role.YEAR, Role.MONTH, Role.DAY, Role.DAY_OF_YEAR))


def encode(data: xr.Dataset) -> bytes:
    """A run as a NetCDF file. Output without a single finite number is refused."""
    numbers = [name for name in variables_of(data) if data[name].dtype.kind in "biuf"]
    if not any(np.isfinite(data[name].values).any() for name in numbers):
        raise InputError("It has no finite value.")
    data = data[[*numbers, *arrays.bounds_in(data)]].drop_attrs(deep=False).copy()
    if (time := arrays.time_dimension(data, Hints())) in data.coords:
        TimeAxis(data[time].values)  # refuses a repeated time
    for name, variable in data.variables.items():
        named = {"bounds": variable.encoding["bounds"]} if "bounds" in variable.encoding else {}
        variable.attrs = named | {k: v for k, v in variable.attrs.items() if isinstance(v, str)}
        variable.encoding = {}
        if name in numbers:
            variable.values = variable.values.astype(float)
    data = data.drop_vars([name for name, coordinate in data.coords.items() if not coordinate.ndim])
    escaped = {
        n: str(n).replace("%", "%25").replace("/", "%2F") for n in {*data.variables, *data.dims}
    }
    return archive.plain(data.rename(escaped))


def decode(content: bytes) -> xr.Dataset:
    """The inverse of `encode`."""
    raw: dict[str, Any] = dict.fromkeys(
        ("mask_and_scale", "decode_times", "decode_timedelta"), False
    )
    with xr.open_dataset(io.BytesIO(content), engine="h5netcdf", **raw) as file:
        data = cf.decoded(file, default_fills=False).load()
    return data.rename({name: unquote(str(name)) for name in {*data.variables, *data.dims}})


def agree(one: bytes, other: bytes) -> bool:
    """Whether two encoded runs have the same output."""
    try:
        xr.testing.assert_allclose(decode(one), decode(other), rtol=_SAME, atol=0)
    except AssertionError:
        return False
    return True


def _layout(data: xr.Dataset, time: Hashable) -> str:
    """In words, all that runs must share."""
    parts = []
    for name in sorted(variables_of(data), key=str):
        sizes = [str(d) if d == time else f"{size} {d}" for d, size in data[name].sizes.items()]
        title = spelling.with_unit(str(name), data[name].attrs.get("units", ""))
        parts.append(title + (f" over {' × '.join(sizes)}" if sizes else ""))
    return listing(parts)


def stacked(runs: Mapping[int, xr.Dataset], hints: Hints) -> xr.Dataset:
    """Runs by id, along `run`. One that is laid out unlike most others is left out, with a doubt."""
    timed = {i: (run, arrays.time_dimension(run, Hints()) or UNTIMED) for i, run in runs.items()}
    layouts = {i: _layout(*run_and_time) for i, run_and_time in timed.items()}
    usual = Counter(layouts.values()).most_common(1)[0][0]
    if odd := [i for i in runs if layouts[i] != usual]:
        why = f"whose output is {layouts[odd[0]]} where most have {usual}"
        hints.doubts.append(left_out(f"run {listing(odd)}, {why}"))
    time = next(time for i, (_, time) in timed.items() if i not in odd)
    kept = {i: run for i, run in runs.items() if i not in odd}
    names = variables_of(next(iter(kept.values())))
    if time in next(iter(kept.values())).dims:
        kept = _at_common_times(kept, time, hints)
    longest = max(kept.values(), key=lambda run: run.sizes.get(time, 0))
    limits.check_values((len(kept), sum(longest[name].size for name in names)), "The output")
    parts = [run[names] for run in kept.values()]
    options: dict[str, Any] = {"join": "outer", "coords": "minimal", "compat": "override"}
    joined = xr.concat([longest[names], *parts], "run", data_vars="all", **options).isel(
        run=slice(1, None)
    )
    edges = {name: longest[name] for name in arrays.bounds_in(longest)}
    return joined.assign(edges).assign_coords(run=list(kept))


def _at_common_times(
    runs: dict[int, xr.Dataset], time: Hashable, hints: Hints
) -> dict[int, xr.Dataset]:
    """Series with times of their own, as from a solver that chooses its steps, are interpolated."""
    runs = {i: run.assign_coords({time: run[time]}) for i, run in runs.items()}
    times = [run[time].values for run in runs.values()]
    first, longest = next(iter(runs.values())), max(times, key=len)
    is_guessed = first[time].attrs.get(GUESSED) and longest.dtype.kind in "if"
    if is_guessed and not run_files.are_times([pd.Series(x) for x in times if len(x) > 1]):
        raise InputError(
            "The first column of the output is not named as a time, and differs from run to run. If it "
            'is the time, name it with time=, where "0" is the first of a table without a header. If it '
            "is output, pass time=False."
        )
    series = [name for name in variables_of(first) if time in first[name].dims]
    if all(np.isin(run_times, longest).all() for run_times in times) or any(
        first[n].ndim > 1 for n in series
    ):
        return runs
    timeless = {i: run.drop_dims([time]) for i, run in runs.items()}
    for name in series:
        common, lined = aligning.line_up(times, [run[name].values for run in runs.values()], hints)
        coords = {time: (time, common, first[time].attrs)}
        for run, values in zip(timeless.values(), lined):
            run[name] = xr.DataArray(values, coords, (time,), attrs=first[name].attrs)
    return timeless
