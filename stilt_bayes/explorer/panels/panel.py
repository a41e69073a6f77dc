"""What all panels share: a title, and the value at a time and a place that can be chosen."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from bokeh import layouts, models, plotting

from stilt_bayes.explorer.scales import TimeScale
from stilt_bayes.explorer.scene import Frame, Scene
from stilt_bayes.explorer.widgets import WIDE, Dial, plain, words
from stilt_bayes.support import printing


def new_figure(tooltips: list[tuple[str, str]], mode: str, **options: Any) -> Any:
    """Dragging does nothing at first, so that a finger can scroll the page."""
    figure = plotting.figure(
        tools="box_zoom,pan,reset,save",
        active_drag=None,
        toolbar_location="above",
        **WIDE | options,
    )
    figure.toolbar.logo, figure.xaxis.major_label_policy = None, models.NoOverlap(min_distance=12)
    figure.add_tools(models.HoverTool(tooltips=tooltips, mode=mode, renderers=[], visible=False))
    return figure


def name_axes(figure: Any, across: object, up: object) -> None:
    figure.xaxis.axis_label, figure.yaxis.axis_label = plain(across), plain(up)
    figure.axis.major_label_text_font_size = "12px"
    figure.axis.axis_label_text_font_style = "normal"


class Panel(ABC):
    """`changed` is called when another time or place is chosen."""

    def __init__(self, scene: Scene, i: int, changed: Callable[[], None]) -> None:
        self.scene, self.i, self._changed = scene, i, changed
        self.variable, self.at = scene.runs.columns.variables[i], scene.runs.columns.slices[i]
        self.runs = self._part(scene.output)
        self.ends = np.stack([self.runs.min(axis=0), self.runs.max(axis=0)])
        self.title = self.variable.title + ", as an anomaly" * (i in scene.anomalies)
        axis, self.clock = self.variable.axis, None
        if axis is not None and len(axis) > 1:
            self.clock = Dial(
                f"time {i}", TimeScale(axis, f"Read at {axis.title}"), axis.nearest(None), changed
            )
        self.cell = int(self.runs[:, self.time].std(axis=0).argmax())
        self.readout = words(f"readout {i}", font_weight="bold")
        parts = self.readout, self._draw(), self.clock and self.clock.layout
        self.layout = layouts.column(*filter(None, parts), spacing=4, **WIDE)

    @property
    def time(self) -> int:
        """The position of the one that is chosen."""
        return 0 if self.clock is None else int(self.clock.value)

    def _part(self, values: np.ndarray) -> np.ndarray:
        """This variable's columns of some values, as (..., time, cell)."""
        return values[..., self.at].reshape(*values.shape[:-1], *self.variable.shape)

    def choose(self, cell: int) -> None:
        self.cell = cell
        self._changed()

    def show(self, frame: Frame) -> None:
        band = self._part(frame.band)[:, self.time, self.cell]
        axis, places = self.variable.axis, self.variable.places
        where = "" if axis is None else f" at {axis.text[self.time]}"
        where += "" if places is None else f", {places.describe(self.cell)}"
        self.readout.text = f"{self.title}{where}: {printing.with_interval(*band)}"
        self._update(frame)

    @abstractmethod
    def _draw(self) -> Any:
        """Its figures, as yet without data."""

    @abstractmethod
    def _update(self, frame: Frame) -> None: ...
