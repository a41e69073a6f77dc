"""Where the simulator fails: a classifier of the inputs, if held-out runs bear it out."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.classifier import Classifier
from stilt_bayes.gp.kernels import Features
from stilt_bayes.support.arrays import ROUNDING
from stilt_bayes.support.errors import counted, listing
from stilt_bayes.support.threads import one_blas_thread
from stilt_bayes.views.scales import first_origins
from stilt_bayes.views.view import scaled

LIKELY = 0.5  # the chance of failure from which a region counts as failing
# A prediction warns above a chance that so few of the held-out good runs reach; and above this one.
_FALSE_ALARM, _NEARLY_SURE = 0.01, 0.9
_LEAST = 3  # failures, with fewer of which no pattern could show
_SCREEN = 0.3  # the p-value, over all features, above which no classifier is tried
_EVIDENCE = 3.0  # the gain in held-out log score that makes a pattern, with one input
# No feature is wholly dropped; and the share of the most that is named.
_LEAST_STRETCH, _TELLING = 0.05, 0.4
_PIECE = 4096  # points that are classified at once


def _scaled(runs: Runs, x: np.ndarray) -> np.ndarray:
    return np.asarray(scaled(x[:, runs.space.active], first_origins(runs, None)))


def _contrast(z: np.ndarray, failed: Bool[np.ndarray, " run"]) -> Float[np.ndarray, " feature"]:
    """By how many standard errors the failed runs differ from the rest, in place or in spread."""
    ranks = pd.DataFrame(z).rank().to_numpy() - (len(z) + 1) / 2
    both = np.stack([ranks, np.abs(ranks) - np.abs(ranks).mean(axis=0)])
    error = both.std(axis=1) * np.sqrt(failed.sum() * (1 - failed.mean())) + ROUNDING
    return np.abs(both[:, failed].sum(axis=1) / error).max(axis=0)


@dataclass(frozen=True, eq=False)
class Failures:
    """The chance that a run fails. Without a `classifier` it is the same everywhere."""

    runs: Runs
    features: Features | None = None
    classifier: Classifier | None = None
    skill: float = 0.0  # the share of the log loss that it saves on held-out runs
    inputs: tuple[str, ...] = ()  # that tell most
    alarming: float = 1.0  # the chance above which a prediction warns

    @classmethod
    def learn(cls, runs: Runs) -> Self:
        """From the runs that failed and those that did not."""
        if len(runs.failed) < _LEAST:
            return cls(runs)
        x, space = np.vstack([runs.x, runs.failed_x]), runs.space
        some = np.random.default_rng(0).permutation(len(x))
        x, failed = _scaled(runs, x[some]), some >= len(runs)
        features = Features.spanning(x, space.text[space.active])
        contrast = _contrast(z := features(x), failed)
        if 4 * len(contrast) * special.ndtr(-contrast.max()) > _SCREEN:
            return cls(runs)
        stretch = np.sqrt(np.maximum(contrast**2 - 2, _LEAST_STRETCH))
        with one_blas_thread():
            classifier = Classifier.fit(z, failed, stretch, np.ones(len(z), dtype=bool))
        loss, baseline = (
            -np.log(np.where(failed, chance, 1 - chance) + ROUNDING).sum()
            for chance in (classifier.held_out, failed.mean())
        )
        # The features were weighed by these very labels, so more of them need more evidence.
        if baseline - loss < _EVIDENCE + np.log(len(contrast)):
            return cls(runs)
        order = np.argsort(-stretch)[: np.sum(stretch > _TELLING * stretch.max())]
        names = dict.fromkeys(space.active_names[i] for i in np.asarray(features.owner)[order])
        reached = np.quantile(
            np.asarray(classifier.held_out)[~failed], 1 - _FALSE_ALARM, method="higher"
        )
        return cls(
            runs,
            features,
            classifier=classifier,
            skill=1 - loss / baseline,
            inputs=tuple(names),
            alarming=float(np.clip(reached, LIKELY, _NEARLY_SURE)),
        )

    @property
    def rate(self) -> float:
        """The share of all runs that failed."""
        return len(self.runs.failed) / (len(self.runs.failed) + len(self.runs))

    def __call__(self, x: Float[np.ndarray, "point input"]) -> Float[np.ndarray, " point"]:
        """The chance at some points."""
        if self.classifier is None or self.features is None:
            return np.full(len(x), self.rate)
        pieces = np.array_split(self.features(_scaled(self.runs, x)), math.ceil(len(x) / _PIECE))
        return np.concatenate([self.classifier(z, np) for z in pieces])

    @property
    def notes(self) -> list[str]:
        """What the failures show."""
        count = len(self.runs.failed)
        head = f"{count} of {count + len(self.runs)} runs failed"
        if self.classifier is not None:
            return [
                f"{head}. Failure depends on {listing(self.inputs, 4)} (held-out skill {self.skill:.0%}). "
                "Predictions warn where it is likely, and suggested runs keep out."
            ]
        why = "too few to show a pattern" if count < _LEAST else "and the failures look random"
        return [f"{head}, {why}, so nothing is changed for them."] if count else []

    def likely(self, x: Float[np.ndarray, "point input"]) -> Bool[np.ndarray, " point"]:
        """A mask of the points at which held-out runs say that the simulator would fail."""
        if self.classifier is None:
            return np.zeros(len(x), dtype=bool)
        likely, good = self(x) > self.alarming, {run.tobytes() for run in self.runs.x}
        likely[likely] = [point.tobytes() not in good for point in x[likely]]
        return likely

    def warning(self, x: np.ndarray) -> str | None:
        """That some points lie where runs fail."""
        if not (likely := self.likely(x)).any():
            return None
        return (
            f"The simulator would probably fail at {counted(int(likely.sum()), 'point')} of "
            f"{len(x):,} (a chance of up to {self(x[likely]).max():.0%}). No run supports the prediction "
            "there, so do not rely on it. failure_probability gives each point's chance."
        )
