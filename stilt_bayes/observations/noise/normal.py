"""Noise that is added to the true value: normal, or Student's for a record with outliers."""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np
from jaxtyping import Float
from scipy import linalg, sparse, special

from stilt_bayes.observations.noise.kind import Noise


class _AddedNoise(Noise):
    def scaled(self, factors: np.ndarray) -> Self:
        covariance = (
            None if self.covariance is None else self.covariance * np.outer(factors, factors)
        )
        return replace(
            self, sd=None if self.sd is None else self.sd * factors, covariance=covariance
        )

    def sd_at(self, true: np.ndarray) -> np.ndarray | None:
        return self.sd


class NormalNoise(_AddedNoise):
    """An observation is true + sd × N(0, 1)."""

    kind, title = "normal", "normal"
    summable = True

    @classmethod
    def like(cls, noise: Noise, true: np.ndarray) -> Self:
        """Of about the same size as some other noise, at some true values."""
        return cls(noise.sd_at(np.maximum(true, 0)), noise.covariance)

    def mixed(self, matrix: sparse.csr_array) -> Self:
        if self.covariance is None:
            return type(self)(None if self.sd is None else np.sqrt(matrix.power(2) @ self.sd**2))
        covariance = matrix @ (matrix @ self.covariance).T
        return type(self)(np.sqrt(np.abs(np.diag(covariance))), covariance)

    def plus(self, sd: np.ndarray) -> Self:
        """With further independent errors. They stand in for noise that is unknown."""
        covariance = None if self.covariance is None else self.covariance + np.diag(sd**2)
        return type(self)(np.hypot(sd, 0 if self.sd is None else self.sd), covariance)

    def whitener(self, floor: float) -> Callable[..., np.ndarray]:
        """A function that makes the noise in rows (k, observation) white, or with `transposed` turns
        directions in the white noise into weights. No sd counts as less than `floor`."""
        if self.covariance is None:
            sd = 1.0 if self.sd is None else np.maximum(self.sd, floor)
            return lambda rows, transposed=False: rows / sd
        values, vectors = np.linalg.eigh(self.covariance)
        root = np.transpose(np.linalg.qr((vectors * np.sqrt(np.maximum(values, floor**2))).T, "r"))
        return lambda rows, transposed=False: (
            linalg.solve_triangular(root, rows.T, lower=True, trans=int(transposed)).T
        )

    def factored(self, most: int) -> tuple[Float[np.ndarray, "observation factor"], np.ndarray]:
        """Its covariance, as at most so many shared errors and the sd of independent ones.

        That is exact for `most` + 1 observations. Of more, no sum gets less than its true variance.
        """
        assert self.sd is not None
        assert self.covariance is not None
        sd = np.where(self.sd > 0, self.sd, 1.0)
        sizes, axes = (x[..., ::-1] for x in np.linalg.eigh(self.covariance / np.outer(sd, sd)))
        count = min(most, len(sizes) - 1)
        rest = max(sizes[count], 0.0)
        shared = axes[:, :count] * np.sqrt(np.maximum(sizes[:count] - rest, 0))
        return self.sd[:, None] * shared, self.sd * np.sqrt(rest)

    def sample(self, true: np.ndarray, random: np.random.Generator) -> np.ndarray:
        z = random.standard_normal(true.shape)
        if self.covariance is None:
            assert self.sd is not None
            return true + self.sd * z
        values, vectors = np.linalg.eigh(self.covariance)
        return true + z @ (vectors * np.sqrt(np.maximum(values, 0))).T

    def confidence_limit(self, value: np.ndarray, z: float) -> np.ndarray:
        assert self.sd is not None
        return value + z * self.sd


class StudentNoise(_AddedNoise):
    """An observation is true + sd × t, and `shape` is t's degrees of freedom."""

    kind, title = "student", "Student-t"
    shape_name = "noise_dof"
    usual_shape = 4.0  # the usual choice for outliers (Lange, Little and Taylor 1989)
    heavy_tailed = True

    def sample(self, true: np.ndarray, random: np.random.Generator) -> np.ndarray:
        assert self.sd is not None
        return true + self.sd * random.standard_t(self.shape, true.shape)

    def confidence_limit(self, value: np.ndarray, z: float) -> np.ndarray:
        return value - np.sign(z) * special.stdtrit(self.shape, special.ndtr(-abs(z))) * self.sd
