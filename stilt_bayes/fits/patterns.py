"""The correlation of held-out errors: along time, in space, and between variables.

A few runs show only some of the shapes that an error can take. So their covariance is blended with a
stationary one of the same spectrum, as far as that suits left-out runs best. Among variables on one
grid, the stationary part is an intrinsic coregionalisation model (Goovaerts 1997).
"""

import functools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import fft

from stilt_bayes.ensemble.columns import Variable
from stilt_bayes.support.arrays import SMALL, TINY, spaced
from stilt_bayes.support.pca import fix_signs, principal_components

# That are kept, and that show them: every analysis pays for each.
MOST_PATTERNS, _MOST_RUNS = 96, 1000
_SHARES = (0.1, 0.2, 0.35, 0.5, 0.65, 0.8)  # of the stationary covariance
_FLOOR = 1e-3  # of the variance: finer patterns are lost in any observation's noise
# By which the blend is chosen, a matrix inverse for each fold.
_SCORED_COLUMNS, _SCORED_RUNS, _FOLDS = 64, 400, 8


class Waves(NamedTuple):
    """Cosines over a grid, whose products are a stationary correlation."""

    rows: Float[np.ndarray, "wave column"]
    frequencies: Int[np.ndarray, " wave"]  # their positions in the grid's cosine transform
    grid: Hashable  # the same for variables whose columns lie alike


class Blend(NamedTuple):
    """One variable's correlation: the products of the runs' own shapes, and a `share` of the waves'."""

    shapes: Float[np.ndarray, "run column"]
    waves: Waves
    share: float


def _waves(shapes: np.ndarray, variable: Variable, live: np.ndarray) -> Waves:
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
    frequencies = np.argsort(-power)[: 2 * MOST_PATTERNS]
    rows = np.stack([wave(i) for i in frequencies])
    rows /= np.linalg.norm(rows, axis=0) + SMALL
    return Waves(rows, frequencies, grid=(grid, at.tobytes()))


def blended(standardised: np.ndarray, dof: float, variable: Variable, live: np.ndarray) -> Blend:
    """From errors over their sd, at the `live` columns in order of time."""
    standardised = standardised[spaced(len(standardised), _MOST_RUNS)]
    squares = np.mean(standardised**2, axis=1, keepdims=True)
    # No run may dominate.
    shapes = standardised / np.sqrt(dof * np.median(squares) + squares + TINY)
    shapes /= np.linalg.norm(shapes, axis=0) + TINY
    waves = _waves(shapes, variable, live)
    return Blend(shapes, waves, _share(shapes, waves.rows))


def _coherence(shapes: Float[np.ndarray, "variable run column"]) -> np.ndarray:
    """The variables' correlation at one column, shrunk by its noise (Schäfer and Strimmer 2005)."""
    count, runs, columns = shapes.shape
    by_run = np.einsum("vrc,wrc->rvw", shapes, shapes) / columns
    correlation, between = by_run.sum(axis=0), ~np.eye(count, dtype=bool)
    noise = runs * by_run.var(axis=0, ddof=1)[between].sum()
    shrinkage = min(noise / (np.sum(correlation[between] ** 2) + TINY), 1)
    return np.where(between, (1 - shrinkage) * correlation, 1)


def _stationary(blends: Sequence[Blend], coherent: bool) -> Float[np.ndarray, "row column"]:
    """The waves of variables side by side. If `coherent`, those on one grid rise and fall together."""
    edges = np.cumsum([0, *(blend.shapes.shape[1] for blend in blends)])
    groups: dict[Hashable, list[int]] = {}
    for i, blend in enumerate(blends):
        # A single number's shapes are its whole correlation, and its wave is there to shrink that.
        joins = coherent and blend.shapes.shape[1] > 1
        groups.setdefault(blend.waves.grid if joins else i, []).append(i)
    blocks = []
    for members in groups.values():
        root = np.ones((1, 1))
        if len(members) > 1:
            sizes, axes = np.linalg.eigh(_coherence(np.stack([blends[i].shapes for i in members])))
            root = axes * np.sqrt(np.maximum(sizes, 0))
        used = pd.Index(np.concatenate([blends[i].waves.frequencies for i in members])).unique()
        block = np.zeros((len(members), len(used), edges[-1]))
        for i, loadings in zip(members, root):
            waves, columns = blends[i].waves, slice(edges[i], edges[i + 1])
            weights = np.sqrt(blends[i].share) * loadings[:, None, None]
            block[:, used.get_indexer(waves.frequencies), columns] = weights * waves.rows
        blocks.append(block.reshape(-1, edges[-1]))
    return np.vstack(blocks)


def leading_patterns(
    blends: Sequence[Blend], live: np.ndarray, columns: int, most: int, coherent: bool = True
) -> Float[np.ndarray, "pattern column"]:
    """At most so many rows whose products are a correlation, for variables side by side.

    Each variable counts alike. The blends are of the `live` columns, and all others are zero.
    """
    shapes = np.hstack([np.sqrt(1 - blend.share) * blend.shapes for blend in blends])
    rows = np.vstack([shapes, _stationary(blends, coherent)])
    sizes = [blend.shapes.shape[1] for blend in blends]
    weighted = rows / np.sqrt(np.repeat(sizes, sizes))
    leading = principal_components(weighted, min(len(live), most), quick=True)
    directions = fix_signs(leading.vectors.T @ rows)
    patterns = np.zeros((len(directions), columns))
    patterns[:, live] = directions / np.linalg.norm(directions, axis=0)
    return patterns


def _share(shapes: np.ndarray, waves: np.ndarray) -> float:
    """The blend under which left-out shapes are likeliest, whatever their size."""
    times, count = spaced(shapes.shape[1], _SCORED_COLUMNS), min(len(shapes), _SCORED_RUNS)
    some = shapes[spaced(len(shapes), count)][:, times]
    stationary = waves[:, times].T @ waves[:, times]
    some = some / np.sqrt(np.mean(some**2, axis=0) + TINY)
    folds, floor = np.arange(count) % _FOLDS, _FLOOR * np.eye(len(times))

    def loss(share: float, fold: int) -> float:
        withheld, rest = some[folds == fold], some[folds != fold]
        inverse = np.linalg.inv(
            (1 - share) * rest.T @ rest / len(rest) + share * stationary + floor
        )
        squares = np.sum(withheld @ inverse * withheld, axis=1) + _FLOOR * np.trace(inverse)
        return float(np.sum(len(times) * np.log(squares) - np.linalg.slogdet(inverse)[1]))

    return min(_SHARES, key=lambda share: sum(loss(share, fold) for fold in range(_FOLDS)))
