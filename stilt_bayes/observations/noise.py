"""The `Noise` of observations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float
from scipy import linalg, sparse


@dataclass(frozen=True, eq=False)
class Noise:
    """Normal errors: independent, unless they have a covariance. Without an sd, it is unknown."""

    sd: Float[np.ndarray, " observation"] | None = None
    covariance: Float[np.ndarray, "observation observation"] | None = None

    def take(self, rows: np.ndarray) -> Self:
        """That of the observations at some positions."""
        covariance = None if self.covariance is None else self.covariance[np.ix_(rows, rows)]
        return type(self)(None if self.sd is None else self.sd[rows], covariance)

    def scaled(self, factors: np.ndarray) -> Self:
        """That of the observations, each times a factor."""
        covariance = (
            None if self.covariance is None else self.covariance * np.outer(factors, factors)
        )
        return type(self)(None if self.sd is None else self.sd * factors, covariance)

    def mixed(self, matrix: sparse.csr_array) -> Self:
        """That of weighted sums of the observations."""
        if self.covariance is None:
            return type(self)(None if self.sd is None else np.sqrt(matrix.power(2) @ self.sd**2))
        covariance = matrix @ (matrix @ self.covariance).T
        return type(self)(np.sqrt(np.abs(np.diag(covariance))), covariance)

    def plus(self, sd: np.ndarray) -> Self:
        """With further errors that are independent. They stand in for noise that is unknown."""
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
