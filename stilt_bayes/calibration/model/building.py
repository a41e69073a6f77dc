"""Building the model that a calibration samples, from the prior predictive and the user's options."""

from dataclasses import dataclass, replace

import jax
import numpy as np
from jaxtyping import Float
from scipy import linalg, sparse

from stilt_bayes.calibration.expected import Expected
from stilt_bayes.calibration.model import reduction
from stilt_bayes.calibration.model.joint_prior import CalibrationPrior
from stilt_bayes.calibration.model.kennedy_ohagan import CalibrationData, Remainder
from stilt_bayes.calibration.model.latent import Latent, Loadings
from stilt_bayes.calibration.model.parameters import SCATTER, ModelOptions, own_sites
from stilt_bayes.calibration.model.power import Power, likelihood_power
from stilt_bayes.calibration.model.target import Target
from stilt_bayes.calibration.prior_predictive import Comparison, PriorPredictive
from stilt_bayes.gp.runtime import to_arrays
from stilt_bayes.observations.discrepancy import Locations
from stilt_bayes.observations.noise import Noise, NormalNoise
from stilt_bayes.support.arrays import TINY, mean_deviation, strided

_ERRORS = 128  # samples of the emulator's error, whose directions the summaries span
_ALL_SUMMARIES, _LEAST_SUMMARIES = 80, 8  # of all variables together, and of any one
_BUMPS = 200  # smooth bumps at the knots stand for the discrepancy's directions
# Narrower than its ranges are likely to be, so that none is lost.
_BUMP_TIME, _BUMP_WIDTH = 0.15, 0.3
# Of the yardstick: no observation counts as more exact, lest the covariance be singular.
_FLOOR = 1e-4
# An observation is worth its signal's share beside so many times its noise, and this much in any case.
_NOISE_WEIGHT, _LEAST_WORTH = 10, 0.02
_ROUGH = 0.2  # unknown noise is taken for this share of the yardstick, or of a log-normal value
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

    yardstick: float  # of its priors
    weights: Float[np.ndarray, "summary observation"]
    rest: Remainder
    knots: Locations
    between: sparse.csr_array  # (observation, knot)
    loadings: Loadings | None  # unless the summaries themselves are normal observations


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


def _rough_noise(comparison: Comparison, yardstick: float) -> Noise:
    """Normal noise that is like the real one. It only chooses the summaries."""
    noise = comparison.seen.noise
    if noise.sd is None and not noise.counted:
        noise = replace(
            noise, sd=np.full(len(comparison.seen), _ROUGH * (1 if noise.positive else yardstick))
        )
    return NormalNoise.like(noise, comparison.seen.value)


def _part(
    comparison: Comparison, expected: Expected, errors: np.ndarray, smooth: bool, most: int
) -> _Part:
    """`errors` is a sample of the emulator's at all the observations."""
    discrepancy, yardstick = comparison.discrepancy, _yardstick(comparison)
    rows = expected.seen.owners == discrepancy.index
    errors = patterns = errors[:, rows]
    fine_sd = discrepancy.fine_sd(expected.predictive.typical_sd[0])
    noise = (
        comparison.seen.noise if comparison.seen.gaussian else _rough_noise(comparison, yardstick)
    )
    seen = replace(
        comparison.seen, noise=discrepancy.noise(replace(comparison.seen, noise=noise), fine_sd)
    )
    knots, between = discrepancy.knots(seen)
    if smooth:
        time = knots.time / (_BUMP_TIME * (np.ptp(seen.elapsed) or 1.0))
        scaled = np.column_stack([time, np.hstack([knots.controls, knots.position]) / _BUMP_WIDTH])
        bumps = np.exp(-np.sum((scaled[strided(len(scaled), _BUMPS), None] - scaled) ** 2, axis=-1))
        patterns = np.vstack([errors, yardstick * (between @ bumps.T).T / np.sqrt(len(bumps))])
    floor = _FLOOR * yardstick * discrepancy.amplitude_at(seen).min()
    most = int(min(most, discrepancy.most_summaries))
    weights, rest = reduction.reduce(seen, comparison.mean, patterns, floor, most)
    if comparison.seen.gaussian:
        return _Part(yardstick, weights, rest, knots, between, None)
    assert seen.noise.sd is not None
    sd, fine_sd = np.maximum(seen.noise.sd, floor), seen.weights @ fine_sd
    inverse, levels = (weights * sd**2).T, seen.levels()
    # What the summaries leave of the errors, apart from any level, which is unknown anyway.
    missed = errors - errors @ weights.T @ inverse.T
    missed -= (missed / sd**2) @ levels.T / (levels @ sd**-2) @ levels
    share = np.sqrt(np.sum(missed**2, axis=0) / (np.sum(errors**2, axis=0) + TINY))
    loadings = Loadings(
        on_summaries=inverse,
        on_levels=levels.T * max(np.ptp(seen.value), yardstick),
        left_over=np.minimum(share, 1) * np.broadcast_to(expected.cancelling, len(rows))[rows],
        fine_sd=fine_sd,
        scatter_sd=sd * (SCATTER in discrepancy.parameters(seen)),
        held=comparison.nearest - inverse @ weights @ comparison.nearest,
        least_sd=np.full(len(sd), _FLOOR if comparison.seen.noise.positive else floor),
    )
    return _Part(yardstick, weights, _NO_REST, knots, between, loadings)


def _joined(*leaves: np.ndarray) -> np.ndarray:
    return np.concatenate(leaves) if leaves[0].ndim == 1 else linalg.block_diag(*leaves)


def _power(checked: PriorPredictive, maps: np.ndarray, owners: np.ndarray) -> Power:
    """On the likelihood. `maps` are of the observed columns, and `owners` has each summary's variable."""
    scattering = np.isin(owners, checked.expected.predictive.mostly_scatter)
    if not scattering.any():
        return Power()
    noise = np.ones(len(owners))
    for i, comparison in checked.parts.items():
        if comparison.seen.gaussian and comparison.seen.noise.sd is None:  # then it is not whitened
            roughness = comparison.seen.roughness() or 0.0
            noise[owners == i] = max(roughness - comparison.sd[comparison.order[0]].mean(), 0)
    # A run is at one setting of the controls, so it stands for the observations at any of them.
    return likelihood_power(checked.expected, maps.sum(axis=0)[scattering], noise[scattering])


def build(
    checked: PriorPredictive, prior: CalibrationPrior, options: ModelOptions, strict: bool = True
) -> tuple[Target, dict[str, np.ndarray]]:
    """The posterior, which sees the observed columns alone; and what a projection needs beside it.

    That is the summaries as `maps` (setting, summary, column) of all columns, and any loadings.
    `strict` is as for `own_sites`.
    """
    expected, seen = checked.expected, checked.expected.seen
    errors = expected.errors(checked.x[:_ERRORS]) / np.sqrt(_ERRORS)
    most = int(np.clip(_ALL_SUMMARIES // len(seen.parts), _LEAST_SUMMARIES, reduction.SUMMARIES))
    parts = {
        i: _part(comparison, expected, errors, options.discrepancy, most)
        for i, comparison in checked.parts.items()
    }
    yardsticks = {i: part.yardstick for i, part in parts.items()}
    sites = own_sites(seen, yardsticks, options, expected.predictive.stochastic, strict)

    owners = np.repeat(list(parts), [len(part.weights) for part in parts.values()])
    order = np.argsort([not seen.parts[i].gaussian for i in owners], kind="stable")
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
        latent = Latent.of(seen, seen.columns, loadings)
        saved |= to_arrays("loadings", loadings)
    power = _power(checked, saved["maps"][..., seen.columns], owners[order])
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
        power=np.float64(power.whole),
    )
    return Target(jax.device_put(data), prior, sites, power.warnings), saved
