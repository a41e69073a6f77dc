"""The correlation of held-out errors: along time, in space, and between variables.

A few runs show only some of the shapes that an error can take. So their covariance is blended with a
stationary one of the same spectrum, as far as that suits left-out runs best.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import fft, linalg

from stilt_bayes.ensemble.columns import Variable
from stilt_bayes.support.arrays import SMALL, TINY, spaced
from stilt_bayes.support.pca import fix_signs, principal_components

# That are kept, and that show them: every analysis pays for each.
MOST_PATTERNS, _MOST_RUNS = 96, 1000
_SHARES = (0.1, 0.2, 0.35, 0.5, 0.65, 0.8)  # of the stationary covariance
_FLOOR = 1e-3  # of the variance: finer patterns are lost in any observation's noise
# By which the blend is chosen, a matrix inverse for each fold.
_SCORED_COLUMNS, _SCORED_RUNS, _FOLDS = 64, 400, 8


class Blend(NamedTuple):
    """Two sets of rows, whose products add up to one variable's correlation."""

    shapes: Float[np.ndarray, "run column"]
    waves: Float[np.ndarray, "wave column"]


def _waves(shapes: np.ndarray, variable: Variable, live: np.ndarray) -> np.ndarray:
    """The strongest cosines of the shapes, over all the dimensions of their grid."""
    grid: tuple[int, ...] = (len(live),)
    at = np.arange(len(live))
    if variable.places is not None:
        time, cell = np.divmod(np.argsort(variable.order)[live], len(variable.places))
        grid = (variable.shape[0], *variable.places.mask.shape)
        at = time * variable.places.mask.size + variable.places.cells[cell]

    def spectrum(values: np.ndarray) -> np.ndarray:
        whole = np.zeros(np.prod(grid))
        whole[at] = values
        return fft.dctn(whole.reshape(grid), norm="ortho").ravel()

    def wave(i: int) -> np.ndarray:
        alone = np.zeros(len(power))
        alone[i] = np.sqrt(power[i])
        return fft.idctn(alone.reshape(grid), norm="ortho").ravel()[at]

    power = functools.reduce(np.add, (spectrum(shape) ** 2 for shape in shapes))
    waves = np.stack([wave(i) for i in np.argsort(-power)[: 2 * MOST_PATTERNS]])
    return waves / (np.linalg.norm(waves, axis=0) + SMALL)


def blended(standardised: np.ndarray, dof: float, variable: Variable, live: np.ndarray) -> Blend:
    """From errors over their sd, at the `live` columns in order of time."""
    standardised = standardised[spaced(len(standardised), _MOST_RUNS)]
    squares = np.mean(standardised**2, axis=1, keepdims=True)
    # No run may dominate.
    shapes = standardised / np.sqrt(dof * np.median(squares) + squares + TINY)
    shapes /= np.linalg.norm(shapes, axis=0) + TINY
    waves = _waves(shapes, variable, live)
    share = _share(shapes, waves)
    return Blend(np.sqrt(1 - share) * shapes, np.sqrt(share) * waves)


def leading_patterns(
    blends: Sequence[Blend], live: np.ndarray, columns: int, most: int
) -> Float[np.ndarray, "pattern column"]:
    """At most so many rows whose products are a correlation, for variables side by side.

    Each variable counts alike. The blends are of the `live` columns, and all others are zero.
    """
    rows = np.vstack(
        [np.hstack([b.shapes for b in blends]), linalg.block_diag(*(b.waves for b in blends))]
    )
    sizes = [blend.shapes.shape[1] for blend in blends]
    weighted = rows / np.sqrt(np.repeat(sizes, sizes))
    leading = principal_components(weighted, min(len(live), most), quick=True)
    found = fix_signs(leading.vectors.T @ rows)
    patterns = np.zeros((len(found), columns))
    patterns[:, live] = found / np.linalg.norm(found, axis=0)
    return patterns


def _share(shapes: np.ndarray, waves: np.ndarray) -> float:
    """The blend under which left-out shapes are likeliest, whatever their size."""
    times, count = spaced(shapes.shape[1], _SCORED_COLUMNS), min(len(shapes), _SCORED_RUNS)
    some, stationary = (
        shapes[spaced(len(shapes), count)][:, times],
        waves[:, times].T @ waves[:, times],
    )
    some = some / np.sqrt(np.mean(some**2, axis=0) + TINY)
    folds, floor = np.arange(count) % _FOLDS, _FLOOR * np.eye(len(times))

    def loss(share: float, fold: int) -> float:
        own, rest = some[folds == fold], some[folds != fold]
        inverse = np.linalg.inv(
            (1 - share) * rest.T @ rest / len(rest) + share * stationary + floor
        )
        squares = np.sum(own @ inverse * own, axis=1) + _FLOOR * np.trace(inverse)
        return float(np.sum(len(times) * np.log(squares) - np.linalg.slogdet(inverse)[1]))

    return min(_SHARES, key=lambda share: sum(loss(share, fold) for fold in range(_FOLDS)))
