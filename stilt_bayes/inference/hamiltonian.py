"""Hamiltonian trajectories that bounce off the ends of the inputs' ranges (Neal 2011, section 5.1).

The usual way is to stretch each range to infinity. But that bends a ridge wherever it nears an end, and with
tens of inputs some input always does. A trajectory may then need several times the steps.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from stilt_bayes.gp.programs import compiled_hot
from stilt_bayes.gp.runtime import Array, Numeric, in_batches
from stilt_bayes.inference.density import Density, Differentiable
from stilt_bayes.inference.proposal import FARTHEST, log_normal_density
from stilt_bayes.inference.transport import Population

UNIFORM_PRECISION = 12.0  # of the share of a range
_BOUNCES = 4  # in half a step, for each coordinate. A particle that needs more has diverged
_STEEP = (
    0.9  # a gradient counts as no longer than this quantile of all, so that no stray sets the pace
)


class _Course(NamedTuple):
    """What all particles of a call share."""

    beta: Numeric  # the power of the likelihood
    steps: np.integer | Array
    covariance: Float[Array, "coordinate coordinate"]  # of the velocities
    bounded: Bool[Array, " coordinate"]


def _drift(place: Array, velocity: Array, time: Array, course: _Course) -> tuple[Array, Array]:
    """Go straight on for some time, and bounce so that the kinetic energy stays."""
    covariance = jnp.asarray(course.covariance)

    def to_next_end(state: tuple[Array, ...]) -> tuple[Array, ...]:
        place, velocity, left, bounces = state
        ahead = jnp.where(velocity > 0, 1 - place, place) / jnp.abs(velocity)
        ahead = jnp.where(course.bounded & (velocity != 0), ahead, jnp.inf)
        first, gone = ahead.argmin(), jnp.minimum(ahead.min(), left)
        rebound = 2 * velocity[first] / covariance[first, first] * covariance[first]
        after = jnp.where(gone < left, velocity - rebound, velocity)
        return place + gone * velocity, after, left - gone, bounces + 1

    def is_under_way(state: tuple[Array, ...]) -> Array:
        return (state[2] > 0) & (state[3] <= _BOUNCES * len(place))

    start: tuple[Array, ...] = place, velocity, time, jnp.zeros(())
    place, velocity, left, _ = jax.lax.while_loop(is_under_way, to_next_end, start)
    return jnp.where(left > 0, jnp.nan, place), velocity


@compiled_hot
def _travel(
    shared: tuple[Differentiable, _Course], particles: tuple[Array, Array, Array]
) -> tuple[Array, Array, Array]:
    """From each particle's place, velocity and step: its new place and velocity, and its last gradient."""
    smooth, course = shared

    def log_density(place: Array) -> Array:
        prior, likelihood = smooth(place)
        return prior + course.beta * likelihood - jnp.sum(~course.bounded * place**2) / 2

    def travel(place: Array, velocity: Array, step: Array) -> tuple[Array, Array, Array]:
        # This order of the leapfrog needs no gradient at either end.
        def leap(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            place, velocity = _drift(*state[:2], step / 2, course)
            gradient = jax.grad(log_density)(place)
            velocity += step * (gradient @ course.covariance)
            return *_drift(place, velocity, step / 2, course), gradient

        return jax.lax.fori_loop(0, course.steps, leap, (place, velocity, 0 * place))

    return jax.vmap(travel)(*particles)


def _travelled(
    density: Density, course: _Course, *particles: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return in_batches(
        lambda batch: _travel((density.smooth, course), batch), particles, density.batch
    )


def gradients(density: Density, places: Population, beta: float = 1.0) -> Population:
    """Those of the log-density of places. They come from a step of no length, which saves a program."""
    course = _Course(np.float64(beta), np.int64(1), np.eye(places.shape[1]), density.bounded)
    slopes = _travelled(density, course, places, 0 * places, np.zeros(len(places)))[2]
    return np.nan_to_num(slopes, posinf=0, neginf=0)


@dataclass(frozen=True)
class Trajectories:
    """Proposals at one power of the likelihood. They hold the discrete coordinates."""

    density: Density
    beta: float
    mass: Float[np.ndarray, "moving moving"]
    # The widest coordinate's sd, over its speed. It is 1 for a normal, and more along a curved ridge.
    crossing_time: float

    @classmethod
    def fitted_to(cls, density: Density, z: Population, beta: float) -> Self:
        """The mass is the gradients' mean square, which for a normal is its precision.

        Unlike the points' own covariance, it needs few points, and is not misled by separate modes.
        """
        places, moving = density.places(z), ~density.discrete
        slopes = gradients(density, places, beta)[:, moving]
        lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
        slopes /= np.maximum(lengths / (np.quantile(lengths, _STEEP) or 1.0), 1)
        # A score's own prior is in its gradients already, but so few of them may miss a direction.
        least = np.where(density.bounded, UNIFORM_PRECISION, len(z) ** -0.5)[moving]
        mass = slopes.T @ slopes / len(z) + np.diag(least)
        times = places[:, moving].std(axis=0) / np.sqrt(np.linalg.inv(mass).diagonal())
        return cls(density, beta, mass, float(times.max()))

    def move(
        self, z: Population, step: np.ndarray, steps: int, random: np.random.Generator
    ) -> tuple[Population, np.ndarray]:
        """Proposals, and the log of their factor in the acceptance ratio."""
        density, moving = self.density, ~self.density.discrete
        root = np.zeros((len(self.mass), len(moving)))
        root[:, moving] = np.linalg.inv(np.linalg.cholesky(self.mass))
        before = random.standard_normal((len(z), len(root))) @ root
        course = _Course(np.float64(self.beta), np.int64(steps), root.T @ root, density.bounded)
        places, after, _ = _travelled(density, course, density.places(z), before, step)
        moved = np.where(moving, density.scores(places), z)
        inside = np.abs(moved).max(axis=1) < FARTHEST
        moved, after = np.where(inside[:, None], [moved, after], [z, before])

        def energy(z: Population, velocity: Population) -> np.ndarray:
            kinetic = np.sum(velocity[:, moving] @ self.mass * velocity[:, moving], axis=1) / 2
            return kinetic + log_normal_density(z[:, density.bounded])

        return moved, np.where(inside, energy(z, before) - energy(moved, after), -np.inf)
