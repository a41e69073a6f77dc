"""How much of a projection's width is due to the emulator's error, across the settings of the controls.

The simulator's own error is left out of that width, since most of it cancels in a difference.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from stilt_bayes.analysis.controls import ControlSpace, Settings
from stilt_bayes.ensemble.columns import Columns
from stilt_bayes.predictive.predictive import Predictive
from stilt_bayes.support.arrays import TINY, Points, spaced

_DRAWS, _SETTINGS = 128, 8  # enough for a share to within about a tenth of itself
_LEAST_DRAWS = 20  # that keep their relations at a setting, for its spread to mean anything
_QUIET = 0.05  # of a variable's mean sd: no column counts as narrower, lest it take all the runs


class Spreads(NamedTuple):
    """The variance of the output over the posterior, and that of the emulator's error."""

    controls: ControlSpace
    columns: Columns
    settings: Settings
    of_inputs: Float[np.ndarray, "setting column"]
    of_emulator: Float[np.ndarray, "setting column"]

    @classmethod
    def of(cls, predictive: Predictive, controls: ControlSpace, draws: Points) -> Self:
        """At a few settings that lie far apart."""
        predictive, x = predictive.regressed, draws[spaced(len(draws), _DRAWS)]
        predictive = replace(predictive, noise=False) if predictive.stochastic else predictive
        settings, variances = controls.spread(_SETTINGS), []
        for points in (controls.at(x, setting) for setting in settings):
            kept = controls.keep_ties(points)
            points = points[kept] if kept.sum() >= _LEAST_DRAWS else draws[: len(points)]
            mean, sd = predictive.at(points, _DRAWS).mean_and_std()
            variances.append((mean.var(axis=0), np.mean(sd**2, axis=0)))
        of_inputs, of_emulator = np.swapaxes(variances, 0, 1)
        return cls(controls, predictive.columns, settings, of_inputs, of_emulator)

    @property
    def share(self) -> float:
        """That of the sd which an exact emulator would take away, for the worst setting and variable."""
        starts = [at.start for at in self.columns.slices]
        left, whole = (
            np.add.reduceat(x, starts, axis=1) + TINY
            for x in (self.of_inputs, self.of_inputs + self.of_emulator)
        )
        return float(1 - np.sqrt(left / whole).min())

    def emphasis(self, x: Points) -> Float[np.ndarray, "point column"]:
        """One over the projection's sd, at the setting nearest to each point."""
        sd = np.sqrt(self.of_inputs + self.of_emulator)
        for at in self.columns.slices:
            sd[:, at] += _QUIET * sd[:, at].mean(axis=1, keepdims=True)
        space, positions = self.controls.space, self.controls.positions
        nearest = space.nearest(positions, x[:, positions], self.settings)
        return np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)[nearest]
