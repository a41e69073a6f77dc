"""Results of format 1 were made without held-out errors. They answer as they did then."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from jaxtyping import Float, PyTree

from stilt_bayes.analysis.propagate import Propagation
from stilt_bayes.calibration.expected import Expected
from stilt_bayes.calibration.posterior.calibration import Calibration
from stilt_bayes.calibration.posterior.projection import Projection
from stilt_bayes.emulator.results import Result
from stilt_bayes.gp.conditioning import Query
from stilt_bayes.gp.forecast import Forecast, Patterns
from stilt_bayes.gp.runtime import Array, pytree
from stilt_bayes.history_matching.match import HistoryMatch, Measure, measure_of
from stilt_bayes.history_matching.tolerance import Tolerance, rounding
from stilt_bayes.models.common.predictor import Predictor
from stilt_bayes.models.common.surrogate import Forecaster
from stilt_bayes.support import archive
from stilt_bayes.support.archive import Metadata

_PROJECTED_DRAWS, _MATCHED_DRAWS = 8, 16  # of an emulator's own posterior


@pytree
class _Corrected:
    """stilt's emulator, with the features that it cannot predict shrunk, and further errors."""

    inner: Forecaster
    centre: Float[Array, " column"]
    unskilled: Float[Array, "pattern column"]
    patterns: Float[Array, "pattern column"]

    def forecast(self, state: PyTree, query: Query) -> Forecast:
        forecast = self.inner.forecast(state, query)
        extra = replace(forecast.terms[0], along=Patterns(self.patterns))
        mean = forecast.mean - (forecast.mean - self.centre) @ self.unskilled.T @ self.unskilled
        return replace(forecast, mean=mean, terms=(*forecast.terms, extra))


class _Projection(Projection):
    def predictor(self) -> Predictor:
        joint, saved = self.predictive.thinned(_PROJECTED_DRAWS).joint, self.data
        if "correction_centre" not in saved:
            return joint
        parts = archive.values_of(archive.prefixed("correction_", saved))
        return joint.through(
            _Corrected(
                inner=joint.surrogate,
                centre=parts["centre"],
                unskilled=parts["unskilled"],
                patterns=parts["patterns"],
            )
        )


class _Calibration(Calibration):
    projection = _Projection


class _HistoryMatch(HistoryMatch):
    @cached_property
    def measure(self) -> Measure:
        thinned, seen = self.predictive.thinned(_MATCHED_DRAWS), self.observations
        expected = Expected(thinned, seen, thinned.joint, seen.weights, cancelling=1.0)
        tolerance = Tolerance(self.data["tolerance"].values + rounding(self.ensemble))
        return measure_of(expected, tolerance, self.settings["rank"], inflation=1.0)


class _Propagation(Propagation):
    def _draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        """It has only the samples that it holds."""
        samples = self.data["samples"].values
        return samples[np.resize(random.permutation(len(samples)), count)]


def class_of(kind: str, settings: Metadata) -> type[Result] | None:
    """The class of a result of format 1, even once it has been saved again; otherwise None."""
    if "held_out" in settings or "inflation" in settings:
        return None
    return {
        result_class.kind: result_class
        for result_class in (_Projection, _Calibration, _HistoryMatch, _Propagation)
    }.get(kind)
