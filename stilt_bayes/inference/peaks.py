"""A posterior in unconstrained coordinates: its peaks, their shapes, and hops between them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import AffineTransform, ComposeTransform, Transform
from numpyro.infer.util import log_density
from scipy.optimize import OptimizeResult

from stilt_bayes.gp.programs import compiled
from stilt_bayes.gp.runtime import Array, module_of, pytree
from stilt_bayes.inference.map import NO_MASS, Search, descend
from stilt_bayes.inference.problem import Problem, Start, TracedModel, Values
from stilt_bayes.support.errors import FitError

MOST_PEAKS = 16  # hops are compiled for so many
_LEAST_WEIGHT = 1e-4  # a lighter peak would get no draw
_VALLEY = 1.0  # the dip in log-density that separates two peaks

Evaluator = Callable[[Array], tuple[float, np.ndarray]]
_FAR = 30  # stands for an infinite coordinate
# The first step of a finite difference, and the width of a flat direction.
_PROBE, _FLAT = 1e-3, 2.0
_CLIMB = Search(1e-9, 300)  # tight, since the curvature is taken where it ends
_BETWEEN = (0.1, 0.3, 0.5, 0.7, 0.9)  # where a valley between two tops is looked for


class _Probit(Transform):
    """The normal distribution function. A flat posterior becomes a normal, which suits NUTS best."""

    codomain = constraints.unit_interval

    def __call__(self, x: Array) -> Array:
        return jax.scipy.special.ndtr(x)

    def _inverse(self, y: Array) -> Array:
        return jax.scipy.special.ndtri(y)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:
        return jax.scipy.stats.norm.logpdf(x)

    def tree_flatten(self) -> PyTree:
        return (), ((), {})


def _bijection(target: TracedModel, name: str) -> Transform:
    """The elementwise map from the real line onto a parameter's support."""
    region = target.priors[name].support
    region = getattr(region, "base_constraint", region)
    if isinstance(region, type(constraints.real)):
        return AffineTransform(0.0, target.split(target.units)[name])
    linear = any(site == name and scale == "linear" for site, _, scale in target.layout)
    if linear and isinstance(region, constraints.interval):
        stretch = AffineTransform(region.lower_bound, region.upper_bound - region.lower_bound)
        return ComposeTransform([_Probit(), stretch])
    return biject_to(region)


def constrain(target: TracedModel, z: Array) -> tuple[Mapping[str, Array], Array]:
    """The parameters and the log Jacobian. A held one's coordinate is an idle standard normal."""
    total = jnp.zeros(())
    values, fixed = {}, target.split(target.fixed)
    for name, part in target.split(z).items():
        bijection = _bijection(target, name)
        value = bijection(part)
        log_jacobian = bijection.log_abs_det_jacobian(part, value)
        free = jnp.isnan(fixed[name])
        values[name] = jnp.where(free, value, fixed[name])
        total += jnp.sum(jnp.where(free, log_jacobian, -0.5 * part**2))
    return values, total


def potential(target: TracedModel, z: Array) -> Array:
    """The negative log posterior density of z, up to a constant."""
    values, log_jacobian = constrain(target, z)
    return -log_density(target.model, (target.data, target.priors), {}, values)[0] - log_jacobian


@compiled
def _potential_and_gradient(target: TracedModel, z: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(potential, argnums=1)(target, z)


@compiled
def _unconstrain(target: TracedModel, values: Values) -> Array:
    parts = []
    for name, _, _ in target.layout:
        part = jnp.nan_to_num(_bijection(target, name).inv(values[name]), posinf=_FAR, neginf=-_FAR)
        parts.append(part.ravel())
    return jnp.where(jnp.isnan(target.fixed), jnp.concatenate(parts), 0.0)


def unconstrain(problem: Problem, values: Start) -> np.ndarray:
    """z for some parameters. A bound is infinitely far away, so values on one step just inside."""
    inside = {
        n: s.just_inside(np.broadcast_to(values[n], s.shape)) for n, s in problem.sites.items()
    }
    return np.asarray(_unconstrain(problem.target, inside))


def evaluator(problem: Problem) -> Evaluator:
    """The potential and its gradient, on NumPy arrays."""
    program = _potential_and_gradient.bound(problem.target, np.zeros(len(problem.free)))

    def evaluate(z: Array) -> tuple[float, np.ndarray]:
        value, gradient = program(z)
        return float(value), np.asarray(gradient)

    return evaluate


@dataclass(frozen=True)
class Peak:
    """A local mode of z, with the Laplace approximation around it."""

    centre: np.ndarray
    root: np.ndarray  # the symmetric root of the covariance
    weight: float  # its share of the posterior, by that approximation


def laplace_root(gradients: Callable[[np.ndarray], np.ndarray], centre: np.ndarray) -> np.ndarray:
    """The symmetric root of the covariance at a top, from the potential's gradients at many points."""

    def curvature(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ahead, behind = np.split(gradients(centre + np.vstack([directions.T, -directions.T])), 2)
        hessian = np.nan_to_num((ahead - behind) @ directions / 2, posinf=0, neginf=0)
        return np.linalg.eigh((hessian + hessian.T) / 2)

    # First tiny steps, to learn the scales; then steps of half a standard deviation, which see
    # past rounding noise.
    values, vectors = curvature(_PROBE * np.eye(len(centre)))
    root = vectors / np.sqrt(np.maximum(np.abs(values) * (1 / _PROBE) ** 2, _FLAT**-2))
    values, vectors = curvature(root / 2)
    left, sizes, _ = np.linalg.svd(root @ vectors / np.sqrt(np.maximum(4 * values, 0.5)))
    return (left * sizes) @ left.T


def find_peaks(problem: Problem, starts: Sequence[Start]) -> list[Peak]:
    """The distinct peaks that the starts lead to and that hold some mass, the heaviest first."""
    evaluate = evaluator(problem)
    tops = [descend(evaluate, unconstrain(problem, s), 1.0, _CLIMB) for s in starts]
    tops = sorted((top for top in tops if np.isfinite(top.fun)), key=lambda top: top.fun)
    if not tops:
        raise FitError(
            "The posterior density is zero at every start. Check the priors and fixed values."
        )
    kept: list[OptimizeResult] = []
    for top in tops:
        between = ([evaluate(top.x + t * (other.x - top.x))[0] for t in _BETWEEN] for other in kept)
        if top.fun < tops[0].fun + NO_MASS and all(
            not np.max(path) < top.fun + _VALLEY for path in between
        ):
            kept.append(top)
    roots = [laplace_root(lambda z: np.array([evaluate(x)[1] for x in z]), top.x) for top in kept]
    mass = np.array([np.linalg.slogdet(root)[1] - top.fun for root, top in zip(roots, kept)])
    weights = np.exp(mass - np.logaddexp.reduce(mass))
    order = np.argsort(-weights)[:MOST_PEAKS]
    return [
        Peak(kept[i].x, roots[i], float(weights[i])) for i in order if weights[i] > _LEAST_WEIGHT
    ]


@pytree
class Hops:
    """Metropolis proposals that carry a point to the same place relative to another peak.

    No other move can cross a deep valley. With these hops every chain visits every peak, as often as
    its mass demands.
    """

    centres: Float[Array, "MOST_PEAKS coordinate"]  # of which `count` are in use
    roots: Array
    inverses: Array
    log_dets: Array
    count: np.integer | Array

    @classmethod
    def between(cls, peaks: Sequence[Peak]) -> Self:
        """Padded to a fixed size, so that any number of peaks shares one compiled program."""
        padded = [*peaks, *[peaks[0]] * (MOST_PEAKS - len(peaks))]
        roots = np.stack([peak.root for peak in padded])
        centres = np.stack([peak.centre for peak in padded])
        return cls(
            centres,
            roots,
            inverses=np.linalg.inv(roots),
            log_dets=np.linalg.slogdet(roots)[1],
            count=np.int64(len(peaks)),
        )

    def nearest(self, z: Array) -> Array:
        """The peak under whose approximation z (..., d) is likeliest, for NumPy and JAX alike."""
        offsets = self.inverses @ (z[..., None, :] - self.centres)[..., None]
        return ((offsets**2).sum(axis=(-2, -1)) / 2 + self.log_dets).argmin(axis=-1)

    def carry(self, z: Array, onward: Array) -> tuple[Array, Array]:
        """Points (..., d) at the peak so many further on, and the log of their factor in the odds."""
        here = self.nearest(z)
        there = (here + onward) % self.count
        offsets = self.inverses[here] @ (z - self.centres[here])[..., None]
        moved = self.centres[there] + (self.roots[there] @ offsets)[..., 0]
        # The way back exists only from the target peak's own ground.
        volume = self.log_dets[there] - self.log_dets[here]
        return moved, module_of(z).where(self.nearest(moved) == there, volume, -np.inf)
