"""The figure of a decision."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from stilt_bayes.decisions.decision import Decision
from stilt_bayes.report import style
from stilt_bayes.report.style import BLUE, COLOURS, GREY, RED, Panels, literal

_CURVE_COLOURS = tuple(colour for colour in COLOURS if colour != RED)  # which marks the choice
_FEW = 30  # settings, which are drawn as dots on their curve


def decision(choice: Decision, ax: Panels | None = None) -> Panels:
    """For each limit, the risk against the control; or for several controls, against the objective."""
    data, space = choice.data, choice.ensemble.space
    settings = np.vstack([data["chosen_setting"], data["option_setting"]])
    objective = np.r_[data["chosen_objective"], data["option_objective"]]
    risks, positions = (
        np.vstack([data["chosen_risk"], data["option_risk"]]),
        data["controls"].values,
    )
    free = np.flatnonzero(np.ptp(settings, axis=0))
    numbers = [j for j in free if not space.text[positions[j]]]
    along = numbers or list(free[:1])  # the other free controls tell the curves apart
    others = [j for j in free if j not in along]
    names = pd.Series([space.in_words(positions[others], x) for x in settings[:, others]])
    has_curves = len(along) == 1 and names.nunique() <= len(_CURVE_COLOURS)
    heights = dict(zip(choice.limits, risks.T)) or {"": objective}
    axes = style.panels(ax, len(heights), 2, (7, 4.4) if len(heights) == 1 else (5.4, 4.2))
    for k, (panel, (limit, y)) in enumerate(zip(axes, heights.items())):
        x = settings[:, along[0]] if along and (has_curves or not limit) else objective
        if has_curves:
            _curves(panel, x, y, names, bool(numbers))
        elif limit:
            _trade_off(panel, x, y, choice.settings["sign"])
        else:
            panel.scatter(x, y, s=8, color=GREY, label="settings")
        if x is objective:
            panel.set_xlabel(literal(choice.settings["objective"], 50))
        else:
            style.input_axis(panel, choice.ensemble, positions[along[0]])
        panel.set_ylabel(
            literal(f"chance of {limit}" if limit else choice.settings["objective"], 40)
        )
        if limit:
            allowed = float(data["allowed"][k])
            panel.axhline(allowed, color="k", ls="--", lw=1, label=f"allowed: {100 * allowed:g}%")
            panel.yaxis.set_major_formatter(PercentFormatter(1))
        label = "the choice" if choice.safe else "the nearest to safe"
        panel.plot(x[0], y[0], "o", color=RED, ms=8, label=label, zorder=4)
    title = f"Choose {choice.setting_words}" if choice.safe else "No setting is safe"
    axes[0].set_title(literal(title, 50))
    for panel in axes:
        style.legend(panel)
    return style.finish(axes if len(axes) > 1 else axes[0])


def _curves(ax: Axes, x: np.ndarray, y: np.ndarray, names: pd.Series, joined: bool) -> None:
    for name, colour in zip(sorted(set(names)), _CURVE_COLOURS):
        rows = np.flatnonzero(names == name)
        rows = rows[np.argsort(x[rows])]
        marks = "o" * (len(rows) <= _FEW or not joined) + "-" * joined
        ax.plot(x[rows], y[rows], marks, color=colour, ms=4, label=literal(name, 40) or None)


def _trade_off(ax: Axes, objective: np.ndarray, risk: np.ndarray, sign: float) -> None:
    """All settings, and the least risk at which each value of the objective can be had."""
    order = np.argsort(sign * objective)
    ax.scatter(objective, risk, s=8, color=GREY, alpha=0.6, lw=0, label="settings")
    front = np.minimum.accumulate(risk[order])
    ax.step(objective[order], front, where="post", color=BLUE, label="the least risk")
