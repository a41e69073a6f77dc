"""Predictions of any number of points, in pieces of bounded size."""

import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np
from jaxtyping import Float, PyTree

from stilt_bayes.gp import components
from stilt_bayes.gp.components import Components
from stilt_bayes.gp.conditioning import Points, Query, Withheld
from stilt_bayes.gp.runtime import Array
from stilt_bayes.models.common.predictor import Predictor, mixture_parts, paths
from stilt_bayes.support.arrays import pieces, power_of_two

# The numbers that one piece may hold. Each piece of withheld runs finds the precision matrix
# again, so those are larger.
_POINT_BATCH, _WITHHELD_BATCH = 1_000_000, 8_000_000
_LEAST_SIZE = 4  # so that one point and a few share a compiled program
# Moments cost far less to compute than to compile, so new points come in pieces of few sizes: the
# least of these that makes no more than so many pieces.
_POINT_SIZES, _MOST_PIECES = (16, 128, 4096), 8


@dataclass(frozen=True, eq=False)
class Batches:
    """Points or withheld runs, served to a predictor in pieces."""

    predictor: Predictor
    count: int
    query: Callable[[np.ndarray], Query]  # from some of their positions
    budget: int
    size: int = 0  # of a piece. With it, any number of points share one compiled program
    sizes: tuple[int, ...] = ()  # to choose from, without it

    @classmethod
    def points(cls, predictor: Predictor, x: Float[Array, "point input"], size: int = 0) -> Self:
        """New points."""
        seen = predictor.inputs(x)
        return cls(
            predictor,
            count=len(x),
            query=lambda rows: Points(seen[rows]),
            budget=_POINT_BATCH,
            size=size,
            sizes=_POINT_SIZES,
        )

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

        return cls(predictor, count=len(rows), query=query, budget=_WITHHELD_BATCH)

    def queries(self, width: int = 0) -> Iterator[tuple[slice, Query]]:
        """Slices and their queries, for work that holds `width` more numbers for each point.

        Queries are padded to a power of two, so that few sizes are ever compiled.
        """
        whole = self.size or power_of_two(2 * self.count - 1, _LEAST_SIZE)
        if self.sizes and not (self.size or width):
            whole = next((n for n in self.sizes if n * _MOST_PIECES >= self.count), self.sizes[-1])
        size = min(power_of_two(self.budget / (self.predictor.width + width)), whole)
        for rows in pieces(self.count, size):
            yield rows, self.query(np.minimum(rows.start + np.arange(size), self.count - 1))

    def results(
        self, function: Callable[..., object], *arguments: object, width: int = 0
    ) -> Iterator[tuple[slice, PyTree]]:
        """Slices, each with what `Predictor.run` gives for it: arrays that are led by the points."""
        for rows, query in self.queries(width):
            found = self.predictor.run(function, query, *arguments)
            yield rows, jax.tree.map(operator.itemgetter(slice(rows.stop - rows.start)), found)

    def components(self) -> Iterator[tuple[slice, Components]]:
        """Slices with their mixtures, whose arrays are (component, point, column)."""
        for rows, query in self.queries():
            _, parts, link = self.predictor.run(mixture_parts, query)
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
        """Each (point, column)."""
        mean, std = np.empty((2, self.count, self.predictor.columns))
        for rows, query in self.queries():
            found = self.predictor.run(mixture_parts, query)[0]
            mean[rows], std[rows] = (part[: rows.stop - rows.start] for part in found)
        return mean, std

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Output (sample, point, column). A sample shares one draw of the parameters over points."""
        predictor, dof = self.predictor, self.predictor.outline.dof
        chosen = random.permutation(predictor.draws)[:count]
        shape, rank = (len(chosen), math.ceil(count / len(chosen))), predictor.outline.rank
        result, regimes = np.empty((count, self.count, predictor.columns)), predictor.regimes
        chosen = chosen[:, None] * regimes + np.arange(regimes)
        for rows, query in self.queries(count * max(rank, predictor.columns)):
            size = (*shape, len(query.x))
            stretch = components.tail_factors(dof, size, random)
            noise = random.standard_normal((*size, rank))
            uniform = random.random(size) if regimes > 1 else np.zeros(size)
            drawn = predictor.run(paths, query, chosen, (noise, stretch, uniform)).swapaxes(0, 1)
            result[:, rows] = drawn.reshape(-1, *drawn.shape[2:])[:count, : rows.stop - rows.start]
        return result
