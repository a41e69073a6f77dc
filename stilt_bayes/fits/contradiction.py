"""Whether left-out runs contradict a model's own covariance along time."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from stilt_bayes.ensemble import quantities
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp import components
from stilt_bayes.gp.conditioning import Query
from stilt_bayes.gp.forecast import Forecast, total_moments
from stilt_bayes.gp.programs import compiled
from stilt_bayes.gp.runtime import Array, total
from stilt_bayes.models.common.batches import Batches
from stilt_bayes.models.common.evenness import falls_short
from stilt_bayes.models.common.predictor import Predictor, forecasts
from stilt_bayes.models.common.surrogate import Forecaster
from stilt_bayes.support.arrays import ROUNDING, spaced

_LEVEL = 0.9  # low enough that a few dozen runs show a shortfall
_MOST_RUNS = 256  # give the coverage to 2%


@compiled
def _moments(
    surrogate: Forecaster, states: PyTree, query: Query, maps: Float[Array, "quantity column"]
) -> tuple[Array, Array]:
    """The mean and variance, (point, quantity), of linear quantities of the series."""

    def variance(one: Forecast) -> Array:
        roots = one.roots(maps[None])
        squares = (jnp.sum(root**2, axis=-1) for root in roots)
        return total(term.variances[:, None] * part for term, part in zip(one.terms, squares))

    each = forecasts(surrogate, states, query)
    return total_moments(each.mean @ maps.T, jax.vmap(variance)(each), each.weight)


def contradiction(runs: Runs, predictor: Predictor) -> str | None:
    """Say so, if intervals for means, changes or trends hold far less often than they claim.

    `runs` are as the model sees them.
    """
    if len(runs.variable.series) < 2:
        return None
    names, linear = quantities.linear(runs.y.shape[1])
    maps, rows = linear[:, np.argsort(runs.variable.order)], spaced(len(runs), _MOST_RUNS)
    reach = components.standard_quantile(0.5 + _LEVEL / 2, predictor.outline.dof)
    inside = np.empty((len(rows), len(maps)), dtype=bool)
    batches = Batches.withheld(predictor, rows, as_fitted=True)
    for part, (mean, variance) in batches.results(
        _moments, maps, width=len(maps) * predictor.width
    ):
        errors = np.abs(runs.y[rows[part]] @ maps.T - mean)
        inside[part] = ~(errors > reach * np.sqrt(variance) + ROUNDING * runs.y.std())
    coverage = inside.mean(axis=0)
    if not falls_short(coverage.min(), _LEVEL, len(rows)):
        return None
    return (
        "Left-out runs contradict this model's covariance along time: its 90% interval for a "
        f"{names[coverage.argmin()]} holds {coverage.min():.0%} of them. For any quantity that spans "
        "several times, use derive(), or predict with held_out=True."
    )
