"""The correlation of held-out errors: along time, in space, and between variables.

A few runs show only some of the shapes that an error can take. So their covariance is blended with a
stationary one of the same spectrum, as far as that suits left-out runs best. Among variables on one
grid, the stationary part is an intrinsic coregionalisation model (Goovaerts 1997).

A stochastic simulator's scatter may be far from stationary, as a random walk is. So it may be blended with a
Markov process in place of that: an antedependence model of the first order (Gabriel 1962).
It may also be far rougher than a few patterns can hold, and the rest of it is taken for white noise.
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
_SHARES: tuple[float, ...] = (0.1, 0.2, 0.35, 0.5, 0.65, 0.8)  # of the stationary covariance
_SHARES_OF_SCATTER = (*_SHARES, 0.9)  # which such a model often fits all but exactly
_FLOOR = 1e-3  # of the variance: finer patterns are lost in any observation's noise
# By which the blend is chosen, a matrix inverse for each fold.
_SCORED_COLUMNS, _SCORED_RUNS, _FOLDS = 64, 400, 8


class Waves(NamedTuple):
    """Rows, each from one cosine over a grid, whose products are a correlation of a simple form."""

    rows: Float[np.ndarray, "wave column"]
    frequencies: Int[np.ndarray, " wave"]  # their positions in the grid's cosine transform
    grid: Hashable  # the same for variables whose columns lie alike


class Blend(NamedTuple):
    """One variable's correlation: the products of the runs' own shapes, and a `share` of the waves'."""

    shapes: Float[np.ndarray, "run column"]
    waves: Waves
    share: float
    is_scatter: bool = False  # then what its patterns lack is white noise


def _waves(shapes: np.ndarray, variable: Variable, live: np.ndarray, whole: bool) -> Waves:
    """The strongest cosines of the shapes, over all the dimensions of their grid.

    They stand for the `whole` variance, or else for their own share of it.
    """
    grid: tuple[int, ...] = (len(live),)
    at = np.arange(len(live))
    if variable.places is not None:
        time, cell = np.divmod(np.argsort(variable.order)[live], len(variable.places))
        grid = (variable.shape[0], *variable.places.mask.shape)
        at = time * variable.places.mask.size + variable.places.cells[cell]

    def spectrum(values: np.ndarray) -> np.ndarray:
        on_grid = np.zeros(np.prod(grid))
        on_grid[at] = values
        return fft.dctn(on_grid.reshape(grid), norm="ortho").ravel()

    def wave(i: int) -> np.ndarray:
        alone = np.zeros(len(power))
        alone[i] = np.sqrt(power[i])
        return fft.idctn(alone.reshape(grid), norm="ortho").ravel()[at]

    power = functools.reduce(np.add, (spectrum(shape) ** 2 for shape in shapes))
    frequencies = np.argsort(-power)[: 2 * MOST_PATTERNS]
    rows = np.stack([wave(i) for i in frequencies])
    rows /= np.linalg.norm(rows, axis=0) + SMALL
    rows *= 1.0 if whole else np.sqrt(power[frequencies].sum() / power.sum())
    return Waves(rows, frequencies, grid=(grid, at.tobytes()))


def _markov(shapes: np.ndarray, grid: Hashable) -> Waves:
    """A process in which each time remembers the one before it, as the shapes do. Cosines drive it."""
    count = shapes.shape[1]
    memory = np.clip(np.sum(shapes[:, 1:] * shapes[:, :-1], axis=0), -1, 1)
    frequencies = np.arange(min(count, 2 * MOST_PATTERNS))
    rows = fft.idct(np.eye(len(frequencies), count), norm="ortho")
    rows *= np.sqrt(len(rows) / count) / np.linalg.norm(rows, axis=0)
    for time, kept in enumerate(memory, 1):
        rows[:, time] = kept * rows[:, time - 1] + np.sqrt(1 - kept**2) * rows[:, time]
    return Waves(rows / np.maximum(np.linalg.norm(rows, axis=0), 1), frequencies, grid)


def blended(
    standardised: np.ndarray,
    dof: float,
    variable: Variable,
    live: np.ndarray,
    is_scatter: bool = False,
) -> Blend:
    """From errors over their sd, at the `live` columns in order of time."""
    standardised = standardised[spaced(len(standardised), _MOST_RUNS)]
    squares = np.mean(standardised**2, axis=1, keepdims=True)
    # No run may dominate.
    shapes = standardised / np.sqrt(dof * np.median(squares) + squares + TINY)
    shapes /= np.linalg.norm(shapes, axis=0) + TINY
    waves = _waves(shapes, variable, live, whole=not is_scatter)
    rivals = [(waves, _SHARES)]
    if is_scatter:
        markov = [_markov(shapes, waves.grid)] if variable.places is None else []
        rivals = [(target, _SHARES_OF_SCATTER) for target in (waves, *markov)]
    blends = (
        Blend(shapes, target, share, is_scatter) for target, shares in rivals for share in shares
    )
    return min(blends, key=_loss)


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
    blocks = np.split(directions, np.cumsum(sizes)[:-1], axis=1)
    for blend, block, at in zip(blends, blocks, np.split(live, np.cumsum(sizes)[:-1])):
        if blend.is_scatter:
            held = np.sum(block**2, axis=1) / len(at) / np.maximum(leading.sizes**2, TINY)
            patterns[:, at] = _above_white(block, held.sum())
        else:
            patterns[:, at] = block / np.linalg.norm(block, axis=0)
    return patterns


def _above_white(directions: np.ndarray, count: float) -> np.ndarray:
    """Leading directions, less the white noise that stands for all others (Tipping and Bishop 1999).

    `count` is how many of them are this variable's.
    """
    variances, columns = np.sum(directions**2, axis=1), directions.shape[1]
    white = max(columns - variances.sum(), 0) / max(columns - count, 1)
    rows = directions * np.sqrt(np.maximum(1 - white / (variances + TINY), 0))[:, None]
    return rows / np.maximum(np.linalg.norm(rows, axis=0), 1)


def _loss(blend: Blend) -> float:
    """How unlikely left-out shapes are under a blend, whatever their size."""
    shapes, waves, share = blend.shapes, blend.waves.rows, blend.share
    times, count = spaced(shapes.shape[1], _SCORED_COLUMNS), min(len(shapes), _SCORED_RUNS)
    some = shapes[spaced(len(shapes), count)][:, times]
    stationary = waves[:, times].T @ waves[:, times]
    if blend.is_scatter:
        np.fill_diagonal(stationary, 1)
    some = some / np.sqrt(np.mean(some**2, axis=0) + TINY)
    folds, floor = np.arange(count) % _FOLDS, _FLOOR * np.eye(len(times))

    def loss(fold: int) -> float:
        withheld, rest = some[folds == fold], some[folds != fold]
        inverse = np.linalg.inv(
            (1 - share) * rest.T @ rest / len(rest) + share * stationary + floor
        )
        squares = np.sum(withheld @ inverse * withheld, axis=1) + _FLOOR * np.trace(inverse)
        return float(np.sum(len(times) * np.log(squares) - np.linalg.slogdet(inverse)[1]))

    return sum(map(loss, range(_FOLDS)))
