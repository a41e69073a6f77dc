"""Which inputs matter: Sobol indices and main effects of the emulator's mean.

First-order indices follow Saltelli et al. (2010), and total ones Jansen (1999). Each comes from
several scrambled Sobol sequences, whose scatter gives its Monte Carlo error.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from stilt_bayes.analysis import shapley
from stilt_bayes.analysis.inputs import InputLaw, is_joint, joint_points, law_of, sobol_points
from stilt_bayes.emulator.core import Emulator, check_emulator
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.io.each import Each
from stilt_bayes.io.results import Result
from stilt_bayes.models.common.options import ByName
from stilt_bayes.support import limits
from stilt_bayes.support.defaults import Default, DefaultCount
from stilt_bayes.support.errors import InputError, check_count
from stilt_bayes.support.progress import show_progress, task
from stilt_bayes.support.summary import Summary

_SAMPLES, _REPLICATES = DefaultCount(8192), 8
_DRAWS = 8  # of a posterior, whose mean is analysed
_LEVELS, _BACKGROUND = 21, 128  # values along a main-effect curve, and points averaged at each
_BATCH, _VALUES = 2_000_000, 20_000_000


class Sensitivity(Result):
    """Sobol indices or Shapley effects, and main effects. `sensitivity` makes it.

    Indices are (input, time), or (input,) for scalar output. They are zero at a time at which the
    output does not vary.
    """

    kind = "sensitivity"

    @property
    def first_order(self) -> xr.DataArray:
        """The share of the variance that an input explains alone."""
        return self.ensemble.columns.shown(self.data["first_order"], units=False)

    @property
    def total(self) -> xr.DataArray:
        """The share of the variance in which an input has any part."""
        return self.ensemble.columns.shown(self.data["total"], units=False)

    @property
    def first_order_error(self) -> xr.DataArray:
        """The Monte Carlo standard error of `first_order`."""
        return self.ensemble.columns.shown(self.data["first_order_error"], units=False)

    @property
    def total_error(self) -> xr.DataArray:
        """The Monte Carlo standard error of `total`."""
        return self.ensemble.columns.shown(self.data["total_error"], units=False)

    @property
    def shapley(self) -> xr.DataArray:
        """For inputs that depend on each other: each one's fair share of the variance."""
        if "shapley" not in self.data:
            raise AttributeError("Only a sensitivity from joint samples has Shapley effects.")
        return self.ensemble.columns.shown(self.data["shapley"], units=False)

    @property
    def measure(self) -> str:
        """The index by which to rank the inputs: "total", or "shapley" for dependent ones."""
        return "shapley" if "shapley" in self.data else "total"

    def ranked(self) -> pd.DataFrame:
        """`overall`, with the input that matters most first."""
        return self.overall.sort_values(self.measure, ascending=False)

    @property
    def overall(self) -> pd.DataFrame:
        """The indices of the whole series, in which each time counts by its variance.

        In a field each cell counts about alike.
        """
        return self.data["overall"].to_pandas().rename_axis(columns=None)

    @property
    def main_effects(self) -> xr.DataArray:
        """The mean output with one input held, (input, level, time). `value` holds the levels."""
        found = self.ensemble.columns.shown(self.data["main_effects"])
        return found.assign_coords(value=(found.dims[:2], self.data["values"].values))

    def to_dataset(self) -> xr.Dataset:
        """The indices and their errors, in one dataset."""
        return xr.Dataset(
            {
                name: self.ensemble.columns.shown(self.data[name], units=False)
                for name in self.overall
            }
        )

    def _summary(self) -> Summary:
        head = f"Sensitivity of {self.ensemble.columns.title}: shares of its variance"
        return Summary(head, [self.ranked().round(4)], self.notes)


class Sensitivities(Each):
    """The sensitivity of each of several variables."""

    kind, member = Sensitivity.kind, Sensitivity

    def by_variable(self) -> pd.DataFrame:
        """`measure`, with a row for each variable and a column for each input."""
        return self.overall[self.measure].unstack(sort=False).rename_axis(columns=None)

    def _summary(self) -> Summary:
        head = f"Sensitivity: each input's share of each variable's variance ({self.measure})"
        return Summary(head, [self.by_variable().round(4)], self.notes)


def sensitivity(
    emulator: Emulator,
    distributions: Table = None,
    *,
    fixed: ByName | None = None,
    samples: int = _SAMPLES,
    extrapolate: bool = False,
    seed: int = 0,
    progress: bool | None = None,
) -> Sensitivity:
    """Find how much of the output's variance each input causes.

    Args:
        emulator: Any emulator.
        distributions: As for `propagate`. Inputs that are given one by one are independent, and
            get Sobol indices. Joint samples, such as a calibration, get Shapley effects.
        fixed: As for `propagate`.
        samples: The number of base points. Each costs a prediction for each input, and two more.
            By default fewer for output of over 2,400 values.
        extrapolate: As for `propagate`.
        seed: The seed of the Sobol sequences.
        progress: As for `fit`.
    """
    check_emulator(emulator)
    limits.check_values(
        (check_count("samples", samples, 64), 2 * len(emulator.ensemble.inputs)),
        "The sample",
        "Lower samples=.",
    )
    if len(emulator.parts) > 1:
        options: ByName = {"fixed": fixed, "samples": samples, "extrapolate": extrapolate}
        each = (
            sensitivity(own, distributions, seed=seed, progress=progress, **options)
            for own in emulator.parts
        )
        return Sensitivities.of(emulator, list(each))
    if isinstance(samples, Default):
        samples = int(
            np.clip(2 ** np.floor(np.log2(_VALUES / emulator.ensemble.y.shape[1])), 1024, _SAMPLES)
        )
    with show_progress(progress):
        if is_joint(distributions):
            most = min(samples, max(_VALUES // emulator.ensemble.y.shape[1], 1000))
            return _dependent(
                emulator, joint_points(emulator, distributions, fixed, most, extrapolate), seed
            )
        return _independent(
            emulator, law_of(emulator, distributions, fixed, extrapolate), samples, seed
        )


def _dependent(emulator: Emulator, x: np.ndarray, seed: int) -> Sensitivity:
    ensemble, free = emulator.ensemble, np.flatnonzero(np.ptp(x, axis=0) > 0)
    least = max(100, 20 * len(free))
    if not free.size or len(x) < least:
        raise InputError(
            f"Shapley effects need inputs that vary, in at least {least} joint "
            f"samples, and there are {len(x)}. Make more, with draws= or samples=."
        )
    y = emulator.batches(x, emulator.thinned(_DRAWS)).mean_and_std()[0]
    given = x[:, free], ensemble.space.text[free], y
    moments = shapley.replicates(*given, seed)
    names = ("first_order", "total", "shapley")
    data = _labelled(
        ensemble, free, moments, names, len(moments) - 1, *shapley.main_effects(*given)
    )
    notes = [
        "The inputs depend on each other, so Sobol indices do not apply. shapley is each input's "
        "Shapley effect: its fair share of the variance. first_order is what knowing it would explain, "
        "also through the inputs that go with it, and total is what it alone leaves open."
    ]
    if (explained := float(data["overall"].sel(index="shapley").sum())) < 0.9:
        notes.append(
            f"The effects account for only {explained:.0%} of the variance. The rest lies in jumps or "
            "in interactions of three or more inputs, which they leave out."
        )
    return Sensitivity(emulator, data, {"samples": len(x)}, notes)


def _labelled(
    ensemble: Runs,
    free: np.ndarray,
    moments: Float[np.ndarray, "replicate index input column"],
    names: Sequence[str],
    overlap: int,
    values: np.ndarray,
    effects: np.ndarray,
) -> xr.Dataset:
    """Indices along time and overall, and main effects. The whole variance is the last index."""
    moments[..., np.ptp(ensemble.y, axis=0) == 0] = 0
    pooled = np.sum(moments * ensemble.emphasis**2, axis=-1)
    along, whole = (_indices(part, names, overlap) for part in (moments, pooled))
    inputs = [ensemble.inputs[i] for i in free]
    data = xr.Dataset(
        {name: (("input", "column"), shares) for name, shares in along.items()}, {"input": inputs}
    )
    overall = np.stack(list(whole.values()), 1)
    data["overall"] = xr.DataArray(overall, {"index": list(whole)}, ("input", "index"))
    data["main_effects"] = ("input", "level", "column"), effects
    return data.assign(values=(("input", "level"), values))


def _independent(emulator: Emulator, law: InputLaw, samples: int, seed: int) -> Sensitivity:
    ensemble = emulator.ensemble
    if not law.free.size:
        raise InputError("Every input is held at one value. Leave at least one uncertain.")
    each, predictor = samples // _REPLICATES, emulator.thinned(_DRAWS)

    size = 0 if not ensemble.variable.is_field else _BACKGROUND // 4

    def simulate(u: np.ndarray) -> np.ndarray:
        return emulator.batches(law.transform(u), predictor, size).mean_and_std()[0]

    count, times, parts = len(law.free), ensemble.y.shape[1], []
    with task("Sensitivity", _REPLICATES) as advance:
        points = _BACKGROUND if not ensemble.variable.is_field else _BACKGROUND // 4
        background = sobol_points(count, points, (seed, _REPLICATES))
        centre = simulate(background).mean(axis=0)
        for replicate in range(_REPLICATES):
            cube = sobol_points(2 * count, each, (seed, replicate))
            pieces = np.array_split(cube, -(-each * times // _BATCH))
            means = np.sum([_sums(simulate, piece, centre) for piece in pieces], axis=0) / each
            first_order, total, square, mean = means
            parts.append(np.stack([first_order, total, square - mean**2]))
            advance(1)
    levels, effects = np.linspace(0, 1, _LEVELS), np.empty((count, _LEVELS, times))
    values = np.empty((count, _LEVELS))
    for i, j in np.ndindex(count, _LEVELS):
        cube = background.copy()
        # A distribution's outermost draws are noise, so its curve stops just short of them.
        cube[:, i] = np.clip(levels[j], 0.005, 0.995) if law.free[i] in law.priors else levels[j]
        effects[i, j] = simulate(cube).mean(axis=0)
        values[i, j] = law.transform(cube[:1])[0, law.free[i]]
    data = _labelled(
        ensemble, law.free, np.stack(parts), ("first_order", "total"), 1, values, effects
    )
    return Sensitivity(emulator, data, {"samples": int(samples)}, law.notes)


def _sums(
    simulate: Callable[[np.ndarray], np.ndarray], cube: np.ndarray, centre: np.ndarray
) -> np.ndarray:
    """Sums over base points (4, input, time): for both indices, of squares, and of values."""
    a, b = np.split(cube, 2, axis=1)
    at_a, at_b = simulate(a) - centre, simulate(b) - centre
    sums = np.empty((4, a.shape[1], len(centre)))
    sums[2], sums[3] = np.sum(at_a**2 + at_b**2, axis=0) / 2, np.sum(at_a + at_b, axis=0) / 2
    for i in range(a.shape[1]):
        change = simulate(np.where(np.arange(a.shape[1]) == i, b, a)) - centre - at_a
        sums[0, i], sums[1, i] = np.sum(at_b * change, axis=0), np.sum(change**2, axis=0) / 2
    return sums


def _indices(moments: np.ndarray, names: Sequence[str], overlap: int) -> dict[str, np.ndarray]:
    """Indices and their standard errors. Replicates that share most samples scatter `overlap` times less."""
    variance, found = moments[:, -1], {}
    for i, name in enumerate(names):
        shares = np.divide(moments[:, i], variance, out=np.zeros_like(variance), where=variance > 0)
        found[name] = shares.mean(axis=0)
        found[f"{name}_error"] = overlap * shares.std(axis=0, ddof=1) / np.sqrt(len(shares))
    return found
