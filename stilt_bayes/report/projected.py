"""A calibration's projection in numbers: the lines that a report opens with, and its tables."""

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from stilt_bayes.calibration.posterior.calibration import Calibration
from stilt_bayes.calibration.posterior.projection import Projection
from stilt_bayes.ensemble.columns import Variable
from stilt_bayes.observations.observed import Observations
from stilt_bayes.report import style
from stilt_bayes.support import printing

LEVEL = 0.95
_MOST_LINES = 6  # in the opening, where more would bury the verdict
_TIMES = 5  # about so many rows of a table


def usual(calibration: Calibration) -> Projection:
    """At the settings that its figure shows."""
    return calibration.predict(calibration.usual_controls())


def looks_ahead(calibration: Calibration) -> bool:
    """Whether it tells of a setting, a variable or a time that was not observed."""
    seen = calibration.observations
    each = enumerate(calibration.ensemble.columns.variables)
    return not seen.is_stated.all() or any(_is_later(x, seen.parts.get(i)).any() for i, x in each)


def _is_later(variable: Variable, seen: Observations | None) -> np.ndarray:
    """A mask of its times that follow any observations."""
    return variable.times > (-np.inf if seen is None else seen.elapsed.max())


def lines(projection: Projection) -> list[str]:
    """Where it ends."""
    return [f"Projected {line}." for line in projection.last()[:_MOST_LINES]]


def tables(projection: Projection) -> dict[str, pd.DataFrame]:
    """By its caption, a table for each variable: a row for some times, and a column for each setting."""
    bands = projection.band(LEVEL).reshape(3, len(projection.cases.words), -1)
    by_caption = {}
    for i, (variable, at) in enumerate(projection.columns.items()):
        times = _times(variable, projection.observations.parts.get(i))
        shown = bands[..., at].reshape(3, -1, *variable.shape)[:, :, list(times)].mean(axis=-1)
        columns = {
            words or "projection": [printing.bracketed(*band) for band in of_setting.T]
            for words, of_setting in zip(projection.cases.words, shown.swapaxes(0, 1))
        }
        title = variable.title + ", as an anomaly" * (i in projection.observations.anomalies)
        title += ", in the average cell" * variable.is_field
        index = pd.Index(times.values(), name=variable.axis and variable.axis.title)
        by_caption[f"{title}: the mean, and its {LEVEL:.0%} interval."] = pd.DataFrame(
            columns, index
        )
    return by_caption


def _times(variable: Variable, seen: Observations | None) -> dict[int, str]:
    """The positions and names of some round times and the last. They follow the observations, if any do."""
    if variable.axis is None:
        return {0: variable.name}
    times, order, _ = style.times_of(variable)
    is_later = _is_later(variable, seen)[order]
    if is_later.any():
        times, order = times[is_later], order[is_later]
    wanted = MaxNLocator(_TIMES, steps=[1, 2, 2.5, 5, 10]).tick_values(times[0], times[-1])
    wanted = np.r_[wanted[wanted >= times[0]], times[-1]]
    nearest = np.unique(np.abs(times[:, None] - wanted).argmin(axis=0))
    return {int(at): variable.axis.text[at] for at in order[nearest]}
