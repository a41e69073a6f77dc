"""The power on the likelihood of a stochastic simulator, which keeps its posterior from being too narrow.

The scatter is taken to be normal, with a covariance that a few runs have measured. The power has a factor
for each of those.

- Each run is a world whose inputs are known. Given its summaries, the likelihood should favour its own
  inputs among those of all runs. The power under which it does so best is a temperature (Guo et al. 2017).
  It is well under 1 where the scatter is far from normal, as in an epidemic that may start late.
- A covariance of r summaries from n runs moves an estimate by a further r / n of its variance (Dodelson
  and Schneider 2013).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg, special

from stilt_bayes.calibration.expected import Expected
from stilt_bayes.calibration.model.errors.factors import RUN_SCATTER_SPREAD
from stilt_bayes.gp.forecast import Patterns
from stilt_bayes.models.common.batches import Batches
from stilt_bayes.support.arrays import ROUNDING, TINY, spaced

_MOST_RUNS = 128  # that serve as worlds. The cost grows as their square
_POWERS = np.geomspace(0.02, 1, 30)
_SIZES = np.linspace(-5, 5, 41)  # of the factor on the scatter, in sds of its prior
_AS_GOOD = 0.5  # a log score so near the best is within one standard error of it
# A region of the posterior, and the share of worlds that it may miss.
_LEVEL, _MOST_MISSED = 0.95, 0.03
# A temperature. Chance alone hardly takes that of normal scatter under a half.
_FAR_FROM_NORMAL = 0.4


class Power(NamedTuple):
    """The power on a likelihood, and the factor of it that is for scatter which is not normal."""

    whole: float = 1.0
    temperature: float = 1.0

    @property
    def warnings(self) -> list[str]:
        """That no power makes up for all of that."""
        text = (
            "The simulator's scatter is far from normal, as where an outbreak may start late or die out. The "
            f"posterior is widened about {self.whole**-0.5:.1f} times for that, but it may still miss an "
            "unusual world. Check that runs at the best fit look like the observations, and start the "
            "simulator from an observed state if you can."
        )
        return [text] if self.temperature < _FAR_FROM_NORMAL else []


def likelihood_power(
    expected: Expected,
    maps: Float[np.ndarray, "summary column"],
    noise: Float[np.ndarray, " summary"],
) -> Power:
    """For some summaries of the observed columns, with white noise of these sds."""
    predictive, columns = expected.predictive, expected.seen.columns
    runs, some = predictive.runs, spaced(len(predictive.runs), _MOST_RUNS)
    mean, sd = Batches.points(expected.predictor, runs.x[some], _MOST_RUNS).mean_and_std()
    along = Patterns.of(predictive.patterns[:, columns], with_white=True)
    worlds = runs.y[some][:, columns] @ maps.T
    worlds += noise * np.random.default_rng(0).standard_normal(worlds.shape)
    logs, measured = [], []
    for expected_values, sizes in zip(mean @ maps.T, sd):
        scatter = (root := np.asarray(along.project(maps * sizes))) @ root.T
        factor = np.linalg.cholesky(
            scatter + np.diag(noise**2 + ROUNDING * scatter.diagonal() + TINY)
        )
        misses = linalg.solve_triangular(factor, (worlds - expected_values).T, lower=True)
        logs.append(
            _log_density(np.sum(misses**2, axis=0), len(maps)) - np.log(factor.diagonal()).sum()
        )
        # Where the noise is the greater, a summary's variance is known without any runs.
        measured.append(np.sum(linalg.solve_triangular(factor, root, lower=True) ** 2))
    temperature = _temperature(np.array(logs))
    return Power(temperature * len(runs) / (len(runs) + float(np.mean(measured))), temperature)


def _log_density(squares: np.ndarray, count: int) -> np.ndarray:
    """Of so many standard normal numbers with these sums of squares, whose common size is uncertain."""
    log_size = RUN_SCATTER_SPREAD * _SIZES[:, None]
    terms = -0.5 * _SIZES[:, None] ** 2 - 0.5 * squares * np.exp(-2 * log_size) - count * log_size
    return special.logsumexp(terms, axis=0)


def _temperature(logs: Float[np.ndarray, "inputs world"]) -> float:
    scores = np.array([np.trace(special.log_softmax(power * logs, axis=0)) for power in _POWERS])
    as_good = _POWERS[scores >= scores.max() - _AS_GOOD].max() >= _POWERS
    if as_good.all():
        return 1.0
    # The score suits the usual world. Where the scatter is not normal, unusual ones must be held too.
    likelier = logs > logs.diagonal()
    above = np.array(
        [np.sum(special.softmax(x * logs, axis=0) * likelier, axis=0) for x in _POWERS]
    )
    holds = np.mean(above > _LEVEL, axis=1) <= _MOST_MISSED
    return float(_POWERS[as_good & holds].max(initial=_POWERS[0]))
