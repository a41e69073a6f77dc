"""History matching: rule out the inputs that cannot have produced the observations.

Waves follow Vernon, Goldstein and Bower (2010).
"""

import itertools
import numbers
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from stilt_bayes.calibration.checks import advice, signs
from stilt_bayes.calibration.expected import Expected, prior_beside
from stilt_bayes.calibration.prior_predictive import Comparison, PriorPredictive
from stilt_bayes.emulator.core import Emulator, predictive_of
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.ensemble.inputs.distributions import is_distribution
from stilt_bayes.ensemble.inputs.prior import InputPrior
from stilt_bayes.ensemble.inputs.region import Region, RegionSearch
from stilt_bayes.ensemble.labels import units
from stilt_bayes.ensemble.labels.alignment import as_labelled
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.history_matching.cutoff import LEAST, RATE, Trials, largest
from stilt_bayes.history_matching.learnt_discrepancy import calibrated, learnt_variance, misfitting
from stilt_bayes.history_matching.match import HistoryMatch, Measure, chained, measure_of
from stilt_bayes.history_matching.tolerance import Tolerance, allowances, spreads_at, tolerance_of
from stilt_bayes.io.observations import read_observations
from stilt_bayes.models.common.options import ByName
from stilt_bayes.observations.model import ObservationModel
from stilt_bayes.observations.noise import SHAPES, StudentNoise
from stilt_bayes.predictive.failures import LIKELY, Failures
from stilt_bayes.predictive.predictive import Predictive
from stilt_bayes.support import limits
from stilt_bayes.support.arrays import ROUNDING
from stilt_bayes.support.errors import InputError, check_count, warn, warn_of_result
from stilt_bayes.support.progress import working
from stilt_bayes.support.version import provenance

_WORTH = 0.7  # a wave is worth it, if an exact emulator would keep less of the region than this
_CHECKED = 128  # points of the region at which that is judged
_RESOLVED = 0.02  # so few points cannot tell a smaller share
_ENOUGH = 200  # points of an earlier wave to go on from
_ALLOWED = 4096  # points that keep the relations, from which the search starts
_VALUES = 30_000_000  # that the first search of the space may predict
_FAILING = 0.1  # the share of the region in which runs fail, from which that is worth a note
_NEARLY_ALL = 0.8  # of the space: where so much is kept, the match has told little
_TRUTHS, _OTHERS = 32, 256  # points of the prior that show what an exact emulator would keep
_TOO_MANY = 10 * RATE  # held-out runs that a cutoff loses: more than their few could by chance
_LEARNT = "No inputs fit within that, so the discrepancy is widened to the error that a calibration learns."


def history_match(
    emulator: Emulator,
    observations: Table,
    *,
    noise: str | Mapping[str, str] | None = None,
    sd: Table = None,
    discrepancy: Table = None,
    baseline: Table = None,
    average: bool | None = None,
    total: bool | None = None,
    cutoff: float | None = None,
    rank: int = 1,
    fixed: ByName | None = None,
    within: HistoryMatch | None = None,
    samples: int = 1000,
    seed: int = 0,
    progress: bool | None = None,
    **reading: Any,
) -> HistoryMatch:
    """Find the inputs whose output is not too far from the observations (Craig et al. 1997).

    An observation's implausibility is its distance from the emulator's mean, over the root of the
    summed variances of the observation, the discrepancy and the emulator's held-out error.

    Args:
        emulator: Any emulator.
        observations: As for `calibrate`.
        noise: As for `calibrate`. By default it is normal; but where the residuals plainly
            contradict that, a warning says so and outliers are allowed for.
        sd: As for `calibrate`. Where there is none, it is estimated from the series' roughness.
        discrepancy: The sd of the simulator's own error, in the observations' unit: a number, or
            one for each observation.
            By default a tenth of the runs' sd there; or, where no inputs fit within that, the error
            that `calibrate` learns. Several variables take a dict by name.
        baseline, average, total: As for `calibrate`.
        cutoff: Rule out points above this. By default the least, from 3 up, that would keep the
            true inputs of 99% of the held-out runs.
        rank: Judge a point by its largest implausibility (1), its second largest (2), and so on.
        fixed: Inputs to hold at a value, or within a (lower, upper) range, by name. It also takes
            `noise_dof` and `noise_dispersion`.
        within: An earlier wave's match. What it ruled out stays so, and its space, its `fixed`
            inputs and its default discrepancy carry over.
        samples: How many points of the region to return.
        seed: The seed of all random choices.
        progress: As for `fit`.
        **reading: As for `calibrate`.
    """
    predictive = predictive_of(emulator).covering()
    emulator = emulator.covering()  # a local one could rule nothing out beyond its region
    doubts: list[str] = []
    reading |= {"noise": noise, "sd": sd, "baseline": baseline, "average": average, "total": total}
    seen, notes = read_observations(observations, predictive.runs, doubts=doubts, **reading)
    if check_count("rank", rank) > len(seen):
        raise InputError(f"rank is {rank}, but there are only {len(seen)} observations. Lower it.")
    if cutoff is not None and not cutoff > 0:
        raise InputError(f"cutoff must be positive, such as 3, not {cutoff!r}.")
    shape = check_count("samples", samples), len(predictive.runs.inputs)
    limits.check_values(shape, "The sample", "Lower samples=.")
    first = predictive if within is None else _first_wave(predictive.runs, within)
    earlier = (within.settings.get("fixed", {}) if within else {}).items()
    earlier = {k: range(*v["range"]) if isinstance(v, dict) else v for k, v in earlier}
    fixed = {**earlier, **(fixed or {})}
    shapes = {k: fixed.pop(k) for k in SHAPES.values() if k in fixed and k not in first.runs.inputs}
    stated = predictive.columns.each(discrepancy, "discrepancy=")
    for i in (i for i in seen.parts if as_labelled(stated[i]) is not None):
        # Labels are matched as those of an sd are.
        errors = {predictive.runs.variables[i]: stated[i]}
        again = reading | {"noise": None, "sd": errors, "covariance": None, "average": False}
        part = read_observations(observations, predictive.runs, doubts=[], **again)[0].parts[i]
        stated[i] = part.noise.sd / part.scale  # type: ignore[operator]
    spreads = spreads_at(seen)
    if within is not None:
        _check_unit(seen, within.observations)
        with suppress(InputError):  # the first wave may lack a variable, or these places
            before = read_observations(observations, first.runs, doubts=[], **reading)[0]
            spreads |= spreads_at(before, like=seen)
    allowed = allowances(seen, spreads, stated, notes)
    prior = prior_beside(first, seen, fixed, False)
    with working("History matching", progress):
        expected = Expected.of(predictive, seen)
        checked = PriorPredictive.of(expected, prior, seed)
        doubts += checked.check(signs.misfits)
        best_fits = {
            i: checked.best_fits(i, prior, advice.POINTS)
            for i, part in checked.parts.items()
            if len(part.seen) >= advice.LEAST and not part.biased
        }
        # After a doubt, it may be the observations that are wrong.
        default = [] if doubts else [i for i in best_fits if stated[i] is None]
        tolerance = tolerance_of(seen, allowed, shapes, [])
        if wrong := [i for i in default if misfitting(best_fits[i], tolerance, i)]:
            learnt = calibrated(
                emulator, observations, reading | {"fixed": fixed | shapes, "seed": seed}
            )
            for i in wrong:
                rows = seen.owners == i
                allowed[rows] = np.maximum(allowed[rows], learnt_variance(learnt, checked, i))
            notes += [_LEARNT, *learnt.learnt_error.words()]
        kinds, tolerance = (
            predictive.columns.each(noise, "noise="),
            tolerance_of(seen, allowed, shapes, []),
        )
        seen = _advised(checked, best_fits, tolerance, allowed, kinds, doubts)
        tolerance = tolerance_of(seen, allowed, shapes, notes)
        for message in doubts:
            warn(message)
        trials = Trials(expected, tolerance, rank, seed)
        own_cutoff = cutoff is None
        inflation = trials.best_inflation() if own_cutoff else 1.0
        later = [] if cutoff is None else _too_low(trials, cutoff)
        cutoff = trials.cutoff(inflation) if cutoff is None else cutoff
        search = RegionSearch(cutoff, samples, seed, _VALUES // len(predictive.columns))
        region = _region(
            search, measure_of(expected, tolerance, rank, inflation), prior, within, fixed
        )
    x, limit = prior.transform(region.cube), None
    if len(x):
        exact = _kept_if_exact(expected, x, tolerance, rank)
        limit = "emulator" if exact < _WORTH else "observations"
        later += _too_poor(checked, tolerance, rank, region.fraction)
        notes += [_outlook(exact), *_failing(predictive.failures, x)]
    if inflation > 1:
        notes.append(
            f"Held-out errors have heavy tails, so the emulator's sd counts {inflation:g} times."
        )
    data = seen.to_dataset().assign(
        samples=(("sample", "input"), x),
        cube=(("sample", "drawn_input"), region.cube),
        tolerance=("observation", tolerance.variance),
        free=("free_input", prior.free),
    )
    if tolerance.limits is not None:
        data["limits"] = ("side", "score", "observation"), tolerance.limits
    settings = {
        "fraction": region.fraction,
        "least": region.least,
        "cutoff": float(cutoff),
        "rank": int(rank),
        "inflation": inflation,
        "warnings": doubts + later,
        "limited_by": limit,
        "fixed": _as_json(fixed),
        **provenance(seed, own_cutoff=own_cutoff, discrepancy=_in_words(discrepancy, bool(wrong))),
    }
    result = HistoryMatch(emulator, data, settings, notes=notes + prior.notes, earlier=within)
    warn_of_result(result.warnings[len(doubts) :])
    return result


def _advised(
    checked: PriorPredictive,
    best_fits: Mapping[int, PriorPredictive],
    tolerance: Tolerance,
    allowed: np.ndarray,
    stated: list[str | None],
    doubts: list[str],
) -> ObservationModel:
    """The observations; with Student's noise where none was stated and normal noise is contradicted.

    A single large residual would rule out the truth, and no later wave could bring it back.
    """
    seen, parts = checked.expected.seen, dict(checked.expected.seen.parts)

    def check(comparison: Comparison) -> list[str]:
        i, rows = comparison.discrepancy.index, seen.owners == comparison.discrepancy.index
        if (fits := best_fits.get(i)) is None:
            return []
        mean, sd = fits.mean[:, rows], fits.sd[:, rows]
        distances = tolerance.at(rows).distance(mean - comparison.seen.value, sd)
        suspect = distances.max(axis=1).min() > _exact_cutoff(tolerance)
        errors = fits.expected.errors(fits.x)[:, rows]
        if (kind := advice.fitting_kind(fits.parts[i], errors, allowed[rows], suspect)) is None:
            return []
        if stated[i] is not None:
            return [
                f"{advice.warning(comparison.seen.noise.kind, kind)} As it is, the truth may be ruled out."
            ]
        parts[i] = replace(comparison.seen, noise=StudentNoise(comparison.seen.noise.sd))
        return [
            f"{advice.warning('normal', kind)} Meanwhile this match allows for outliers, so that it "
            'keeps the truth (noise="normal" does not).'
        ]

    doubts += checked.check(check)
    return replace(seen, parts=parts)


def _too_low(trials: Trials, cutoff: float) -> list[str]:
    """A warning, where the user's own cutoff loses held-out runs far more often than promised."""
    lost = np.mean(trials.implausibilities(1.0) > cutoff)
    if lost < _TOO_MANY:
        return []
    return [
        f"A cutoff of {cutoff:g} rules out the true inputs of {lost:.0%} of the held-out runs. Leave "
        f"out cutoff= for one that loses {RATE:.0%}."
    ]


def _first_wave(runs: Runs, within: object) -> Predictive:
    if not isinstance(within, HistoryMatch):
        raise InputError(f"within= takes an earlier history match, not a {type(within).__name__}.")
    space, earlier = runs.space, within.ensemble.space
    converted = any(a and b and a != b for a, b in zip(space.units, earlier.units))
    if converted or (space.names, space.categories) != (earlier.names, earlier.categories):
        raise InputError(
            "The earlier match has other inputs, units or categories, or another order of them. Fit this "
            "emulator to combine([earlier runs, new runs]), or leave out within=."
        )
    return within.waves[0].predictive


def _check_unit(seen: ObservationModel, earlier: ObservationModel) -> None:
    """Refuse the very numbers that an earlier wave took to be in another unit."""
    for i, j in itertools.product(seen.parts, earlier.parts):
        now, then = seen.runs.columns.variables[i].unit, earlier.runs.columns.variables[j].unit
        same = np.array_equal(seen.parts[i].value, earlier.parts[j].value)
        if same and seen.parts[i].value.any() and units.conversion(then, now) not in (None, (1, 0)):
            raise InputError(
                f"Are the observations in {then}, as the earlier wave's runs are, or in {now}, as these "
                f'are? Put their unit in the header, as in "value ({then})".'
            )


def _region(
    search: RegionSearch,
    this_wave: Measure,
    prior: InputPrior,
    within: HistoryMatch | None,
    fixed: ByName,
) -> Region:
    """What is not ruled out. Where it can, the search goes on from the earlier wave's points."""

    def inside(measure: Measure, earlier: HistoryMatch | None) -> Measure:
        """On the cube. It is infinite where a relation or an earlier wave rules a point out."""

        def on_cube(u: np.ndarray) -> np.ndarray:
            x, values = prior.transform(u), np.full(len(u), np.inf)
            kept = prior.excess(x) <= 0
            if earlier is not None and kept.any():
                kept[kept] = earlier.measure(x[kept]) <= earlier.cutoff * (1 + ROUNDING)
            if kept.any():
                values[kept] = measure(x[kept])
            return values

        return on_cube

    count = len(prior.drawn)
    if within is None or not _goes_on(within, prior, fixed):
        start = prior.cube(_ALLOWED, search.seed) if prior.relations else None
        return search.explore(inside(chained(this_wave, search.cutoff, within), None), count, start)
    region = search.explore(inside(this_wave, within), count, start=within.data["cube"].values)
    return replace(region, fraction=region.fraction * within.fraction)


def _goes_on(within: HistoryMatch, prior: InputPrior, fixed: ByName) -> bool:
    """Whether an earlier wave has enough points, and of this very prior."""
    held, cube = within.settings.get("fixed"), within.data["cube"].values
    same = held == _as_json(fixed) and len(held or ()) == len(fixed)
    if not same or len(cube) < _ENOUGH or cube.shape[1] != len(prior.drawn):
        return False
    x = prior.transform(cube)
    return np.allclose(x, within.data["samples"].values, ROUNDING, 0) and not prior.excess(x).any()


def _as_json(fixed: ByName) -> dict[str, object]:
    """The values and ranges, as a file can hold them."""
    plain = {k: v for k, v in fixed.items() if not is_distribution(v)}
    return {
        k: {"range": [v.start, v.stop, v.step]} if isinstance(v, range) else np.asarray(v).tolist()
        for k, v in plain.items()
    }


def _exact_cutoff(tolerance: Tolerance) -> float:
    """The cutoff for normal errors, by Bonferroni's bound."""
    return max(LEAST, -special.ndtri(RATE / 2 / len(tolerance.variance)))


def _kept_if_exact(expected: Expected, x: np.ndarray, tolerance: Tolerance, rank: int) -> float:
    """The share of some points that would stay, if the simulator were run at each."""
    x = np.resize(x, (_CHECKED, x.shape[1]))
    misses = expected.moments(x)[0] + expected.errors(x) - expected.seen.value
    return float(np.mean(largest(tolerance.distance(misses), rank) <= _exact_cutoff(tolerance)))


def _in_words(discrepancy: Table, is_learnt: bool) -> str:
    if is_learnt:
        return "that which a calibration to the same observations learnt (Kennedy and O'Hagan 2001)"
    if discrepancy is None:
        return "a tenth of the runs' at each time"
    return f"{discrepancy:.6g}" if isinstance(discrepancy, numbers.Real) else "given value by value"


def _outlook(exact: float) -> str:
    if exact >= _WORTH:
        return (
            "The observations are now the limit, so another wave would rule out little. More or "
            "better observations would."
        )
    share = f"about {exact:.0%}" if exact >= _RESOLVED else f"under {_RESOLVED:.0%}"
    return (
        f"The emulator is the limit: an exact one would keep {share} of this region. Another wave of "
        "runs inside it is worth it."
    )


def _failing(failures: Failures, x: np.ndarray) -> list[str]:
    if failures.classifier is None or (share := np.mean(failures(x) > LIKELY)) < _FAILING:
        return []
    return [
        f"In {share:.0%} of this region the simulator fails. That is not ruled out, and no further "
        "wave can test it."
    ]


def _too_poor(
    checked: PriorPredictive, tolerance: Tolerance, rank: int, fraction: float
) -> list[str]:
    """A warning, where the emulator keeps nearly all the space and an exact one would keep half."""
    if fraction < _NEARLY_ALL:
        return []
    # How much would stay, if its own output at any one point were observed?
    means, cutoff = checked.mean[:_OTHERS], _exact_cutoff(tolerance)
    ideal = np.mean(
        [largest(tolerance.distance(means - x), rank) <= cutoff for x in means[:_TRUTHS]]
    )
    outcome = (
        f"{fraction:.0%} of the space is kept, where an exact one would keep about {ideal:.0%}"
    )
    return [] if ideal > fraction / 2 else [signs.too_poor(checked.expected.predictive, outcome)]
