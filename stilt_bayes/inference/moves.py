"""The kinds of Metropolis move that particles take. Each tunes itself by how often it is accepted.

What is fitted to one half of a population moves the other half, so that no particle steers itself.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from jaxtyping import Bool

from stilt_bayes.inference.density import Density
from stilt_bayes.inference.hamiltonian import Trajectories
from stilt_bayes.inference.history import History
from stilt_bayes.inference.peaks import Hops
from stilt_bayes.inference.proposal import FARTHEST, Proposal, log_normal_density
from stilt_bayes.inference.transport import Population
from stilt_bayes.support.arrays import ROUNDING, spaced

_PARTS = (3, 8, 1)  # of the mixtures that take turns, since no one suits every posterior
_LONGEST, _LONGEST_MEAN = 0.99, 0.95  # of a local step and of their mean: at 1 it would draw afresh
# The range of the share of fresh draws, so that both they and the local steps stay measured.
_FRESH = (0.15, 0.85)
# A fit that gains so much log-density over a normal has found a thin curved ridge, a funnel or several modes.
# The ends of those are easily lost, so the particles are then brought to this correlation at each step.
_INTRICATE, _WITH_CARE = 1.5, 0.4
_GRADIENT_COST = 3.0  # in evaluations of the likelihood. It is 2 to 6
_GRADIENTS = 128  # that give the mass. Few directions are informed, so few are enough
_QUARTER_TURN = np.pi / 2  # the time after which a particle in a normal has forgotten its start
_MOST_LEAPS = 48  # of a trajectory. A longer one is too often lost near its end
# Of the logarithm of each particle's step, so that no trajectory always comes back on itself.
_STEP_SPREAD = 0.3
# This share of the steps is so much shorter. A particle where the posterior is thinnest moves by no other.
_CAUTIOUS, _SHORTER = 0.15, 0.4


class Move(ABC):
    """One kind. `aim` is the acceptance rate at which a random walk's steps should be."""

    turn = 5  # moves, after which it is fitted anew
    cost = 1.0  # of one, in evaluations of the likelihood
    # The correlation with their start to which it brings the particles: on the way, and before a draw.
    on_the_way, settled = 0.65, 0.25
    is_intricate = False  # whether it has found the posterior to be far from normal
    is_cut_short = False  # whether it gets less than half as far as it should

    def __init__(self, density: Density, aim: float, random: np.random.Generator) -> None:
        self.density, self.aim, self.random = density, aim, random

    def fit(self, history: History) -> None:  # noqa: B027  (some need no fit)
        """Prepare for a turn."""

    @abstractmethod
    def propose(self, z: Population) -> tuple[Population, np.ndarray]:
        """New points, and the log of their factor in the acceptance ratio."""

    def adapt(self, taken: Bool[np.ndarray, " particle"]) -> None:  # noqa: B027
        """Learn from which of those were taken."""


def _distinct(z: Population) -> int:
    """About how many independent points some are worth: a few are copies, and others are near ones."""
    return len(np.unique(z[:, -1])) // 2 + 1


def _gain_over_normal(proposal: Proposal, z: Population) -> float:
    """In log-density, at a typical one of some points that it was not fitted to."""
    log_det = np.linalg.slogdet(np.atleast_2d(np.cov(z.T)))[1]
    return np.median(proposal.log_density(z)) + (log_det + z.shape[1]) / 2


class FittedMove(Move):
    """Fresh draws from a density that is fitted to the normal scores, and local steps within it."""

    in_cube = False
    fits, reach, share_fresh = 0, 0.5, 0.7

    def fit(self, history: History) -> None:
        parts, in_cube = _PARTS[self.fits % len(_PARTS)], self.density.bounded & self.in_cube
        self.fits += 1
        halves = [history.recalled(half) for half in range(2)]
        self.proposals = [
            Proposal.fitted_to(z, in_cube, parts, _distinct(z), self.random, not self.in_cube)
            for z in halves
        ]
        self.is_intricate = _gain_over_normal(self.proposals[0], halves[1]) > _INTRICATE
        self.on_the_way = _WITH_CARE if self.is_intricate else Move.on_the_way

    def propose(self, z: Population) -> tuple[Population, np.ndarray]:
        self.fresh = self.random.random(len(z)) < self.share_fresh
        reach = self.reach * np.exp(self.random.standard_normal(len(z)))
        reach = np.where(self.fresh, 1.0, np.minimum(reach, _LONGEST))
        halves = zip(self.proposals[::-1], np.split(z, 2), np.split(reach, 2))
        moved, factors = zip(*(each.move(half, far, self.random) for each, half, far in halves))
        return np.concatenate(moved), np.concatenate(factors)

    def adapt(self, taken: np.ndarray) -> None:
        near, far = taken[~self.fresh].mean(), taken[self.fresh].mean()
        self.reach = min(self.reach * np.exp(2 * (near - self.aim)), _LONGEST_MEAN)
        self.share_fresh = np.clip(far / (far + near * self.reach**2 / 2 + ROUNDING), *_FRESH)


class FittedInCube(FittedMove):
    """The same, for the shares of the ranges. A ridge that runs into an end is straighter there."""

    in_cube = True


class HamiltonianMove(Move):
    """Trajectories along the gradient. They alone stay efficient with tens of coordinates."""

    turn, step = 2, 0.5
    on_the_way, settled = 0.75, 0.3  # since it is dear, and leaves no particle stuck

    def fit(self, history: History) -> None:
        recalled = (history.recalled(half) for half in range(2))
        self.halves = [
            Trajectories.fitted_to(self.density, z[spaced(len(z), _GRADIENTS)], history.latest.beta)
            for z in recalled
        ]

    def propose(self, z: Population) -> tuple[Population, np.ndarray]:
        time = _QUARTER_TURN * np.mean([half.crossing_time for half in self.halves])
        leaps = int(np.clip(math.ceil(time / self.step), 1, _MOST_LEAPS))
        self.cost, self.is_cut_short = (
            1 + _GRADIENT_COST * leaps,
            bool(2 * leaps * self.step < time),
        )
        steps = self.step * np.exp(_STEP_SPREAD * self.random.standard_normal(len(z)))
        steps *= np.where(self.random.random(len(z)) < _CAUTIOUS, _SHORTER, 1.0)
        halves = zip(self.halves[::-1], np.split(z, 2), np.split(steps, 2))
        moved, factors = zip(*(each.move(z, step, leaps, self.random) for each, z, step in halves))
        return np.concatenate(moved), np.concatenate(factors)

    def adapt(self, taken: np.ndarray) -> None:
        # A rejection wastes a whole trajectory, so it should be four times rarer than in a random walk.
        self.step = min(self.step * np.exp(1.5 * (taken.mean() - (3 + self.aim) / 4)), 1.0)


class Redraw(Move):
    """One discrete coordinate of each particle is drawn from its prior, since no gradient moves it."""

    def propose(self, z: Population) -> tuple[Population, np.ndarray]:
        which = self.random.choice(np.flatnonzero(self.density.discrete), len(z))
        moved = z.copy()
        moved[np.arange(len(z)), which] = self.random.standard_normal(len(z))
        return moved, log_normal_density(z) - log_normal_density(moved)


class Hop(Move):
    """To the like place in another mode."""

    def __init__(self, density: Density, hops: Hops, random: np.random.Generator) -> None:
        super().__init__(density, 0.0, random)
        self.hops = hops

    def propose(self, z: Population) -> tuple[Population, np.ndarray]:
        moved, searched = z.copy(), self.density.searched
        onward = self.random.integers(1, int(self.hops.count), len(z))
        moved[:, searched], factor = self.hops.carry(z[:, searched], onward)
        return moved, np.where(np.abs(moved).max(axis=1) < FARTHEST, factor, -np.inf)
