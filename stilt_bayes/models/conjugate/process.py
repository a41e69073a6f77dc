"""The conjugate model as a NumPyro function, and the surrogate that predicts from it."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import xarray as xr
from jaxtyping import Float

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.conditioning import Block, Query
from stilt_bayes.gp.forecast import Forecast, Patterns, Term
from stilt_bayes.gp.kernels import Features, Stationary, covariance
from stilt_bayes.gp.likelihood import integrate_trend
from stilt_bayes.gp.runtime import Array, Numeric, pytree, static
from stilt_bayes.models.common.surrogate import Parameters, Priors, design_of, draw
from stilt_bayes.models.common.trends import LinearTerms, to_raw_units

_FLOOR = 1e-13  # stands for rounding, where the trend alone reproduces the runs


@pytree
class ConjugateData:
    """One block of columns. For scalar output it is the one column, and `weight` is 1."""

    features: Features
    z: Float[Array, "run feature"]
    basis: Float[Array, "run term"]
    ridge: Float[Array, "term term"]
    columns: Float[Array, "run block_column"]
    weight: Numeric  # how many independent columns they are worth
    prior_squares: Numeric  # twice the inverse gamma's scale, summed over the times
    dof: Numeric
    log_volume: Numeric  # turns the basis's log-determinant into that of the user's own terms


def _kernel(features: Features, values: Parameters) -> Stationary:
    return Stationary(1.0, features.ranges(values["phi"]), values["zeta"])


def conjugate_model(data: ConjugateData, priors: Priors) -> None:
    """The marginal likelihood of the scales: |A|^−½ |Hᵀ A⁻¹ H|^−½ (σ̂²)^(−dof / 2)."""
    matrix = covariance(_kernel(data.features, draw(priors)), data.z)
    log_det, squares = integrate_trend(matrix, data.columns, data.basis, data.ridge)
    squares = jnp.maximum(squares, _FLOOR * jnp.sum(data.columns**2)) + data.prior_squares
    deviance = log_det + data.log_volume + data.dof * jnp.log(squares / (data.dof - 2))
    numpyro.factor("output", -0.5 * data.weight * deviance)


@pytree
class ConjugateSurrogate:
    """Predicts from the conjugate model. A user's own trend terms follow the inputs in x."""

    parameters: ClassVar[tuple[str, ...]] = ("phi", "zeta")

    features: Features
    x: Array  # (p, m), or (p, m + terms)
    linear: LinearTerms | None  # None where the trend is the user's
    mixing: Array  # from the trend's terms to the well-conditioned ones that are used
    to_raw: Array  # from the latter's coefficients to the user's
    ridge: Array
    prior_mean: Float[Array, "term column"]  # of those coefficients
    residuals: Float[Array, "run column"]  # from the prior mean
    prior_squares: Numeric  # for one time
    dof: float = static()

    @classmethod
    def build(cls, ensemble: Runs, constants: xr.Dataset, *lower: Runs) -> Self:
        """`constants` holds the trend's inputs or the user's basis, and any prior."""
        (x, features), output = design_of(ensemble), ensemble.y
        if "basis" in constants:
            terms, linear = constants["basis"].values, None
            kept = constants["basis_columns"].values
            mixing = np.eye(terms.shape[1])[:, kept] @ np.linalg.inv(
                np.linalg.qr(terms[:, kept], mode="r")
            )
            x, to_raw = np.hstack([x, terms]), mixing
        else:
            linear = LinearTerms.of(x, constants["trend_inputs"].values)
            terms, mixing = linear(x), np.eye(1 + len(linear.columns))
            to_raw = to_raw_units(linear.centre, linear.width)
        basis, size = terms @ mixing, mixing.shape[1]
        if "prior_mean" in constants:
            from_raw = np.linalg.pinv(to_raw)
            ridge = np.linalg.solve(
                np.linalg.cholesky(constants["prior_covariance"].values), to_raw
            )
            mean = np.tile((from_raw @ constants["prior_mean"].values)[:, None], output.shape[1])
            squares = 2 * float(constants["prior_scale"])
            dof = len(x) + 2 * float(constants["prior_shape"])
        else:
            # Under a flat prior any centre serves, and least squares keeps the residuals small.
            mean = np.linalg.lstsq(basis, output, rcond=None)[0]
            if linear is not None:
                agree = np.ptp(output, axis=0) == 0
                mean[:, agree] = np.eye(size, 1) * output[0, agree]
            ridge, squares, dof = np.zeros((size, size)), 0.0, float(len(x) - size)
        return cls(
            features,
            x,
            linear,
            mixing,
            to_raw,
            ridge,
            prior_mean=mean,
            residuals=output - basis @ mean,
            prior_squares=squares,
            dof=dof,
        )

    def basis(self, x: Array) -> Array:
        """The trend's terms at points, (q, r)."""
        terms = x[:, len(self.features.width) :] if self.linear is None else self.linear(x)
        return terms @ self.mixing

    def condition(self, values: Parameters) -> tuple[Block, Patterns]:
        kernel = _kernel(self.features, values)
        block = Block.condition(kernel, self.features(self.x), self.basis(self.x), self.ridge)
        rows = block.residuals(self.residuals)
        rows = jnp.vstack([rows, jnp.full((1, rows.shape[1]), jnp.sqrt(self.prior_squares))])
        return block, Patterns(rows / np.sqrt(self.dof - 2))

    def forecast(self, state: tuple[Block, Patterns], query: Query) -> Forecast:
        basis = self.basis(query.x)
        weights, spread, noise = query.krige(state[0], self.features(query.x), basis)
        mean = basis @ self.prior_mean + weights @ self.residuals
        return Forecast(mean, (Term(spread, noise, state[1]),), dof=self.dof)

    def estimates(self, values: Parameters) -> dict[str, Array]:
        """σ² (n,), and β with its standard error (term, n), in the user's units."""
        block, patterns = self.condition(values)
        variance, root = patterns.diagonal(), self.to_raw @ block.unmix.T
        return {
            "sigma2": variance,
            "beta": self.to_raw @ (self.prior_mean + block.coefficients(self.residuals)),
            "beta_std": jnp.sqrt(jnp.sum(root**2, axis=1)[:, None] * variance),
        }
