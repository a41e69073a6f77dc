"""Runs as a saved file holds them: the design, and one variable's values without its masked cells."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble.axes.places import Places
from stilt_bayes.ensemble.axes.time import OFFSETS, TimeAxis
from stilt_bayes.ensemble.columns import Columns, Variable
from stilt_bayes.ensemble.inputs.marginal import Marginal
from stilt_bayes.ensemble.inputs.neighbourhood import Neighbourhood
from stilt_bayes.ensemble.inputs.space import Design, InputSpace
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.support import archive

_PLACE = "place_"  # in front of the grid's names, so that none of them can clash with ours
_NEAR, _STATED = "near_", "stated_"


def pack_design(runs: Runs) -> xr.Dataset:
    """The inputs of all runs, also of those that failed."""
    data = runs.design.to_dataset()
    if len(runs.failed):
        ids = spelling.tidy_ids(runs.failed.index)
        data["failed"] = xr.DataArray(runs.failed_x, {"failure": ids}, ("failure", "input"))
    known = {
        f"range{runs.inputs.index(k)}_": marginal.to_arrays()
        for k, marginal in runs.table.ranges.items()
    }
    known |= {} if runs.table.near is None else {_NEAR: runs.table.near.to_arrays()}
    known[_STATED] = runs.table.stated_priors
    arrays = {prefix + name: x for prefix, arrays in known.items() for name, x in arrays.items()}
    return data.merge(archive.as_group(arrays))


def unpack_design(data: xr.Dataset) -> Design:
    """The inverse of `pack_design`."""
    design = data["design"]
    names = [str(name) for name in design["input"].values]
    joined = design["categories"].values.tolist() if "categories" in design.coords else []
    ids = design["run"].values
    unpacked = Design(
        values=np.array(design.values),
        names=names,
        units=[str(unit) for unit in design["units"].values],
        ids=ids if ids.dtype.kind == "i" else np.array([str(label) for label in ids]),
        categories={name: str(text).split("\n") for name, text in zip(names, joined) if text},
        where=tuple(design.attrs.get("where", "").splitlines()),
        infer="infer" not in design.attrs,
    )
    for i, name in enumerate(names):
        if arrays := archive.values_of(archive.prefixed(f"range{i}_", data)):
            unpacked.ranges[name] = Marginal.from_arrays(arrays)
    if arrays := archive.values_of(archive.prefixed(_NEAR, data)):
        unpacked.near = Neighbourhood.from_arrays(arrays)
    unpacked.stated_priors = archive.values_of(archive.prefixed(_STATED, data))
    if "failed" in data:
        failed = InputSpace.spanning(unpacked).table(data["failed"].values)
        unpacked.failed = failed.set_axis(
            pd.Index(spelling.tidy_ids(data["failure"].values), name="run")
        )
    return unpacked


def pack_runs(runs: Runs) -> xr.Dataset:
    """One variable's runs."""
    variable, data = runs.variable, pack_design(runs)
    attrs = {"name": variable.name, "units": variable.unit, "dim": variable.dim}
    data["output"] = ("run", "column"), runs.y, attrs
    if runs.gaps is not None:
        data["gaps"] = ("run", "column"), runs.gaps.astype(np.int8)
    if variable.axis is not None:
        data.coords["time"] = variable.axis.coordinate
        if variable.axis.offsets is not None:
            summed = {"summed": int(variable.axis.summed)}
            data[OFFSETS] = ("time", "end"), variable.axis.offsets, summed
    if variable.places is not None:
        mask = variable.places.mask.astype(np.int8)
        data["places"] = mask.rename({n: f"{_PLACE}{n}" for n in {*mask.dims, *mask.coords}})
    return data


def unpack_runs(data: xr.Dataset, notes: Sequence[str], kind: type[Runs]) -> Runs:
    """The inverse of `pack_runs`, as runs of some class."""
    output, axis, places = data["output"], None, None
    if "time" in data.dims:
        axis = TimeAxis.of(data["time"])
        if (ends := data.get(OFFSETS)) is not None:
            axis = replace(axis, offsets=ends.values, summed=bool(ends.attrs.get("summed")))
    if "places" in data:
        mask = data["places"] > 0
        names = {name: str(name).removeprefix(_PLACE) for name in {*mask.dims, *mask.coords}}
        places = Places(mask.rename(names))
    attrs = output.attrs
    variable = Variable(
        name=attrs["name"],
        unit=attrs.get("units", ""),
        axis=axis,
        places=places,
        dim=attrs.get("dim", "time"),
    )
    gaps = data["gaps"].values > 0 if "gaps" in data else None
    y = output.values.reshape(len(output), -1)
    return kind.of(unpack_design(data), y, Columns((variable,)), notes, gaps)
