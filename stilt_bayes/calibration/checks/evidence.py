"""What each of several variables says of the inputs on its own, and whether they agree."""

import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats

from stilt_bayes.support.arrays import ROUNDING
from stilt_bayes.support.errors import listing

InputDraws = Float[np.ndarray, "draw input"]
_FALSE_ALARM = 0.002  # over all pairs of variables
_NARROWED = 0.8  # of the prior's sd: a variable that leaves more says little of an input


def conflicts(alone: Mapping[str, InputDraws], prior: InputDraws, names: list[str]) -> list[str]:
    """The variables whose own posteriors lie further apart than their widths allow."""
    pairs, messages = list(itertools.combinations(alone, 2)), {}
    for pair in pairs:
        a, b = (alone[name] / prior.std(axis=0) for name in pair)
        spread, apart = np.atleast_2d(np.cov(a.T) + np.cov(b.T)), a.mean(axis=0) - b.mean(axis=0)
        spread += ROUNDING * np.eye(len(spread))
        # Only directions that both variables narrow can show a difference.
        telling = max(np.sum(np.linalg.eigvalsh(spread) < 1), 1)
        if apart @ np.linalg.solve(spread, apart) > stats.chi2.isf(
            _FALSE_ALARM / len(pairs), telling
        ):
            i = int(np.argmax(apart**2 / spread.diagonal()))
            one, other = (alone[name][:, i].mean() for name in pair)
            messages[pair] = (
                f"{pair[0]} alone puts {names[i]} near {one:.3g}, and {pair[1]} near {other:.3g}"
            )
    if not messages:
        return []
    return [
        f"The variables conflict: {listing(messages.values(), 2)}. The joint answer is a compromise, or "
        "follows one of them. Check each one's unit, baseline and sd; if those are right, the "
        "simulator cannot match both."
    ]


def who_constrains(table: pd.DataFrame) -> list[str]:
    """A note from each input's posterior sd over its prior's, (input, variable)."""
    parts = []
    for name, row in table.iterrows():
        telling = row[row < _NARROWED].sort_values()
        parts += [f"{name} by {listing(telling.index, 3)}"] if len(telling) else []
    return [f"On their own, the variables constrain: {'; '.join(parts)}."] if parts else []
