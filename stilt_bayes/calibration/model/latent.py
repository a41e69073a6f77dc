"""Observations whose noise is not normal, or that are bounds.

Their true values are the emulator's mean plus normal errors: the emulator's own, and the discrepancy.
Those are integrated out by expectation propagation (Minka 2001; Rasmussen and Williams 2006, §3.6).
It replaces each observation's likelihood by a normal "site" with the same local effect, in a few
parallel sweeps. The number of sweeps is fixed, so the result is a smooth function of the inputs.
"""

from collections.abc import Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Float, Int
from scipy import sparse

from stilt_bayes.calibration.model.parameters import SCATTER, of_variables
from stilt_bayes.calibration.model.tilted import LikeObservations, Tilted, tilted
from stilt_bayes.gp.basis import Basis
from stilt_bayes.gp.forecast import Forecast
from stilt_bayes.gp.likelihood import whitener
from stilt_bayes.gp.runtime import Array, pytree
from stilt_bayes.models.common.surrogate import Parameters
from stilt_bayes.observations.model import ObservationModel
from stilt_bayes.observations.noise import KINDS, SHAPES

# After which the log-likelihood has settled to about 0.01. Bounds take one more, to get a first site.
_SWEEPS = 3
_JITTER = 1e-8  # of a true value's variance, as an error of its own, against rounding
# Of the noise: a true value counts as no more certain, so that it can be divided by.
_LEAST_SD = 1e-4
_SHARPEST = 4.0  # times the precision of its noise: no site is sharper, whatever quadrature says
_RANK = 1e-12  # of the greatest eigenvalue: a direction in which the sites say less says nothing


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


class Sites(NamedTuple):
    """Each is exp(shift × e − precision × e² / 2), where e is the true value's shared error."""

    precision: Array
    shift: Array


class _Cavity(NamedTuple):
    """Each row's shared error given all other sites; and the part of the evidence that those give."""

    mean: Array
    variance: Array
    log_evidence: Array


@pytree
class Latent:
    """All such observations. Rows of one kind follow each other."""

    groups: tuple[LikeObservations, ...]
    sampled: Sampled
    loadings: Loadings
    basis: Basis  # the loadings on the summaries, and then those on the levels
    owners: Int[Array, " row"]
    unit: Float[Array, " row"]  # in which counts are whole numbers
    sd: Float[Array, " row"]  # of the noise, or 1 where it is not given

    @classmethod
    def of(cls, seen: ObservationModel, columns: np.ndarray, loadings: Loadings) -> Self:
        """For an emulator of some columns. The loadings are in the observations' own order."""
        each = seen.parts.values()
        rows = np.flatnonzero(np.repeat([not part.gaussian for part in each], list(map(len, each))))
        kinds = np.concatenate(
            [np.full(len(part), list(KINDS).index(part.noise.kind)) for part in each]
        )
        unit = np.concatenate([np.broadcast_to(part.noise.unit, len(part)) for part in each])
        ends = np.hstack([part.ends for part in each]) / unit
        keys = 2 * kinds + (ends[0] < ends[1])
        order = np.argsort(keys[rows], kind="stable")
        rows, groups = rows[order], []
        for key in np.unique(keys[rows]):
            lower, upper = ends[:, rows[keys[rows] == key]]
            known = np.isfinite(lower), np.isfinite(upper)
            finite = np.where(known[0], lower, upper), np.where(known[1], upper, lower)
            groups.append(
                LikeObservations(
                    *finite,
                    *known,
                    kind=list(KINDS)[key // 2],
                    bounded=bool(key % 2),
                    intervals=bool(key % 2 and np.all(known, axis=0).any()),
                )
            )
        loadings = jax.tree.map(lambda leaf: leaf[order], loadings)
        return cls(
            groups=tuple(groups),
            sampled=Sampled.of(seen, columns, rows),
            loadings=loadings,
            basis=Basis.of(np.hstack([loadings.on_summaries, loadings.on_levels])),
            owners=seen.owners[rows],
            unit=unit[rows],
            sd=np.nan_to_num(seen.sd[rows], nan=1.0),
        )

    @property
    def terms(self) -> int:
        """The number of its summaries, which are the last ones."""
        return self.loadings.on_summaries.shape[1]

    def prior(self, values: Parameters, each: Forecast, summaries: Array) -> tuple[Array, Array]:
        """The true values' mean, and the variance of the errors that each has alone."""
        loadings, seen = self.loadings, self.loadings.on_summaries @ summaries
        mean = jnp.where(
            loadings.scatter_sd > 0, loadings.held + seen, self.sampled(each.mean.mean(axis=0))
        )
        variance = jax.vmap(Forecast.variance)(each).mean(axis=0)
        sd = self.sampled.bound(jnp.sqrt(jnp.where(variance > 0, variance, 1.0)) * (variance > 0))
        scatter = of_variables(values, SCATTER, self.owners) * loadings.scatter_sd
        return mean, (loadings.left_over * sd) ** 2 + loadings.fine_sd**2 + scatter**2

    def integrate(
        self, values: Parameters, mean: Array, alone: Array, root: Array
    ) -> tuple[Array, Sites]:
        """The log-likelihood, and the sites that stand for it.

        The summaries' errors are `root` times standard normal numbers.
        """
        basis, noise = self.basis, self._noise(values)
        root = block_diag(root, jnp.eye(self.loadings.on_levels.shape[1]))
        value, width = noise["value"] * self.unit, noise["width"] * self.unit
        alone += _JITTER * basis.variances(root @ root.T) + (_LEAST_SD * width) ** 2

        def shared(precision: Array, shift: Array) -> Sites:
            """Sites on the true values, as sites on their shared errors alone."""
            return Sites(*(x / (1 + precision * alone) for x in (precision, shift)))

        def sweep(sites: Sites, _: None) -> tuple[Sites, Array]:
            cavity = _cavity(basis, root, sites)
            centre, sd = mean + cavity.mean, jnp.sqrt(cavity.variance + alone)
            moments = self._tilted(noise, centre / self.unit, sd / self.unit)
            moved, slope = centre + sd * moments.first, moments.first / sd
            precision = (1 / jnp.maximum(moments.second - moments.first**2, _JITTER) - 1) / sd**2
            # Heavy tails can give a site no curvature, and all of them together would then overshoot.
            # So none pulls beyond its observation, as in iteratively reweighted least squares.
            least = jnp.abs(slope) / (jnp.abs(value - moved) + width)
            precision = jnp.maximum(jnp.minimum(precision, _SHARPEST / width**2), least)
            sites = shared(precision, slope + precision * (moved - mean))
            return sites, cavity.log_evidence + moments.log_mass.sum()

        first = self._first_precision(noise, mean / self.unit) / self.unit**2
        count = _SWEEPS + any(rows.bounded for rows in self.groups)
        sites, totals = jax.lax.scan(sweep, shared(first, first * (value - mean)), length=count)
        return totals[-1], sites

    def _first_precision(self, noise: Mapping[str, Array], mean: Array) -> Array:
        """The weights of least squares, from which the sweeps start. A bound has none."""
        parts = []
        for rows, at in self._each():
            value, width, dof = (noise[name][at] for name in ("value", "width", "shape"))
            if rows.bounded:
                parts.append(jnp.zeros(len(value)))
            elif rows.kind == "normal":
                parts.append(1 / width**2)
            elif rows.kind == "student":
                parts.append((dof + 1) / (dof * width**2 + (value - mean[at]) ** 2))
            else:  # the noise is wider about a mean that is greater
                level = value + (rows.kind != "lognormal")  # a count may be zero
                parts.append(level / jnp.maximum(level, mean[at]) / width**2)
        return jnp.concatenate(parts)

    def _noise(self, values: Parameters) -> dict[str, Array]:
        """Each row's noise parameters; and its value and the noise's size there, in its own unit."""
        sd = self.sd * of_variables(values, "noise_sd", self.owners)
        sd, parts = jnp.maximum(sd, self.loadings.least_sd), []
        for rows, at in self._each():
            shape = of_variables(values, SHAPES.get(rows.kind, ""), self.owners[at])
            value = (rows.lower + rows.upper) / 2
            width = {
                "lognormal": value * sd[at],
                "poisson": jnp.sqrt(value + 1),
                "negative_binomial": jnp.sqrt(value + 1 + shape * value**2),
            }.get(rows.kind, sd[at])
            parts.append({"sd": sd[at], "shape": shape, "value": value, "width": width})
        return jax.tree.map(lambda *each: jnp.concatenate(each), *parts)

    def _each(self) -> list[tuple[LikeObservations, slice]]:
        ends = np.cumsum([0, *(len(rows.lower) for rows in self.groups)])
        return [(rows, slice(*at)) for rows, *at in zip(self.groups, ends, ends[1:])]

    def _tilted(self, noise: Mapping[str, Array], mean: Array, sd: Array) -> Tilted:
        parts = (
            tilted(rows, mean[at], sd[at], noise["sd"][at], noise["shape"][at])
            for rows, at in self._each()
        )
        return Tilted(*map(jnp.concatenate, zip(*parts)))

    def as_summaries(self, sites: Sites, moved: Array) -> tuple[Array, Array]:
        """Weights on the summaries' errors, and values with white noise, that say what the sites say.

        `moved` is the part of those errors that the sites do not count, since it was known.
        """
        on_summaries, on_levels = self.loadings.on_summaries, self.loadings.on_levels
        precision = self.basis.gram(sites.precision)
        shift = self.basis.matrix.T @ (sites.shift + sites.precision * (on_summaries @ moved))
        # The levels are integrated out.
        r = self.terms
        gain = jnp.linalg.solve(
            precision[r:, r:] + jnp.eye(on_levels.shape[1]), precision[r:, :r]
        ).T
        sizes, axes = jnp.linalg.eigh(precision[:r, :r] - gain @ precision[r:, :r])
        telling = sizes > _RANK * sizes.max()
        roots = jnp.sqrt(jnp.where(telling, sizes, 1.0))
        values = (shift[:r] - gain @ shift[r:]) @ axes / roots
        return (telling * roots * axes).T, telling * values


def _cavity(basis: Basis, root: Float[Array, "term term"], sites: Sites) -> _Cavity:
    """For shared errors whose coefficients on the basis are `root` times standard normal numbers."""
    precision = jnp.eye(len(root)) + root.T @ basis.gram(sites.precision) @ root
    inverse, log_det = whitener(precision)
    white = inverse @ root.T
    pull = white @ (sites.shift @ basis.matrix)
    mean, variance = basis.matrix @ (pull @ white), basis.variances(white.T @ white)
    kept = jnp.maximum(1 - sites.precision * variance, _JITTER / 2)
    slope = sites.shift - sites.precision * mean
    quadratic = jnp.sum(slope**2 * variance / kept - jnp.log(kept)) - jnp.sum((pull @ inverse) ** 2)
    log_evidence = (quadratic - log_det) / 2
    return _Cavity(mean - variance * slope / kept, variance / kept, log_evidence)
