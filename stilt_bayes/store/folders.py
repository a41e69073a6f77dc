"""A folder with a file for each of many fits, as `fit_many` keeps it."""

import hashlib
import re
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from stilt_bayes.emulator.collections import GridEmulator
from stilt_bayes.emulator.core import Emulator
from stilt_bayes.io.read_grid import Grid
from stilt_bayes.models.common.options import TrendFunction
from stilt_bayes.store.emulators import unpack_emulator
from stilt_bayes.support import archive, protection
from stilt_bayes.support.errors import InputError, MissingFileError

GRID_FILE = "grid.nc"
_SET_ASIDE = ".old"


def file_name(key: Hashable) -> str:
    text = "_".join(map(str, key)) if isinstance(key, tuple) else str(key)
    if re.fullmatch(r"[a-z0-9_-]{1,80}", text):
        return f"fit_{text}.nc"
    # The digest keeps apart keys that differ only in letter case or in unsafe characters.
    digest = hashlib.sha256(repr(key).encode()).hexdigest()[:8]
    return f"fit_{re.sub(r'[^A-Za-z0-9_-]', '_', text)[:60]}.{digest}.nc"


def open_grid(folder: Path, trend: TrendFunction | None = None) -> GridEmulator:
    """The emulators that `fit_many` saved in a folder."""
    if not (folder / GRID_FILE).exists():
        raise MissingFileError(
            f"{folder} holds no {GRID_FILE}, and so no grid of fits. "
            "Give an emulator's file, or run the grid's fit again."
        )
    _, groups, metadata = archive.read(folder / GRID_FILE)
    grid = GridEmulator()
    grid.cells, grid.failures = groups["grid"]["cells"], {}
    reasons = {tuple(cell): why for cell, why in metadata["failures"]}
    for cell in np.ndindex(*grid.cells.shape):
        path = folder / file_name(cell)
        if cell in reasons or not path.exists():
            grid.failures[cell] = reasons.get(cell, "It is not fitted yet. Run the fit again.")
        else:
            grid[cell] = unpack_emulator(*archive.read(path)[1:], trend)
    return grid


def resume(
    place: Path,
    keys: Iterable[Hashable],
    is_current: Callable[[Hashable, Emulator], bool],
    trend: TrendFunction | None,
) -> dict[Hashable, Emulator]:
    """The fits in a folder that are whole and current.

    All others are set aside before anything is fitted, so that old and new are never mixed.
    """
    if place.is_file():
        raise InputError(f"{place} is a file. Give the name of a folder for the fits.")
    keys, remedy = list(keys), "Give the fits a folder of their own."
    protection.check_free(place / GRID_FILE, "grid", remedy)
    for path in (place / file_name(key) for key in keys):
        protection.check_free(path, "emulator", remedy)
        protection.check_free(path.with_suffix(_SET_ASIDE), "emulator", remedy)
    place.mkdir(parents=True, exist_ok=True)
    (place / GRID_FILE).unlink(missing_ok=True)  # without it the folder cannot be opened
    emulators = {}
    for key in keys:
        path = place / file_name(key)
        for candidate in filter(Path.exists, (path, path.with_suffix(_SET_ASIDE))):
            with suppress(InputError, KeyError), protection.own_files():
                saved = unpack_emulator(*archive.read(candidate)[1:], trend)
                if is_current(key, saved):
                    emulators[key] = saved
                    candidate.replace(path)
                    break
        if key not in emulators and path.exists():
            path.replace(path.with_suffix(_SET_ASIDE))
    return emulators


def keep(place: Path, key: Hashable, content: bytes) -> None:
    """Save a fit, in place of any that was set aside."""
    archive.write_bytes(path := place / file_name(key), content)
    path.with_suffix(_SET_ASIDE).unlink(missing_ok=True)


def save_grid(source: object, place: Path | None, failures: dict[Hashable, str]) -> None:
    if place is not None and isinstance(source, Grid):
        metadata = {"failures": list(failures.items())}
        archive.save(place / GRID_FILE, "grid", {"grid": source.cells.to_dataset()}, metadata)
