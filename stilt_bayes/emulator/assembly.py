"""Label and check what a model's fit returns."""

import pandas as pd
import xarray as xr

from stilt_bayes.emulator.core import Emulator
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.inference import diagnostics
from stilt_bayes.inference.estimates import FIXED, PILED, check_draws, label_stats
from stilt_bayes.models.common.model import Outcome
from stilt_bayes.models.common.options import Options
from stilt_bayes.support import printing
from stilt_bayes.support.errors import listing
from stilt_bayes.views.view import View
from stilt_bayes.views.words import describe


def assemble(
    ensemble: Runs, lower: list[Runs], options: Options, view: View, outcome: Outcome
) -> Emulator:
    """The emulator, with its parameters labelled and its convergence judged."""
    result, dims, space = outcome.estimate, outcome.dims, ensemble.space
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
    idle = [name for name in space.names if name not in space.active_names]
    notes = (
        describe(view, ensemble)
        + outcome.notes
        + [f"The input {name!r} never varies, so it is left out." for name in idle]
    )
    verdict = float(result.log_likelihood), converged, notes, warnings
    emulator = Emulator(
        ensemble, parameters, options, outcome.constants, checks, stats, lower, *verdict, view=view
    )
    if outcome.surrogate is not None:
        emulator.surrogate = outcome.surrogate
    return emulator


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
