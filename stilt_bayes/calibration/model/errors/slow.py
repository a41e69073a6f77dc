"""The slow error: a smooth curve over time, the controls and space (Kennedy and O'Hagan 2001)."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from stilt_bayes.calibration.model.errors.term import (
    Circumstances,
    ErrorTerm,
    LogNormalPrior,
    of_variables,
)
from stilt_bayes.gp.kernels import matern52, squared_distance
from stilt_bayes.gp.runtime import Array, Numeric
from stilt_bayes.inference.problem import Values
from stilt_bayes.models.common.surrogate import Parameters
from stilt_bayes.observations.discrepancy import Locations
from stilt_bayes.support.arrays import ROUNDING, SMALL

# Its sd in yardsticks, and the spread of that. In a series other terms share the error, and the record
# itself tells how large it is. Without a time little does, so the prior is the more cautious.
_IN_SERIES, _ALONE = (0.07, 1.5), (0.3, 1.0)
# Its ranges are half the observed span, a quarter of a field's extent and half of a control's range, each
# to within a factor of two.
_SPACE_RANGE, _CONTROL_RANGE, _RANGE_SPREAD = 0.25, 0.5, 0.7


class Slow(ErrorTerm):
    """A Gaussian process with a Matérn 5/2 covariance within each variable, and none between them."""

    size = "discrepancy_sd"
    idle: ClassVar = {
        size: SMALL,
        "discrepancy_range": 1.0,
        "space_range": 1.0,
        "control_range": 1.0,
    }

    def priors(self, case: Circumstances) -> dict[str, LogNormalPrior]:
        if not case.is_imperfect:
            return {}
        median, spread = _IN_SERIES if case.is_timed else _ALONE
        priors = {self.size: LogNormalPrior(median * case.yardstick, spread)}
        if case.is_timed or np.ptp(case.seen.elapsed):
            span = float(case.premises.span[case.index])
            priors["discrepancy_range"] = LogNormalPrior(span / 2, _RANGE_SPREAD)
        if case.discrepancy.has_places:
            priors["space_range"] = LogNormalPrior(_SPACE_RANGE, _RANGE_SPREAD)
        if len(case.seen.groups()[0]) > 1:
            priors["control_range"] = LogNormalPrior(_CONTROL_RANGE, _RANGE_SPREAD, shared=True)
        return priors

    @classmethod
    def sd_at(cls, values: Parameters, at: Locations) -> Array:
        """At some places."""
        return at.amplitude * of_variables(values, cls.size, at.variable)

    @classmethod
    def covariance(cls, values: Parameters, a: Locations, b: Locations) -> Array:
        """Between some places and others."""
        return cls.sd_at(values, a)[:, None] * cls.sd_at(values, b) * _correlation(values, a, b)

    @classmethod
    def paths(
        cls, values: Parameters, supports: Locations, normals: Array, *places: Locations
    ) -> list[Array]:
        """The same samples (sample, row) at several sets of places, from normals (sample, support)."""
        matrix = _correlation(values, supports, supports)
        root = jnp.linalg.cholesky(matrix + ROUNDING * jnp.eye(len(matrix)))
        weights = solve_triangular(root, normals.T, lower=True, trans=1).T
        return [
            weights @ _correlation(values, supports, at) * cls.sd_at(values, at) for at in places
        ]

    def sd(self, draws: Values) -> Numeric:
        return draws[self.size]

    def words(self, draws: Values, case: Circumstances) -> str:
        return f"{case.amount(self.sd(draws))} is smooth"


def _correlation(values: Parameters, a: Locations, b: Locations) -> Array:
    def scaled(at: Locations) -> Array:
        time = at.time / of_variables(values, "discrepancy_range", at.variable)
        controls = at.controls / values.get("control_range", 1.0)
        position = at.position / of_variables(values, "space_range", at.variable)[:, None]
        return jnp.column_stack([time, controls, position])

    return (a.variable[:, None] == b.variable) * matern52(squared_distance(scaled(a), scaled(b)))
