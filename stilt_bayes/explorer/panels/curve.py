"""The panel of a variable that can be drawn as a line."""

from typing import Any

import numpy as np
from bokeh import events, models

from stilt_bayes.explorer.panels.panel import Panel, name_axes, new_figure
from stilt_bayes.explorer.scene import LEVEL, Frame
from stilt_bayes.explorer.widgets import plain
from stilt_bayes.report import style
from stilt_bayes.report.projection_plots import beside
from stilt_bayes.report.style import BLUE, GREY, RED
from stilt_bayes.support import printing

_HEIGHT, _NUMBER_HEIGHT = 360, 200  # px. A level line needs little room


class Curve(Panel):
    """A series, a profile at one time, or a number as a level line."""

    def _draw(self) -> Any:
        variable, places = self.variable, self.variable.places
        self.x, self.order, along = np.array([-1.0, 1.0]), np.zeros(2, dtype=int), ""
        self.labels, is_number = [""], len(variable) == 1
        if places is not None:
            along = str(places.mask.dims[0])
            values = places.values_of(along)
            x = values if values.dtype.kind in "iuf" else np.arange(len(values))
            self.x, self.order, self.labels = np.sort(x), np.argsort(x), list(map(str, values))
        elif variable.axis is not None and not is_number:
            self.x, self.order, _ = style.times_of(variable)
            along = "time (year)" if variable.axis.dated else variable.axis.title
            self.labels = variable.axis.text
        figure = new_figure(
            [("", "@words")], "vline", height=_NUMBER_HEIGHT if is_number else _HEIGHT
        )
        name_axes(figure, along, variable.unit)
        figure.xaxis.visible, figure.name = not is_number, f"figure of {variable.name}"
        if places is not None and values.dtype.kind not in "iuf":
            figure.xaxis.ticker = models.BasicTicker(min_interval=1, num_minor_ticks=0)
            figure.xaxis.major_label_overrides = dict(enumerate(map(plain, self.labels)))
        self.band = models.ColumnDataSource(name=f"band of {variable.name}")
        self.near, self.seen, self.mark, self.span = (models.ColumnDataSource() for _ in range(4))
        # The frame holds whatever is drawn. The runs' span, unseen, keeps it still while that lies within.
        figure.scatter("x", "y", source=self.span, size=0, alpha=0)
        near = figure.multi_line("x", "y", source=self.near, color=GREY)
        band = figure.varea("x", "lower", "upper", source=self.band, color=BLUE, alpha=0.3)
        mean = figure.line("x", "mean", source=self.band, color=BLUE, line_width=2)
        seen = figure.scatter(
            "x", "y", source=self.seen, marker="marker", size="size", color="black"
        )
        figure.scatter("x", "y", source=self.mark, size=9, color=RED, visible=not is_number)
        figure.hover.renderers = [mean]
        drawn = {self.scene.curve: mean, f"{LEVEL:.0%} interval": band}
        drawn |= {"nearest runs": near} if self.scene.has_nearest else {}
        if self.i in self.scene.observed and places is None:
            drawn["observations" + " + baseline" * self._lifts_anomalies] = seen
        items = [(label, [renderer]) for label, renderer in drawn.items()]
        legend = models.Legend(items=items, ncols=2, location="left", border_line_color=None)
        legend.update(margin=0, padding=2, spacing=2, glyph_height=14, label_height=14)
        figure.add_layout(legend, "above")
        figure.on_event(events.Tap, self._tapped)
        return figure

    @property
    def _lifts_anomalies(self) -> bool:
        """Whether the observations are anomalies while the curve is none, so that they get its level."""
        return self.scene.observed[self.i].baseline is not None and not self.scene.anomalies

    def _tapped(self, event: Any) -> None:
        nearest = int(self.order[np.abs(self.x - event.x).argmin()])
        if self.variable.places is not None:
            self.choose(nearest)
        elif self.clock is not None:
            self.clock.set(nearest)

    def _along(self, values: np.ndarray) -> np.ndarray:
        """From (..., time, cell), the values at `x`."""
        return (values[..., self.time, :] if self.variable.is_field else values[..., 0])[
            ..., self.order
        ]

    def _update(self, frame: Frame) -> None:
        band, ends = self._along(self._part(frame.band)), self._along(self.ends)
        said = [f"{self.labels[at]}: {printing.bracketed(*x)}" for at, x in zip(self.order, band.T)]
        lines = dict(zip(("mean", "lower", "upper"), band))
        self.band.data = {"x": self.x, **lines, "words": [text.removeprefix(": ") for text in said]}
        nearest = list(self._along(self._part(frame.nearest)))
        self.near.data = {"x": [self.x] * len(nearest), "y": nearest}
        self.span.data = {"x": self.x[[0, -1]], "y": [ends.min(), ends.max()]}
        is_chosen = self.order == (self.cell if self.variable.is_field else self.time)
        self.mark.data = {"x": self.x[is_chosen], "y": band[0, is_chosen]}
        self.seen.data = self._observations(frame)

    def _observations(self, frame: Frame) -> dict[str, Any]:
        """Dots, and for bounds triangles that point to the truth."""
        if (seen := frame.observed.get(self.i)) is None or self.variable.is_field:
            return {name: [] for name in ("x", "y", "marker", "size")}
        x, y = np.zeros(len(seen)), seen.value
        if len(self.variable) > 1:
            mean = frame.band[0, self.at]
            level = mean @ seen.baseline if self._lifts_anomalies else 0.0
            x, y = beside(self.variable, seen, mean - level)
            y = y + level
        shapes = np.select(np.isinf(seen.ends), ["inverted_triangle", "triangle"], "circle")
        return {"x": x, "y": y, "marker": list(shapes), "size": 4 + 4 * seen.bounded}
