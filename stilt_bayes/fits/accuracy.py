"""How well a fit predicts runs that are left out, as far as that is known without refitting."""

from typing import NamedTuple

import numpy as np

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.gp.components import standard_quantile
from stilt_bayes.gp.link import Link
from stilt_bayes.support import printing

LEVEL = 0.95  # that of the default interval
RUNS_AN_INPUT = 5  # half of the usual ten: with fewer, any model can fit its runs too well
POOR = 0.5  # of the variance: an emulator that explains less is not much better than the runs' mean


class Accuracy(NamedTuple):
    """Scores of left-out runs, on the user's scale."""

    explained: float  # the share of the variance between runs
    rmse: float
    coverage: float | None  # unless the intervals were sized on these very errors
    runs: int  # that were scored
    optimism: str  # why the scores may be too good, if they may

    @property
    def share(self) -> str:
        """`explained`, in words."""
        words = printing.share(self.explained)
        return (
            f"at best {words.removeprefix('over ')}"
            if self.optimism and self.explained > 0
            else words
        )


def score(
    runs: Runs, link: Link | None, predicted: np.ndarray, inside: np.ndarray | None, optimism: str
) -> Accuracy | None:
    """From each run's prediction on the model's scale. None, if no run could be predicted."""
    errors = runs.known - (predicted if link is None else link.back(predicted))
    if not (known := np.isfinite(errors)).any():
        return None
    differ = known & (np.ptp(runs.y, axis=0) > 0)
    return Accuracy(
        explained=1 - runs.share_of_variance(errors**2),
        rmse=float(np.sqrt(np.mean(errors[known] ** 2))),
        coverage=None if inside is None else float(inside[differ].mean()),
        runs=int(known.any(axis=1).sum()),
        optimism=optimism,
    )


def covered(errors: np.ndarray, sd: np.ndarray, dof: float | None) -> np.ndarray:
    """A mask of the errors that lie within the default interval."""
    return np.abs(errors) <= sd * standard_quantile((1 + LEVEL) / 2, dof)
