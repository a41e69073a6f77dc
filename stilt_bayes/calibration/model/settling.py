"""Settling the premises of the errors: their scale, their floor, and the yardstick of their priors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from stilt_bayes.calibration.model.errors.premises import Premises
from stilt_bayes.calibration.model.errors.scale import LOG, PLAIN, ROOT, ErrorScale
from stilt_bayes.calibration.model.parameters import ModelOptions
from stilt_bayes.calibration.prior_predictive import Comparison, PriorPredictive
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.observations.discrepancy import Discrepancy
from stilt_bayes.observations.model import ObservationModel
from stilt_bayes.observations.noise import NormalNoise
from stilt_bayes.observations.observed import Observations
from stilt_bayes.predictive.predictive import Predictive

Record = TypeVar("Record", Premises, ErrorScale)

# Of the usual level: an output under this is as good as zero, and no error is taken to shrink further.
NEARLY_ZERO = 0.01
_NOISE_REACH = 3.0  # sds by which noise may take an observation from the truth
_CLEARLY_NEGATIVE = 5.0  # sds under zero, which noise does not explain even in a long record
_LOWEST = 0.1  # the share of the observations that show the emulator's error at low levels
_LEAST_OFFSET = 1e-3  # of the least observation: a logarithm with this offset is as good as exact
_MISLEADING = 0.3  # of the usual level: an error that blurs which times are high and which are low
_HEADROOM = 2.0  # times the greatest output, up to which errors are by a factor


def _yardstick(comparison: Comparison) -> float:
    """How far the simulator's output ranges at the observations, or how far it stays from them.

    A misfit then widens the posterior, where a tighter prior would drag it to a corner.
    """
    comparison = comparison.as_normal() or comparison
    sizes = comparison.discrepancy.amplitude_at(comparison.seen)
    seen = replace(comparison.seen, value=comparison.seen.value / sizes)
    relative = replace(comparison, mean=comparison.mean / sizes, seen=seen)
    widening = comparison.spread / comparison.spread_here if comparison.spread_here else 1.0
    return max(widening * relative.spread_here, relative.misfit) or float(
        comparison.discrepancy.y.std()
    )


def _floor(predictive: Predictive, comparison: Comparison | None, stated: bool | None) -> float:
    """Zero, where no run is negative and the observations do not say otherwise."""
    seen = None if comparison is None else comparison.seen
    if seen is not None and seen.noise.positive:
        return 0.0
    if stated is not None:
        return 0.0 if stated else -np.inf
    if predictive.covering().runs.y.min() < 0:
        return np.nan
    if seen is None:
        return 0.0
    sd = 0.0 if seen.noise.sd is None else seen.noise.sd
    return 0.0 if (seen.value >= -_CLEARLY_NEGATIVE * sd).all() else np.nan


def _offset(comparison: Comparison, power: float, usual: float) -> float:
    """That of the error's scale. It keeps the scale straight over errors that are not relative."""
    seen = comparison.seen
    if power == LOG:
        lowest = seen.value <= np.quantile(seen.value, _LOWEST)
        of_emulator = np.median(comparison.sd[comparison.order[0], lowest])
        return max(float(of_emulator), _LEAST_OFFSET * float(seen.value.min()))
    if seen.noise.counted:
        return float(np.min(seen.noise.unit))
    sd = 0.0 if seen.noise.sd is None else np.sqrt(comparison.discrepancy.typical(seen.noise.sd**2))
    return NEARLY_ZERO * usual + _NOISE_REACH * float(sd)


def _holds(options: ModelOptions, parameter: str, name: str) -> bool:
    """Whether the user holds a parameter for the variable of that name."""
    held = options.fixed.get(parameter)
    if isinstance(held, Mapping):
        return spelling.locate(name, list(held)) is not None
    return held is not None


def _following(
    comparison: Comparison, options: ModelOptions, of_scale: float, usual: float
) -> dict[str, float]:
    """`resting_power` and `misleading`. A power that is held counts in full."""
    if comparison.seen.noise.positive:  # then errors are relative, whatever is learnt
        return {"resting_power": 1.0, "misleading": np.inf}
    is_held = _holds(options, "error_power", comparison.discrepancy.variable.name)
    return {"resting_power": of_scale, "misleading": np.inf if is_held else _MISLEADING * usual}


def _with(record: Record, each: Mapping[int, Mapping[str, Any]]) -> Record:
    """A record with some variables' values, by name, in its arrays."""
    arrays: dict[str, Any] = {
        name: np.array(getattr(record, name)) for name in next(iter(each.values()))
    }
    for i, values in each.items():
        for name, value in values.items():
            arrays[name][i] = value
    return replace(record, **arrays)


def foreseen(seen: ObservationModel, options: ModelOptions) -> Premises:
    """The premises that need no emulator. They decide which parameters the model has."""

    def of_variable(part: Observations, discrepancy: Discrepancy) -> dict[str, Any]:
        varies = discrepancy.is_timed or (len(part.groups()[0]) > 1 and not discrepancy.has_places)
        learnt = options.discrepancy and varies
        follows = learnt and discrepancy.learns_noise(part) and not part.noise.positive
        return {
            "learnt": learnt,
            "noise_follows": follows and not _holds(options, "noise_sd", discrepancy.variable.name),
            "first": part.elapsed.min(),
            "last": part.elapsed.max(),
            "span": np.ptp(part.elapsed) or np.ptp(discrepancy.variable.elapsed) / 2 or 1.0,
        }

    each = {i: of_variable(part, seen.discrepancies[i]) for i, part in seen.parts.items()}
    premises, learnt = _with(Premises.plain(seen), each), [i for i in each if each[i]["learnt"]]
    timed = tuple(i for i in learnt if seen.discrepancies[i].is_timed)
    return replace(premises, timed=timed, by_row=tuple(sorted({*premises.by_row, *learnt})))


def premises_of(checked: PriorPredictive, options: ModelOptions) -> Premises:
    """All but the lanes, which need the summaries."""
    premises, parts = foreseen(checked.expected.seen, options), checked.parts
    floors = [
        _floor(predictive, parts.get(i), options.nonnegative[i])
        for i, predictive in enumerate(checked.expected.predictive.parts)
    ]
    powers, of_scale, each = list(premises.scale.powers), {}, {}
    for i, comparison in parts.items():
        seen, discrepancy = comparison.seen, comparison.discrepancy
        yardstick = _yardstick(comparison)
        usual = float(np.mean(np.abs(seen.value) / discrepancy.amplitude_at(seen))) or yardstick
        is_floored = floors[i] == 0 and seen.baseline is None and bool(seen.value.min() >= 0)
        # A stated sd beside an exact simulator is all the error, and it may well give a negative value.
        is_floored &= options.discrepancy or seen.noise.sd is None
        # The power on a stochastic simulator's likelihood is found on the output's own scale.
        if premises.learnt[i] and is_floored and not comparison.predictive.mostly_scatter:
            is_normal = isinstance(seen.noise, NormalNoise)
            powers[i] = LOG if seen.noise.relative else ROOT if is_normal else PLAIN
        top = _HEADROOM * max(np.abs(discrepancy.y).max(), seen.value.max())
        of_scale[i] = {"offset": _offset(comparison, powers[i], usual), "top": top}
        each[i] = {"usual": usual, "yardstick": yardstick, "noise_is_floored": is_floored}
        each[i] |= _following(comparison, options, powers[i], usual)
    scale = replace(_with(premises.scale, of_scale), powers=tuple(powers))
    return replace(_with(premises, each), scale=scale, floor=np.array(floors))
