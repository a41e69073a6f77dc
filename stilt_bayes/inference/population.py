"""A posterior by sequential Monte Carlo (Del Moral, Doucet and Jasra 2006).

A population of particles goes from the prior to the posterior in tempered steps, so it finds and
weighs separate modes. It needs no gradient, and asks for whole batches of points, which an emulator
predicts far faster than single ones. Several populations run that share nothing, so that R-hat can
tell whether they found the same.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool
from scipy import special
from scipy.optimize import brentq

from stilt_bayes.gp.runtime import side_by_side
from stilt_bayes.inference import diagnostics
from stilt_bayes.inference.nuts import DEFAULT_DRAWS, MOST_DRAWS, Draws, Sampling
from stilt_bayes.inference.proposal import FARTHEST, Proposal, log_normal_density
from stilt_bayes.inference.transport import Population
from stilt_bayes.support.arrays import ROUNDING, TINY, resampled
from stilt_bayes.support.errors import FitError
from stilt_bayes.support.progress import task

_PARTICLES, _COORDINATES = 512, 16  # of a population, for every so many coordinates
_MOST_PARTICLES = 2048
_POPULATIONS = (2, 4)  # one for each chain, within these limits
_KEPT = 0.5  # the share of the particles that a step of tempering leaves, effectively
_ACCEPTED, _AIMS = 0.3, (0.1, 0.5)  # the acceptance rate of local steps, and the range of a user's
# The correlation with their start to which particles must fall: on the way, and before a draw.
_ON_THE_WAY, _SETTLED = 0.5, 0.2
_MOST_STEPS, _MOST_MOVES = 200, 40  # of tempering, and within each
_FIRST_STRETCH = 12  # moves, over which a drift is looked for
_LEAST_WARMUP = 30  # moves, however short a warm-up is asked for
_REFIT, _REMEMBERED = 5, 2  # moves after which a proposal is fitted anew, to so many past states
_PARTS = (1, 3, 8)  # of the proposals that take turns
# Proposals are fitted to normal scores or in the cube, whichever has moved the particles further. The
# other gets one turn in so many, unless a move is already worth this share of a fresh draw.
_RETRY, _GOOD_ENOUGH = 4, 0.3
# The share of the particles that may stay put, and the moves that are spent on any more. Particles
# that cannot follow the tempering die out.
_STUCK, _MOST_FREEING = 0.01, 15
_LONGEST, _LONGEST_MEAN = 0.99, 0.95  # of a local step and of their mean: at 1 it would draw afresh
# The range of the share of fresh draws, so that both kinds of move stay measured.
_FRESH = (0.15, 0.85)
_LEAST_LOG_STEP = -700  # of the inverse temperature: about the least that a float holds
# The inverse temperature whose particles are kept too. They spread 1.4 times as far as a normal
# posterior, and much further where the emulator is unsure. They hold modes down to about a millionth.
_WIDENED = 0.5


@dataclass(frozen=True)
class Density:
    """A posterior on the unit cube. Its functions take points (point, coordinate) of that."""

    log_prior: Callable[[np.ndarray], np.ndarray]
    log_likelihood: Callable[[np.ndarray], np.ndarray]
    start: Callable[[int, int], np.ndarray]  # so many draws from the prior, by a seed
    bounded: Bool[np.ndarray, " coordinate"]  # where the cube's faces are the ends of a range

    def parts(self, z: Population) -> tuple[np.ndarray, np.ndarray]:
        """The log prior and the log-likelihood of normal scores."""
        cube, likelihood = special.ndtr(z), np.full(len(z), -np.inf)
        prior = self.log_prior(cube) + log_normal_density(z)
        if (possible := np.isfinite(prior)).any():
            likelihood[possible] = self.log_likelihood(cube[possible])
        return prior, np.where(np.isfinite(likelihood), likelihood, -np.inf)

    def __call__(self, z: Population) -> np.ndarray:
        """Their log-density."""
        return np.add(*self.parts(z))


def _standardised(table: np.ndarray) -> np.ndarray:
    """The few strays that may stay put are drawn in, or they alone would make a correlation."""
    low, high = np.quantile(table, [_STUCK, 1 - _STUCK], axis=0)
    table = np.clip(table, low - (high - low) / 2, high + (high - low) / 2)
    return (table - table.mean(axis=0)) / (table.std(axis=0) + TINY)


class _Particles:
    """Points of prior × likelihood^β, for an inverse temperature β."""

    def __init__(self, density: Density, count: int, aim: float | None, seed: list[int]) -> None:
        self.density, self.random = density, np.random.default_rng(seed)
        cube = density.start(count, int(self.random.integers(2**31)))
        self.z = np.clip(special.ndtri(self.random.permutation(cube)), -FARTHEST, FARTHEST)
        self.prior, self.likelihood = density.parts(self.z)
        # A higher aim can only shorten the steps, so it is held to what still moves.
        self.aim = _ACCEPTED if aim is None else np.clip(aim / 2, *_AIMS)
        self.beta, self.reach, self.fresh = 0.0, 0.5, 0.5  # the last is the share of fresh draws
        self.accepted, self.past, self.fits = np.zeros(count), [self.z], 0
        self.in_cube, self.worth = False, {False: 1.0, True: 0.0}  # that of a move, by `in_cube`
        if np.isfinite(self.likelihood).sum() < 4 * self.z.shape[1] + 4:
            raise FitError(
                "The posterior density is zero nearly everywhere. Check the priors and fixed values."
            )

    def temper(self) -> None:
        """Raise the inverse temperature as far as the particles can follow, and resample them."""
        alive = np.isfinite(self.likelihood)
        gains = self.likelihood[alive]

        def weights(step: float) -> np.ndarray:
            unscaled = np.exp(step * (gains - gains.max()))
            return unscaled / unscaled.sum()

        def spare(log_step: float) -> float:
            return 1 / np.sum(weights(np.exp(log_step)) ** 2) - _KEPT * len(gains)

        step = room = 1 - self.beta
        if spare(np.log(room)) < 0:
            step = np.exp(brentq(spare, _LEAST_LOG_STEP, np.log(room)))
        if self.beta <= _WIDENED:
            partway = weights(min(step, _WIDENED - self.beta))
            self.widened = self.z[alive][resampled(partway, len(alive))]
        self.beta = 1.0 if step == room else self.beta + step
        # Systematic resampling keeps relatives side by side, where diagnostics can see them.
        chosen = np.flatnonzero(alive)[resampled(weights(step), len(alive), self.random.random())]
        self.z, self.prior, self.likelihood = (
            x[chosen] for x in (self.z, self.prior, self.likelihood)
        )
        self.past = [self.z]

    def move(self, proposals: list[Proposal]) -> None:
        """One Metropolis step for each particle, by a proposal that the other half was fitted to."""
        fresh = self.random.random(len(self.z)) < self.fresh
        reach = self.reach * np.exp(self.random.standard_normal(len(fresh)))
        reach = np.where(fresh, 1.0, np.minimum(reach, _LONGEST))
        halves = zip(proposals[::-1], np.split(self.z, 2), np.split(reach, 2))
        moves = (proposal.move(z, half, self.random) for proposal, z, half in halves)
        moved, odds = map(np.concatenate, zip(*moves))
        prior, likelihood, inside = self.prior.copy(), self.likelihood.copy(), np.isfinite(odds)
        prior[inside], likelihood[inside] = self.density.parts(moved[inside])
        odds += prior - self.prior + self.beta * (likelihood - self.likelihood)
        self.accepted = np.exp(np.minimum(odds, 0))
        taken = self.random.random(len(odds)) < self.accepted
        self.z = np.where(taken[:, None], moved, self.z)
        self.prior[taken], self.likelihood[taken] = prior[taken], likelihood[taken]
        self.past = [*self.past, self.z][-_REMEMBERED:]
        near, far = taken[~fresh].mean(), taken[fresh].mean()
        self.reach = min(self.reach * np.exp(2 * (near - self.aim)), _LONGEST_MEAN)
        self.worth[self.in_cube] = (
            self.worth[self.in_cube] + max(far, near * self.reach**2 / 2)
        ) / 2
        self.fresh = np.clip(far / (far + near * self.reach**2 / 2 + ROUNDING), *_FRESH)

    def fitted(self, parts: int | None = None, straighten: bool = True) -> list[Proposal]:
        """A proposal from each half. Kinds take turns, since no one suits every posterior."""
        self.fits += 1
        self.in_cube = self.worth[True] > self.worth[False]
        if self.fits % _RETRY == 0 and self.worth[self.in_cube] < _GOOD_ENOUGH:
            self.in_cube = not self.in_cube
        in_cube, unskew = self.density.bounded & self.in_cube, not self.in_cube
        parts = parts or _PARTS[self.fits % len(_PARTS)]
        states = np.stack(self.past, axis=1)  # (particle, state, coordinate)
        return [
            Proposal.fitted_to(
                half, in_cube, parts, len(states) // 2, self.random, straighten, unskew
            )
            for half in states.reshape(2, -1, states.shape[-1])
        ]

    def mix(self, enough: float, most: int, least: int = 1) -> None:
        """Move until the particles have forgotten their start. `memory` is what they still recall."""
        start = _standardised(self._features())
        for count in range(most):
            if count % _REFIT == 0:
                proposals = self.fitted()
            self.move(proposals)
            if count + 1 >= min(least, most):
                self.memory = np.mean(start * _standardised(self._features()), axis=0).max()
                if self.memory < enough:
                    return

    def state(self) -> np.ndarray:
        """Each particle's place, its log-density, its last chance of moving, and `memory`."""
        stats = self.prior + self.likelihood, self.accepted, np.full(len(self.z), self.memory)
        return np.column_stack([self.z, *stats])

    def free(self, first: Population) -> None:
        """Move on while some particles have not moved at all. They may be a small mode.

        Straightening the bulk distorts such a mode, so these proposals are plain mixtures.
        """
        for count in range(_MOST_FREEING):
            if (self.z == first).all(axis=1).mean() <= _STUCK:
                return
            if count % _REFIT == 0:
                proposals = self.fitted(max(_PARTS), straighten=False)
            self.move(proposals)

    def settle(self, most: int) -> float:
        """Move for ever longer stretches, until one leaves the population as a whole as it was.

        Particles that change places may still be spreading, as into the neck of a funnel. Returns
        their last drift, in standard errors.
        """
        stretch = _FIRST_STRETCH
        while True:
            before = self._features()
            self.mix(_SETTLED, max(stretch, _MOST_MOVES), stretch)
            ranks = np.argsort(np.argsort(np.vstack([before, self._features()]), axis=0), axis=0)
            scores = special.ndtri((ranks + 0.5) / len(ranks))
            drift = np.abs(scores[: len(before)].mean(axis=0)).max() * np.sqrt(len(ranks))
            if drift < diagnostics.MOST_DRIFT or (stretch := 2 * stretch) > most:
                return float(drift)

    def _features(self) -> np.ndarray:
        """The coordinates, the likelihood, and their distances from the middle, which show tails."""
        values = np.column_stack([self.z, self.likelihood])
        return np.hstack([values, np.abs(values - np.median(values, axis=0))])

    def anneal(self, most: int, advance: Callable[[float], None]) -> float:
        """Go from the prior to the posterior, and settle there. Returns the last drift."""
        for _ in range(_MOST_STEPS):
            before = self.beta**0.25
            self.temper()
            advance(self.beta**0.25 - before)
            first = self.z
            self.mix(_ON_THE_WAY, _MOST_MOVES)
            drift = self.settle(most) if self.beta == 1 else None
            self.free(first)
            if drift is not None:
                return drift
        raise FitError("The posterior is too sharp to be reached. Check the observations' sd.")


def sample(density: Density, sampling: Sampling, title: str) -> Draws:
    """Draw from the posterior. The draws' `z` are normal scores, and they have no `values`.

    The chains hold the populations in turn. A lone chain holds two, which R-hat splits it into.
    """
    dimension, wanted = len(density.bounded), sampling.draws or DEFAULT_DRAWS
    sampling.check_size(dimension)
    count = min(_PARTICLES * math.ceil(dimension / _COORDINATES), _MOST_PARTICLES)
    number = int(np.clip(sampling.chains, *_POPULATIONS))
    populations = [
        _Particles(density, count, sampling.target_accept, [sampling.seed, i])
        for i in range(number)
    ]
    most = max(sampling.warmup, _LEAST_WARMUP)

    def settled(particles: _Particles) -> float:
        return particles.anneal(most, lambda share: advance(round(100 * share)))

    def draw(particles: _Particles) -> np.ndarray:
        particles.mix(_SETTLED, most)
        return particles.state()

    with task(title, 100 * number) as advance:
        drifts = side_by_side(settled, populations)
    states = [[particles.state() for particles in populations]]
    while True:
        while len(states) * count * number < sampling.chains * wanted:
            states.append(side_by_side(draw, populations))
        # Each particle's states follow each other, so that the ESS sees any memory.
        flat = np.moveaxis(np.array(states), 0, 2).reshape(-1, dimension + 3)
        total = sampling.chains * wanted
        drawn = flat[np.arange(total) * len(flat) // total].reshape(sampling.chains, wanted, -1)
        if sampling.draws or wanted >= MOST_DRAWS or diagnostics.mixed(drawn[..., :dimension]):
            break
        wanted *= 2
    named = dict(
        zip(("lp", "acceptance_rate", "memory"), np.moveaxis(drawn[..., dimension:], -1, 0))
    )
    named["drift"] = np.full(drawn.shape[:2], max(drifts))
    named["diverging"] = np.zeros(drawn.shape[:2], dtype=bool)
    widened = np.vstack([particles.widened for particles in populations])
    return Draws(values={}, stats=named, z=drawn[..., :dimension], widened=widened)
