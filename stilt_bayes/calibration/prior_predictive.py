"""The prior predictive: what the emulator expects of the observations, over the prior (Box 1980)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Float

from stilt_bayes.calibration.expected import Expected
from stilt_bayes.ensemble.prior import InputPrior
from stilt_bayes.observations.discrepancy import Discrepancy
from stilt_bayes.observations.model import ObservationModel
from stilt_bayes.observations.observed import Observations
from stilt_bayes.predictive.predictive import Predictive
from stilt_bayes.support.notes import by_variable

# So many points are drawn, unless they would hold more values than this; but at least the least.
_POINTS, _LEAST_POINTS, _VALUES = 1024, 128, 20_000_000


@dataclass(frozen=True, eq=False)
class Comparison:
    """One variable's observations, beside the emulator's mean and sd there at some points."""

    predictive: Predictive
    seen: Observations
    discrepancy: Discrepancy
    mean: Float[np.ndarray, "point observation"]
    sd: Float[np.ndarray, "point observation"]

    @property
    def spread(self) -> float:
        """How far the output ranges at the observations: its pooled sd."""
        return float(np.sqrt(self.mean.var(axis=0).mean()))

    @property
    def misfit(self) -> float:
        """How far the nearest point is from the observations: the root mean squared difference."""
        return float(np.sqrt(np.mean((self.mean - self.seen.value) ** 2, axis=1)).min())


@dataclass(frozen=True, eq=False)
class PriorPredictive:
    """The emulator's mean and sd at all the observations, for points that are drawn from a prior."""

    expected: Expected
    x: Float[np.ndarray, "point input"]
    mean: Float[np.ndarray, "point observation"]
    sd: Float[np.ndarray, "point observation"]

    @classmethod
    def of(cls, expected: Expected, prior: InputPrior, seed: int) -> Self:
        """With as many points as fit in memory."""
        width = max(len(expected.predictive.columns), len(expected.seen))
        x = prior.sample(int(np.clip(_VALUES // width, _LEAST_POINTS, _POINTS)), seed)
        mean, sd = expected.moments(x)
        return cls(expected, x, mean, sd)

    def take(self, keep: np.ndarray) -> Self:
        """At some of the observations, by a mask."""
        expected = Expected.of(self.expected.predictive, self.expected.seen.take(keep))
        return type(self)(expected, self.x, self.mean[:, keep], self.sd[:, keep])

    def alone(self, own: Comparison) -> Self:
        """That of one variable, as if there were no other."""
        seen = ObservationModel(own.predictive.runs, {0: own.seen})
        return type(self)(Expected.of(own.predictive, seen), self.x, own.mean, own.sd)

    @cached_property
    def parts(self) -> dict[int, Comparison]:
        """Each observed variable's comparison, by its position."""
        seen, each = self.expected.seen, self.expected.predictive.parts
        rows = {i: seen.owners == i for i in seen.parts}
        return {
            i: Comparison(
                predictive=each[i],
                seen=own,
                discrepancy=seen.discrepancies[i],
                mean=self.mean[:, rows[i]],
                sd=self.sd[:, rows[i]],
            )
            for i, own in seen.parts.items()
        }

    def check(self, check: Callable[[Comparison], list[str]]) -> list[str]:
        """The warnings of a check of each observed variable. Among several, its name leads them."""
        names = self.expected.seen.runs.variables
        found = [check(self.parts[i]) if i in self.parts else [] for i in range(len(names))]
        return by_variable(names, found)
