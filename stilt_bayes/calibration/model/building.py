"""Building the model that a calibration samples, from the prior predictive and the user's options."""

from dataclasses import dataclass, replace

import jax
import numpy as np
from jaxtyping import Float
from scipy import linalg, sparse

from stilt_bayes.calibration.expected import Expected
from stilt_bayes.calibration.model import reduction
from stilt_bayes.calibration.model.errors.premises import Premises
from stilt_bayes.calibration.model.errors.scale import PLAIN
from stilt_bayes.calibration.model.joint_prior import CalibrationPrior
from stilt_bayes.calibration.model.kennedy_ohagan import CalibrationData, Remainder
from stilt_bayes.calibration.model.lanes import lanes_of
from stilt_bayes.calibration.model.latent import Latent, Loadings
from stilt_bayes.calibration.model.parameters import ModelOptions, circumstances, own_sites
from stilt_bayes.calibration.model.power import Power, likelihood_power
from stilt_bayes.calibration.model.settling import premises_of
from stilt_bayes.calibration.model.target import Target
from stilt_bayes.calibration.prior_predictive import Comparison, PriorPredictive
from stilt_bayes.gp.runtime import to_arrays
from stilt_bayes.observations.discrepancy import Locations
from stilt_bayes.observations.noise import Noise, NormalNoise
from stilt_bayes.observations.observed import Observations
from stilt_bayes.support.arrays import TINY, mean_deviation, strided

_ERRORS = 128  # samples of the emulator's error, whose directions the summaries span
_ALL_SUMMARIES, _LEAST_SUMMARIES = 80, 8  # of all variables together, and of any one
_BESIDE_LEARNT = 24  # are enough where a learnt error takes up whatever they miss
_BUMPS = 200  # smooth bumps at the knots stand for the discrepancy's directions
# Narrower than its ranges are likely to be, so that none is lost.
_BUMP_TIME, _BUMP_WIDTH = 0.15, 0.3
# Of the yardstick: no observation counts as more exact, lest the covariance be singular.
_FLOOR = 1e-4
# An observation is worth its signal's share beside so many times its noise, and this much in any case.
_NOISE_WEIGHT, _LEAST_WORTH = 10, 0.02
_ROUGH = 0.2  # unknown noise is taken for this share of the yardstick, or of a log-normal value
_WHITE = 64  # samples of noise, whose mean autocorrelation is then known to about 0.01
_NO_REST = Remainder(0.0, 0.0, 1.0)


def thinned(comparison: Comparison) -> np.ndarray:
    """A mask of the observations to use: of too many, an even sample of those that say most."""
    noise, most = (
        comparison.seen.normal_noise,
        comparison.discrepancy.most_observations,
    )
    if len(comparison.seen) <= most or noise.covariance is not None:
        return np.ones(len(comparison.seen), dtype=bool)
    variance = np.median(comparison.sd, axis=0) ** 2 + (0 if noise.sd is None else noise.sd**2)
    signal = mean_deviation(comparison.mean) ** 2
    worth = signal / (signal + _NOISE_WEIGHT * variance + TINY) + _LEAST_WORTH
    # Each place's observations follow each other, so that it gets its share whatever the rows' order.
    position = (
        np.zeros((len(worth), 0)) if comparison.seen.position is None else comparison.seen.position
    )
    order = np.lexsort(
        [comparison.seen.elapsed, *np.round(position, 6).T, comparison.seen.groups()[1]]
    )
    # A fixed step would fall in with the period of a grid or a cycle, so it is jittered.
    marks = (np.arange(most) + np.random.default_rng(0).random(int(most))) * worth.sum() / most
    return np.isin(range(len(worth)), order[np.searchsorted(np.cumsum(worth[order]), marks)])


@dataclass(frozen=True)
class _Part:
    """One variable's share of the model."""

    weights: Float[np.ndarray, "summary observation"]
    rest: Remainder
    knots: Locations
    between: sparse.csr_array  # (observation, knot)
    loadings: Loadings | None  # unless the summaries themselves are normal observations
    lanes: int = 1


def _rough_noise(comparison: Comparison, premises: Premises) -> Noise:
    """Normal noise that is like the real one. It only chooses the summaries."""
    seen, i = comparison.seen, comparison.discrepancy.index
    if seen.gaussian and i not in premises.by_row:
        return seen.noise
    noise = replace(seen.noise, covariance=None)
    if comparison.discrepancy.learns_noise(seen):
        size = 1.0 if noise.relative else premises.yardstick[i]
        # Noise that is learnt is of about one size on the error's scale.
        owners, usual = np.full(len(seen), i), np.full(len(seen), premises.usual[i])
        slopes = [premises.scale.slope(level, owners) for level in (usual, seen.value)]
        size *= np.ones(len(seen)) if noise.relative else slopes[0] / slopes[1]
        noise = replace(noise, sd=_ROUGH * np.asarray(size))
    return NormalNoise.like(noise, seen.value)


def _bumps(knots: Locations, seen: Observations) -> Float[np.ndarray, "bump knot"]:
    time = knots.time / (_BUMP_TIME * (np.ptp(seen.elapsed) or 1.0))
    scaled = np.column_stack([time, np.hstack([knots.controls, knots.position]) / _BUMP_WIDTH])
    bumps = np.exp(-np.sum((scaled[strided(len(scaled), _BUMPS), None] - scaled) ** 2, axis=-1))
    return bumps / np.sqrt(len(bumps))


def _part(
    comparison: Comparison,
    expected: Expected,
    premises: Premises,
    errors: np.ndarray,
    smooth: bool,
    most: int,
) -> _Part:
    """`errors` is a sample of the emulator's at all the observations. The part is on the error's scale."""
    discrepancy, scale, seen = comparison.discrepancy, premises.scale, comparison.seen
    i, at = discrepancy.index, discrepancy.at(seen)
    rows, yardstick, owners = expected.seen.owners == i, premises.yardstick[i], at.variable
    amplitude, slope = premises.rescaled(at).amplitude, scale.slope(seen.value, owners)
    errors = errors[:, rows] * scale.slope(
        comparison.mean[:_ERRORS], owners, comparison.sd[:_ERRORS]
    )
    means, patterns = scale.forward(comparison.mean, owners), errors
    fine_sd = discrepancy.fine_sd(expected.predictive.typical_sd[0])
    noise = discrepancy.noise(replace(seen, noise=_rough_noise(comparison, premises)), fine_sd)
    seen = replace(seen, value=scale.forward(seen.value, owners), noise=noise.scaled(slope))
    knots, between = discrepancy.knots(seen)
    between = sparse.csr_array(between.multiply((amplitude / at.amplitude)[:, None]))
    if smooth:
        patterns = np.vstack([errors, yardstick * (between @ _bumps(knots, seen).T).T])
    floor, most = _FLOOR * yardstick * amplitude.min(), int(min(most, discrepancy.most_summaries))
    most = min(most, _BESIDE_LEARNT) if premises.learnt[i] else most
    weights, rest = reduction.reduce(seen, means, patterns, floor, most)
    if i not in premises.by_row:
        return _Part(weights, rest, knots, between, None)
    assert seen.noise.sd is not None
    sd, nearest = np.maximum(seen.noise.sd, floor), means[comparison.order[0]]
    inverse, levels = (weights * sd**2).T, seen.levels()

    def unexplained(series: np.ndarray) -> np.ndarray:
        """What the summaries leave, apart from any level, which is unknown anyway."""
        left = series - series @ weights.T @ inverse.T
        return left - (left / sd**2) @ levels.T / (levels @ sd**-2) @ levels

    share = np.sqrt(np.sum(unexplained(errors) ** 2, axis=0) / (np.sum(errors**2, axis=0) + TINY))
    is_relative = comparison.seen.noise.positive and scale.powers[i] == PLAIN
    loadings = Loadings(
        on_summaries=inverse,
        on_levels=levels.T * max(np.ptp(seen.value), yardstick),
        left_over=np.minimum(share, 1) * np.broadcast_to(expected.cancelling, len(rows))[rows],
        fine_sd=slope * (seen.weights @ fine_sd),
        scatter_sd=sd * discrepancy.has_places,
        held=nearest - inverse @ weights @ nearest,
        least_sd=np.full(len(sd), _FLOOR if is_relative else floor),
    )
    white = unexplained(sd * np.random.default_rng(0).standard_normal((_WHITE, len(sd))))
    lanes = lanes_of(unexplained(seen.value - nearest), white, at) if i in premises.timed else 1
    return _Part(weights, _NO_REST, knots, between, loadings, lanes)


def _joined(*leaves: np.ndarray) -> np.ndarray:
    return np.concatenate(leaves) if leaves[0].ndim == 1 else linalg.block_diag(*leaves)


def _power(
    checked: PriorPredictive, premises: Premises, maps: np.ndarray, owners: np.ndarray
) -> Power:
    """On the likelihood. `maps` are of the observed columns, and `owners` has each summary's variable."""
    scattering = np.isin(owners, checked.expected.predictive.mostly_scatter)
    if not scattering.any():
        return Power()
    noise = np.ones(len(owners))
    for i, comparison in checked.parts.items():
        if comparison.seen.gaussian and comparison.seen.noise.sd is None:
            roughness = comparison.seen.roughness() or 0.0
            sd = max(roughness - comparison.sd[comparison.order[0]].mean(), 0)
            # The summaries are then whitened by the rough noise, or not at all.
            noise[owners == i] = sd / (
                _ROUGH * premises.yardstick[i] if i in premises.by_row else 1
            )
    # A run is at one setting of the controls, so it stands for the observations at any of them.
    return likelihood_power(checked.expected, maps.sum(axis=0)[scattering], noise[scattering])


def build(
    checked: PriorPredictive, prior: CalibrationPrior, options: ModelOptions, strict: bool = True
) -> tuple[Target, dict[str, np.ndarray]]:
    """The posterior, which sees the observed columns alone; and what a projection needs beside it.

    That is the summaries as `maps` (setting, summary, column) of all columns, the premises, and any loadings.
    `strict` is as for `own_sites`.
    """
    expected, seen = checked.expected, checked.expected.seen
    errors = expected.errors(checked.x[:_ERRORS]) / np.sqrt(_ERRORS)
    most = int(np.clip(_ALL_SUMMARIES // len(seen.parts), _LEAST_SUMMARIES, reduction.SUMMARIES))
    premises = premises_of(checked, options)
    parts = {
        i: _part(comparison, expected, premises, errors, options.discrepancy, most)
        for i, comparison in checked.parts.items()
    }
    lanes = [parts[i].lanes if i in parts else 1 for i in range(len(premises.lanes))]
    premises = replace(premises, lanes=np.array(lanes))
    stochastic = expected.predictive.stochastic
    cases = circumstances(seen, premises, options.discrepancy, options.scale, stochastic)
    sites = own_sites(cases, options, strict)

    owners = np.repeat(list(parts), [len(part.weights) for part in parts.values()])
    order = np.argsort(np.isin(owners, premises.by_row), kind="stable")
    weights = linalg.block_diag(*(part.weights for part in parts.values()))[order]
    between = sparse.block_diag([part.between for part in parts.values()], "csr")
    settings, group = seen.groups()
    saved = {
        "maps": np.stack([(weights * (group == g)) @ seen.weights for g in range(len(settings))])
    }
    points = np.tile(prior.inputs.lower, (len(settings), 1))
    points[:, seen.controls] = settings
    rests = [parts[i].rest if i in parts else _NO_REST for i in range(len(seen.runs.variables))]
    latent = None
    if each := [part.loadings for part in parts.values() if part.loadings is not None]:
        loadings = jax.tree.map(_joined, *each)
        latent = Latent.of(seen, seen.columns, loadings, premises)
        saved |= to_arrays("loadings", loadings)
    power = _power(checked, premises, saved["maps"][..., seen.columns], owners[order])
    data = CalibrationData(
        emulator=expected.predictor,
        points=points,
        free=prior.inputs.free,
        maps=saved["maps"][..., seen.columns],
        summaries=weights @ seen.value,
        summary_owners=owners[order],
        column_owners=seen.runs.columns.owners[seen.columns],
        knots=Locations.of(np.vstack([part.knots.matrix() for part in parts.values()])),
        knot_maps=(between.T @ weights.T).T,
        rest=jax.tree.map(lambda *each: np.array(each, dtype=float), *rests),
        latent=latent,
        premises=premises,
        power=np.float64(power.whole),
    )
    return Target(jax.device_put(data), prior, sites, power.warnings), saved | premises.to_arrays()
