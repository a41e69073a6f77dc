"""The figure of a study."""

import numpy as np
from matplotlib.ticker import MaxNLocator, PercentFormatter

from stilt_bayes.report import style
from stilt_bayes.report.style import BLUE, RED, Panels
from stilt_bayes.study.result import PROJECTION_SHARE, QUANTILES, Study

_MOST_INPUTS = 11  # which fill four rows, with the panel of the emulator's share


def study(study: Study, ax: Panels | None = None) -> Panels:
    """How each input's posterior settles as runs are added, and the emulator's share of its width.

    Of many inputs, those that are narrowed most are shown.
    """
    rounds, ensemble = study.rounds, study.ensemble
    shown = (
        study.calibration.ensemble.inputs[i] for i in study.calibration.narrowest(_MOST_INPUTS)
    )
    names = [name for name in shown if f"{name} 50%" in rounds]
    axes = style.panels(ax, len(names) + 1, 2 if len(names) == 3 else 3)
    for panel, name in zip(axes, names):
        lower, middle, upper = (rounds[f"{name} {label}"] for label in QUANTILES)
        panel.fill_between(rounds["runs"], lower, upper, color=BLUE, alpha=0.12, lw=0)
        panel.vlines(rounds["runs"], lower, upper, BLUE, lw=2, label="95% interval")
        panel.plot(rounds["runs"], middle, "o-", color=BLUE, lw=1, mfc="w", label="median")
        style.input_axis(panel, ensemble, ensemble.space.index(name), "y", 24)
    if names:
        style.legend(axes[0])
    marks = {"clip_on": False, "marker": "o"}
    axes[-1].plot(rounds["runs"], rounds["emulator_share"], color=RED, label="posterior", **marks)
    if PROJECTION_SHARE in rounds:
        axes[-1].plot(
            rounds["runs"], rounds[PROJECTION_SHARE], color=BLUE, label="projections", **marks
        )
        style.legend(axes[-1])
    axes[-1].set(ylabel="emulator's share\nof the width", ylim=(0, None))
    axes[-1].yaxis.set_major_formatter(PercentFormatter(1))
    for panel in np.ravel(axes):
        panel.set_xlabel("simulator runs")
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return style.finish(axes)
