"""What runs at the very same inputs show of a stochastic simulator's scatter."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float
from scipy import special

# Of the runs' sd. Less is rounding, as from threads that add up in another order.
_ROUNDING = 1e-4
_UNLUCKY = 0.005  # the chance that repeats lie so much closer together than is usual


def first_at_same_inputs(x: Float[np.ndarray, "run input"]) -> np.ndarray:
    """For each run, the position of the first that has its inputs."""
    _, first, groups = np.unique(x, True, True, axis=0)
    return first[groups.ravel()]


@dataclass(frozen=True, eq=False)
class RunScatter:
    """The variance among runs at the same inputs, pooled over all such sets."""

    variance: Float[np.ndarray, " column"]  # zero, where they agree
    repeats: int  # the runs beyond the first of each set: its degrees of freedom

    @classmethod
    def of(cls, x: Float[np.ndarray, "run input"], y: Float[np.ndarray, "run column"]) -> Self:
        first = first_at_same_inputs(x)
        repeats, squares = len(x) - len(np.unique(first)), np.zeros(y.shape[1])
        if not repeats:
            return cls(squares, 0)
        for run in np.flatnonzero(np.bincount(first) > 1):
            offsets = y[first == run] - y[run]
            squares += len(offsets) * offsets.var(axis=0)
        variance = squares / repeats
        return cls(variance * (variance > _ROUNDING**2 * y.var(axis=0)), repeats)

    @property
    def is_stochastic(self) -> bool:
        """Whether any repeats differ."""
        return bool(self.variance.any())

    @property
    def most(self) -> Float[np.ndarray, " column"]:
        """The greatest variance that so few repeats cannot rule out."""
        return self.variance * self.repeats / special.chdtri(self.repeats, 1 - _UNLUCKY)
