"""Run MAP or NUTS on a model, and turn the result into an `Emulator`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.emulator.core import Emulator
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.inference import arviz, diagnostics, nuts
from stilt_bayes.inference.map import Mode
from stilt_bayes.inference.peaks import find_peaks
from stilt_bayes.inference.problem import Problem, Site, Values, support
from stilt_bayes.options import Options
from stilt_bayes.support import printing
from stilt_bayes.support.errors import listing

FIXED = "fixed"
ON_BOUND = ("on its lower bound", "on its upper bound")
PILED = ("piled at its lower bound", "piled at its upper bound")


@dataclass
class Estimate:
    """A mode, or draws with their statistics; and each parameter's status."""

    values: Values
    status: Values
    log_likelihood: float
    converged: bool
    stats: Values | None = None

    @property
    def lead(self) -> tuple[int, ...]:
        """The shape of the (chain, draw) axes, if there are any."""
        return () if self.stats is None else self.stats["lp"].shape

    def add(self, name: str, value: np.ndarray, status: str) -> None:
        """Add a parameter that was not one of the model's sites."""
        self.values[name] = value
        self.status[name] = np.full(value.shape[len(self.lead) :], status, dtype=object)

    def flat(self) -> Values:
        """The values with one leading axis of draws."""
        return {k: v.reshape(-1, *v.shape[len(self.lead) :]) for k, v in self.values.items()}


def _ends(site: Site) -> tuple[np.ndarray, np.ndarray]:
    """The bounds that a prior really has. A search box around an open-ended prior is none."""
    if site.prior is None:
        return site.lower, site.upper
    return support(site.prior, "")


def mode_status(site: Site, value: np.ndarray) -> np.ndarray:
    """Which elements of a mode are fixed, and which sit on a bound."""
    status = np.full(site.shape, "", dtype=object)
    for text, end in zip(ON_BOUND, _ends(site)):
        with np.errstate(invalid="ignore"):
            status[np.abs(site.coordinate(value) - site.coordinate(end)) < 1e-4] = text
    status[~np.isnan(site.held)] = FIXED
    return status


def estimate(
    problem: Problem, mode: Mode, options: Options, title: str = "Sampling", stream: int = 0
) -> Estimate:
    """The mode as it is, or the posterior around it, by the method in `options`."""
    if options.method == "map":
        status = {
            name: mode_status(site, mode.values[name]) for name, site in problem.sites.items()
        }
        return Estimate(dict(mode.values), status, mode.log_likelihood, mode.converged)
    peaks = find_peaks(problem, [mode.values, *mode.rivals])
    draws, status = nuts.sample(problem, peaks, options.sampling, title, stream), {}
    for name, site in problem.sites.items():
        status[name] = np.full(site.shape, "", dtype=object)
        for text, piled in zip(PILED, diagnostics.piled(site, draws.values[name], _ends(site))):
            status[name][piled] = text
        status[name][~np.isnan(site.held)] = FIXED
    return Estimate(draws.values, status, mode.log_likelihood, True, draws.stats)


def held_at(mode: Estimate, beside: Estimate) -> Estimate:
    """A mode as constant draws, in the shape of another part's, that add nothing to the statistics."""
    assert beside.stats is not None
    values = {k: np.broadcast_to(v, (*beside.lead, *v.shape)) for k, v in mode.values.items()}
    status = {
        name: np.full(marks.shape, FIXED, dtype=object) for name, marks in mode.status.items()
    }
    stats = {k: 0 * v if k in nuts.SUMMED else v for k, v in beside.stats.items()}
    return Estimate(values, status, mode.log_likelihood, True, stats)


def stack(parts: Sequence[Estimate]) -> Estimate:
    """Independent parts of a model as one estimate, with a new axis of parts."""

    def along(axis: int, items: Sequence[Values]) -> Values:
        return {name: np.stack([item[name] for item in items], axis) for name in items[0]}

    status = along(0, [part.status for part in parts])
    total, converged = sum(p.log_likelihood for p in parts), all(p.converged for p in parts)
    if parts[0].stats is None:
        return Estimate(along(0, [part.values for part in parts]), status, total, converged)
    each = [nuts.Draws(part.values, part.stats or {}) for part in parts]
    draws = nuts.combine(each, lambda items: along(2, items))
    return Estimate(draws.values, status, total, converged, draws.stats)


def label_stats(stats: Values) -> xr.Dataset:
    """Sampler statistics with their (chain, draw) coordinates."""
    coords = {dim: np.arange(size) for dim, size in zip(("chain", "draw"), stats["lp"].shape)}
    return xr.Dataset({name: (tuple(coords), values) for name, values in stats.items()}, coords)


def check_draws(flat: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """R-hat and ESS of labelled draws (chain, draw)."""
    columns = np.stack(list(flat.values()), axis=-1) if flat else np.empty((0, 0, 0))
    return arviz.convergence(columns).set_axis(pd.Index(list(flat), name="parameter"))


def assemble(
    ensembles: Sequence[Runs],
    options: Options,
    result: Estimate,
    dims: Mapping[str, tuple[str, ...]],
    coords: Mapping[str, Any],
    constants: xr.Dataset,
    notes: Sequence[str],
    derived: xr.Dataset | None = None,
) -> Emulator:
    """Label and check an estimate.

    `dims` lists the parameters, in order, with their dimensions. `derived` holds further figures
    to show among them, which have no draws.
    """
    *lower, ensemble = ensembles
    space = ensemble.space
    coords = {"input": space.active_names, **coords}
    status = xr.Dataset({name: (dims[name], result.status[name]) for name in dims}, coords)
    marks = printing.flatten(status)
    checks = pd.DataFrame(
        {"status": [str(mark) for mark in marks.values()]}, pd.Index(list(marks), name="parameter")
    )
    stats = None if result.stats is None else label_stats(result.stats)
    lead = () if stats is None else ("chain", "draw")
    parameters = xr.Dataset(
        {name: ((*lead, *dims[name]), result.values[name]) for name in dims},
        coords if stats is None else {**stats.coords, **coords},
    )
    converged, warnings = result.converged, []
    if stats is not None:
        flat = printing.flatten(parameters)
        free = check_draws({k: v for k, v in flat.items() if checks.at[k, "status"] != FIXED})
        checks = free.reindex(checks.index).join(checks)
        warnings = diagnostics.problems(free, stats)
        converged = not warnings
        warnings += _bound_warnings(checks["status"])
    elif not converged:
        warnings.append(
            "The optimiser stopped before it converged, so better parameters may exist. Raise "
            "max_iterations=, or give start=."
        )
    idle = [name for name in space.names if name not in space.active_names]
    notes = [*notes, *(f"The input {name!r} never varies, so it is left out." for name in idle)]
    return Emulator(
        ensemble,
        parameters if derived is None else parameters.merge(derived),
        float(result.log_likelihood),
        converged,
        notes,
        warnings,
        options,
        constants,
        checks,
        stats,
        lower,
    )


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
