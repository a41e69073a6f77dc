"""`fit_many`: fit many ensembles, or every cell of a grid, in parallel."""

import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from stilt_bayes.emulator.collections import FitDict, FitList, GridEmulator
from stilt_bayes.emulator.core import Emulator
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.fitting.variables import BY_VARIABLE, fit_each, options_for
from stilt_bayes.io.read_grid import Grid
from stilt_bayes.models import make_options, single_level
from stilt_bayes.models.common.model import check_ensemble
from stilt_bayes.models.common.options import ByName, Options
from stilt_bayes.store import folders
from stilt_bayes.support import archive
from stilt_bayes.support.errors import (
    InputError,
    StiltBayesError,
    StiltBayesWarning,
    check_choice,
    listing,
    warn,
)
from stilt_bayes.support.executors import Pool, Task, run_all
from stilt_bayes.support.progress import show_progress, task
from stilt_bayes.support.threads import cores


def _fit_one(ensemble: Runs, options: ByName, keep: bool) -> tuple[Emulator, bytes]:
    """An emulator, and its file's content: workers need not share a disk with the caller."""
    emulator = fit_each(ensemble, options, None, 1)
    return emulator, bytes(archive.encode("emulator", *emulator.predictive.pack())) if keep else b""


def fit_many(
    ensembles: Iterable[Runs] | Mapping[Any, Runs],
    executor: Pool | None = None,
    *,
    jobs: int | None = None,
    folder: archive.PathLike | None = None,
    progress: bool | None = None,
    **options: object,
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
    if isinstance(ensembles, Runs):
        raise InputError("fit_many takes a list or a dict of ensembles. For one, use fit.")
    shared = {
        k: v for k, v in options.items() if k not in BY_VARIABLE or not isinstance(v, Mapping)
    }
    check_choice("model", shared.get("model", Options.model), single_level())
    make_options(shared)  # which refuses bad ones before any work
    source = ensembles if isinstance(ensembles, Mapping) else dict(enumerate(ensembles))
    place = None if folder is None else Path(folder).expanduser()
    trend = options.get("trend")

    def is_current(key: Hashable, saved: Emulator) -> bool:
        """Whether a saved fit is of the same runs and options."""
        runs, fits = _ensemble_of(source, key), saved.predictive.fits
        wanted = (options_for(fit.runs, options, len(fits) > 1) for fit in fits)
        return saved.ensemble.with_failed().identical(runs.with_failed()) and all(
            fit.options.to_json() == asked.to_json() for fit, asked in zip(fits, wanted)
        )

    done = {}
    if place is not None:
        done = folders.resume(place, source, is_current, trend if callable(trend) else None)
    failures: dict[Hashable, str] = {}
    folders.save_grid(source, place, failures)

    def tasks() -> Iterator[Task[Hashable]]:
        for key in source:
            if key not in done:
                try:
                    ensemble = _ensemble_of(source, key)
                except InputError as error:
                    failures[key] = str(error)
                else:
                    yield key, (ensemble, options, place is not None)
                    continue
            advance(1)

    workers = max(min(cores(), len(source)), 1) if jobs is None else jobs
    with show_progress(progress), task("Fitting", len(source)) as advance:
        for key, outcome in run_all(_fit_one, tasks(), executor, workers):
            if isinstance(outcome, BaseException):
                failures[key] = _reason(outcome)
            else:
                done[key] = outcome[0]
                if place is not None:
                    folders.keep(place, key, outcome[1])
            advance(1)
    failures = {key: failures[key] for key in source if key in failures}
    folders.save_grid(source, place, failures)
    _announce(done, failures)

    fits = {key: done[key] for key in source if key in done}
    result: FitList | FitDict = FitDict(fits)
    if isinstance(source, Grid):
        result = GridEmulator(fits)
        result.cells = source.cells
    elif not isinstance(ensembles, Mapping):
        result = FitList(done.get(key) for key in source)
    result.failures = failures
    return result


def _ensemble_of(source: Mapping[Any, Runs], key: Hashable) -> Runs:
    """One ensemble, checked. Its warnings stay in its notes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StiltBayesWarning)
        ensemble = source[key]
    check_ensemble(ensemble)
    return ensemble


def _announce(done: dict[Hashable, Emulator], failures: dict[Hashable, str]) -> None:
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


def _reason(error: BaseException) -> str:
    """Why a fit failed, in words."""
    return str(error) if isinstance(error, StiltBayesError) else repr(error)
