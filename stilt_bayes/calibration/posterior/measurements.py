"""All that the observations say of the errors, for one draw of the posterior, as normal measurements.

    measured = weights @ coefficients + standard normal noise

The coefficients are the summaries' errors, and then the standard normal numbers of any further shapes.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Float

from stilt_bayes.calibration.model.kennedy_ohagan import CalibrationData, Summaries
from stilt_bayes.calibration.model.rows import RowErrors, Sites
from stilt_bayes.gp.forecast import Forecast
from stilt_bayes.gp.runtime import Array
from stilt_bayes.models.common.surrogate import Parameters

_RANK = 1e-12  # of the greatest eigenvalue: a direction in which the sites say less says nothing


def case(data: CalibrationData, values: Parameters) -> Forecast:
    """One case, drawn by its probability given the observations, with the draw's own uniform variate."""
    cases, logs = data.forecasts(values)
    if len(logs) > 1:
        logs += jax.vmap(data.log_density, (None, 0))(values, cases)
    chosen = jnp.sum(values["uniform"] >= jnp.cumsum(jax.nn.softmax(logs))[:-1])
    return jax.tree.map(lambda leaf: leaf[chosen], cases)


class Measurements(NamedTuple):
    """With the rows and the sites that they stand for, if there are any."""

    weights: Float[Array, "coefficient coefficient"]
    measured: Float[Array, "coefficient column"]
    rows: RowErrors | None
    sites: Sites | None

    @classmethod
    def of(
        cls,
        data: CalibrationData,
        values: Parameters,
        each: Forecast,
        prior: Summaries,
        misses: tuple[Float[Array, "term column"], Float[Array, "row column"]] | None = None,
    ) -> Self:
        """Of the observations' misses; or of others, which are given for the summaries and the rows."""
        k, latent = data.observed, data.conditioned(values, each, prior)[1]
        noise = data.noise(values, data.summary_owners[:k])
        of_summaries = (data.summaries - prior.mean)[:, None] if misses is None else misses[0]
        weights, measured = jnp.diag(1 / noise), of_summaries[:k] / noise[:, None]
        if latent is None:
            return cls(weights, measured, None, None)
        rows, sites = latent
        count = rows.shapes.shape[1]
        gram = rows.gram(sites.precision, sites.error[:, None] if misses is None else misses[1])[0]
        sizes, axes = jnp.linalg.eigh(gram[:count, :count])
        telling = (sizes > _RANK * sizes.max())[:, None]
        roots = jnp.sqrt(jnp.where(telling, sizes[:, None], 1.0))
        of_rows = telling * (axes.T @ gram[:count, count:]) / roots
        weights = block_diag(weights, telling * roots * axes.T)
        return cls(weights, jnp.vstack([measured, of_rows]), rows, sites)

    def of_coefficients(self, covariance: Float[Array, "term term"]) -> Array:
        """The covariance of all coefficients, from that of the summaries' errors."""
        return block_diag(covariance, jnp.eye(len(self.weights) - len(covariance)))

    def covariance(self, of_summaries: Float[Array, "term term"]) -> Array:
        """That of the measurements."""
        weights = self.weights
        return weights @ self.of_coefficients(of_summaries) @ weights.T + jnp.eye(len(weights))
