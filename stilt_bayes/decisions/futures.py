"""The output that may follow from a choice. Every setting meets the same worlds, so that risks compare."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from stilt_bayes.analysis.controls import ControlSpace
from stilt_bayes.calibration.model.kennedy_ohagan import ASKED_REGIME
from stilt_bayes.calibration.posterior import saved
from stilt_bayes.calibration.posterior.at_setting import AtSetting, variates
from stilt_bayes.calibration.posterior.calibration import Calibration
from stilt_bayes.calibration.posterior.outlook import Outlook
from stilt_bayes.decisions.goals import Series
from stilt_bayes.gp.components import Components, tail_factors
from stilt_bayes.gp.forecast import Patterns
from stilt_bayes.predictive.predictive import Predictive
from stilt_bayes.support.arrays import Points

_BATCH = 128  # points in one call, as a calibration has them, so that both share a program


@dataclass(frozen=True, eq=False)
class Futures:
    """Those of the simulator, at a sample of its uncertain inputs."""

    predictive: Predictive
    controls: ControlSpace
    x: Points
    seed: int

    def mixture(self, setting: np.ndarray) -> Components:
        """What the emulator says, at each point."""
        return self.predictive.at(self.controls.at(self.x, setting), _BATCH).mixture()

    @cached_property
    def regime_variates(self) -> Float[np.ndarray, " point"]:
        return variates(len(self.x), self.seed)[ASKED_REGIME]

    def shapes(self, count: int, random: np.random.Generator) -> Series:
        """Samples of the emulator's error, in its own sds."""
        along = Patterns.of(self.predictive.patterns, bool(self.predictive.stochastic))
        shapes = np.asarray(along.colour(random.standard_normal((count, along.rank))))
        return shapes * self._factors(count, random)[:, None]

    def _factors(self, count: int, random: np.random.Generator) -> np.ndarray:
        """On that error's sd, which give it heavy tails."""
        return tail_factors(self.predictive.dof, (count,), random)

    def series(
        self,
        mixture: Components,
        shapes: np.ndarray | None = None,
        regimes: np.ndarray | None = None,
    ) -> Series:
        """One for each point. Without `shapes` it has no errors, and is cheap enough to guide a search."""
        mean, variance = mixture.picked(self.regime_variates if regimes is None else regimes)
        return mixture.back(mean if shapes is None else mean + np.sqrt(variance) * shapes)

    @cached_property
    def _errors(self) -> Series:
        return self.shapes(len(self.x), np.random.default_rng(self.seed).spawn(1)[0])

    def sample(self, setting: np.ndarray) -> Series:
        """With every error. The samples take the points in turn, once or several times."""
        return self.series(self.mixture(setting), self._errors)


@dataclass(frozen=True, eq=False)
class CalibratedFutures(Futures):
    """Those of the real system, at some of a posterior's draws."""

    calibration: Calibration
    rows: np.ndarray  # the positions of those

    def _factors(self, count: int, random: np.random.Generator) -> np.ndarray:
        least = np.sqrt(self.calibration.data["least_factor"].item())
        return np.maximum(random.choice(self.calibration.error_factor.values.ravel(), count), least)

    @cached_property
    def _scale(self) -> np.ndarray | float:
        draws, owners = saved.draws_of(self.calibration.data), self.predictive.columns.owners
        if "scale" not in draws:
            return 1.0
        return draws["scale"][self.rows].reshape(len(self.rows), -1)[:, owners]

    def series(
        self,
        mixture: Components,
        shapes: np.ndarray | None = None,
        regimes: np.ndarray | None = None,
    ) -> Series:
        series = self._scale * super().series(mixture, shapes, regimes)
        return self.calibration.observations.less_baselines(series)

    def sample(self, setting: np.ndarray) -> Series:
        calibration = self.calibration
        shared = calibration.predictive, self.predictive.joint, calibration.data
        at = AtSetting(*shared, calibration.observations, setting, real=True)
        return Outlook(at, noisy=False).paths(self.rows, self.seed).series
