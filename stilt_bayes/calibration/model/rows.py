"""Observations that count one by one: their errors at some values of the parameters, and their evidence.

    true value = mean + shapes @ coefficients + memory + an error of its own

The coefficients are the summaries' errors, and then some standard normal numbers. With normal "sites" in
place of the observations, a Kalman filter and one small factorisation integrate all of that out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from stilt_bayes.gp.likelihood import whitener
from stilt_bayes.gp.markov import Filtered, Markov
from stilt_bayes.gp.runtime import Array

_LEAST_KEPT = 5e-9  # of a precision, once a site's own is taken off: against rounding


class Sites(NamedTuple):
    """Each is exp(−precision × (e − error)² / 2), where e is all that a row's error shares with others."""

    precision: Float[Array, " row"]
    error: Float[Array, " row"]


class Cavity(NamedTuple):
    """Each row's shared error given all other sites; and the part of the evidence that those give."""

    mean: Array
    variance: Array
    log_evidence: Array


class Integrated(NamedTuple):
    """The integral of some sites over the shared errors, with what was found on the way."""

    log_evidence: Array
    filtered: Filtered  # the shapes, and then the sites' errors
    mean: Float[Array, " shape"]  # of the coefficients
    root: Float[Array, "shape shape"]  # their covariance is rootᵀ root


class RowErrors(NamedTuple):
    """All is on the error's scale, with the rows in the order of their chains."""

    mean: Float[Array, " row"]
    shapes: Float[Array, "row shape"]
    alone: Float[Array, " row"]  # the variance of each one's own error
    noise: Float[Array, " row"]  # the noise's sd, as its kind understands that
    weight: Float[Array, " row"]  # in the likelihood: one over the number of lanes
    keep: Float[Array, " row"] | None = None  # the memory's correlation with the row before
    load: Float[Array, " row"] | None = None  # its sd

    def _chain(self, precision: Array) -> Markov | None:
        return (
            None
            if self.keep is None or self.load is None
            else Markov(self.keep, self.load, precision)
        )

    def gram(self, precision: Array, errors: Float[Array, "row column"]) -> tuple[Array, Filtered]:
        """The products of the shapes and some errors, under the precision of all that is not a shape."""
        columns, chain = jnp.hstack([self.shapes, errors]), self._chain(precision)
        if chain is None:
            filtered = Filtered(columns, precision, columns, jnp.zeros(len(columns)))
        else:
            filtered = chain.filter(columns)
        weighted = filtered.innovations.T * (self.weight * filtered.precision)
        return weighted @ filtered.innovations, filtered

    def remembered(self, filtered: Filtered) -> Array:
        """The variance of each row's memory, given the rows before it."""
        return filtered.variance * (0.0 if self.load is None else self.load**2)

    def integrated(self, sites: Sites, root: Float[Array, "shape shape"]) -> Integrated:
        """For coefficients that are `root` times standard normal numbers."""
        gram, filtered = self.gram(sites.precision, sites.error[:, None])
        inverse, log_det = whitener(jnp.eye(len(root)) + root.T @ gram[:-1, :-1] @ root)
        white = inverse @ root.T
        pull = white @ gram[:-1, -1]
        log_det += self.weight @ jnp.log1p(self.remembered(filtered) * sites.precision)
        return Integrated((pull @ pull - gram[-1, -1] - log_det) / 2, filtered, pull @ white, white)

    def cavity(self, sites: Sites, whole: Integrated) -> Cavity:
        """That of every row at once."""
        shapes = self.shapes
        mean: Array = jnp.zeros(())
        variance: Array = jnp.zeros(())
        if (chain := self._chain(sites.precision)) is not None:
            smoothed, variance = chain.smooth(whole.filtered)
            shapes, mean = shapes - smoothed[:, :-1], smoothed[:, -1]
        mean += shapes @ whole.mean
        # All lanes share the coefficients, so a row's own site has only its weight's say in them.
        variance += self.weight * jnp.sum((shapes @ whole.root.T) ** 2, axis=1)
        kept, miss = jnp.maximum(1 - sites.precision * variance, _LEAST_KEPT), sites.error - mean
        of_sites = self.weight @ (sites.precision * miss**2 / kept - jnp.log(kept)) / 2
        moved = variance * sites.precision * miss / kept
        return Cavity(mean - moved, variance / kept, whole.log_evidence + of_sites)
