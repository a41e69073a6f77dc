"""The multi-level model as a NumPyro function, and the surrogate that predicts from it."""

from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import xarray as xr
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.conditioning import Block, Kriging, NewPoints, Query, Withheld
from stilt_bayes.gp.forecast import Forecast, Patterns, Term
from stilt_bayes.gp.kernels import Features, Stationary, covariance
from stilt_bayes.gp.likelihood import LOG_2PI, integrate_trend
from stilt_bayes.gp.runtime import Array, Numeric, pytree
from stilt_bayes.models.common.surrogate import Parameters, Priors, design_of, draw, standardise
from stilt_bayes.models.common.trends import LinearTerms

_SAME = 1e-6  # of the inputs' ranges: the same point, written to fewer digits


def aligned(level: Runs, top: Runs) -> np.ndarray:
    """A level's design with the top level's order of inputs and its codes for categories."""
    x = level.x[:, [spelling.position("input", name, level.inputs) for name in top.inputs]]
    for name, known in top.categories.items():
        words = level.categories[level.inputs[level.space.index(name)]]
        codes = np.array(
            [known.index(word) if word in known else len(known) + j for j, word in enumerate(words)]
        )
        x[:, top.inputs.index(name)] = codes[x[:, top.inputs.index(name)].astype(int)]
    return x


def matching(x: Array, others: Array, width: Array) -> np.ndarray:
    """For each row of x the position of the same point among the others, or -1."""
    distance, nearest = KDTree(others / width).query(x / width)
    return np.where(distance < _SAME, nearest, -1)


def same_points(top: Runs, level: Runs) -> np.ndarray:
    """For each run of the top level, the position of the run of `level` at its inputs, or -1."""
    width = top.space.upper - top.space.lower
    return matching(top.x, aligned(level, top), np.where(width > 0, width, 1.0))


@pytree
class LevelData:
    """One level's runs, and the level below at the same inputs."""

    features: Features
    z: Float[Array, "run feature"]
    basis: Float[Array, "run term"]
    columns: Float[Array, "run block_column"]
    below: Float[Array, "run block_column"]
    weight: Numeric  # how many independent columns they are worth


def _kernel(features: Features, values: Parameters) -> Stationary:
    return Stationary(
        variance=1.0,
        ranges=features.ranges(values["phi"]),
        nugget=values["zeta"],
        family="matern52",
    )


def levels_model(data: LevelData, priors: Priors) -> None:
    """One level: columns − rho × below ~ N(trend, kappa (correlation(phi) + zeta I))."""
    values, (runs, terms) = draw(priors), data.basis.shape
    matrix = covariance(_kernel(data.features, values), data.z)
    delta = data.columns - values["rho"] * data.below
    log_det, squares = integrate_trend(matrix, delta, data.basis, jnp.zeros((terms, terms)))
    deviance = (
        log_det + (runs - terms) * (LOG_2PI + jnp.log(values["kappa"])) + squares / values["kappa"]
    )
    numpyro.factor("output", -0.5 * data.weight * deviance)


@pytree
class Level:
    """One level's runs, in units of the top level's standardised output."""

    x: Float[Array, "run input"]
    basis: LinearTerms
    output: Float[Array, "run column"]
    below: Float[Array, "run column"]  # the level below at these inputs; zero for the first
    of_top: Int[Array, " top_runs"]  # each top-level run's position here, or -1


class _State(NamedTuple):
    block: Block
    rho: Array
    patterns: Patterns


@pytree
class LevelsSurrogate:
    """Predicts the top level, from the bottom up."""

    parameters: ClassVar[tuple[str, ...]] = ("rho", "kappa", "zeta", "phi")

    features: Features
    levels: tuple[Level, ...]
    centre: Numeric
    scale: Numeric

    @classmethod
    def build(cls, ensemble: Runs, constants: xr.Dataset, *lower: Runs) -> Self:
        """`constants` holds each level's trend, and any values of the level below that it lacks."""
        (top, features), space = design_of(ensemble), ensemble.space
        _, centre, scale = standardise(ensemble.y)
        levels: list[Level] = []
        for i, level in enumerate([*lower, ensemble]):
            x, output = aligned(level, ensemble)[:, space.active], level.y
            if ensemble.axis is not None and level.axis is not None:
                output = output[:, level.axis.order[np.argsort(ensemble.axis.order)]]
            output = (output - centre) / scale
            below = np.zeros_like(output)
            if levels:
                rows = matching(x, levels[-1].x, features.width)
                below = levels[-1].output[rows]
                if f"below_{i}" in constants:
                    below[rows < 0] = constants[f"below_{i}"].values
            of_top = np.arange(len(x)) if i == len(lower) else matching(top, x, features.width)
            basis = LinearTerms.of(x, constants[f"trend_inputs_{i}"].values)
            levels.append(Level(x, basis, output, below, of_top))
        return cls(features, tuple(levels), centre, np.float64(scale))

    def condition(self, values: Parameters) -> tuple[_State, ...]:
        states = []
        for i, level in enumerate(self.levels):
            of_level = {name: values[name][i] for name in self.parameters}
            block = Block.condition(
                _kernel(self.features, of_level), self.features(level.x), level.basis(level.x)
            )
            rows = block.residuals(level.output - of_level["rho"] * level.below)
            # The residuals give the variance its shape along time, and kappa its size.
            size = jnp.mean(jnp.sum(rows**2, axis=0))
            rows = jnp.where(size > 0, rows, jnp.eye(len(rows), 1)) / jnp.sqrt(
                jnp.where(size > 0, size, 1)
            )
            states.append(
                _State(block, of_level["rho"], Patterns(rows * jnp.sqrt(of_level["kappa"])))
            )
        return tuple(states)

    def _krige(self, level: Level, block: Block, query: Query) -> Kriging:
        at = block, self.features(query.x), level.basis(query.x)
        if isinstance(query, NewPoints) or level is self.levels[-1]:
            return query.krige(*at)
        new = NewPoints(query.x).krige(*at)
        if not query.all_levels:
            # The cheaper run at these inputs is known, with its own noise.
            known = level.of_top[query.rows]
            weights = jnp.where(
                known[:, None] < 0, new.weights, known[:, None] == jnp.arange(len(level.x))
            )
            return Kriging(weights, new.spread * (known < 0), new.noise * (known < 0))
        runs, rows, groups = len(level.x), level.of_top[query.rows], None
        if query.groups is not None:
            slots = jnp.where(level.of_top < 0, runs, level.of_top)
            groups = (-1 - jnp.arange(runs)).at[slots].set(query.groups, mode="drop")
        withheld = Withheld(query.x, jnp.maximum(rows, 0), groups).krige(*at)
        weights = jnp.where(rows[:, None] < 0, new.weights, withheld.weights)
        return Kriging(weights, jnp.where(rows < 0, new.spread, withheld.spread), withheld.noise)

    def forecast(self, state: tuple[_State, ...], query: Query) -> Forecast:
        mean, terms = jnp.zeros(()), list[Term]()
        for level, (block, rho, patterns) in zip(self.levels, state):
            weights, spread, noise = self._krige(level, block, query)
            mean = rho * mean + weights @ (level.output - rho * level.below)
            terms = [Term(rho**2 * term.spread, rho**2 * term.noise, term.along) for term in terms]
            terms.append(Term(spread, noise, patterns))
        return Forecast(self.centre + self.scale * mean, tuple(terms), self.scale)
