"""Scored predictions of withheld runs: in closed form (Dubrule 1983), or by refitting."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.fits.assembly import fit_runs
from stilt_bayes.fits.fit import Fit
from stilt_bayes.fits.refitting import for_subset
from stilt_bayes.models import REGISTRY
from stilt_bayes.models.common.batches import Batches
from stilt_bayes.models.common.model import LEAST_RUNS
from stilt_bayes.models.common.options import Options
from stilt_bayes.predictive.predictive import Predictive
from stilt_bayes.support.errors import InputError, check_level
from stilt_bayes.support.executors import Pool, results_of
from stilt_bayes.support.progress import task

_FIELDS = ("mean", "std", "lower", "upper", "crps", "pit")


def gather(ensemble: Runs, rows: np.ndarray, scored: np.ndarray) -> xr.Dataset:
    """The runs at `rows` beside their scored predictions, as `Scores` takes them."""
    actual = xr.DataArray(ensemble.known[rows], {"run": ensemble.ids[rows]}, ("run", "column"))
    variables: dict[str, object] = {"actual": actual.variable, "position": ("run", rows)}
    for name, values in zip(_FIELDS, scored):
        variables[name] = (actual.dims, values.reshape(actual.shape), actual.attrs)
    return xr.Dataset(variables, actual.coords)


def _score(batches: Batches, dof: float | None, truth: np.ndarray, level: float) -> np.ndarray:
    """`_FIELDS` for each run and column."""
    scored, tail = np.empty((len(_FIELDS), *truth.shape)), check_level(level)
    for rows, mixture in batches.components():
        mixture = replace(mixture, dof=dof)
        scored[0, rows], variance = mixture.moments()
        scored[1, rows] = np.sqrt(variance)
        scored[2, rows], scored[3, rows] = mixture.quantile(tail), mixture.quantile(1 - tail)
        scored[4, rows], scored[5, rows] = mixture.crps(truth[rows]), mixture.pit(truth[rows])
    return scored


def _refit_without(
    levels: list[Runs], options: Options, part: np.ndarray, level: float, all_levels: bool
) -> tuple[np.ndarray, bool]:
    """Fit without some runs of the last level. Returns their scores, and whether it converged."""
    *rest, top = levels
    if all_levels:
        rest = REGISTRY[options.model].lower_without(rest, top, part)
    rest.append(top.subset(np.delete(np.arange(len(top)), part)))
    fit = fit_runs(rest, for_subset(options, top, rest[-1]))
    predictor = fit.predictor()
    narrowed = predictor.narrowed()  # so that all folds share a program
    batches = Batches.points(Predictive(fit.runs, (fit,)).with_rare_runs(narrowed), top.x[part])
    return _score(batches, predictor.dof, top.y[part], level), fit.converged


@dataclass(frozen=True)
class Scoring:
    """The options of `cross_validate` that say how withheld runs are scored, and where."""

    level: float = 0.95
    all_levels: bool = False
    executor: Pool | None = None
    jobs: int = 1

    def closed_form(self, fit: Fit, parts: list[np.ndarray], rows: np.ndarray) -> np.ndarray:
        """The runs at `rows`, each predicted without its part, by the full fit's parameters."""
        groups = np.arange(len(fit.runs))
        for part in parts:
            groups[part] = part[0]
        alone = max(map(len, parts)) == 1
        batches = Batches.withheld(
            fit.predictor(), rows, None if alone else groups, self.all_levels
        )
        scored = _score(batches, fit.predictor().dof, fit.runs.y[rows], self.level)
        if not np.isfinite(scored).all():
            raise InputError(
                "The runs that are left cannot determine the trend. Withhold fewer at a time, or "
                "pass refit=True."
            )
        return scored

    def refitted(
        self, levels: list[Runs], options: Options, parts: list[np.ndarray], notes: list[str]
    ) -> np.ndarray:
        """The runs of the last level, each predicted by a fit without its part."""
        if len(levels[-1]) - max(map(len, parts)) < LEAST_RUNS:
            raise InputError(
                f"A refit needs {LEAST_RUNS} runs to be left. Withhold fewer at a time, or "
                "pass refit=False."
            )
        tasks = [(levels, options, part, self.level, self.all_levels) for part in parts]
        with task(f"Refitting the {options.model} model", len(parts)) as advance:
            outcomes = results_of(_refit_without, tasks, self.executor, self.jobs, advance)
        scored = np.full((len(_FIELDS), *levels[-1].y.shape), np.nan)
        for part, (scores, _) in zip(parts, outcomes):
            scored[:, part] = scores
        if unconverged := sum(not converged for _, converged in outcomes):
            notes.append(f"{unconverged} of the {len(parts)} refits did not converge.")
        return scored
