"""The search for modes that tempering has lost.

While the likelihood is still flat, a narrow mode holds as few particles as it has room for, and may hold
none. So short climbs start from the points of the prior that the known posterior explains worst.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from stilt_bayes.inference import hamiltonian
from stilt_bayes.inference.density import Density
from stilt_bayes.inference.peaks import Peak, laplace_root
from stilt_bayes.inference.proposal import FARTHEST
from stilt_bayes.inference.transport import Population
from stilt_bayes.support.arrays import SMALL, spaced, spread_out

_SCREENED = 2048  # points of the prior. A mode whose slopes cover 0.2% of it has four of them
_SURPRISING, _KNOWN = 12, 4  # starts: among those points, and among the particles
_NUDGE = 1e-4  # of a normal score: far less than a posterior's sd, and far more than rounding
_LENGTHS = np.array([3.0, 1.0, 0.3, 0.05])  # that are tried at once, in quasi-Newton steps
_FIRST_STEP, _LONGEST_STEP = 0.2, 1.0  # in normal scores, so that a climb keeps to its own slope
_ITERATIONS = 25  # and one more for each coordinate
_LEAST_GAIN, _PATIENCE = 0.005, 3  # a climb ends after so many steps in a row that gain less
_TOO_LOW = 25.0  # a top that is so far below the highest holds no mass, however wide it is
# Where a valley between two tops is looked for, and the dip in log-density that other moves do not cross.
_BETWEEN, _VALLEY = np.linspace(0.1, 0.9, 5), 3.0
_LEAST_WEIGHT, _MOST_MODES = 1e-3, 8


@dataclass(frozen=True)
class _Slice:
    """The density of the searched coordinates' scores, with the others held at a typical particle's."""

    density: Density
    typical: np.ndarray

    def _whole(self, z: Population) -> Population:
        whole = np.tile(self.typical, (len(z), 1))
        whole[:, self.density.searched] = np.clip(z, -FARTHEST, FARTHEST)
        return whole

    def __call__(self, z: Population) -> np.ndarray:
        return self.density(self._whole(z))

    def gradients(self, z: Population) -> Population:
        """They are zero for a discrete coordinate, and towards a point that a relation rules out."""
        density, searched = self.density, self.density.searched
        moving = ~density.discrete[searched]
        if density.has_many_inputs:
            by_place = hamiltonian.gradients(density, density.places(self._whole(z)))[:, searched]
            by_score = by_place * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) - z
            return moving * np.where(density.bounded[searched], by_score, by_place)
        nudges = _NUDGE * np.vstack([0 * moving, np.eye(len(moving))[moving]])
        heights = self((z[:, None] + nudges).reshape(-1, len(moving))).reshape(len(z), -1)
        slopes = np.zeros(z.shape)
        with np.errstate(invalid="ignore"):
            slopes[:, moving] = (heights[:, 1:] - heights[:, :1]) / _NUDGE
        return np.nan_to_num(slopes, posinf=0, neginf=0)


def _surprising(height: _Slice, known: Population, seed: int) -> Population:
    """Points of the prior that lie higher than the way from them to the nearest particle suggests.

    On the slope of a normal mode, a point lies four times as deep as the middle of that way.
    """
    density, searched = height.density, height.density.searched
    z = np.clip(density.scores(density.start(_SCREENED, seed))[:, searched], -FARTHEST, FARTHEST)
    in_ranges = replace(density, bounded=density.bounded[searched])
    places, ends = in_ranges.places(z), in_ranges.places(known)
    nearest = cdist(places, ends).argmin(axis=1)
    middles = np.where(
        density.discrete[searched], z, in_ranges.scores((places + ends[nearest]) / 2)
    )
    top = height(known).max() + z.shape[1]  # which no point of the known modes exceeds by much
    with np.errstate(invalid="ignore"):
        ratios = (top - height(z)) / np.maximum(top - height(middles), SMALL)
    return z[np.argsort(np.nan_to_num(ratios, nan=np.inf))[:_SURPRISING]]


def _climbed(
    height: Callable[[Population], np.ndarray],
    gradients: Callable[[Population], Population],
    z: Population,
) -> tuple[Population, np.ndarray]:
    """The tops above some points, and their heights. All climb at once, by BFGS."""
    z, identity = z.copy(), np.eye(z.shape[1])
    heights, slopes, idle = height(z), gradients(z), np.zeros(len(z), dtype=int)
    inverse = identity * _FIRST_STEP / (np.linalg.norm(slopes, axis=1)[:, None, None] + SMALL)
    for _ in range(_ITERATIONS + len(identity)):
        if not (on := np.flatnonzero((idle < _PATIENCE) & np.isfinite(heights))).size:
            break
        steps = np.einsum("pij,pj->pi", inverse[on], slopes[on])[:, None] * _LENGTHS[:, None]
        steps /= np.maximum(np.abs(steps).max(axis=-1, keepdims=True) / _LONGEST_STEP, 1)
        tried = height((z[on, None] + steps).reshape(-1, len(identity))).reshape(len(on), -1)
        gains = tried.max(axis=1) - heights[on]
        idle[on] = np.where(gains < _LEAST_GAIN, idle[on] + 1, 0)
        inverse[on[gains <= 0]] *= _LENGTHS.min()
        step, on = steps[np.arange(len(on)), tried.argmax(axis=1)][gains > 0], on[gains > 0]
        if not on.size:
            continue
        z[on], heights[on] = z[on] + step, heights[on] + gains[gains > 0]
        change = slopes[on] - (after := gradients(z[on]))
        slopes[on], bend = after, np.sum(step * change, axis=1)
        # Where the ground is not concave, the step says nothing of a top's shape.
        scale = np.where(bend > 0, 1 / (np.abs(bend) + SMALL), 0.0)[:, None, None]
        keep = identity - scale * step[:, :, None] * change[:, None]
        inverse[on] = keep @ inverse[on] @ keep.mT + scale * step[:, :, None] * step[:, None]
    return z, heights


def _separate(
    height: _Slice, tops: Population, heights: np.ndarray, order: np.ndarray
) -> list[int]:
    """Of some tops in turn, those that a valley parts from all that were kept before."""
    kept = [order[0]]
    for i in order[1:]:
        ways = tops[i] + _BETWEEN[:, None, None] * (tops[kept] - tops[i])
        floors = height(np.vstack(ways)).reshape(len(ways), -1).min(axis=0)
        if np.all(floors < np.minimum(heights[i], heights[kept]) - _VALLEY):
            kept.append(i)
    return kept[:_MOST_MODES]


def find_modes(density: Density, particles: Population, seed: int) -> list[Peak]:
    """Those that hold some mass or some particles, in the searched coordinates; or none, for a lone one.

    The particles' own count however little mass they hold, since a hop must start from them.
    """
    if density.discrete[density.searched].all():
        return []
    height = _Slice(density, np.median(particles, axis=0))
    known = particles[spaced(len(particles), _SCREENED // 16)][:, density.searched]
    settled = known[spread_out(known, _KNOWN)]
    starts = np.vstack([settled, _surprising(height, known, seed)])
    tops, heights = _climbed(height, height.gradients, starts)
    is_new = np.arange(len(tops)) >= len(settled)
    order = np.lexsort([-heights, is_new])
    is_worth = ~is_new | (heights > heights.max() - _TOO_LOW)
    if len(kept := _separate(height, tops, heights, order[is_worth[order]])) < 2:
        return []
    roots = [laplace_root(lambda z: -height.gradients(z), tops[i]) for i in kept]
    weights = special.softmax(heights[kept] + np.linalg.slogdet(roots)[1])
    return [
        Peak(tops[i], root, float(weight))
        for i, root, weight in zip(kept, roots, weights)
        if weight > _LEAST_WEIGHT or not is_new[i]
    ]
