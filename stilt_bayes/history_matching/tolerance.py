"""How far the real system may lie from the simulator in a history match: noise, and discrepancy."""

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd
from jaxtyping import Float

from stilt_bayes.ensemble.frames import Table, as_numbers
from stilt_bayes.ensemble.labels import spelling, units
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.models.common.options import ByName
from stilt_bayes.observations.model import ObservationModel
from stilt_bayes.observations.noise import SHAPES, Noise
from stilt_bayes.observations.observed import Observations
from stilt_bayes.support.arrays import ROUNDING, SMALL
from stilt_bayes.support.errors import InputError

_DISCREPANCY = 0.1  # of the runs' sd, by default: the usual allowance of a tenth
# The normal scores at which the confidence limits are tabulated: closest where cutoffs usually lie.
_SCORES = np.array([0, 1, 2, 2.5, 3, 3.5, 4, 4.5, 5, 6, 7, 8])
_HEAVY = 2.0  # times the scale of Student's noise: its sd, as far as the mean over a baseline goes


@dataclass(frozen=True, eq=False)
class Tolerance:
    """What each observation allows.

    Noise that is not normal, and a bound, count by their confidence limits. A miss is then shared
    between the noise and the normal errors in the likeliest way, and its implausibility is the
    length of their two normal scores. For normal noise that is the usual formula.
    """

    variance: Float[np.ndarray, " observation"]  # of the discrepancy and of any normal noise
    # How far under and over the value the truth may lie, at each score. NaN for normal noise.
    limits: Float[np.ndarray, "2 score observation"] | None = None

    def at(self, rows: np.ndarray) -> "Tolerance":
        """That of some observations."""
        return Tolerance(
            self.variance[rows], None if self.limits is None else self.limits[..., rows]
        )

    def distance(self, misses: np.ndarray, sd: np.ndarray | float = 0.0) -> np.ndarray:
        """The implausibility of the emulator's means, from their excess over the values and their sd."""
        variance = self.variance + sd**2
        implausibility = np.abs(misses) / np.sqrt(variance)
        if self.limits is None:
            return implausibility
        at = ~np.isnan(self.limits[0, 0])
        misses, variance = misses[..., at], variance[..., at]
        size, above, least = np.abs(misses), misses > 0, np.inf
        near = np.where(above, *self.limits[::-1, 0][:, at])
        inside = size <= near
        # The limits are linear between the scores, and go on so beyond the last.
        for k, (start, step) in enumerate(zip(_SCORES, np.diff(_SCORES)), 1):
            far = np.where(above, *self.limits[::-1, k][:, at])
            slope, left = (far - near) / step, size - near
            best = (slope * left - start * variance) / (slope**2 + variance)
            more = np.clip(best, 0, step if k < len(_SCORES) - 1 else np.inf)
            least = np.minimum(least, (start + more) ** 2 + (left - slope * more) ** 2 / variance)
            near = far
        implausibility[..., at] = np.where(inside, 0.0, np.sqrt(least))
        return implausibility

    def sample(
        self, count: int, random: np.random.Generator
    ) -> Float[np.ndarray, "draw observation"]:
        """By how much the values may exceed the simulator, at the true inputs."""
        excess = np.sqrt(self.variance) * random.standard_normal((count, len(self.variance)))
        if self.limits is None:
            return excess
        for i in np.flatnonzero(~np.isnan(self.limits[0, 0])):
            z, (under, over) = random.standard_normal(count), self.limits[..., i]
            excess[:, i] -= np.where(
                z > 0, np.interp(z, _SCORES, over), -np.interp(-z, _SCORES, under)
            )
        return excess


def spreads_at(
    seen: ObservationModel, like: ObservationModel | None = None
) -> dict[int, np.ndarray]:
    """The runs' sd at each observation, by the position of its variable.

    With `like`, they are for the same observations beside another wave's runs, and in its units.
    """
    like, spreads = like or seen, {}
    for i, observed in like.parts.items():
        variable, names = like.runs.columns.variables[i], seen.runs.variables
        at = (
            0
            if len(names) == len(like.runs.variables) == 1
            else spelling.locate(variable.name, names)
        )
        if (
            at is None
            or at not in seen.parts
            or not np.isin(observed.row, seen.parts[at].row).all()
        ):
            continue
        runs, part = seen.runs[names[at]], seen.parts[at]
        if conversion := units.conversion(runs.variable.unit, variable.unit):
            rows = pd.Index(part.row).get_indexer(observed.row)
            spreads[i] = conversion[0] * (runs.y @ part.weights.T).std(axis=0)[rows]
    return spreads


def allowances(
    seen: ObservationModel, spreads: dict[int, np.ndarray], given: list[Table], notes: list[str]
) -> np.ndarray:
    """The discrepancy's variance at each observation. `given` is each variable's, as an sd."""
    variances = []
    said: list[str] = []
    for i, observed in seen.parts.items():
        sd = _discrepancy_sd(spreads[i], observed, given[i], said)
        variances.append(sd**2 + rounding(seen.runs[seen.runs.variables[i]]))
    notes += dict.fromkeys(said)
    return np.concatenate(variances)


def tolerance_of(
    seen: ObservationModel, allowed: np.ndarray, fixed: ByName, notes: list[str]
) -> Tolerance:
    """`allowed` is as `allowances` gives it, and `fixed` holds any of the noise's parameters."""
    variance, limits = allowed.copy(), np.full((2, len(_SCORES), len(seen)), np.nan)
    said: list[str] = []
    for kind, name in SHAPES.items():
        if name in fixed and all(part.noise.kind != kind for part in seen.parts.values()):
            raise InputError(f'{name} belongs to noise="{kind}". Pass that, or leave {name} out.')
    for i, part in seen.parts.items():
        shape = seen.runs.columns.each(fixed.get(part.noise.shape_name), "fixed=")[i]
        noise, at = _known(part, shape, said), seen.owners == i
        if part.gaussian and noise.sd is not None:
            variance[at] += part.noise_variance(noise.sd)
            continue
        if part.anchor is not None and noise.sd is not None:
            variance[at] += np.maximum(part.noise_variance(noise.sd) - noise.sd**2, 0) * _HEAVY**2
        for side, sign, end in zip(limits, (-1.0, 1.0), part.ends):
            finite = np.where(np.isinf(end), part.value, end)
            offsets = [
                sign * (noise.confidence_limit(finite, sign * z) - part.value) for z in _SCORES
            ]
            side[:, at] = np.where(np.isinf(end), 1 / SMALL, np.clip(offsets, 0, 1 / SMALL))
    notes += dict.fromkeys(said)
    return Tolerance(variance, None if np.isnan(limits).all() else limits)


def rounding(runs: Runs) -> float:
    """A variance that is too small to matter, and keeps a tolerance from being zero."""
    return (ROUNDING * runs.y.std()) ** 2


def _known(seen: Observations, shape: object, notes: list[str]) -> Noise:
    """The noise, with what was not stated of it estimated or assumed."""
    noise = seen.noise
    if shape is not None and not (isinstance(shape, Real) and 0 < float(shape) < np.inf):
        raise InputError(f"fixed= needs a positive number for {noise.shape_name}, not {shape!r}.")
    if shape is None and noise.shape_name:
        shape = noise.usual_shape
        if noise.counted:  # from how far the variance exceeds Poisson's, if that is more
            variance = _roughness(seen, "fixed={'noise_dispersion': ...}") ** 2
            excess = variance - np.mean(noise.unit * seen.value)
            shape = max(shape, excess / max(np.mean(seen.value**2) - variance, excess, SMALL))
        notes.append(f"{noise.shape_name} is taken to be {shape:.3g} (fixed= overrides).")
    if noise.lacks_sd:
        sd = _roughness(replace(seen, value=np.log(seen.value)) if noise.positive else seen, "sd=")
        notes.append(
            f"The observations' sd is estimated from their roughness as {sd:.3g} (sd= overrides)."
        )
        noise = replace(noise, sd=np.full(len(seen), sd))
    return replace(noise, shape=shape)


def _roughness(seen: Observations, option: str) -> float:
    if (sd := seen.roughness()) is None:
        raise InputError(
            f"The observations' noise cannot be estimated: they are too few, or no series. Give {option}."
        )
    return sd


def _discrepancy_sd(
    spread: np.ndarray, seen: Observations, given: Table, notes: list[str]
) -> np.ndarray:
    if given is None or given is True:
        notes.append(
            "The discrepancy's sd is a tenth of the runs' sd at each time (discrepancy= overrides)."
        )
        return _DISCREPANCY * spread
    values = as_numbers(given, "discrepancy=")
    if values.shape not in ((), seen.value.shape) or not ((values >= 0) & (values < np.inf)).all():
        raise InputError(
            f"discrepancy= needs an sd of zero or more, or one for each of the {len(seen)} "
            "observations that are used."
        )
    if seen.scale is not None and (seen.scale != 1).any() and values.any():
        notes.append("discrepancy= is in the observations' own unit, and is converted with them.")
        values = values * seen.scale
    return np.broadcast_to(values, seen.value.shape)
