"""A long table whose rows have a place, as a labelled array."""

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble.axes.dates import parse_times
from stilt_bayes.ensemble.frames import as_numbers
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.labels.roles import Role
from stilt_bayes.io.layout.columns import is_text
from stilt_bayes.io.layout.hints import Hints, choose_variable
from stilt_bayes.support import limits
from stilt_bayes.support.errors import InputError, listing


def as_field(frame: pd.DataFrame, run: int, time: int | None, hints: Hints) -> xr.DataArray | None:
    """The field, if columns that are named like places tell a run's rows apart."""
    keys = [frame.columns[i] for i in (run, time) if i is not None]
    if not frame.duplicated(keys).any():
        return None
    varying = (frame.groupby(keys[0]).nunique() > 1).any()
    others = [name for name in frame.columns if name not in keys and varying.get(name)]
    # Places recur from run to run, unlike an output that is named `level` or `depth`.
    recurring = [name for name in others if 2 * frame[name].nunique() <= len(frame)]
    placed = [name for name in Role.PLACE.among(recurring) if name != hints.variable]
    if hints.timeless and not placed:  # the first column that tells the rows apart
        telling = (
            n for n in others if n != hints.variable and not frame.duplicated([*keys, n]).any()
        )
        placed = list(telling)[:1]
    rest = [name for name in others if name not in placed]
    if not placed or not rest or frame.duplicated(keys + placed).any():
        return None
    for name in (name for name in placed if not is_text(frame[name])):
        finite = np.isfinite(as_numbers(frame[name], "The output"))
        frame = frame.assign(**{name: pd.to_numeric(frame[name]).where(finite)})
    # A station's name settles its coordinates, which then span no grid.
    count = len(frame[placed].drop_duplicates())
    names = sorted(placed, key=lambda name: frame[name].dtype.kind in "iuf")
    dims = next(([name] for name in names if frame[name].nunique() == count), placed)
    if frame[keys + dims].isna().any(axis=None):
        raise InputError(f"Some rows lack their {listing(keys + dims)}. Fill them in.")
    value = choose_variable(rest, hints)
    codes, axes = zip(*(pd.factorize(frame[name], sort=name in dims) for name in keys + dims))
    limits.check_values(map(len, axes), "The output")
    values = np.full([len(axis) for axis in axes], np.nan)
    values[codes] = as_numbers(frame[value], "The output")

    def coordinate(header: object, dim: str, values: object) -> tuple[str, xr.Variable]:
        name, unit = spelling.split_unit(header)
        return name, xr.Variable(dim, np.asarray(values), {"units": unit} if unit else {})

    bare_names = [spelling.split_unit(name)[0] for name in dims]
    coords = dict(map(coordinate, dims, bare_names, axes[len(keys) :]))
    first = frame.groupby(codes[-1]).first()
    coords |= dict(
        coordinate(name, bare_names[0], first[name]) for name in placed if name not in dims
    )
    coords["run"] = xr.Variable("run", np.asarray(axes[0]))
    if time is not None:
        coords["time"] = coordinate(keys[1], "time", parse_times(axes[1], hints.date_format))[1]
    name, unit = spelling.split_unit(value)
    return xr.DataArray(
        values, coords, [*("run", "time")[: len(keys)], *bare_names], name, {"units": unit}
    )
