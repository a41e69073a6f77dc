"""The held-out errors of several variables: each one's own sizes, and patterns that span them all."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, PyTree

from stilt_bayes.ensemble.columns import Columns
from stilt_bayes.fits.fit import Errors, Fit
from stilt_bayes.fits.patterns import MOST_PATTERNS, blended, leading_patterns
from stilt_bayes.gp.conditioning import NewPoints, Query
from stilt_bayes.gp.forecast import Forecast, Patterns, Term, total_moments
from stilt_bayes.gp.link import joined_links
from stilt_bayes.gp.runtime import Array, numerics, pytree, static
from stilt_bayes.models.common.model import LEAST_RUNS
from stilt_bayes.models.common.predictor import InputMap, Predictor, latent_forecasts
from stilt_bayes.models.common.surrogate import Forecaster
from stilt_bayes.support.arrays import ROUNDING
from stilt_bayes.support.errors import InputError


@pytree
class _Together:
    """Recalibrated surrogates side by side. The regimes are those of the variable at `lead`.

    A state holds that regime's number and, for each variable, the weights of its own regimes in it.
    """

    parts: tuple[Forecaster, ...]
    states: tuple[PyTree, ...]
    patterns: Float[Array, "pattern column"]
    inputs: tuple[InputMap, ...]
    lead: int = static()
    dof: float | None = static()

    def forecast(self, state: PyTree, query: Query) -> Forecast:
        assert isinstance(query, NewPoints)
        regime, shares = state
        forecasts_by_variable = [
            latent_forecasts(part, states, NewPoints(inputs(query.x), query.joint))
            for part, states, inputs in zip(self.parts, self.states, self.inputs)
        ]
        means, variances = zip(
            *(
                total_moments(each.mean, jax.vmap(Forecast.variance)(each), share[:, None])
                for each, share in zip(forecasts_by_variable, shares)
            )
        )
        terms = [each.terms[0] for each in forecasts_by_variable]
        between = jnp.concatenate([term.spread for term in terms]).mean(axis=0)
        between = between if query.joint else jnp.ones_like(between)  # the sizes are in the gain
        noise = jnp.concatenate([term.noise for term in terms]).mean(axis=0)
        links = [jax.tree.map(lambda leaf: leaf[0], each.link) for each in forecasts_by_variable]
        weights = forecasts_by_variable[self.lead].weight
        scatter = None
        if any(each.scatter is not None for each in forecasts_by_variable):
            scatter = jnp.hstack(
                [
                    0 * mean if each.scatter is None else each.scatter.mean(axis=0)
                    for each, mean in zip(forecasts_by_variable, means)
                ]
            )
        return Forecast(
            scatter=scatter,
            mean=jnp.hstack(means),
            terms=(Term(between, noise, Patterns.of(self.patterns, scatter is not None)),),
            gain=jnp.sqrt(jnp.hstack(variances)),
            dof=self.dof,
            weight=None if weights is None else weights[regime],
            link=joined_links(links, [mean.shape[1] for mean in means]),
        )


def together(
    fits: Sequence[Fit], predictors: Sequence[Predictor], patterns: Array, dof: float | None
) -> Predictor:
    """The recalibrated predictors of some fits as one, whose errors have these patterns."""
    lead = int(np.argmax([predictor.regimes for predictor in predictors]))
    regimes, x = predictors[lead].regimes, fits[lead].runs.x
    forecaster = _Together(
        parts=tuple(predictor.surrogate for predictor in predictors),
        states=tuple(predictor.states for predictor in predictors),
        inputs=tuple(predictor.inputs for predictor in predictors),
        patterns=patterns,
        lead=lead,
        dof=dof,
    )
    states = np.arange(regimes), tuple(_shares(fits[lead], fit) for fit in fits)
    with numerics():
        return Predictor(
            surrogate=jax.device_put(forecaster),
            states=jax.device_put(states),
            inputs=InputMap(np.arange(x.shape[1])),
            x=x,
            columns=patterns.shape[1],
            draws=1,
            regimes=regimes,
            width=regimes * sum(predictor.width for predictor in predictors),
        )


def _shares(lead: Fit, other: Fit) -> Float[np.ndarray, "lead_regime regime"]:
    """How one variable's regimes go with another's among the runs. Each row has a mean of 1."""
    first, second = (
        pd.Series(0 if fit.regimes is None else fit.regimes, fit.viewed[-1].ids)
        for fit in (lead, other)
    )
    counts = np.full((first.max() + 1, second.max() + 1), ROUNDING)
    np.add.at(counts, tuple(side.to_numpy() for side in first.align(second, join="inner")), 1)
    return counts / counts.mean(axis=1, keepdims=True)


def shared_rows(fits: Sequence[Fit], errors: Errors) -> list[np.ndarray]:
    """For each variable, where the runs that all variables have lie among its held-out errors."""
    ids = [fit.viewed[-1].ids[fit.held_out(errors).rows] for fit in fits]
    shared = ids[0][np.all([np.isin(ids[0], others) for others in ids], axis=0)]
    if len(shared) < LEAST_RUNS:
        raise InputError(
            "Too few runs have all the variables to show how their errors go together. Add such "
            "runs, or take one variable with emulator[name]."
        )
    return [pd.Index(run_ids).get_indexer(shared) for run_ids in ids]


def joint_patterns(
    fits: Sequence[Fit], errors: Errors, columns: Columns, coherent: bool
) -> Float[np.ndarray, "pattern column"]:
    """Rows whose products are the errors' correlation, between variables too."""
    blends, live = [], []
    for fit, rows, (variable, at) in zip(fits, shared_rows(fits, errors), columns.items()):
        held_out = fit.held_out(errors)
        varying = variable.order[np.asarray(held_out.model.size.level)[variable.order] > 0]
        standardised = held_out.errors[np.ix_(rows, varying)] / held_out.sd[np.ix_(rows, varying)]
        model = held_out.model
        blends.append(blended(standardised, model.dof, variable, varying, model.is_scatter))
        live.append(at.start + varying)
    return leading_patterns(blends, np.concatenate(live), len(columns), 2 * MOST_PATTERNS, coherent)
