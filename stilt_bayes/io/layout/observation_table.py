"""Observations in any form as a table, and where labelled errors belong in it."""

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble.axes.dates import parse_times
from stilt_bayes.ensemble.frames import Table, as_table, has_header, has_index
from stilt_bayes.ensemble.labels import alignment, spelling
from stilt_bayes.ensemble.labels.roles import Role
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.io.formats.sheet import Reading
from stilt_bayes.io.layout import arrays
from stilt_bayes.io.layout.columns import check_distinct
from stilt_bayes.io.layout.hints import Hints
from stilt_bayes.io.reader import is_path, read_table
from stilt_bayes.support.errors import InputError, listing


def _tabulate(source: Table) -> pd.DataFrame:
    """A row for each value and its coordinates, with units in the headers and any start and end."""
    if not isinstance(source, xr.Dataset):
        return as_table(source)
    source = source if source.dims else source.expand_dims("row")
    time = arrays.time_dimension(source, Hints())
    ends, bounds = arrays.time_bounds(source, time), arrays.bounds_in(source)
    names = [name for name in source if name not in bounds]
    names = [name for name in names if time in source[name].dims] or names
    most = max((source[name].ndim for name in names), default=0)
    names = [name for name in names if source[name].ndim == most]
    methods = {arrays.cell_method(source[name], time) for name in names}
    data = source[names]
    if ends is not None and "point" not in methods:
        unit = {"units": source[time].attrs.get("units", "")}
        data = data.assign_coords(start=(time, ends[:, 0], unit), end=(time, ends[:, 1], unit))
    data = data.drop_vars(
        [n for n, x in data.coords.items() if not x.ndim and not Role.TIME.match(n)]
    )
    frame = data.to_dataframe().reset_index()
    if most > 1:  # a map's mask is no gap
        frame = frame.dropna(subset=names, how="all")
    # A dimension with no coordinate only counts the rows, unless it spans a map.
    idle = [
        dim
        for dim in data.dims
        if dim not in data.coords and most == 1 and not Role.PLACE.match(dim)
    ]
    frame = frame.drop(columns=idle + [time] * ("start" in data.coords and time not in idle))
    units = {name: str(x.attrs.get("units", "")) for name, x in data.variables.items()}
    frame = frame.rename(columns=lambda name: spelling.with_unit(str(name), units.get(name, "")))
    frame.attrs = {"half_open": True, "total": "sum" in methods}
    frame.attrs["methods"] = {name: arrays.cell_methods(source[name], time) for name in names}
    return frame.reset_index(drop=True)


def observation_table(source: Table, reading: Reading, ensemble: Runs) -> pd.DataFrame:
    """One variable's observations, with a row for each."""
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name="value")
    if isinstance(source, pd.Series):
        source = source.to_frame(spelling.with_unit("value", spelling.split_unit(source.name)[1]))
    if isinstance(source, dict):
        source = pd.DataFrame(source, index=None if any(map(np.ndim, source.values())) else [0])
    if not is_path(source) and not hasattr(source, "keys") and np.ndim(source) < 2:
        source = pd.DataFrame({"value": np.atleast_1d(source)})
        if ensemble.axis is not None and len(source) == len(ensemble.axis):
            source["time"] = ensemble.axis.labels
    frame = read_table(source, reading, _tabulate)
    own_index = frame.index
    if ensemble.variable.is_field and not any(frame.index.names):
        frame = frame.reset_index(drop=True)
    if not has_header(frame):
        names = ["value", "sd"] if ensemble.axis is None else ["time", "value", "sd"]
        if frame.shape[1] > len(names):
            raise InputError(
                f"Without a header, the columns must be {listing(names)}. Add a header."
            )
        reading.notes.append(
            f"The unnamed columns were read as {listing(names[: frame.shape[1]])}."
        )
        frame = frame.set_axis(names[: frame.shape[1]], axis=1)
    timed = any(Role.WEAK_TIME.match(name) for name in frame.columns)
    if isinstance(frame.index, pd.MultiIndex):
        frame = frame.reset_index()
    elif has_index(frame) and not timed and (frame.index.name or ensemble.axis is not None):
        frame = frame.reset_index(names=frame.index.name or "time")
    check_distinct(frame.columns)
    return frame.set_axis(own_index)


def positions_of(
    frame: pd.DataFrame, wanted: np.ndarray, index: pd.Index, option: str
) -> np.ndarray:
    """For each row of an observation table, its position in the index of its labelled errors.

    That index is the table's own in any order, or holds its times and places. Only the `wanted` rows
    need be there.
    """
    if index.equals(frame.index):
        return np.arange(len(frame))
    if has_index(frame) and index.is_unique and frame.index.isin(index).all():
        return index.get_indexer(frame.index)
    headers = [alignment.counterpart(name or "time", frame.columns) for name in index.names]
    positions = np.full(len(frame), -1)
    if None not in headers and index.is_unique:
        codes = []
        for i, header in enumerate(headers):
            (row_codes, values), (other, known) = (
                pd.factorize(x) for x in (frame[header], index.get_level_values(i))
            )
            name, unit = spelling.split_unit(header)
            values = parse_times(values) if Role.TIME.match(name) else np.asarray(values)
            coordinate = xr.DataArray(values, name=name, attrs={"units": unit})
            at = alignment.same_labels(
                coordinate, xr.DataArray(np.asarray(known), name=index.names[i] or name)
            )
            codes.append((np.where(row_codes < 0, -1, at[row_codes]), other))
        rows, known_rows = (pd.MultiIndex.from_arrays(side) for side in zip(*codes))
        positions = known_rows.get_indexer(rows)
    if (positions[wanted] >= 0).all():
        return positions
    if (
        index.names == [None]
        and index.dtype.kind == "i"
        and len(index) == len(frame)
        and not (positions >= 0).all()
    ):
        return np.arange(len(frame))  # the row numbers of some larger table
    raise InputError(
        f"{option} has no value for row {np.flatnonzero(wanted & (positions < 0))[0] + 1} of the "
        "observations. Label both alike, or give plain numbers in the observations' order."
    )
