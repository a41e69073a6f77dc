"""Where each withheld run's period mean, change, trend and peak fall among their samples."""

from contextlib import suppress

import numpy as np
import pandas as pd
from jaxtyping import Float

from stilt_bayes.emulator.core import Emulator
from stilt_bayes.ensemble.quantities import STANDARD, standard
from stilt_bayes.models.common.predictor import Batches, spaced
from stilt_bayes.support.errors import InputError
from stilt_bayes.validation.scores import Scores

_SAMPLES = 200
_PARTS = 5
_VALUES = 60_000  # of the runs that are scored
_LEAST_SCORED, _MOST_SCORED = 40, 400


def score_quantities(emulator: Emulator, scores: Scores) -> tuple[pd.DataFrame, int]:
    """A row for each quantity, and the number of runs that were scored."""
    order, most = scores.ensemble.columns.order, _VALUES // scores.ensemble.y.shape[1]
    some = spaced(len(scores.inside), int(np.clip(most, _LEAST_SCORED, _MOST_SCORED)))
    actual, mean, std = (x[some] for x in scores.arrays("actual", "mean", "std"))
    runs, random = scores.data["position"].values[some], np.random.default_rng(0)
    truth, rounding = standard(actual[:, order]), 1e-9 * scores.ensemble.y.std()

    def inside(samples: Float[np.ndarray, "sample run column"], rows: np.ndarray) -> np.ndarray:
        ends = [0.5 - scores.level / 2, 0.5 + scores.level / 2]
        lower, upper = np.quantile(standard(samples[..., order]), ends, axis=0, method="weibull")
        return (lower - rounding <= truth[rows]) & (truth[rows] <= upper + rounding)

    own, held_out = np.full((2, *truth.shape), np.nan)
    # A part's own errors have no say in the law by which it is scored.
    for rows in np.array_split(random.permutation(len(runs)), min(_PARTS, len(runs))):
        own[rows] = inside(mean[rows] + std[rows] * _shapes(emulator, runs[rows], random), rows)
        with suppress(InputError):
            law = emulator.held_out_without(runs[rows])
            held_out[rows] = inside(law.sample(mean[rows], std[rows] ** 2, _SAMPLES, random), rows)
    misses = np.mean((truth - standard(mean[:, order])) ** 2, axis=0)
    spread = standard(scores.ensemble.y[:, order]).var(axis=0) + rounding**2
    columns = {
        "explained": 1 - misses / spread,
        "coverage": own.mean(axis=0),
        "coverage_held_out": held_out.mean(axis=0),
    }
    return pd.DataFrame(columns, pd.Index(STANDARD, name="quantity")), len(runs)


def _shapes(emulator: Emulator, runs: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Errors of unit variance (sample, run, column), correlated as the model itself has them."""
    batches = Batches.withheld(emulator.pooled, runs)
    mean, std = batches.mean_and_std()
    return (batches.sample(_SAMPLES, random) - mean) / np.where(std > 0, std, np.inf)
