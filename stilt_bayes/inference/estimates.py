"""Run MAP or NUTS on a problem, and note each parameter's status."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.ensemble.inputs.distributions import support
from stilt_bayes.inference import diagnostics, nuts
from stilt_bayes.inference.convergence import convergence
from stilt_bayes.inference.map import Mode
from stilt_bayes.inference.nuts import Sampling
from stilt_bayes.inference.peaks import find_peaks
from stilt_bayes.inference.problem import Problem, Values
from stilt_bayes.inference.sites import Site

_SUMMED = ("energy", "lp", "n_steps")  # over the independent parts of a model
_JOINS: dict[str, Callable[..., np.ndarray]] = dict.fromkeys(_SUMMED, np.sum)
_JOINS |= {"acceptance_rate": np.mean, "step_size": np.min}
FIXED = "fixed"
ON_BOUND = ("on its lower bound", "on its upper bound")
PILED = ("piled at its lower bound", "piled at its upper bound")
_ON_BOUND = 1e-4  # in the search coordinate: nearer than an optimiser stops to a mode inside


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
            status[np.abs(site.coordinate(value) - site.coordinate(end)) < _ON_BOUND] = text
    status[~np.isnan(site.held)] = FIXED
    return status


def estimate(
    problem: Problem,
    mode: Mode,
    sampling: Sampling | None,
    title: str = "Sampling",
    stream: int = 0,
) -> Estimate:
    """The mode as it is, or the posterior around it, if there is `sampling`."""
    if sampling is None:
        status = {
            name: mode_status(site, mode.values[name]) for name, site in problem.sites.items()
        }
        return Estimate(dict(mode.values), status, mode.log_likelihood, mode.converged)
    peaks = find_peaks(problem, [mode.values, *mode.rivals])
    draws, status = nuts.sample(problem, peaks, sampling, title, stream), {}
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
    stats = {k: 0 * v if k in _SUMMED else v for k, v in beside.stats.items()}
    return Estimate(values, status, mode.log_likelihood, True, stats)


def stack(parts: Sequence[Estimate]) -> Estimate:
    """Independent parts of a model as one estimate, with a new axis. Longer chains are thinned."""

    def along(axis: int, items: Sequence[Values]) -> Values:
        return {name: np.stack([item[name] for item in items], axis) for name in items[0]}

    status = along(0, [part.status for part in parts])
    total, converged = sum(p.log_likelihood for p in parts), all(p.converged for p in parts)
    if parts[0].stats is None:
        return Estimate(along(0, [part.values for part in parts]), status, total, converged)
    length = min(part.lead[1] for part in parts)

    def thinned(draws: Values) -> Values:
        return {k: v[:, v.shape[1] // length - 1 :: v.shape[1] // length] for k, v in draws.items()}

    each = along(0, [thinned(part.stats or {}) for part in parts])
    stats = {name: _JOINS.get(name, np.max)(values, axis=0) for name, values in each.items()}
    return Estimate(
        values=along(2, [thinned(p.values) for p in parts]),
        status=status,
        log_likelihood=total,
        converged=converged,
        stats=stats,
    )


def label_stats(stats: Values) -> xr.Dataset:
    """Sampler statistics with their (chain, draw) coordinates."""
    coords = {dim: np.arange(size) for dim, size in zip(("chain", "draw"), stats["lp"].shape)}
    return xr.Dataset({name: (tuple(coords), values) for name, values in stats.items()}, coords)


def check_draws(flat: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """R-hat and ESS of labelled draws (chain, draw)."""
    columns = np.stack(list(flat.values()), axis=-1) if flat else np.empty((0, 0, 0))
    return convergence(columns).set_axis(pd.Index(list(flat), name="parameter"))
