"""Which runs are withheld together."""

import numbers
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from stilt_bayes.ensemble.folds import deal
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.ensemble.labels.spelling import find_ids, repeated, tidy_ids
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.io.reader import is_path, read_table
from stilt_bayes.support.errors import InputError, check_count

DEFAULT_FOLDS = 5  # the usual compromise between the cost of refits and the runs that each lacks


@dataclass(frozen=True, eq=False)
class Split:
    """The options of `cross_validate` that choose the runs. By default each is left out in turn."""

    holdout: Table = None
    folds: int | None = None
    groups: Table = None
    seed: int = 0

    @property
    def chosen(self) -> int:
        """How many of the ways to split were given."""
        return sum(option is not None for option in (self.holdout, self.folds, self.groups))

    def within(self, whole: Runs, part: Runs) -> Self:
        """A split of all the runs, for a variable that may lack some."""
        at = pd.Index(part.ids).get_indexer(whole.ids)
        if self.holdout is not None:
            rows = at[np.atleast_1d(self.holdout)]
            return replace(self, holdout=rows[rows >= 0])
        return self if self.groups is None else replace(self, groups=np.ravel(self.groups)[at >= 0])

    def of(self, ensemble: Runs, together: bool = True) -> tuple[list[np.ndarray], str]:
        """The sets of runs that are withheld together, and the scheme in words.

        Replicates would give each other away, so they stay `together`, where there are any.
        """
        runs, sets = len(ensemble), ensemble.repeats if together else None
        if self.chosen > 1:
            raise InputError("Give only one of holdout=, folds= and groups=.")
        if self.holdout is not None:
            rows = np.atleast_1d(np.asarray(self.holdout))
            valid = rows.ndim == 1 and rows.dtype.kind in "iu" and 0 < rows.size < runs
            if not valid or rows.min() < 0 or rows.max() >= runs or repeated(rows):
                raise InputError(
                    f"holdout= needs distinct positions from 0 to {runs - 1}, and must leave some "
                    f"runs in; it got {self.holdout!r:.60}."
                )
            return [rows.astype(int)], "hold-out"
        if (folds := self.folds) is not None:
            if check_count("folds", folds, 2) > runs:
                raise InputError(f"{runs} runs cannot fill {folds} folds. Ask for fewer.")
            folds = folds if sets is None else min(folds, len(np.unique(sets)))
            words = "" if sets is None else " that keep alike runs together"
            return deal(np.arange(runs), folds, sets, self.seed), f"{folds} folds{words}"
        if self.groups is not None:
            codes, names = pd.factorize(np.ravel(self.groups), use_na_sentinel=False)
            if len(codes) != runs or len(names) < 2:
                raise InputError(
                    f"groups= needs a label for each of the {runs} runs, and two or more labels."
                )
            return [np.flatnonzero(codes == i) for i in range(len(names))], f"{len(names)} groups"
        if sets is None:
            return list(np.arange(runs)[:, None]), "leave-one-out"
        parts = [np.flatnonzero(sets == label) for label in np.unique(sets)]
        return parts, "leave-one-out, with alike runs together"


def outside_the_rest(ensemble: Runs, part: np.ndarray) -> np.ndarray:
    """Those of some runs that lie outside the range of all the others."""
    x, rest = ensemble.x[part], np.delete(ensemble.x, part, axis=0)
    beyond = ((x < rest.min(axis=0)) | (x > rest.max(axis=0))) & ~ensemble.space.text
    return part[beyond.any(axis=1)]


def group_labels(groups: Table, runs: Runs) -> Table:
    """A label for each run, where `groups` is a file of them or the size of consecutive groups."""
    if isinstance(groups, numbers.Integral):
        return np.arange(len(runs)) // check_count("The size of the groups", groups)
    if not is_path(groups):
        return groups
    if (table := read_table(groups)).shape[1] == 1:
        return table.iloc[:, 0].to_numpy()
    rows = find_ids(runs.ids, tidy_ids(table.iloc[:, 0]))
    if table.shape[1] > 2 or (rows < 0).any():
        raise InputError(f"{groups} needs two columns, run and group, with a row for every run.")
    return table.iloc[rows, 1].to_numpy()
