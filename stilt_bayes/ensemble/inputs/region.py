"""Find the part of the unit cube in which a function stays under a cutoff.

A region that is too small for points spread over the whole cube is reached by subset simulation
(Au and Beck 2001): keep the best points, spread them out again under their level, and repeat.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from stilt_bayes.support.progress import task

_POINTS, _LEAST_POINTS = 16_384, 2048  # that are spread over the whole cube at first
_MOVED, _LEAST_MOVED = 4096, 1024  # points of each later stage, each of which costs several calls
_KEPT = 0.1  # the share that a stage keeps, as Au and Beck advise
_STAGES, _MOVES = 10, 6  # which reach a share of 1e-10; and the moves that part a point's copies
_ENOUGH = 200  # points under the cutoff give its share to within 7%
_STEP, _ACCEPTED = 1.2, 0.4  # the first step, and the acceptance rate that it is tuned to
_SHORTEST = 0.1  # of a step. Their lengths vary, so that thin parts of a region are reached


def sobol_points(dimension: int, count: int, seed: int | tuple[int, ...]) -> np.ndarray:
    """The first `count` points of a scrambled Sobol sequence in the unit cube (Owen 1995)."""
    from scipy.stats import qmc  # slow to import, and no fit needs it

    sequence = qmc.Sobol(dimension, rng=np.random.default_rng(seed))
    return sequence.random_base2(int(np.ceil(np.log2(max(count, 1)))))[:count]


@dataclass(frozen=True, eq=False)
class Region:
    """Points under the cutoff."""

    cube: Float[np.ndarray, "point free_input"]
    fraction: float  # the region's share of the cube
    least: float  # the least value that was found


@dataclass(frozen=True)
class RegionSearch:
    """What is sought."""

    cutoff: float
    count: int  # of the points to return
    seed: int
    most: int = 2**30  # about so many points may be tried at first
    stages: int = _STAGES
    moves: int = _MOVES

    def explore(
        self,
        measure: Callable[[np.ndarray], np.ndarray],
        dimension: int,
        start: np.ndarray | None = None,
    ) -> Region:
        """`start` holds points of a part of the cube, outside which the function is infinite.

        The share is then of that part.
        """
        cutoff, count, random = self.cutoff, self.count, np.random.default_rng(self.seed)
        moved, fraction = int(np.clip(self.most // (_MOVES + 2), _LEAST_MOVED, _MOVED)), 1.0
        with task("Searching the inputs", self.stages) as advance:
            if start is None:
                first = int(np.clip(self.most, _LEAST_POINTS, _POINTS))
                cube = sobol_points(dimension, max(first, count), self.seed)
                values = measure(cube)
            else:
                cube = np.resize(start, (moved, dimension))
                cube, values = self._spread_out(
                    measure, cube, measure(cube), np.finfo(float).max, random
                )
            for _ in range(self.stages):
                advance(1)
                level = max(cutoff, float(np.quantile(values, _KEPT)))
                if np.sum(values <= cutoff) >= _ENOUGH:
                    level = cutoff
                keep = values <= level
                fraction *= float(keep.mean())
                cube, values = cube[keep], values[keep]
                if level == cutoff and len(cube) >= count:
                    break
                picks = np.resize(
                    random.permutation(len(cube)), count if level == cutoff else moved
                )
                cube, values = self._spread_out(measure, cube[picks], values[picks], level, random)
                if level == cutoff:
                    break
        inside = values <= cutoff
        return Region(cube[inside][:count], fraction * float(inside.mean()), float(values.min()))

    def _spread_out(
        self,
        measure: Callable[[np.ndarray], np.ndarray],
        cube: np.ndarray,
        values: np.ndarray,
        level: float,
        random: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Differential-evolution moves (ter Braak 2006) that keep points uniform under `level`."""
        step = _STEP / np.sqrt(cube.shape[1])
        for _ in range(self.moves):
            a, b = cube[random.permutation(len(cube))], cube[random.permutation(len(cube))]
            trial = cube + step * random.uniform(_SHORTEST, 1, (len(cube), 1)) * (a - b)
            inside = ((trial >= 0) & (trial <= 1)).all(axis=1)
            trial_values = measure(np.clip(trial, 0, 1))
            moved = inside & (trial_values <= level)
            cube[moved], values[moved] = trial[moved], trial_values[moved]
            step *= np.exp(2 * (moved.mean() - _ACCEPTED))
        return cube, values
