"""Which runs are withheld together, and their predictions: in closed form, or by refitting."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from stilt_bayes.emulator import fitting
from stilt_bayes.emulator.core import Emulator
from stilt_bayes.emulator.refitting import for_subset
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.ensemble.labels import repeated
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.models import REGISTRY
from stilt_bayes.models.common.model import LEAST_RUNS
from stilt_bayes.models.common.options import Options
from stilt_bayes.models.common.predictor import Batches
from stilt_bayes.support.errors import InputError, check_count, check_level
from stilt_bayes.support.executors import Pool, run_all
from stilt_bayes.support.progress import task
from stilt_bayes.validation.scores import Scores

_FIELDS = ("mean", "std", "lower", "upper", "crps", "pit")


def refitted_folds(
    ensemble: Runs, options: Options, folds: int, executor: Pool | None, jobs: int
) -> Scores:
    """Score a model by refitted folds, without a fit to all the runs."""
    parts = split_runs(ensemble, None, folds, None, options.seed)[0]
    scored = refitted([ensemble], options, parts, check_level(0.95), executor, jobs, [])
    return Scores(ensemble, gather(ensemble, np.arange(len(ensemble)), scored), {"level": 0.95})


def gather(ensemble: Runs, rows: np.ndarray, scored: np.ndarray) -> xr.Dataset:
    actual = xr.DataArray(ensemble.known[rows], {"run": ensemble.ids[rows]}, ("run", "column"))
    variables: dict[str, object] = {"actual": actual.variable, "position": ("run", rows)}
    for name, values in zip(_FIELDS, scored):
        variables[name] = (actual.dims, values.reshape(actual.shape), actual.attrs)
    return xr.Dataset(variables, actual.coords)


def split_runs(
    ensemble: Runs, holdout: ArrayLike | None, folds: int | None, groups: Table, seed: int
) -> tuple[list[np.ndarray], str]:
    """The sets of runs that are withheld together, and the scheme in words."""
    runs = len(ensemble)
    if sum(option is not None for option in (holdout, folds, groups)) > 1:
        raise InputError("Give only one of holdout=, folds= and groups=.")
    if holdout is not None:
        rows = np.atleast_1d(np.asarray(holdout))
        valid = rows.ndim == 1 and rows.dtype.kind in "iu" and 0 < rows.size < runs
        if not valid or rows.min() < 0 or rows.max() >= runs or repeated(rows):
            raise InputError(
                f"holdout= needs distinct positions from 0 to {runs - 1}, and must leave some runs "
                f"in; it got {holdout!r:.60}."
            )
        return [rows.astype(int)], "hold-out"
    if folds is not None:
        if check_count("folds", folds, 2) > runs:
            raise InputError(f"{runs} runs cannot fill {folds} folds. Ask for fewer.")
        kin = ensemble.repeats
        if kin is not None and len(np.unique(kin)) >= 4 * folds:
            fold = np.random.default_rng(seed).permutation(kin.max() + 1)
            fold = np.unique(fold[kin], return_inverse=True)[1] % folds
            return [
                np.flatnonzero(fold == i) for i in range(folds)
            ], f"{folds} folds that keep alike runs together"
        order = np.random.default_rng(seed).permutation(runs)
        return [np.sort(order[i::folds]) for i in range(folds)], f"{folds} folds"
    if groups is not None:
        codes, names = pd.factorize(np.ravel(groups), use_na_sentinel=False)
        if len(codes) != runs or len(names) < 2:
            raise InputError(
                f"groups= needs a label for each of the {runs} runs, and two or more labels."
            )
        return [np.flatnonzero(codes == i) for i in range(len(names))], f"{len(names)} groups"
    return list(np.arange(runs)[:, None]), "leave-one-out"


def outside_the_rest(ensemble: Runs, part: np.ndarray) -> np.ndarray:
    x, rest = ensemble.x[part], np.delete(ensemble.x, part, axis=0)
    beyond = ((x < rest.min(axis=0)) | (x > rest.max(axis=0))) & ~ensemble.space.text
    return part[beyond.any(axis=1)]


def _score(batches: Batches, truth: np.ndarray, tail: float) -> np.ndarray:
    """`_FIELDS` for each run and time."""
    scored = np.empty((len(_FIELDS), *truth.shape))
    for rows, mixture in batches.components():
        scored[0, rows], variance = mixture.moments()
        scored[1, rows] = np.sqrt(variance)
        scored[2, rows], scored[3, rows] = mixture.quantile(tail), mixture.quantile(1 - tail)
        scored[4, rows], scored[5, rows] = mixture.crps(truth[rows]), mixture.pit(truth[rows])
    return scored


def closed_form(
    emulator: Emulator, parts: list[np.ndarray], rows: np.ndarray, tail: float, all_levels: bool
) -> np.ndarray:
    groups = np.arange(len(emulator.ensemble))
    for part in parts:
        groups[part] = part[0]
    alone = max(map(len, parts)) == 1
    batches = Batches.withheld(emulator.predictor, rows, None if alone else groups, all_levels)
    scored = _score(batches, emulator.ensemble.y[rows], tail)
    if not np.isfinite(scored).all():
        raise InputError(
            "The runs that are left cannot determine the trend. Withhold fewer at a time, or pass "
            "refit=True."
        )
    return scored


def refit_without(
    ensembles: list[Runs], options: Options, part: np.ndarray, tail: float, all_levels: bool
) -> tuple[np.ndarray, bool]:
    """Fit without some runs of the last ensemble and score their predictions."""
    *rest, top = ensembles
    if all_levels:
        rest = REGISTRY[options.model].lower_without(rest, top, part)
    rest.append(top.subset(np.delete(np.arange(len(top)), part)))
    emulator = fitting.run(rest, for_subset(options, top, rest[-1]))
    return _score(emulator.batches(top.x[part]), top.y[part], tail), emulator.converged


def refitted(
    ensembles: list[Runs],
    options: Options,
    parts: list[np.ndarray],
    tail: float,
    executor: Pool | None,
    jobs: int,
    notes: list[str],
    all_levels: bool = False,
) -> np.ndarray:
    if len(ensembles[-1]) - max(map(len, parts)) < LEAST_RUNS:
        raise InputError(
            f"A refit needs {LEAST_RUNS} runs to be left. Withhold fewer at a time, or "
            "pass refit=False."
        )
    scored = np.full((len(_FIELDS), *ensembles[-1].y.shape), np.nan)
    tasks = ((i, (ensembles, options, part, tail, all_levels)) for i, part in enumerate(parts))
    unconverged = 0
    with task(f"Refitting the {options.model} model", len(parts)) as advance:
        for i, outcome in run_all(refit_without, tasks, executor, jobs):
            if isinstance(outcome, BaseException):
                raise outcome
            scored[:, parts[i]], converged = outcome
            unconverged += not converged
            advance(1)
    if unconverged:
        notes.append(f"{unconverged} of the {len(parts)} refits did not converge.")
    return scored
