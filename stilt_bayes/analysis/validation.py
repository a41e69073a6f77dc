"""Cross-validation: how well an emulator predicts runs that it has not seen."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes import fitting, mixtures
from stilt_bayes.analysis.result import Result, check_emulator
from stilt_bayes.analysis.scores import Scores
from stilt_bayes.emulator import Emulator
from stilt_bayes.ensemble import Ensemble
from stilt_bayes.ensemble.labels import repeated
from stilt_bayes.models.levels import same_points
from stilt_bayes.options import Options
from stilt_bayes.predictor import Batches
from stilt_bayes.support import printing
from stilt_bayes.support.errors import InputError, check_count, check_level, counted, listing
from stilt_bayes.support.executors import run_all
from stilt_bayes.support.progress import show_progress, task

# These models are tuned on their own errors, so closed-form scores would flatter them.
_TUNED_ON_ERRORS = ("adaptive", "mixture")
_DEFAULT_FOLDS = 5
_RUNS_AN_INPUT = 5  # half of the usual ten: with fewer, any model can fit its runs too well
_FIELDS = ("mean", "std", "lower", "upper", "crps")


class CrossValidation(Scores, Result):
    """An emulator's scores on withheld runs, and what they mean. `cross_validate` makes it."""

    _kind = "cross_validation"

    def __init__(
        self,
        emulator: Emulator,
        data: xr.Dataset,
        settings: Mapping[str, Any],
        notes: Sequence[str] = (),
    ) -> None:
        Result.__init__(self, emulator, data, settings, notes)
        Scores.__init__(self, emulator.ensemble, data, settings["level"])

    @property
    def skipped(self) -> list[Any]:
        """The runs that lie outside the range of the rest, under `extrapolate=False`."""
        return list(self._settings["skipped"])

    @cached_property
    def warnings(self) -> list[str]:
        """What the validation found wrong, each with a remedy."""
        found, model, level = [], self.emulator.model, self.level
        slack = max(0.05, 2 * np.sqrt(level * (1 - level) / len(self._inside)))
        if self.coverage < level - slack:
            remedy = "Add runs." if model == "adaptive" else 'Try model="adaptive", or add runs.'
            found.append(
                f"The intervals are too narrow: the {level * 100:g}% interval covers "
                f"{self.coverage:.1%} of the withheld values. {remedy}"
            )
        if self.explained < 0.5:
            found.append(
                f"The emulator explains only {max(self.explained, 0):.0%} of the variance between "
                "runs. The output may be mostly noise, or the runs too few for so many inputs."
            )
        uneven = printing.uneven_intervals(
            self._standardised, self._inside, self._quarters, level, model
        )
        found += [uneven] if uneven else []
        if self.outliers:
            found.append(
                f"Run {listing(self.outliers, 6)} is missed by far more than the others. Check it "
                "for a failure of the simulator, and leave it out if it failed."
            )
        if self.nonstationary_inputs:
            remedy = "More runs there would help." if model == "mixture" else 'Try model="mixture".'
            found.append(
                "The errors look nonstationary: their size changes along "
                f"{listing(self.nonstationary_inputs)}, more than the intervals do. {remedy}"
            )
        return found

    def _headline(self) -> str:
        return f"{self._settings['scheme']}, {counted(len(self._inside), 'run')}"

    def _rows(self) -> dict[str, str]:
        unit = self.emulator.ensemble._unit
        rows = {f"Coverage of the {self.level * 100:g}% interval": f"{self.coverage:.1%}"}
        if self._quarters:
            rows["Coverage by quarter"] = listing(f"{x:.1%}" for x in self.coverage_by_quarter)
        scores = {"RMSE": self.rmse, "CRPS": self.crps, "Interval score": self.interval_score}
        rows |= {name: f"{value:.4g} {unit}".strip() for name, value in scores.items()}
        share = "over 99.99%" if self.explained > 0.9999 else f"{self.explained:.2%}"
        return rows | {"Variance explained": share}

    def __repr__(self) -> str:
        head = f"Cross-validation of the {self.emulator.model} model: {self._headline()}"
        lines = [f"  {name:<30}{text}" for name, text in self._rows().items()]
        return "\n".join([head, *lines, *printing.remarks(self.notes, self.warnings)])


def cross_validate(
    emulator: Emulator,
    *,
    holdout: Sequence[int] | np.ndarray | None = None,
    folds: int | None = None,
    groups: Sequence[Any] | None = None,
    refit: bool | None = None,
    extrapolate: bool = True,
    all_levels: bool = False,
    level: float = 0.95,
    seed: int = 0,
    executor: Any = None,
    jobs: int = 1,
    progress: bool | None = None,
) -> CrossValidation:
    """Predict runs from the other runs. By default each run is left out in turn.

    The adaptive and mixture models are tuned on their own errors, so their default is five
    refitted folds.

    Args:
        emulator: Any emulator.
        holdout: The positions of runs to withhold together.
        folds: Split the runs at random into so many folds.
        groups: A label for each run. Runs that share one are withheld together.
        refit: Fit again without the withheld runs. Otherwise the fitted parameters, or the whole
            posterior, are kept, and the answer has a closed form.
        extrapolate: False skips a run that lies outside the range of the rest, as R stilt does.
        all_levels: For `fit_levels`, withhold the cheaper runs at the same inputs too.
        level: The probability of the interval that is scored.
        seed: The seed of the split into folds.
        executor: Where refits run: an executor, a Dask client or a scheduler's address.
        jobs: The number of local processes for refits, where there is no `executor`.
        progress: As for `fit`.
    """
    check_emulator(emulator)
    tail, ensemble, notes = check_level(level), emulator.ensemble, []
    if refit is None:
        refit = emulator.model in _TUNED_ON_ERRORS
        if refit and holdout is None and folds is None and groups is None:
            folds = min(_DEFAULT_FOLDS, len(ensemble))
    inputs = len(ensemble._space.active)
    if not refit and emulator.model in _TUNED_ON_ERRORS:
        notes.append("This model was tuned on these runs, so without refit the scores flatter it.")
    elif not refit and len(ensemble) < _RUNS_AN_INPUT * inputs:
        notes.append(
            f"With {len(ensemble)} runs for {counted(inputs, 'input')}, the full fit's parameters may "
            "have memorised the withheld runs, and so flatter the scores. Check with refit=True."
        )
    if emulator.model == "levels" and not all_levels:
        notes.append(
            "Only top-level runs are withheld, and the cheaper runs at their inputs are kept. Errors "
            "are larger at inputs where no level was run: all_levels=True measures those."
        )
    parts, scheme = _split(len(ensemble), holdout, folds, groups, seed)
    rows = np.concatenate(parts)
    rows = rows if holdout is not None else np.sort(rows)
    outside: Any = (
        [] if extrapolate else np.concatenate([_outside(ensemble, part) for part in parts])
    )
    skipped, rows = rows[np.isin(rows, outside)], rows[~np.isin(rows, outside)]
    if not rows.size:
        raise InputError(
            "Every withheld run lies outside the range of the rest. Withhold others, or pass "
            "extrapolate=True."
        )
    if skipped.size:
        notes.append(
            f"Skipped {counted(len(skipped), 'run')} outside the range of the rest: "
            f"{listing(ensemble._ids[skipped])}."
        )
    with show_progress(progress):
        if refit:
            ensembles = [*emulator._lower_levels, ensemble]
            scored = _refitted(
                ensembles, emulator._options, parts, tail, executor, jobs, notes, all_levels
            )
            scored = scored[:, rows]
        else:
            scored = _closed_form(emulator, parts, rows, tail, all_levels)
    kept = "the posterior" if emulator.method == "nuts" else "the parameters"
    scheme += ", refitted" if refit else f", keeping {kept} of the full fit"
    settings = {"level": float(level), "scheme": scheme, "skipped": ensemble._ids[skipped].tolist()}
    return CrossValidation(emulator, _gather(ensemble, rows, scored), settings, notes)


def refitted_folds(
    ensemble: Ensemble, options: Options, folds: int, executor: Any, jobs: int
) -> Scores:
    """Score a model by refitted folds, without a fit to all the runs."""
    parts = _split(len(ensemble), None, folds, None, options.seed)[0]
    scored = _refitted([ensemble], options, parts, check_level(0.95), executor, jobs, [])
    return Scores(ensemble, _gather(ensemble, np.arange(len(ensemble)), scored), 0.95)


def _gather(ensemble: Ensemble, rows: np.ndarray, scored: np.ndarray) -> xr.Dataset:
    actual = ensemble._label(ensemble._y[rows], ("run",), {"run": ensemble._ids[rows]})
    variables: dict[str, Any] = {"actual": actual.variable, "position": ("run", rows)}
    for name, values in zip(_FIELDS, scored):
        variables[name] = (actual.dims, values.reshape(actual.shape), actual.attrs)
    return xr.Dataset(variables, actual.coords)


def _split(
    runs: int, holdout: Any, folds: int | None, groups: Any, seed: int
) -> tuple[list[np.ndarray], str]:
    """The sets of runs that are withheld together, and the scheme in words."""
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


def _outside(ensemble: Ensemble, part: np.ndarray) -> np.ndarray:
    x, rest = ensemble._x[part], np.delete(ensemble._x, part, axis=0)
    beyond = ((x < rest.min(axis=0)) | (x > rest.max(axis=0))) & ~ensemble._space.text
    return part[beyond.any(axis=1)]


def _score(batches: Batches, truth: np.ndarray, tail: float) -> np.ndarray:
    """`_FIELDS` for each run and time."""
    scored, dof = np.empty((len(_FIELDS), *truth.shape)), batches.predictor.outline.dof
    for rows, means, variances in batches.components():
        scored[0, rows], variance = mixtures.moments(means, variances)
        scored[1, rows] = np.sqrt(variance)
        scored[2, rows] = mixtures.quantile(means, variances, dof, tail)
        scored[3, rows] = mixtures.quantile(means, variances, dof, 1 - tail)
        scored[4, rows] = mixtures.crps(means, variances, dof, truth[rows])
    return scored


def _closed_form(
    emulator: Emulator, parts: list[np.ndarray], rows: np.ndarray, tail: float, all_levels: bool
) -> np.ndarray:
    groups = np.arange(len(emulator.ensemble))
    for part in parts:
        groups[part] = part[0]
    alone = max(map(len, parts)) == 1
    batches = Batches.withheld(emulator._predictor, rows, None if alone else groups, all_levels)
    scored = _score(batches, emulator.ensemble._y[rows], tail)
    if not np.isfinite(scored).all():
        raise InputError(
            "The runs that are left cannot determine the trend. Withhold fewer at a time, or pass "
            "refit=True."
        )
    return scored


def refit_without(
    ensembles: list[Ensemble], options: Options, part: np.ndarray, tail: float, all_levels: bool
) -> tuple[np.ndarray, bool]:
    """Fit without some runs of the last ensemble and score their predictions."""
    top = ensembles[-1]
    rest = ensembles[:-1]
    if all_levels:
        rest = [e.subset(~np.isin(np.arange(len(e)), same_points(top, e)[part])) for e in rest]
    rest.append(top.subset(np.delete(np.arange(len(top)), part)))
    emulator = fitting.run(rest, _for_subset(options, top, rest[-1]))
    return _score(emulator._batches(top._x[part]), top._y[part], tail), emulator.converged


def _for_subset(options: Options, whole: Ensemble, part: Ensemble) -> Options:
    """The options, with ranges given by position renamed where the subset loses an input."""
    names, kept = whole._space.active_names, part._space.active_names
    phi = (options.parameters or {}).get("phi")
    if names == kept or phi is None or not (isinstance(phi, Mapping) or np.ndim(phi) == 1):
        return options
    values = phi if isinstance(phi, Mapping) else dict(zip(names, phi))
    lost = set(names) - set(kept)
    held = options.parameters | {"phi": {k: v for k, v in values.items() if k not in lost}}
    return fitting.make_options(vars(options) | {"parameters": held})


def _refitted(
    ensembles: list[Ensemble],
    options: Options,
    parts: list[np.ndarray],
    tail: float,
    executor: Any,
    jobs: int,
    notes: list[str],
    all_levels: bool = False,
) -> np.ndarray:
    if len(ensembles[-1]) - max(map(len, parts)) < fitting.LEAST_RUNS:
        raise InputError(
            f"A refit needs {fitting.LEAST_RUNS} runs to be left. Withhold fewer at a time, or "
            "pass refit=False."
        )
    scored = np.full((len(_FIELDS), *ensembles[-1]._y.shape), np.nan)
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
