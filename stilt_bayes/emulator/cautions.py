"""What the runs themselves say against any model of them."""

import numpy as np

from stilt_bayes.emulator import refitting
from stilt_bayes.emulator.core import Emulator
from stilt_bayes.support.notes import Kind, of_kind

_LEAST_RUNS = 8


def pairing(emulator: Emulator) -> list[str]:
    """A warning, where runs were paired by position and the inputs then explain next to nothing."""
    runs = emulator.viewed[-1]
    if len(runs) < _LEAST_RUNS or not of_kind(runs.notes, Kind.BY_POSITION):
        return []
    mean = refitting.left_out(emulator.pooled, np.arange(len(runs)))[0]
    if not np.mean((runs.y - mean) ** 2) > 0.8 * runs.y.var(axis=0).mean():
        return []
    return [
        "The inputs explain next to nothing of the output, and the runs were paired by position. Check "
        "that the design's rows are in the output's order, or give both run ids."
    ]
