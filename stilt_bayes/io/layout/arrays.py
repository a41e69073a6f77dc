"""Recognise output in an array, labelled or not."""

import re
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble.axes.dates import looks_like_date
from stilt_bayes.ensemble.axes.places import flattened
from stilt_bayes.ensemble.axes.time import OFFSETS, ZONE
from stilt_bayes.ensemble.frames import Table, as_numbers
from stilt_bayes.ensemble.gaps import LEAST_RUNS
from stilt_bayes.ensemble.inputs.space import Design
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.labels.roles import Role
from stilt_bayes.io.formats.sheet import to_number
from stilt_bayes.io.layout import screening
from stilt_bayes.io.layout.hints import Hints, Output, choose_variable
from stilt_bayes.io.layout.tables import note_layout, orient
from stilt_bayes.support import limits
from stilt_bayes.support.errors import InputError, counted, listing, unknown
from stilt_bayes.support.notes import left_out

LESS = "Keep fewer times or runs, take every second cell, or select= a part."


def recognise_array(output: Table, design: Design, hints: Hints) -> Output:
    """Turn a bare array into an `Output`. A square one is (run, time), as `Ensemble` asks."""
    if hasattr(output, "shape"):
        limits.check_values(output.shape, "The output")
    values = as_numbers(output, "The output")
    if values.ndim == 1:
        return Output(values)
    if values.ndim != 2:
        raise InputError(
            f"The output must be (run, time) or (run,), but its shape is {values.shape}. Take one "
            "series for each run, or name its dimensions in an xarray.DataArray."
        )
    layout = orient(values.shape, len(design.values), hints, "rows")
    if layout == "columns" or values.shape[0] == values.shape[1]:
        note_layout(hints, layout)
    return Output(values.T if layout == "columns" else values)


def time_dimension(data: xr.DataArray | xr.Dataset, hints: Hints) -> Hashable | None:
    """The dimension along which time runs."""
    if hints.timeless:
        return None
    if hints.time_name is not None:
        if hints.time_name in data.coords and data[hints.time_name].ndim == 1:
            return data[hints.time_name].dims[0]
        if hints.time_name not in data.dims:
            raise unknown("time dimension", hints.time_name, data.dims)
        return hints.time_name
    for dim in data.dims:
        axis = data[dim].attrs.get("axis") if dim in data.coords else None
        dated = dim in data.coords and data[dim].dtype.kind == "M"
        if Role.TIME.match(dim) or axis == "T" or dated:
            return dim
    return next((dim for dim in data.dims if Role.WEAK_TIME.match(dim)), None)


def with_time_coordinate(data: xr.Dataset, hints: Hints) -> xr.Dataset:
    """The data with a plain variable that holds the times as the coordinate of their dimension."""
    for name, array in data.variables.items():
        if array.ndim != 1 or name in data.dims or Role.ID.match(dim := array.dims[0]):
            continue
        marked = array.attrs.get("axis") == "T" or array.attrs.get("standard_name") == "time"
        has_times = dim in data.coords and (
            Role.WEAK_TIME.match(dim) or data[dim].dtype.kind in "MO"
        )
        likely = (
            hints.time is None
            and not hints.timeless
            and not has_times
            and (marked or Role.TIME.match(name))
        )
        if name == hints.time_name or (
            likely
            and pd.Index(array.values).is_monotonic_increasing
            and len(set(array.values)) == array.size
        ):
            return data.swap_dims({dim: name})
    return data


def run_dimension(data: xr.DataArray | xr.Dataset, hints: Hints) -> Hashable | None:
    """The dimension whose name says that it counts runs."""
    if isinstance(hints.id_column, str) and hints.id_column in data.dims:
        return hints.id_column
    return next((dim for dim in data.dims if Role.ID.match(dim) or dim == "number"), None)


def bounds_in(data: xr.Dataset) -> list[Hashable]:
    """The variables that hold the edges of periods or cells."""
    named = {x.attrs.get("bounds") or x.encoding.get("bounds") for x in data.variables.values()}
    return [name for name in data if name in named or str(name).endswith(("bnds", "bounds"))]


def with_places(data: xr.Dataset, hints: Hints) -> xr.Dataset:
    """The data with plain variables that say where its cells lie, and their areas, as coordinates."""
    along = {run_dimension(data, hints), time_dimension(data, hints)}
    roles = Role.LATITUDE, Role.LONGITUDE, Role.AREA
    names = [
        name
        for name, array in data.items()
        if any(role.match(name) for role in roles) and name != hints.variable and array.ndim
        if not along & set(array.dims)
        and any(set(array.dims) <= set(data[n].dims) for n in data if n != name)
    ]
    return data.set_coords(names) if len(names) < len(data) else data


def candidates(data: xr.Dataset, hints: Hints) -> list[Hashable]:
    """The variables of a dataset that may be its output."""
    data = with_places(data, hints)
    names = [
        n for n, array in data.items() if n != "design" and array.dtype.kind in "iuf" and array.ndim
    ]
    names = [n for n in names if n not in bounds_in(data)]
    names = [name for name in names if name not in (*(hints.inputs or ()), hints.time_name)]
    run, time = run_dimension(data, hints), time_dimension(data, hints)
    names = [name for name in names if run in data[name].dims] or names
    series = [name for name in names if time in data[name].dims]
    return names if hints.several else series or names


def pick_variable(data: xr.Dataset, hints: Hints) -> xr.DataArray:
    """The output variable of a dataset."""
    data = with_places(data, hints)
    named = [name for name in data.data_vars if name != "design"]
    return data[
        choose_variable(candidates(data, hints) if hints.variable is None else named, hints)
    ]


def select(array: xr.DataArray, hints: Hints) -> xr.DataArray:
    """Apply `select=`: by coordinate, to the nearest where it is numeric, or else by position."""
    for name, value in (hints.select or {}).items():
        if name not in array.dims and (name not in array.coords or array[name].ndim != 1):
            raise unknown("dimension to select by", name, array.dims)
        coordinate = array[name].values
        if coordinate.dtype.kind in "iuf":
            wanted = float(as_numbers(value, f"select= for {name}"))
            slack = np.ptp(coordinate) / max(len(coordinate) - 1, 1) / 2
            at = int(np.abs(coordinate - wanted).argmin())
            if not coordinate.min() - slack <= wanted <= coordinate.max() + slack:
                raise InputError(
                    f"{name} = {value} is outside the output's {coordinate.min():g} to "
                    f"{coordinate.max():g}. Choose a value in that range."
                )
        else:
            at = spelling.position(name, value, [str(label) for label in coordinate])
        hints.notes.append(f"Selected {name} = {coordinate[at]}.")
        array = array.isel({array[name].dims[0]: at}, drop=True)
    return array


def is_like_time(array: xr.DataArray, dim: Hashable, hints: Hints) -> bool:
    """Whether the only dimension of a run's output, which is not named as time, is read as that."""
    placed = Role.PLACE.match(dim) or array[dim].attrs.get("axis") in ("X", "Y", "Z")
    first = array[dim].values[0] if array[dim].size else 0
    named = isinstance(first, str) and not looks_like_date(first) and to_number(first) is None
    return not (placed or named or hints.timeless or hints.several or Role.SEPARATE.match(dim))


def _field(array: xr.DataArray, run: Hashable, time: Hashable, hints: Hints) -> Output:
    """Output with dimensions beyond its runs and its times."""
    further = [dim for dim in array.dims if dim not in (run, time)]
    if repeats := Role.SEPARATE.among(further):
        raise InputError(
            f"{array.name or 'The output'} has the dimension {repeats[0]}, which is named like separate "
            f'results or repeats. Pick one with select={{"{repeats[0]}": {array[repeats[0]].values[0]}}}, '
            "or name the time dimension with time=."
        )
    values = as_numbers(array.values, "The output")
    if hints.fills:
        values = np.where(screening.is_fill(values, hints.fills), np.nan, values)
    array = array.copy(data=values)
    y, places = flattened(array, run, time)
    hints.notes.append(
        f"Output: a field over {listing(further)} (select= picks one place, and time= names the time)."
    )
    lead = [dim for dim in array.dims if dim not in further]
    if lost := int(array.where(np.isfinite(array)).notnull().any(lead).sum()) - len(places):
        hints.notes.append(
            left_out(f"{counted(lost, 'cell')} that fewer than {LEAST_RUNS} runs have throughout")
        )
    return Output(y, places=places)


def find_dimensions(array: xr.DataArray, runs: int, hints: Hints) -> tuple[Hashable, Hashable]:
    """The run and time dimensions of labelled output. Scalar output has no time: None."""
    run, time = run_dimension(array, hints), time_dimension(array, hints)
    rest = [dim for dim in array.dims if dim not in (run, time) and array.sizes[dim] > 1]
    if (
        run is None
        and time is None
        and len(rest) == 2
        and all(is_like_time(array, dim, replace(hints, several=False)) for dim in rest)
    ):
        layout = orient(tuple(array.sizes[dim] for dim in rest), runs, hints, None)
        note_layout(hints, layout)
        return (rest[0], rest[1]) if layout == "rows" else (rest[1], rest[0])
    if run is None:
        fitting = rest if len(rest) == 1 else [dim for dim in rest if array.sizes[dim] == runs]
        if len(fitting) != 1:
            raise InputError(
                f"None of the output's dimensions ({listing(array.dims)}) clearly counts the "
                f"{runs} runs. Name it with id_column=. For a file a run, give a pattern such as "
                "'runs/*.nc'."
            )
        run = fitting[0]
        rest.remove(run)
        hints.notes.append(f"Runs: along the output's dimension {run!r} (id_column= overrides).")
    if time is None and len(rest) == 1 and is_like_time(array, rest[0], hints):
        time = rest[0]
        hints.notes.append(
            f"Time: along the output's dimension {time!r} (time=False says that these are places)."
        )
    return run, time


def time_bounds(data: xr.DataArray | xr.Dataset, time: Hashable) -> np.ndarray | None:
    """The CF bounds of a time coordinate, (time, 2), if the data holds them."""
    if not isinstance(data, xr.Dataset) or time not in data.variables:
        return None
    named = data[time].attrs.get("bounds") or data[time].encoding.get("bounds")
    for name in (str(named), f"{time}_bnds", f"{time}_bounds"):
        if name in data.variables and sorted(data[name].shape) == sorted((data[time].size, 2)):
            return np.array(data[name].transpose(*data[time].dims, ...).values)
    return None


def cell_methods(array: xr.DataArray, time: Hashable) -> list[str]:
    """What CF's `cell_methods` says was taken over time, in turn, such as "mean" or "sum"."""
    pattern = rf"\b(?:time|{re.escape(str(time))}):\s*(?:\w+:\s*)*(\w+)"
    return re.findall(pattern, str(array.attrs.get("cell_methods")))


def cell_method(array: xr.DataArray, time: Hashable) -> str | None:
    """The last of those, which is over each value's whole period."""
    return next(reversed(cell_methods(array, time)), None)


def period_offsets(
    data: xr.DataArray | xr.Dataset, array: xr.DataArray, time: Hashable
) -> np.ndarray | None:
    """`TimeAxis.offsets`, where the values have time bounds and are means or sums over them."""
    if cell_method(array, time) not in ("mean", "average", "sum", None):
        return None
    for name in (f"{array.name}_{OFFSETS}", OFFSETS) if isinstance(data, xr.Dataset) else ():
        if name in data and time in data[name].dims:
            return data[name].values
    if (ends := time_bounds(data, time)) is None:
        return None
    kinds = {ends.dtype.kind, data[time].dtype.kind}
    if len(kinds) > 1 and not kinds <= set("iuf"):
        return None
    offsets = ends - data[time].values[:, None]
    if offsets.dtype.kind in "mO":
        offsets = offsets.astype("timedelta64[us]") / np.timedelta64(1, "D")
    return offsets.astype(float) if np.ptp(offsets, axis=1).min() > 0 else None


def recognise_labelled(data: xr.DataArray | xr.Dataset, design: Design, hints: Hints) -> Output:
    """Turn xarray data into an `Output`, loading only the part that is selected."""
    data = with_time_coordinate(data, hints) if isinstance(data, xr.Dataset) else data
    array = select(pick_variable(data, hints) if isinstance(data, xr.Dataset) else data, hints)
    run, time = find_dimensions(array, len(design.values), hints)
    limits.check_runs(array.sizes[run])
    limits.check_values(array.shape, "The output", LESS)
    array = array.squeeze(
        [d for d in array.dims if d not in (run, time) and array.sizes[d] == 1], drop=True
    )
    if set(array.dims) - {run, time}:
        if time is not None and array.sizes[time] == 1:
            array, time = array.squeeze(time, drop=True), None
        output = _field(array, run, time, hints)
    else:
        values = as_numbers(array.values, "The output")
        output = Output(values if array.dims[0] == run else values.T)
    output.dim = str(time) if hints.several and time is not None else "time"
    output.name = str(array.attrs.get("name") or array.name or "output")
    output.unit = str(array.attrs.get("units", ""))
    if run in array.coords:
        output.ids = spelling.tidy_ids(array[run].values.astype(str))
    stamps = time and (hints.time_name or time)
    source = array if stamps in array.coords else data
    if stamps in source.coords or (isinstance(source, xr.Dataset) and stamps in source):
        output.times = source[stamps].values
        about = source[stamps].attrs
        output.time_unit = str(about.get(ZONE) or about.get("units", ""))
        output.offsets = period_offsets(data, array, stamps)
        output.summed = cell_method(array, stamps) == "sum"
    return output


def split_dataset(data: xr.Dataset, hints: Hints) -> tuple[xr.Dataset | xr.DataArray, xr.Dataset]:
    """Separate a dataset that holds both the design and the output."""
    if "design" in data:
        return data["design"], data
    data = with_time_coordinate(data, hints)
    run, time = run_dimension(data, hints), time_dimension(data, hints)
    if run is None:
        along = {array.dims[0] for array in data.data_vars.values() if array.ndim == 1} - {time}
        run = along.pop() if len(along) == 1 else None
    names = [name for name in data.variables if data[name].dims == (run,) and name != run]
    tables = [
        name
        for name, array in data.data_vars.items()
        if array.ndim == 2 and run in array.dims and time is not None and time not in array.dims
    ]
    if len(tables) == 1 and not names:
        return data[tables[0]], data
    if hints.several and hints.variable is None and hints.inputs is None and names:
        return data.reset_coords()[names], data.drop_vars(names)
    output = pick_variable(data, hints)
    names = [name for name in names if name != output.name]
    if not names:
        raise InputError("The data holds no inputs along its runs. Give the design as well.")
    return data.reset_coords()[names], data.drop_vars(names)
