"""The `Noise` of observations: how they scatter around the true value."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Float
from scipy import linalg, sparse, special

from stilt_bayes.support.arrays import SMALL

# Files hold a kind's position, so new ones go last.
KINDS = ("normal", "student", "lognormal", "poisson", "negative_binomial")
SHAPES = {
    "student": "noise_dof",
    "negative_binomial": "noise_dispersion",
}  # their parameters' names
# What is assumed of those before any are learnt. Four degrees of freedom are the usual choice for
# outliers (Lange, Little and Taylor 1989).
USUAL_SHAPES = {"student": 4.0, "negative_binomial": 0.1}
_MOST_COUNT = 1e15  # a mean up to which floats hold whole numbers


@dataclass(frozen=True, eq=False)
class Noise:
    """Errors that are independent, unless they are normal and have a covariance.

    | Kind              | An observation is                                     | `shape`    |
    | normal            | true + sd × N(0, 1)                                   |            |
    | student           | true + sd × t                                         | t's dof    |
    | lognormal         | true × exp(sd × N(0, 1))                              |            |
    | poisson           | step × a count whose mean m is true / step            |            |
    | negative_binomial | the same, with a variance of m + dispersion × m²      | dispersion |

    An sd or a shape that is None is unknown.
    """

    sd: Float[np.ndarray, " observation"] | None = None
    covariance: Float[np.ndarray, "observation observation"] | None = None
    kind: str = "normal"
    step: Float[np.ndarray, " observation"] | None = None  # one count, in the output's unit
    shape: Any = None

    @property
    def counted(self) -> bool:
        """Whether observations are counts, which have no sd of their own."""
        return self.kind in ("poisson", "negative_binomial")

    @property
    def positive(self) -> bool:
        """Whether observations are never negative."""
        return self.counted or self.kind == "lognormal"

    @property
    def unit(self) -> np.ndarray | float:
        """That in which an observation is a whole number, if it is a count; or else 1."""
        return 1.0 if self.step is None else self.step

    def take(self, rows: np.ndarray) -> Self:
        """That of the observations at some positions."""
        return replace(
            self,
            sd=None if self.sd is None else self.sd[rows],
            covariance=None if self.covariance is None else self.covariance[np.ix_(rows, rows)],
            step=None if self.step is None else self.step[rows],
        )

    def scaled(self, factors: np.ndarray) -> Self:
        """That of the observations, each times a factor."""
        if self.positive:
            return replace(self, step=self.unit * factors) if self.counted else self
        covariance = (
            None if self.covariance is None else self.covariance * np.outer(factors, factors)
        )
        return replace(
            self, sd=None if self.sd is None else self.sd * factors, covariance=covariance
        )

    def mixed(self, matrix: sparse.csr_array) -> Self:
        """That of weighted sums of normal observations, or of counts that the sums simply add up."""
        if self.counted:
            return replace(self, step=matrix.power(2) @ self.step)
        if self.covariance is None:
            return type(self)(None if self.sd is None else np.sqrt(matrix.power(2) @ self.sd**2))
        covariance = matrix @ (matrix @ self.covariance).T
        return type(self)(np.sqrt(np.abs(np.diag(covariance))), covariance)

    def plus(self, sd: np.ndarray) -> Self:
        """Normal noise with further independent errors. They stand in for noise that is unknown."""
        covariance = None if self.covariance is None else self.covariance + np.diag(sd**2)
        return type(self)(np.hypot(sd, 0 if self.sd is None else self.sd), covariance)

    def as_normal(self, true: np.ndarray) -> Self:
        """Normal noise of about the same size at some true values."""
        true, shape = np.maximum(true, 0), self.shape
        if self.counted:
            shape = USUAL_SHAPES.get(self.kind, 0.0) if shape is None else shape
            # One count is added, since even a tiny mean now and then gives one.
            return type(self)(np.sqrt(self.unit * (true + self.unit) + shape * true**2))
        if self.kind == "lognormal" and self.sd is not None:
            return type(self)(true * np.sinh(self.sd))
        return type(self)(self.sd, self.covariance)

    def whitener(self, floor: float) -> Callable[..., np.ndarray]:
        """A function that makes normal noise in rows (k, observation) white, or with `transposed` turns
        directions in the white noise into weights. No sd counts as less than `floor`."""
        if self.covariance is None:
            sd = 1.0 if self.sd is None else np.maximum(self.sd, floor)
            return lambda rows, transposed=False: rows / sd
        values, vectors = np.linalg.eigh(self.covariance)
        root = np.transpose(np.linalg.qr((vectors * np.sqrt(np.maximum(values, floor**2))).T, "r"))
        return lambda rows, transposed=False: (
            linalg.solve_triangular(root, rows.T, lower=True, trans=int(transposed)).T
        )

    def sample(self, true: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Observations of true values (..., observation). The sd and the shape must be known."""
        if self.counted:
            mean = np.maximum(true, 0) / self.unit
            if self.kind == "negative_binomial":
                mean = mean * random.gamma(1 / self.shape, self.shape, mean.shape)
            return self.unit * random.poisson(np.minimum(mean, _MOST_COUNT))
        assert self.sd is not None
        if self.kind == "student":
            return true + self.sd * random.standard_t(self.shape, true.shape)
        z = random.standard_normal(true.shape)
        if self.kind == "lognormal":
            return np.maximum(true, SMALL) * np.exp(self.sd * z)
        if self.covariance is None:
            return true + self.sd * z
        values, vectors = np.linalg.eigh(self.covariance)
        return true + z @ (vectors * np.sqrt(np.maximum(values, 0))).T

    def confidence_limit(self, value: np.ndarray, z: float) -> np.ndarray:
        """The true value from which an observation lies z sds below, or for a negative z above.

        That is: so small a value, or so large a one, is as rare as a normal's beyond z. For counts
        these are the exact limits of Garwood (1936).
        """
        tail, above = special.ndtr(-abs(z)), not np.signbit(z)
        if not self.counted:
            assert self.sd is not None
            scales = (
                -np.sign(z) * special.stdtrit(self.shape, tail) if self.kind == "student" else z
            )
            return value * np.exp(scales * self.sd) if self.positive else value + scales * self.sd
        count = np.round(value / self.unit) + above
        some = np.maximum(count, 1)
        if self.kind == "poisson":
            mean = (special.gammainccinv if above else special.gammaincinv)(some, tail)
        else:
            size = 1 / self.shape
            share = special.betaincinv(*((size, some) if above else (some, size)), tail)
            mean = size * ((1 - share) / (share + SMALL) if above else share / (1 - share))
        return np.where(count > 0, self.unit * mean, 0.0)
