"""Where each withheld run's period mean, change, trend and peak fall among their samples."""

from contextlib import suppress

import numpy as np
import pandas as pd
from jaxtyping import Float

from stilt_bayes.ensemble.quantities import STANDARD, standard
from stilt_bayes.fits.fit import Fit
from stilt_bayes.gp.components import Components
from stilt_bayes.models.common.batches import Batches
from stilt_bayes.support.arrays import ROUNDING, spaced
from stilt_bayes.support.errors import InputError
from stilt_bayes.validation.scores import Scores

_SAMPLES = 200  # for each run: five beyond each end of a 95% interval
_PARTS = 5  # each costs learning the error model once
_VALUES = 60_000  # of the runs that are scored
_LEAST_SCORED, _MOST_SCORED = 40, 400  # runs, which give a coverage to 3% and to 1%
_FACTORS = (0.1, 10)  # by which samples may be stretched. A larger one is a variance of rounding


def score_quantities(fit: Fit, scores: Scores) -> tuple[pd.DataFrame, int]:
    """A row for each quantity, and the number of runs that were scored."""
    order, most = scores.ensemble.variable.order, _VALUES // scores.ensemble.y.shape[1]
    runs = scores.data["position"].values
    if fit.view.rows is not None:
        runs = pd.Index(fit.view.rows).get_indexer(runs)
    if not (some := np.flatnonzero(runs >= 0)).size:
        return pd.DataFrame(), 0
    some = some[spaced(len(some), int(np.clip(most, _LEAST_SCORED, _MOST_SCORED)))]
    actual, mean, std = (x[some] for x in scores.arrays("actual", "mean", "std"))
    runs, random = runs[some], np.random.default_rng(0)
    truth, rounding = standard(actual[:, order]), ROUNDING * scores.ensemble.y.std()

    def inside(
        samples: Float[np.ndarray, "sample run column"], mixture: Components, rows: np.ndarray
    ) -> np.ndarray:
        # Samples are of the closed form. They move to the mean and the sd that were validated.
        centre, variance = mixture.moments()
        factor = np.divide(
            std[rows], np.sqrt(variance), out=np.ones_like(centre), where=variance > 0
        )
        if not fit.rare.any():  # or else those allow for a rare regime, which the samples lack
            samples = mean[rows] + np.clip(factor, *_FACTORS) * (samples - centre)
        ends = [0.5 - scores.level / 2, 0.5 + scores.level / 2]
        lower, upper = np.quantile(standard(samples[..., order]), ends, axis=0, method="weibull")
        return (lower - rounding <= truth[rows]) & (truth[rows] <= upper + rounding)

    regimes = fit.pooled.regimes
    by_model, held_out = np.full((2, *truth.shape), np.nan)
    # A part's own errors have no say in the error model by which it is scored.
    for rows in np.array_split(random.permutation(len(runs)), min(_PARTS, len(runs))):
        batches = Batches.withheld(fit.pooled, runs[rows])
        mixture = batches.mixture()
        by_model[rows] = inside(batches.sample(_SAMPLES, random), mixture, rows)
        with suppress(InputError):
            model = fit.held_out_without(runs[rows]).model
            held_out[rows] = inside(model.sample(mixture, regimes, _SAMPLES, random), mixture, rows)
    misses = np.mean((truth - standard(mean[:, order])) ** 2, axis=0)
    spread = standard(scores.ensemble.y[:, order]).var(axis=0) + rounding**2
    columns = {
        "explained": 1 - misses / spread,
        "coverage": by_model.mean(axis=0),
        "coverage_held_out": held_out.mean(axis=0),
    }
    return pd.DataFrame(columns, pd.Index(STANDARD, name="quantity")), len(runs)
