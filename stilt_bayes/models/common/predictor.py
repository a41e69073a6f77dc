"""Runs a surrogate over its parameter draws. MAP is one draw."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from stilt_bayes.gp.conditioning import NewPoints, Query, Withheld
from stilt_bayes.gp.forecast import Forecast, total_moments
from stilt_bayes.gp.link import Link
from stilt_bayes.gp.programs import compiled
from stilt_bayes.gp.runtime import Array, mapped, numerics, picked, pytree, static, to_numpy
from stilt_bayes.models.common.narrowing import Narrowing, padded
from stilt_bayes.models.common.surrogate import Forecaster, Narrowable, Parameters, Surrogate
from stilt_bayes.support.arrays import SMALL, spaced
from stilt_bayes.support.threads import one_blas_thread
from stilt_bayes.views.view import scaled

_DRAW_BUDGET = 20_000_000  # numbers that the draws in use may hold between them: 160 MB
_LEAST_DRAWS = 16  # that are used whatever they take, so that a posterior still shows
_JOINT = 48  # a joint query is padded to a multiple of this, so that few sizes are compiled


@pytree
class InputMap:
    """From all of an ensemble's inputs to those that its surrogate takes."""

    active: Int[Array, " active"]  # the positions of those that vary
    origins: Float[Array, " active"] | None = None  # of any log scales, as `View` has them
    extend: Callable[[Array], Array] | None = static(default=None)  # adds a user's trend terms

    def __call__(self, x: Float[Array, "point input"]) -> Array:
        seen = scaled(picked(x, self.active), self.origins)
        return seen if self.extend is None else self.extend(seen)


@pytree
class _Linked:
    """A surrogate of transformed output."""

    inner: Surrogate
    link: Link

    @property
    def regimes(self) -> int:
        return regimes_of(self.inner)

    def condition(self, values: Parameters) -> PyTree:
        return self.inner.condition(values)

    def forecast(self, state: PyTree, query: Query) -> Forecast:
        forecast = self.inner.forecast(state, query)
        own_scale = isinstance(query, Withheld) and query.as_fitted
        return forecast if own_scale else replace(forecast, link=self.link)


def regimes_of(surrogate: object) -> int:
    """A surrogate with several regimes says so, and its states are led by them."""
    return getattr(surrogate, "regimes", 1)


def latent_forecasts(surrogate: Forecaster, states: PyTree, query: Query) -> Forecast:
    """A forecast for each component, stacked along a first axis, on the model's own scale."""
    return jax.vmap(surrogate.forecast, (0, None))(states, query)


def forecasts(surrogate: Forecaster, states: PyTree, query: Query) -> Forecast:
    """`latent_forecasts`, on the user's scale."""
    return jax.vmap(Forecast.on_user_scale)(latent_forecasts(surrogate, states, query))


def _parts(each: Forecast) -> tuple[Array, Array, Array | None]:
    return each.mean, jax.vmap(Forecast.variance)(each), each.weight


def pool(each: Forecast) -> tuple[Array, Array]:
    """The mean and variance of stacked forecasts, each (q, n)."""
    return total_moments(*_parts(each))


def moments(surrogate: Forecaster, states: PyTree, query: Query) -> tuple[Array, Array]:
    """The predictive mean and variance, each (q, n)."""
    return pool(forecasts(surrogate, states, query))


@compiled
def mixture_parts(surrogate: Forecaster, states: PyTree, query: Query) -> PyTree:
    """The mean and the sd, each (q, n); and the mixture's parts, with any link."""
    each = latent_forecasts(surrogate, states, query)
    mean, variance = pool(jax.vmap(Forecast.on_user_scale)(each))
    return (mean, jnp.sqrt(variance)), _parts(each), jax.tree.map(lambda x: x[0], each.link)


@compiled
def covariance(surrogate: Forecaster, states: PyTree, query: Query) -> Array:
    """The predictive covariance along time, (q, n, n)."""
    each = forecasts(surrogate, states, query)
    mean = pool(each)[0]

    def add(total: jax.Array, one: Forecast) -> tuple[jax.Array, None]:
        offsets = one.mean - mean
        second_moment = one.covariance() + offsets[:, :, None] * offsets[:, None]
        return total + (
            second_moment if one.weight is None else one.weight[:, None, None] * second_moment
        ), None

    return jax.lax.scan(add, jnp.zeros((*mean.shape, mean.shape[1])), each)[0] / len(each.mean)


@compiled
def paths(
    surrogate: Forecaster, states: PyTree, query: Query, chosen: Array, noise: PyTree
) -> Array:
    """Series (draw, repeat, q, n), from the `chosen` components (draw, regime).

    `noise` is led by (draw, repeat, q): standard normal numbers (rank), a factor on them, and a
    uniform variate that picks the regime.
    """

    def one(part: tuple[Array, PyTree]) -> Array:
        which, (normal, stretch, uniform) = part
        samples, passed = jnp.zeros(()), jnp.zeros(())
        for component in which:
            forecast = surrogate.forecast(
                jax.tree.map(operator.itemgetter(component), states), query
            )
            series = forecast.mean + stretch[..., None] * forecast.errors(normal)
            series = series if forecast.link is None else forecast.link.back(series, jnp)
            samples = jnp.where((uniform >= passed)[..., None], series, samples)
            passed += 1.0 if forecast.weight is None else forecast.weight / len(which)
        return samples

    return jax.lax.map(one, (chosen, noise))


@compiled
def correlation(surrogate: Forecaster, states: PyTree, query: Query) -> Array:
    """That of the errors between the points of a joint query, (q, q)."""
    spread = latent_forecasts(surrogate, states, query).terms[0].spread.mean(axis=0)
    sd = jnp.sqrt(jnp.diagonal(spread) + SMALL)
    return spread / jnp.outer(sd, sd)


def conditioned(surrogate: Surrogate, values: Parameters) -> PyTree:
    """The states of all components: each draw's regimes in turn."""
    states = mapped(surrogate.condition, values)
    if regimes_of(surrogate) == 1:
        return states
    return jax.tree.map(
        lambda leaf: leaf.reshape(len(leaf) * leaf.shape[1], *leaf.shape[2:]), states
    )


_condition = compiled(conditioned)


@pytree
class Predictor:
    """A surrogate, conditioned on some draws of its parameters."""

    surrogate: PyTree  # or a `Forecaster` that is wrapped around one
    states: PyTree  # led by each draw's regimes in turn
    inputs: InputMap
    x: Float[Array, "run input"]  # the design, as the surrogate takes it
    columns: int = static()
    draws: int = static()
    regimes: int = static()
    width: int = static()  # the numbers that a prediction holds for each point

    @classmethod
    def conditioned(
        cls,
        surrogate: Surrogate,
        values: Mapping[str, np.ndarray],
        x: Array,
        columns: int,
        inputs: InputMap | None = None,
        most: int | None = None,
        link: Link | None = None,
    ) -> Self:
        """On at most so many evenly spaced draws, which lead `values`; or on all that fit."""
        total, regimes = len(next(iter(values.values()))), regimes_of(surrogate)
        with numerics(len(x)):
            linked = jax.device_put(surrogate if link is None else _Linked(surrogate, link))
            if total > _LEAST_DRAWS:
                first = {name: array[0] for name, array in values.items()}
                state = jax.eval_shape(type(surrogate).condition, surrogate, first)
                size = sum(leaf.size for leaf in jax.tree.leaves(state)) + len(x) * columns
                most = min(most or total, max(_DRAW_BUDGET // size, _LEAST_DRAWS))
            chosen = spaced(total, most or total)
            values = {name: array[chosen] for name, array in values.items()}
            if getattr(surrogate, "in_numpy", False):  # which spares compiling
                with one_blas_thread():
                    states = jax.device_put(conditioned(surrogate, values))
            else:
                states = _condition(linked, values)
        return cls(
            surrogate=linked,
            states=states,
            inputs=inputs or InputMap(np.arange(x.shape[1])),
            x=x,
            columns=columns,
            draws=len(chosen),
            regimes=regimes,
            width=len(chosen) * regimes * max(len(x), columns),
        )

    @cached_property
    def outline(self) -> Forecast:
        """The shapes of a forecast, its degrees of freedom, and whether it has a link."""
        with numerics():
            return jax.eval_shape(
                latent_forecasts, self.surrogate, self.states, NewPoints(self.x[:1])
            )

    def through(self, wrapper: Forecaster, columns: int | None = None) -> Self:
        """A copy that asks `wrapper` in place of the surrogate, for so many columns."""
        columns = columns or self.columns
        width = max(self.width, self.draws * self.regimes * columns)
        with numerics():
            return replace(self, surrogate=jax.device_put(wrapper), columns=columns, width=width)

    @property
    def linked(self) -> bool:
        """Whether its surrogate is one of transformed output."""
        return isinstance(self.surrogate, _Linked)

    @property
    def _narrowable(self) -> Narrowable | None:
        unlinked = self.surrogate.inner if self.linked else self.surrogate
        return unlinked if isinstance(unlinked, Narrowable) else None

    @property
    def dof(self) -> float | None:
        """The degrees of freedom of its errors, or None if they are normal."""
        return self.outline.dof if self._narrowable is None else self._narrowable.dof

    def narrowing(self, columns: np.ndarray, products: Sequence[Array]) -> Narrowing | None:
        """As `Narrowable.narrowing`, where the model has that."""
        return None if self._narrowable is None else self._narrowable.narrowing(columns, products)

    def narrowed(self, narrowing: Narrowing | None = None) -> Self:
        """As `Narrowable.narrowed`, where the model has that."""
        if self._narrowable is None:
            return self
        surrogate, states = to_numpy(self._narrowable).narrowed(to_numpy(self.states), narrowing)
        surrogate = replace(self.surrogate, inner=surrogate) if self.linked else surrogate
        with numerics():
            surrogate, states = jax.device_put((surrogate, states))
        x, count = padded(self.x, 0), self.columns if narrowing is None else len(narrowing)
        width = self.draws * self.regimes * max(len(x), count)
        return replace(self, surrogate=surrogate, states=states, x=x, columns=count, width=width)

    def by_regime(self) -> Self:
        """With a state for each regime, which holds all its draws: for a wrapper that pools them."""

        def regrouped(leaf: Array) -> Array:
            shaped = np.asarray(leaf).reshape(self.draws, self.regimes, *leaf.shape[1:])
            return jax.device_put(shaped.swapaxes(0, 1))

        with numerics():
            return replace(self, states=jax.tree.map(regrouped, self.states), draws=1)

    def between(self, x: Float[np.ndarray, "point input"]) -> Float[np.ndarray, "point point"]:
        """The correlation of its errors between a few points."""
        rows = np.arange(_JOINT * math.ceil(len(x) / _JOINT)) % len(x)
        query = NewPoints(self.inputs(x[rows]), joint=True)
        return self.run(correlation, query)[: len(x), : len(x)]

    def run(self, function: Callable[..., object], query: Query, *arguments: PyTree) -> PyTree:
        """Call a function of the surrogate, its states and a query, and return NumPy arrays."""
        with numerics(len(self.x)):
            return to_numpy(function(self.surrogate, self.states, query, *arguments))
