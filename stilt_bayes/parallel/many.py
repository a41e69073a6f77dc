"""`fit_many`: fit many ensembles, or every cell of a grid, in parallel."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from stilt_bayes.emulator import fitting
from stilt_bayes.emulator.core import Emulator
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.io.grid import Grid
from stilt_bayes.models import make_options, single_level
from stilt_bayes.models.common.options import ByName, Options
from stilt_bayes.parallel import results
from stilt_bayes.parallel.results import FitDict, FitList
from stilt_bayes.support import archive
from stilt_bayes.support.errors import InputError, check_choice
from stilt_bayes.support.executors import Pool, Task, run_all
from stilt_bayes.support.progress import show_progress, task
from stilt_bayes.support.threads import cores


def _fit_one(ensemble: Runs, options: ByName, keep: bool) -> tuple[Emulator, bytes]:
    """An emulator, and its file's content: workers need not share a disk with the caller."""
    emulator = fitting.fit_each(ensemble, options, None, 1)
    return emulator, bytes(archive.encode("emulator", *emulator.pack())) if keep else b""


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
        k: v
        for k, v in options.items()
        if k not in fitting.BY_VARIABLE or not isinstance(v, Mapping)
    }
    check_choice("model", shared.get("model", Options.model), single_level())
    make_options(shared)  # which refuses bad ones before any work
    source = ensembles if isinstance(ensembles, Mapping) else dict(enumerate(ensembles))
    place = None if folder is None else Path(folder).expanduser()
    done = {} if place is None else results.resume(place, source, options)
    failures: dict[Hashable, str] = {}
    results.save_grid(source, place, failures)

    def tasks() -> Iterator[Task[Hashable]]:
        for key in source:
            if key not in done:
                try:
                    ensemble = results.ensemble_of(source, key)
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
                failures[key] = results.reason(outcome)
            else:
                done[key] = outcome[0]
                if place is not None:
                    results.keep(place, key, outcome[1])
            advance(1)
    failures = {key: failures[key] for key in source if key in failures}
    results.save_grid(source, place, failures)
    results.announce(done, failures)

    fits = {key: done[key] for key in source if key in done}
    result: FitList | FitDict = FitDict(fits)
    if isinstance(source, Grid):
        result = results.GridEmulator(fits)
        result.cells = source.cells
    elif not isinstance(ensembles, Mapping):
        result = FitList(done.get(key) for key in source)
    result.failures = failures
    return result
