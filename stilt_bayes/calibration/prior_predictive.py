"""The prior predictive: what the emulator expects of the observations, over the prior (Box 1980)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Float

from stilt_bayes.calibration.expected import Expected
from stilt_bayes.ensemble.inputs.prior import InputPrior
from stilt_bayes.observations.discrepancy import Discrepancy
from stilt_bayes.observations.model import ObservationModel
from stilt_bayes.observations.noise import NormalNoise
from stilt_bayes.observations.observed import Observations
from stilt_bayes.predictive.predictive import Predictive
from stilt_bayes.support.arrays import ROUNDING, TINY
from stilt_bayes.support.notes import by_variable

# So many points are drawn, unless they would hold more values than this; but at least the least.
_POINTS, _LEAST_POINTS, _VALUES = 1024, 128, 20_000_000
_GENERATIONS, _TRIED = (
    12,
    128,
)  # of the search for a fit, and the points of each: a rough one will do
_TRIMMED = 0.2  # the share of observations with heavy tails that may be outliers


@dataclass(frozen=True, eq=False)
class Comparison:
    """One variable's observations, beside the emulator's mean and sd there at some points."""

    predictive: Predictive  # of this variable
    whole: Predictive  # of all of them
    seen: Observations
    discrepancy: Discrepancy
    mean: Float[np.ndarray, "point observation"]
    sd: Float[np.ndarray, "point observation"]

    @property
    def typical_sd(self) -> Float[np.ndarray, " column"]:
        """That of the emulator's errors, at all the ensemble's columns."""
        return self.whole.typical_sd[0]

    @property
    def spread(self) -> float:
        """How far the output ranges at the observations, over the whole prior: its pooled sd."""
        return max(self.spread_here, self._stated_spread)

    @property
    def spread_here(self) -> float:
        """The same at these points, which a local emulator confines."""
        return float(np.sqrt(self.mean.var(axis=0).mean()))

    @property
    def _stated_spread(self) -> float:
        near = self.predictive.runs.table.near
        return 0.0 if near is None else near.spreads.get(self.discrepancy.variable.name, 0.0)

    @property
    def misfit(self) -> float:
        """How far the nearest point is from the observations: the root mean squared difference."""
        return float(np.sqrt(np.mean((self.mean - self.seen.value) ** 2, axis=1)).min())

    @cached_property
    def order(self) -> np.ndarray:
        """The points, from the nearest on: by absolute misses, in which an outlier weighs little."""
        noise, floor = self.seen.noise, ROUNDING * np.abs(self.mean).max() + TINY
        misses = np.abs(self.mean - np.clip(self.mean, *self.seen.ends))
        if noise.positive:  # which grows with the level
            level = (np.abs(self.mean) + self.seen.value) / 2
            misses /= (
                np.sqrt(level / noise.unit + 1) * noise.unit if noise.counted else level
            ) + floor
        return np.argsort(misses.mean(axis=1))

    @property
    def nearest(self) -> np.ndarray:
        """The mean at the first of those."""
        return self.mean[self.order[0]]

    @property
    def biased(self) -> bool:
        """Whether most observations lie far to one side of every point, which no noise explains."""
        return bool(abs(np.median(self.seen.value - self.nearest)) > 2 * self.spread)

    def as_normal(self) -> Self | None:
        """With normal noise of about the same size, for the checks that assume it.

        Bounds that some point keeps are left out, and so are outliers where those are expected.
        None, if that leaves nothing.
        """
        if (seen := self.seen).gaussian:
            return self
        lower, upper = seen.ends
        keep = ~seen.bounded | (self.mean.max(axis=0) < lower) | (self.mean.min(axis=0) > upper)
        if seen.noise.heavy_tailed:
            misses = keep * np.abs(seen.value - self.nearest)
            keep[np.argsort(-misses)[: round(_TRIMMED * keep.sum())]] = False
        # A value that lies too high may come from a level that the emulator cannot tell from zero.
        level = np.maximum(
            self.nearest, np.minimum(seen.value, self.nearest + 2 * self.sd[self.order[0]])
        )
        seen = replace(
            seen, noise=NormalNoise.like(seen.noise, level), lower=None, upper=None
        ).take(keep)
        normal = replace(self, seen=seen, mean=self.mean[:, keep], sd=self.sd[:, keep])
        return normal if keep.any() else None


@dataclass(frozen=True, eq=False)
class PriorPredictive:
    """The emulator's mean and sd at all the observations, for points that are drawn from a prior.

    Between regimes the mean is of no run at all, so each point has the regime that fits best.
    """

    expected: Expected
    x: Float[np.ndarray, "point input"]
    mean: Float[np.ndarray, "point observation"]
    sd: Float[np.ndarray, "point observation"]

    @classmethod
    def of(cls, expected: Expected, prior: InputPrior, seed: int) -> Self:
        """With as many points as fit in memory."""
        width = max(len(expected.predictive.columns), len(expected.seen))
        x = prior.sample(int(np.clip(_VALUES // width, _LEAST_POINTS, _POINTS)), seed)
        mean, sd = expected.nearest(x)
        return cls(expected, x, mean, sd)

    def at(self, x: np.ndarray, scale: np.ndarray | float = 1.0) -> Self:
        """At other points, with a factor on each variable."""
        factors = np.broadcast_to(scale, len(self.expected.predictive.parts))[
            self.expected.seen.owners
        ]
        mean, sd = factors * self.expected.nearest(x)
        return type(self)(self.expected, x, mean, sd)

    def best_fits(self, i: int, prior: InputPrior, count: int) -> Self:
        """At points near one variable's best fit, by differential evolution (Storn and Price 1997)."""
        random, generation = np.random.default_rng(0), self
        for _ in range(_GENERATIONS):
            best = generation.x[generation.parts[i].order[:count]]
            start, one, other = prior.to_cube(best)[
                random.integers(len(best), size=(3, _TRIED - count))
            ]
            x = prior.transform(
                np.clip(start + random.random((len(start), 1)) * (one - other), 0, 1)
            )
            generation = self.at(np.vstack([best, x[prior.excess(x) <= 0]]))
        return self.at(generation.x[generation.parts[i].order[:count]])

    def take(self, keep: np.ndarray) -> Self:
        """At some of the observations, by a mask."""
        expected = Expected.of(self.expected.predictive, self.expected.seen.take(keep))
        return type(self)(expected, self.x, self.mean[:, keep], self.sd[:, keep])

    def alone(self, comparison: Comparison) -> Self:
        """That of one variable, as if there were no other."""
        seen = ObservationModel(comparison.predictive.runs, {0: comparison.seen})
        return type(self)(
            Expected.of(comparison.predictive, seen), self.x, comparison.mean, comparison.sd
        )

    @cached_property
    def parts(self) -> dict[int, Comparison]:
        """Each observed variable's comparison, by its position."""
        seen, each = self.expected.seen, self.expected.predictive.parts
        rows = {i: seen.owners == i for i in seen.parts}
        return {
            i: Comparison(
                predictive=each[i],
                whole=self.expected.predictive,
                seen=part,
                discrepancy=seen.discrepancies[i],
                mean=self.mean[:, rows[i]],
                sd=self.sd[:, rows[i]],
            )
            for i, part in seen.parts.items()
        }

    def check(self, check: Callable[[Comparison], list[str]]) -> list[str]:
        """The warnings of a check of each observed variable. Among several, its name leads them."""
        names = self.expected.seen.runs.variables
        warnings = [check(self.parts[i]) if i in self.parts else [] for i in range(len(names))]
        return by_variable(names, warnings)
