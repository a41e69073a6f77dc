"""NetCDF 3 and 4 and Zarr, opened lazily so that sizes are checked before values are read."""

import io
import json
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import xarray as xr

from stilt_bayes.io.formats import cf
from stilt_bayes.support import limits
from stilt_bayes.support.errors import InputError, require

_MAPPED_BYTES = 200_000_000  # a larger classic file is mapped and not read
_LONG_COORDINATE = 1_000_000  # values, from which its variables are sized up before it is loaded
_RAW: dict[str, Any] = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "create_default_indexes"), False
)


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
            # Unlike a file, a buffer takes no memory for a size that a header merely declares.
            source = path if options["mmap"] else io.BytesIO(path.read_bytes())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            raw = xr.open_dataset(source, **_RAW, **options)
        stack.callback(_close, raw)
        if "stilt_bayes_format" in raw.attrs:
            raise InputError("This is a saved result, not an ensemble. Open it with load().")
        _check_sizes(raw)
        yield cf.decoded(raw, default_fills=True)


def is_zarr(path: Path) -> bool:
    """Whether a path is the folder of a Zarr group."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


def open_zarr(path: Path) -> xr.Dataset:
    """As `open_netcdf`."""
    require("zarr", "zarr", "Reading a Zarr store")
    for name in ("zarr.json", ".zarray", ".zmetadata"):
        for file in (*path.glob(name), *path.glob(f"*/{name}")):
            if _names_pickle(json.loads(file.read_bytes())):
                raise InputError("It holds pickled objects, which can run code. Save plain arrays.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        raw = xr.open_dataset(path, engine="zarr", **_RAW)
    _check_sizes(raw)
    return cf.decoded(raw, default_fills=False)


def _names_pickle(node: object) -> bool:
    if isinstance(node, dict):
        codec = f"{node.get('id')} {node.get('name')}".lower()
        return "pickle" in codec or any(map(_names_pickle, node.values()))
    return isinstance(node, list) and any(map(_names_pickle, node))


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
