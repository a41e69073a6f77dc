"""Tell a file's format from its first bytes, and decode it."""

import csv
import lzma
import os
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TypeAlias

import pandas as pd
import xarray as xr

from stilt_bayes.io.formats import containers, excel, netcdf, text
from stilt_bayes.io.formats.containers import Items
from stilt_bayes.io.formats.sheet import Reading
from stilt_bayes.support import protection
from stilt_bayes.support.errors import InputError, MissingFileError, StiltBayesError

Content: TypeAlias = pd.DataFrame | xr.Dataset | Items | dict[str, pd.DataFrame]

# What the libraries raise for a file that is damaged.
_DAMAGE: tuple[type[Exception], ...] = (OSError, ValueError, EOFError, LookupError, TypeError)
_DAMAGE += (SyntaxError, RuntimeError)
_DAMAGE += (AssertionError, csv.Error, lzma.LZMAError, struct.error, zipfile.BadZipFile, zlib.error)
_BINARY_SUFFIXES = (
    ".nc",
    ".nc4",
    ".xlsx",
    ".npy",
    ".npz",
    ".mat",
    ".rdata",
    ".rda",
    ".rds",
    ".parquet",
)


@contextmanager
def blaming(*paths: object) -> Iterator[None]:
    """Put the files' names in front of any error about their contents."""
    names = " and ".join(str(path) for path in paths if isinstance(path, str | os.PathLike))
    try:
        yield
    except StiltBayesError as error:
        if not names or getattr(error, "blamed", False) or isinstance(error, MissingFileError):
            raise
        blamed = type(error)(f"{names}: {error}")
        blamed.blamed = True  # type: ignore[attr-defined]
        raise blamed from None


@contextmanager
def guarded(*paths: object) -> Iterator[None]:
    """As `blaming`, and a library's complaint about a damaged file becomes a clear refusal."""
    from scipy.io.matlab import MatReadError

    damage = (*_DAMAGE, MatReadError)
    with blaming(*paths):
        try:
            yield
        except (StiltBayesError, PermissionError):
            raise
        except damage as error:
            raise InputError(
                f"The file cannot be read; it may be cut short or damaged ({error!r:.120}). Copy "
                "or write it again."
            ) from error


def decode(path: Path, reading: Reading, role: str, stack: ExitStack) -> Content:
    """A file as a DataFrame, a lazy Dataset, named arrays, or a workbook's tables by role.

    `role` is "design", "output", "both" or "points". The file stays open until `stack` closes.
    """
    protection.reads(path)
    if netcdf.is_zarr(path):
        with guarded(path):
            return netcdf.open_zarr(path)
    if not path.is_file():
        raise MissingFileError(f"There is no file {path}. Check the path.")
    with guarded(path):
        with text.open_bytes(path) as file:
            magic = file.read(16)
        if magic[:3] == b"CDF" and magic[3:4] in b"\1\2\5" or magic.startswith(b"\x89HDF"):
            return stack.enter_context(netcdf.open_netcdf(path, magic))
        if magic.startswith(b"\x93NUMPY"):
            return containers.read_npy(path)
        if magic.startswith(b"PAR1") and not magic[4:5].isalnum() and magic[4:5] not in b",;\t _":
            return containers.read_parquet(path, role)
        if magic.startswith(b"MATLAB "):
            return containers.read_mat(path, magic.startswith(b"MATLAB 7.3"))
        if magic.startswith((b"RDX", b"RDA2", b"RDA3", b"X\n\0")):
            return containers.read_rdata(path)
        if magic.startswith(b"PK\3\4"):
            with zipfile.ZipFile(path) as archive:
                names = archive.namelist()
            if any(name.startswith("xl/") for name in names):
                return excel.read_workbook(path, reading, role)
            if any(name.endswith(".npy") for name in names):
                return containers.read_npz(path)
            raise InputError("This zip file is neither xlsx nor npz. Unpack it, or save as CSV.")
        if magic.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError("This is Excel's old xls format. Save it as xlsx or CSV.")
        if magic and path.suffix.lower() in _BINARY_SUFFIXES:
            raise InputError(
                f"The file does not start as a {path.suffix} file does: it is damaged, or in "
                "another format. Write it again, or correct its suffix."
            )
        return text.read_text(path, reading, role)
