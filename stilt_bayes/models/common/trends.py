"""A linear trend: its terms, and which inputs enter it."""

from collections.abc import Iterable
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.runtime import Array, Either, pytree
from stilt_bayes.support.errors import InputError, listing

_COLLINEAR = 1e-6  # the share of a term that the others leave, where it is only their rounding


@pytree
class LinearTerms:
    """Trend terms (x[:, columns] − centre) / width, after a column of ones."""

    columns: Array
    centre: Array
    width: Array

    @classmethod
    def of(cls, x: np.ndarray, columns: ArrayLike) -> Self:
        """Terms for some columns of a design, each with mean 0 and range 1 over the runs."""
        columns = np.asarray(columns, dtype=int).reshape(-1)
        return cls(columns, x[:, columns].mean(axis=0), np.ptp(x[:, columns], axis=0))

    def __call__(self, x: Either) -> Either:
        """(q, m) to (q, 1 + terms), for NumPy and for JAX arrays alike."""
        terms = (x[:, self.columns] - self.centre) / self.width
        xp = terms.__array_namespace__()
        return xp.concat([xp.ones((len(x), 1)), terms], axis=1)


def to_raw_units(centre: Array, width: Array) -> np.ndarray:
    """The matrix that turns coefficients of 1 and (x − centre) / width into those of 1 and x."""
    matrix = np.diag(np.r_[1.0, 1 / width])
    matrix[0, 1:] = -centre / width
    return matrix


def independent_columns(basis: Array) -> list[int]:
    """The columns, taken in order, that are not combinations of earlier ones."""
    kept: list[int] = []
    span = np.empty((len(basis), 0))
    for i, column in enumerate(basis.T):
        rest = column - span @ (span.T @ column)
        rest -= span @ (span.T @ rest)
        if np.linalg.norm(rest) > _COLLINEAR * np.linalg.norm(column):
            kept.append(i)
            span = np.column_stack([span, rest / np.linalg.norm(rest)])
    return kept


def choose_trend(
    ensemble: Runs, trend: str | Iterable[str] | None, spare_runs: int
) -> tuple[np.ndarray, bool, list[str]]:
    """The trend's positions among the varying inputs, whether it has time, and notes.

    The inputs are left out unless `spare_runs` runs remain beyond the number of terms.
    """
    space, timed = ensemble.space, ensemble.y.shape[1] > 1
    names, notes = space.active_names, []
    if trend is None or (isinstance(trend, str) and trend == "linear"):
        wanted = [name for name in names if name not in space.categories]
    else:
        terms = ([] if trend == "constant" else [trend]) if isinstance(trend, str) else list(trend)
        known = list(dict.fromkeys([*space.names, "time"]))
        chosen = [known[spelling.position("trend term", term, known)] for term in terms]
        wanted = [name for name in names if name in chosen]
        has_time = "time" in chosen and "time" not in space.names
        if has_time and not timed:
            raise InputError('The output has a single time, so leave "time" out of the trend.')
        timed = has_time
        if text := [name for name in wanted if name in space.categories]:
            raise InputError(f"The input {listing(text)} is text, so leave it out of the trend.")
    x = ensemble.x[:, space.active]
    columns = np.array([names.index(name) for name in wanted], dtype=int)
    if len(columns) and len(x) < len(columns) + 1 + spare_runs:
        notes.append(
            f"{len(x)} runs are too few for a trend in {len(columns)} inputs, so the trend is "
            "simpler and leaves the inputs out."
        )
        columns = columns[:0]
    kept = [i - 1 for i in independent_columns(LinearTerms.of(x, columns)(x))[1:]]
    if len(kept) < len(columns):
        lost = listing(names[i] for i in np.delete(columns, kept))
        notes.append(f"The trend leaves out {lost}, which is collinear with other inputs.")
    return columns[kept], timed, notes
