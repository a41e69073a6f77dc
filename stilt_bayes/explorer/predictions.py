"""The scene of an emulator: its prediction at any inputs, and whether observations rule those out."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from jaxtyping import Float

from stilt_bayes.emulator.core import Emulator
from stilt_bayes.ensemble.inputs.marginal import Marginal
from stilt_bayes.ensemble.inputs.prior import InputPrior
from stilt_bayes.explorer.scene import LEVEL, Finding, Frame, Scene
from stilt_bayes.history_matching.match import HistoryMatch
from stilt_bayes.observations.observed import Observations, distinct_settings
from stilt_bayes.predictive import verdicts
from stilt_bayes.predictive.prediction import Prediction
from stilt_bayes.support.arrays import TINY
from stilt_bayes.support.errors import in_prose, listing
from stilt_bayes.support.summary import Grade, by_warnings, together

_NEAREST = 3  # runs that are drawn beside the prediction
_POSSIBLE = 0.05  # the chance of a second regime, from which it plainly moves the mean
_CENTRAL = 256  # points that keep the relations, of which the most central is the first


class Predictions(Scene):
    name, verb, curve = "emulator", "predict", "mean"
    has_nearest, beyond = True, 0.1

    def __init__(
        self, emulator: Emulator, match: HistoryMatch | None = None, file: str | None = None
    ) -> None:
        self.emulator, self.match, self.file = emulator, match, file
        self.runs, space = emulator.ensemble, emulator.ensemble.space
        self.shown = space.active
        marginals = tuple(map(Marginal, space.lower, space.upper))
        self.prior = InputPrior(space, marginals).keeping(self.runs.relations)
        self.observed = {} if match is None else match.observations.parts
        self.anomalies, self.output = {}, self.runs.y
        if match is not None and match.fraction:
            points = self.table(match.candidates())
            self.matching = f"{len(points):,} points that are not ruled out", points

    @cached_property
    def start(self) -> Float[np.ndarray, " input"]:
        """The least implausible point that the match has, or else the middle."""
        if self.match is not None and self.match.fraction:
            x = self.match.candidates()
            best = x[self.match.measure(x).argmin()]
            rounded = self.rounded(best)
            return rounded if self.match.measure(rounded[None])[0] <= self.match.cutoff else best
        if self.prior.relations:
            x = self.prior.sample(_CENTRAL, seed=0)
            apart = (x - x.mean(axis=0)) / (x.std(axis=0) + TINY)
            return self.rounded(x[np.sum(apart**2, axis=1).argmin()])
        middle = self.runs.space.centre
        for i, scale in self.scales.items():
            if not scale.choices:
                middle[i] = scale.value_at(float(np.mean(scale.slider[:2])))
        return middle

    def _nearest(self, x: np.ndarray) -> np.ndarray:
        """The positions of those runs, by their distance along the sliders."""
        distance = np.zeros(len(self.runs))
        for i, scale in self.scales.items():
            low, high, _ = scale.slider
            apart = scale.positions_of(self.runs.x[:, i]) - scale.position_of(x[i])
            distance += apart != 0 if scale.choices else (apart / (high - low)) ** 2
        return np.argsort(distance)[:_NEAREST]

    def _observations(self, x: np.ndarray) -> tuple[Mapping[int, Observations], list[str]]:
        """Those made at the nearest setting of any controls, and a line that names it."""
        if self.match is None or not (seen := self.match.observations).is_stated.any():
            return self.observed, []
        space, controls = self.runs.space, seen.controls[seen.is_stated]
        settings, group = distinct_settings(seen.settings[:, seen.is_stated])
        nearest = space.nearest(controls, x[None, controls], settings)[0]
        words = space.in_words(controls, settings[nearest])
        return seen.take(group == nearest).parts, [f"The observations shown are for {words}."]

    def _finding(self, x: np.ndarray) -> Finding | None:
        if self.match is None:
            return None
        value, cutoff = self.match.measure(x[None])[0], self.match.cutoff
        detail = f"The implausibility is {value:.2f}, against a cutoff of {cutoff:.2f}."
        if value > cutoff:
            return Finding("✗ Ruled out", detail, Grade.BAD)
        return Finding("✓ Not ruled out", detail, Grade.GOOD)

    def at(self, x: Float[np.ndarray, " input"], limit: str = "") -> Frame:
        x = self.kept(x)
        predictive, nearest = self.emulator.predictive.covering(x[None]), self._nearest(x)
        prediction = Prediction(predictive, x[None], np.zeros(1, dtype=int))
        judged = [verdicts.on_emulator(predictive), verdicts.on_points(predictive, x[None])]
        judged.append(by_warnings(_between_regimes(prediction), ""))
        judged += [] if self.match is None else [self.match.verdict()]
        is_outside = bool(verdicts.if_outside(predictive, x[None])) or predictive.is_far(x[None])
        command, python = self.code(x, is_outside)
        observed, setting = self._observations(x)
        return Frame(
            answer=prediction,
            band=prediction.band(LEVEL)[:, 0],
            nearest=self.runs.y[nearest],
            observed=observed,
            verdict=together(*judged),
            finding=self._finding(x),
            lines=[
                *self.following(x),
                *setting,
                f"Nearest runs: {listing(self.runs.ids[nearest])}",
            ],
            inputs=self.table(x[None]),
            command=command,
            python=python,
        )


def _between_regimes(prediction: Prediction) -> list[str]:
    """A warning, if its curve is a blend of outcomes, which no run would give."""
    each = zip(prediction.regime_names, prediction.regimes.values[0])
    possible = [f"{name} ({chance:.0%})" for name, chance in each if chance >= _POSSIBLE]
    return [f"The mean lies between {in_prose(possible)}, and no run would."] * (len(possible) > 1)
