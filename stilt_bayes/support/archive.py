"""Writing files safely, and the versioned NetCDF container that holds every saved result."""

import functools
import io
import json
import os
import re
import secrets
import shutil
import warnings
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import h5netcdf
import numpy as np
import xarray as xr

from stilt_bayes.support import limits, protection
from stilt_bayes.support.errors import InputError, MissingFileError, StiltBayesError
from stilt_bayes.support.version import __version__

FORMAT_VERSION = 4

PathLike = str | os.PathLike[str]
Groups = dict[str, xr.Dataset]
Metadata = Mapping[str, Any]  # JSON data


def check_destination(path: PathLike) -> Path:
    """Refuse a path that cannot become a file, before any work is spent on it."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise MissingFileError(f"The folder {target.parent} does not exist. Create it first.")
    protection.check_unread(target)
    return target


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of `path` only once it is whole."""
    target = check_destination(path)
    if target.exists() and not target.is_file():
        yield target  # a pipe or a device cannot be replaced
        return
    target = target.resolve()
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        if isinstance(error, StiltBayesError) or error.errno is None:
            raise
        raise OSError(
            error.errno,
            f"Cannot write {path}: {error.strerror}. Any earlier file is unchanged. Free some "
            "space, or choose another place.",
        ) from error
    finally:
        draft.unlink(missing_ok=True)


def write_bytes(path: PathLike, content: bytes | memoryview) -> None:
    """Write a file atomically."""
    with replacing(path) as draft:
        draft.write_bytes(content)


def _times(data: xr.Dataset) -> list[Hashable]:
    return [name for name in data.variables if re.fullmatch(r"(\d+_)?time", str(name))]


def _marked(data: xr.Dataset) -> xr.Dataset:
    """Record the type of a time axis that CF encoding would blur."""
    data = data.drop_encoding()
    for variable in data.variables.values():
        variable.encoding = {"_FillValue": None}
    for name in _times(data):
        if data[name].dtype.kind in "MmO":
            attrs = {key: text for key, text in data[name].attrs.items() if key != "units"}
            data[name].attrs = attrs | {"stilt_bayes_type": str(data[name].dtype)}
    return data


def _unmarked(data: xr.Dataset, name: Hashable) -> xr.Dataset:
    kind = data[name].attrs.pop("stilt_bayes_type", None)
    if kind is None:
        return data
    unit: Literal["ns", "us"] = "ns" if "[ns]" in kind else "us"
    dates = xr.coders.CFDatetimeCoder(use_cftime=kind == "object", time_unit=unit)
    coder = xr.coders.CFTimedeltaCoder(time_unit=unit) if kind.startswith("timedelta") else dates
    time = coder.decode(data[name].variable.to_base_variable(), "time")
    decoded = time.dims, np.asarray(time.values).astype(kind), time.attrs
    return (
        data.assign_coords({name: decoded}) if name in data.coords else data.assign({name: decoded})
    )


def encode(kind: str, groups: Groups, metadata: Metadata) -> memoryview:
    """A file with datasets as its groups, and JSON metadata.

    It is built in memory, since HDF5 does not survive a full disk.
    """
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        file.attrs["stilt_bayes_format"] = FORMAT_VERSION
        file.attrs["stilt_bayes_version"] = __version__
        file.attrs["kind"] = kind
        file.attrs["metadata"] = json.dumps(metadata)
        for name, data in groups.items():
            _dump(_marked(data), file, name)
    return buffer.getbuffer()


def plain(data: xr.Dataset) -> bytes:
    """A dataset as an ordinary NetCDF file."""
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        _dump(data, file)
    return buffer.getvalue()


def _dump(data: xr.Dataset, file: h5netcdf.File, group: str | None = None) -> None:
    """Not by `to_netcdf`, which asks any Dask cluster for a lock on the buffer, and fails to get one."""
    data.dump_to_store(xr.backends.H5NetCDFStore(file, group=group, mode="w"))


def save(path: PathLike, kind: str, groups: Groups, metadata: Metadata) -> None:
    """Write the file that `encode` builds."""
    check_destination(path)
    write_bytes(path, encode(kind, groups, metadata))


def kind_of(path: PathLike) -> str | None:
    """What a file holds, if `save` wrote it."""
    try:
        with h5netcdf.File(Path(path).expanduser(), "r") as file:
            return file.attrs["kind"] if "stilt_bayes_format" in file.attrs else None
    except (OSError, ValueError):
        return None


def read(path: PathLike) -> tuple[str, Groups, Metadata]:
    """The inverse of `save`. Everything is read into memory, and the file is closed."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise MissingFileError(f"There is no file {path}. Check the path.")
    protection.reads(source)
    foreign = (
        f"{path} was not saved by stilt_bayes, or is damaged or cut short. Give the file that "
        "`save` or `stilt-bayes fit` wrote, or write it again."
    )
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    options |= {"engine": "h5netcdf", "mask_and_scale": False, "create_default_indexes": False}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with xr.open_datatree(source, **options) as tree:
                version = tree.attrs.get("stilt_bayes_format")
                if version is None:
                    raise InputError(foreign)
                if version > FORMAT_VERSION:
                    raise InputError(
                        f"{path} has format {version}, which is newer than this stilt_bayes reads "
                        f"({FORMAT_VERSION}). Upgrade stilt_bayes."
                    )
                groups = {node.path[1:]: _load(node.to_dataset(), path) for node in tree.leaves}
                return tree.attrs["kind"], groups, json.loads(tree.attrs["metadata"])
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(foreign) from error


def _load(data: xr.Dataset, path: PathLike) -> xr.Dataset:
    for name, variable in data.variables.items():
        limits.check_values(variable.shape, f"{name} in {path}", "The file cannot be opened.")
    data = data.load().drop_encoding()
    data = data.assign_coords({d: data[d].variable for d in data.dims if d in data})
    return functools.reduce(_unmarked, _times(data), data)


def nest(prefix: str, groups: Groups) -> Groups:
    """Groups moved under a parent."""
    return {f"{prefix}/{name}": data for name, data in groups.items()}


def under(prefix: str, groups: Groups) -> Groups:
    """The inverse of `nest`."""
    start = f"{prefix}/"
    return {name[len(start) :]: data for name, data in groups.items() if name.startswith(start)}


def as_group(arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
    """Arrays whose dimensions need no names."""
    return xr.Dataset({k: ([f"{k}_{i}" for i in range(x.ndim)], x) for k, x in arrays.items()})


def values_of(data: xr.Dataset) -> dict[str, np.ndarray]:
    """A dataset's arrays, without their labels."""
    return {str(name): array.values for name, array in data.items()}


def prefixed(prefix: str, data: xr.Dataset) -> xr.Dataset:
    """The arrays whose names start with a prefix, without it."""
    names = {name: str(name).removeprefix(prefix) for name in data if str(name).startswith(prefix)}
    return data[list(names)].rename(names)
