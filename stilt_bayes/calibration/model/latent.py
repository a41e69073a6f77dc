"""Observations that count one by one: where the error is learnt, the noise is not normal, or some are bounds.

Their summaries are of the true values. Those carry the emulator's error and the slow one, and `Loadings`
spread them over the rows again. The other terms are added row by row.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Bool, Float, Int
from scipy import linalg, sparse

from stilt_bayes.calibration.model.errors import TERMS
from stilt_bayes.calibration.model.errors.factors import SCATTER
from stilt_bayes.calibration.model.errors.memory import Chains, Memory
from stilt_bayes.calibration.model.errors.premises import Premises
from stilt_bayes.calibration.model.errors.scale import LOG
from stilt_bayes.calibration.model.errors.size import Size
from stilt_bayes.calibration.model.errors.term import Simulated, of_variables
from stilt_bayes.calibration.model.propagation import Propagated
from stilt_bayes.calibration.model.rows import RowErrors, Sites
from stilt_bayes.calibration.model.settling import NEARLY_ZERO
from stilt_bayes.gp.runtime import Array, pytree
from stilt_bayes.models.common.surrogate import Parameters
from stilt_bayes.observations.discrepancy import Locations
from stilt_bayes.observations.model import ObservationModel
from stilt_bayes.observations.noise import NormalNoise
from stilt_bayes.support.arrays import TINY

_FACTORS = 40  # of a stated covariance. Each costs as much as a summary
_EVEN = 12  # a uniform distribution's squared length over its variance


@pytree
class Sampled:
    """The observations as a sparse linear map of series (point, column), with rows of one length."""

    at: Int[Array, "row entry"]  # among all the series' values
    shares: Float[Array, "row entry"]

    @classmethod
    def of(cls, seen: ObservationModel, columns: np.ndarray, rows: np.ndarray) -> Self:
        """For series of some columns alone, at each observed setting of the controls."""
        weights = sparse.csr_array(seen.weights[rows][:, columns])
        lengths = np.diff(weights.indptr)
        used = np.arange(lengths.max()) < lengths[:, None]
        at, shares = np.zeros(used.shape, dtype=int), np.zeros(used.shape)
        at[used], shares[used] = weights.indices, weights.data
        return cls(at + len(columns) * seen.groups()[1][rows, None], shares)

    def __call__(self, series: Array) -> Array:
        return jnp.sum(jnp.ravel(series)[self.at] * self.shares, axis=1)

    def bound(self, sd: Array) -> Array:
        """The sd at the observations, if all errors added up."""
        return jnp.sum(jnp.ravel(sd)[self.at] * jnp.abs(self.shares), axis=1)


def places_of(seen: ObservationModel) -> Locations:
    """Those of all the observations."""
    each = (seen.discrepancies[i].at(part).matrix() for i, part in seen.parts.items())
    return Locations.of(np.vstack(list(each)))


def periods_of(seen: ObservationModel) -> Float[np.ndarray, "2 observation"]:
    """`averaging` and `period`, as `Simulated` has them."""
    shares = sparse.csr_array(seen.weights.maximum(0))  # without any baseline
    shares = sparse.csr_array(shares.multiply(1 / (shares.sum(axis=1)[:, None] + TINY)))
    times = np.concatenate([variable.elapsed for variable in seen.runs.columns.variables])
    row, column, share = sparse.find(shares)
    variance = np.bincount(row, share * (times[column] - (shares @ times)[row]) ** 2, len(seen))
    return np.stack([shares.power(2).sum(axis=1), np.sqrt(_EVEN * variance)])


@pytree
class Loadings:
    """How the true values depend on the summaries, and what is left over. A calibration saves it."""

    on_summaries: Float[Array, "row term"]
    on_levels: Float[Array, "row level"]  # unknown offsets of anomalies, which are standard normal
    left_over: Float[Array, " row"]  # the share of the emulator's sd, which counts as independent
    fine_sd: Float[Array, " row"]  # of a field's further errors
    scatter_sd: Float[Array, " row"]  # the unit of its scatter, and zero for a series
    # A field's mean too is seen through the summaries alone, and is otherwise held at this.
    held: Float[Array, " row"]
    least_sd: Float[Array, " row"]  # of the noise


def _on_error_scale(seen: ObservationModel, i: int, premises: Premises) -> dict[str, np.ndarray]:
    """One variable's observations and their noise. Every array is led by the rows."""
    part, scale, discrepancy = seen.parts[i], premises.scale, seen.discrepancies[i]
    noise, owners, is_logged = part.noise, np.full(len(part), i), scale.powers[i] == LOG
    unknown = noise.counted or discrepancy.learns_noise(part)
    shared, sd = np.empty((len(part), 0)), np.full(len(part), float(unknown))
    if isinstance(noise, NormalNoise) and noise.covariance is not None:
        shared, sd = noise.factored(_FACTORS)
    elif noise.sd is not None:
        sd = noise.sd
    # Log-normal noise is normal on the scale of the logarithm.
    slope = scale.slope(part.value, owners) * (part.value if is_logged else 1.0)
    ends = np.where(np.isinf(part.ends), part.ends, scale.forward(np.nan_to_num(part.ends), owners))
    nearly_zero = NEARLY_ZERO * premises.usual[i] * discrepancy.amplitude_at(part)
    may_be_zero = premises.noise_follows[i] and premises.noise_is_floored[i]
    return {
        "kind": np.full(len(part), NormalNoise.kind if is_logged else noise.kind),
        "ends": ends.T,
        "unit": np.broadcast_to(noise.unit, len(part)),
        "sd": sd * slope,
        "shared": shared * slope[:, None],
        "is_zero": may_be_zero & (part.value < nearly_zero) & ~part.bounded,
    }


@pytree
class Latent:
    """All such observations, in the order of their chains."""

    sampled: Sampled
    loadings: Loadings
    places: Locations
    periods: Float[Array, "2 row"]
    chains: Chains
    value: Float[Array, " row"]  # on the error's scale, as all that follows
    sd: Float[Array, " row"]  # of the noise, or what turns a learnt one into that
    shared: Float[Array, "row factor"]  # the levels, and the noise that a covariance correlates
    is_zero: Bool[Array, " row"]  # of an output that cannot be negative, with no stated sd
    others: Propagated | None  # unless all are values with normal noise

    @classmethod
    def of(
        cls, seen: ObservationModel, columns: np.ndarray, loadings: Loadings, premises: Premises
    ) -> Self:
        """For an emulator of some columns. The loadings are in the observations' own order."""
        rows = np.flatnonzero(np.isin(seen.owners, premises.by_row))
        places = places_of(seen).matrix()
        chains = Chains.of(Locations.of(places[rows]), premises.lanes)
        order, rows = chains.order, rows[chains.order]
        each = [_on_error_scale(seen, i, premises) for i in premises.by_row]
        shared = linalg.block_diag(*(part.pop("shared") for part in each))[order]
        table = {name: np.concatenate([part[name] for part in each])[order] for name in each[0]}
        loadings = jax.tree.map(lambda leaf: leaf[order], loadings)
        ends, others = table["ends"].T, None
        if (table["kind"] != NormalNoise.kind).any() or np.less(*ends).any():
            others = Propagated.of(table["kind"], ends, table["unit"], seen.owners[rows])
        return cls(
            sampled=Sampled.of(seen, columns, rows),
            loadings=loadings,
            places=Locations.of(places[rows]),
            periods=periods_of(seen)[:, rows],
            chains=chains,
            value=ends[0] if others is None else others.value,
            sd=table["sd"],
            shared=np.hstack([loadings.on_levels, shared]),
            is_zero=table["is_zero"],
            others=others,
        )

    @property
    def terms(self) -> int:
        """The number of its summaries, which are the last ones."""
        return self.loadings.on_summaries.shape[1]

    def rows(
        self, values: Parameters, premises: Premises, series: Array, sd: Array, summaries: Array
    ) -> RowErrors:
        """From the emulator's series; and on the error's scale, their sd and their summaries."""
        loadings, owners = self.loadings, self.places.variable
        level = self.sampled(series)
        mean = premises.scale.forward(level, owners)
        size = Size.at(values, premises, self.places, level)
        output = Simulated(self.places, size, *self.periods)
        scatter = of_variables(values, SCATTER, owners) * loadings.scatter_sd
        alone = (loadings.left_over * self.sampled.bound(sd)) ** 2
        alone += loadings.fine_sd**2 + scatter**2
        noise = jnp.where(jnp.asarray(premises.noise_follows)[owners], size, self.sd)
        rows = RowErrors(
            mean=jnp.where(
                loadings.scatter_sd > 0, loadings.held + loadings.on_summaries @ summaries, mean
            ),
            shapes=jnp.hstack([loadings.on_summaries, self.shared]),
            alone=alone + sum(term.variance(values, output) for term in TERMS),
            noise=jnp.maximum(noise * of_variables(values, "noise_sd", owners), loadings.least_sd),
            weight=1 / jnp.asarray(premises.lanes, dtype=float)[owners],
        )
        if Memory.size not in values:
            return rows
        return rows._replace(
            keep=Memory.keep(values, self.chains), load=Memory.sd_at(values, output)
        )

    def integrate(self, values: Parameters, rows: RowErrors, root: Array) -> tuple[Array, Sites]:
        """The log-likelihood, and the sites that stand for it.

        The summaries' errors are `root` times standard normal numbers.
        """
        root = block_diag(root, jnp.eye(rows.shapes.shape[1] - len(root)))
        if self.others is None:
            sites = Sites(1 / (rows.noise**2 + rows.alone), self.value - rows.mean)
            whole = rows.integrated(sites, root)
            total = whole.log_evidence + rows.weight @ jnp.log(sites.precision / (2 * np.pi)) / 2
            variance = rows.remembered(whole.filtered) + 1 / sites.precision
        else:
            total, sites, variance = self.others.integrate(values, rows, root)
        # A zero has a chance, and no density. So a dry season that is matched exactly does not count as
        # evidence that errors are tiny, while a miss still counts against the inputs.
        return total + (self.is_zero * rows.weight) @ jnp.log(variance) / 2, sites
