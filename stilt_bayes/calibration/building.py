"""Building the model that a calibration samples, from the prior predictive and the user's options."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float
from scipy import linalg, sparse

from stilt_bayes.calibration import reduction
from stilt_bayes.calibration.joint_prior import CalibrationPrior
from stilt_bayes.calibration.likelihood import (
    ERROR_FACTOR,
    FACTOR_PRIOR,
    SCATTER,
    CalibrationData,
    Remainder,
)
from stilt_bayes.calibration.prior_predictive import Comparison, PriorPredictive
from stilt_bayes.calibration.target import Target
from stilt_bayes.ensemble import labels
from stilt_bayes.ensemble.distributions import as_numpyro
from stilt_bayes.gp.runtime import Array
from stilt_bayes.inference.sites import Site, box, log_normal
from stilt_bayes.models.common.options import ByName, Options
from stilt_bayes.models.common.overrides import Overrides
from stilt_bayes.observations.discrepancy import Locations
from stilt_bayes.observations.model import ObservationModel
from stilt_bayes.support.arrays import SMALL, TINY, mean_deviation, strided

# The model's own parameters, beside the inputs.
OWN = (
    "scale",
    "discrepancy_sd",
    "discrepancy_range",
    "space_range",
    "control_range",
    "noise_sd",
    SCATTER,
)
# The sds of their logarithms under the priors, which docs/calibration.md gives. Ranges are known to
# a factor of two, a scale somewhat better, and the noise hardly at all.
_SPREADS = {"scale": 0.5, "noise_sd": 2.0, SCATTER: 1.0}
_RANGE_SPREAD = 0.7
# Their medians: a quarter of a field's extent, half of a control's range, a tenth of the yardstick.
_SPACE_RANGE, _CONTROL_RANGE, _NOISE = 0.25, 0.5, 0.1
# The ends of the discrepancy's sd, in yardsticks, and of the error factor: far out in their priors.
_DISCREPANCY_ENDS, _FACTOR_ENDS = (1e-6, 10), (1e-3, 1e6)
_ABSENT = 1e-9  # the scatter of a variable that has none
_ERRORS = 128  # samples of the emulator's error, whose directions the summaries span
_ALL_SUMMARIES, _LEAST_SUMMARIES = 80, 8  # of all variables together, and of any one
_BUMPS = 200  # smooth bumps at the knots stand for the discrepancy's directions
# Narrower than its ranges are likely to be, so that none is lost.
_BUMP_TIME, _BUMP_WIDTH = 0.15, 0.3
# Of the yardstick: no observation counts as more exact, lest the covariance be singular.
_FLOOR = 1e-4
# An observation is worth its signal's share beside so many times its noise, and this much in any case.
_NOISE_WEIGHT, _LEAST_WORTH = 10, 0.02


@dataclass(frozen=True)
class ModelOptions:
    """The keywords of `calibrate` that shape the model."""

    discrepancy: bool
    scale: bool
    priors: ByName  # of its own parameters
    fixed: ByName

    def alone(self, name: str, names: Sequence[str]) -> Self:
        """For one of several variables, with the priors and the held values that are meant for it."""
        at, fixed = names.index(name), {}
        for key, value in self.fixed.items():
            if not isinstance(value, Mapping):
                fixed[key] = np.ravel(value)[at if np.size(value) > 1 else 0]
            elif (own := labels.locate(name, list(value))) is not None:
                fixed[key] = list(value.values())[own]

        def element(leaf: Array) -> Array:
            return leaf[at] if np.shape(leaf) == (len(names),) else leaf

        priors = {key: as_numpyro(prior, key) for key, prior in self.priors.items()}
        priors = {k: jax.tree.map(element, x) if x.shape() else x for k, x in priors.items()}
        return replace(self, priors=priors, fixed=fixed)


def thinned(own: Comparison) -> np.ndarray:
    """A mask of the observations to use: of too many, an even sample of those that say most."""
    noise, most = own.seen.noise, own.discrepancy.most_observations
    if len(own.seen) <= most or noise.covariance is not None:
        return np.ones(len(own.seen), dtype=bool)
    variance = np.median(own.sd, axis=0) ** 2 + (0 if noise.sd is None else noise.sd**2)
    signal = mean_deviation(own.mean) ** 2
    worth = signal / (signal + _NOISE_WEIGHT * variance + TINY) + _LEAST_WORTH
    # Each place's observations follow each other, so that it gets its share whatever the rows' order.
    position = np.zeros((len(worth), 0)) if own.seen.position is None else own.seen.position
    order = np.lexsort([own.seen.elapsed, *np.round(position, 6).T, own.seen.groups()[1]])
    # A fixed step would fall in with the period of a grid or a cycle, so it is jittered.
    marks = (np.arange(most) + np.random.default_rng(0).random(int(most))) * worth.sum() / most
    return np.isin(range(len(worth)), order[np.searchsorted(np.cumsum(worth[order]), marks)])


@dataclass(frozen=True)
class _Part:
    """One variable's share of the model."""

    yardstick: float  # of its priors
    weights: Float[np.ndarray, "summary observation"]
    rest: Remainder
    knots: Locations
    between: sparse.csr_array  # (observation, knot)


def _part(
    own: Comparison, fine_sd: np.ndarray, errors: np.ndarray, smooth: bool, most: int
) -> _Part:
    discrepancy, sizes = own.discrepancy, own.discrepancy.amplitude_at(own.seen)
    seen = replace(own.seen, noise=discrepancy.noise(own.seen, fine_sd))
    # The yardstick is how far the simulator's output ranges at the observations, or how far it stays
    # from them if that is more. A misfit then widens the posterior, where a tighter prior would drag
    # it to a corner.
    relative = replace(own, mean=own.mean / sizes, seen=replace(seen, value=seen.value / sizes))
    yardstick = max(relative.spread, relative.misfit) or float(discrepancy.y.std())
    knots, between = discrepancy.knots(seen)
    if smooth:
        time = knots.time / (_BUMP_TIME * (np.ptp(seen.elapsed) or 1.0))
        scaled = np.column_stack([time, np.hstack([knots.controls, knots.position]) / _BUMP_WIDTH])
        bumps = np.exp(-np.sum((scaled[strided(len(scaled), _BUMPS), None] - scaled) ** 2, axis=-1))
        errors = np.vstack([errors, yardstick * (between @ bumps.T).T / np.sqrt(len(bumps))])
    floor, most = _FLOOR * yardstick * sizes.min(), int(min(most, discrepancy.most_summaries))
    weights, rest = reduction.reduce(seen, own.mean, errors, floor, most)
    return _Part(yardstick, weights, rest, knots, between)


def _own_sites(
    seen: ObservationModel, parts: dict[int, _Part], options: ModelOptions
) -> dict[str, Site]:
    """Among several variables a parameter has a value for each, which is held where not needed."""
    count, sites = len(seen.discrepancies), {}
    shape = (count,) if count > 1 else ()

    def each(values: Mapping[int, float]) -> np.ndarray:
        return np.array([values.get(i, np.nan) for i in range(count)]).reshape(shape)

    def add(name: str, medians: Mapping[int, float], idle: float = 1.0) -> None:
        if medians:
            spread = _SPREADS.get(name, _RANGE_SPREAD)
            site = log_normal(np.nan_to_num(each(medians), nan=1.0), spread, shape)
            sites[name] = replace(site, fixed=np.where(np.isnan(each(medians)), idle, np.nan))

    def needing(name: str) -> list[int]:
        return [i for i, own in seen.parts.items() if name in seen.discrepancies[i].parameters(own)]

    add("scale", dict.fromkeys(parts if options.scale else (), 1.0))
    if options.discrepancy:
        given = each({i: part.yardstick for i, part in parts.items()})
        size, held = np.nan_to_num(given, nan=1.0), np.where(np.isnan(given), SMALL, np.nan)
        lower, upper = np.multiply.outer(_DISCREPANCY_ENDS, size)
        prior = dist.HalfNormal(size / 2, validate_args=False)
        sites["discrepancy_sd"] = box(lower, upper, shape, prior=prior, log_mode=True, fixed=held)
        spans = {i: float(np.ptp(own.elapsed)) / 2 for i, own in seen.parts.items()}
        add("discrepancy_range", {i: span for i, span in spans.items() if span})
        add("space_range", dict.fromkeys(needing("space_range"), _SPACE_RANGE))
        if any(len(own.groups()[0]) > 1 for own in seen.parts.values()):
            sites["control_range"] = log_normal(_CONTROL_RANGE, _RANGE_SPREAD)
    add("noise_sd", {i: _NOISE * parts[i].yardstick for i in needing("noise_sd")})
    add(SCATTER, dict.fromkeys(needing(SCATTER), 1.0), idle=_ABSENT)
    return sites


def build(
    checked: PriorPredictive, prior: CalibrationPrior, options: ModelOptions, strict: bool = True
) -> tuple[Target, Float[np.ndarray, "setting summary column"]]:
    """The posterior, which sees the observed columns alone; and its summaries as maps of all columns.

    Unless `strict`, held values and priors that it has no use for are ignored.
    """
    expected, seen = checked.expected, checked.expected.seen
    names = seen.runs.variables
    errors = expected.errors(checked.x[:_ERRORS]) / np.sqrt(_ERRORS)
    most = int(np.clip(_ALL_SUMMARIES // len(seen.parts), _LEAST_SUMMARIES, reduction.SUMMARIES))
    parts = {}
    for i, own in checked.parts.items():
        fine_sd = own.discrepancy.fine_sd(expected.predictive.typical_sd[0])
        parts[i] = _part(own, fine_sd, errors[:, seen.owners == i], options.discrepancy, most)
    sites = _own_sites(seen, parts, options)
    fixed = {name: value for name, value in options.fixed.items() if strict or name in sites}
    priors = {name: value for name, value in options.priors.items() if strict or name in sites}
    stated = Options(model="calibration", priors=priors, parameters=fixed)
    sites = Overrides(stated, dict.fromkeys(OWN if len(names) > 1 else (), names)).apply(sites)

    tails = dist.LogNormal(*np.array(FACTOR_PRIOR), validate_args=False)
    sites[ERROR_FACTOR] = box(*_FACTOR_ENDS, prior=tails, log_mode=True)

    weights = linalg.block_diag(*(part.weights for part in parts.values()))
    between = sparse.block_diag([part.between for part in parts.values()], "csr")
    settings, group = seen.groups()
    maps = np.stack([(weights * (group == g)) @ seen.weights for g in range(len(settings))])
    points = np.tile(prior.inputs.lower, (len(settings), 1))
    points[:, seen.controls] = settings
    rests = [parts[i].rest if i in parts else Remainder(0.0, 0.0, 0.0) for i in range(len(names))]
    data = CalibrationData(
        emulator=expected.predictor,
        points=points,
        free=prior.inputs.free,
        maps=maps[..., seen.columns],
        summaries=weights @ seen.value,
        summary_owners=np.repeat(list(parts), [len(part.weights) for part in parts.values()]),
        column_owners=seen.runs.columns.owners[seen.columns],
        knots=Locations.of(np.vstack([part.knots.matrix() for part in parts.values()])),
        knot_maps=(between.T @ weights.T).T,
        rest=jax.tree.map(lambda *each: np.array(each, dtype=float), *rests),
    )
    return Target(jax.device_put(data), prior, sites), maps
