"""Outliers: those that the others cannot begin to explain."""

import math
from dataclasses import replace

import numpy as np

from stilt_bayes.support.arrays import SMALL
from stilt_bayes.views.screening import ScreeningGP

_MOST = 10  # one run in so many may be an outlier
_USUAL = 0.85  # the quantile of the errors that counts as usual: below any that outliers could be
# Times that: for a fit without the run to be tried, and for it to stay out.
_SUSPECT, _OUTLIER = 2.5, 10
# A group of outliers has fewer runs than a regime needs, and a fifth of all at most. It lies so many
# times further from a plain fit than any other run does.
_LARGEST_GROUP, _GROUP_SHARE, _GAP = 7, 5, 2.0
_REWEIGHTINGS, _RUNS_A_TERM = 15, 3  # of that fit, and the runs that it needs


def _distances(terms: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each run's distance from the regression that makes their sum least, which a few cannot pull."""
    roots = np.ones((len(y), 1))
    for _ in range(_REWEIGHTINGS):
        distances = np.linalg.norm(y - terms @ np.linalg.pinv(roots * terms) @ (roots * y), axis=1)
        roots = 1 / np.sqrt(distances[:, None] + np.median(distances) / 10 + SMALL)
    return distances


def _group(gp: ScreeningGP, y: np.ndarray) -> np.ndarray:
    """A mask of a few runs that stand apart together. Each explains the others, so none surprises."""
    rows, group = np.flatnonzero(gp.trusted), np.zeros(len(y), dtype=bool)
    if (most := min(_LARGEST_GROUP, len(rows) // _GROUP_SHARE)) < 2:
        return group
    terms = np.column_stack([np.ones(len(rows)), gp.z[rows]])
    distances = _distances(
        terms if len(rows) > _RUNS_A_TERM * terms.shape[1] else terms[:, :1], y[rows]
    )
    order = np.argsort(-distances)[: most + 1]
    gaps = distances[order[:-1]] / (distances[order[1:]] + SMALL)
    if (size := np.flatnonzero(gaps > _GAP).max(initial=0) + 1) > 1:
        group[rows[order[:size]]] = True
    return group


def without_outliers(gp: ScreeningGP, y: np.ndarray) -> ScreeningGP:
    """The screening GP without outliers, which may be one group, or a tenth. It is fitted to `y` already."""

    def misses(screen: ScreeningGP) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each run's error: over the runs' sd, and raw and standardised over the others' usual."""
        raw = np.sqrt(np.mean((y - screen.predict(y)) ** 2, axis=1))
        standardised = raw / np.sqrt(screen.variances())
        usual = [np.quantile(x[screen.trusted], _USUAL) + SMALL for x in (raw, standardised)]
        return (
            raw / np.sqrt(y[screen.trusted].var(axis=0).mean()),
            raw / usual[0],
            standardised / usual[1],
        )

    def confirmed(suspects: np.ndarray) -> np.ndarray:
        """Those that a fit without them misses by far."""
        used = gp.trusted & ~suspects
        if not suspects.any() or not np.ptp(y[used], axis=0).any():
            return suspects & False
        size, raw, standardised = misses(replace(gp, trusted=used).fitted(y))
        return suspects & (size > 1) & (raw > _OUTLIER) & (standardised > _OUTLIER)

    least = gp.trusted.sum() - gp.trusted.sum() // _MOST
    if (group := _group(gp, y)).any() and (confirmed(group) == group).all():
        gp = replace(gp, trusted=gp.trusted & ~group).fitted(y)
    while (room := int(gp.trusted.sum() - least)) > 0 and np.ptp(y[gp.trusted], axis=0).any():
        surprise, suspects = misses(gp)[2] * gp.trusted, np.zeros(len(y), dtype=bool)
        suspects[np.argsort(-surprise)[: math.ceil(room / 2)]] = True
        if not (outliers := confirmed(suspects & (surprise > _SUSPECT))).any():
            break
        gp = replace(gp, trusted=gp.trusted & ~outliers).fitted(y)
    return gp
