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
from stilt_bayes.gp.conditioning import NewPoints, Query, Withheld
from stilt_bayes.gp.runtime import Array
from stilt_bayes.models.common.predictor import Predictor, mixture_parts, paths
from stilt_bayes.support.arrays import pieces, power_of_two

# The numbers that one piece may hold. Each piece of withheld runs finds the precision matrix
# again, so those are larger.
_POINT_BATCH, _WITHHELD_BATCH = 1_000_000, 8_000_000
# Moments cost far less to compute than to compile, so pieces come in few sizes. Of these, the
# least is taken that makes few pieces, and holds enough numbers to be worth a program of its own.
_POINT_SIZES, _MOST_PIECES, _LEAST_NUMBERS = (16, 128, 4096), 8, 2048
_LEAST_WITHHELD = 32  # in one piece, which costs little beside the precision matrix
_LEAST_SAMPLED = 4  # points in one piece: each costs as many series as are drawn


@dataclass(frozen=True, eq=False)
class Batches:
    """Points or withheld runs, served to a predictor in pieces."""

    predictor: Predictor
    count: int
    query: Callable[[np.ndarray], Query]  # from some of their positions
    budget: int
    size: int  # of a piece, as far as the budget allows
    fixed: bool = False  # samples keep to that size too

    @classmethod
    def points(cls, predictor: Predictor, x: Float[Array, "point input"], size: int = 0) -> Self:
        """New points. With a `size` for the pieces, any number of them share one compiled program."""
        seen = predictor.inputs(x)
        least = max(len(x) / _MOST_PIECES, _LEAST_NUMBERS / predictor.width)
        return cls(
            predictor,
            count=len(x),
            query=lambda rows: NewPoints(seen[rows]),
            budget=_POINT_BATCH,
            size=size or next((n for n in _POINT_SIZES if n >= least), _POINT_SIZES[-1]),
            fixed=bool(size),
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
            return Withheld(
                x=predictor.x[rows[part]],
                rows=rows[part],
                groups=groups,
                all_levels=all_levels,
                as_fitted=as_fitted,
            )

        size = power_of_two(2 * len(rows) - 1, _LEAST_WITHHELD)
        return cls(predictor, count=len(rows), query=query, budget=_WITHHELD_BATCH, size=size)

    def queries(self, width: int = 0) -> Iterator[tuple[slice, Query]]:
        """Slices and their queries, for work that holds `width` more numbers for each point.

        Queries are padded to a power of two, so that few sizes are ever compiled.
        """
        size = min(power_of_two(self.budget / (self.predictor.width + width)), self.size)
        for rows in pieces(self.count, size):
            yield rows, self.query(np.minimum(rows.start + np.arange(size), self.count - 1))

    def results(
        self, function: Callable[..., object], *arguments: object, width: int = 0
    ) -> Iterator[tuple[slice, PyTree]]:
        """Slices, each with what `Predictor.run` gives for it: arrays that are led by the points."""
        for rows, query in self.queries(width):
            result = self.predictor.run(function, query, *arguments)
            yield rows, jax.tree.map(operator.itemgetter(slice(rows.stop - rows.start)), result)

    def components(self) -> Iterator[tuple[slice, Components]]:
        """Slices with their mixtures, whose arrays are (component, point, column)."""
        for rows, query in self.queries():
            _, parts, link = self.predictor.run(mixture_parts, query)
            used = operator.itemgetter((slice(None), slice(rows.stop - rows.start)))
            means, variances, weights = jax.tree.map(used, parts)
            yield rows, Components(means, variances, self.predictor.dof, weights, link)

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
            moments = self.predictor.run(mixture_parts, query)[0]
            mean[rows], std[rows] = (part[: rows.stop - rows.start] for part in moments)
        return mean, std

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Output (sample, point, column). A sample shares one draw of the parameters over points."""
        predictor, dof = self.predictor, self.predictor.dof
        chosen = random.permutation(predictor.draws)[:count]
        shape, rank = (len(chosen), math.ceil(count / len(chosen))), predictor.outline.rank
        result, regimes = np.empty((count, self.count, predictor.columns)), predictor.regimes
        chosen = chosen[:, None] * regimes + np.arange(regimes)
        snug = replace(self, size=power_of_two(2 * self.count - 1, _LEAST_SAMPLED))
        width = count * max(rank, predictor.columns)
        for rows, query in (self if self.fixed else snug).queries(width):
            size = (*shape, len(query.x))
            stretch = components.tail_factors(dof, size, random)
            noise = random.standard_normal((*size, rank))
            uniform = random.random(size) if regimes > 1 else np.zeros(size)
            drawn = predictor.run(paths, query, chosen, (noise, stretch, uniform)).swapaxes(0, 1)
            result[:, rows] = drawn.reshape(-1, *drawn.shape[2:])[:count, : rows.stop - rows.start]
        return result
