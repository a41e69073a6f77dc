"""What the runs themselves say against any model of them."""

import numpy as np

from stilt_bayes.emulator import refitting
from stilt_bayes.emulator.core import Emulator
from stilt_bayes.ensemble.runs import BY_POSITION, Runs

_DECADES = 100.0  # the ratio of an input's ends
_LEAST_RUNS = 8


def scales(runs: Runs) -> list[str]:
    """Notes on inputs that are spread over decades, and on output that presses against zero."""
    notes, space = [], runs.space
    for i in space.active:
        low, high, middle = space.lower[i], space.upper[i], np.median(runs.x[:, i])
        if not space.text[i] and 0 < _DECADES * low < high and middle < 0.15 * high:
            notes.append(
                f"The input {space.names[i]!r} is spread over {np.log10(high / low):.0f} decades. If it acts "
                "by its order of magnitude, put its logarithm in the design, for a far better fit."
            )
    varying = runs.y[:, np.ptp(runs.y, axis=0) > 0]
    if varying.min() >= 0 and np.mean(varying < 0.02 * np.sqrt(varying.var(axis=0).mean())) > 0.1:
        notes.append(
            "The output is never negative and often near zero, but predictions can be negative. Fit its "
            "logarithm or its root if that matters."
        )
    return notes


def pairing(emulator: Emulator) -> list[str]:
    """A warning, where runs were paired by position and the inputs then explain next to nothing."""
    runs = emulator.ensemble
    if len(runs) < _LEAST_RUNS or not any(note.startswith(BY_POSITION) for note in runs.notes):
        return []
    mean = refitting.left_out(emulator.pooled, np.arange(len(runs)))[0]
    if not np.mean((runs.y - mean) ** 2) > 0.8 * runs.y.var(axis=0).mean():
        return []
    return [
        "The inputs explain next to nothing of the output, and the runs were paired by position. Check "
        "that the design's rows are in the output's order, or give both run ids."
    ]
