"""Plain conversions of what users pass: anything to a table, and a table to numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.labels.roles import Role
from stilt_bayes.support.errors import InputError

Table = Any  # what a user passes for one: an array, a list, a dict, or pandas or xarray data


def _counts_from_zero(index: pd.Index) -> bool:
    """Whether an index is the one that pandas gives where there are no labels."""
    default = isinstance(index, pd.RangeIndex) and index.start == 0 and index.step == 1
    return default and index.name is None


def has_header(frame: pd.DataFrame) -> bool:
    """Whether the columns carry labels of their own."""
    return not _counts_from_zero(frame.columns)


def has_index(frame: pd.DataFrame) -> bool:
    """Whether the rows carry labels of their own."""
    return not _counts_from_zero(frame.index)


def as_table(design: Table) -> pd.DataFrame:
    """A design, or prediction points, as a table with a row for each run."""
    if isinstance(design, pd.DataFrame):
        return design
    if isinstance(design, pd.Series):
        return design.to_frame("x1" if design.name is None else design.name)
    if isinstance(design, xr.Dataset):
        if "design" in design:
            return as_table(design["design"])
        columns = {
            spelling.with_unit(str(name), str(array.attrs.get("units", ""))): array.to_pandas()
            for name, array in design.data_vars.items()
            if array.ndim == 1
        }
        if len({design[name].dims for name in design.data_vars if design[name].ndim == 1}) != 1:
            raise InputError("The design needs one variable for each input, all along the runs.")
        frame = pd.DataFrame(columns)
        return frame if frame.index.name in design.coords else frame.reset_index(drop=True)
    if isinstance(design, xr.DataArray):
        return _labelled_table(design)
    try:
        if isinstance(design, Mapping):
            return pd.DataFrame(dict(design))
        if np.ma.isMaskedArray(design):
            design = np.ma.filled(design.astype(float), np.nan)
        if np.ndim(design) in (1, 2):
            return pd.DataFrame(design)
    except ValueError as error:
        raise InputError(f"Every input needs one value for each run: {error}.") from None
    raise InputError(
        f"The design must be an array (run, input), a DataFrame or a dict, not {design!r:.60}. "
        "For files, use read_ensemble."
    )


def _labelled_table(array: xr.DataArray) -> pd.DataFrame:
    if array.ndim == 1:
        return as_table(array.to_dataset(name=array.name or "x1"))
    if array.ndim != 2:
        raise InputError(f"The design must be (run, input), but its dimensions are {array.dims}.")
    if Role.ID.match(array.dims[1]) or array.dims[0] == "input":
        array = array.T
    run, along = array.dims
    frame = pd.DataFrame(array.values, index=array[run].values if run in array.coords else None)
    if along in array.coords:
        names = [str(name) for name in array[along].values]
        if "categories" in array.coords:
            for i, joined in enumerate(array["categories"].values):
                if joined:
                    frame[i] = np.array(str(joined).split("\n"))[frame[i].to_numpy(dtype=int)]
        units = array["units"].values if "units" in array.coords else [""] * len(names)
        frame.columns = pd.Index([spelling.with_unit(n, str(u)) for n, u in zip(names, units)])
    frame.attrs["where"] = str(array.attrs.get("where", "")).splitlines()
    return frame


def as_numbers(data: Table, what: str) -> np.ndarray:
    """Data as float64 with NaN for gaps, or an error that points to the first other value."""
    if isinstance(data, pd.DataFrame | pd.Series):
        frame = pd.DataFrame(data)
        try:
            return data.to_numpy(dtype=float, na_value=np.nan)
        except (ValueError, TypeError):
            for name, column in frame.items():
                bad = pd.to_numeric(column, errors="coerce").isna() & column.notna()
                if bad.any():
                    row = int(np.argmax(bad.to_numpy()))
                    raise InputError(
                        f"{what} holds {column.iloc[row]!r} in data row {row + 1}, column "
                        f"{name!r}, which is not a number. Correct it, or declare it with missing=."
                    ) from None
    if np.ma.isMaskedArray(data):
        return np.ma.filled(data.astype(float), np.nan)
    try:
        values = np.asarray(data)
        if values.dtype.kind in "cMm":
            raise TypeError(f"its type is {values.dtype}")
        return values.astype(float, copy=False)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{what} must be a rectangular array of real numbers, with NaN for gaps: {error}."
        ) from None
