"""The mixture model as a NumPyro function, and the surrogate that predicts from it."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import xarray as xr
from jax.scipy.special import logsumexp
from jaxtyping import Bool, Float

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.conditioning import Block, Query
from stilt_bayes.gp.forecast import Forecast, Patterns, Term
from stilt_bayes.gp.kernels import CORRELATIONS, Features, covariance, squared_distance
from stilt_bayes.gp.likelihood import LOG_2PI, integrate_trend
from stilt_bayes.gp.runtime import Array, Numeric, pytree, static, total
from stilt_bayes.models.common.surrogate import Parameters, Priors, design_of, draw, standardise
from stilt_bayes.models.common.trends import LinearTerms

TREND_VARIANCE = 10.0  # of each coefficient, for standardised output and inputs in [-1, 1]
_UNUSED = -1e4  # a log weight that is zero, yet keeps gradients finite
_LEAST_DOF = 4.0  # with fewer, a Student-t's variance is hardly defined


@pytree
class ErrorData:
    """Standardised leave-one-out errors, as each run's mean square."""

    z: Float[Array, "run feature"]  # features in [-1, 1]
    squares: Float[Array, " run"]
    weight: Numeric  # how many independent errors a run's series is worth
    # A mask, so that any number of regions shares one compiled program.
    used: Bool[Array, " region"]


def log_weights(gates: Array, z: Array) -> Array:
    """log λ at features (p, c), for gates (..., regions, 1 + c): (..., regions, p)."""
    return jax.nn.log_softmax(gates[..., :1] + gates[..., 1:] @ z.T, axis=-2)


def ordered_gates(values: Parameters, used: Array) -> tuple[Array, Array]:
    """The gates and the log sds of the regions, the calmest first. Unused ones have no weight."""
    steps = values["step"] * used[1:]
    log_sd = jnp.concatenate([jnp.zeros_like(steps[..., :1]), jnp.cumsum(steps, axis=-1)], axis=-1)
    log_sd += (
        values["level"][..., None] - jnp.sum(log_sd * used, axis=-1, keepdims=True) / used.sum()
    )
    gates = jnp.concatenate([jnp.zeros_like(values["gate"][..., :1, :]), values["gate"]], axis=-2)
    return gates.at[..., 0].add(jnp.where(used, 0.0, _UNUSED)), log_sd


def error_model(data: ErrorData, priors: Priors) -> None:
    """A run's errors ~ Σₗ λₗ(x) N(0, sₗ²), with λ a softmax of linear functions."""
    gates, log_sd = ordered_gates(draw(priors), data.used)
    each = -0.5 * (LOG_2PI + 2 * log_sd[:, None] + data.squares * jnp.exp(-2 * log_sd[:, None]))
    by_run = logsumexp(log_weights(gates, data.z) + data.weight * each, axis=0)
    numpyro.factor("errors", numpyro.deterministic("by_run", by_run).sum())


@pytree
class BlendedKernel:
    """Σₗ λₗ(a) λₗ(b) κₗ rₗ(a, b), with the nugget of the likeliest region.

    A row of features is followed by its weights λ.
    """

    variances: Float[Array, " region"]
    ranges: Float[Array, "region feature"]
    nuggets: Float[Array, " region"]
    family: str = static()

    def between(self, a: Array, b: Array) -> Array:
        parts, width = [], self.ranges.shape[1]
        for i, ranges in enumerate(self.ranges):
            d2 = squared_distance(a[:, :width] / ranges, b[:, :width] / ranges)
            share = self.variances[i] * a[:, width + i, None] * b[:, width + i]
            parts.append(share * CORRELATIONS[self.family](d2))
        return total(parts)

    def signal(self, a: Array) -> Array:
        return a[:, self.ranges.shape[1] :] ** 2 @ self.variances

    def noise(self, a: Array) -> Array:
        # Not `argmax`, which cannot be compiled for a caller outside the float64 scope.
        weights = a[:, self.ranges.shape[1] :]
        likeliest = weights == weights.max(axis=1, keepdims=True)
        return jnp.where(
            likeliest & (jnp.cumsum(1.0 * likeliest, axis=1) == 1), self.nuggets, 0
        ).sum(axis=1)


def _kernel(features: Features, values: Parameters, family: str) -> BlendedKernel:
    return BlendedKernel(
        variances=values["kappa"],
        ranges=jax.vmap(features.ranges)(values["phi"]),
        nuggets=values["zeta"],
        family=family,
    )


@pytree
class MixtureData:
    """One block of standardised columns, whose squares sum to the number of runs."""

    features: Features
    z: Float[Array, "run feature+region"]
    basis: Float[Array, "run term"]
    columns: Float[Array, "run block_column"]
    weight: Numeric  # how many independent columns they are worth
    family: str = static()


def _ridge(terms: int) -> Array:
    return jnp.eye(terms) / np.sqrt(TREND_VARIANCE)


def mixture_model(data: MixtureData, priors: Priors) -> None:
    """columns ~ N(linear trend, Σₗ λₗ λₗ′ kappaₗ correlation(phiₗ) + zeta)."""
    runs, terms = data.basis.shape
    matrix = covariance(_kernel(data.features, draw(priors), data.family), data.z)
    log_det, squares = integrate_trend(matrix, data.columns, data.basis, _ridge(terms))
    constant = runs * LOG_2PI + terms * np.log(TREND_VARIANCE)
    numpyro.factor("output", -0.5 * data.weight * (constant + log_det + squares))


@pytree
class MixtureSurrogate:
    """Predicts from the mixture model. With one region it is a stationary emulator."""

    parameters: ClassVar[tuple[str, ...]] = ("kappa", "zeta", "phi")

    features: Features
    x: Float[Array, "run input"]
    basis: LinearTerms
    gates: Float[Array, "draw region 1+feature"]  # draws of the error model
    columns: Float[Array, "run column"]  # the standardised output
    centre: Array
    scale: Numeric
    family: str = static()

    @classmethod
    def build(cls, ensemble: Runs, constants: xr.Dataset, *lower: Runs) -> Self:
        """`constants` holds the trend's inputs, the gates and the name of the correlation."""
        x, features = design_of(ensemble)
        columns, centre, scale = standardise(ensemble.y)
        basis = LinearTerms.of(x, constants["trend_inputs"].values)
        basis = LinearTerms(basis.columns, basis.centre, basis.width / 2)
        gates, family = constants["gates"].values, str(constants.attrs["family"])
        return cls(features, x, basis, gates, columns, centre, np.float64(scale), family)

    def weights(self, x: Array) -> Array:
        """λ at its posterior mean, (q, regions)."""
        return jnp.exp(log_weights(self.gates, 2 * self.features(x))).mean(axis=0).T

    def placed(self, x: Array) -> Array:
        """Features followed by weights, as `BlendedKernel` takes them."""
        return jnp.hstack([self.features(x), self.weights(x)])

    def condition(self, values: Parameters) -> tuple[Block, Patterns]:
        kernel, basis = _kernel(self.features, values, self.family), self.basis(self.x)
        block = Block.condition(kernel, self.placed(self.x), basis, _ridge(basis.shape[1]))
        rows = block.residuals(self.columns)
        # The residuals give the variance its shape along time, and the kernel its size.
        return block, Patterns(rows / jnp.sqrt(jnp.mean(jnp.sum(rows**2, axis=0))))

    def forecast(self, state: tuple[Block, Patterns], query: Query) -> Forecast:
        weights, spread, noise = query.krige(state[0], self.placed(query.x), self.basis(query.x))
        mean = self.centre + self.scale * (weights @ self.columns)
        # Each region's variance is learnt from its own share of the runs, hence Student-t tails.
        dof = max(len(self.x) / self.gates.shape[1], _LEAST_DOF)
        return Forecast(
            mean, (Term(spread, noise, state[1]),), self.scale * np.sqrt(dof / (dof - 2)), dof
        )
