"""Kennedy and O'Hagan's (2001) calibration model, with the emulator held as fitted.

    observation = scale × simulator(θ) + discrepancy + noise

The emulator's error and the discrepancy are normal given their sizes, and are integrated out. The
likelihood is that of r linear summaries of the observations; with few observations, of them all.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Float, PyTree

from stilt_bayes.gp.conditioning import Points
from stilt_bayes.gp.forecast import Forecast
from stilt_bayes.gp.kernels import matern52, squared_distance
from stilt_bayes.gp.likelihood import Scatter, log_likelihood, solve
from stilt_bayes.gp.runtime import Array, pytree, static
from stilt_bayes.models.common.predictor import forecasts
from stilt_bayes.models.common.surrogate import Forecaster, Parameters, Priors, draw

# NUTS needs real numbers, so the parameter `choice` picks a combination of discrete inputs by the
# nearest whole number. It lies in a narrow well around each, and the sampler hops between wells.
WELL = 0.04
# A factor on the variance of the emulator's error, which gives that heavy tails. Its log-normal prior
# is wide, so that the mere size of a misfit says little about the inputs.
ERROR_FACTOR, FACTOR_PRIOR = "error_factor", (-0.2, 1.5)
_OTHER_CASES = 4


@pytree
class CalibrationData:
    """The emulator, and the observations reduced to r summaries."""

    surrogate: Forecaster
    states: PyTree  # led by regimes; or in format 1, by draws
    # A row for each setting of the controls, with the fixed inputs.
    points: Float[Array, "point input"]
    numeric: Array  # the positions of θ among the inputs
    text: Array  # the positions of the inputs to be learnt that take only some values
    categories: Float[Array, "combination text"]  # their combinations
    input_priors: dict[str, dist.Distribution]  # by position in θ, beyond its uniform prior
    maps: Float[Array, "point term column"]  # from the simulator's series to the summaries
    summaries: Float[Array, " term"]  # whose noise is white: of sd 1 where it is known
    rest: Array  # the count, the sum of squares and the least variance of all that they leave out
    # The times and controls at which the discrepancy is defined.
    knots: Float[Array, "knot 1+control"]
    knot_maps: Float[Array, "term knot"]
    prepare: Callable[[Array], Array] = static()

    def forecasts(self, values: Parameters, categories: Array) -> tuple[Forecast, Array]:
        """The emulator's joint forecasts at θ, led by (case, draw); and each case's log probability.

        A case says which regime holds at each setting of the controls.
        """
        x = jnp.asarray(self.points).at[:, self.numeric].set(values["theta"])
        query = Points(self.prepare(x.at[:, self.text].set(categories)), joint=True)
        each = forecasts(self.surrogate, self.states, query)
        each = replace(each, gain=each.gain * jnp.sqrt(values.get(ERROR_FACTOR, 1.0)))
        if each.weight is None:
            return jax.tree.map(lambda leaf: leaf[None], each), jnp.zeros(1)
        regimes, logs = _cases(jnp.log(each.weight + 1e-100))
        first, at = jax.tree.map(lambda leaf: leaf[:1], each), jnp.arange(len(self.points))

        def case(own: Array) -> Forecast:
            mean, gain = (jnp.asarray(x)[own, at][None] for x in (each.mean, each.gain))
            return replace(first, mean=mean, gain=gain)

        return jax.vmap(case)(regimes), logs

    def log_density(self, values: Parameters, each: Forecast) -> Array:
        """That of the summaries, in one case."""
        mean, covariance, _ = self.moments(values, each)
        error = Scatter(columns=(self.summaries - mean)[:, None])
        return log_likelihood(solve(covariance, error, covariance[:, :0]), 1, len(mean))

    def moments(self, values: Parameters, each: Forecast) -> tuple[Array, Array, Array]:
        """The summaries' mean and covariance, and each draw's offset from that mean."""
        means, covariances = jax.vmap(lambda one: one.project(self.maps))(each)
        offsets, scale = means - means.mean(axis=0), values.get("scale", 1.0)
        total = scale**2 * (covariances.mean(axis=0) + offsets.T @ offsets / len(offsets))
        total += values.get("noise_sd", 1.0) ** 2 * jnp.eye(len(total))
        if "discrepancy_sd" in values:
            total += self.knot_maps @ discrepancy(values, self.knots, self.knots) @ self.knot_maps.T
        total += 1e-12 * total * jnp.eye(len(total))
        return scale * means.mean(axis=0), total, offsets


def _cases(logs: Float[Array, "regime point"]) -> tuple[Array, Array]:
    """The likeliest regime at every point, and then the likeliest cases that differ at one point."""
    likeliest, points = logs.argmax(axis=0), jnp.arange(logs.shape[1])
    odds = jnp.asarray(logs - logs.max(axis=0)).at[likeliest, points].set(-jnp.inf)
    odds, places = jax.lax.top_k(odds.ravel(), min(odds.size - len(points), _OTHER_CASES))
    regime, point = jnp.divmod(places[:, None], len(points))
    others = jnp.where(point == points, regime, likeliest)
    return jnp.vstack([likeliest, others]), jax.nn.log_softmax(jnp.append(0.0, odds))


def discrepancy(values: Parameters, a: Array, b: Array) -> Array:
    """The discrepancy's Matérn covariance between rows of (time, controls)."""
    ranges = jnp.full(a.shape[1], values.get("control_range", 1.0))
    ranges = ranges.at[0].set(values.get("discrepancy_range", 1.0))
    return values["discrepancy_sd"] ** 2 * matern52(squared_distance(a / ranges, b / ranges))


def calibration_model(data: CalibrationData, priors: Priors) -> None:
    """summaries ~ N(scale × emulator mean, scale² × its covariance + discrepancy + noise)."""
    values = draw(priors)
    for position, prior in data.input_priors.items():
        numpyro.factor(f"prior_{position}", prior.log_prob(values["theta"][int(position)]))

    choice = values.get("choice", 0.0)
    chosen = jnp.clip(jnp.round(choice), 0, len(data.categories) - 1)
    numpyro.factor("well", -0.5 * ((choice - chosen) / WELL) ** 2)
    cases, logs = data.forecasts(values, jnp.asarray(data.categories)[chosen.astype(int)])
    logs += jax.vmap(data.log_density, (None, 0))(values, cases)
    numpyro.factor("observations", jax.nn.logsumexp(logs))
    if "noise_sd" in values:
        count, squares, least = data.rest
        variance = values["noise_sd"] ** 2 + least
        numpyro.factor("rest", -0.5 * (count * jnp.log(variance) + squares / variance))
