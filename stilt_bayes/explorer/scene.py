"""What the explorer shows at one setting of the inputs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from stilt_bayes.emulator.core import Emulator
from stilt_bayes.ensemble.inputs.marginal import Marginal
from stilt_bayes.ensemble.inputs.prior import InputPrior
from stilt_bayes.history_matching.match import HistoryMatch
from stilt_bayes.predictive.prediction import Prediction
from stilt_bayes.report.style import is_log
from stilt_bayes.support.arrays import TINY
from stilt_bayes.support.errors import listing

LEVEL, NEAREST = 0.95, 3  # of the band; and the runs that are drawn beside it
_CENTRAL = 256  # points that keep the relations, of which the most central is the first
_BEYOND = 0.1  # the share of an input's range by which its slider goes past the runs


@dataclass(frozen=True)
class Frame:
    """The prediction, the nearest runs, and words for them."""

    band: Float[np.ndarray, "3 column"]  # the mean and the ends of the interval
    std: Float[np.ndarray, " column"]
    nearest: np.ndarray  # their positions
    lines: list[str]
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class Scene:
    """An emulator and any observations."""

    emulator: Emulator
    match: HistoryMatch | None

    @cached_property
    def logged(self) -> np.ndarray:
        """A mask of the inputs whose slider is on a log scale."""
        runs = self.emulator.ensemble
        return np.array([is_log(runs, i) for i in range(len(runs.inputs))])

    def to_slider(self, x: np.ndarray) -> np.ndarray:
        """Inputs as positions on their sliders."""
        return np.where(self.logged, np.log10(np.where(self.logged, x, 1.0)), x)

    def from_slider(self, positions: np.ndarray) -> np.ndarray:
        """The inverse of `to_slider`."""
        return np.where(self.logged, 10 ** (positions * self.logged), positions)

    @cached_property
    def ends(self) -> Float[np.ndarray, "2 input"]:
        """Those of the sliders."""
        space = self.emulator.ensemble.space
        low, high = self.to_slider(np.stack([space.lower, space.upper]))
        return np.stack([low, high]) + np.outer([-_BEYOND, _BEYOND], high - low)

    @cached_property
    def prior(self) -> InputPrior:
        """Over the sliders' own range, with the relations that the runs keep."""
        runs = self.emulator.ensemble
        marginals = tuple(map(Marginal, runs.space.lower, runs.space.upper))
        return InputPrior(runs.space, marginals).keeping(runs.relations)

    @property
    def start(self) -> np.ndarray:
        """The inputs at first: their middle, or a point that is not ruled out."""
        if self.match is not None and self.match.fraction:
            return self.match.candidates()[0]
        space = self.emulator.ensemble.space
        middle = np.where(space.text, space.lower, self.from_slider(self.ends.mean(axis=0)))
        if self.prior.relations:
            x = self.prior.sample(_CENTRAL, seed=0)
            middle = x[
                np.argmin(np.sum(((x - x.mean(axis=0)) / (x.std(axis=0) + TINY)) ** 2, axis=1))
            ]
        return self.kept(middle)

    def kept(self, x: np.ndarray) -> np.ndarray:
        """With whole numbers rounded, and the inputs that follow from others worked out."""
        x = np.where([marginal.whole for marginal in self.prior.marginals], np.round(x), x)
        return self.prior.equalities.solve(x[None])[0]

    def at(self, x: Float[np.ndarray, " input"]) -> Frame:
        """From the emulator itself."""
        runs, space = self.emulator.ensemble, self.emulator.ensemble.space
        x = self.kept(x)
        predictive = self.emulator.predictive.covering(x[None])
        prediction = Prediction(predictive, x[None], np.zeros(1, dtype=int))
        apart = (self.to_slider(runs.x) - self.to_slider(x)) / (np.ptp(self.ends, axis=0) + TINY)
        nearest = np.argsort(np.sum(np.where(space.text, apart != 0, apart**2), axis=1))[:NEAREST]
        lines, warnings = [f"Nearest runs: {listing(runs.ids[nearest])}"], []
        if (outside := np.flatnonzero(space.outside(x[None])[0])).size:
            names = listing(space.names[i] for i in outside)
            warnings.append(
                f"{names}: outside the range of the runs. Do not rely on this prediction."
            )
        lines += [f"{space.title(i)} = {x[i]:.5g}, from the others" for i in self.prior.following]
        warnings += filter(None, [predictive.breach(x[None])])
        if (failures := self.emulator.predictive.failures).warning(x[None]):
            warnings.append(
                f"The simulator fails here with a chance of {failures(x[None])[0]:.0%}."
            )
        if self.match is not None:
            value, cutoff = self.match.measure(x[None])[0], self.match.cutoff
            verdict = "ruled out" if value > cutoff else "not ruled out"
            lines.append(f"Implausibility {value:.2f}, against a cutoff of {cutoff:.2f}: {verdict}")
        return Frame(
            band=prediction.band(LEVEL)[:, 0],
            std=prediction.moments[1][0],
            nearest=nearest,
            lines=lines,
            warnings=warnings,
        )
