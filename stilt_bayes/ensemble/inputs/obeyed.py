"""The relations that a design plainly obeys, though nobody stated them.

Each must hold in every run, and be far beyond what inputs that vary independently give by chance.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from stilt_bayes.ensemble.inputs.space import InputSpace
from stilt_bayes.support.arrays import ROUNDING, Points

_FALSE_ALARM = 0.005  # the most, over all the orders that are tried; and again over the sums
_LEAST_RUNS = 8  # beyond the number of inputs in a sum; and for whole numbers to be no accident
# An input follows from others if they leave this share of its sd. For a plain sum it may be as much
# as printing two digits leaves.
_EXACT, _PRINTED = 1e-3, 0.04
_TOTALS = (1.0, 100.0)  # that fractions and percentages stay within
_GRID = 8  # values: so few may be the levels of a factorial design, of an input that is continuous


def obeyed(x: Points, space: InputSpace) -> list[str]:
    """As texts for `where=`. `x` has the failed runs too, since those were meant to be run."""
    numeric = [int(i) for i in space.active if not space.text[i]]
    if len(x) < _LEAST_RUNS:
        return []
    whole = [f"whole({space.names[i]})" for i in _whole(x, numeric)]
    # An input with a few values is a switch, which goes with others by the plan of the experiment.
    varied = [i for i in numeric if len(np.unique(x[:, i])) > 3]
    equalities, tied = _equalities(x, varied, space)
    loose = [i for i in varied if i not in tied]
    return [*whole, *equalities, *_orders(x, varied, space), *_totals(x, loose, space)]


def _whole(x: Points, numeric: list[int]) -> Iterator[int]:
    values = {i: np.unique(x[:, i]) for i in numeric}
    sampled = any(len(levels) > len(x) / 2 and (levels % 1).any() for levels in values.values())
    for i, levels in values.items():
        if (levels % 1).any() or np.abs(levels).max() > 1 / ROUNDING:
            continue
        # Values such as 10, 20, 30 are a grid.
        if np.gcd.reduce(np.diff(levels).astype(int)) == 1 and (sampled or len(levels) > _GRID):
            yield i


def _chance_of_order(lower: np.ndarray, upper: np.ndarray) -> float:
    """The share of all ways to pair two inputs' values in which none is out of order.

    This is the exact p-value of a permutation test.
    """
    lower, upper = np.sort(np.unique([lower, upper], axis=1), axis=1)
    taken = np.arange(len(upper))
    return float(np.prod((np.searchsorted(lower, upper, "right") - taken) / (len(upper) - taken)))


def _orders(x: Points, inputs: list[int], space: InputSpace) -> Iterator[str]:
    tried = [
        (i, j)
        for i, j in itertools.permutations(inputs, 2)
        if space.lower[i] <= space.lower[j] < space.upper[i] <= space.upper[j]
        and space.units[i] == space.units[j]
    ]
    below = {(i, j) for i, j in tried if (x[:, i] <= x[:, j]).all() and (x[:, i] < x[:, j]).any()}
    for i, j in sorted(below):
        implied = any((i, k) in below and (k, j) in below for k in inputs)
        if not implied and _chance_of_order(x[:, i], x[:, j]) < _FALSE_ALARM / len(tried):
            sign = "<" if (x[:, i] < x[:, j]).all() else "<="
            yield f"{space.names[i]} {sign} {space.names[j]}"


def _equalities(x: Points, inputs: list[int], space: InputSpace) -> tuple[list[str], set[int]]:
    """Each input that is a linear function of those before it; and all inputs that take part."""
    equations, tied, others = [], set[int](), list[int]()
    x = np.unique(x, axis=0)
    centred = x - x.mean(axis=0)
    scaled = centred / np.where(x.std(axis=0) > 0, x.std(axis=0), 1)
    for i in inputs:
        slopes = np.linalg.lstsq(scaled[:, others], scaled[:, i])[0]
        left = np.std(scaled[:, i] - scaled[:, others] @ slopes)
        used = [j for j, slope in zip(others, slopes) if abs(slope) > max(2 * left, _EXACT)]
        if len(x) >= len(others) + _LEAST_RUNS and left < _PRINTED and used:
            exact = np.linalg.lstsq(centred[:, used], centred[:, i])[0]
            for coefficients, limit in ((np.sign(exact), _PRINTED), (exact, _EXACT)):
                rest = x[:, i] - x[:, used] @ coefficients
                if rest.std() < limit * x[:, i].std():
                    equations.append(_equation([*used, i], np.r_[-coefficients, 1], rest, space))
                    tied |= {*used, i}
                    break
        others += [] if i in tied else [i]
    return equations, tied


def _equation(inputs: list[int], slopes: np.ndarray, values: np.ndarray, space: InputSpace) -> str:
    """With its constant in as few digits as the values allow."""
    slack = values.std() + ROUNDING * np.abs(space.upper[inputs] * slopes).max()
    short = (0.0, *(float(f"{values.mean():.{digits}g}") for digits in range(1, 18)))
    constant = next(number for number in short if abs(number - values.mean()) <= slack)
    terms = (
        f"{'-' if slope < 0 else '+'} {'' if abs(slope) == 1 else f'{abs(slope):.10g} * '}{space.names[i]}"
        for i, slope in zip(inputs, slopes)
    )
    return f"{' '.join(terms).removeprefix('+ ')} == {constant:.15g}"


def _totals(x: Points, inputs: list[int], space: InputSpace) -> Iterator[str]:
    """Shares of a whole, of which the last is no input."""
    for total in _TOTALS:
        chosen: list[int] = []
        for i in sorted((i for i in inputs if space.lower[i] >= 0), key=lambda i: -space.upper[i]):
            if x[:, [*chosen, i]].sum(axis=1).max() <= total * (1 + ROUNDING):
                chosen.append(i)
            elif len(chosen) == 1:
                chosen = [i]
        # One that is too small to matter would only make the note longer.
        chosen = sorted(i for i in chosen if space.upper[i] > _PRINTED * total)
        room = total * (1 + ROUNDING) - x[:, chosen].sum(axis=1)
        chance = min((_chance_of_order(x[:, i], x[:, i] + room) for i in chosen), default=1)
        if chance < _FALSE_ALARM / max(len(inputs), 1) ** 2:
            yield f"{' + '.join(space.names[i] for i in chosen)} <= {total:g}"
