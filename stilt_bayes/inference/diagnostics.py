"""Whether a posterior can be trusted, in figures and in plain words."""

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.inference.convergence import convergence
from stilt_bayes.inference.sites import Site
from stilt_bayes.support.arrays import TINY
from stilt_bayes.support.errors import counted, listing

# R-hat and ESS as Vehtari et al. (2021) ask, and BFMI as Betancourt (2016) does.
MOST_R_HAT, LEAST_ESS, MOST_DIVERGENT, LEAST_BFMI = 1.01, 400, 0.001, 0.3
MOST_MEMORY = 0.5  # twice the correlation with their start that particles are moved down to
MOST_DRIFT = 3.0  # standard errors, by which a settled population may change over many moves
_PILED = 0.05  # see `piled`


def mixed(columns: np.ndarray) -> bool:
    """Whether draws (chain, draw, parameter) meet the limits on R-hat and ESS."""
    table = convergence(columns)
    return not ((table["r_hat"] >= MOST_R_HAT).any() or _few(table).any())


def _few(table: pd.DataFrame) -> pd.Series:
    return ~(table[["ess_bulk", "ess_tail"]].min(axis=1) > LEAST_ESS)


def piled(site: Site, draws: np.ndarray, ends: tuple[np.ndarray, np.ndarray]) -> list[np.ndarray]:
    """For each end of a prior, whether the draws (chain, draw, ...) pile up against it.

    They do where over 5% lie within a quarter of their own standard deviation of it. A normal
    that is cut off two standard deviations out has under 2% there.
    """
    z = site.coordinate(draws)
    with np.errstate(invalid="ignore"):
        reach = z.std(axis=(0, 1)) / 4
        return [(np.abs(z - site.coordinate(e)) < reach).mean(axis=(0, 1)) > _PILED for e in ends]


def bfmi(energy: np.ndarray) -> np.ndarray:
    """Each chain's Bayesian fraction of missing information, from energies (chain, draw)."""
    return np.mean(np.diff(energy, axis=1) ** 2, axis=1) / np.maximum(energy.var(axis=1), TINY)


def problems(table: pd.DataFrame, stats: xr.Dataset) -> list[str]:
    """What is wrong with the sampling, each with a remedy. `table` has a row a free parameter."""
    messages, draws = [], stats.sizes["draw"]
    if (high := table["r_hat"] >= MOST_R_HAT).any():
        messages.append(
            f"The chains disagree on {listing(table.index[high], 5)} (R-hat up to "
            f"{table['r_hat'].max():.3f}; it should be below {MOST_R_HAT}). Sample for longer, "
            f"with draws={2 * max(draws, 250)} and a larger warmup=. If that does not help, there "
            "are several modes: narrow the priors, or hold a parameter fixed."
        )
    if (few := _few(table)).any():
        least = table[["ess_bulk", "ess_tail"]].min().min()
        messages.append(
            f"There are too few independent draws of {listing(table.index[few], 5)} (effective "
            f"sample size, ESS, down to {least:.0f}; it should be above {LEAST_ESS}). Sample for "
            f"longer, with draws={2 * max(draws, 250)} and chains=4."
        )
    if (share := float(stats["diverging"].mean())) >= MOST_DIVERGENT:
        messages.append(
            f"The sampler had {counted(int(stats['diverging'].sum()), 'divergence')} ({share:.1%} "
            "of the draws), so it may have missed part of the posterior. Pass target_accept=0.99, "
            "or narrow the priors."
        )
    if "memory" in stats and (memory := float(stats["memory"].max())) > MOST_MEMORY:
        messages.append(
            f"The sampler moves slowly (its particles keep a correlation of {memory:.2f} with their "
            "start), so the intervals may be too narrow. Use a larger warmup=, or hold an input fixed."
        )
    if "drift" in stats and float(stats["drift"].max()) > MOST_DRIFT:
        messages.append(
            "The sampler's particles were still spreading when they were drawn, so part of the "
            "posterior may be missing. Use a larger warmup=, or hold an input fixed."
        )
    if "energy" in stats and (least := bfmi(stats["energy"].values).min()) < LEAST_BFMI:
        messages.append(
            f"The sampler moves slowly between the posterior's core and its tails (BFMI "
            f"{least:.2f}; it should be above {LEAST_BFMI}). Use a larger warmup=, or priors with "
            "lighter tails."
        )
    return messages


def headline(table: pd.DataFrame, stats: xr.Dataset) -> str:
    """The sampling in one line."""
    divergences = f", {counted(int(stats['diverging'].sum()), 'divergence')}"
    return (
        f"{counted(stats.sizes['chain'], 'chain')} × {stats.sizes['draw']} draws, R-hat at most "
        f"{table['r_hat'].max():.3f}, ESS at least "
        f"{table[['ess_bulk', 'ess_tail']].min().min():.0f}"
        f"{divergences if 'energy' in stats else ''}"
    )
