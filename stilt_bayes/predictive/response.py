"""The mean response: what the average of many runs at the same inputs would give."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import PyTree

from stilt_bayes.gp.conditioning import Query
from stilt_bayes.gp.forecast import Forecast
from stilt_bayes.gp.runtime import pytree
from stilt_bayes.models.common.predictor import Predictor
from stilt_bayes.models.common.surrogate import Forecaster


@pytree
class _Noiseless:
    inner: Forecaster

    def forecast(self, state: PyTree, query: Query) -> Forecast:
        with_noise = self.inner.forecast(state, query)
        terms = (
            replace(term, spread=jnp.maximum(term.spread - term.noise, 0.0), noise=0 * term.noise)
            for term in with_noise.terms
        )
        return replace(with_noise, terms=tuple(terms))


def noiseless(predictor: Predictor) -> Predictor:
    """The predictor without the noise that each run has alone."""
    return predictor.through(_Noiseless(predictor.surrogate))
