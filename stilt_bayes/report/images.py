"""A figure as a page holds it: as it was drawn, and with its panels stacked for a narrow screen."""

import base64
import textwrap
from collections.abc import Callable
from dataclasses import dataclass

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from stilt_bayes.report import style
from stilt_bayes.report.style import Panels

_NARROW = 4.2  # inches: on a phone of 390 px, type of 10 points is then 12 px high
_LEAST_PIXELS = 76  # for an inch of a figure, below which its small type is under 9 px
_MARGINS = 32  # px, of the page
_SMALL, _FEW = 2.2, 4  # panels that are no wider, in inches, go side by side if they are more
_HEIGHTS = 2.3, 3.8  # inches, of a stacked panel: enough for its labels, and no more than is square
_ROW = 0.17  # inches for each named row of a panel, and then it may be taller
_GAP = 0.1  # inches above and below each, so that a title is not read with the axis above it
_INTERVALS = 5  # between the ticks of a horizontal axis, so that their numbers do not touch
_TITLE, _LABEL = 36, 44  # characters that fit a line of a stacked panel


@dataclass(frozen=True)
class Image:
    """Data addresses. A screen of under `least_width` px gets the stacked one."""

    wide: str
    stacked: str | None = None
    least_width: int = 0


def image_of(draw: Callable[[], Panels | Figure]) -> Image:
    with style.offscreen():
        figure = style.figure_of(draw())
        wide, inches = _address(figure), figure.get_figwidth()
        if inches <= _NARROW:
            return Image(wide)
        stack(figure)
        return Image(wide, _address(figure), round(inches * _LEAST_PIXELS) + _MARGINS)


def _address(figure: Figure) -> str:
    """Where no font here has the figure's characters, the browser sets them."""
    content, lacking = style.render(figure)
    kind, content = ("svg+xml", style.render(figure, "svg")[0]) if lacking else ("png", content)
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


@style.measuring()
def stack(figure: Figure) -> None:
    """Put the panels of a figure that has been drawn one below the other, each with all its labels."""
    panels = []
    for ax in figure.axes:
        if not (ax.get_visible() and ax.axison):
            ax.remove()
        elif ax.get_label() != "<colorbar>":  # which follows its panel
            panels.append(ax)
    panels.sort(key=_in_reading_order)
    _borrow_labels(panels)
    are_small = max(ax.bbox.width for ax in panels) < _SMALL * figure.dpi
    across = 2 if are_small and len(panels) > _FEW else 1
    rows = [panels[i : i + across] for i in range(0, len(panels), across)]
    heights = [max(map(_height, row)) for row in rows]
    figure.set_size_inches(_NARROW, sum(heights))
    figure.set_layout_engine("constrained", h_pad=_GAP)
    grid = figure.add_gridspec(len(rows), across, height_ratios=heights)
    for i, ax in enumerate(panels):
        ax.set_subplotspec(grid[i])
        _label_fully(ax, across)
    if title := figure.get_suptitle():
        figure.suptitle(textwrap.fill(title, _TITLE))
    style.finish(panels)


def _in_reading_order(ax: Axes) -> tuple[float, float]:
    cell = ax.get_position(original=True)
    return -round(cell.y1 * ax.figure.bbox.height / ax.figure.dpi), cell.x0


def _borrow_labels(panels: list[Axes]) -> None:
    """An axis with no name takes that of one which it shares, as in ArviZ's triangle of pairs."""
    for side in "xy":
        axes = [getattr(ax, f"{side}axis") for ax in panels]
        names = {
            tuple(x.get_view_interval()): x.get_label_text() for x in axes if x.get_label_text()
        }
        for axis in (axis for axis in axes if not axis.get_label_text()):
            axis.set_label_text(names.get(tuple(axis.get_view_interval()), ""))


def _height(ax: Axes) -> float:
    """In inches, with its labels."""
    whole = ax.get_tightbbox()
    assert whole is not None
    named_rows = len(ax.get_yticks()) * _ROW + _HEIGHTS[0] / 2
    return max(min(whole.height / ax.figure.dpi + 4 * _GAP, _HEIGHTS[1]), _HEIGHTS[0], named_rows)


def _label_fully(ax: Axes, across: int) -> None:
    """A panel may have hidden the labels that its neighbours showed, and had more room for the others."""
    ax.tick_params(labelbottom=True, labelleft=True)
    if isinstance(ticks := ax.xaxis.get_major_locator(), MaxNLocator):
        ticks.set_params(nbins=_INTERVALS // across)
    for text, width in ((ax.title, _TITLE), (ax.xaxis.label, _LABEL)):
        text.set(text=textwrap.fill(text.get_text(), width // across), visible=True)
    ax.yaxis.label.set_visible(True)
    if ax.get_legend() is not None:
        style.legend(ax)
