"""Prediction from a block, at new points or at withheld runs.

Either way the answer is a set of weights on the runs and a variance, which all of the block's
columns share.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from stilt_bayes.gp.kernels import Kernel, covariance
from stilt_bayes.gp.likelihood import whitener
from stilt_bayes.gp.runtime import Array, pytree, static


class Kriging(NamedTuple):
    """A prediction of q points from p runs: the mean of any column is weights @ column."""

    weights: Float[Array, "point run"]
    spread: Float[Array, " point"]  # variances, or (q, q) covariances; the nugget is in both
    noise: Float[Array, " point"]  # the nugget's part


@pytree
class Block:
    """A kernel conditioned on its runs, with the coefficients of any trend integrated out."""

    kernel: Kernel
    z: Float[Array, "run feature"]
    white: Float[Array, "run run"]  # L⁻¹
    trend: Float[Array, "run term"]  # L⁻¹ H Uᵀ
    unmix: Float[Array, "term term"]  # U, where Uᵀ U is the coefficients' posterior covariance
    ridge: Float[Array, "term term"]  # a root of their prior precision

    @classmethod
    def condition(
        cls, kernel: Kernel, z: Array, basis: Array | None = None, ridge: Array | None = None
    ) -> Self:
        """Condition on the runs at features z (p, c), with a trend basis H (p, r)."""
        white, _ = whitener(covariance(kernel, z))
        if basis is None:
            empty = np.zeros((0, 0))
            return cls(kernel, z, white, trend=np.zeros((len(z), 0)), unmix=empty, ridge=empty)
        ridge = jnp.zeros((basis.shape[1],) * 2) if ridge is None else ridge
        basis = white @ basis
        unmix, _ = whitener(basis.T @ basis + ridge.T @ ridge)
        return cls(kernel, z, white, basis @ unmix.T, unmix, ridge)

    def precision(self, rows: Array | slice = slice(None)) -> Array:
        """K⁻¹, less what the trend explains, (p, p); or some rows of it."""
        explained = self.white.T @ self.trend
        return self.white[:, rows].T @ self.white - explained[rows] @ explained.T

    def coefficients(self, columns: Array) -> Array:
        """The trend's posterior mean coefficients for columns (p, k), (r, k)."""
        return self.unmix.T @ (self.trend.T @ (self.white @ columns))

    def residuals(self, columns: Array) -> Array:
        """R (p + r, k), such that Rᵀ R is the columns' residual sum of squares and products."""
        white = self.white @ columns
        misfit = white - self.trend @ (self.trend.T @ white)
        return jnp.vstack([misfit, self.ridge @ self.coefficients(columns)])


@pytree
class NewPoints:
    """New points, one at a time or, with `joint`, with the covariance between them."""

    x: Float[Array, "point input"]
    joint: bool = static(default=False)

    def krige(
        self, block: Block, z: Array, basis: Array | None = None, link: Array | None = None
    ) -> Kriging:
        """Predict at the points, whose features are z (q, c) and trend basis (q, r).

        `link` holds their covariances with the runs, (q, p), where those are at hand.
        """
        kernel = block.kernel
        known = (kernel.between(z, block.z) if link is None else link) @ block.white.T
        unknown = jnp.zeros((len(z), 0))
        if basis is not None:
            unknown = basis @ block.unmix.T - known @ block.trend
        weights = (known if basis is None else known + unknown @ block.trend.T) @ block.white
        noise = kernel.noise(z)
        smooth = kernel.signal(z) - jnp.sum(known**2, axis=1) + jnp.sum(unknown**2, axis=1)
        spread = jnp.maximum(smooth, 0.0) + noise
        if self.joint and len(z) == 1:
            spread = spread[:, None]
        elif self.joint:
            between = kernel.between(z, z) - known @ known.T + unknown @ unknown.T
            spread = jnp.where(jnp.eye(len(z), dtype=bool), spread, between)
        return Kriging(weights, spread, noise)


@pytree
class Withheld:
    """Runs, each predicted from all runs outside its group, in closed form."""

    x: Float[Array, "point input"]  # the inputs of the runs at `rows`
    rows: Int[Array, " point"]
    groups: Array | None = None  # (p,) a label for each run; None leaves one out at a time
    all_levels: bool = static(default=False)  # withhold the cheaper runs at these inputs too
    as_fitted: bool = static(default=False)  # on the model's scale, and in each run's own regime

    def krige(self, block: Block, z: Array, basis: Array | None = None) -> Kriging:
        """As `NewPoints.krige`."""
        precision = block.precision(self.rows if self.groups is None else slice(None))
        is_withheld = (self.rows[:, None] == jnp.arange(len(block.z))).astype(float)
        if self.groups is None:
            spread = 1 / jnp.sum(is_withheld * precision, axis=1)
            return Kriging(
                (is_withheld - 1) * precision * spread[:, None], spread, block.kernel.noise(z)
            )
        together = self.groups[:, None] == self.groups
        white = whitener(jnp.where(together, precision, 0.0))[0]
        inverse = white[:, self.rows].T @ white
        weights = -(inverse @ precision) * ~together[self.rows]
        return Kriging(weights, jnp.sum(inverse * is_withheld, axis=1), block.kernel.noise(z))


Query = NewPoints | Withheld
