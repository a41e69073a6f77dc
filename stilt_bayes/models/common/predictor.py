"""Runs a surrogate over its parameter draws, in batches of bounded size. MAP is one draw."""

import copy
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from stilt_bayes.gp.conditioning import Points, Query, Withheld
from stilt_bayes.gp.forecast import Forecast, total_moments
from stilt_bayes.gp.runtime import Array, compiled, numerics, to_numpy
from stilt_bayes.models.common.surrogate import Forecaster, Surrogate

# Numbers that the draws in use may hold between them, and numbers in one batch of points.
_DRAW_BUDGET, _LEAST_DRAWS = 20_000_000, 16
_POINT_BATCH, _WITHHELD_BATCH = 1_000_000, 8_000_000


def forecasts(surrogate: Forecaster, states: PyTree, query: Query) -> Forecast:
    """A forecast for each draw, stacked along a first axis."""
    return jax.vmap(surrogate.forecast, (0, None))(states, query)


def _components(surrogate: Forecaster, states: PyTree, query: Query) -> tuple[Array, Array]:
    each = forecasts(surrogate, states, query)
    return each.mean, jax.vmap(Forecast.variance)(each)


def moments(surrogate: Forecaster, states: PyTree, query: Query) -> tuple[Array, Array]:
    """The predictive mean and variance, each (q, n)."""
    return total_moments(*_components(surrogate, states, query))


components = compiled(_components)


@compiled
def mean_and_std(surrogate: Forecaster, states: PyTree, query: Query) -> tuple[Array, Array]:
    """The predictive mean and standard deviation, each (q, n)."""
    mean, variance = moments(surrogate, states, query)
    return mean, jnp.sqrt(variance)


@compiled
def covariance(surrogate: Forecaster, states: PyTree, query: Query) -> Array:
    """The predictive covariance along time, (q, n, n)."""
    each = forecasts(surrogate, states, query)
    offsets = each.mean - each.mean.mean(axis=0)
    between = jnp.einsum("dqs,dqt->qst", offsets, offsets)
    total = jax.lax.scan(lambda total, one: (total + one.covariance(), None), between, each)[0]
    return total / len(offsets)


@compiled
def paths(
    surrogate: Forecaster, states: PyTree, query: Query, chosen: Array, noise: Array, stretch: Array
) -> Array:
    """Series (draw, repeat, q, n) of the `chosen` draws, from noise (draw, repeat, q, rank)."""

    def one(part: tuple[Array, Array, Array]) -> Array:
        forecast = surrogate.forecast(jax.tree.map(lambda x: x[part[0]], states), query)
        return forecast.mean + part[2] * forecast.errors(part[1])

    return jax.lax.map(one, (chosen, noise, stretch))


@compiled
def _condition(surrogate: Surrogate, values: Mapping[str, Array]) -> PyTree:
    return jax.lax.map(surrogate.condition, values)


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
    ) -> None:
        """`values` has a leading axis of draws, and x is the design as the surrogate takes it."""
        self.x, self.runs, self.times = x, len(x), times
        total = len(next(iter(values.values())))
        with numerics(self.runs):
            self.surrogate: PyTree = jax.device_put(surrogate)
            if total > _LEAST_DRAWS:
                state = jax.eval_shape(surrogate.condition, {k: v[0] for k, v in values.items()})
                size = sum(leaf.size for leaf in jax.tree.leaves(state)) + self.runs * times
                most = min(most or total, max(_DRAW_BUDGET // size, _LEAST_DRAWS))
            chosen = spaced(total, most or total)
            self.draws = len(chosen)
            self.width = self.draws * max(times, self.runs)  # numbers held for each point
            states = _condition(self.surrogate, {k: v[chosen] for k, v in values.items()})
            self.states = jax.block_until_ready(states)

    @cached_property
    def outline(self) -> Forecast:
        """The shapes of a forecast, and its degrees of freedom."""
        with numerics():
            return jax.eval_shape(forecasts, self.surrogate, self.states, Points(self.x[:1]))

    def through(self, wrapper: Forecaster, times: int | None = None, pooled: bool = False) -> Self:
        """A copy that asks `wrapper` in place of the surrogate, for so many columns.

        A `pooled` wrapper takes all the draws at once, and so counts as one draw.
        """
        other = copy.copy(self)
        other.__dict__.pop("outline", None)
        with numerics():
            other.surrogate, other.times = jax.device_put(wrapper), times or self.times
            other.width = max(self.width, self.draws * other.times)
            if pooled:
                other.states, other.draws = jax.tree.map(lambda leaf: leaf[None], self.states), 1
        return other

    def run(self, function: Callable[..., object], query: Query, *arguments: Array) -> PyTree:
        """Call one of this module's functions, and return NumPy arrays."""
        with numerics(self.runs):
            return to_numpy(function(self.surrogate, self.states, query, *arguments))


class Batches:
    """Points or withheld runs, served to a predictor in pieces."""

    def __init__(
        self, predictor: Predictor, count: int, query: Callable[[np.ndarray], Query], budget: int
    ) -> None:
        self.predictor, self.count, self._query, self._budget = predictor, count, query, budget

    @classmethod
    def points(cls, predictor: Predictor, x: Array) -> Self:
        """New points (q, m)."""
        return cls(predictor, len(x), lambda rows: Points(x[rows]), _POINT_BATCH)

    @classmethod
    def withheld(
        cls,
        predictor: Predictor,
        rows: np.ndarray,
        groups: np.ndarray | None = None,
        all_levels: bool = False,
    ) -> Self:
        """The runs at `rows`, each predicted without its group."""

        def query(part: np.ndarray) -> Query:
            return Withheld(predictor.x[rows[part]], rows[part], groups, all_levels)

        return cls(predictor, len(rows), query, _WITHHELD_BATCH)

    def pieces(self, width: int = 0) -> Iterator[tuple[slice, Query]]:
        """Slices and their queries, for work that holds `width` more numbers for each point.

        Queries are padded to a power of two, so that few sizes are ever compiled.
        """
        each = self.predictor.width + width
        most = 2 ** int(np.log2(max(self._budget / each, 1)))
        size = min(most, 2 ** int(np.ceil(np.log2(max(self.count, 4)))))
        for start in range(0, self.count, size):
            rows = np.minimum(np.arange(start, start + size), self.count - 1)
            yield slice(start, min(start + size, self.count)), self._query(rows)

    def components(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Slices with each draw's means and variances, (draw, point, time)."""
        for rows, query in self.pieces():
            means, variances = self.predictor.run(components, query)
            yield rows, means[:, : rows.stop - rows.start], variances[:, : rows.stop - rows.start]

    def mean_and_std(self) -> tuple[np.ndarray, np.ndarray]:
        """Each (point, time)."""
        result = np.empty((2, self.count, self.predictor.times))
        for rows, query in self.pieces():
            for whole, part in zip(result, self.predictor.run(mean_and_std, query)):
                whole[rows] = part[: rows.stop - rows.start]
        return result[0], result[1]

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Series (sample, point, time). A sample shares one draw of the parameters over points."""
        predictor, dof = self.predictor, self.predictor.outline.dof
        chosen = random.permutation(predictor.draws)[:count]
        shape, rank = (len(chosen), -(-count // len(chosen))), predictor.outline.rank
        result = np.empty((count, self.count, predictor.times))
        for rows, query in self.pieces(count * max(rank, predictor.times)):
            size = (*shape, len(query.x))
            stretch = (
                np.ones(size) if dof is None else np.sqrt((dof - 2) / random.chisquare(dof, size))
            )
            noise = random.standard_normal((*size, rank))
            drawn = predictor.run(paths, query, chosen, noise, stretch[..., None]).swapaxes(0, 1)
            result[:, rows] = drawn.reshape(-1, *drawn.shape[2:])[:count, : rows.stop - rows.start]
        return result
