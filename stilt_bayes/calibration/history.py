"""History matching: rule out the inputs that cannot have produced the observations."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from stilt_bayes.analysis.inputs import InputLaw
from stilt_bayes.calibration.region import explore
from stilt_bayes.emulator.core import Emulator, check_emulator
from stilt_bayes.ensemble.frames import Table, as_numbers
from stilt_bayes.ensemble.observations import Observations, brackets
from stilt_bayes.io.observations import read_observations
from stilt_bayes.io.results import Result
from stilt_bayes.models.common.options import ByName
from stilt_bayes.support import printing
from stilt_bayes.support.errors import InputError, check_count, counted
from stilt_bayes.support.progress import show_progress

_DRAWS = 16  # of a posterior
_DEFAULT_DISCREPANCY = 0.1  # of the runs' sd at each observation's time


class HistoryMatch(Result):
    """The inputs that are not ruled out. `history_match` makes it."""

    kind = "history_match"

    @property
    def fraction(self) -> float:
        """The share of the input space that is not ruled out."""
        return self.settings["fraction"]

    @property
    def cutoff(self) -> float:
        """The implausibility above which a point is ruled out."""
        return self.settings["cutoff"]

    @cached_property
    def observations(self) -> Observations:
        return Observations.from_dataset(self.data)

    @property
    def samples(self) -> pd.DataFrame:
        """Points spread over the region that is not ruled out, without the control inputs."""
        space = self.ensemble.space
        controls = [space.names[i] for i in self.observations.controls]
        return space.table(self.data["samples"].values).drop(columns=controls)

    def candidates(self) -> np.ndarray:
        """`samples` as numbers, with the controls taking the observed settings in turn."""
        x, settings = self.data["samples"].values.copy(), self.observations.groups()[0]
        x[:, self.observations.controls] = settings[np.arange(len(x)) % len(settings)]
        return x

    def implausibility(self, points: Table, extrapolate: bool = False) -> xr.DataArray:
        """The implausibility of some points, (point,). Control inputs need not be given."""
        space, controls = self.ensemble.space, self.observations.controls
        x, labels = space.parse(points, optional=controls)
        if not extrapolate:
            space.check(x)
        tolerance, rank = self.data["tolerance"].values, self.settings["rank"]
        values = _measure(self.emulator, self.observations, tolerance, rank)(x)
        return xr.DataArray(values, {"point": labels}, ("point",), name="implausibility")

    def summary(self) -> pd.DataFrame:
        """For each numeric input that varies, the range of the runs and the range that is left."""
        space, x = self.ensemble.space, self.data["samples"].values
        free = [i for i in self.data["free"].values if not space.text[i]]
        x = x[:, free] if len(x) else np.full((1, len(free)), np.nan)
        columns = {"runs from": space.lower[free], "runs to": space.upper[free]}
        columns |= {"left from": x.min(axis=0), "left to": x.max(axis=0)}
        return pd.DataFrame(columns, pd.Index([space.names[i] for i in free], name="input"))

    @property
    def warnings(self) -> list[str]:
        """Why the result may not be what was hoped for, with a remedy."""
        text = (
            "Every point is ruled out: the least implausibility found is "
            f"{self.settings['least']:.3g}. Check the observations' unit and baseline. If they are "
            "right, the simulator cannot match them within discrepancy=, or needs wider ranges."
        )
        return [] if self.fraction else [text]

    def headline(self) -> str:
        count = counted(len(self.observations.value), "observation")
        return (
            f"{self.fraction * 100:.3g}% of the input space is not ruled out by {count} "
            f"(implausibility at most {self.cutoff:.3g})"
        )

    def __repr__(self) -> str:
        lines = [f"History match: {self.headline()}", *printing.table_lines(self.summary())]
        return "\n".join(lines + printing.remarks(self.notes, self.warnings))


def history_match(
    emulator: Emulator,
    observations: Table,
    *,
    sd: Table = None,
    discrepancy: Table = None,
    cutoff: float | None = None,
    rank: int = 1,
    fixed: ByName | None = None,
    samples: int = 1000,
    seed: int = 0,
    progress: bool | None = None,
    **reading: Any,
) -> HistoryMatch:
    """Find the inputs whose output is not too far from the observations.

    An observation's implausibility is its distance from the emulator's mean, over the root of the
    summed variances of the observation, the discrepancy and the emulator.

    Args:
        emulator: Any emulator.
        observations: As for `calibrate`.
        sd: As for `calibrate`. Where there is none, it is estimated from the series' roughness.
        discrepancy: The sd of the simulator's own error: a number, or one for each observation.
            By default a tenth of the runs' sd at that time.
        cutoff: Rule out points above this. By default 3, or more where so many observations would
            otherwise rule out the truth by chance over 1% of the time.
        rank: Judge a point by its largest implausibility (1), its second largest (2), and so on.
        fixed: Inputs to hold at a value, or within a (lower, upper) range, by name.
        samples: How many points of the region to return.
        seed: The seed of all random choices.
        progress: As for `fit`.
        **reading: As for `calibrate`.
    """
    check_emulator(emulator)
    ensemble = emulator.ensemble
    seen, notes = read_observations(observations, ensemble, sd=sd, **reading)
    count = len(seen.value)
    if check_count("rank", rank) > count:
        raise InputError(f"rank is {rank}, but there are only {count} observations. Lower it.")
    if cutoff is None:
        cutoff = max(3.0, float(-special.ndtri(0.005 / count)))
    elif not cutoff > 0:
        raise InputError(f"cutoff must be positive, such as 3, not {cutoff!r}.")
    tolerance = (
        _noise_sd(seen, notes) ** 2 + _discrepancy_sd(emulator, seen, discrepancy, notes) ** 2
    )
    law = held_law(emulator, seen, fixed or {}, False)
    measure = _measure(emulator, seen, tolerance, rank)
    with show_progress(progress):
        cube, fraction, least = explore(
            lambda u: measure(law.transform(u)),
            len(law.free),
            cutoff,
            check_count("samples", samples),
            seed,
        )
    data = seen.to_dataset().assign(
        samples=(("sample", "input"), law.transform(cube)),
        tolerance=("observation", tolerance),
        free=("free_input", law.free),
    )
    settings = {"fraction": fraction, "cutoff": float(cutoff), "rank": int(rank), "least": least}
    return HistoryMatch(emulator, data, settings, notes + law.notes)


def held_law(emulator: Emulator, seen: Observations, given: ByName, extrapolate: bool) -> InputLaw:
    """The inputs' distribution, with the control inputs taken out of play."""
    space = emulator.ensemble.space
    for name in given:
        if space.index(name) in seen.controls:
            raise InputError(
                f"{name} is a column of the observations, so it takes no value or prior."
            )
    if not extrapolate:
        x = np.tile(space.lower, (len(seen.value), 1))
        x[:, seen.controls] = seen.settings
        space.check(x)
    held = {space.names[i]: value for i, value in zip(seen.controls, seen.settings[0])}
    law = InputLaw(emulator, {**given, **held}, extrapolate)
    if not law.free.size:
        raise InputError(
            "Every input is fixed or a control input. Leave at least one to be learnt."
        )
    return law


def _noise_sd(seen: Observations, notes: list[str]) -> np.ndarray:
    if seen.sd is not None:
        return seen.sd
    group = seen.groups()[1]
    order = np.lexsort((seen.elapsed, group))
    bends = np.diff(seen.value[order], 2)[group[order][2:] == group[order][:-2]]
    if len(bends) < 5:
        raise InputError(
            "The observations are too few to estimate their noise from. Give it with sd=."
        )
    sd = float(np.sqrt(np.mean(bends**2) / 6))
    notes.append(
        f"The observations' sd is estimated from their roughness as {sd:.3g} (sd= overrides)."
    )
    return np.full(len(group), sd)


def _discrepancy_sd(
    emulator: Emulator, seen: Observations, given: Table, notes: list[str]
) -> np.ndarray:
    if given is None or given is True:
        where, weights = brackets(emulator.ensemble.columns.elapsed, seen.elapsed)
        notes.append(
            "The discrepancy's sd is a tenth of the runs' sd at each time (discrepancy= overrides)."
        )
        return _DEFAULT_DISCREPANCY * np.sum(
            emulator.ensemble.y.std(axis=0)[where] * weights, axis=0
        )
    values = as_numbers(given, "discrepancy=")
    if values.shape not in ((), seen.value.shape) or not ((values >= 0) & (values < np.inf)).all():
        raise InputError(
            f"discrepancy= needs an sd of zero or more, or one for each of the {len(seen.value)} "
            "observations that are used."
        )
    return np.broadcast_to(values, seen.value.shape)


def _measure(
    emulator: Emulator, seen: Observations, tolerance: np.ndarray, rank: int
) -> Callable[[np.ndarray], np.ndarray]:
    """The function from points (point, input) to their implausibility."""
    predictor = emulator.thinned(_DRAWS)
    where, weights = brackets(emulator.ensemble.columns.elapsed, seen.elapsed)
    settings, group = seen.groups()
    floor = (1e-9 * emulator.ensemble.y.std()) ** 2

    def piece(x: np.ndarray) -> np.ndarray:
        distances = np.empty((len(x), len(group)))
        for g, setting in enumerate(settings):
            x[:, seen.controls], own = setting, group == g
            mean, std = (
                sum(array[:, at[own]] * weight[own] for at, weight in zip(where, weights))
                for array in emulator.batches(x, predictor).mean_and_std()
            )
            distances[:, own] = np.abs(seen.value[own] - mean) / np.sqrt(
                tolerance[own] + std**2 + floor
            )
        return np.partition(distances, -rank, axis=1)[:, -rank]

    def measure(x: np.ndarray) -> np.ndarray:
        size = max(2_000_000 // max(predictor.times, len(group)), 1)
        return np.concatenate([piece(x[i : i + size].copy()) for i in range(0, len(x), size)])

    return measure
