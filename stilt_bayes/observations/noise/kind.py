"""What every kind of `Noise` has and does."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Float
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Noise(ABC):
    """Errors that are independent, unless they are normal and have a covariance.

    An sd or a shape that is None is unknown.
    """

    kind: ClassVar[str]  # as `noise=` names it
    title: ClassVar[str]  # as a paper does
    shape_name: ClassVar[str] = ""  # that of its further parameter, if it has one
    usual_shape: ClassVar[float] = 0.0  # what is assumed of that before any is learnt
    counted: ClassVar[bool] = False  # observations are counts, which have no sd of their own
    positive: ClassVar[bool] = False  # observations are never negative
    relative: ClassVar[bool] = False  # the sd is that of their logarithm
    heavy_tailed: ClassVar[bool] = False  # some are expected to be outliers
    summable: ClassVar[bool] = False  # a sum of observations has this kind of noise too

    sd: Float[np.ndarray, " observation"] | None = None
    covariance: Float[np.ndarray, "observation observation"] | None = None
    step: Float[np.ndarray, " observation"] | None = None  # one count, in the output's unit
    shape: Any = None

    @property
    def unit(self) -> np.ndarray | float:
        """That in which an observation is a whole number, if it is a count; or else 1."""
        return 1.0 if self.step is None else self.step

    @property
    def lacks_sd(self) -> bool:
        """Whether it has an sd, and that is not known."""
        return self.sd is None and not self.counted

    def take(self, rows: np.ndarray) -> Self:
        """That of the observations at some positions."""
        return replace(
            self,
            sd=None if self.sd is None else self.sd[rows],
            covariance=None if self.covariance is None else self.covariance[np.ix_(rows, rows)],
            step=None if self.step is None else self.step[rows],
        )

    def mixed(self, matrix: sparse.csr_array) -> Self:
        """That of weighted sums of the observations, if it is `summable`."""
        raise NotImplementedError

    def cannot_give(self, value: np.ndarray) -> tuple[np.ndarray, str]:
        """A mask of the values that it cannot have produced, and what to do about those."""
        return np.zeros(len(value), dtype=bool), ""

    @abstractmethod
    def scaled(self, factors: np.ndarray) -> Self:
        """That of the observations, each times a factor."""

    @abstractmethod
    def sd_at(self, true: np.ndarray) -> np.ndarray | None:
        """The sd of normal noise of about the same size, at some true values."""

    @abstractmethod
    def sample(self, true: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Observations of true values (..., observation). The sd and the shape must be known."""

    @abstractmethod
    def confidence_limit(self, value: np.ndarray, z: float) -> np.ndarray:
        """The true value from which an observation lies z sds below, or for a negative z above.

        That is: so small a value, or so large a one, is as rare as a normal's beyond z.
        """
