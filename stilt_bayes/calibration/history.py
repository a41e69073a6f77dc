"""History matching: rule out the inputs that cannot have produced the observations."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from stilt_bayes.calibration import checks
from stilt_bayes.calibration.cutoff import LEAST, RATE, Trials, largest
from stilt_bayes.calibration.region import explore
from stilt_bayes.calibration.survey import Expected, Survey, held_law
from stilt_bayes.emulator.core import Emulator, check_emulator
from stilt_bayes.ensemble.frames import Table, as_numbers
from stilt_bayes.ensemble.observations import Observations
from stilt_bayes.io.observations import read_observations
from stilt_bayes.io.results import Result
from stilt_bayes.models.common.options import ByName
from stilt_bayes.support import limits
from stilt_bayes.support.errors import InputError, check_count, counted, warn
from stilt_bayes.support.progress import show_progress
from stilt_bayes.support.summary import Summary

_DRAWS = 16  # of a posterior, in format 1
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

    @property
    def waves(self) -> list["HistoryMatch"]:
        """The matches that led to this one, and then this one."""
        return [self]

    @cached_property
    def observations(self) -> Observations:
        return Observations.from_dataset(self.data, self.ensemble.columns)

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

    def joint_inputs(self) -> pd.DataFrame:
        """`samples`, with any one setting of the controls."""
        return self.observations.with_controls(self.ensemble.space, self.data["samples"].values)

    def implausibility(self, points: Table, extrapolate: bool = False) -> xr.DataArray:
        """The implausibility of some points, (point,). Control inputs need not be given."""
        space, controls = self.ensemble.space, self.observations.controls
        x, labels = space.parse(points, optional=controls)
        if not extrapolate:
            space.check(x)
        # A match in format 1 has no inflation, and was made with the model's own errors.
        own = None if "inflation" in self.settings else self.emulator.thinned(_DRAWS)
        expected = Expected(self.emulator, self.observations, own)
        limit = (
            self.data["tolerance"].values + (0 if own is None else _floor(self.emulator)),
            self.settings["rank"],
            self.settings.get("inflation", 1.0),
        )
        values = _measure(expected, *limit)(x)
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
        return self.settings.get("warnings", []) + ([] if self.fraction else [text])

    def headline(self) -> str:
        count = counted(len(self.observations.value), "observation")
        return (
            f"{self.fraction * 100:.3g}% of the input space is not ruled out by {count} "
            f"(implausibility at most {self.cutoff:.3g})"
        )

    def _summary(self) -> Summary:
        head = f"History match: {self.headline()}"
        return Summary(head, [self.summary()], self.notes, self.warnings)


def history_match(
    emulator: Emulator,
    observations: Table,
    *,
    sd: Table = None,
    discrepancy: Table = None,
    baseline: Table = None,
    average: bool | None = None,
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
    summed variances of the observation, the discrepancy and the emulator's held-out error.

    Args:
        emulator: Any emulator.
        observations: As for `calibrate`.
        sd: As for `calibrate`. Where there is none, it is estimated from the series' roughness.
        discrepancy: The sd of the simulator's own error: a number, or one for each observation.
            By default a tenth of the runs' sd there. Several variables take a dict by name.
        baseline, average: As for `calibrate`.
        cutoff: Rule out points above this. By default the least, from 3 up, that would keep the
            true inputs of 99% of the held-out runs.
        rank: Judge a point by its largest implausibility (1), its second largest (2), and so on.
        fixed: Inputs to hold at a value, or within a (lower, upper) range, by name.
        samples: How many points of the region to return.
        seed: The seed of all random choices.
        progress: As for `fit`.
        **reading: As for `calibrate`.
    """
    check_emulator(emulator)
    doubts: list[str] = []
    reading |= {"sd": sd, "baseline": baseline, "average": average}
    seen, notes = read_observations(observations, emulator.ensemble, doubts=doubts, **reading)
    if check_count("rank", rank) > (count := len(seen.value)):
        raise InputError(f"rank is {rank}, but there are only {count} observations. Lower it.")
    if cutoff is not None and not cutoff > 0:
        raise InputError(f"cutoff must be positive, such as 3, not {cutoff!r}.")
    shape = check_count("samples", samples), len(emulator.ensemble.inputs)
    limits.check_values(shape, "The sample", "Lower samples=.")
    tolerance = _tolerance(emulator, seen, discrepancy, notes)
    law = held_law(emulator, seen, fixed or {}, False)
    with show_progress(progress):
        expected = Expected(emulator, seen)
        survey = Survey.of(expected, law, seed)
        doubts += checks.misfits(emulator, seen, survey)
        for message in doubts:
            warn(message)
        trials = Trials(expected, tolerance, rank, seed)
        inflation = trials.best_inflation() if cutoff is None else 1.0
        later = [] if cutoff is None else _too_low(trials, cutoff)
        cutoff = trials.cutoff(inflation) if cutoff is None else cutoff
        measure = _measure(expected, tolerance, rank, inflation)
        cube, fraction, least = explore(
            lambda u: measure(law.transform(u)), len(law.free), cutoff, samples, seed
        )
    later += _limited(emulator, seen, survey, tolerance, rank, fraction, notes)
    if inflation > 1:
        notes.append(
            f"Held-out errors have heavy tails, so the emulator's sd counts {inflation:g} times."
        )
    data = seen.to_dataset().assign(
        samples=(("sample", "input"), law.transform(cube)),
        tolerance=("observation", tolerance),
        free=("free_input", law.free),
    )
    settings = {"fraction": fraction, "cutoff": float(cutoff), "rank": int(rank), "least": least}
    extra = {"inflation": inflation, "warnings": doubts + later}
    result = HistoryMatch(emulator, data, {**settings, **extra}, notes + law.notes)
    for message in result.warnings[len(doubts) :]:
        warn(message)
    return result


def _too_low(trials: Trials, cutoff: float) -> list[str]:
    """A warning, where the user's own cutoff loses held-out runs far more often than promised."""
    lost = np.mean(trials.implausibilities(1.0) > cutoff)
    if lost < 10 * RATE:
        return []
    return [
        f"A cutoff of {cutoff:g} rules out the true inputs of {lost:.0%} of the held-out runs. Leave "
        f"out cutoff= for one that loses {RATE:.0%}."
    ]


def _limited(
    emulator: Emulator,
    seen: Observations,
    survey: Survey,
    tolerance: np.ndarray,
    rank: int,
    fraction: float,
    notes: list[str],
) -> list[str]:
    """Where most of the space is kept, say whether the emulator or the observations are why."""
    if fraction < 0.5:
        return []
    # With no error of the emulator, how much would stay if any one of its series were observed?
    cutoff = max(LEAST, -special.ndtri(RATE / 2 / len(tolerance)))
    scaled = survey.mean[:256] / np.sqrt(tolerance)
    ideal = np.mean([largest(np.abs(scaled - series), rank) <= cutoff for series in scaled[:32]])
    outcome = (
        f"{fraction:.0%} of the space is kept, where an exact one would keep about {ideal:.0%}"
    )
    if ideal > fraction / 2:
        notes.append(
            "The observations rule out little, and a better emulator would not change that much."
        )
    elif fraction < 0.8:
        notes.append(f"The emulator's error limits this: {outcome}. More runs would narrow it.")
    else:
        return [checks.too_poor(emulator.definition, outcome)]
    return []


def _tolerance(
    emulator: Emulator, seen: Observations, given: Table, notes: list[str]
) -> np.ndarray:
    """The variance of the noise and the discrepancy at each observation, which is never quite zero."""
    found, said = [], []  # type: ignore[var-annotated]
    for i, own in seen.split(emulator.ensemble.columns).items():
        part = emulator.parts[i]
        sd = given.get(part.ensemble.columns.name) if isinstance(given, Mapping) else given
        noise = own.noise_variance(_noise_sd(own, said))
        found.append(noise + _discrepancy_sd(part, own, sd, said) ** 2 + _floor(part))
    notes += dict.fromkeys(said)
    return np.concatenate(found)


def _floor(emulator: Emulator) -> float:
    return (1e-9 * emulator.ensemble.y.std()) ** 2


def _noise_sd(seen: Observations, notes: list[str]) -> np.ndarray:
    if seen.sd is not None:
        return seen.sd
    if seen.position is not None or (sd := seen.roughness()) is None:
        raise InputError(
            "The observations' noise cannot be estimated: they are too few, or no series. Give sd=."
        )
    notes.append(
        f"The observations' sd is estimated from their roughness as {sd:.3g} (sd= overrides)."
    )
    return np.full(len(seen.value), sd)


def _discrepancy_sd(
    emulator: Emulator, seen: Observations, given: Table, notes: list[str]
) -> np.ndarray:
    if given is None or given is True:
        notes.append(
            "The discrepancy's sd is a tenth of the runs' sd at each time (discrepancy= overrides)."
        )
        return _DEFAULT_DISCREPANCY * (emulator.ensemble.y @ seen.weights.T).std(axis=0)
    values = as_numbers(given, "discrepancy=")
    if values.shape not in ((), seen.value.shape) or not ((values >= 0) & (values < np.inf)).all():
        raise InputError(
            f"discrepancy= needs an sd of zero or more, or one for each of the {len(seen.value)} "
            "observations that are used."
        )
    return np.broadcast_to(values, seen.value.shape)


def _measure(
    expected: Expected, tolerance: np.ndarray, rank: int, inflation: float
) -> Callable[[np.ndarray], np.ndarray]:
    """The function from points (point, input) to their implausibility."""
    size = max(2_000_000 // max(expected.predictor.times, len(tolerance)), 1)

    def piece(x: np.ndarray) -> np.ndarray:
        mean, sd = expected.nearest(x, tolerance)
        spread = np.sqrt(tolerance + (inflation * sd) ** 2)
        return largest(np.abs(expected.seen.value - mean) / spread, rank)

    return lambda x: np.concatenate([piece(x[i : i + size]) for i in range(0, len(x), size)])
