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


def without_outliers(gp: ScreeningGP, y: np.ndarray) -> ScreeningGP:
    """The screening GP without outliers, of which there may be a tenth. It is fitted to `y` already."""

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

    least = gp.trusted.sum() - gp.trusted.sum() // _MOST
    while (room := int(gp.trusted.sum() - least)) > 0 and np.ptp(y[gp.trusted], axis=0).any():
        surprise, used = misses(gp)[2] * gp.trusted, gp.trusted.copy()
        used[
            [i for i in np.argsort(-surprise)[: math.ceil(room / 2)] if surprise[i] > _SUSPECT]
        ] = False
        if (used == gp.trusted).all() or not np.ptp(y[used], axis=0).any():
            break
        size, raw, standardised = misses(replace(gp, trusted=used).fitted(y))
        outliers = gp.trusted & ~used & (size > 1) & (raw > _OUTLIER) & (standardised > _OUTLIER)
        if not outliers.any():
            break
        gp = replace(gp, trusted=gp.trusted & ~outliers).fitted(y)
    return gp
