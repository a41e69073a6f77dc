"""What a study runs: how many runs in each round, and the first of them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from stilt_bayes.analysis.latin_hypercube import latin_hypercube
from stilt_bayes.ensemble.inputs.prior import InputPrior
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.models.common.model import LEAST_RUNS
from stilt_bayes.study.simulator.identity import digest
from stilt_bayes.support.arrays import TINY
from stilt_bayes.support.errors import InputError, check_count, listing

# The first design takes this share of the runs, but no more than so many for each input. It only has
# to show roughly where the posterior is.
_FIRST, _FIRST_AN_INPUT = 0.4, 12
_ROUNDS = 4  # among which the rest is shared. Each costs a fit and a calibration
_GROWTH = (
    0.5  # of the runs so far: a larger batch would spend a generous budget before it is needed
)
_STRETCH = 1.5  # of a batch: so much is run at once, sooner than leave a few runs for another round
MOST_BATCH = 256  # which leaves `suggest_runs` several candidates for each


@dataclass(frozen=True, eq=False)
class Plan:
    """The options of `study` that say which runs are made."""

    ranges: Mapping[str, Any]
    log: Sequence[str]
    where: tuple[str, ...]
    runs: int
    batch: int | None
    seed: int
    given: Runs | None  # the runs that the user already has

    def __post_init__(self) -> None:
        check_count("runs", self.runs)
        check_count("seed", self.seed, 0)
        if self.batch is not None and check_count("batch", self.batch) > MOST_BATCH:
            raise InputError(
                f"batch may be at most {MOST_BATCH}. More workers than that would idle."
            )
        if self.runs + len(self.given or ()) < self.least:
            raise InputError(
                f"An emulator of {len(self.names)} inputs needs at least {self.least} runs. Raise "
                "runs=: about twenty for each input is a good start."
            )
        if self.given is not None:
            theirs = [spelling.locate(name, self.given.inputs) for name in self.names]
            if None in theirs or len(theirs) != len(self.given.inputs):
                raise InputError(
                    f"ensemble= has the inputs {listing(self.given.inputs)}, and the ranges are of "
                    f"{listing(self.names)}. Give both the same."
                )

    @cached_property
    def prior(self) -> InputPrior:
        """As the ranges state it."""
        return InputPrior.of_ranges(self.ranges, self.log, self.where)

    @property
    def names(self) -> list[str]:
        """Those of the inputs, with any units in them."""
        return self.prior.space.names

    @property
    def least(self) -> int:
        """The fewest good runs that are worth a fit: more than a linear trend has terms."""
        return max(len(self.prior.drawn) + 2, LEAST_RUNS + 2)

    def digests(self) -> dict[str, str]:
        """Of each input's range, and of `where`."""
        marginals = zip(self.names, self.prior.marginals)
        categories = self.prior.space.categories
        by_input = {
            name: digest([replace(x, name="").to_arrays(), categories.get(name)])
            for name, x in marginals
        }
        return by_input | ({"where=": digest(self.where)} if self.where else {})

    @property
    def _first_size(self) -> int:
        total = self.runs + len(self.given or ())
        size = min(round(_FIRST * total), _FIRST_AN_INPUT * len(self.prior.drawn))
        return max(size, self.least)

    def spread(self, count: int, seed: int) -> pd.DataFrame:
        """Runs that fill the ranges, with the most central first."""
        table = latin_hypercube(self.ranges, count, log=self.log, where=self.where, seed=seed)
        ranks = table.rank().to_numpy()
        return table.iloc[np.argsort(np.abs(ranks - ranks.mean(axis=0)).sum(axis=1), kind="stable")]

    def first(self) -> pd.DataFrame:
        """A Latin hypercube, less the runs for which one of the user's can stand in."""
        table, space = self.spread(self._first_size, self.seed), self.prior.space
        if self.given is None:
            return table
        theirs = self.given.space.table(np.vstack([self.given.x, self.given.failed_x]))
        for name, words in space.categories.items():
            theirs = theirs[theirs.iloc[:, self.given.space.index(name)].isin(words)]
        if theirs.empty:
            return table
        new, old = (
            self.prior.to_cube(np.maximum(space.parse(x)[0], self._floor)) for x in (table, theirs)
        )
        distances, spacing = cdist(new, old), np.median(np.sort(cdist(new, new))[:, 1])
        rows, columns = linear_sum_assignment(np.minimum(distances, spacing))
        needed = ~np.isin(range(len(table)), rows[distances[rows, columns] < spacing])
        # The others may all lie where runs fail, so the central one shows that the simulator works.
        needed[0] = needed.any()
        return table[needed]

    @property
    def _floor(self) -> np.ndarray:
        return np.array([TINY if marginal.log else -np.inf for marginal in self.prior.marginals])

    def batch_after(self, spent: int) -> int:
        """The size of the next batch, after so many runs."""
        left, known = self.runs - spent, spent + len(self.given or ())
        if self.batch is not None:
            return min(self.batch, left)
        share = (self.runs + len(self.given or ()) - self._first_size) / _ROUNDS
        size = min(math.ceil(share), math.ceil(_GROWTH * known), MOST_BATCH)
        return left if left < min(_STRETCH * size, MOST_BATCH) else min(max(size, 1), left)

    def as_stated(self, table: pd.DataFrame) -> pd.DataFrame:
        """Runs in an ensemble's terms, under the names and the spellings of the ranges."""
        restated = table.iloc[:, [spelling.position("input", x, list(table)) for x in self.names]]
        restated = restated.set_axis(self.names, axis=1)
        for name, words in self.prior.space.categories.items():
            restated[name] = restated[name].map({spelling.tidy_word(word): word for word in words})
        return restated.dropna()
