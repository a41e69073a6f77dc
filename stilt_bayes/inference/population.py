"""A posterior by sequential Monte Carlo (Del Moral, Doucet and Jasra 2006).

A population of particles goes from the prior to the posterior in tempered steps. It asks for whole batches
of points, which an emulator predicts far faster than single ones. Two populations go that way apart, so that
R-hat can tell whether they found the same. They share only the modes that a search then finds.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from stilt_bayes.gp.runtime import side_by_side
from stilt_bayes.inference import diagnostics
from stilt_bayes.inference.density import Density
from stilt_bayes.inference.hamiltonian import gradients
from stilt_bayes.inference.mode_search import find_modes
from stilt_bayes.inference.nuts import DEFAULT_DRAWS, MOST_DRAWS, Draws, Sampling
from stilt_bayes.inference.particles import STATS, Particles
from stilt_bayes.inference.peaks import Hops
from stilt_bayes.support.progress import task

_POPULATIONS = 2
_LEAST_WARMUP = 30  # moves, however short a warm-up is asked for


def _compile(density: Density) -> None:
    """Where two programs are needed, they compile at once."""
    programs: list[Callable[[np.ndarray], object]] = [density.log_likelihood]
    programs += [partial(gradients, density)] if density.has_many_inputs else []
    side_by_side(lambda program: program(np.full((1, len(density.bounded)), 0.5)), programs)


def sample(
    density: Density, sampling: Sampling, title: str, start: np.ndarray | None = None
) -> Draws:
    """Draw from the posterior. The draws' `z` are normal scores, and they have no `values`.

    The chains hold the populations in turn. A lone chain holds both, which R-hat splits it into.
    `start` is like the `widened` draws, and spares the way there from the prior.
    """
    dimension, most = len(density.bounded), max(sampling.warmup, _LEAST_WARMUP)
    sampling.check_size(dimension)
    draws = sampling.draws or DEFAULT_DRAWS

    def share() -> int:
        return math.ceil(sampling.chains * draws / _POPULATIONS)

    def annealed(number: int) -> Particles:
        particles = Particles(density, sampling.target_accept, [sampling.seed, number])
        if start is not None:
            particles.resume(np.array_split(start, _POPULATIONS)[number])
        particles.anneal(lambda part: advance(round(100 * part)))
        return particles

    with task(title, 100 * _POPULATIONS) as advance:
        _compile(density)
        populations = side_by_side(annealed, range(_POPULATIONS))
        peaks = find_modes(density, np.vstack([each.z for each in populations]), sampling.seed)

        def settled(particles: Particles) -> float:
            if len(peaks) > 1:
                particles.visit(Hops.between(peaks))
            return particles.settle(share(), most)

        drifts = side_by_side(settled, populations)
        while True:
            flat = np.vstack(side_by_side(lambda each: each.draws(share(), most), populations))
            drawn = flat[: sampling.chains * draws].reshape(sampling.chains, draws, -1)
            reported = np.split(
                density.reported(drawn[..., :dimension].reshape(-1, dimension)), len(drawn)
            )
            if sampling.draws or draws >= MOST_DRAWS or diagnostics.mixed(np.stack(reported)):
                break
            draws *= 2
    stats = dict(zip(STATS, np.moveaxis(drawn[..., dimension:], -1, 0)))
    stats["drift"] = np.full(drawn.shape[:2], max(drifts))
    stats["diverging"] = np.zeros(drawn.shape[:2], dtype=bool)
    widened = np.vstack([particles.widened for particles in populations])
    return Draws(values={}, stats=stats, z=drawn[..., :dimension], widened=widened)
