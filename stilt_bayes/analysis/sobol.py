"""Which inputs matter: Sobol indices and main effects of the emulator's mean.

First-order indices follow Saltelli et al. (2010), and total ones Jansen (1999). Each comes from
several scrambled Sobol sequences, whose scatter gives its Monte Carlo error.
"""

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from stilt_bayes.analysis.inputs import InputLaw, sobol_points
from stilt_bayes.emulator.core import Emulator, check_emulator
from stilt_bayes.io.results import Result
from stilt_bayes.models.common.options import ByName
from stilt_bayes.support import printing
from stilt_bayes.support.errors import InputError, check_count
from stilt_bayes.support.progress import show_progress, task

_REPLICATES = 8
_DRAWS = 8  # of a posterior, whose mean is analysed
_LEVELS, _BACKGROUND = 21, 128  # values along a main-effect curve, and points averaged at each
_BATCH = 2_000_000


class Sensitivity(Result):
    """Sobol indices and main effects. `sensitivity` makes it.

    Indices are (input, time), or (input,) for scalar output. They are zero at a time at which the
    output does not vary.
    """

    kind = "sensitivity"

    @property
    def first_order(self) -> xr.DataArray:
        """The share of the variance that an input explains alone."""
        return self.data["first_order"]

    @property
    def total(self) -> xr.DataArray:
        """The share of the variance in which an input has any part."""
        return self.data["total"]

    @property
    def first_order_error(self) -> xr.DataArray:
        """The Monte Carlo standard error of `first_order`."""
        return self.data["first_order_error"]

    @property
    def total_error(self) -> xr.DataArray:
        """The Monte Carlo standard error of `total`."""
        return self.data["total_error"]

    @property
    def overall(self) -> pd.DataFrame:
        """The indices of the whole series, in which each time counts by its variance."""
        return self.data["overall"].to_pandas().rename_axis(columns=None)

    @property
    def main_effects(self) -> xr.DataArray:
        """The mean output with one input held, (input, level, time). `value` holds the levels."""
        return self.data["main_effects"].assign_coords(value=self.data["values"])

    def to_dataset(self) -> xr.Dataset:
        """The indices and their errors, in one dataset."""
        return self.data[["first_order", "first_order_error", "total", "total_error"]]

    def __repr__(self) -> str:
        table = self.overall.sort_values("total", ascending=False).round(4)
        head = f"Sensitivity of {self.ensemble.columns.title}: shares of its variance"
        return "\n".join([head, *printing.table_lines(table), *printing.remarks(self.notes)])


def sensitivity(
    emulator: Emulator,
    distributions: ByName | None = None,
    *,
    samples: int = 8192,
    extrapolate: bool = False,
    seed: int = 0,
    progress: bool | None = None,
) -> Sensitivity:
    """Find how much of the output's variance each input causes.

    Args:
        emulator: Any emulator.
        distributions: As for `propagate`, by input. The inputs are taken to be independent.
        samples: The number of base points. Each costs a prediction for each input, and two more.
        extrapolate: As for `propagate`.
        seed: The seed of the Sobol sequences.
        progress: As for `fit`.
    """
    check_emulator(emulator)
    ensemble = emulator.ensemble
    law = InputLaw(emulator, distributions, extrapolate)
    if not law.free.size:
        raise InputError("Every input is held at one value. Leave at least one uncertain.")
    each, predictor = check_count("samples", samples, 64) // _REPLICATES, emulator.thinned(_DRAWS)

    def simulate(u: np.ndarray) -> np.ndarray:
        return emulator.batches(law.transform(u), predictor).mean_and_std()[0]

    count, times, parts = len(law.free), ensemble.y.shape[1], []
    with show_progress(progress), task("Sensitivity", _REPLICATES) as advance:
        background = sobol_points(count, _BACKGROUND, (seed, _REPLICATES))
        centre = simulate(background).mean(axis=0)
        for replicate in range(_REPLICATES):
            cube = sobol_points(2 * count, each, (seed, replicate))
            pieces = np.array_split(cube, -(-each * times // _BATCH))
            parts.append(sum(_sums(simulate, piece, centre) for piece in pieces) / each)
            advance(1)
    moments = np.stack(parts)  # (replicate, first order | total | variance, input, time)
    moments[..., np.ptp(ensemble.y, axis=0) == 0] = 0
    names = [ensemble.inputs[i] for i in law.free]
    along, whole = _indices(moments), _indices(moments.sum(axis=-1))
    label = functools.partial(ensemble.columns.label, dims=("input",), units=False)
    data = xr.Dataset({name: label(values) for name, values in along.items()}, {"input": names})
    data["overall"] = xr.DataArray(
        np.stack(list(whole.values()), 1), {"index": list(whole)}, ("input", "index")
    )

    levels, effects = np.linspace(0, 1, _LEVELS), np.empty((count, _LEVELS, times))
    values = np.empty((count, _LEVELS))
    for i, j in np.ndindex(count, _LEVELS):
        cube = background.copy()
        # A distribution's outermost draws are noise, so its curve stops just short of them.
        cube[:, i] = np.clip(levels[j], 0.005, 0.995) if law.free[i] in law.priors else levels[j]
        effects[i, j] = simulate(cube).mean(axis=0)
        values[i, j] = law.transform(cube[:1])[0, law.free[i]]
    data["main_effects"] = ensemble.columns.label(effects, ("input", "level"))
    data["values"] = ("input", "level"), values
    return Sensitivity(emulator, data, {"samples": int(samples)}, law.notes)


def _sums(
    simulate: Callable[[np.ndarray], np.ndarray], cube: np.ndarray, centre: np.ndarray
) -> np.ndarray:
    """Sums over base points that estimate the three variances, (3, input, time)."""
    a, b = np.split(cube, 2, axis=1)
    at_a, at_b = simulate(a) - centre, simulate(b) - centre
    sums = np.empty((3, a.shape[1], len(centre)))
    sums[2] = len(cube) * np.var([at_a, at_b], axis=(0, 1))
    for i in range(a.shape[1]):
        change = simulate(np.where(np.arange(a.shape[1]) == i, b, a)) - centre - at_a
        sums[0, i], sums[1, i] = np.sum(at_b * change, axis=0), np.sum(change**2, axis=0) / 2
    return sums


def _indices(moments: np.ndarray) -> dict[str, np.ndarray]:
    """Indices and their standard errors, from each replicate's three variances."""
    variance, found = moments[:, 2], {}
    for i, name in enumerate(("first_order", "total")):
        shares = np.divide(moments[:, i], variance, out=np.zeros_like(variance), where=variance > 0)
        found[name] = shares.mean(axis=0)
        found[f"{name}_error"] = shares.std(axis=0, ddof=1) / np.sqrt(len(shares))
    return found
