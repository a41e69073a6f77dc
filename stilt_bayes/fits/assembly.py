"""From runs and options to a `Fit`: fit the model, and label and check what it returns."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.fits import refitting
from stilt_bayes.fits.fit import Fit
from stilt_bayes.gp.runtime import numerics
from stilt_bayes.inference import diagnostics
from stilt_bayes.inference.estimates import FIXED, PILED, check_draws, label_stats
from stilt_bayes.models import REGISTRY
from stilt_bayes.models.common.model import Outcome, check_ensemble
from stilt_bayes.models.common.options import Options
from stilt_bayes.support import printing
from stilt_bayes.support.errors import InputError, listing
from stilt_bayes.support.limits import check_runs
from stilt_bayes.support.notes import Kind, of_kind
from stilt_bayes.support.version import versions
from stilt_bayes.views.view import View
from stilt_bayes.views.words import describe, suggestions

_LEAST_PAIRED = 8  # runs, with fewer of which sound inputs may explain nothing by chance
_UNEXPLAINED = 0.8  # the share of the variance that is left, from which a pairing is in doubt


def fit_runs(
    levels: list[Runs], options: Options, notes: Sequence[str] = (), suggest: bool = False
) -> Fit:
    """Fit one variable, after any cheaper levels of it. `suggest` notes the views that would help."""
    model = REGISTRY[options.model]
    for runs in levels:
        if isinstance(runs, Runs):
            check_runs(len(runs), model.most_runs, 'Use model="adaptive", or a subset of the runs.')
        check_ensemble(runs)
        if not model.takes(runs.variable):
            raise InputError(
                f"The {options.model} model is for series, and {runs.variable.name} is a field. "
                "Leave out model=, or fit each cell with read_grid and fit_many."
            )
    if lost := refitting.lost_priors(options):
        raise InputError(
            f"A file cannot hold {lost[0].description}, so this emulator cannot be refitted. "
            "Fit it again from Python, or pass refit=False."
        )
    with numerics(max(map(len, levels))):
        view, outcome = model.fit_through(options, levels)
    runs = levels[-1]
    idle = [name for name in runs.inputs if name not in runs.space.active_names]
    notes = [*notes, *describe(view, runs), *outcome.notes]
    notes += [f"The input {name!r} never varies, so it is left out." for name in idle]
    if suggest and not model.finds_views:
        notes += suggestions(runs, options.transforms)
    fit = _assemble(levels, options, view, outcome, notes)
    fit.notes.extend(_rare_runs(fit))
    fit.warnings.extend(filter(None, [_pairing(fit)]))
    return fit


def _assemble(
    levels: list[Runs], options: Options, view: View, outcome: Outcome, notes: list[str]
) -> Fit:
    """The fit, with its parameters labelled and its convergence judged."""
    result, dims, space = outcome.estimate, outcome.dims, levels[-1].space
    coords = {"input": space.active_names, **outcome.coords}
    status = xr.Dataset({name: (dims[name], result.status[name]) for name in dims}, coords)
    marks = pd.Series({name: str(mark) for name, mark in printing.flatten(status).items()})
    checks = marks.rename_axis("parameter").to_frame("status")
    stats = None if result.stats is None else label_stats(result.stats)
    lead = () if stats is None else ("chain", "draw")
    parameters = xr.Dataset(
        {name: ((*lead, *dims[name]), result.values[name]) for name in dims},
        coords if stats is None else {**stats.coords, **coords},
    )
    converged, warnings = result.converged, []
    if stats is not None:
        flat = printing.flatten(parameters)
        free = check_draws({name: draws for name, draws in flat.items() if marks[name] != FIXED})
        checks = free.reindex(checks.index).join(checks)
        warnings = diagnostics.problems(free, stats)
        converged = not warnings
        warnings += _bound_warnings(marks)
    elif not converged:
        warnings.append(
            "The optimiser stopped before it converged, so better parameters may exist. Raise "
            "max_iterations=, or give start=."
        )
    if outcome.derived is not None:
        parameters = parameters.merge(outcome.derived)
    fit = Fit(
        runs=levels[-1],
        lower_levels=levels[:-1],
        options=options,
        view=view,
        parameters=parameters,
        constants=outcome.constants,
        checks=checks,
        stats=stats,
        log_likelihood=float(result.log_likelihood),
        converged=converged,
        notes=notes,
        warnings=warnings,
        versions=versions(),
    )
    if outcome.surrogate is not None:
        vars(fit)["surrogate"] = outcome.surrogate  # which spares `Fit.surrogate` building it
    return fit


def _bound_warnings(status: pd.Series) -> list[str]:
    piled = status[status.isin(PILED)]
    if piled.empty:
        return []
    where = listing(f"{name} ({mark.split()[-2]})" for name, mark in piled.items())
    return [
        f"The posterior piles up against a prior bound of {where}, so there the bound shapes the "
        "answer as well as the data. That is harmless for a tiny nugget (zeta), and for the range "
        "(phi) of an input with a weak or smooth effect. Otherwise widen it with bounds=, or give "
        "priors=."
    ]


def _rare_runs(fit: Fit) -> list[str]:
    """Notes that name the runs which the model has set apart."""
    if (apart := fit.set_apart) is None:
        return []
    ids, notes = fit.viewed[-1].ids, []
    if fit.rare.any():
        notes.append(
            f"Run {listing(ids[fit.rare], 20)} is unlike all the others, as a run that tips is. It "
            "counts as a rare regime: every answer keeps the chance of such output near its inputs. "
            "More runs there would pin that chance down. If the simulator failed there, leave it out."
        )
    if (blown := apart & ~fit.rare).any():
        notes.append(f"Run {listing(ids[blown], 20)} has blown up, so the fit ignores it.")
    return notes


def _pairing(fit: Fit) -> str | None:
    """A warning, where runs were paired by position and the inputs then explain next to nothing."""
    if len(fit.runs) < _LEAST_PAIRED or not of_kind(fit.runs.notes, Kind.BY_POSITION):
        return None
    runs = fit.viewed[-1]
    mean = refitting.left_out(fit.pooled, np.arange(len(runs)))[0]
    if not np.mean((runs.y - mean) ** 2) > _UNEXPLAINED * runs.y.var(axis=0).mean():
        return None
    if fit.rare.any() or np.any(fit.set_apart):  # which stand out since the others are explained
        return None
    return (
        "The inputs explain next to nothing of the output, and the runs were paired by position. Check "
        "that the design's rows are in the output's order, or give both run ids."
    )
