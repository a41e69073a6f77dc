"""`fit_many`: fit many ensembles, or every cell of a grid, in parallel."""

from __future__ import annotations

import hashlib
import json
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from stilt_bayes import fitting
from stilt_bayes.emulator import Emulator
from stilt_bayes.ensemble import Ensemble
from stilt_bayes.io.grid import Grid
from stilt_bayes.models import SINGLE_LEVEL
from stilt_bayes.options import Options
from stilt_bayes.support import archive, limits
from stilt_bayes.support.errors import (
    FitError,
    InputError,
    StiltBayesError,
    StiltBayesWarning,
    check_choice,
    check_level,
    listing,
    warn,
)
from stilt_bayes.support.executors import Task, run_all
from stilt_bayes.support.progress import show_progress, task
from stilt_bayes.support.threads import cores

GRID_FILE = "grid.nc"


class FitList(list[Emulator | None]):
    """Emulators in the order of their ensembles, with None where a fit failed.

    Attributes:
        failures: Why each failed fit failed, by position.
    """

    failures: dict[Any, str]


class FitDict(dict[Any, Emulator]):
    """The emulators that could be fitted, by key.

    Attributes:
        failures: Why each of the others failed, by key.
    """

    failures: dict[Any, str]


class GridEmulator(FitDict):
    """An emulator for each cell of a grid, by the cell's indices."""

    cells: xr.DataArray

    def predict(self, points: Any, extrapolate: bool = False, level: float = 0.95) -> xr.Dataset:
        """`mean`, `std`, `lower` and `upper` on the grid, (point, time, ...). Failed cells are NaN."""
        check_level(level)
        if not self:
            raise FitError(
                "No cell could be fitted, so there is nothing to predict. See `failures`."
            )
        longest = max(self.values(), key=lambda emulator: emulator.ensemble._y.shape[1])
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
        lines += [f"  cell {cell}: {reason}" for cell, reason in list(self.failures.items())[:10]]
        return "\n".join(
            lines + [f"  ... and {len(self.failures) - 10} more"] * (len(self.failures) > 10)
        )

    @classmethod
    def _open(cls, folder: Path, trend: Any = None) -> GridEmulator:
        """The emulators that `fit_many` saved in a folder."""
        _, groups, metadata = archive.read(folder / GRID_FILE)
        found = cls()
        found.cells, found.failures = groups["grid"]["cells"], {}
        reasons = {tuple(cell): reason for cell, reason in metadata["failures"]}
        for cell in np.ndindex(*found.cells.shape):
            path = folder / _file_name(cell)
            if cell in reasons or not path.exists():
                found.failures[cell] = reasons.get(cell, "It is not fitted yet. Run the fit again.")
            else:
                found[cell] = Emulator._unpack(*archive.read(path)[1:], trend)
        return found


def _file_name(key: Any) -> str:
    text = "_".join(map(str, key)) if isinstance(key, tuple) else str(key)
    if re.fullmatch(r"[a-z0-9_-]{1,80}", text):
        return f"fit_{text}.nc"
    # The digest keeps apart keys that differ only in letter case or in unsafe characters.
    digest = hashlib.sha256(repr(key).encode()).hexdigest()[:8]
    return f"fit_{re.sub(r'[^A-Za-z0-9_-]', '_', text)[:60]}.{digest}.nc"


def _saved(path: Path, ensemble: Ensemble, options: Options) -> Emulator | None:
    """The fit that is saved at a path, if it is whole and of the same data and options."""
    try:
        _, groups, metadata = archive.read(path)
        emulator = Emulator._unpack(
            groups, metadata, options.trend if callable(options.trend) else None
        )
    except (InputError, KeyError):
        return None
    alike = json.dumps(metadata["options"]) == json.dumps(options.to_json())
    return (
        emulator
        if alike and emulator.ensemble.to_dataset().identical(ensemble.to_dataset())
        else None
    )


def _fit_one(ensemble: Ensemble, options: Options, keep: bool) -> tuple[Emulator, bytes | None]:
    """An emulator, and its file's content: workers need not share a disk with the caller."""
    emulator = fitting.run([ensemble], options)
    return emulator, bytes(archive.encode("emulator", *emulator._pack())) if keep else None


def fit_many(
    ensembles: Iterable[Ensemble] | Mapping[Any, Ensemble],
    executor: Any = None,
    *,
    jobs: int | None = None,
    folder: archive.PathLike | None = None,
    progress: bool | None = None,
    **options: Any,
) -> FitList | FitDict:
    """Fit many ensembles. One that fails is reported, and does not stop the rest.

    A list gives a list of emulators and a dict gives a dict; the result of `read_grid` gives a dict
    whose `predict` puts the cells back on their grid. Each has `failures`.

    Args:
        ensembles: A list, a dict, or the result of `read_grid`.
        executor: Any `concurrent.futures` executor, a Dask client or a scheduler's address.
        jobs: The number of local processes, where there is no `executor`. By default one for each
            core; 1 fits in this process.
        folder: Save each fit there as it arrives, and skip those that are there already.
        progress: As for `fit`.
        **options: The options of `fit`.
    """
    if isinstance(ensembles, Ensemble):
        raise InputError("fit_many takes a list or a dict of ensembles. For one, use fit.")
    check_choice("model", options.get("model", "stilt"), SINGLE_LEVEL)
    settings = fitting.make_options(options)
    source = ensembles if isinstance(ensembles, Mapping) else dict(enumerate(ensembles))
    place = None if folder is None else Path(folder).expanduser()
    if place is not None:
        place.mkdir(parents=True, exist_ok=True)
    done: dict[Any, Emulator] = {}
    failures: dict[Any, str] = {}
    _save_grid(source, place, failures)

    def tasks() -> Iterator[Task]:
        for key in source:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", StiltBayesWarning)  # they stay in its notes
                    ensemble = source[key]
                fitting.check_ensemble(ensemble)
            except InputError as error:
                failures[key] = str(error)
            else:
                if (
                    place is None
                    or (saved := _saved(place / _file_name(key), ensemble, settings)) is None
                ):
                    yield key, (ensemble, settings, place is not None)
                    continue
                done[key] = saved
            advance(1)

    workers = max(min(cores(), len(source)), 1) if jobs is None else jobs
    with show_progress(progress), task("Fitting", len(source)) as advance:
        for key, outcome in run_all(_fit_one, tasks(), executor, workers):
            if isinstance(outcome, BaseException):
                failures[key] = (
                    str(outcome) if isinstance(outcome, StiltBayesError) else repr(outcome)
                )
            else:
                done[key] = outcome[0]
                if place is not None:
                    archive.write_bytes(place / _file_name(key), outcome[1])
            advance(1)
    failures = {key: failures[key] for key in source if key in failures}
    _save_grid(source, place, failures)
    _announce(done, failures)

    result: FitList | FitDict
    if not isinstance(ensembles, Mapping):
        result = FitList(done.get(key) for key in source)
    else:
        result = (GridEmulator if isinstance(source, Grid) else FitDict)(
            (k, done[k]) for k in source if k in done
        )
    result.failures = failures
    if isinstance(result, GridEmulator) and isinstance(source, Grid):
        result.cells = source.cells
    return result


def _save_grid(source: Any, place: Path | None, failures: dict[Any, str]) -> None:
    if place is not None and isinstance(source, Grid):
        metadata = {"failures": list(failures.items())}
        archive.save(place / GRID_FILE, "grid", {"grid": source.cells.to_dataset()}, metadata)


def _announce(done: dict[Any, Emulator], failures: dict[Any, str]) -> None:
    total = len(done) + len(failures)
    if failures:
        key, reason = next(iter(failures.items()))
        warn(
            f"{len(failures)} of {total} fits failed: {listing(failures, 6)}. The first, {key}: {reason}"
        )
    if shaky := [key for key, emulator in done.items() if not emulator.converged]:
        warn(
            f"{len(shaky)} of {total} fits did not converge: {listing(shaky, 6)}. See their `warnings`."
        )
