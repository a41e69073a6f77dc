"""Wild runs: those that the others cannot begin to explain."""

from dataclasses import replace

import numpy as np

from stilt_bayes.views.pilot import Pilot


def tamed(pilot: Pilot, y: np.ndarray) -> Pilot:
    """The pilot without wild runs, of which there may be a tenth. It is fitted to `y` already."""

    def misses(own: Pilot) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each run's error: over the runs' sd, and raw and standardised over the others' usual."""
        raw = np.sqrt(np.mean((y - own.predict(y)) ** 2, axis=1))
        standardised = raw / np.sqrt(own.variances())
        usual = [np.quantile(x[own.trusted], 0.85) + 1e-100 for x in (raw, standardised)]
        return (
            raw / np.sqrt(y[own.trusted].var(axis=0).mean()),
            raw / usual[0],
            standardised / usual[1],
        )

    least = pilot.trusted.sum() - pilot.trusted.sum() // 10
    while (room := int(pilot.trusted.sum() - least)) > 0 and np.ptp(y[pilot.trusted], axis=0).any():
        surprise, used = misses(pilot)[2] * pilot.trusted, pilot.trusted.copy()
        used[[i for i in np.argsort(-surprise)[: -(-room // 2)] if surprise[i] > 2.5]] = False
        if (used == pilot.trusted).all() or not np.ptp(y[used], axis=0).any():
            break
        size, raw, standardised = misses(replace(pilot, trusted=used).fitted(y))
        wild = pilot.trusted & ~used & (size > 1) & (raw > 10) & (standardised > 10)
        if not wild.any():
            break
        pilot = replace(pilot, trusted=pilot.trusted & ~wild).fitted(y)
    return pilot
