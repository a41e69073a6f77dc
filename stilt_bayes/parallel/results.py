"""What `fit_many` returns, and the folder in which it keeps the fits."""

import hashlib
import re
import warnings
from collections.abc import Hashable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr

from stilt_bayes.emulator.core import Emulator
from stilt_bayes.emulator.fitting import options_for
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.io.grid import Grid
from stilt_bayes.io.results import unpack_emulator
from stilt_bayes.models.common.model import check_ensemble
from stilt_bayes.models.common.options import ByName, TrendFunction
from stilt_bayes.support import archive, limits, printing
from stilt_bayes.support.errors import (
    FitError,
    InputError,
    MissingFileError,
    StiltBayesError,
    StiltBayesWarning,
    check_level,
    listing,
    warn,
)

GRID_FILE = "grid.nc"
_SET_ASIDE = ".old"


class FitList(list[Emulator | None]):
    """Emulators in the order of their ensembles, with None where a fit failed.

    Attributes:
        failures: Why each failed fit failed, by position.
    """

    failures: dict[Hashable, str]


class FitDict(dict[Any, Emulator]):
    """The emulators that could be fitted, by key.

    Attributes:
        failures: Why each of the others failed, by key.
    """

    failures: dict[Hashable, str]


class GridEmulator(FitDict):
    """An emulator for each cell of a grid, by the cell's indices."""

    cells: xr.DataArray

    def predict(self, points: Table, extrapolate: bool = False, level: float = 0.95) -> xr.Dataset:
        """`mean`, `std`, `lower` and `upper` on the grid, (point, time, ...). Failed cells are NaN."""
        check_level(level)
        if not self:
            raise FitError(
                "No cell could be fitted, so there is nothing to predict. See `failures`."
            )
        longest = max(self.values(), key=lambda emulator: emulator.ensemble.y.shape[1])
        template = longest.predict(points, extrapolate).mean
        limits.check_values(
            (*template.shape, self.cells.size), "The prediction", "Ask for fewer points at a time."
        )
        names = ("mean", "std", "lower", "upper")
        values = np.full((len(names), *template.shape, *self.cells.shape), np.nan)
        for cell, emulator in self.items():
            found = emulator.predict(points, extrapolate)
            for whole, part in zip(values, (found.mean, found.std, *found.interval(level))):
                whole[(..., *cell)] = (
                    part if part.shape == template.shape else part.reindex_like(template)
                )
        dims = (*template.dims, *self.cells.dims)
        variables = {name: (dims, array, template.attrs) for name, array in zip(names, values)}
        return xr.Dataset(variables, {**template.coords, **self.cells.coords}, {"level": level})

    def __repr__(self) -> str:
        lines = [
            f"Emulators of {len(self):,} of {self.cells.size:,} cells ({listing(self.cells.dims)})"
        ]
        lines += [f"  cell {cell}: {why}" for cell, why in list(self.failures.items())[:10]]
        return "\n".join(lines + printing.more(len(self.failures) - 10))

    @classmethod
    def open(cls, folder: Path, trend: TrendFunction | None = None) -> Self:
        """The emulators that `fit_many` saved in a folder."""
        if not (folder / GRID_FILE).exists():
            raise MissingFileError(
                f"{folder} holds no {GRID_FILE}, and so no grid of fits. "
                "Give an emulator's file, or run the grid's fit again."
            )
        _, groups, metadata = archive.read(folder / GRID_FILE)
        found = cls()
        found.cells, found.failures = groups["grid"]["cells"], {}
        reasons = {tuple(cell): why for cell, why in metadata["failures"]}
        for cell in np.ndindex(*found.cells.shape):
            path = folder / file_name(cell)
            if cell in reasons or not path.exists():
                found.failures[cell] = reasons.get(cell, "It is not fitted yet. Run the fit again.")
            else:
                found[cell] = unpack_emulator(*archive.read(path)[1:], trend)
        return found


def file_name(key: Hashable) -> str:
    text = "_".join(map(str, key)) if isinstance(key, tuple) else str(key)
    if re.fullmatch(r"[a-z0-9_-]{1,80}", text):
        return f"fit_{text}.nc"
    # The digest keeps apart keys that differ only in letter case or in unsafe characters.
    digest = hashlib.sha256(repr(key).encode()).hexdigest()[:8]
    return f"fit_{re.sub(r'[^A-Za-z0-9_-]', '_', text)[:60]}.{digest}.nc"


def ensemble_of(source: Mapping[Any, Runs], key: Hashable) -> Runs:
    """One ensemble, checked. Its warnings stay in its notes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StiltBayesWarning)
        ensemble = source[key]
    check_ensemble(ensemble)
    return ensemble


def _is_fit_of(saved: Emulator, runs: Runs, options: ByName) -> bool:
    return saved.ensemble.to_dataset().identical(runs.to_dataset()) and all(
        own.options.to_json() == options_for(own.ensemble, options, own is not saved).to_json()
        for own in saved.parts
    )


def resume(place: Path, source: Mapping[Any, Runs], options: ByName) -> dict[Hashable, Emulator]:
    """The fits in a folder that are whole, and of the same data and options.

    All others are set aside before anything is fitted, so that old and new are never mixed.
    """
    place.mkdir(parents=True, exist_ok=True)
    (place / GRID_FILE).unlink(missing_ok=True)  # without it the folder cannot be opened
    trend, found = options.get("trend"), {}
    for key in source:
        path = place / file_name(key)
        for candidate in filter(Path.exists, (path, path.with_suffix(_SET_ASIDE))):
            with suppress(InputError, KeyError):
                saved = unpack_emulator(
                    *archive.read(candidate)[1:], trend if callable(trend) else None
                )
                if _is_fit_of(saved, ensemble_of(source, key), options):
                    found[key] = saved
                    candidate.replace(path)
                    break
        if key not in found and path.exists():
            path.replace(path.with_suffix(_SET_ASIDE))
    return found


def keep(place: Path, key: Hashable, content: bytes) -> None:
    """Save a fit, in place of any that was set aside."""
    archive.write_bytes(path := place / file_name(key), content)
    path.with_suffix(_SET_ASIDE).unlink(missing_ok=True)


def save_grid(source: object, place: Path | None, failures: dict[Hashable, str]) -> None:
    if place is not None and isinstance(source, Grid):
        metadata = {"failures": list(failures.items())}
        archive.save(place / GRID_FILE, "grid", {"grid": source.cells.to_dataset()}, metadata)


def announce(done: dict[Hashable, Emulator], failures: dict[Hashable, str]) -> None:
    """Warn of the fits that failed or did not converge."""
    total = len(done) + len(failures)
    if failures:
        key, why = next(iter(failures.items()))
        warn(
            f"{len(failures)} of {total} fits failed: {listing(failures, 6)}. The first, {key}: {why}"
        )
    if shaky := [key for key, emulator in done.items() if not emulator.converged]:
        warn(
            f"{len(shaky)} of {total} fits did not converge: {listing(shaky, 6)}. See their `warnings`."
        )


def reason(error: BaseException) -> str:
    """Why a fit failed, in words."""
    return str(error) if isinstance(error, StiltBayesError) else repr(error)
