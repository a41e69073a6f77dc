"""Which kind of move takes the next turn.

A move's worth is how far it takes the slowest coordinate, as a share of a fresh draw, for each evaluation.
Time is never measured, so that a seed gives the same draws on any machine.
"""

import numpy as np

from stilt_bayes.inference.density import Density
from stilt_bayes.inference.moves import FittedInCube, FittedMove, HamiltonianMove, Move

# The kind that is worth most takes the turns. Another gets one in so many, unless that worth is enough, or
# its own was less than this share of it.
_RETRY, _GOOD_ENOUGH, _HOPELESS = 4, 0.15, 0.2
# With fewer, gradients do not repay their compiling even on a hard posterior.
_SOME_COORDINATES = 10


class Repertoire:
    """The kinds that one population has tried, or is about to."""

    def __init__(self, density: Density, aim: float, random: np.random.Generator) -> None:
        self.density, self.aim, self.random, self.turns = density, aim, random, 0
        # What each is worth for each coordinate. The one that has waited longest comes first.
        self.worths: dict[Move, np.ndarray] = {}
        self._admit(by_gradients=density.has_many_inputs)

    def _admit(self, by_gradients: bool) -> None:
        """An untried kind is taken to be worth everything."""
        fitted = (FittedMove, FittedInCube)[: 1 + self.density.bounded.any()]
        for kind in (HamiltonianMove,) if by_gradients else fitted:
            if kind not in map(type, self.worths):
                self.worths[kind(self.density, self.aim, self.random)] = np.array([np.inf])

    def widen(self, is_slow: bool) -> None:
        """Admit the other kinds, if the particles move slowly or trajectories get nowhere."""
        if is_slow and len(self.density.bounded) >= _SOME_COORDINATES:
            self._admit(by_gradients=True)
        if self.best.is_cut_short:
            self._admit(by_gradients=False)

    def _worth(self, move: Move) -> float:
        return self.worths[move].min(initial=np.inf)

    @property
    def best(self) -> Move:
        return max(self.worths, key=self._worth)

    def record(self, move: Move, jumps: np.ndarray) -> None:
        """`jumps` is how far a move took each coordinate."""
        worth, before = jumps[~self.density.discrete] / move.cost, self.worths.pop(move)
        self.worths[move] = worth if np.isinf(before).any() else (before + worth) / 2

    def next(self) -> Move:
        """That of the next turn."""
        self.turns, best = self.turns + 1, self.best
        if self.turns % _RETRY or self._worth(best) > _GOOD_ENOUGH:
            return best
        return next(x for x in self.worths if self._worth(x) >= _HOPELESS * self._worth(best))
