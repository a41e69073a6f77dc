"""A variable on the page: its curve or its maps, and the value at a time and a place that can be chosen."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from bokeh import events, layouts, models, palettes, plotting

from stilt_bayes.explorer.scales import TimeScale
from stilt_bayes.explorer.scene import LEVEL, Frame, Scene
from stilt_bayes.explorer.widgets import WIDE, Dial, plain, side_by_side, words
from stilt_bayes.report import maps, style
from stilt_bayes.report.projection_plots import beside
from stilt_bayes.report.style import BLUE, GREY, RED
from stilt_bayes.support import printing

_HEIGHT, _NUMBER_HEIGHT = 360, 200  # px
_PIXELS = 600  # along a side of a map whose cells are of unequal size


def _figure(tooltips: list[tuple[str, str]], mode: str, **options: Any) -> Any:
    """Dragging does nothing at first, so that a finger can scroll the page."""
    figure = plotting.figure(
        tools="box_zoom,pan,reset,save",
        active_drag=None,
        toolbar_location="above",
        **WIDE | options,
    )
    figure.toolbar.logo = None
    figure.add_tools(models.HoverTool(tooltips=tooltips, mode=mode, renderers=[], visible=False))
    return figure


def _name_axes(figure: Any, across: object, up: object) -> None:
    figure.xaxis.axis_label, figure.yaxis.axis_label = plain(across), plain(up)
    figure.axis.major_label_text_font_size, figure.axis.axis_label_text_font_style = (
        "12px",
        "normal",
    )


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
        mean, lower, upper = self._part(frame.band)[:, self.time, self.cell]
        axis, places = self.variable.axis, self.variable.places
        where = "" if axis is None else f" at {axis.text[self.time]}"
        where += "" if places is None else f", {places.describe(self.cell)}"
        value, start, end = printing.to_width([mean, lower, upper], upper - lower)
        self.readout.text = (
            f"{self.title}{where}: {value}, with a {LEVEL:.0%} interval of {start} to {end}"
        )
        self._update(frame)

    @abstractmethod
    def _draw(self) -> Any:
        """Its figures, as yet without data."""

    @abstractmethod
    def _update(self, frame: Frame) -> None: ...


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
        figure = _figure([("", "@words")], "vline", height=_NUMBER_HEIGHT if is_number else _HEIGHT)
        _name_axes(figure, along, variable.unit)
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
        said = [
            "{}: {} ({} to {})".format(
                self.labels[at], *printing.to_width(three, three[2] - three[1])
            )
            for at, three in zip(self.order, band.T)
        ]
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


class Maps(Panel):
    """The mean and the sd at one time: over a grid, or at scattered places."""

    def _draw(self) -> Any:
        places = self.variable.places
        assert places is not None
        cells, self.cut = places.plane(np.arange(len(places)))
        self.is_to_scale = not places.scattered and maps.is_to_scale(cells)
        self.names = north, east = places.scattered or cells.dims
        self.x, self.y = (
            _numbers(places.values_of(name), cells[name].values) for name in (east, north)
        )
        self.drawn = cells.values[np.isfinite(cells.values)].astype(int)
        self.pixels: np.ndarray | None = None  # for each, the position of its cell, or NaN
        if not places.scattered:
            (left, width, columns), (bottom, height, rows) = (
                _pixels(_numbers(cells[name].values, cells[name].values)) for name in (east, north)
            )
            self.box = {"x": left, "y": bottom, "dw": width, "dh": height}
            self.pixels = cells.values[np.ix_(rows, columns)]
        if self.cell not in self.drawn:
            self.cell = int(self.drawn[0])
        self.mark = models.ColumnDataSource()
        usual = maps.norm_of(np.median(self.runs[:, self.time, self.drawn], axis=0), maps.VALUE)
        self.mean = _Map(self, "Mean", palettes.Viridis256, maps.is_logarithmic(usual))
        self.std = _Map(self, "Standard deviation", palettes.Magma256[::-1], False)
        return side_by_side(self.mean.figure, self.std.figure)

    def tapped(self, event: Any) -> None:
        x, y = self.x[self.drawn], self.y[self.drawn]
        apart = np.hypot((x - event.x) / (np.ptp(x) or 1), (y - event.y) / (np.ptp(y) or 1))
        self.choose(int(self.drawn[apart.argmin()]))

    def _update(self, frame: Frame) -> None:
        mean, std = (self._part(x)[self.time] for x in (frame.band[0], frame.std))
        # The colours stay as they are while the mean is like the runs, so that its changes show.
        self.mean.show(mean, _bulk(self.ends[:, self.time, self.drawn]))
        self.std.show(std, np.zeros(1))
        self.mark.data = {"x": self.x[[self.cell]], "y": self.y[[self.cell]]}


class _Map:
    """One of the two."""

    def __init__(self, panel: Maps, kind: str, palette: Any, is_logarithmic: bool) -> None:
        self.panel, self.is_logarithmic = panel, is_logarithmic
        mapper = models.LogColorMapper if is_logarithmic else models.LinearColorMapper
        self.colours = mapper(palette=palette, nan_color="white")
        self.source = models.ColumnDataSource(name=f"{kind} of {panel.variable.name}")
        tooltips = [("", "@image" if panel.pixels is not None else "@value")]
        self.figure = figure = _figure(
            tooltips, "mouse", height=_HEIGHT, title=plain(kind + panel.cut)
        )
        figure.update(styles={"flex": "1 1 300px"}, name=f"figure: {self.source.name}")
        _name_axes(figure, *panel.names[::-1])
        if panel.pixels is None:
            colour = {"field": "value", "transform": self.colours}
            drawn = figure.scatter("x", "y", source=self.source, size=9, color=colour)
        else:
            drawn = figure.image(
                "image", source=self.source, color_mapper=self.colours, **panel.box
            )
            figure.x_range.range_padding = figure.y_range.range_padding = 0
            figure.match_aspect = panel.is_to_scale
        figure.scatter(
            "x", "y", source=panel.mark, size=11, fill_color=None, line_color=RED, line_width=2
        )
        figure.hover.renderers, figure.grid.visible = [drawn], False
        figure.add_layout(models.ColorBar(color_mapper=self.colours, height=12), "below")
        figure.on_event(events.Tap, panel.tapped)

    def show(self, values: np.ndarray, spanning: np.ndarray) -> None:
        """Values (cell,), on a scale that also spans some others."""
        panel = self.panel
        ends = np.r_[_bulk(values[panel.drawn]), spanning]
        ends = ends[ends > 0] if self.is_logarithmic and (ends > 0).any() else ends
        self.colours.update(low=ends.min(), high=ends.max())
        if panel.pixels is None:
            self.source.data = {"x": panel.x, "y": panel.y, "value": values}
        else:
            cells = np.nan_to_num(panel.pixels, nan=-1).astype(int)
            self.source.data = {"image": [np.r_[values, np.nan][cells]]}


def _bulk(values: np.ndarray) -> np.ndarray:
    """The ends of a colour scale that a few extreme cells do not wash out."""
    return np.nanquantile(values, [0.01, 0.99])


def _numbers(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """A coordinate as it is drawn. Names become their positions among the labels."""
    if values.dtype.kind in "iuf":
        return values.astype(float)
    return np.argmax(values[:, None] == labels, axis=1).astype(float)


def _pixels(centres: np.ndarray) -> tuple[float, float, np.ndarray]:
    """Where a row of cells starts, its length, and for each of its equal pixels the position of a cell."""
    ordered = np.sort(centres)
    gaps = np.diff(ordered) if len(ordered) > 1 else np.ones(1)
    start, end = ordered[0] - gaps[0] / 2, ordered[-1] + gaps[-1] / 2
    count = len(centres) if np.allclose(gaps, gaps[0], rtol=1e-3) else max(_PIXELS, len(centres))
    middles = start + (np.arange(count) + 0.5) * (end - start) / count
    nearest = np.searchsorted((ordered[1:] + ordered[:-1]) / 2, middles)
    return start, end - start, np.argsort(centres)[nearest]


def panel_of(scene: Scene, i: int, changed: Callable[[], None]) -> Panel:
    """That of the variable at a position."""
    places = scene.runs.columns.variables[i].places
    is_map = places is not None and (places.mask.ndim > 1 or places.scattered)
    return (Maps if is_map else Curve)(scene, i, changed)
