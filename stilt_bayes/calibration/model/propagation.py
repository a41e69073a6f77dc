"""Expectation propagation, for noise that is not normal and for bounds (Minka 2001).

It replaces each observation's likelihood by a normal site with the same local effect, in a few parallel
sweeps (Rasmussen and Williams 2006, §3.6). Their number is fixed, so the result is a smooth function of
the inputs.
"""

from collections.abc import Callable, Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from stilt_bayes.calibration.model.errors.noise import LIKELIHOODS, NoiseLikelihood
from stilt_bayes.calibration.model.errors.term import of_variables
from stilt_bayes.calibration.model.rows import RowErrors, Sites
from stilt_bayes.calibration.model.tilted import LikeObservations
from stilt_bayes.gp.runtime import Array, pytree
from stilt_bayes.models.common.surrogate import Parameters
from stilt_bayes.observations.noise import KINDS
from stilt_bayes.support.arrays import SMALL

# After which the log-likelihood has settled to about 0.01. Bounds take one more, to get a first site.
_SWEEPS = 3
_JITTER = 1e-8  # of a true value's variance, as an error of its own, against rounding
# Of the noise: a true value counts as no more certain, so that it can be divided by.
_LEAST_SD = 1e-4
_SHARPEST = 4.0  # times the precision of its noise: no site is sharper, whatever quadrature says


@pytree
class Propagated:
    """The observations, in groups of one kind."""

    groups: tuple[LikeObservations, ...]
    members: tuple[Int[Array, " member"], ...]  # each group's rows
    places: Int[Array, " row"]  # each row's, among the groups in turn
    value: Float[Array, " row"]  # of a bound, its finite end or its middle
    unit: Float[Array, " row"]  # in which counts are whole numbers
    owners: Int[Array, " row"]

    @classmethod
    def of(cls, kinds: np.ndarray, ends: np.ndarray, unit: np.ndarray, owners: np.ndarray) -> Self:
        """From each row's kind of noise, and the ends (2, row) between which it lies."""
        groups, members, bounded, value = [], [], ends[0] < ends[1], np.zeros(len(unit))
        for kind, is_bound in sorted(set(zip(kinds.tolist(), bounded.tolist()))):
            members.append(np.flatnonzero((kinds == kind) & (bounded == is_bound)))
            lower, upper = (ends / unit)[:, members[-1]]
            known = np.isfinite(lower), np.isfinite(upper)
            finite = np.where(known[0], lower, upper), np.where(known[1], upper, lower)
            value[members[-1]] = np.mean(finite, axis=0)
            intervals = bool(is_bound and np.all(known, axis=0).any())
            groups.append(LikeObservations(*finite, *known, kind, is_bound, intervals))
        places = np.argsort(np.concatenate(members))
        return cls(tuple(groups), tuple(members), places, value * unit, unit, owners)

    def _each(self, values: Parameters) -> Iterator[tuple[LikeObservations, Array, Array]]:
        for group, at in zip(self.groups, self.members):
            yield group, at, of_variables(values, KINDS[group.kind].shape_name, self.owners[at])

    def _by_kind(
        self,
        values: Parameters,
        function: Callable[[NoiseLikelihood, LikeObservations, Array, Array], PyTree],
    ) -> PyTree:
        """A function of each group's likelihood, observations, rows and shape, for all rows."""
        parts = [
            function(LIKELIHOODS[group.kind], group, at, shape)
            for group, at, shape in self._each(values)
        ]
        return jax.tree.map(lambda *each: jnp.concatenate(each)[self.places], *parts)

    def integrate(
        self, values: Parameters, rows: RowErrors, root: Array
    ) -> tuple[Array, Sites, Array]:
        """The log-likelihood, the sites that stand for it, and each row's variance given earlier ones."""
        unit, value, mean = self.unit, self.value, rows.mean
        width = unit * self._by_kind(
            values, lambda kind, _, at, shape: kind.width((value / unit)[at], rows.noise[at], shape)
        )
        alone = rows.alone + _JITTER * jnp.sum((rows.shapes @ root) ** 2, axis=1)
        alone += (_LEAST_SD * width) ** 2

        def first_precision(
            kind: NoiseLikelihood, group: LikeObservations, at: Array, shape: Array
        ) -> Array:
            if group.bounded:
                return jnp.zeros(len(at))
            seen, centre, size = ((x / unit)[at] for x in (value, mean, width))
            return kind.first_precision(seen, centre, size, shape)

        def shared(precision: Array, error: Array) -> Sites:
            """Sites on the true values, as sites on their shared errors alone."""
            return Sites(precision / (1 + precision * alone), error)

        def sweep(sites: Sites, _: None) -> tuple[Sites, tuple[Array, Array]]:
            whole = rows.integrated(sites, root)
            cavity = rows.cavity(sites, whole)
            centre, sd = mean + cavity.mean, jnp.sqrt(cavity.variance + alone)
            moments = self._by_kind(
                values,
                lambda kind, group, at, shape: kind.tilted(
                    group, (centre / unit)[at], (sd / unit)[at], rows.noise[at], shape
                ),
            )
            moved, slope = centre + sd * moments.first, moments.first / sd
            precision = (1 / jnp.maximum(moments.second - moments.first**2, _JITTER) - 1) / sd**2
            # Heavy tails can give a site no curvature, and all of them together would then overshoot.
            # So none pulls beyond its observation, as in iteratively reweighted least squares.
            least = jnp.abs(slope) / (jnp.abs(value - moved) + width) + SMALL / width**2
            precision = jnp.maximum(jnp.minimum(precision, _SHARPEST / width**2), least)
            total = cavity.log_evidence + rows.weight @ moments.log_mass
            variance = rows.remembered(whole.filtered) + alone + width**2
            return shared(precision, moved - mean + slope / precision), (total, variance)

        first = shared(self._by_kind(values, first_precision) / unit**2, value - mean)
        count = _SWEEPS + any(group.bounded for group in self.groups)
        sites, (totals, variances) = jax.lax.scan(sweep, first, length=count)
        return totals[-1], sites, variances[-1]
