"""NetCDF 3 and 4, opened lazily so that sizes are checked before values are read."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr

from stilt_bayes.support import limits
from stilt_bayes.support.archive import Metadata
from stilt_bayes.support.errors import InputError, require

_MAPPED_BYTES = 200_000_000  # a larger classic file is mapped and not read
_LONG_COORDINATE = 1_000_000


@contextmanager
def open_netcdf(path: Path, magic: bytes) -> Iterator[xr.Dataset]:
    """The file as a lazy dataset, with fill values masked and dates decoded."""
    with ExitStack() as stack:
        source: Path | IO[bytes] = path
        options: dict[str, Any] = {"engine": "h5netcdf", "phony_dims": "sort"}
        if magic.startswith(b"CDF\5"):
            require("netCDF4", "cdf5", "Reading NetCDF's 64-bit data format (CDF-5)")
            options = {"engine": "netcdf4"}
        elif magic.startswith(b"CDF"):
            # SciPy's reader notices a file that is cut short; the C library pads it with zeros.
            options = {"engine": "scipy", "mmap": path.stat().st_size > _MAPPED_BYTES}
            source = path if options["mmap"] else stack.enter_context(path.open("rb"))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            raw = xr.open_dataset(
                source,
                decode_times=False,
                decode_timedelta=False,
                create_default_indexes=False,
                **options,
            )
        stack.callback(_close, raw)
        if "stilt_bayes_format" in raw.attrs:
            raise InputError("This is a saved result, not an ensemble. Open it with load().")
        _check_sizes(raw)
        yield _with_dates(raw)


def _close(data: xr.Dataset) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data.close()


def _check_sizes(data: xr.Dataset) -> None:
    """Coordinates are read at once, so refuse one that is too long for any variable along it."""
    for name, coordinate in data.coords.items():
        limits.check_values(coordinate.shape, f"The coordinate {name}")
        along = [array for array in data.data_vars.values() if name in array.dims]
        if along and coordinate.size > _LONG_COORDINATE:
            largest = max(along, key=lambda array: array.size)
            others = [size for dim, size in largest.sizes.items() if dim != name]
            limits.check_values(
                (coordinate.size, min(others, default=1)), f"The variable {largest.name}"
            )


def _with_dates(data: xr.Dataset) -> xr.Dataset:
    """Decode the coordinates. Times that are no dates, such as "years since 1850", stay numbers."""
    for name, coordinate in data.coords.items():
        data = data.assign_coords({name: _decoded(coordinate, coordinate.attrs)})
        # Bounds are in their coordinate's unit and calendar, without saying so.
        bounds = str(coordinate.attrs.get("bounds", f"{name}_bnds"))
        if bounds in data.variables and data[bounds].size == 2 * coordinate.size:
            data[bounds] = _decoded(data[bounds], coordinate.attrs)
    return data


def _decoded(array: xr.DataArray, attrs: Metadata) -> xr.Variable:
    variable = xr.Variable(array.dims, np.array(array.values), dict(attrs))
    if variable.dtype.kind == "S":
        return variable.astype(str)
    if " since " in str(attrs.get("units", "")) and variable.dtype.kind in "iuf":
        with warnings.catch_warnings(), suppress(ValueError, OverflowError):
            warnings.simplefilter("ignore")
            return xr.coders.CFDatetimeCoder().decode(variable).load()
    return variable
