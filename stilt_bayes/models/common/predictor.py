"""Runs a surrogate over its parameter draws, in batches of bounded size. MAP is one draw."""

import copy
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from stilt_bayes.gp.components import Components
from stilt_bayes.gp.conditioning import Points, Query, Withheld
from stilt_bayes.gp.forecast import Forecast, total_moments
from stilt_bayes.gp.link import Link
from stilt_bayes.gp.runtime import Array, compiled, numerics, pytree, to_numpy
from stilt_bayes.models.common.surrogate import Forecaster, Parameters, Surrogate

# Numbers that the draws in use may hold between them, and numbers in one batch of points.
_DRAW_BUDGET, _LEAST_DRAWS = 20_000_000, 16
_POINT_BATCH, _WITHHELD_BATCH = 1_000_000, 8_000_000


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
        found = self.inner.forecast(state, query)
        own_scale = isinstance(query, Withheld) and query.as_fitted
        return found if own_scale else replace(found, link=self.link)


def regimes_of(surrogate: object) -> int:
    """A surrogate with several regimes says so, and its states are led by them."""
    return getattr(surrogate, "regimes", 1)


def latent_forecasts(surrogate: Forecaster, states: PyTree, query: Query) -> Forecast:
    """A forecast for each component, stacked along a first axis, on the model's own scale."""
    return jax.vmap(surrogate.forecast, (0, None))(states, query)


def forecasts(surrogate: Forecaster, states: PyTree, query: Query) -> Forecast:
    """`latent_forecasts`, on the user's scale."""
    return jax.vmap(Forecast.plain)(latent_forecasts(surrogate, states, query))


def _parts(each: Forecast) -> tuple[Array, Array, Array | None]:
    return each.mean, jax.vmap(Forecast.variance)(each), each.weight


def pool(each: Forecast) -> tuple[Array, Array]:
    """The mean and variance of stacked forecasts, each (q, n)."""
    return total_moments(*_parts(each))


def moments(surrogate: Forecaster, states: PyTree, query: Query) -> tuple[Array, Array]:
    """The predictive mean and variance, each (q, n)."""
    return pool(forecasts(surrogate, states, query))


@compiled
def _components(surrogate: Forecaster, states: PyTree, query: Query) -> PyTree:
    """The mean and the sd, each (q, n); and the mixture's parts, with any link."""
    each = latent_forecasts(surrogate, states, query)
    mean, variance = pool(jax.vmap(Forecast.plain)(each))
    return (mean, jnp.sqrt(variance)), _parts(each), jax.tree.map(lambda x: x[0], each.link)


@compiled
def covariance(surrogate: Forecaster, states: PyTree, query: Query) -> Array:
    """The predictive covariance along time, (q, n, n)."""
    each = forecasts(surrogate, states, query)
    mean = pool(each)[0]

    def add(total: jax.Array, one: Forecast) -> tuple[jax.Array, None]:
        offsets = one.mean - mean
        own = one.covariance() + offsets[:, :, None] * offsets[:, None]
        return total + (own if one.weight is None else one.weight[:, None, None] * own), None

    return jax.lax.scan(add, jnp.zeros((*mean.shape, mean.shape[1])), each)[0] / len(each.mean)


@compiled
def paths(
    surrogate: Forecaster, states: PyTree, query: Query, chosen: Array, noise: PyTree
) -> Array:
    """Series (draw, repeat, q, n), from the `chosen` components (draw, regime).

    `noise` is led by (draw, repeat, q): standard normal numbers (rank), a factor on them, and a
    number from 0 to 1 that picks the regime.
    """

    def one(part: tuple[Array, PyTree]) -> Array:
        which, (normal, stretch, luck) = part
        found, passed = jnp.zeros(()), jnp.zeros(())
        for component in which:
            own = surrogate.forecast(jax.tree.map(operator.itemgetter(component), states), query)
            series = own.mean + stretch[..., None] * own.errors(normal)
            series = series if own.link is None else own.link.back(series, jnp)
            found = jnp.where((luck >= passed)[..., None], series, found)
            passed += 1.0 if own.weight is None else own.weight / len(which)
        return found

    return jax.lax.map(one, (chosen, noise))


def conditioned(surrogate: Surrogate, values: Parameters) -> PyTree:
    """The states of all components: each draw's regimes in turn."""
    states = jax.lax.map(surrogate.condition, values)
    if regimes_of(surrogate) == 1:
        return states
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), states)


_condition = compiled(conditioned)


def spaced(total: int, count: int) -> np.ndarray:
    """At most `count` evenly spaced positions among `total`."""
    count = min(count, total)
    return (2 * np.arange(count) + 1) * total // (2 * count)


class Predictor:
    """A surrogate conditioned on evenly spaced draws: all of them, where they fit the budget."""

    def __init__(
        self,
        surrogate: Surrogate,
        values: Mapping[str, np.ndarray],
        x: Array,
        times: int,
        most: int | None = None,
        link: Link | None = None,
    ) -> None:
        """`values` has a leading axis of draws, and x is the design as the surrogate takes it."""
        self.x, self.runs, self.times = x, len(x), times
        total, self.regimes = len(next(iter(values.values()))), regimes_of(surrogate)
        with numerics(self.runs):
            self.surrogate: PyTree = jax.device_put(
                surrogate if link is None else _Linked(surrogate, link)
            )
            if total > _LEAST_DRAWS:
                state = jax.eval_shape(surrogate.condition, {k: v[0] for k, v in values.items()})
                size = sum(leaf.size for leaf in jax.tree.leaves(state)) + self.runs * times
                most = min(most or total, max(_DRAW_BUDGET // size, _LEAST_DRAWS))
            chosen = spaced(total, most or total)
            self.draws = len(chosen)
            self.width = self.draws * self.regimes * max(times, self.runs)  # numbers for each point
            states = _condition(self.surrogate, {k: v[chosen] for k, v in values.items()})
            self.states = jax.block_until_ready(states)

    @classmethod
    def of(cls, forecaster: Forecaster, states: PyTree, x: Array, times: int, width: int) -> Self:
        """For a forecaster that is conditioned already, with a state for each regime."""
        found = cls.__new__(cls)
        found.x, found.runs, found.times, found.width = x, len(x), times, width
        with numerics():
            found.surrogate, found.states = jax.device_put((forecaster, states))
        found.draws, found.regimes = 1, len(jax.tree.leaves(states)[0])
        return found

    @cached_property
    def outline(self) -> Forecast:
        """The shapes of a forecast, its degrees of freedom, and whether it has a link."""
        with numerics():
            return jax.eval_shape(latent_forecasts, self.surrogate, self.states, Points(self.x[:1]))

    def through(self, wrapper: Forecaster, times: int | None = None, pooled: bool = False) -> Self:
        """A copy that asks `wrapper` in place of the surrogate, for so many columns.

        A `pooled` wrapper takes all the draws of a regime at once, and so counts as one draw.
        """
        other = copy.copy(self)
        other.__dict__.pop("outline", None)
        with numerics():
            other.surrogate, other.times = jax.device_put(wrapper), times or self.times
            other.width = max(self.width, self.draws * self.regimes * other.times)
            if pooled:
                other.states, other.draws = jax.tree.map(self._by_regime, self.states), 1
        return other

    def _by_regime(self, leaf: Array) -> Array:
        shaped = np.asarray(leaf).reshape(self.draws, self.regimes, *leaf.shape[1:])
        return jax.device_put(shaped.swapaxes(0, 1))

    def run(self, function: Callable[..., object], query: Query, *arguments: PyTree) -> PyTree:
        """Call one of this module's functions, and return NumPy arrays."""
        with numerics(self.runs):
            return to_numpy(function(self.surrogate, self.states, query, *arguments))


class Batches:
    """Points or withheld runs, served to a predictor in pieces."""

    def __init__(
        self,
        predictor: Predictor,
        count: int,
        query: Callable[[np.ndarray], Query],
        budget: int,
        size: int = 0,
    ) -> None:
        self._size = size or 2 ** int(np.ceil(np.log2(max(count, 4))))
        self.predictor, self.count, self._query, self._budget = predictor, count, query, budget

    @classmethod
    def points(cls, predictor: Predictor, x: Array, size: int = 0) -> Self:
        """New points (q, m). With the `size` of a piece, any number of them share one program."""
        return cls(predictor, len(x), lambda rows: Points(x[rows]), _POINT_BATCH, size)

    @classmethod
    def withheld(
        cls,
        predictor: Predictor,
        rows: np.ndarray,
        groups: np.ndarray | None = None,
        all_levels: bool = False,
        as_fitted: bool = False,
    ) -> Self:
        """The runs at `rows`, each predicted without its group. See `Withheld`."""

        def query(part: np.ndarray) -> Query:
            return Withheld(predictor.x[rows[part]], rows[part], groups, all_levels, as_fitted)

        return cls(predictor, len(rows), query, _WITHHELD_BATCH)

    def pieces(self, width: int = 0) -> Iterator[tuple[slice, Query]]:
        """Slices and their queries, for work that holds `width` more numbers for each point.

        Queries are padded to a power of two, so that few sizes are ever compiled.
        """
        each = self.predictor.width + width
        most = 2 ** int(np.log2(max(self._budget / each, 1)))
        size = min(most, self._size)
        for start in range(0, self.count, size):
            rows = np.minimum(np.arange(start, start + size), self.count - 1)
            yield slice(start, min(start + size, self.count)), self._query(rows)

    def components(self) -> Iterator[tuple[slice, Components]]:
        """Slices with their mixtures, whose arrays are (component, point, time)."""
        for rows, query in self.pieces():
            _, parts, link = self.predictor.run(_components, query)
            used = operator.itemgetter((slice(None), slice(rows.stop - rows.start)))
            means, variances, weights = jax.tree.map(used, parts)
            yield rows, Components(means, variances, self.predictor.outline.dof, weights, link)

    def mixture(self) -> Components:
        """`components`, for all points at once."""
        parts = [part for _, part in self.components()]
        arrays = ((part.means, part.variances, part.weights) for part in parts)
        means, variances, weights = jax.tree.map(lambda *x: np.concatenate(x, axis=1), *arrays)
        return replace(parts[0], means=means, variances=variances, weights=weights)

    def mean_and_std(self) -> tuple[np.ndarray, np.ndarray]:
        """Each (point, time)."""
        result = np.empty((2, self.count, self.predictor.times))
        for rows, query in self.pieces():
            for whole, part in zip(result, self.predictor.run(_components, query)[0]):
                whole[rows] = part[: rows.stop - rows.start]
        return result[0], result[1]

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Series (sample, point, time). A sample shares one draw of the parameters over points."""
        predictor, dof = self.predictor, self.predictor.outline.dof
        chosen = random.permutation(predictor.draws)[:count]
        shape, rank = (len(chosen), -(-count // len(chosen))), predictor.outline.rank
        result, regimes = np.empty((count, self.count, predictor.times)), predictor.regimes
        chosen = chosen[:, None] * regimes + np.arange(regimes)
        for rows, query in self.pieces(count * max(rank, predictor.times)):
            size = (*shape, len(query.x))
            stretch = (
                np.ones(size) if dof is None else np.sqrt((dof - 2) / random.chisquare(dof, size))
            )
            noise = random.standard_normal((*size, rank))
            luck = random.random(size) if regimes > 1 else np.zeros(size)
            drawn = predictor.run(paths, query, chosen, (noise, stretch, luck)).swapaxes(0, 1)
            result[:, rows] = drawn.reshape(-1, *drawn.shape[2:])[:count, : rows.stop - rows.start]
        return result
