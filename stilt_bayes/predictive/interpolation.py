"""Predictions between the times of the record."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from stilt_bayes.ensemble.axes import periods
from stilt_bayes.ensemble.axes.dates import parse_times
from stilt_bayes.ensemble.axes.time import TimeAxis
from stilt_bayes.ensemble.columns import Variable
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.gp.conditioning import Query
from stilt_bayes.gp.forecast import Along, Forecast, Patterns, rows_of
from stilt_bayes.gp.runtime import Array, pytree
from stilt_bayes.models.common.predictor import Predictor
from stilt_bayes.models.common.surrogate import Forecaster
from stilt_bayes.support import limits
from stilt_bayes.support.arrays import ROUNDING, SMALL
from stilt_bayes.support.errors import InputError


@pytree
class _Between:
    """The mean and the sd are linear between times, and errors keep their correlation."""

    inner: Forecaster
    weights: Float[Array, "time column"]

    def forecast(self, state: PyTree, query: Query) -> Forecast:
        at_record = self.inner.forecast(state, query)
        terms = tuple(replace(term, along=self._along(term.along)) for term in at_record.terms)
        gain = _mixed(self.weights, jnp.broadcast_to(at_record.gain, at_record.mean.shape))
        mean = _mixed(self.weights, at_record.mean)
        return replace(at_record, mean=mean, terms=terms, gain=gain, scatter=None)

    def _along(self, along: Along) -> Patterns:
        if along.diagonal().shape[0] == self.weights.shape[1]:
            rows = along.project(self.weights).T
        else:
            rows = _mixed(self.weights, rows_of(along))
        lengths = jnp.maximum(jnp.linalg.norm(rows, axis=0), SMALL)
        return Patterns(rows / lengths * _mixed(self.weights, jnp.sqrt(along.diagonal())[None]))


def axis_at(axis: TimeAxis | None, time: Table) -> TimeAxis:
    """Times that a user asks for, as an axis in the record's terms."""
    if axis is None:
        raise InputError("The output has no time to pick. Leave out time=.")
    given = parse_times(time)
    if not given.size:
        raise InputError("time= is empty. Give at least one time, or leave it out.")
    placed, record = axis.place(given), axis.elapsed(axis.labels)
    slack = ROUNDING * np.ptp(record)
    if (beyond := (placed < record.min() - slack) | (placed > record.max() + slack)).any():
        raise InputError(
            f"The time {given[beyond][0]} is outside the record, and an emulator knows nothing of "
            f"other times. Choose from {axis.span}."
        )
    limits.check_values((len(given), len(axis)), "The interpolation", "Ask for fewer times.")
    return TimeAxis(given, axis.unit)


def _mixed(weights: Array, rows: Array) -> Array:
    """Rows (k, column) at the new times. A field has all its places at each time."""
    return (weights @ rows.reshape(len(rows), weights.shape[1], -1)).reshape(len(rows), -1)


def weights_between(record: TimeAxis, wanted: TimeAxis) -> Float[np.ndarray, "wanted time"]:
    """The share of each time of the record in each wanted one."""
    times = record.elapsed(record.labels), record.place(wanted.labels)
    return periods.interpolation(*times).toarray()


def between(predictor: Predictor, record: Variable, wanted: Variable) -> Predictor:
    """A variable's predictor at other times within its record."""
    if record.axis is None or wanted.axis is None or wanted is record:
        return predictor
    wrapper = _Between(predictor.surrogate, weights_between(record.axis, wanted.axis))
    return predictor.through(wrapper, len(wanted))


def rows_between(rows: Array, record: Variable, wanted: Variable) -> Array:
    """The same for rows of values (k, column)."""
    if record.axis is None or wanted.axis is None or wanted is record:
        return rows
    return _mixed(weights_between(record.axis, wanted.axis), rows)


def patterns_between(patterns: Array, record: Variable, wanted: Variable) -> Array:
    """The same for the patterns of its errors' correlation."""
    rows = rows_between(patterns, record, wanted)
    return rows if rows is patterns else rows / np.maximum(np.linalg.norm(rows, axis=0), SMALL)
