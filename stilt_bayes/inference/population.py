"""A posterior by sequential Monte Carlo (Del Moral, Doucet and Jasra 2006).

A population of particles goes from the prior to the posterior in tempered steps, so it finds and weighs
separate modes. It needs no gradient, and asks for whole batches of points, which an emulator
predicts far faster than single ones.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree
from scipy.optimize import brentq

from stilt_bayes.gp.runtime import Array, compiled, numerics, to_numpy
from stilt_bayes.inference import diagnostics
from stilt_bayes.inference.nuts import DEFAULT_DRAWS, MOST_DRAWS, Draws, Sampling
from stilt_bayes.inference.peaks import constrain, potential
from stilt_bayes.inference.problem import Problem, Target, Values
from stilt_bayes.inference.proposal import Population, Proposal
from stilt_bayes.support.arrays import ROUNDING, TINY
from stilt_bayes.support.errors import FitError
from stilt_bayes.support.progress import task

_PARTICLES = 1024  # up to 16 coordinates; beyond that, in proportion
_KEPT = 0.4  # the share of the particles that a step of tempering leaves, effectively
_ACCEPTED, _AIMS = 0.3, (0.1, 0.5)  # the acceptance rate of local steps, and the range of a user's
# The correlation with their start to which particles must fall: on the way, and before the first draw.
_ON_THE_WAY, _SETTLED = 0.6, 0.25
_MOST_STEPS, _MOST_MOVES = 200, 12  # of tempering, and within each
_LEAST_WARMUP = 30  # moves, however short a warm-up is asked for
_LONGEST, _LONGEST_MEAN = 0.99, 0.95  # of a local step and of their mean: at 1 it would draw afresh
# The range of the share of fresh draws, so that both kinds of move stay measured.
_FRESH = (0.15, 0.85)
_LEAST_LOG_STEP = -700  # of the inverse temperature: about the least that a float holds


@compiled
def _evaluate(target: Target, z: Float[Array, "point coordinate"]) -> tuple[Array, Array, Values]:
    def one(point: Array) -> PyTree:
        values, log_jacobian = constrain(target, point)
        lp = -potential(target, point)
        logs = sum(jnp.log(values[name]).sum() for name in target.log_modes)
        return lp, lp - log_jacobian + logs, dict(values)

    return jax.vmap(one)(z)


@dataclass(frozen=True)
class Density:
    """A problem's posterior over its free coordinates, for any number of points."""

    problem: Problem
    batch: int  # points in one call

    @cached_property
    def _program(self) -> Callable[[Array], PyTree]:
        return _evaluate.bound(self.problem.target, np.zeros((self.batch, len(self.problem.free))))

    def whole(self, z: Population) -> tuple[np.ndarray, np.ndarray, Values]:
        """The log-density; the height that MAP would climb; and the parameters."""
        padded = np.zeros((math.ceil(len(z) / self.batch) * self.batch, len(self.problem.free)))
        padded[: len(z), self.problem.free] = z

        with numerics():
            pieces = np.split(padded, len(padded) // self.batch)
            parts = to_numpy([self._program(piece) for piece in pieces])
        lp, height, values = jax.tree.map(lambda *x: np.concatenate(x)[: len(z)], *parts)
        return *(np.where(np.isfinite(x), x, -np.inf) for x in (lp, height)), values  # type: ignore[return-value]

    def __call__(self, z: Population) -> np.ndarray:
        """The log-density."""
        return self.whole(z)[0]


class _Particles:
    """Points of reference^(1 − β) × posterior^β, for a normal reference and an inverse temperature β."""

    def __init__(
        self, density: Density, centre: np.ndarray, sd: np.ndarray, count: int, sampling: Sampling
    ) -> None:
        self.density, self.centre, self.sd = density, centre, sd
        self.random, self.aim = np.random.default_rng(sampling.seed), sampling.target_accept
        self.z = centre + sd * self.random.standard_normal((count, len(centre)))
        self.lp, self.beta, self.reach = density(self.z), 0.0, 0.5
        self.fresh = 0.5  # the share of the moves that draw afresh
        self.accepted = np.zeros(count)
        if np.isfinite(self.lp).sum() < 4 * len(centre) + 4:
            raise FitError(
                "The posterior density is zero nearly everywhere. Check the priors and fixed values."
            )

    def _reference(self, z: Population) -> np.ndarray:
        return -0.5 * np.sum(((z - self.centre) / self.sd) ** 2, axis=1)

    def temper(self) -> None:
        """Raise the inverse temperature as far as the particles can follow, and resample them."""
        alive = np.isfinite(self.lp)
        gains = (self.lp - self._reference(self.z))[alive]

        def weights(step: float) -> np.ndarray:
            found = np.exp(step * (gains - gains.max()))
            return found / found.sum()

        def spare(log_step: float) -> float:
            return 1 / np.sum(weights(np.exp(log_step)) ** 2) - _KEPT * len(gains)

        room = 1 - self.beta
        step = (
            room
            if spare(np.log(room)) >= 0
            else np.exp(brentq(spare, _LEAST_LOG_STEP, np.log(room)))
        )
        self.beta = 1.0 if step == room else self.beta + step
        # Systematic resampling keeps relatives side by side, where diagnostics can see them.
        marks = (np.arange(len(alive)) + self.random.random()) / len(alive)
        chosen = np.flatnonzero(alive)[np.searchsorted(np.cumsum(weights(step))[:-1], marks)]
        self.z, self.lp = self.z[chosen], self.lp[chosen]

    def move(self, proposals: list[Proposal]) -> None:
        """One Metropolis step for each particle, by a proposal that the other half was fitted to."""
        fresh = self.random.random(len(self.z)) < self.fresh
        reach = np.minimum(
            self.reach * np.exp(0.5 * self.random.standard_normal(len(fresh))), _LONGEST
        )
        halves = zip(proposals[::-1], np.split(self.z, 2), np.split(np.where(fresh, 1.0, reach), 2))
        moves = (proposal.move(z, own, self.random) for proposal, z, own in halves)
        moved, factor = map(np.concatenate, zip(*moves))
        lp = self.density(moved)
        cold = self._reference(moved) - self._reference(self.z)
        odds = self.beta * (lp - self.lp) + (1 - self.beta) * cold + factor
        self.accepted = np.exp(np.minimum(odds, 0))
        taken = self.random.random(len(odds)) < self.accepted
        self.z, self.lp = np.where(taken[:, None], moved, self.z), np.where(taken, lp, self.lp)
        near, far = taken[~fresh].mean(), taken[fresh].mean()
        # A higher aim can only shorten the steps, so it is held to what still moves.
        aim = _ACCEPTED if self.aim is None else np.clip(self.aim / 2, *_AIMS)
        self.reach = min(self.reach * np.exp(2 * (near - aim)), _LONGEST_MEAN)
        self.fresh = np.clip(far / (far + near * self.reach**2 / 2 + ROUNDING), *_FRESH)

    def fitted(self) -> list[Proposal]:
        return [Proposal.fit(half, self.random) for half in np.split(self.z, 2)]

    def mix(self, enough: float, most: int) -> tuple[int, float]:
        """Move until the particles have forgotten their start. Returns the moves, and what they recall."""
        start = self._features()
        for count in range(1, most + 1):
            if count % 4 == 1:
                proposals = self.fitted()
            self.move(proposals)
            if (memory := float(np.mean(start * self._features(), axis=0).max())) < enough:
                break
        return count, memory

    def _features(self) -> np.ndarray:
        both = np.column_stack([self.z, self.lp])
        return (both - both.mean(axis=0)) / (both.std(axis=0) + TINY)


def sample(
    density: Density, centre: np.ndarray, sd: np.ndarray, sampling: Sampling, title: str
) -> Draws:
    """Draw from the posterior. `centre` and `sd` roughly describe the prior's coordinates.

    A chain is a group of particles, each with its draws in turn.
    """
    count = _PARTICLES * min(math.ceil(len(centre) / 16), 4)
    with task(title, 100) as advance:
        particles = _Particles(density, centre, sd, count, sampling)
        for _ in range(_MOST_STEPS):
            before = particles.beta**0.25
            particles.temper()
            advance(int(80 * particles.beta**0.25) - int(80 * before))
            if particles.beta == 1:
                break
            particles.mix(_ON_THE_WAY, _MOST_MOVES)
        else:
            raise FitError("The posterior is too sharp to be reached. Check the observations' sd.")
        moves, memory = particles.mix(_SETTLED, max(sampling.warmup, _LEAST_WARMUP))
        history, wanted = [], sampling.draws or DEFAULT_DRAWS
        while True:
            history.append((particles.z, particles.lp, particles.accepted))
            if len(history) * (count // sampling.chains) >= wanted:
                z, lp, accepted = (_as_chains(x, sampling.chains, wanted) for x in zip(*history))
                if sampling.draws or wanted >= MOST_DRAWS or diagnostics.mixed(z):
                    break
                wanted *= 2
            particles.mix(_SETTLED, moves)
        advance(20)
    values = density.whole(z.reshape(lp.size, -1))[2]
    values = {name: x.reshape(*lp.shape, *x.shape[1:]) for name, x in values.items()}
    stats = {"lp": lp, "acceptance_rate": accepted, "memory": np.full(lp.shape, memory)}
    return Draws(values, stats | {"diverging": np.zeros(lp.shape, dtype=bool)}, z)


def _as_chains(states: tuple[np.ndarray, ...], chains: int, draws: int) -> np.ndarray:
    """(chain, draw, ...) from the particles' successive states."""
    flat = np.stack(states, axis=1).reshape(-1, *states[0].shape[1:])
    chosen = np.arange(chains * draws) * len(flat) // (chains * draws)
    return flat[chosen].reshape(chains, draws, *flat.shape[1:])
