"""What all figures share: colours, axes, times, and names that stay literal text."""

import functools
import inspect
import io
import math
import textwrap
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar, cast

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import font_manager, ft2font
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from stilt_bayes.ensemble.columns import Variable
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.support import archive
from stilt_bayes.support.errors import InputError
from stilt_bayes.support.protection import MARK
from stilt_bayes.views.view import spread_over_decades

# Okabe and Ito's colours, which stay apart under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
BLUE, RED = COLOURS[:2]
GREY = "#9a9a9a"

Panels = Axes | np.ndarray  # one panel, or an array of them
Drawn = TypeVar("Drawn", bound=Panels | list[Axes])
Plot = TypeVar("Plot", bound=Callable[..., Panels])
MOST_VARIABLES = 4  # in one figure
# Inputs in a triangle of pairs, and panels, that a page has room for.
MOST_PAIRS, MOST_PANELS = 6, 12  # inputs. The panels of so many fill a page
_POINTS_AN_INCH, _ABOVE_LEGEND = 72, 6  # the latter in points
_LEGEND: dict[str, Any] = {
    "loc": "lower center",
    "bbox_to_anchor": (0.5, 1),
    "borderaxespad": 0.2,
    "borderpad": 0.1,
    "columnspacing": 1.2,
    "handlelength": 1.6,
    "handletextpad": 0.5,
    "fontsize": "small",
    "frameon": False,
}


def literal(text: object, width: int = 0) -> str:
    """A user's text, which Matplotlib must neither typeset as maths nor drop from a legend."""
    text = textwrap.fill(str(text), width) if width else str(text)
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def flat(panels: object) -> np.ndarray:
    """One panel or several, as a flat array."""
    return np.asarray(panels, dtype=object).ravel()


def one_panel(ax: Panels | None, size: tuple[float, float] = (7, 4.2)) -> Axes:
    """The user's axes, or new ones."""
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else flat(ax)[0]


def panels(
    ax: Panels | None, count: int, columns: int = 3, size: tuple[float, float] = (3.5, 2.8)
) -> np.ndarray:
    """`count` axes in a flat array: the user's, or a new grid. One of the user's is subdivided."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    if ax is None:
        shape = (max(size[0] * columns, 5), max(size[1] * rows, 3.4))
        grid = plt.subplots(rows, columns, figsize=shape, layout="constrained", squeeze=False)[1]
    elif flat(ax).size >= count:
        return flat(ax)[:count]
    elif isinstance(ax, Axes) and (cell := ax.get_subplotspec()) is not None:
        grid = flat(cell.subgridspec(rows, columns).subplots(squeeze=False))
        # The user's own axes become the first panel.
        ax.set_subplotspec(grid[0].get_subplotspec())
        grid[0].remove()
        grid[0] = ax
    else:
        raise InputError(
            f"This figure has {count} panels. Give ax= that many axes, or leave it out."
        )
    for spare in grid.ravel()[count:]:
        spare.remove()
    return grid.ravel()[:count]


def pairs(ax: Panels | None, count: int) -> tuple[np.ndarray, list[tuple[Axes, int, int]]]:
    """A triangle of panels, each with its row and column. The names of inner axes are hidden."""
    grid = panels(ax, count**2, count, (2.1, 2.0)).reshape(count, count)
    for spare in grid[np.triu_indices(count, 1)]:
        spare.set_visible(False)
    cells = [
        (grid[row, column], int(row), int(column)) for row, column in zip(*np.tril_indices(count))
    ]
    for panel, row, column in cells:
        panel.tick_params(labelbottom=row == count - 1, labelleft=column == 0, labelsize="small")
        panel.xaxis.label.set_visible(row == count - 1)
        panel.yaxis.label.set_visible(column == 0)
    return grid, cells


@contextmanager
def measuring() -> Iterator[None]:
    """A character that has no font yet still has a size. `finish` finds it one, and `render` tells if not."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        yield


@measuring()
def legend(ax: Axes) -> None:
    """Name what is drawn, in rows between a panel and its title. There it can cover nothing."""
    handles, labels = ax.get_legend_handles_labels()
    if not handles:
        return
    for rows in range(1, len(handles) + 1):
        drawn = ax.legend(handles, labels, ncols=math.ceil(len(handles) / rows), **_LEGEND)
        size = drawn.get_window_extent()
        if size.width <= ax.bbox.width:
            break
    for key in drawn.get_lines():  # one faint line of many, as a run is, would not be seen alone
        key.set(alpha=1, linewidth=max(key.get_linewidth(), 1))
    points = size.height * _POINTS_AN_INCH / ax.figure.dpi
    ax.set_title(ax.get_title(), fontsize=ax.title.get_fontsize(), pad=points + _ABOVE_LEGEND)


def times_of(variable: Variable) -> tuple[np.ndarray, np.ndarray, str]:
    """Sorted times that Matplotlib can draw, the order that sorts series, and the axis's text."""
    axis = variable.axis
    assert axis is not None
    if axis.dated:
        return axis.years[axis.order], axis.order, "time (year)"
    title = "time (s)" if axis.labels.dtype.kind == "m" else axis.title
    return axis.elapsed(axis.labels)[axis.order], axis.order, literal(title)


def when(variable: Variable, at: int) -> tuple[int, str]:
    """A time's position, and the words for it."""
    assert variable.axis is not None
    label = variable.axis.labels[at]
    text = f"{label:.6g}" if isinstance(label, np.floating) else variable.axis.text[at]
    return at, f" at time {text}"


def at_time(ensemble: Runs, time: Hashable) -> tuple[int, str]:
    """A column and the words for it. By default, the last time at which runs differ.

    In a field it is a cell in which the runs differ much, though not most.
    """
    variable, axis, (at, words) = ensemble.variable, ensemble.axis, (0, "")
    spread = np.nan_to_num(ensemble.known.std(axis=0)).reshape(variable.shape)
    if axis is not None:
        varying = axis.order[np.ptp(ensemble.y, axis=0).reshape(variable.shape).any(1)[axis.order]]
        at = int(varying[-1]) if time is None and varying.size else axis.nearest(time)
        words = when(variable, at)[1]
    if variable.places is None:
        return at, words
    cell = int(np.argsort(spread[at])[-1 - np.count_nonzero(spread[at]) // 4])
    return at * variable.shape[1] + cell, f"{words} at {variable.places.describe(cell)}"


def by_variable(draw: Plot) -> Plot:
    """Let a plot of one variable take several: each of the first few gets a row of the figure."""

    @functools.wraps(draw)
    def each(*arguments: Any, **options: Any) -> Panels:
        given = inspect.signature(draw).bind(*arguments, **options).arguments
        key, subject = next(iter(given.items()))
        runs = getattr(subject, "ensemble", subject)
        if len(names := getattr(runs, "variables", ())[:MOST_VARIABLES]) < 2:
            return draw(**given)
        tall = draw.__name__ in ("validation", "errors_by_input", "main_effects")
        cells = zip(names, rows(given.get("ax"), len(names), 8 if tall else 4))
        return np.concatenate(
            [flat(draw(**given | {key: subject[n], "ax": ax})) for n, ax in cells]
        )

    return cast(Plot, each)


def rows(ax: Panels | None, count: int, height: float = 4) -> np.ndarray:
    """Wide panels, one above the other, which may each be subdivided."""
    return panels(ax, count, 1, (11, height))


def is_log(ensemble: Runs, i: int) -> bool:
    """Whether an input is drawn on a log axis: where the runs were sampled on one."""
    return spread_over_decades(ensemble.x[:, i])


def steps(ensemble: Runs, i: int, low: float, high: float, count: int) -> np.ndarray:
    """Values of an input that are evenly spaced on its axis."""
    return (np.geomspace if is_log(ensemble, i) and low > 0 else np.linspace)(low, high, count)


def input_axis(ax: Axes, ensemble: Runs, i: int, side: str = "x", width: int = 34) -> None:
    """Name an axis after an input, and its ticks after a text input's categories."""
    axis, space = getattr(ax, f"{side}axis"), ensemble.space
    axis.set_label_text(literal(space.title(i), width))
    if is_log(ensemble, i) and getattr(ax.dataLim, f"{side}min") > 0:
        ax.set(**{f"{side}scale": "log"})
    if levels := space.categories.get(space.names[i]):
        short = all(len(level) <= 10 for level in levels) and len(levels) <= 6
        axis.set_ticks(range(len(levels)), [literal(level) for level in levels] if short else None)
        if not short:
            axis.set_label_text(literal(f"{space.names[i]} (category number)", width))


@functools.cache
def _font_for(character: str) -> str | None:
    """An installed family that has a character which the default font lacks."""
    default = font_manager.findfont(font_manager.FontProperties())
    if ft2font.FT2Font(default).get_char_index(ord(character)):
        return None
    for font in sorted(
        font_manager.fontManager.ttflist, key=lambda font: ("Sans" not in font.name, font.name)
    ):
        usable = (
            "Last Resort" not in font.name and font.style == "normal" and Path(font.fname).exists()
        )
        if usable and ft2font.FT2Font(font.fname).get_char_index(ord(character)):
            return font.name
    return None


def finish(axes: Drawn) -> Drawn:
    """Lighten the frames, find fonts for names in any script, and return the axes."""
    for ax in flat(axes):
        if ax.get_label() != "framed":
            ax.spines[["top", "right"]].set_visible(False)
    for text in flat(axes)[0].figure.findobj(Text):
        if families := {_font_for(c) for c in text.get_text() if ord(c) > 0x24F} - {None}:
            text.set_fontfamily([*text.get_fontfamily(), *sorted(map(str, families))])
    return axes


def figure_of(drawn: Panels | Figure) -> Figure:
    """The figure behind what a plot function returns."""
    return drawn if isinstance(drawn, Figure) else flat(drawn)[0].get_figure(root=True)


@contextmanager
def offscreen() -> Iterator[None]:
    """Draw without showing anything, and close the figures that were opened inside the block."""
    before = set(plt.get_fignums())
    try:
        with plt.ioff():
            yield
    finally:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)


def render(drawn: Panels | Figure, kind: str = "png", dpi: int = 110) -> tuple[bytes, bool]:
    """A figure's file, and whether a character had no font."""
    buffer = io.BytesIO()
    with warnings.catch_warnings(record=True) as caught, plt.rc_context({"svg.fonttype": "none"}):
        warnings.simplefilter("always")
        about = {"png": {"Software": MARK}, "svg": {"Creator": MARK, "Date": None}}.get(kind)
        figure_of(drawn).savefig(buffer, format=kind, dpi=dpi, bbox_inches="tight", metadata=about)
    return buffer.getvalue(), any("Glyph" in str(warning.message) for warning in caught)


def save(drawn: Panels | Figure, path: archive.PathLike) -> None:
    """Write a figure as PNG, PDF or SVG, by the path's suffix."""
    archive.write_bytes(path, render(drawn, Path(path).suffix[1:].lower(), 150)[0])
