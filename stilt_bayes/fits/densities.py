"""A fit as ArviZ data, with each run's density given all the others, by which ArviZ compares fits."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Float, PyTree
from scipy import special

from stilt_bayes.fits.fit import Fit
from stilt_bayes.gp import components
from stilt_bayes.gp.conditioning import Withheld
from stilt_bayes.gp.forecast import Forecast, Invertible
from stilt_bayes.gp.likelihood import LOG_2PI
from stilt_bayes.gp.programs import compiled
from stilt_bayes.gp.runtime import Array, numerics, to_numpy
from stilt_bayes.inference import arviz
from stilt_bayes.inference.problem import Values
from stilt_bayes.models.common.predictor import Predictor, conditioned, latent_forecasts
from stilt_bayes.models.common.surrogate import Parameters, Surrogate
from stilt_bayes.support.progress import task

_MOST_DRAWS, _BATCH = 50, 4_000_000  # in one call: so that progress shows, and memory is bounded


def to_arviz(fit: Fit) -> Any:
    """See `Emulator.to_arviz`."""
    posterior = fit.sampled.expand_dims(chain=[0], draw=[0]) if fit.stats is None else fit.sampled
    runs, y = fit.view.kept(fit.runs), fit.viewed[-1].y
    densities = _run_densities(fit.predictor(), fit.values, y) - fit.view.log_slopes(y)
    densities = densities.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)
    coords = {"chain": posterior["chain"], "draw": posterior["draw"], "run": runs.ids}
    groups = {
        "posterior": posterior,
        "log_likelihood": xr.Dataset({"output": (tuple(coords), densities)}, coords),
        "observed_data": runs.output.to_dataset(name="output"),
        "constant_data": runs.design.to_dataset(),
    }
    return arviz.assemble(groups | ({} if fit.stats is None else {"sample_stats": fit.stats}))


def _run_densities(
    predictor: Predictor, values: Values, output: Float[np.ndarray, "run column"]
) -> Float[np.ndarray, "draw run"]:
    """log p(run | the other runs, parameters), for `values` with a leading axis of draws.

    `output` is as the model sees it.
    """
    query = Withheld(predictor.x, np.arange(len(output)))
    total, parts = len(next(iter(values.values()))), []
    size = max(1, min(total, _MOST_DRAWS, _BATCH // output.size))
    with numerics(len(output)), task("Densities of runs", total) as advance:
        for start in range(0, total, size):
            rows = np.minimum(np.arange(start, start + size), total - 1)
            some = {name: array[rows] for name, array in values.items()}
            densities, weights = to_numpy(_left_out(predictor.surrogate, some, query, output))
            if isinstance(densities, tuple):  # they are still each column's error and variance
                (errors, variances), dof = densities, predictor.outline.dof
                densities = components.log_density(errors, variances, dof).sum(axis=-1)
            shares = 1.0 if weights is None else weights / predictor.regimes
            parts.append(special.logsumexp(densities, axis=1, b=shares))
            advance(size)
    return np.concatenate(parts)[:total]


@compiled
def _left_out(surrogate: Surrogate, values: Parameters, query: Withheld, output: Array) -> PyTree:
    """By draw, regime and run: its joint density, or else its errors and variances; and the weights."""

    def density(forecast: Forecast) -> Array | tuple[Array, Array]:
        errors, term = output - forecast.mean, forecast.terms[0]
        if not isinstance(term.along, Invertible):
            return errors, forecast.variance()
        squares = jnp.sum(term.along.whiten(errors) ** 2, axis=1) / term.spread
        log_det = output.shape[1] * (LOG_2PI + jnp.log(term.spread)) + term.along.log_det()
        return -0.5 * (squares + log_det)

    def one(value: Parameters) -> PyTree:
        states = conditioned(surrogate, {name: array[None] for name, array in value.items()})
        each = latent_forecasts(surrogate, states, query)
        return jax.vmap(density)(each), each.weight

    return jax.lax.map(one, values)
