"""Curve registration (Ramsay and Li 1998): each run's shift and stretch, and its shape in common time.

Time is counted in steps of the sorted record, as a share of its length. A run at time t stands at
(t − shift) / stretch on the common time axis.
"""

from types import ModuleType
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int

from stilt_bayes.gp.runtime import Array, Either, pytree
from stilt_bayes.support.arrays import ROUNDING, TINY, strided

# Which of the shift and the log of the stretch may differ between runs.
MOVES = {"shift": (True, False), "stretch": (False, True), "both": (True, True)}
_REACH = np.array([0.5, 1.1])  # of each
_FINE = 256  # times on which runs are compared
_MARGIN = 0.1  # of the runs' moves, by which a prediction may move further
# Of the template, and of Gauss-Newton steps to each: runs start near their best.
_ROUNDS, _STEPS = 3, 6
_GRID = {1: 121, 2: 41}  # moves that are tried along each axis, by the number of axes
# About the grid's spacing; and times the reach, that a move may end at.
_LONGEST_STEP, _OVERSHOOT = 0.03, 1.5
_NUDGE, _DAMPING = 1e-5, 1e-6  # of a finite difference, and of the normal equations
_UNSEEN = 1e-3  # the weight of a run where it lies outside its own record
_TYPICAL = 200  # runs, among which the first template is chosen
_LEAST_MISFIT = 1e-3  # so that the size of a move still counts among perfect fits


def cubic(rows: Either, at: Array, xp: ModuleType = np) -> Either:
    """Rows (q, n) or (1, n) at positions (q, m), by Catmull and Rom's spline. The ends are held."""
    last = rows.shape[1] - 1
    at = xp.clip(at, 0, last)
    cell = xp.clip(xp.floor(at), 0, last - 1).astype(int)
    ends = 3 * (rows[:, :1] - rows[:, 1:2]) + rows[:, 2:3], 3 * (rows[:, -1:] - rows[:, -2:-1])
    padded = xp.hstack([ends[0], rows, ends[1] + rows[:, -3:-2]])
    a, b, c, d = (xp.take_along_axis(padded, cell + i, axis=1) for i in range(4))
    s = at - cell
    return b + s / 2 * (c - a + s * (2 * a - 5 * b + 4 * c - d + s * (3 * (b - c) + d - a)))


def _registered(times: Array, moves: Array, xp: ModuleType = np) -> Array:
    return (times - moves[:, :1]) * xp.exp(-moves[:, 1:])


@pytree
class Registration:
    """Maps between series and tables. A table holds a shape, and then its two moves."""

    span: Float[Array, " 2"]  # of the common time axis
    weights: Float[Array, " 2"]  # of the moves in a table: how much they change a series
    rank: Int[Array, " column"]  # each column's place in time

    @classmethod
    def covering(cls, y: np.ndarray, moves: np.ndarray, order: np.ndarray) -> tuple[Self, int]:
        """The registration that covers these runs, and the length of a shape on it."""
        times = np.linspace(0, 1, len(order))
        ends = _registered(times[[0, -1]], moves)
        span = np.array([ends.min(), ends.max()]) + _MARGIN * np.ptp(ends, axis=0) * [-1, 1]
        slopes = np.gradient(y[:, order], times, axis=1)
        length = int(np.clip(np.ptp(span) * np.exp(moves[:, 1].max()), 1, 4) * len(order))
        weights = np.sqrt([np.mean(slopes**2) * length, np.mean((slopes * times) ** 2) * length])
        return cls(span, weights, np.argsort(order)), length

    def table(
        self, y: np.ndarray, moves: np.ndarray, length: int
    ) -> tuple[Float[np.ndarray, "run entry"], Bool[np.ndarray, "run entry"]]:
        """Series as tables, and the entries that lie outside a run's record, where its ends are held."""
        times = (
            np.linspace(self.span[0], self.span[1], length) * np.exp(moves[:, 1:]) + moves[:, :1]
        )
        shapes = cubic(y[:, np.argsort(self.rank)], times * (len(self.rank) - 1))
        gaps = np.pad(np.abs(times - 0.5) > 0.5 + ROUNDING, ((0, 0), (0, 2)))
        return np.hstack([shapes, moves * self.weights]), gaps

    def series(self, table: Array, xp: ModuleType = np) -> Array:
        """Tables as series."""
        shapes, moves = table[:, :-2], xp.clip(table[:, -2:] / self.weights, -3, 3)
        places = _registered(self.rank / (len(self.rank) - 1), moves, xp)
        share = (places - self.span[0]) / (self.span[1] - self.span[0])
        return cubic(shapes, share * (shapes.shape[1] - 1), xp)


def _unit(rows: np.ndarray) -> np.ndarray:
    rows = rows - rows.mean(axis=1, keepdims=True)
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + TINY)


class _Template:
    """The shape that the runs share, but for their level and their height."""

    def __init__(self, y: np.ndarray, moves: np.ndarray, heights: np.ndarray) -> None:
        """The mean of runs (run, time) on the common axis. `heights` holds their levels and gains."""
        registration, length = Registration.covering(y, moves, np.arange(y.shape[1]))
        table, gaps = (x[:, :-2] for x in registration.table(y, moves, length))
        gains = heights[:, 1:] * np.where(gaps, _UNSEEN, 1.0)
        sums = np.sum(gains * (table - heights[:, :1]), axis=0)
        self._shape = sums / (np.sum(gains * heights[:, 1:], axis=0) + TINY)
        self._span, self._times = registration.span, np.linspace(0, 1, y.shape[1])

    def __call__(self, moves: np.ndarray) -> np.ndarray:
        share = (_registered(self._times, moves) - self._span[0]) / np.ptp(self._span)
        return cubic(self._shape[None], share * (len(self._shape) - 1))

    def refine(
        self, y: np.ndarray, moves: np.ndarray, free: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The moves and the heights that fit each run best, by damped Gauss-Newton steps."""
        nudges = _NUDGE * np.eye(2)[free]
        for _ in range(_STEPS):
            shape = self(moves)
            slopes = [(self(moves + nudge) - shape) / _NUDGE for nudge in nudges]
            terms = np.stack([np.ones_like(y), shape, *slopes], axis=-1)
            gram = terms.mT @ terms
            gram += (_DAMPING * gram + _DAMPING**2) * np.eye(terms.shape[-1])
            coefficients = np.linalg.solve(gram, terms.mT @ y[..., None])[..., 0]
            gains = np.maximum(coefficients[:, 1:2], ROUNDING)
            moves = (
                moves
                + np.clip(coefficients[:, 2:] / gains, -_LONGEST_STEP, _LONGEST_STEP)
                @ np.eye(2)[free]
            )
            moves = np.clip(moves, -_OVERSHOOT * _REACH, _OVERSHOOT * _REACH)
        return moves, np.column_stack([coefficients[:, 0], gains])


def register(y: np.ndarray, kind: str) -> Float[np.ndarray, "run 2"]:
    """Each run's moves, for series with sorted columns."""
    free = np.array(MOVES[kind])
    y = cubic(y, np.linspace(0, y.shape[1] - 1, min(y.shape[1], _FINE))[None])
    y = (y - y.mean()) / y.std()
    units = _unit(y)
    some = units[strided(len(y), _TYPICAL)]
    typical = np.argmax(np.mean(units @ some.T, axis=1))
    template = _Template(y[[typical]], np.zeros((1, 2)), np.array([[0.0, 1.0]]))
    steps = [np.linspace(-r, r, _GRID[free.sum()]) if f else [0.0] for r, f in zip(_REACH, free)]
    grid = np.stack(np.meshgrid(*steps), axis=-1).reshape(-1, 2)
    # Of moves that fit about as well, such as by a whole period, the smallest is taken.
    cost = 1 + 0.5 * np.sum((grid / _REACH) ** 2, axis=1)
    for _ in range(_ROUNDS):
        misfit = 1 + _LEAST_MISFIT - units @ _unit(template(grid)).T
        moves, heights = template.refine(y, grid[np.argmin(misfit * cost, axis=1)], free)
        moves -= np.median(moves, axis=0)
        template = _Template(y, moves, heights)
    return template.refine(y, moves, free)[0]
