"""The implausibility above which a point is ruled out, from those of held-out runs.

Each held-out run plays the real system: its own inputs are the truth, and its output with noise is
observed. The cutoff is what 99% of these implausibilities stay under.
"""

import numpy as np
from scipy import special

from stilt_bayes.calibration.expected import Expected
from stilt_bayes.history_matching.tolerance import Tolerance
from stilt_bayes.support.arrays import spaced

RATE = 0.01  # at which the truth may be lost
LEAST = 3.0  # by the three-sigma rule (Pukelsheim 1994), which history matching usually takes
# So many trials put 40 beyond the cutoff. They are fewer where they would hold too many values.
_TRIALS, _LEAST_TRIALS, _VALUES = 4000, 500, 10_000_000
# The sd of the logarithm of the blur: this much, and this much more over the root of the runs.
_BLUR, _BLUR_OF_FEW = 0.15, 1.5
_INFLATIONS = (1.0, 1.5, 2.25, 3.4)  # steps of a half, finer than the runs could tell apart
_SHARPNESS = 8  # of the smooth step that counts a point as kept, so that no single run decides
_MOST_RUNS = 64  # that stand for the space, when inflations are compared


def largest(distances: np.ndarray, rank: int) -> np.ndarray:
    """Along the last axis, the largest value (1), the next (2), and so on."""
    return np.partition(distances, -rank, axis=-1)[..., -rank]


class Trials:
    """Held-out runs, observed as the real system was."""

    def __init__(self, expected: Expected, tolerance: Tolerance, rank: int, seed: int) -> None:
        seen, (actual, errors, sd) = expected.seen, expected.predictive.held_out_runs()
        self._actual, self._errors = actual @ seen.weights.T, errors @ seen.weights.T
        self._sd = expected.sd(sd[:, seen.columns])
        self._tolerance, self._rank = tolerance, rank
        random, runs = np.random.default_rng(seed), len(self._errors)
        count = int(np.clip(_VALUES // len(seen), min(runs, _LEAST_TRIALS), _TRIALS))
        # Each setting of the controls is another point, so it gets another run's error.
        settings, group = seen.groups()
        rows = np.stack([np.resize(random.permutation(runs), count) for _ in settings])[group].T
        # A new run may be missed by more than any of these few, so their errors are blurred in size.
        blur = np.exp((_BLUR + _BLUR_OF_FEW / np.sqrt(runs)) * random.standard_normal((count, 1)))
        errors = blur * np.take_along_axis(self._errors, rows, 0)
        self._misses = -errors - tolerance.sample(count, random)
        self._sizes = np.take_along_axis(self._sd, rows, 0)

    def implausibilities(self, inflation: float) -> np.ndarray:
        """Those of the truth, with the emulator's sd so many times as large."""
        return largest(self._tolerance.distance(self._misses, inflation * self._sizes), self._rank)

    def cutoff(self, inflation: float) -> float:
        """The cutoff that keeps the truth as often as is promised."""
        return max(LEAST, float(np.quantile(self.implausibilities(inflation), 1 - RATE)))

    def best_inflation(self) -> float:
        """The factor on the emulator's sd under which that cutoff rules out most.

        Heavy tails of the emulator's error call for a high cutoff, which would weaken also the
        observations at which it is accurate. A larger sd with a lower cutoff spares those.
        """
        some = spaced(len(self._errors), _MOST_RUNS)
        predicted, others = (self._actual - self._errors)[some], ~np.eye(len(some), dtype=bool)

        def kept(inflation: float) -> float:
            sd = inflation * self._sd[some]
            each = (self._tolerance.distance(predicted - x, sd) for x in self._actual[some])
            implausibility = np.array([largest(distances, self._rank) for distances in each])
            return float(
                special.expit(_SHARPNESS * (1 - implausibility / self.cutoff(inflation)))[
                    others
                ].mean()
            )

        return min(_INFLATIONS, key=kept)
