"""NetCDF 3 and 4, opened lazily so that sizes are checked before values are read."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from stilt_bayes import limits
from stilt_bayes.errors import InputError, require



@contextmanager
def open_netcdf(path: Path, magic: bytes) -> Iterator[xr.Dataset]:
    """The file as a lazy dataset, with fill values masked and dates decoded."""
    # SciPy's reader notices a classic file that is cut short; the C library pads it with zeros.
    engine, options = "h5netcdf", {"phony_dims": "sort"}
    if magic.startswith(b"CDF"):
        engine, options = "scipy", {}
        if magic[3] == 5:
            engine = "netcdf4"
            require("netCDF4", "cdf5", "Reading NetCDF's 64-bit data format (CDF-5)")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        raw = xr.open_dataset(
            path,
            engine=engine,
            decode_times=False,
            decode_timedelta=False,
            create_default_indexes=False,
            backend_kwargs=options,
        )
    try:
        if "stilt_bayes_format" in raw.attrs:
            raise InputError("This is a saved result, not an ensemble. Open it with load().")
        for name, coordinate in raw.coords.items():
            limits.check_values(coordinate.shape, f"The coordinate {name}")
        for array in raw.data_vars.values():
            # Reading a coordinate as long as a hopeless variable would itself take the memory.
            if array.ndim <= 2 and len(raw.data_vars) <= 2:
                limits.check_values(array.shape, f"The variable {array.name}")
        yield _with_dates(raw)
    finally:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            raw.close()


def _with_dates(data: xr.Dataset) -> xr.Dataset:
    """Decode the coordinates. Times that are no dates, such as "years since 1850", stay numbers."""
    decoded = {}
    for name, coordinate in data.coords.items():
        variable = xr.Variable(coordinate.dims, np.array(coordinate.values), coordinate.attrs)
        if variable.dtype.kind == "S":
            variable = variable.astype(str)
        if " since " in str(variable.attrs.get("units", "")):
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    variable = xr.coders.CFDatetimeCoder().decode(variable, name).load()
            except (ValueError, OverflowError):
                pass
        decoded[name] = variable
    return data.assign_coords(decoded)


