"""What the emulator expects of the observations, over the inputs that are possible."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Float
from scipy import sparse

from stilt_bayes.analysis.inputs import default_prior
from stilt_bayes.emulator.core import Emulator
from stilt_bayes.ensemble.observations import Observations
from stilt_bayes.ensemble.prior import InputPrior
from stilt_bayes.models.common.batches import Batches
from stilt_bayes.models.common.options import ByName
from stilt_bayes.models.common.predictor import Predictor
from stilt_bayes.support.errors import InputError

_POINTS, _BATCH = 1024, 128
_POSSIBLE = 0.002  # the least probability of a regime that a history match allows for


class Expected:
    """The emulator at the observations, as a function of the inputs."""

    def __init__(
        self, emulator: Emulator, seen: Observations, predictor: Predictor | None = None
    ) -> None:
        """`predictor` is for all columns. By default it has the held-out errors."""
        self.emulator, self.seen = emulator, seen
        self.predictor = predictor or emulator.predictive.regressed.predictor_of(seen.columns)
        self.weights = seen.weights
        self._cancelling = np.ones(len(seen.value))
        if predictor is None:
            self.weights = seen.weights[:, seen.columns]
            self._cancelling = _cancelling(emulator, seen.weights)

    def sd(self, series: np.ndarray) -> np.ndarray:
        """The sd at the observations, from that of the predictor's columns (point, column)."""
        return series @ abs(self.weights).T * self._cancelling

    def _gather(
        self, x: np.ndarray, at: Callable[[Batches, np.ndarray], Sequence[np.ndarray]]
    ) -> np.ndarray:
        """`at` takes each setting of the controls in turn, with a mask of its observations."""
        settings, group = self.seen.groups()
        found, x = np.empty((2, len(x), len(group))), x.copy()
        for g, setting in enumerate(settings):
            x[:, self.seen.controls] = setting
            for whole, part in zip(
                found, at(Batches.points(self.predictor, x, _BATCH), group == g)
            ):
                whole[:, group == g] = part[:, group == g]
        return found

    def moments(
        self, x: Float[np.ndarray, "point input"]
    ) -> Float[np.ndarray, "2 point observation"]:
        """The mean and the sd."""

        def at(batches: Batches, _: np.ndarray) -> Sequence[np.ndarray]:
            mean, sd = batches.mean_and_std()
            return mean @ self.weights.T, self.sd(sd)

        return self._gather(x, at)

    def nearest(
        self, x: np.ndarray, tolerance: np.ndarray
    ) -> Float[np.ndarray, "2 point observation"]:
        """`moments`, in the regime that suits the observations best, of those that are possible."""
        if self.predictor.regimes == 1:
            return self.moments(x)

        def at(batches: Batches, own: np.ndarray) -> Sequence[np.ndarray]:
            mixture = batches.mixture()
            assert mixture.weights is not None
            means, variances = mixture.each()
            means = np.stack([mean @ self.weights.T for mean in means])
            sds = np.stack([self.sd(np.sqrt(variance)) for variance in variances])
            misses = np.max(own * (self.seen.value - means) ** 2 / (tolerance + sds**2), axis=-1)
            possible = mixture.weights > _POSSIBLE * len(means)
            best = np.where(possible, misses, np.inf).argmin(axis=0), np.arange(len(x))
            return means[best], sds[best]

        return self._gather(x, at)

    def errors(self, x: np.ndarray) -> Float[np.ndarray, "point observation"]:
        """A sample of the emulator's error, as if it were normal."""
        patterns = self.emulator.predictive.regressed.patterns[:, self.seen.columns]
        random = np.random.default_rng(0)

        def at(batches: Batches, _: np.ndarray) -> Sequence[np.ndarray]:
            shapes = random.standard_normal((len(x), len(patterns))) @ patterns
            return [(batches.mean_and_std()[1] * shapes) @ self.weights.T]

        return self._gather(x, at)[0]


def _cancelling(emulator: Emulator, weights: sparse.csr_array) -> np.ndarray:
    """Each observation's sd over what it would be if its columns' errors all added up."""
    held_out = emulator.predictive.regressed
    sd = held_out.held_out_runs()[2]
    usual = np.where(np.median(sd, axis=0) > 0, np.median(sd, axis=0), sd.mean(axis=0))
    exact = np.linalg.norm(weights @ (held_out.patterns * usual).T, axis=1)
    return exact / np.maximum(abs(weights) @ usual, 1e-300)


@dataclass(frozen=True)
class Survey:
    """The emulator at the observations, for points that are drawn from the prior."""

    x: Float[np.ndarray, "point input"]
    mean: Float[np.ndarray, "point observation"]
    sd: Float[np.ndarray, "point observation"]

    @classmethod
    def of(cls, expected: Expected, law: InputPrior, seed: int) -> Self:
        """As many points as fit in memory, up to about a thousand."""
        count = np.clip(
            2e7 // max(expected.emulator.ensemble.y.shape[1], len(expected.seen.value)),
            128,
            _POINTS,
        )
        x = law.sample(int(count), seed)
        return cls(x, *expected.moments(x))

    def take(self, keep: np.ndarray) -> Self:
        """At some of the observations, by a mask."""
        return replace(self, mean=self.mean[:, keep], sd=self.sd[:, keep])

    def each(
        self, seen: Observations, emulator: Emulator
    ) -> Iterator[tuple[Emulator, Observations, Self]]:
        """Each observed variable's emulator, observations and survey."""
        for i, own in seen.split(emulator.ensemble.columns).items():
            yield emulator.parts[i], own, self.take(seen.owners == i)

    @property
    def spread(self) -> float:
        """How far the output ranges at the observations: its pooled sd."""
        return float(np.sqrt(self.mean.var(axis=0).mean()))

    def misfit(self, seen: Observations) -> float:
        """How far the nearest series is from the observations: their root mean squared difference."""
        return float(np.sqrt(np.mean((self.mean - seen.value) ** 2, axis=1)).min())


def held_law(
    emulator: Emulator, seen: Observations, given: ByName, extrapolate: bool
) -> InputPrior:
    """The inputs' distribution, with the control inputs taken out of play."""
    space = emulator.ensemble.space
    for name in given:
        if space.index(name) in seen.controls:
            raise InputError(
                f"{name} is a column of the observations, so it takes no value or prior."
            )
    if not extrapolate:
        x = np.tile(space.lower, (len(seen.value), 1))
        x[:, seen.controls] = seen.settings
        space.check(x)
    held = {space.names[i]: value for i, value in zip(seen.controls, seen.settings[0])}
    law = default_prior(emulator.predictive).given({**given, **held}, extrapolate)
    if not law.free.size:
        raise InputError(
            "Every input is fixed or a control input. Leave at least one to be learnt."
        )
    return law
