"""A `Trial`: one view of the runs, with the screening GP's held-out errors through it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.classifier import Classifier, chances
from stilt_bayes.gp.link import Link
from stilt_bayes.views.cycles import Cycles
from stilt_bayes.views.registration import Registration
from stilt_bayes.views.screening import ScreeningGP
from stilt_bayes.views.view import View

GAIN = 0.8  # a view must bring the held-out error down to this share
_SURE = 2.0  # and by so many standard errors


@dataclass(frozen=True, eq=False)
class Trial:
    """The model would be fitted to `table`. Without a registration, that is the series itself."""

    runs: Runs
    origins: Float[np.ndarray, " active"]
    link: Link
    series: Float[np.ndarray, "run column"]  # transformed, and continued past any limit
    table: Float[np.ndarray, "run entry"]
    gp: ScreeningGP
    gaps: Bool[np.ndarray, "run entry"] | None = None  # that were filled from the other runs
    registration: Registration | Cycles | None = None
    regimes: Int[np.ndarray, " run"] | None = None
    gps: tuple[ScreeningGP, ...] = ()  # one for each regime
    classifiers: tuple[Classifier, ...] = ()
    live: Bool[np.ndarray, " active"] | None = None  # the inputs that are not switched off

    @property
    def view(self) -> View:
        """The part that is not the model's own business."""
        link, origins = self.link, self.origins if self.origins.any() else None
        if link.transform is None and np.isinf(link.limits).all():
            return View(origins)
        continued = not np.array_equal(self.series, link.forward(self.runs.y))
        return View(origins, link, self.series if continued else None)

    def refitted(self, **changes: object) -> Self:
        """A changed trial, with a screening GP that suits it."""
        trial = replace(self, **changes)  # type: ignore[arg-type]
        return replace(trial, gp=trial.gp.fitted(trial.table))

    def _as_series(self, table: np.ndarray) -> np.ndarray:
        return table if self.registration is None else np.asarray(self.registration.series(table))

    def _held_out(self, gp: ScreeningGP) -> np.ndarray:
        return self._as_series(gp.predict(self.table, self.gaps))

    @cached_property
    def misses(self) -> Float[np.ndarray, " run"]:
        """Each run's CRPS as `Runs.compared` has it, for a prediction of one series from each regime."""
        each = np.stack([self.link.back(self._held_out(p)) for p in self.gps or (self.gp,)])
        each, actual = self.runs.compared(each), self.runs.compared(self.runs.y)
        scores = np.abs(each - actual).mean(axis=-1)
        if not self.classifiers:
            return np.nan_to_num(scores[0], nan=np.inf)
        weights = chances(np.stack([one.held_out for one in self.classifiers]), np)
        apart = np.stack([np.abs(each - one).mean(axis=-1) for one in each])
        return np.sum(weights * (scores - np.sum(weights * apart, axis=1) / 2), axis=0)

    @property
    def score(self) -> float:
        """The mean of `misses`, without outliers."""
        return float(self.misses[self.gp.trusted].mean())

    def beats(self, other: "Trial", gain: float = GAIN) -> bool:
        """Whether this view is clearly the better one."""
        used = self.gp.trusted
        gains = other.misses[used] - self.misses[used]
        if not self.score < gain * other.misses[used].mean():
            return False
        # Half of the error is far more than chance gives, however few runs it comes from.
        return bool(gains.mean() > min(_SURE * gains.std() / np.sqrt(len(gains)), self.score))

    def improved(self, others: Iterable["Trial"], gain: float = GAIN) -> "Trial":
        """The best of some other trials, if it beats this one; or else this one."""
        best = min(others, key=lambda other: other.score, default=self)
        return best if best.beats(self, gain) else self

    def optimism(self, gp: ScreeningGP) -> Float[np.ndarray, "run column"] | float:
        """What a left-out run's error lacks, since it helped to fill the other runs' gaps."""
        if self.gaps is None:
            return 0.0
        return self._as_series(gp.predict(self.table)) - self._held_out(gp)
