"""Files of named arrays: NumPy's npy and npz, MATLAB's mat and R's RData. Nothing in them is run."""

import functools
import math
import warnings
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble.frames import Table
from stilt_bayes.io.formats.text import check_cells, open_bytes
from stilt_bayes.support import limits
from stilt_bayes.support.errors import InputError, require

_CELL = 1000  # values that each item of a cell array counts as, since each is read on its own


@dataclass(eq=False)
class Unread:
    """A variable whose shape is known before it is read."""

    name: str
    shape: tuple[int, ...]
    read: Callable[[], Table]
    headers: tuple[str, ...] = ()  # of a table

    @functools.cached_property
    def value(self) -> Table:
        """The array, table or list, once its size has passed the limit."""
        limits.check_values(self.shape, f"The variable {self.name}")
        return self.read()

    @property
    def length(self) -> int | None:
        """The length of a vector, however it is oriented; None for anything else."""
        size = math.prod(self.shape)
        return size if self.shape and max(self.shape) == size else None


Items = dict[str, Unread]


def _npy_item(name: str, opener: Callable[[], IO[bytes]]) -> Unread:
    with opener() as file:
        version = np.lib.format.read_magic(file)
        old, new = np.lib.format.read_array_header_1_0, np.lib.format.read_array_header_2_0
        shape, _, kind = old(file) if version == (1, 0) else new(file)
    if kind.hasobject:
        raise InputError(
            f"{name} holds pickled Python objects, which are never loaded since they can run code. "
            "Save plain numeric arrays."
        )

    def read() -> Table:
        limits.check_values((*shape, -(-kind.itemsize // 8)), f"The variable {name}")
        with opener() as file:
            array = np.lib.format.read_array(file, allow_pickle=False)
        return pd.DataFrame(array) if kind.names else array

    return Unread(name, shape + ((len(kind.names),) if kind.names else ()), read, kind.names or ())


def read_npy(path: Path) -> Items:
    """The one array of an npy file."""
    return {path.stem: _npy_item(path.stem, lambda: path.open("rb"))}


def read_npz(path: Path) -> Items:
    """The arrays of an npz file."""

    def member(name: str) -> IO[bytes]:
        with zipfile.ZipFile(path) as archive:
            return archive.open(name)

    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
    return {name[:-4]: _npy_item(name[:-4], functools.partial(member, name)) for name in names}


def read_mat(path: Path, version_73: bool) -> Items:
    """The variables of a MATLAB file."""
    if version_73:
        import h5py

        def dataset(name: str) -> np.ndarray:
            with h5py.File(path) as file:
                return _from_hdf5(file[name])

        with h5py.File(path) as file:
            shapes = {k: v.shape[::-1] for k, v in file.items() if isinstance(v, h5py.Dataset)}
        return {k: Unread(k, shape, functools.partial(dataset, k)) for k, shape in shapes.items()}

    from scipy.io import loadmat, whosmat

    def variable(name: str, kind: str) -> np.ndarray:
        if kind == "cell":
            _check_unpacked_mat(path)
        text = kind in ("cell", "char")
        value = loadmat(path, appendmat=False, variable_names=[name], squeeze_me=text)[name]
        return np.char.strip(np.atleast_1d(value).astype(str)) if text else value

    return {
        name: Unread(name, shape, functools.partial(variable, name, kind))
        for name, shape, kind in whosmat(path, appendmat=False)
        if kind not in ("struct", "object", "function", "opaque", "sparse")
    }


def _from_hdf5(dataset: Any, nested: bool = False) -> np.ndarray:
    """A variable of a version 7.3 file: numbers, lines of text, or a cell of either."""
    limits.check_values((*dataset.shape, _CELL if nested else 1), f"The variable {dataset.name}")
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{dataset.name} points to other files. Save the values themselves.")
    values = np.asarray(dataset).T  # MATLAB stores columns first
    kind = np.bytes_(dataset.attrs.get("MATLAB_class", b""))
    if dataset.attrs.get("MATLAB_empty"):
        return np.array([""] if kind == b"char" else [])
    if kind == b"char":
        return np.array([row.astype("<u2").tobytes().decode("utf-16-le").strip() for row in values])
    if kind == b"cell" and not nested:
        return np.array([_from_hdf5(dataset.file[ref], True).squeeze() for ref in values.ravel()])
    return values


def _check_unpacked_mat(path: Path) -> None:
    """A cell array declares no size for its contents, and zlib packs at most 1,032 to one."""
    total = 0
    with path.open("rb") as file:
        file.seek(128)
        while len(tag := file.read(8)) == 8:
            kind, size = np.frombuffer(tag, "<u4")
            start = file.tell()
            if kind == 15:  # compressed: the element inside states its own size
                inner = zlib.decompressobj().decompress(file.read(512), 8)
                total += int(np.frombuffer(inner, "<u4")[1])
            file.seek(start + int(size))
    limits.check_values([total // 8], "The file, by its unpacked size,")


def read_rdata(path: Path) -> Items:
    """The objects of an RData or RDS file. The parts of a list are named `list$part`."""
    rdata = require("rdata", "r", "Reading an R data file")
    with open_bytes(path) as file:
        workspace, size = file.read(2) == b"RD", 0
        while piece := file.read(1 << 24):
            size += len(piece)
            limits.check_values([size // 8], "The file, by its unpacked size,")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        objects = rdata.read_rda(path) if workspace else {path.stem: rdata.read_rds(path)}
    items = {}
    for name, value in objects.items():
        parts = {name: value}
        if isinstance(value, dict):
            parts = {f"{name}${key}": part for key, part in value.items()}
        elif isinstance(value, list):
            parts = {f"{name}${i}": part for i, part in enumerate(value, 1)}
            layouts = {tuple(getattr(part, "columns", ())) for part in value}
            if len(layouts) == 1 and all(layouts):  # waves of one table
                parts = {name: pd.concat(value, ignore_index=True)}
        for key, part in parts.items():
            if isinstance(part, np.ndarray | pd.DataFrame | xr.DataArray):
                headers = tuple(map(str, getattr(part, "columns", ())))
                items[str(key)] = Unread(
                    str(key), part.shape, functools.partial(_from_r, part), headers
                )
    return items


def _from_r(value: Table) -> Table:
    """R numbers rows from 1 where they have no names; such numbers are no run ids."""
    if isinstance(value, xr.DataArray):
        if value.ndim != 2 or not value.coords:
            return value.values
        value = pd.DataFrame(value.values, *(value.indexes.get(dim) for dim in value.dims))
    if isinstance(value, pd.DataFrame):
        if [str(label) for label in value.index] == [str(i + 1) for i in range(len(value))]:
            value = value.reset_index(drop=True)
        return value.rename_axis(index=None, columns=None)
    return value


def read_parquet(path: Path, role: str) -> pd.DataFrame:
    """A Parquet file as a table."""
    parquet = require("pyarrow.parquet", "parquet", "Reading a Parquet file")
    with parquet.ParquetFile(path) as file:
        about = file.metadata
        check_cells(about.num_rows, about.num_columns, role)
        groups = (about.row_group(i) for i in range(about.num_row_groups))
        values = (group.column(i).num_values for group in groups for i in range(group.num_columns))
        limits.check_values([sum(values)], "The table")
        frame = file.read().to_pandas()
    frame.attrs = {"file": path.name}
    return frame
