"""Predictors that are asked for few columns at very many points, as in a calibration.

Two changes leave their answers as they are. The columns that are not asked for shrink to the few sums
of them that are read. And arrays are padded with zeros to a few sizes, so that an emulator of some
more runs takes the same compiled program.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from stilt_bayes.gp.runtime import Array

# Sizes are rounded up to a multiple of the first. Beyond the second, the work outweighs compiling.
_STEP, _MOST_PADDED = 64, 512


def padded_size(size: int) -> int:
    """The size to which runs, or components, are padded."""
    return size if size > _MOST_PADDED else math.ceil(size / _STEP) * _STEP


def padded(array: Array, *axes: int, size: int | None = None) -> Array:
    """With zeros at the end of some axes: up to a size, or by default to `padded_size`."""
    more = np.zeros((array.ndim, 2), dtype=int)
    for axis in axes:
        more[axis, 1] = (size or padded_size(array.shape[axis])) - array.shape[axis]
    return np.pad(array, more) if more.any() else array


@dataclass(frozen=True, eq=False)
class Narrowing:
    """Series as some of their columns, followed by their coordinates on a few axes over the rest.

    The axes are orthonormal. So any product with a series that lies in their span stays the same.
    """

    kept: Int[np.ndarray, " kept"]
    rest: Int[np.ndarray, " rest"]
    axes: Float[np.ndarray, "rest axis"]

    @classmethod
    def keeping(cls, columns: np.ndarray, products: Sequence[Array]) -> Self:
        """Some columns, and the products with some series (..., column)."""
        series = np.vstack(
            [np.asarray(product).reshape(-1, product.shape[-1]) for product in products]
        )
        kept = np.unique(columns)
        rest = np.setdiff1d(np.arange(series.shape[1]), kept)
        return cls(kept, rest, np.linalg.qr(series[:, rest].T)[0])

    def __len__(self) -> int:
        return len(self.kept) + self.axes.shape[1]

    def series(self, array: Array) -> np.ndarray:
        """Series (..., column), narrowed."""
        array = np.asarray(array)
        return np.concatenate([array[..., self.kept], array[..., self.rest] @ self.axes], axis=-1)

    def each(self, array: Array) -> np.ndarray:
        """What each column has of its own, (..., column). The axes repeat the last one's."""
        return np.asarray(array)[..., np.pad(self.kept, (0, self.axes.shape[1]), mode="edge")]

    def positions(self, columns: Array) -> np.ndarray:
        """Those of kept columns, in a narrowed series."""
        return np.searchsorted(self.kept[:-1], columns)
