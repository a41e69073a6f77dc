"""One population of particles, on its way from the prior to the posterior."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import brentq

from stilt_bayes.inference import diagnostics
from stilt_bayes.inference.density import Density
from stilt_bayes.inference.history import History
from stilt_bayes.inference.mixing import drift_of, memory_of
from stilt_bayes.inference.moves import (
    HamiltonianMove,
    Hop,
    Move,
    Redraw,
)
from stilt_bayes.inference.peaks import Hops
from stilt_bayes.inference.proposal import FARTHEST
from stilt_bayes.inference.repertoire import Repertoire
from stilt_bayes.inference.transport import Population
from stilt_bayes.support.arrays import ROUNDING, TINY, resampled, spaced
from stilt_bayes.support.errors import FitError

# Their usual number; that for a hard posterior, whose shape they must show; and that beside gradients.
_PARTICLES, _MOST_PARTICLES, _LEAST_PARTICLES = 256, 1024, 128
_HARD = 20  # moves within one step of tempering, from which a posterior counts as hard
_KEPT = 0.5  # the share of the particles that a step of tempering leaves, effectively
# The greatest factor on the inverse temperature. Where the data narrow a single direction, the weights would
# allow one of 8, and the ridge's ends could not follow.
_FASTEST = 3.0
_ACCEPTED, _AIMS = 0.3, (0.1, 0.5)  # the acceptance rate of local steps, and the range of a user's
_MOST_STEPS, _MOST_MOVES = 200, 40  # of tempering, and within each
_FIRST_WAIT = 2  # turns at the posterior, before the first draw
STATS = "lp", "acceptance_rate", "memory"
# A particle is stuck once the others have made so many moves without it, which chance allows one in 150. More
# than this share of them get up to so many further tries.
_LONG_WAIT, _STUCK, _MOST_FREEING = 5.0, 0.02, 10
_LEAST_LOG_STEP = -700  # of the inverse temperature: about the least that a float holds
# The inverse temperature whose particles are kept too. They spread 1.4 times as far as a normal
# posterior, and much further where the emulator is unsure. They hold modes down to about a millionth.
_WIDENED = 0.5
_HOPS_A_MODE = 4  # that each particle tries, once the modes are known


class Particles:
    """Points of prior × likelihood^β, for an inverse temperature β."""

    moves: Iterator[None]  # each `next` makes one, at the present β
    accepted: np.ndarray  # each particle's last chance of moving
    memory: float  # the correlation with their start, after the last `mix`
    widened: Population
    states: list[np.ndarray]  # that were drawn

    def __init__(self, density: Density, target_accept: float | None, seed: list[int]) -> None:
        self.density, self.random = density, np.random.default_rng(seed)
        self.count = _PARTICLES
        places = density.start(self.count, int(self.random.integers(2**31)))
        self.z = np.clip(density.scores(self.random.permutation(places)), -FARTHEST, FARTHEST)
        self.prior, self.likelihood = density.parts(self.z)
        if np.isfinite(self.likelihood).sum() < _LEAST_PARTICLES / 4:
            raise FitError(
                "The posterior density is zero nearly everywhere. Check the priors and fixed values."
            )
        # A higher aim can only shorten the steps, so it is held to what still moves.
        aim = _ACCEPTED if target_accept is None else np.clip(target_accept / 2, *_AIMS)
        self.waited = np.zeros(self.count)  # by each for a move, in moves that the others have made
        self.beta, self.history = 0.0, History()
        self.kinds = Repertoire(density, aim, self.random)
        self.hop: Hop | None = None
        self.redraw = Redraw(density, aim, self.random) if density.discrete.any() else None

    def resume(self, z: Population) -> None:
        """Go on from about the widened posterior of a like problem, unless most of that is now ruled out."""
        z = np.clip(z[spaced(len(z), self.count)], -FARTHEST, FARTHEST)
        prior, likelihood = self.density.parts(z)
        if np.mean(alive := np.isfinite(likelihood)) < _KEPT:
            return
        kept = resampled(alive, self.count)
        self.z, self.prior, self.likelihood = z[kept], prior[kept], likelihood[kept]
        self.beta = _WIDENED
        self.history.add(self.z, self.likelihood, self.beta)
        self.moves = self._moves()
        self.mix(_MOST_MOVES, is_for_a_draw=False)

    def temper(self) -> None:
        """Raise the inverse temperature as far as the particles can follow, and resample them."""
        alive = np.isfinite(self.likelihood)
        gains = self.likelihood[alive]

        def weights(step: float) -> np.ndarray:
            unscaled = np.exp(step * (gains - gains.max()))
            return unscaled / unscaled.sum()

        def spare(log_step: float) -> float:
            return 1 / np.sum(weights(np.exp(log_step)) ** 2) - _KEPT * len(gains)

        step = room = min(1 - self.beta, (_FASTEST - 1) * self.beta or 1.0)
        if spare(np.log(room)) < 0:
            step = np.exp(brentq(spare, _LEAST_LOG_STEP, np.log(room)))
        if self.beta <= _WIDENED:
            partway = weights(min(step, _WIDENED - self.beta))
            self.widened = self.z[alive][resampled(partway, len(alive))]
        self.beta = 1.0 if step == 1 - self.beta else self.beta + step
        # Systematic resampling keeps relatives side by side, where diagnostics can see them.
        chosen = np.flatnonzero(alive)[resampled(weights(step), self.count, self.random.random())]
        self.z, self.prior, self.likelihood, self.waited = (
            x[chosen] for x in (self.z, self.prior, self.likelihood, self.waited)
        )
        self.history.add(self.z, self.likelihood, self.beta)

    def move(self, move: Move) -> None:
        """One Metropolis step for each particle."""
        moved, odds = move.propose(self.z)
        prior, likelihood, inside = self.prior.copy(), self.likelihood.copy(), np.isfinite(odds)
        prior[inside], likelihood[inside] = self.density.parts(moved[inside])
        odds = odds + prior - self.prior + self.beta * (likelihood - self.likelihood)
        chances = np.exp(np.minimum(odds, 0))
        taken = self.random.random(len(odds)) < chances
        if move in self.kinds.worths:
            jumps = chances @ (moved - self.z) ** 2 / (2 * len(odds) * self.z.var(axis=0) + TINY)
            self.kinds.record(move, jumps)
            self.accepted, self.waited = chances, ~taken * (self.waited + taken.mean())
        self.z = np.where(taken[:, None], moved, self.z)
        self.prior[taken], self.likelihood[taken] = prior[taken], likelihood[taken]
        move.adapt(taken)

    def _moves(self) -> Iterator[None]:
        """Move for as long as the caller goes on."""
        while True:
            move = self.kinds.next()
            move.fit(self.history)
            if self.hop is not None:
                self.move(self.hop)
            for _ in range(move.turn):
                self.move(move)
                if self.redraw is not None and isinstance(move, HamiltonianMove):
                    for _ in range(self.density.discrete.sum()):
                        self.move(self.redraw)
                self.history.add(self.z, self.likelihood, self.beta)
                yield

    def mix(self, most: int, least: int = 1, is_for_a_draw: bool = True) -> int:
        """Move until the particles have forgotten their start, and return the number of moves."""
        start = self._features()
        for count, _ in enumerate(self.moves, 1):
            self.kinds.widen(is_slow=least < count == _MOST_MOVES - 1)
            if count >= min(least, most):
                self.memory = memory_of(start, self._features())
                enough = self.kinds.best.settled if is_for_a_draw else self.kinds.best.on_the_way
                if self.memory < enough or count >= most:
                    break
        return count

    def _features(self) -> np.ndarray:
        """The coordinates, the likelihood, and their distances from the middle, which show tails."""
        # The prior's density breaks the ties of a likelihood that is flat.
        values = np.column_stack([self.z, self.likelihood + ROUNDING * self.prior])
        return np.hstack([values, np.abs(values - np.median(values, axis=0))])

    def _free(self) -> bool:
        """Move on while some particles are stuck. Returns whether they still are.

        They lie where the moves suit the posterior least, as at the end of a ridge. If they cannot follow the
        tempering they die out, and no move leads back there.
        """
        for _ in range(_MOST_FREEING):
            if np.mean(self.waited > _LONG_WAIT) <= _STUCK:
                return False
            next(self.moves)
        return True

    def anneal(self, advance: Callable[[float], None]) -> None:
        """Go from the prior to the posterior. `advance` is told each share of the way."""
        for _ in range(_MOST_STEPS):
            before = self.beta**0.25
            self.temper()
            advance(self.beta**0.25 - before)
            self.moves = self._moves()
            is_hard = self.mix(_MOST_MOVES, is_for_a_draw=False) >= _HARD
            is_hard |= self._free() or self.kinds.best.is_intricate
            if self.beta == 1:
                return
            if isinstance(self.kinds.best, HamiltonianMove):
                self.count = _LEAST_PARTICLES
            elif is_hard:
                most = _MOST_PARTICLES if self.kinds.best.is_intricate else 2 * _PARTICLES
                self.count = max(min(2 * self.count, most), self.count)
        raise FitError("The posterior is too sharp to be reached. Check the observations' sd.")

    def visit(self, hops: Hops) -> None:
        """Spread over some modes, and go on hopping between them."""
        self.hop = Hop(self.density, hops, self.random)
        for _ in range(_HOPS_A_MODE * int(hops.count)):
            self.move(self.hop)
        self.history.add(self.z, self.likelihood, self.beta)
        self.moves = self._moves()

    def settle(self, wanted: int, most: int) -> float:
        """Gather so many draws, and start again after a longer wait if the population drifted meanwhile.

        Particles that change places may still be spreading, as into the neck of a funnel. Returns their
        last drift. No wait is of more than `most` moves.
        """
        wait = _FIRST_WAIT * self.kinds.best.turn
        while True:
            self.mix(max(wait, _MOST_MOVES), wait)
            before, self.states = self._features(), [self._state()]
            self.draws(max(wanted, 2 * len(self.z)), most)
            drift = drift_of(before, self._features())
            is_settled = drift < diagnostics.MOST_DRIFT and self.memory < diagnostics.MOST_MEMORY
            if is_settled or (wait := 3 * wait) > most:
                return drift

    def _state(self) -> np.ndarray:
        stats = self.prior + self.likelihood, self.accepted, np.full(len(self.z), self.memory)
        return np.column_stack([self.z, *stats])

    def draws(self, wanted: int, most: int) -> np.ndarray:
        """The latest so many: each has the scores, and then `STATS`. They are at most `most` moves apart."""
        needed = math.ceil(wanted / len(self.z))
        while len(self.states) < needed:
            self.mix(most)
            self.states.append(self._state())
        # Each particle's states follow each other, so that the ESS sees any memory.
        flat = np.stack(self.states[-needed:], axis=1).reshape(needed * len(self.z), -1)
        return flat[spaced(len(flat), wanted)]
