"""What the explorer's tests share."""

import functools
import io
import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import TIME, X, Y

import stilt_bayes as sb
from stilt_bayes.cli import main


@functools.cache
def of_every_shape():
    """An emulator of a number, a series, a profile, stations and a map with uneven cells."""
    series = xr.DataArray(Y, {"time": TIME}, ("run", "time"))
    depth = xr.DataArray([1.0, 2], {"depth": [0, 5]})
    east = xr.DataArray([3.0, 1, 2], {"x": [9, 0, 1]})
    where = {"lat": ("station", [60.0, 61, 65]), "lon": ("station", [5.0, 9, 7])}
    stations = xr.DataArray([1.0, 2, 4], {"station": list("ABC"), **where}, "station")
    output = {
        "number": series.mean("time"),
        "series": series,
        "profile": series * depth,
        "gauges": series * stations,
        "map": series * depth * east,
    }
    design = {"a": X[:, 0], "b": X[:, 1], "bed": ["ice", "rock"] * 10}
    return sb.fit(sb.Ensemble(design, xr.Dataset(output)), model="conjugate")


@functools.cache
def of_layers():
    """An emulator of an aquifer whose top layer is dry, and whose second is so in a corner.

    Its layers are the last dimension and the longest, and so are known only by not being x or y.
    """
    shape = xr.DataArray(np.arange(24.0).reshape(4, 2, 3), dims=("layer", "y", "x"))
    shape[0] = shape[1, 0, 0] = np.nan
    shape = shape.assign_coords(layer=[1, 2, 3, 4], y=[0.0, 10], x=[0.0, 10, 20])
    head = xr.DataArray(Y[:, -1], dims="run") * shape.transpose("y", "x", "layer")
    return sb.fit(sb.Ensemble(X, head.rename("head"), inputs=["a", "b"]), model="conjugate")


def printed_by(command, capsys):
    """What a line of the shell prints."""
    program, *words = shlex.split(command)
    assert program == "stilt-bayes"
    capsys.readouterr()
    with pytest.raises(SystemExit, match="0"):
        main(words)
    return capsys.readouterr().out


def means_by(command, capsys):
    return pd.read_csv(io.StringIO(printed_by(command, capsys)))["mean"].to_numpy()


def numbers_of(readout):
    """The mean and the ends of the interval."""
    words = readout.rpartition(": ")[2].replace(",", "").split()
    return np.array([words[0], words[-3], words[-1]], float)
