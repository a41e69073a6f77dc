"""The series at one setting of the controls, given the observations and one draw of the posterior."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve, solve_triangular
from jaxtyping import Float, Int, PyTree

from stilt_bayes.calibration.model.kennedy_ohagan import CalibrationData, discrepancy_covariance
from stilt_bayes.calibration.model.parameters import of_variables
from stilt_bayes.gp.forecast import Forecast
from stilt_bayes.gp.programs import compiled
from stilt_bayes.gp.runtime import Array, pytree, static
from stilt_bayes.models.common.surrogate import Parameters
from stilt_bayes.observations.discrepancy import Locations
from stilt_bayes.support.arrays import ROUNDING


@pytree
class Subject:
    """What is projected."""

    point: Int[Array, ""]  # which of `CalibrationData.points`
    places: Locations  # where the series lies, for the discrepancy
    supports: Locations  # places that stand for all, and then the knots
    baselines: Float[Array, "anomaly column"]  # the weights of each mean that is taken off
    members: Float[Array, "anomaly column"]  # a mask of that variable's columns
    anchored: Float[Array, "anomaly 1"]  # whether it is taken off the discrepancy too
    real: bool = static()  # with the discrepancy

    def anomaly(self, series: Array, of_discrepancy: bool = False) -> Array:
        """Series (..., column) less their mean over the baseline."""
        return series - series @ self.baselines.T @ self._members(of_discrepancy)

    def correction(self, shared: Array, of_discrepancy: bool = False) -> Array:
        """What that adds to their variance, given their covariance (anomaly, column) with each mean."""
        of_baseline = jnp.sum(shared * self.baselines, axis=1, keepdims=True)
        return jnp.sum(self._members(of_discrepancy) * (of_baseline - 2 * shared), axis=0)

    def _members(self, of_discrepancy: bool) -> Array:
        return self.members * self.anchored if of_discrepancy else self.members


def case(data: CalibrationData, values: Parameters) -> tuple[CalibrationData, Forecast]:
    """One case, drawn by its probability given the observations, with the draw's own uniform variate.

    The data comes back with normal summaries alone, which say as much in that case.
    """
    cases, logs = data.forecasts(values)
    if len(logs) > 1:
        logs += jax.vmap(data.log_density, (None, 0))(values, cases)
    chosen = jnp.sum(values["uniform"] >= jnp.cumsum(jax.nn.softmax(logs))[:-1])
    each = jax.tree.map(lambda leaf: leaf[chosen], cases)
    return data.as_normal(values, each), each


def _discrepancy_roots(
    values: Parameters, subject: Subject, knots: Locations
) -> tuple[Array, Array]:
    """Roots (support, ·) of the discrepancy's covariance: along the series, and at the knots."""
    matrix = discrepancy_covariance(values, subject.supports, subject.supports)
    root = jnp.linalg.cholesky(matrix + ROUNDING * matrix * jnp.eye(len(matrix)))
    links = (discrepancy_covariance(values, subject.supports, at) for at in (subject.places, knots))
    along, at_knots = (solve_triangular(root, link, lower=True) for link in links)
    return along, at_knots


def _prior(
    data: CalibrationData, values: Parameters, each: Forecast, offsets: Array, subject: Subject
) -> tuple[Array, Array, Array]:
    """The series' mean and variance before the observations, and its covariance with the summaries."""
    series = each.mean[:, subject.point]
    spread = series - series.mean(axis=0)

    def cross(maps: Array, apart: Array) -> Array:
        within = jax.vmap(lambda one: one.cross(maps, subject.point))(each).mean(axis=0)
        return within + apart.T @ spread / len(spread)

    variance = jax.vmap(Forecast.variance)(each)[:, subject.point].mean(axis=0) + spread.var(axis=0)
    link, baselines = subject.anomaly(cross(data.maps, offsets)), subject.baselines
    if len(baselines):
        maps = jnp.zeros((len(data.maps), *baselines.shape)).at[subject.point].set(baselines)
        variance += subject.correction(cross(maps, spread @ baselines.T))
    if subject.real:
        at_knots = discrepancy_covariance(values, data.knots, subject.places)
        link += subject.anomaly(data.knot_maps @ at_knots, True)
        sd = of_variables(values, "discrepancy_sd", data.column_owners)
        variance += (sd * subject.places.amplitude) ** 2
        if len(baselines):
            root = _discrepancy_roots(values, subject, data.knots)[0]
            variance += subject.correction(baselines @ root.T @ root, True)
    return subject.anomaly(series.mean(axis=0)), variance, link


@compiled
def moments(
    model: CalibrationData, subject: Subject, draws: Parameters
) -> Float[Array, "draw 2 column"]:
    """For each draw of the posterior, the mean and the variance."""

    def one(values: Parameters) -> Array:
        data, each = case(model, values)
        expected, covariance, offsets = data.moments(values, each)
        mean, variance, link = _prior(data, values, each, offsets, subject)
        gain = cho_solve(cho_factor(covariance), link)
        variance = jnp.maximum(variance - jnp.sum(link * gain, axis=0), 0.0)
        return jnp.stack([mean + (data.summaries - expected) @ gain, variance])

    return jax.lax.map(one, draws)


@compiled
def paths(
    model: CalibrationData, subject: Subject, draws: Parameters, noise: PyTree
) -> Float[Array, "draw repeat column"]:
    """Joint samples. Each is drawn with its own summaries, and then moved by what those miss.

    This is Matheron's rule (Wilson et al. 2020).
    `noise` is led by (draw, repeat): a choice among the emulator's draws, and standard normal
    numbers for its error (point, rank), the discrepancy (support) and the noise (summary).
    """

    def one(draw: tuple[Parameters, PyTree]) -> Array:
        values, (which, for_error, for_discrepancy, for_noise) = draw
        data, each = case(model, values)
        _, covariance, offsets = data.moments(values, each)
        drawn = jax.vmap(lambda forecast: forecast.mean + forecast.errors(for_error))(each)
        series = drawn[which, jnp.arange(len(which))]
        summaries = jnp.einsum("qrn,kqn->kr", data.maps, series)
        summaries += data.noise(values, data.summary_owners) * for_noise
        series = subject.anomaly(series[:, subject.point])
        if "discrepancy_sd" in values:
            along, at_knots = _discrepancy_roots(values, subject, data.knots)
            summaries += for_discrepancy @ at_knots @ data.knot_maps.T
            if subject.real:
                series += subject.anomaly(for_discrepancy @ along, True)
        link = _prior(data, values, each, offsets, subject)[2]
        return series + (data.summaries - summaries) @ cho_solve(cho_factor(covariance), link)

    return jax.lax.map(one, (draws, noise))
