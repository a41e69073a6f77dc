"""A variable as a line with its band: along time, or across the places of a profile."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from bokeh import events, models

from stilt_bayes.explorer.panels.cursor import Cursor
from stilt_bayes.explorer.panels.drawing import name_axes, new_figure
from stilt_bayes.explorer.scene import LEVEL, Frame
from stilt_bayes.explorer.widgets import plain
from stilt_bayes.observations.observed import Observations
from stilt_bayes.report import style
from stilt_bayes.report.projection_plots import beside
from stilt_bayes.report.style import BLUE, GREY, RED
from stilt_bayes.support import printing

_HEIGHT, _NUMBER_HEIGHT = 360, 200  # px. A level line needs little room


class Curve(ABC):
    """It goes through the times or cells at the positions `order`, which it draws at `x`."""

    def __init__(
        self, cursor: Cursor, x: np.ndarray, order: np.ndarray, labels: Sequence[str], kind: str
    ) -> None:
        self.cursor, self.x, self.order, self.labels = cursor, x, order, labels
        scene, name = cursor.scene, f"{kind} of {cursor.variable.name}"
        self.layout = figure = new_figure([("", "@words")], "vline", height=_HEIGHT, name=name)
        self.band, self.seen, self.near, self.mark, self.span = (
            models.ColumnDataSource(name=f"{part}: {name}")
            for part in ("band", "observations", "nearest", "mark", "span")
        )
        # The frame holds whatever is drawn. The runs' span, unseen, keeps it still while that lies within.
        figure.scatter("x", "y", source=self.span, size=0, alpha=0)
        near = figure.multi_line("x", "y", source=self.near, color=GREY)
        band = figure.varea("x", "lower", "upper", source=self.band, color=BLUE, alpha=0.3)
        mean = figure.line("x", "mean", source=self.band, color=BLUE, line_width=2)
        seen = figure.scatter(
            "x", "y", source=self.seen, marker="marker", size="size", color="black"
        )
        figure.scatter("x", "y", source=self.mark, size=9, color=RED, visible=len(labels) > 1)
        figure.hover.renderers = [mean]
        drawn = {scene.curve: mean, f"{LEVEL:.0%} interval": band}
        drawn |= {"nearest runs": near} if scene.has_nearest else {}
        drawn[self._observed_as()] = seen
        items = [(label, [glyph]) for label, glyph in drawn.items()]
        legend = models.Legend(items=items, ncols=2, location="left", border_line_color=None)
        self.of_seen = legend.items[-1]
        legend.update(margin=0, padding=2, spacing=2, glyph_height=14, label_height=14)
        figure.add_layout(legend, "above")
        figure.on_event(events.Tap, self._tapped)

    def _tapped(self, event: Any) -> None:
        self._choose(int(self.order[np.abs(self.x - event.x).argmin()]))

    def show(self, frame: Frame) -> None:
        cursor = self.cursor
        band, nearest, ends = (
            self._cut(values)[..., self.order]
            for values in (cursor.part(frame.band), cursor.part(frame.nearest), cursor.ends)
        )
        said = [f"{self.labels[at]}: {printing.bracketed(*x)}" for at, x in zip(self.order, band.T)]
        lines = dict(zip(("mean", "lower", "upper"), band))
        self.band.data = {"x": self.x, **lines, "words": [text.removeprefix(": ") for text in said]}
        self.near.data = {"x": [self.x] * len(nearest), "y": list(nearest)}
        self.span.data = {"x": self.x[[0, -1]], "y": [ends.min(), ends.max()]}
        is_chosen = self.order == self._chosen()
        self.mark.data = {"x": self.x[is_chosen], "y": band[0, is_chosen]}
        self.seen.data = self._markers(frame)
        self.of_seen.visible = len(self.seen.data["x"]) > 0

    def _markers(self, frame: Frame) -> dict[str, Any]:
        """Dots for the observations, and for bounds triangles that point to the truth."""
        seen = frame.observed.get(self.cursor.i)
        if seen is None or not (is_here := self._is_here(seen)).any():
            return {name: [] for name in ("x", "y", "marker", "size")}
        x, y = self._placed(seen := seen.take(is_here), frame)
        shapes = np.select(np.isinf(seen.ends), ["inverted_triangle", "triangle"], "circle")
        return {"x": x, "y": y, "marker": list(shapes), "size": 4 + 4 * seen.bounded}

    @abstractmethod
    def _cut(self, values: np.ndarray) -> np.ndarray:
        """From (..., time, cell), the line through the cursor."""

    @abstractmethod
    def _chosen(self) -> int:
        """The cursor's position on that line."""

    @abstractmethod
    def _choose(self, position: int) -> None: ...

    @abstractmethod
    def _observed_as(self) -> str:
        """The legend's words for the observations."""

    @abstractmethod
    def _is_here(self, seen: Observations) -> np.ndarray:
        """A mask of the observations that lie nearer to this line than to another."""

    @abstractmethod
    def _placed(self, seen: Observations, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
        """Where those are drawn."""


class AlongTime(Curve):
    """A series, the record of a field's cell, or a number as a level line."""

    def __init__(self, cursor: Cursor) -> None:
        variable, axis = cursor.variable, cursor.variable.axis
        if axis is None or len(axis) == 1:
            super().__init__(cursor, np.array([-1.0, 1.0]), np.zeros(2, dtype=int), [""], "record")
            name_axes(self.layout, "", variable.unit)
            self.layout.xaxis.visible, self.layout.height = False, _NUMBER_HEIGHT
        else:
            super().__init__(cursor, *style.times_of(variable)[:2], axis.text, "record")
            name_axes(self.layout, "time (year)" if axis.dated else axis.title, variable.unit)

    def show(self, frame: Frame) -> None:
        super().show(frame)
        if (places := self.cursor.variable.places) is not None:
            self.layout.title.text = plain(f"At {places.describe(self.cursor.cell)}")

    def _cut(self, values: np.ndarray) -> np.ndarray:
        return values[..., self.cursor.cell]

    def _chosen(self) -> int:
        return self.cursor.time

    def _choose(self, position: int) -> None:
        if self.cursor.clock is not None:
            self.cursor.clock.set(position)

    @property
    def _lifts_anomalies(self) -> bool:
        """Whether the observations are anomalies while the curve is none, so that they get its level."""
        seen = self.cursor.scene.observed.get(self.cursor.i)
        return seen is not None and seen.baseline is not None and not self.cursor.scene.anomalies

    def _observed_as(self) -> str:
        if self.cursor.variable.is_field:
            return "observed near it"
        return "observations" + " + baseline" * self._lifts_anomalies

    def _is_here(self, seen: Observations) -> np.ndarray:
        return self.cursor.cells_of(seen) == self.cursor.cell

    def _placed(self, seen: Observations, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
        if self.cursor.clock is None:
            return np.zeros(len(seen)), seen.value
        mean = self._cut(self.cursor.part(frame.band[0]))
        level = mean @ seen.baseline if self._lifts_anomalies else 0.0
        x, y = beside(self.cursor.variable, seen, mean - level)
        return x, y + level


class AcrossPlaces(Curve):
    """A profile at one time."""

    def __init__(self, cursor: Cursor) -> None:
        places = cursor.variable.places
        assert places is not None
        values = places.values_of(along := places.mask.dims[0])
        is_named = values.dtype.kind not in "iuf"
        self.of_cells = x = np.arange(len(values)) if is_named else values
        super().__init__(cursor, np.sort(x), np.argsort(x), list(map(str, values)), "profile")
        name_axes(self.layout, along, cursor.variable.unit)
        if is_named:
            self.layout.xaxis.ticker = models.BasicTicker(min_interval=1, num_minor_ticks=0)
            self.layout.xaxis.major_label_overrides = dict(enumerate(map(plain, self.labels)))

    def show(self, frame: Frame) -> None:
        super().show(frame)
        if (clock := self.cursor.clock) is not None:
            self.layout.title.text = plain(f"At {clock.text}")

    def _cut(self, values: np.ndarray) -> np.ndarray:
        return values[..., self.cursor.time, :]

    def _chosen(self) -> int:
        return self.cursor.cell

    def _choose(self, position: int) -> None:
        self.cursor.choose(position)

    def _observed_as(self) -> str:
        return "observations" if self.cursor.clock is None else "observed near it"

    def _is_here(self, seen: Observations) -> np.ndarray:
        return self.cursor.times_of(seen) == self.cursor.time

    def _placed(self, seen: Observations, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
        between = seen.weights @ np.tile(self.of_cells, self.cursor.variable.shape[0])
        nearest = self.of_cells[self.cursor.cells_of(seen)]
        # On the seam of the longitudes, an observation lies between the first cell and the last.
        is_on_seam = np.abs(between - nearest) > np.diff(self.x).max(initial=0)
        return np.where(is_on_seam, nearest, between), seen.value
