"""History matching: rule out the inputs that cannot have produced the observations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from stilt_bayes.calibration import checks
from stilt_bayes.calibration.cutoff import LEAST, RATE, Trials, largest
from stilt_bayes.calibration.match import HistoryMatch, Measure, chained, measure_of, rounding
from stilt_bayes.calibration.region import explore
from stilt_bayes.calibration.survey import Expected, Survey, held_law
from stilt_bayes.emulator.core import Emulator, predictive_of
from stilt_bayes.ensemble.frames import Table, as_numbers
from stilt_bayes.ensemble.observations import Observations
from stilt_bayes.ensemble.prior import InputPrior
from stilt_bayes.io.observations import read_observations
from stilt_bayes.models.common.options import ByName
from stilt_bayes.predictive.failures import LIKELY
from stilt_bayes.support import limits
from stilt_bayes.support.errors import InputError, check_count, warn
from stilt_bayes.support.progress import show_progress

_WORTH = 0.7  # a wave is worth it, if an exact emulator would keep less of the region than this
_CHECKED = 128  # points of the region at which that is judged
_ENOUGH = 200  # points of an earlier wave to go on from
_SURVEYED = 30_000_000  # predicted values
_DEFAULT_DISCREPANCY = 0.1  # of the runs' sd at each observation's time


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
    within: HistoryMatch | None = None,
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
        within: An earlier wave's match. What it ruled out stays so, and its space, its `fixed`
            inputs and its default discrepancy carry over.
        samples: How many points of the region to return.
        seed: The seed of all random choices.
        progress: As for `fit`.
        **reading: As for `calibrate`.
    """
    predictive_of(emulator)
    doubts: list[str] = []
    reading |= {"sd": sd, "baseline": baseline, "average": average}
    seen, notes = read_observations(observations, emulator.ensemble, doubts=doubts, **reading)
    if check_count("rank", rank) > (count := len(seen.value)):
        raise InputError(f"rank is {rank}, but there are only {count} observations. Lower it.")
    if cutoff is not None and not cutoff > 0:
        raise InputError(f"cutoff must be positive, such as 3, not {cutoff!r}.")
    shape = check_count("samples", samples), len(emulator.ensemble.inputs)
    limits.check_values(shape, "The sample", "Lower samples=.")
    first = emulator if within is None else _first_wave(emulator, within)
    fixed = {**(within.settings.get("fixed", {}) if within else {}), **(fixed or {})}
    alike = first.ensemble.columns.text == emulator.ensemble.columns.text
    alike = alike and first.ensemble.variables == emulator.ensemble.variables
    tolerance = _tolerance(first if alike else emulator, seen, discrepancy, notes)
    law = held_law(first, seen, fixed, False)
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
        own = measure_of(expected, tolerance, rank, inflation)
        most = _SURVEYED // emulator.ensemble.y.shape[1]
        cube, fraction, least = _region(own, cutoff, law, within, fixed, (samples, seed, most))
    limit = None
    if len(cube):
        exact = _kept_if_exact(expected, law.transform(cube), tolerance, rank)
        limit = "emulator" if exact < _WORTH else "observations"
        if poor := _too_poor(emulator, survey, tolerance, rank, fraction):
            later.append(poor)
        notes += [_outlook(exact), *_failing(emulator, law.transform(cube))]
    if inflation > 1:
        notes.append(
            f"Held-out errors have heavy tails, so the emulator's sd counts {inflation:g} times."
        )
    data = seen.to_dataset().assign(
        samples=(("sample", "input"), law.transform(cube)),
        cube=(("sample", "free_input"), cube),
        tolerance=("observation", tolerance),
        free=("free_input", law.free),
    )
    settings = {"fraction": fraction, "cutoff": float(cutoff), "rank": int(rank), "least": least}
    extra = {
        "inflation": inflation,
        "warnings": doubts + later,
        "limited_by": limit,
        "fixed": _plain(fixed),
    }
    result = HistoryMatch(emulator, data, {**settings, **extra}, notes + law.notes, within)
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


def _first_wave(emulator: Emulator, within: object) -> Emulator:
    if not isinstance(within, HistoryMatch):
        raise InputError(f"within= takes an earlier history match, not a {type(within).__name__}.")
    runs, before = emulator.ensemble, within.ensemble
    if (runs.inputs, runs.categories) != (before.inputs, before.categories):
        raise InputError(
            "The earlier match has other inputs or categories, or another order of them. Fit this "
            "emulator to combine([earlier runs, new runs]), or leave out within=."
        )
    return within.waves[0].emulator


def _region(
    own: Measure,
    cutoff: float,
    law: InputPrior,
    within: HistoryMatch | None,
    fixed: ByName,
    search: tuple[int, int, int],
) -> tuple[np.ndarray, float, float]:
    """As `explore`. Where it can, it goes on from the earlier wave's points.

    `search` holds its count, seed and most.
    """
    held = None if within is None else within.settings.get("fixed")
    same = held == _plain(fixed) and len(held or ()) == len(fixed)
    if within is None or not same or within.data.sizes["sample"] < _ENOUGH:
        measure = chained(own, cutoff, within)
        return explore(lambda u: measure(law.transform(u)), len(law.free), cutoff, *search)

    def inside(u: np.ndarray) -> np.ndarray:
        x, values = law.transform(u), np.full(len(u), np.inf)
        if (kept := within.measure(x) <= within.cutoff * (1 + 1e-9)).any():
            values[kept] = own(x[kept])
        return values

    start = within.data["cube"].values
    cube, share, least = explore(inside, len(law.free), cutoff, *search, start=start)
    return cube, share * within.fraction, least


def _plain(fixed: ByName) -> dict[str, object]:
    """The values and ranges, as a file can hold them."""
    return {k: np.asarray(v).tolist() for k, v in fixed.items() if not hasattr(v, "log_prob")}


def _exact_cutoff(tolerance: np.ndarray) -> float:
    return max(LEAST, -special.ndtri(RATE / 2 / len(tolerance)))


def _kept_if_exact(expected: Expected, x: np.ndarray, tolerance: np.ndarray, rank: int) -> float:
    """The share of some points that would stay, if the simulator were run at each."""
    x = np.resize(x, (_CHECKED, x.shape[1]))
    misses = np.abs(expected.seen.value - expected.moments(x)[0] - expected.errors(x))
    return float(np.mean(largest(misses / np.sqrt(tolerance), rank) <= _exact_cutoff(tolerance)))


def _outlook(exact: float) -> str:
    if exact >= _WORTH:
        return (
            "The observations are now the limit, so another wave would rule out little. More or "
            "better observations would."
        )
    share = f"about {exact:.0%}" if exact >= 0.02 else "under 2%"
    return (
        f"The emulator is the limit: an exact one would keep {share} of this region. Another wave of "
        "runs inside it is worth it."
    )


def _failing(emulator: Emulator, x: np.ndarray) -> list[str]:
    if (
        emulator.predictive.failures.classifier is None
        or (share := np.mean(emulator.predictive.failures(x) > LIKELY)) < 0.1
    ):
        return []
    return [
        f"In {share:.0%} of this region the simulator fails. That is not ruled out, and no further "
        "wave can test it."
    ]


def _too_poor(
    emulator: Emulator, survey: Survey, tolerance: np.ndarray, rank: int, fraction: float
) -> str | None:
    """A warning, where the emulator keeps nearly all the space and an exact one would not."""
    if fraction < 0.8:
        return None
    # How much would stay, if any one of its own series were observed?
    scaled, cutoff = survey.mean[:256] / np.sqrt(tolerance), _exact_cutoff(tolerance)
    ideal = np.mean([largest(np.abs(scaled - series), rank) <= cutoff for series in scaled[:32]])
    if ideal > fraction / 2:
        return None
    outcome = (
        f"{fraction:.0%} of the space is kept, where an exact one would keep about {ideal:.0%}"
    )
    return checks.too_poor(emulator.parts[0].fit.model, outcome)


def _tolerance(
    emulator: Emulator, seen: Observations, given: Table, notes: list[str]
) -> np.ndarray:
    """The variance of the noise and the discrepancy at each observation, which is never quite zero."""
    found, said = [], []  # type: ignore[var-annotated]
    for i, own in seen.split(emulator.ensemble.columns).items():
        part = emulator.parts[i]
        sd = given.get(part.ensemble.variable.name) if isinstance(given, Mapping) else given
        noise = own.noise_variance(_noise_sd(own, said))
        found.append(noise + _discrepancy_sd(part, own, sd, said) ** 2 + rounding(part))
    notes += dict.fromkeys(said)
    return np.concatenate(found)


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
